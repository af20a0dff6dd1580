//! What must outlast a restart or a node, as values under keys that expire.
//!
//! The tables in memory stay the truth. Threads of the store's own write their changes behind them, to SQLite
//! and in a cluster to Redis too, so nobody waits for either. Of two changes to one key, the later one wins.

mod backlog;
mod disk;
#[cfg(any(test, fuzzing))]
mod memory;
mod mirror;
mod redis;
mod shelf;
mod sqlite;
#[cfg(test)]
mod tests;

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam::channel::{SendTimeoutError, Sender};

use self::backlog::Backlog;
use self::disk::Disk;
#[cfg(any(test, fuzzing))]
pub use self::memory::Memory;
use self::mirror::Mirror;
use self::redis::Redis;
pub use self::shelf::{Receipt, Shelf};
use crate::telemetry::{Metrics, Sample};
use crate::time::unix_now;

/// What a crash can lose, while the disk and Redis keep up.
const WRITE_EVERY: Duration = Duration::from_millis(20);
const RETRY_EVERY: Duration = Duration::from_millis(500);
/// For the last changes, when the edge stops.
const PATIENCE: Duration = Duration::from_secs(1);

/// Names what the values are, with the version of their format: `"lrf-call/1"`.
pub type Kind = &'static str;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    pub kind: Kind,
    pub key: Vec<u8>,
    /// Empty if it has been removed. Such a row keeps an older one from coming back from another node.
    pub value: Vec<u8>,
    /// In seconds since 1970.
    pub expires: u64,
    /// Until when it is kept: as long as any earlier row of its key could have lived.
    kept: u64,
    /// When it was changed, in microseconds since 1970, but later than any change that its node had seen.
    stamp: u64,
}

/// Dropping it writes what still waits.
pub struct Store {
    core: Arc<Core>,
    threads: Vec<JoinHandle<()>>,
}

struct Core {
    disk: Disk,
    on_disk: Arc<Progress>,
    in_redis: Option<Arc<Progress>>,
    /// In the order in which they are loaded.
    readers: Vec<(Kind, Sender<Row>)>,
    stop: AtomicBool,
}

/// How SQLite or Redis is doing.
#[derive(Default)]
struct Progress {
    backlog: Backlog,
    is_up: AtomicBool,
    /// All that it held has been handed to the shelves.
    is_read: AtomicBool,
    was_unreadable: AtomicBool,
    /// For the disk: for how many of the kinds all has been handed over.
    kinds_read: AtomicUsize,
    failures: AtomicU64,
}

impl Store {
    /// Gives a shelf for each list of kinds, and starts to load them in that order. `redis` is a URL and a key.
    ///
    /// A file or a server that cannot be used is reported, and tried again.
    pub fn open<const N: usize>(
        state_dir: &Path,
        redis: Option<(&str, [u8; 32])>,
        kinds: [&[Kind]; N],
    ) -> io::Result<(Self, [Shelf; N])> {
        let (on_disk, in_redis) = (Arc::<Progress>::default(), redis.map(|_| Arc::default()));
        let mut readers = Vec::new();
        let shelves = kinds.map(|kinds| {
            let (shelf, sender) = Shelf::new(
                [&on_disk].into_iter().chain(&in_redis).cloned().collect(),
                readers.len() + kinds.len(),
            );
            readers.extend(kinds.iter().map(|kind| (*kind, sender.clone())));
            shelf
        });
        let disk = Disk::new(state_dir.join("store.sqlite"), redis.is_some());
        let core = Arc::new(Core { disk, on_disk, in_redis, readers, stop: false.into() });
        let writing = Arc::clone(&core);
        let mut threads =
            vec![thread::Builder::new().name("store".into()).spawn(move || disk::run(&writing))?];
        if let (Some((url, key)), Some(progress)) = (redis, &core.in_redis) {
            let mirror = Mirror::new(Arc::clone(&core), Arc::clone(progress), Redis::new(url, key)?);
            threads.push(thread::Builder::new().name("redis".into()).spawn(move || mirror.run())?);
        }
        Ok((Self { core, threads }, shelves))
    }

    /// Whether the tables have all that can be had: what is on the disk, and what is in Redis unless that is away.
    pub fn is_loaded(&self) -> bool {
        self.core.has_handed_over(Progress::is_done_reading)
    }

    pub fn add_metrics(&self, metrics: &mut Metrics) {
        let by_store = |read: fn(&Progress) -> u64| {
            let core = Arc::clone(&self.core);
            move || core.parts().map(|(name, it)| Sample::new(read(it)).label("store", name)).collect()
        };
        let help = "Reads and writes of the store that failed, and changes that found no room.";
        metrics.counter("store_failures", help, by_store(|it| it.failures.load(Relaxed)));
        metrics.gauge(
            "store_up",
            "1 while the store can be used.",
            by_store(|it| it.is_up.load(Relaxed).into()),
        );
        metrics.gauge("store_waiting", "Changes yet to be written.", by_store(|it| it.backlog.len() as u64));
        let core = Arc::clone(&self.core);
        metrics.gauge("store_caught_up", "1 once all that was stored has been read.", move || {
            vec![Sample::new(core.has_handed_over(|it| it.is_read.load(Relaxed)).into())]
        });
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.core.stop.store(true, Relaxed);
        self.threads.iter().for_each(|thread| thread.thread().unpark());
        let start = Instant::now();
        while !self.threads.iter().all(JoinHandle::is_finished) && start.elapsed() < PATIENCE {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Core {
    fn parts(&self) -> impl Iterator<Item = (&'static str, &Progress)> {
        [("sqlite", &*self.on_disk)].into_iter().chain(self.in_redis.as_deref().map(|it| ("redis", it)))
    }

    fn has_handed_over(&self, is_done: impl Fn(&Progress) -> bool) -> bool {
        self.parts().all(|(_, it)| is_done(it)) && self.readers.iter().all(|(_, reader)| reader.is_empty())
    }

    fn kinds(&self) -> impl DoubleEndedIterator<Item = Kind> {
        self.readers.iter().map(|(kind, _)| *kind)
    }

    fn is_stopping(&self) -> bool {
        self.stop.load(Relaxed)
    }

    /// Waits while the row's shelf has no room.
    fn hand_over(&self, mut row: Row) {
        let Some((_, reader)) = self.readers.iter().find(|(kind, _)| *kind == row.kind) else { return };
        if row.expires <= unix_now() {
            row.value.clear();
        }
        while let Err(SendTimeoutError::Timeout(back)) = reader.send_timeout(row, WRITE_EVERY) {
            if self.is_stopping() {
                return;
            }
            row = back;
        }
    }
}

impl Progress {
    /// Gives the number of its batch, if there was room.
    fn write_behind(&self, row: Row) -> Option<u64> {
        let batch = self.backlog.add(row);
        self.failures.fetch_add(batch.is_none().into(), Relaxed);
        batch
    }

    fn is_done_reading(&self) -> bool {
        self.is_read.load(Relaxed) || self.was_unreadable.load(Relaxed)
    }

    /// Whether it lacks changes, and could take them now. Only one asker gets a yes.
    fn wants_refill(&self) -> bool {
        self.is_up.load(Relaxed) && self.backlog.take_loss()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
