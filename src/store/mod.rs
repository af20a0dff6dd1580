//! What must survive a restart, as values under keys that expire.
//!
//! The tables in memory stay the truth. Their changes are written behind them by a thread of the store's
//! own, so that nobody waits for a disk and a broken one costs only what a restart would have kept.

mod sqlite;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use crate::telemetry::{Metrics, Sample};
use sqlite::Database;

/// What a crash can lose, while the disk keeps up.
const WRITE_EVERY: Duration = Duration::from_millis(100);
const MOST_WAITING: usize = 1 << 16;

/// Names what the values are, with the version of their format: `"lrf-call/1"`.
pub type Kind = &'static str;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub value: Vec<u8>,
    /// As [`now`] counts.
    pub expires: u64,
}

/// The latest change to each key; `None` removes it.
type Changes = HashMap<(Kind, Vec<u8>), Option<Entry>>;

/// Dropping it writes what still waits.
pub struct Store {
    shared: Arc<Shared>,
    writer: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

struct Shared {
    path: PathBuf,
    database: Mutex<Option<Database>>,
    waiting: Mutex<Changes>,
    failures: AtomicU64,
}

/// Seconds since 1970: the one clock that a restart does not reset.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

impl Store {
    /// A file that cannot be used is reported, and tried again at each write.
    pub fn open(state_dir: &Path) -> io::Result<Self> {
        let (database, waiting, failures) = Default::default();
        let shared = Arc::new(Shared { path: state_dir.join("store.sqlite"), database, waiting, failures });
        let (stop, stopped) = mpsc::channel();
        let writing = Arc::clone(&shared);
        let thread = thread::Builder::new().name("store".into()).spawn(move || writing.run(&stopped))?;
        Ok(Self { shared, writer: Some((stop, thread)) })
    }

    /// The keys and entries that have not expired. This alone waits for the disk: it is for the start.
    pub fn load(&self, kind: Kind) -> Vec<(Vec<u8>, Entry)> {
        let loaded = self.shared.with_database(|database| database.load(kind, now()));
        loaded.inspect_err(|why| self.shared.report(why)).unwrap_or_default()
    }

    pub fn put(&self, kind: Kind, key: &[u8], entry: Entry) {
        self.change(kind, key, Some(entry));
    }

    pub fn remove(&self, kind: Kind, key: &[u8]) {
        self.change(kind, key, None);
    }

    pub fn metrics(&self, metrics: &mut Metrics) {
        let shared = Arc::clone(&self.shared);
        let help = "Reads and writes of the store that failed, and changes that found no room.";
        metrics.counter("store_failures", help, move || vec![Sample::new(shared.failures.load(Relaxed))]);
    }

    fn change(&self, kind: Kind, key: &[u8], entry: Option<Entry>) {
        let (key, mut waiting) = ((kind, key.to_vec()), lock(&self.shared.waiting));
        if waiting.len() < MOST_WAITING || waiting.contains_key(&key) {
            waiting.insert(key, entry);
        } else {
            self.shared.failures.fetch_add(1, Relaxed);
        }
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.writer.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn run(&self, stopped: &mpsc::Receiver<()>) {
        let (mut batch, mut failing, mut stopping) = (Changes::new(), false, false);
        while !stopping {
            let pause = if failing { WRITE_EVERY * 10 } else { WRITE_EVERY };
            stopping = stopped.recv_timeout(pause) != Err(RecvTimeoutError::Timeout);
            // A batch that failed is tried again, with what came since.
            if batch.len() < MOST_WAITING {
                let fresh = std::mem::take(&mut *lock(&self.waiting));
                batch.extend(fresh);
            }
            if batch.is_empty() {
                continue;
            }
            let written = self.with_database(|database| database.write(&batch, now()));
            match &written {
                Ok(()) => batch = Changes::new(),
                Err(why) if !failing => self.report(why),
                Err(_) => {}
            }
            failing = written.is_err();
        }
    }

    /// Runs `work` again on a new file if it finds the old one unusable.
    fn with_database<T>(&self, work: impl Fn(&mut Database) -> sqlite::Result<T>) -> sqlite::Result<T> {
        let mut slot = lock(&self.database);
        let mut attempt = || {
            let mut database = slot.take().map_or_else(|| Database::open(&self.path), Ok)?;
            work(&mut database).inspect(|_| *slot = Some(database))
        };
        let outcome = attempt().or_else(|why| {
            if !why.is_lasting() {
                return Err(why);
            }
            let aside = sqlite::set_aside(&self.path, now())?;
            let (path, aside) = (self.path.display(), aside.display());
            tracing::warn!(
                "the store {path} cannot be used: {why}; it is kept as {aside}, and a new one begun"
            );
            self.failures.fetch_add(1, Relaxed);
            attempt()
        });
        self.failures.fetch_add(outcome.is_err().into(), Relaxed);
        outcome
    }

    fn report(&self, why: &sqlite::Error) {
        tracing::warn!("the store {}: {why}; calls go on, but a restart forgets them", self.path.display());
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
