//! The calls under way: how many each PSAP has, and who must hear of their end (TS 23.167 §7.1.3).

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::Cx;
use super::notifier::Notifier;
use super::stats::Loss;
use crate::net::Ip;
use crate::sip::{self, Address, Message, Name, Uri};
use crate::time::Time;
use crate::transaction::{Agenda, Incoming};

/// A call that has been silent for this long has lost its BYE.
const SILENT_FOR: Duration = Duration::from_secs(2 * 3600);
/// After a MESSAGE, for the PSAP to fetch the location.
const AFTER_MESSAGE: Duration = Duration::from_secs(300);
/// Past this, the call that is nearest to its guard time is forgotten. Its messages still pass.
const MOST_CALLS: usize = 100_000;
const MOST_HOSTS: usize = 8;
/// Call-IDs and tags are cut to this for their keeping.
const LONGEST_NAME: usize = 256;

pub struct Call {
    pub call_id: Box<[u8]>,
    pub callers_tag: Box<[u8]>,
    /// Once it is answered.
    pub psaps_tag: Option<Box<[u8]>>,
    /// What the PSAP's side has named in Contact and Record-Route.
    pub psap_hosts: SmallVec<[Ip; 2]>,
    /// The transaction that started it.
    pub first: u64,
    /// The emergency number that its responses assert.
    pub number: &'static str,
    pub is_private: bool,
    /// Whose cap it counts against.
    psap: Option<Arc<str>>,
    until: Time,
}

#[derive(Default)]
pub struct Calls {
    /// By the digest of their Call-ID.
    pub all: Agenda<Box<Call>>,
    load: HashMap<Arc<str>, u32>,
    pub notifier: Notifier,
}

/// What the LRF knows a call by.
pub fn name(text: &[u8]) -> &[u8] {
    &text[..text.len().min(LONGEST_NAME)]
}

impl Calls {
    pub fn get(&self, key: u64) -> Option<&Call> {
        self.all.get(key).map(|call| &**call)
    }

    /// A request with the Call-ID of an answered call does not take that one's place.
    pub fn begin(&mut self, cx: &mut Cx<'_>, request: &Incoming<'_>, is_private: bool) {
        if self.get(request.call).is_some_and(|call| call.psaps_tag.is_some() && call.psap.is_some()) {
            return;
        }
        if self.all.len() >= MOST_CALLS
            && let Some((key, call)) = self.all.take_first()
        {
            cx.stats.lose(Loss::Full);
            self.close(cx, key, *call);
        }
        let dialled = request.essentials.to.and_then(|to| Uri::scheme(to.uri)).map(|(_, rest)| rest);
        let call = Call {
            call_id: name(request.essentials.call_id).into(),
            callers_tag: name(request.essentials.from.and_then(|from| from.tag()).unwrap_or_default()).into(),
            psaps_tag: None,
            psap_hosts: SmallVec::new(),
            first: request.id,
            // Every phone knows these two (TS 22.101 §10.1.1), but perhaps not the number that it dialled.
            number: if dialled.is_some_and(|rest| rest.starts_with(b"911")) { "911" } else { "112" },
            is_private,
            psap: None,
            until: cx.now + SILENT_FOR,
        };
        if let Some(before) = self.all.put(request.call, call.until, call.into()) {
            self.unload(before.psap);
        }
        cx.stats.calls.set(self.all.len() as u64);
    }

    pub fn load(&self, psap: &str) -> u32 {
        self.load.get(psap).copied().unwrap_or(0)
    }

    /// Counts the call that the transaction `first` started against this PSAP, and no other.
    pub fn assign(&mut self, (key, first): (u64, u64), psap: Option<&Arc<str>>) {
        let Some(call) = self.all.get_mut(key).filter(|call| call.first == first) else { return };
        if call.psap.as_ref() != psap {
            let before = std::mem::replace(&mut call.psap, psap.cloned());
            psap.into_iter().for_each(|psap| *self.load.entry(Arc::clone(psap)).or_default() += 1);
            self.unload(before);
        }
    }

    fn unload(&mut self, psap: Option<Arc<str>>) {
        let Some(psap) = psap else { return };
        match self.load.get_mut(&psap) {
            Some(load @ 2..) => *load -= 1,
            _ => _ = self.load.remove(&psap),
        }
    }

    /// Takes in a message of the call.
    pub fn hear(&mut self, cx: &Cx<'_>, key: u64, message: &Message<'_>, is_from_psap: bool) {
        let Some(call) = self.all.get_mut(key) else { return };
        call.until = cx.now + SILENT_FOR;
        if !is_from_psap {
            return;
        }
        let uri = |value| Uri::parse(Address::parse(value)?.uri);
        let routes =
            message.headers().filter(|it| it.is("Record-Route")).flat_map(|it| sip::list(it.value()));
        // What follows our own entry is the caller's word.
        let routes = routes.filter_map(uri).take_while(|route| !cx.site.is_own(route));
        let named = message.list(Name::Contact).filter_map(uri).chain(routes);
        for ip in named.filter_map(|uri| uri.host.ip()).map(Ip::from) {
            if call.psap_hosts.len() < MOST_HOSTS && !call.psap_hosts.contains(&ip) {
                call.psap_hosts.push(ip);
            }
        }
    }

    /// The request that started it has its 2xx.
    pub fn confirm(&mut self, cx: &mut Cx<'_>, (key, first): (u64, u64), psap: &str, response: &Message<'_>) {
        let Some(call) = self.all.get_mut(key).filter(|call| call.first == first) else { return };
        let tag = response.value(Name::To).and_then(Address::parse).and_then(|to| to.tag());
        call.psaps_tag = Some(name(tag.unwrap_or_default()).into());
        cx.world.answered(&call.call_id, psap);
        self.notifier.on_answer(cx, key, call);
        if call.psap.is_none()
            && let Some(mut message) = self.all.take(key)
        {
            message.until = cx.now + AFTER_MESSAGE;
            self.all.put(key, message.until, message);
        }
    }

    /// The request that started it has failed.
    pub fn fail(&mut self, cx: &mut Cx<'_>, (key, first): (u64, u64)) {
        if self.get(key).is_some_and(|call| call.first == first) {
            self.end(cx, key);
        }
    }

    /// A second PSAP may have answered too, and the BYE for that one leaves the call alone.
    pub fn on_bye(&mut self, cx: &mut Cx<'_>, bye: &Incoming<'_>, is_from_caller: bool) {
        let psap = if is_from_caller { bye.essentials.to } else { bye.essentials.from };
        let tag = name(psap.and_then(|psap| psap.tag()).unwrap_or_default());
        match self.get(bye.call) {
            Some(call) if call.psaps_tag.as_deref() == Some(tag) => self.end(cx, bye.call),
            Some(_) => {}
            // The LRF's records outlive a restart.
            None => cx.world.release(name(bye.essentials.call_id)),
        }
    }

    pub fn due(&self) -> Option<Time> {
        self.all.due().into_iter().chain(self.notifier.due()).min()
    }

    pub fn tick(&mut self, cx: &mut Cx<'_>) {
        while let Some((key, call)) = self.all.take_due(cx.now) {
            match call.until > cx.now {
                true => _ = self.all.put(key, call.until, call),
                false => self.close(cx, key, *call),
            }
        }
        self.notifier.tick(cx);
    }

    fn end(&mut self, cx: &mut Cx<'_>, key: u64) {
        if let Some(call) = self.all.take(key) {
            self.close(cx, key, *call);
        }
    }

    fn close(&mut self, cx: &mut Cx<'_>, key: u64, call: Call) {
        cx.world.release(&call.call_id);
        self.notifier.on_end(cx, key, &call);
        self.unload(call.psap);
        cx.stats.calls.set(self.all.len() as u64);
    }
}
