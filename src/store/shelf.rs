//! One role's part of the store: its changes go in, and what was stored before or elsewhere comes out.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::channel::{self, Receiver, Sender};

use super::backlog::MOST_WAITING;
use super::{Kind, Progress, Row};
use crate::time::time_of_day;

const MOST_INCOMING: usize = 4096;
/// At least so many of its own changes are remembered: far more than it makes while a row is on its way.
const MOST_RECENT: usize = 1 << 14;

type Stamps = HashMap<(Kind, Vec<u8>), u64>;

/// For a change that has found room: the number of its batch.
#[derive(Clone, Copy, Debug)]
pub struct Receipt(u64);

pub struct Shelf {
    /// The disk first.
    targets: Vec<Arc<Progress>>,
    incoming: Receiver<Row>,
    /// Its own kinds, and those that are loaded before them.
    kinds: usize,
    /// The stamps of its own changes: the latest, and those before.
    recent: RefCell<[Stamps; 2]>,
    latest: Cell<u64>,
}

impl Shelf {
    pub(super) fn new(targets: Vec<Arc<Progress>>, kinds: usize) -> (Self, Sender<Row>) {
        let (sender, incoming) = channel::bounded(MOST_INCOMING);
        (Self { targets, incoming, kinds, recent: RefCell::default(), latest: Cell::new(0) }, sender)
    }

    /// One that takes every change at once, and keeps none.
    #[cfg(test)]
    pub fn forgetful() -> Self {
        Self::new(Vec::new(), 0).0
    }

    /// `expires` is in seconds since 1970.
    pub fn put(
        &self,
        kind: Kind,
        key: &[u8],
        value: &impl serde::Serialize,
        expires: u64,
    ) -> Option<Receipt> {
        self.change(kind, key, serde_json::to_vec(value).ok()?, expires)
    }

    /// Whether a change is in Redis or, without that, on the disk.
    pub fn has_written(&self, Receipt(batch): Receipt) -> bool {
        self.targets.last().is_none_or(|target| target.backlog.has_written(batch))
    }

    /// Whether so little waits that changes which can wait may be put. Faster, a refill would cause the next.
    pub fn has_time(&self) -> bool {
        self.targets.iter().all(|target| target.backlog.len() < MOST_WAITING / 4)
    }

    /// Whether the disk has lost changes, which the tables should put again. With Redis, they come from there.
    pub fn wants_refill(&self) -> bool {
        matches!(self.targets.as_slice(), [disk] if disk.wants_refill())
    }

    /// `expires` is when the value would have.
    pub fn remove(&self, kind: Kind, key: &[u8], expires: u64) {
        self.change(kind, key, Vec::new(), expires);
    }

    /// The next row from the last run or from another node, unless its key has been changed here since.
    pub fn take(&self) -> Option<Row> {
        self.incoming.try_iter().find(|row| {
            self.latest.set(self.latest.get().max(row.stamp));
            let name = (row.kind, row.key.clone());
            self.recent.borrow().iter().all(|changes| changes.get(&name).is_none_or(|own| *own < row.stamp))
        })
    }

    /// Whether more of the last run's rows may come.
    pub fn is_loading(&self) -> bool {
        let is_busy =
            |disk: &Arc<Progress>| disk.kinds_read.load(Relaxed) < self.kinds && !disk.is_done_reading();
        self.targets.first().is_some_and(is_busy) || !self.incoming.is_empty()
    }

    fn change(&self, kind: Kind, key: &[u8], value: Vec<u8>, expires: u64) -> Option<Receipt> {
        let now = time_of_day().as_micros() as u64;
        let stamp = now.max(self.latest.get().saturating_add(1));
        self.latest.set(stamp);
        let [latest, earlier] = &mut *self.recent.borrow_mut();
        if latest.len() == MOST_RECENT {
            std::mem::swap(latest, earlier);
            latest.clear();
        }
        latest.insert((kind, key.into()), stamp);
        let row = Row { kind, key: key.into(), value, expires, kept: expires, stamp };
        let mut batch = Some(0);
        self.targets.iter().for_each(|target| batch = target.write_behind(row.clone()));
        batch.map(Receipt)
    }
}

impl Row {
    /// None if it has been removed. What cannot be read counts as that too, and is left to expire.
    pub fn read<T: serde::de::DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_slice(&self.value).ok()
    }
}
