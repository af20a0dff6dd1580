//! The thread that keeps this node and Redis alike.
//!
//! On each new connection it reads all of Redis and then offers it all of the disk, a page at a time between
//! the current changes. So neither an outage nor an empty Redis loses anything.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use redis::RedisResult;
use tracing::{info, warn};

use super::disk::Scan;
use super::redis::{MOST_AT_ONCE, Redis, Session};
use super::{Core, Kind, Progress, RETRY_EVERY, WRITE_EVERY};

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
    /// What has been logged: that Redis is away, and that it has rows under another key.
    is_away: bool,
    has_foreign_rows: bool,
}

impl Mirror {
    pub fn new(core: Arc<Core>, progress: Arc<Progress>, redis: Redis) -> Self {
        Self { kinds: core.kinds().collect(), core, progress, redis, is_away: false, has_foreign_rows: false }
    }

    pub fn run(mut self) {
        // A row from the disk must not follow a later one from Redis.
        let (core, disk) = (Arc::clone(&self.core), Arc::clone(&self.core.on_disk));
        while !disk.is_read.load(Relaxed) && disk.failures.load(Relaxed) == 0 && !core.is_stopping() {
            thread::park_timeout(WRITE_EVERY);
        }
        while !core.is_stopping() {
            let outcome = self.redis.connect().and_then(|mut session| self.follow(&mut session));
            self.progress.is_read.store(false, Relaxed);
            if let Err(why) = outcome {
                if !std::mem::replace(&mut self.is_away, true) {
                    warn!("Redis at {}: {why}; this node serves from what it has", self.redis.address());
                }
                self.progress.is_up.store(false, Relaxed);
                self.progress.failures.fetch_add(1, Relaxed);
                thread::park_timeout(RETRY_EVERY);
            }
        }
    }

    /// Returns when the edge stops, or if changes have been missed.
    fn follow(&mut self, session: &mut Session) -> RedisResult<()> {
        let mut stage = Stage::Reading { cursor: 0 };
        loop {
            let is_last = self.core.is_stopping();
            self.write(session)?;
            self.progress.is_up.store(true, Relaxed);
            if std::mem::take(&mut self.is_away) {
                info!("Redis at {} is back, and this node catches up", self.redis.address());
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
                Stage::Offering(mut scan) => match self.core.disk.next_page(&mut scan) {
                    Ok(rows) if !scan.is_done() => {
                        self.redis.write(session, &rows).map(|()| Stage::Offering(scan))?
                    }
                    // The disk's own thread reports its failures.
                    Ok(_) | Err(_) => Stage::Following,
                },
                Stage::Following if self.progress.backlog.take_overflow() => {
                    Stage::Offering(Scan::new(&self.core))
                }
                Stage::Following => {
                    if !has_more {
                        thread::park_timeout(WRITE_EVERY);
                    }
                    Stage::Following
                }
            };
        }
    }

    fn write(&mut self, session: &mut Session) -> RedisResult<()> {
        let rows = self.progress.backlog.take();
        let written = self.redis.write(session, &rows);
        if written.is_err() {
            rows.into_iter().for_each(|row| self.progress.write_behind(row));
        }
        written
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
            let known = on_disk.is_read.load(Relaxed).then(|| disk.stamps(&rows).ok()).flatten();
            let known = known.into_iter().flatten().chain(std::iter::repeat(0));
            for (row, _) in rows.into_iter().zip(known).filter(|(row, known)| row.stamp > *known) {
                on_disk.write_behind(row.clone());
                self.core.hand_over(row);
            }
        }
        Ok(())
    }
}
