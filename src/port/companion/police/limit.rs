//! Rates that all workers share, and fair shares of them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::net::{Endpoint, QuickHash};
use crate::pipeline::{Lane, Shares};
use crate::time::Time;

#[derive(Clone, Copy)]
pub struct Limit {
    interval: u64,
    tolerance: u64,
}

impl Limit {
    pub const fn new(per_second: u64, burst: u64) -> Self {
        let interval = 1_000_000_000 / per_second;
        Self { interval, tolerance: interval * burst }
    }

    /// When a bucket that is paid up until `paid` would be so after one more frame, if it may have one.
    pub fn charge(self, paid: &AtomicU64, now: Time) -> Option<u64> {
        Some(paid.load(Relaxed).max(now.nanos()) + self.interval)
            .filter(|&until| until <= now.nanos() + self.tolerance)
    }

    /// A louder source may drain less of the burst, so there is always some left for a quieter one. It also
    /// pays more, so that a flood from few sources costs the kernel little.
    pub fn at(self, level: Level) -> Self {
        Self { interval: self.interval * (1 + u64::from(level.0)), tolerance: level.part_of(self.tolerance) }
    }
}

/// How loud a source is: 0 for up to five frames lately, and two more for each doubling.
#[derive(Clone, Copy)]
pub struct Level(u8);

impl Level {
    pub const QUIET: Self = Self(0);

    /// How much of a room a source may fill: all of it, down to a little over half.
    pub fn part_of(self, room: u64) -> u64 {
        room * (64 - u64::from(self.0)) / 64
    }
}

/// One worker's count of what each source has sent to the companions.
pub struct Loudness {
    hasher: QuickHash,
    shares: Shares,
}

impl Loudness {
    pub fn new() -> Self {
        Self { hasher: QuickHash::default(), shares: Shares::for_flows(1 << 15) }
    }

    /// Kinds are counted apart, so that SYNs forged in a caller's name do not make its connection look loud.
    pub(super) fn charge(
        &mut self,
        now: Time,
        Endpoint { ip, port }: Endpoint,
        kind: u64,
        may_pass: bool,
    ) -> Level {
        let hasher = &self.hasher;
        let of_kind = |word| hasher.within(hasher.of(word), kind);
        let flow = hasher.within(hasher.of_host(ip), kind << 16 | u64::from(port));
        let parents = || [ip.subscriber(), !ip.prefix()].map(of_kind);
        let Lane(lane) = self.shares.charge(flow, |_| may_pass, parents, 1, now).lane;
        Level(lane.saturating_sub(Lane::of(5).0))
    }
}
