//! How many of the new emergency INVITEs the E-CSCFs take, and how soon. Workers count, and the control thread
//! finds the emergency rate from that.
//!
//! An E-CSCF has taken a request once it has sent any response but a 503.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::ledger::Ledger;
use super::peers::Peer;
use crate::time::Time;

/// The requests that are sent within one period are a cohort.
pub const PERIOD: Duration = Duration::from_millis(100);
const COHORTS: usize = 128;
/// Delays are measured in eighths of a period.
const TICKS_TO_A_PERIOD: u64 = 8;
const TICK_NANOS: u64 = PERIOD.as_nanos() as u64 / TICKS_TO_A_PERIOD;
/// Fewer than the cohorts last.
const AWAITED_SECONDS: u32 = 7;

/// A request's entry holds the tick at which it was sent, and then these bits.
const TICKS: u16 = COHORTS as u16 * TICKS_TO_A_PERIOD as u16;
const LOUD: u16 = TICKS;
const TAKEN: u16 = 2 * TICKS;

/// The requests of quiet sources, or of loud ones, that were sent in one period.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cohort<N = i64, Set = u64> {
    pub sent: N,
    pub taken: N,
    /// The 503s that they got.
    pub refused: N,
    /// A bit for each E-CSCF that they went to first.
    pub peers: Set,
}

/// What has come back in one period, whenever it was sent.
#[derive(Clone, Copy, Debug)]
pub struct Heard {
    /// Of quiet sources, and of loud ones.
    pub taken: [i64; 2],
    /// As in [`Cohort`].
    pub peers: u64,
    pub least_delay: Option<Duration>,
}

pub struct Acceptance {
    /// By transaction.
    awaited: Ledger,
    cohorts: [[Cohort<AtomicI64, AtomicU64>; 2]; COHORTS],
    taken: [AtomicI64; 2],
    peers: AtomicU64,
    least_nanos: AtomicU64,
}

impl Acceptance {
    pub fn new() -> Self {
        Self {
            awaited: Ledger::new(1 << 18),
            cohorts: std::array::from_fn(|_| Default::default()),
            taken: Default::default(),
            peers: 0.into(),
            least_nanos: u64::MAX.into(),
        }
    }

    pub(super) fn note_sent(&self, transaction: u64, peer: Peer, is_loud: bool, now: Time) {
        let entry = tick(now) | if is_loud { LOUD } else { 0 };
        self.awaited.put(transaction, entry, now, AWAITED_SECONDS);
        let cohort = self.cohort_of(entry);
        cohort.sent.fetch_add(1, Relaxed);
        cohort.peers.fetch_or(bit(peer), Relaxed);
    }

    pub(super) fn note_response(&self, transaction: u64, peer: Peer, code: u16, now: Time) {
        let Some(entry) = self.awaited.get(transaction, now) else { return };
        let (cohort, was_taken, is_taken) = (self.cohort_of(entry), entry & TAKEN != 0, code != 503);
        if was_taken != is_taken {
            let change = if is_taken { 1 } else { -1 };
            cohort.taken.fetch_add(change, Relaxed);
            self.taken[usize::from(entry & LOUD != 0)].fetch_add(change, Relaxed);
            // A 503 may follow a 100, and the next E-CSCF may take what has got a 503.
            let left = AWAITED_SECONDS.saturating_sub(delay(entry, now).as_secs() as u32);
            self.awaited.put(transaction, entry ^ TAKEN, now, left);
        }
        cohort.refused.fetch_add((!is_taken).into(), Relaxed);
        if !was_taken {
            self.peers.fetch_or(bit(peer), Relaxed);
            self.least_nanos.fetch_min(delay(entry, now).as_nanos() as u64, Relaxed);
        }
    }

    fn cohort_of(&self, entry: u16) -> &Cohort<AtomicI64, AtomicU64> {
        &self.cohorts[usize::from(entry % TICKS) / TICKS_TO_A_PERIOD as usize][usize::from(entry & LOUD != 0)]
    }

    /// The cohorts of quiet and of loud sources, in the period with this number.
    pub fn cohorts(&self, period: u64) -> [Cohort; 2] {
        self.cohorts[period as usize % COHORTS].each_ref().map(|cohort| Cohort {
            sent: cohort.sent.load(Relaxed),
            taken: cohort.taken.load(Relaxed),
            refused: cohort.refused.load(Relaxed),
            peers: cohort.peers.load(Relaxed),
        })
    }

    /// Makes room for the coming periods, once these have begun. Gives what was heard since the last call.
    pub fn advance(&self, periods: std::ops::RangeInclusive<u64>) -> Heard {
        const AHEAD: u64 = 16;
        for cohort in
            periods.take(COHORTS).flat_map(|period| &self.cohorts[(period + AHEAD) as usize % COHORTS])
        {
            [&cohort.sent, &cohort.taken, &cohort.refused]
                .into_iter()
                .for_each(|count| count.store(0, Relaxed));
            cohort.peers.store(0, Relaxed);
        }
        let least_nanos = Some(self.least_nanos.swap(u64::MAX, Relaxed)).filter(|nanos| *nanos != u64::MAX);
        Heard {
            taken: self.taken.each_ref().map(|taken| taken.swap(0, Relaxed)),
            peers: self.peers.swap(0, Relaxed),
            least_delay: least_nanos.map(Duration::from_nanos),
        }
    }
}

fn tick(time: Time) -> u16 {
    (time.nanos() / TICK_NANOS) as u16 % TICKS
}

fn delay(entry: u16, now: Time) -> Duration {
    Duration::from_nanos(u64::from(tick(now).wrapping_sub(entry) % TICKS) * TICK_NANOS)
}

fn bit(peer: Peer) -> u64 {
    1 << (peer.0 % 64)
}
