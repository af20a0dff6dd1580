//! The counters of the last two minutes, from which come rates, plots and what has lately gone wrong.

use std::collections::VecDeque;
use std::time::Duration;

use super::Count;
use crate::telemetry::{ByReason, Class, DropReason, Metrics};
use crate::time::Time;

pub const SECONDS: usize = 120;
const STEP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Reading {
    at: Time,
    pub received: u64,
    pub missed: u64,
    pub emergency_lost: u64,
    pub emergency_failed: u64,
    pub forwarded: [u64; Class::COUNT],
    pub shed: [u64; Class::COUNT],
    pub dropped: ByReason<u64>,
}

impl Reading {
    pub fn of(metrics: &Metrics, at: Time) -> Self {
        let families = metrics.families();
        Self {
            at,
            received: families.sum("rx_packets"),
            missed: families.sum("port_missed_packets"),
            emergency_lost: families.sum("emergency_lost"),
            emergency_failed: families.sum("emergency_failed"),
            forwarded: Class::ALL.map(|class| metrics.sum(|it| &it.forwarded[class as usize])),
            shed: Class::ALL.map(|class| metrics.sum(|it| &it.shed[class as usize])),
            dropped: ByReason(DropReason::ALL.map(|reason| metrics.dropped(reason))),
        }
    }
}

/// Oldest first, and never empty.
pub struct History(VecDeque<Reading>);

impl History {
    pub fn new() -> Self {
        Self([Reading::default()].into())
    }

    pub fn note(&mut self, metrics: &Metrics, now: Time) {
        if self.0.back().is_some_and(|last| now - last.at >= STEP) {
            self.0.push_back(Reading::of(metrics, now));
            self.0.drain(..self.0.len().saturating_sub(SECONDS + 1));
        }
    }

    /// One counter's rate in each second, oldest first.
    pub fn rates(&self, pick: impl Fn(&Reading) -> u64) -> impl DoubleEndedIterator<Item = u64> {
        self.0.iter().zip(self.0.iter().skip(1)).map(move |(earlier, later)| {
            let rise = pick(later).saturating_sub(pick(earlier));
            (rise as f64 / (later.at - earlier.at).as_secs_f64()).round() as u64
        })
    }

    pub fn count(&self, now: &Reading, pick: impl Fn(&Reading) -> u64) -> Count {
        Count { total: pick(now), per_second: self.rates(pick).next_back().unwrap_or(0) }
    }

    /// By how much a counter has risen in all the time that is remembered.
    pub fn rise(&self, now: &Reading, pick: impl Fn(&Reading) -> u64) -> u64 {
        pick(now).saturating_sub(self.0.front().map_or(0, &pick))
    }
}
