//! The thread that loads the file and then writes behind, and what it does about a file that fails.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, TryLockError};
use std::thread;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::sqlite::{self, Database, Result};
use super::{Core, Kind, RETRY_EVERY, Row, WRITE_EVERY};
use crate::time::unix_now;

/// A disk that hangs under one thread must not hold up the other, which talks to Redis.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

pub struct Disk {
    path: PathBuf,
    /// Other nodes may still hold what was removed.
    keeps_removals: bool,
    database: Mutex<Option<Database>>,
    set_aside: AtomicU64,
}

/// How far a reading of the whole file has come.
#[derive(Clone)]
pub struct Scan {
    /// The next one last.
    kinds: Vec<Kind>,
    after: Vec<u8>,
}

impl Scan {
    pub fn new(core: &Core) -> Self {
        Self { kinds: core.kinds().rev().collect(), after: Vec::new() }
    }

    pub fn is_done(&self) -> bool {
        self.kinds.is_empty()
    }
}

impl Disk {
    pub fn new(path: PathBuf, keeps_removals: bool) -> Self {
        Self { path, keeps_removals, database: Mutex::default(), set_aside: AtomicU64::new(0) }
    }

    pub fn next_page(&self, scan: &mut Scan) -> Result<Vec<Row>> {
        let Some(&kind) = scan.kinds.last() else { return Ok(Vec::new()) };
        let rows = self.with(|database| database.page(kind, &scan.after, unix_now()))?;
        scan.after = rows.last().map(|row| row.key.clone()).unwrap_or_default();
        scan.kinds.pop_if(|_| rows.is_empty());
        Ok(rows)
    }

    /// The stamp that each row's key has here, or 0.
    pub fn stamps(&self, rows: &[Row]) -> Result<Vec<u64>> {
        self.with(|database| database.stamps(rows))
    }

    /// Runs `work` again on a new file if it finds the old one unusable.
    fn with<T>(&self, work: impl Fn(&mut Database) -> Result<T>) -> Result<T> {
        let start = Instant::now();
        let mut slot = loop {
            match self.database.try_lock() {
                Ok(slot) => break slot,
                Err(TryLockError::Poisoned(slot)) => break slot.into_inner(),
                Err(TryLockError::WouldBlock) if start.elapsed() > LONGEST_WAIT => {
                    return Err(sqlite::Error::Busy);
                }
                Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_micros(200)),
            }
        };
        let mut attempt = || {
            let mut database = slot.take().map_or_else(|| Database::open(&self.path), Ok)?;
            work(&mut database).inspect(|_| *slot = Some(database))
        };
        attempt().or_else(|why| {
            if !why.is_lasting() {
                return Err(why);
            }
            let aside = sqlite::set_aside(&self.path, unix_now())?;
            let (path, aside) = (self.path.display(), aside.display());
            warn!("the store {path} cannot be used: {why}; it is kept as {aside}, and a new one begun");
            self.set_aside.fetch_add(1, Relaxed);
            attempt()
        })
    }
}

pub fn run(core: &Core) {
    let (Core { disk, on_disk: progress, .. }, path) = (core, core.disk.path.display());
    let (mut scan, mut is_failing) = (Scan::new(core), false);
    loop {
        let is_last = core.is_stopping();
        // Reading goes on while writing fails, as on a full disk.
        let read = disk.next_page(&mut scan).map(|rows| rows.into_iter().for_each(|row| core.hand_over(row)));
        progress.is_read.store(scan.is_done(), Relaxed);
        progress.kinds_read.store(core.readers.len() - scan.kinds.len(), Relaxed);
        let is_loading = read.is_ok() && !scan.is_done();
        progress.was_unreadable.fetch_or(read.is_err(), Relaxed);
        let write =
            |rows: &[Row]| disk.with(|database| database.write(rows, disk.keeps_removals, unix_now()));
        let skips = is_failing && is_loading && !is_last;
        let written = if skips { Ok(()) } else { progress.backlog.write(write) };
        let outcome = read.and(written);
        match &outcome {
            Err(why) if !is_failing => {
                warn!("the store {path}: {why}; calls go on, but a restart forgets them")
            }
            Ok(()) if is_failing && !skips => info!("the store {path} works again"),
            _ => {}
        }
        is_failing = outcome.is_err() || skips;
        let set_aside = disk.set_aside.swap(0, Relaxed);
        if set_aside > 0 {
            progress.backlog.note_loss();
        }
        progress.failures.fetch_add(set_aside + u64::from(outcome.is_err()), Relaxed);
        progress.is_up.store(!is_failing, Relaxed);
        match (is_last, is_loading) {
            (true, _) => return,
            (_, true) => {}
            _ => thread::park_timeout(if is_failing { RETRY_EVERY } else { WRITE_EVERY }),
        }
    }
}
