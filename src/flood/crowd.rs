//! Connections that are only there to take up room: one for each source.

use std::io;

use super::pace::Pace;
use super::{Mix, Plan};
use crate::port::sender::Streams;
use crate::time::Time;

const MOST_VISITS_A_SECOND: u32 = 10_000;
const SLOW_START: &[u8] = b"INVITE sip:+99999000000@ims.example.net SIP/2.0\r\nSubject: ";

/// Visits each source once a second. One whose connection the target has closed then opens another.
pub struct Crowd<'a> {
    plan: &'a Plan,
    /// The kinds of connection, which take turns among the sources.
    kinds: Vec<Mix>,
    pace: Pace,
    visits: u64,
}

impl<'a> Crowd<'a> {
    pub fn new(plan: &'a Plan, start: Time) -> Option<Self> {
        let kinds: Vec<_> = plan.traffic.mixes().iter().copied().filter(|mix| mix.is_crowd()).collect();
        let pace = Pace::new(start, plan.sources.count().min(MOST_VISITS_A_SECOND), u64::MAX);
        (!kinds.is_empty()).then_some(Self { plan, kinds, pace, visits: 0 })
    }

    /// How often it has been round.
    pub fn rounds(&self) -> f64 {
        self.visits as f64 / f64::from(self.plan.sources.count())
    }

    /// When the next visit is due.
    pub fn next(&self) -> Option<Time> {
        self.pace.next()
    }

    pub fn visit(&mut self, now: Time, most: u64, streams: &mut Streams) -> io::Result<()> {
        let plan = self.plan;
        for _ in 0..self.pace.due(now).min(most) {
            let number = (self.visits % u64::from(plan.sources.count())) as u32;
            let is_slow = self.kinds[number as usize % self.kinds.len()] == Mix::Slow;
            let (opening, more): (&[u8], &[u8]) = if is_slow { (SLOW_START, b"x") } else { (b"", b"") };
            streams.hold(plan.sources.nth(number), plan.target, opening, more)?;
            self.pace.take(1);
            self.visits += 1;
        }
        Ok(())
    }
}
