//! The thread that keeps this node and Redis alike.
//!
//! On each new connection it reads all of Redis and then offers it all of the disk, a page at a time between
//! the current changes. So neither an outage nor an empty Redis loses anything.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Instant;

use redis::{RedisError, RedisResult};
use tracing::{info, warn};

use super::disk::Scan;
use super::redis::{MOST_AT_ONCE, Redis, Session};
use super::{Core, Kind, Progress, RETRY_EVERY, WRITE_EVERY, sqlite};

enum Stage {
    Reading { cursor: u64 },
    Offering(Scan),
    Following,
}

pub struct Mirror {
    core: Arc<Core>,
    progress: Arc<Progress>,
    redis: Redis,
    kinds: Vec<Kind>,
    /// When Redis last refused a write, as a full one or a replica does. It can still be read.
    refused: Option<Instant>,
    /// What has been logged: what is wrong, and that Redis has rows under another key.
    trouble: Option<String>,
    has_foreign_rows: bool,
}

impl Mirror {
    pub fn new(core: Arc<Core>, progress: Arc<Progress>, redis: Redis) -> Self {
        let kinds = core.kinds().collect();
        Self { core, progress, redis, kinds, refused: None, trouble: None, has_foreign_rows: false }
    }

    pub fn run(mut self) {
        // A row from the disk must not follow a later one from Redis.
        while !self.core.on_disk.is_done_reading() && !self.core.is_stopping() {
            thread::park_timeout(WRITE_EVERY);
        }
        while !self.core.is_stopping() {
            let outcome = self.redis.connect().and_then(|mut session| self.follow(&mut session));
            self.progress.is_read.store(false, Relaxed);
            if let Err(why) = outcome {
                self.progress.was_unreadable.store(true, Relaxed);
                self.report(&why);
                thread::park_timeout(RETRY_EVERY);
            }
        }
    }

    /// Returns when the edge stops, or when all has to be read again.
    fn follow(&mut self, session: &mut Session) -> RedisResult<()> {
        let mut stage = Stage::Reading { cursor: 0 };
        loop {
            let is_last = self.core.is_stopping();
            if self.refused.is_none_or(|at| at.elapsed() >= RETRY_EVERY) {
                let written = self.progress.backlog.write(|rows| self.redis.write(session, rows));
                self.note_write(written)?;
            }
            let Some((names, has_more)) = self.redis.changes(session)?.filter(|_| !is_last) else {
                return Ok(());
            };
            self.read(session, &names)?;
            stage = match stage {
                Stage::Reading { cursor } => {
                    let (cursor, names) = self.redis.scan(session, cursor)?;
                    self.read(session, &names)?;
                    self.progress.is_read.store(cursor == 0, Relaxed);
                    if cursor == 0 {
                        Stage::Offering(Scan::new(&self.core))
                    } else {
                        Stage::Reading { cursor }
                    }
                }
                Stage::Offering(scan) if self.refused.is_none() => self.offer(session, scan)?,
                Stage::Following if self.progress.backlog.take_loss() => {
                    Stage::Offering(Scan::new(&self.core))
                }
                Stage::Following if self.core.on_disk.wants_refill() => return Ok(()),
                resting @ (Stage::Offering(_) | Stage::Following) => {
                    if !has_more {
                        thread::park_timeout(WRITE_EVERY);
                    }
                    resting
                }
            };
            let is_well = matches!(stage, Stage::Following) || self.trouble.is_none();
            if is_well && self.refused.is_none() {
                self.progress.is_up.store(true, Relaxed);
                if self.trouble.take().is_some() {
                    info!("Redis at {} is back, and this node has caught up", self.redis.address());
                }
            }
        }
    }

    fn offer(&mut self, session: &mut Session, scan: Scan) -> RedisResult<Stage> {
        let mut further = scan.clone();
        Ok(match self.core.disk.next_page(&mut further) {
            Ok(rows) if !further.is_done() => {
                let written = self.redis.write(session, &rows);
                self.note_write(written)?;
                Stage::Offering(if self.refused.is_some() { scan } else { further })
            }
            Err(sqlite::Error::Busy) => Stage::Offering(scan),
            // The disk's own thread reports its failures.
            Ok(_) | Err(_) => Stage::Following,
        })
    }

    fn note_write(&mut self, written: RedisResult<()>) -> RedisResult<()> {
        self.refused = written.is_err().then(Instant::now);
        // Only the server's own answers have a code.
        match written {
            Err(why) if why.code().is_some() => self.report(&why),
            other => other?,
        }
        Ok(())
    }

    fn report(&mut self, why: &RedisError) {
        self.progress.is_up.store(false, Relaxed);
        self.progress.failures.fetch_add(1, Relaxed);
        let why = if why.is_timeout() { "no answer in time".into() } else { why.to_string() };
        if self.trouble.as_ref() != Some(&why) {
            warn!("Redis at {}: {why}; this node serves from what it has", self.redis.address());
        }
        self.trouble = Some(why);
    }

    /// Hands over those of the named rows that are news here.
    fn read(&mut self, session: &mut Session, names: &[String]) -> RedisResult<()> {
        for names in names.chunks(MOST_AT_ONCE) {
            let (rows, foreign) = self.redis.read(session, names, &self.kinds)?;
            self.progress.failures.fetch_add(foreign, Relaxed);
            if foreign > 0 && !std::mem::replace(&mut self.has_foreign_rows, true) {
                warn!("Redis has rows that this node cannot read; give all nodes the same token-key.json");
            }
            let Core { disk, on_disk, .. } = &*self.core;
            // What has just changed is news, unless this node has a later change that Redis has refused.
            let may_be_known = !self.progress.is_read.load(Relaxed) || self.refused.is_some();
            let known =
                (may_be_known && on_disk.is_read.load(Relaxed)).then(|| disk.stamps(&rows).ok()).flatten();
            let known = known.into_iter().flatten().chain(std::iter::repeat(0));
            for (row, _) in rows.into_iter().zip(known).filter(|(row, known)| row.stamp > *known) {
                on_disk.write_behind(row.clone());
                self.core.hand_over(row);
            }
        }
        Ok(())
    }
}
