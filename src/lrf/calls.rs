//! The records of the calls under way (TS 23.167 §7.6.1), which the store follows.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::answer::{Answer, Route};
use super::caller::Caller;
use super::case::Decision;
use super::pools::{self, Pools};
use super::tally::{Tally, Trouble};
use crate::config;
use crate::location::{Location, Source};
use crate::sip::{Address, Message, Name};
use crate::store::{Kind, Shelf};

/// A [`Record`] in JSON, under its [`CallId`].
pub const KIND: Kind = "lrf-call/1";
const MOST_RECORDS: usize = 50_000;
/// A slower disk does not hold up the start.
const LOAD_WITHIN: Duration = Duration::from_secs(1);

/// A digest of the asker's name for a call.
pub type CallId = [u8; 16];

pub fn id_of(call: &[u8]) -> CallId {
    let digest = Sha256::digest(call);
    std::array::from_fn(|at| digest[at])
}

pub fn sender_of(request: &Message) -> CallId {
    let from = request.value(Name::From).and_then(Address::parse);
    id_of(&from.map(|from| [from.uri, from.tag().unwrap_or_default()].join(&b' ')).unwrap_or_default())
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub routes: Vec<Route>,
    source: Source,
    mismatch: bool,
    /// A digest of From. A phone chooses its Call-ID, so two callers may have the same.
    sender: CallId,
    pub caller: Caller,
    /// Each with the time at which we learnt of it.
    pub first: Option<(Location, u64)>,
    pub latest: Option<(Location, u64)>,
    /// Its location URI, and the last part of that.
    pub reference: Option<String>,
    secret: Option<u128>,
    pub expires: u64,
}

impl Record {
    fn answer(&self) -> Answer {
        let (routes, reference) = (self.routes.clone(), self.reference.clone());
        Answer { routes, reference, source: self.source.label(), mismatch: self.mismatch }
    }

    fn keys(&self) -> impl Iterator<Item = u64> {
        self.routes.iter().filter_map(|route| pools::number(route.key.as_ref()?))
    }

    /// Whether a PSAP can ask for it. If not, it holds nothing of the caller and is not stored.
    fn is_fetchable(&self) -> bool {
        self.reference.is_some() || self.routes.iter().any(|route| route.key.is_some())
    }
}

pub struct Calls {
    records: HashMap<CallId, Record>,
    /// The calls that wait for another server.
    pub waiting: HashSet<CallId>,
    by_key: HashMap<u64, CallId>,
    by_secret: HashMap<u128, CallId>,
    pub pools: Pools,
    guard: u64,
    /// What a location URI starts with.
    base: Option<String>,
    shelf: Shelf,
}

impl Calls {
    /// Waits for the last run's records, so that no key is given twice.
    pub fn restore(shelf: Shelf, config: &config::Lrf) -> Self {
        let (records, waiting, by_key, by_secret, pools) = Default::default();
        let mut calls = Self { records, waiting, by_key, by_secret, pools, guard: 0, base: None, shelf };
        let start = Instant::now();
        while calls.shelf.is_loading() && start.elapsed() < LOAD_WITHIN {
            std::thread::sleep(Duration::from_millis(1));
            calls.catch_up();
        }
        calls.configure(config);
        calls
    }

    /// Takes in the records of the last run and of other nodes.
    pub fn catch_up(&mut self) {
        while let Some(row) = self.shelf.take() {
            let Ok(id) = CallId::try_from(row.key.as_slice()) else { continue };
            self.forget(&id);
            if let Some(record) = row.read::<Record>().filter(|_| self.records.len() < MOST_RECORDS) {
                record.keys().for_each(|key| self.pools.withdraw(key));
                self.insert(id, record);
            }
        }
    }

    pub fn configure(&mut self, config: &config::Lrf) {
        self.guard = config.guard;
        self.base = config.url.as_ref().map(|url| format!("{}/held/", url.to_string().trim_end_matches('/')));
        self.pools.refill(&config.psaps, |key| self.by_key.contains_key(&key));
    }

    pub fn count(&self) -> usize {
        self.records.len()
    }

    pub fn has(&self, id: &CallId) -> bool {
        self.records.contains_key(id)
    }

    pub fn answer(&self, id: &CallId, sender: &CallId) -> Option<Answer> {
        self.records.get(id).filter(|record| record.sender == *sender).map(Record::answer)
    }

    /// Gives the routes their keys and their reference, unless the caller stays unknown or the name is
    /// another caller's.
    pub fn open(
        &mut self,
        (id, sender): (CallId, CallId),
        decision: Decision,
        caller: Option<Caller>,
        now: u64,
        tally: &Tally,
    ) -> Answer {
        if let Some(answer) = self.answer(&id, &sender) {
            return answer;
        }
        tally.routed(decision.source);
        if decision.mismatch {
            tally.count(Trouble::Mismatch);
        }
        let mut record = Record {
            routes: decision.routes,
            source: decision.source,
            mismatch: decision.mismatch,
            sender,
            caller: Caller::default(),
            first: None,
            latest: None,
            reference: None,
            secret: None,
            expires: now + self.guard,
        };
        if self.has(&id) {
            return record.answer();
        }
        if self.records.len() >= MOST_RECORDS {
            tally.count(Trouble::RecordsFull);
            return record.answer();
        }
        if let Some(caller) = caller {
            self.equip(&mut record, tally);
            if record.is_fetchable() {
                (record.caller, record.first) = (caller, decision.location.map(|location| (location, now)));
                save(&self.shelf, &id, &record);
            }
        }
        let answer = record.answer();
        self.insert(id, record);
        answer
    }

    fn equip(&mut self, record: &mut Record, tally: &Tally) {
        let mut random = [0; 16];
        if self.base.is_some() && getrandom::fill(&mut random).is_ok() {
            record.secret = Some(u128::from_be_bytes(random));
        }
        record.reference =
            self.base.as_ref().zip(record.secret).map(|(base, secret)| format!("{base}{secret:032x}"));
        for route in &mut record.routes {
            let key = self.pools.take(&route.uri);
            if key == Some(None) {
                tally.count(Trouble::PoolEmpty);
            }
            route.key = key.flatten().map(pools::uri);
        }
    }

    fn insert(&mut self, id: CallId, record: Record) {
        self.by_key.extend(record.keys().map(|key| (key, id)));
        self.by_secret.extend(record.secret.map(|secret| (secret, id)));
        self.records.insert(id, record);
    }

    pub fn with_secret(&self, secret: u128) -> Option<CallId> {
        self.by_secret.get(&secret).copied()
    }

    /// The call that has a key, and the PSAP that was given it.
    pub fn with_key(&self, key: u64) -> Option<(CallId, &str)> {
        let (id, uri) = (self.by_key.get(&key)?, Some(pools::uri(key)));
        Some((*id, &self.records.get(id)?.routes.iter().find(|route| route.key == uri)?.uri))
    }

    /// A sign that the call goes on, perhaps with a new location. It starts the guard timer again.
    pub fn touch(&mut self, id: &CallId, location: Option<Location>, now: u64) -> Option<&Record> {
        let record = self.records.get_mut(id).filter(|record| record.is_fetchable())?;
        record.expires = now + self.guard;
        if let Some(location) = location {
            record.latest = Some((location, now));
        }
        save(&self.shelf, id, record);
        Some(record)
    }

    /// Frees the keys of the routes that did not take the call.
    pub fn answered(&mut self, id: &CallId, psap: &str) {
        let Some(record) = self.records.get_mut(id) else { return };
        let others = record.routes.iter_mut().filter(|route| &*route.uri != psap);
        let keys: Vec<_> = others.filter_map(|route| pools::number(&route.key.take()?)).collect();
        if !keys.is_empty() {
            save(&self.shelf, id, record);
            self.free(id, keys);
        }
    }

    pub fn release(&mut self, id: &CallId) {
        self.waiting.remove(id);
        if let Some(record) = self.forget(id).filter(Record::is_fetchable) {
            self.shelf.remove(KIND, id, record.expires);
        }
    }

    fn forget(&mut self, id: &CallId) -> Option<Record> {
        let record = self.records.remove(id)?;
        self.free(id, record.keys());
        record.secret.and_then(|secret| self.by_secret.remove(&secret));
        Some(record)
    }

    /// Another node may have given one of them to another call.
    fn free(&mut self, id: &CallId, keys: impl IntoIterator<Item = u64>) {
        for key in keys {
            if self.by_key.get(&key) == Some(id) {
                self.by_key.remove(&key);
                self.pools.give_back(key);
            }
        }
    }

    pub fn expire(&mut self, now: u64, tally: &Tally) {
        let over: Vec<_> =
            self.records.iter().filter(|(_, it)| it.expires < now).map(|(id, _)| *id).collect();
        for id in over {
            tally.count(Trouble::GuardTimer);
            // Its row expires by itself, unless another node has heard from the call since.
            self.forget(&id);
        }
    }
}

fn save(shelf: &Shelf, id: &CallId, record: &Record) {
    match record.is_fetchable() {
        true => _ = shelf.put(KIND, id, record, record.expires),
        false => shelf.remove(KIND, id, record.expires),
    }
}
