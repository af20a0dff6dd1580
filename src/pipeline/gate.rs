//! Rate limits that all workers share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::time::Time;

/// The generic cell rate algorithm (ITU-T I.371), with a tolerance that the caller chooses each time.
///
/// A caller with more tolerance still passes when one with less is held. So one gate gives precedence
/// across workers, and stays work-conserving.
#[derive(Debug, Default)]
#[repr(align(64))]
pub struct Gate {
    /// Nanoseconds for each message; zero for no limit.
    interval: AtomicU64,
    /// When everything let through so far will have been paid for.
    due: AtomicU64,
}

impl Gate {
    pub fn new(rate: f64) -> Self {
        let gate = Self::default();
        gate.set_rate(Some(rate));
        gate
    }

    pub fn set_rate(&self, rate: Option<f64>) {
        self.interval.store(rate.map_or(0, |rate| (1e9 / rate).ceil() as u64), Relaxed);
    }

    pub fn rate(&self) -> Option<f64> {
        let interval = self.interval.load(Relaxed);
        (interval > 0).then(|| 1e9 / interval as f64)
    }

    #[inline]
    pub fn is_open(&self, now: Time, tolerance: Duration) -> bool {
        self.due.load(Relaxed) <= (now + tolerance).nanos()
    }

    /// Pays for one message, whether or not the gate was open.
    #[inline]
    pub fn charge(&self, now: Time) {
        let interval = self.interval.load(Relaxed);
        if interval > 0 {
            self.due.fetch_max(now.nanos(), Relaxed);
            self.due.fetch_add(interval, Relaxed);
        }
    }

    #[inline]
    pub fn pass(&self, now: Time, tolerance: Duration) -> bool {
        let open = self.is_open(now, tolerance);
        if open {
            self.charge(now);
        }
        open
    }
}
