//! Open-loop schedules: when something is due does not depend on what the target does.

use std::time::Duration;

use crate::time::Time;

const SECOND: u128 = 1_000_000_000;

/// Evenly spaced turns.
pub struct Pace {
    start: Time,
    rate: u32,
    taken: u64,
    limit: u64,
}

impl Pace {
    pub fn new(start: Time, rate: u32, limit: u64) -> Self {
        Self { start, rate, taken: 0, limit: if rate == 0 { 0 } else { limit } }
    }

    /// As many turns as fit into `span`.
    pub fn lasting(start: Time, rate: u32, span: Duration) -> Self {
        Self::new(start, rate, (span.as_nanos() * u128::from(rate)).div_ceil(SECOND) as u64)
    }

    /// When the next turn is due.
    pub fn next(&self) -> Option<Time> {
        let offset =
            || Duration::from_nanos((u128::from(self.taken) * SECOND / u128::from(self.rate)) as u64);
        (self.taken < self.limit).then(|| self.start + offset())
    }

    /// How many turns are due and not taken.
    pub fn due(&self, now: Time) -> u64 {
        let passed = ((now - self.start).as_nanos() * u128::from(self.rate) / SECOND) as u64;
        (passed + u64::from(now >= self.start)).min(self.limit).saturating_sub(self.taken)
    }

    pub fn take(&mut self, turns: u64) {
        self.taken += turns;
    }

    /// Gives up the turns that are more than `late` overdue.
    pub fn forfeit(&mut self, now: Time, late: Duration) {
        self.taken += self.due(Time::default() + (now - (Time::default() + late)));
    }
}
