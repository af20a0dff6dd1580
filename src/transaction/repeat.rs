//! Timers A, E and G.

use std::time::Duration;

use super::{T1, T2};
use crate::pipeline::Flow;
use crate::time::Time;

/// How often a message is repeated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Persistence {
    /// Enough for a lossy link; no more, since the far end may be gone or forged.
    Brief = 3,
    /// Until the transaction times out.
    Full = 10,
}

/// Says when to send a message again: after T1, and then after twice as long each time, up to T2.
pub struct Repeat {
    due: Time,
    interval: Duration,
    left: u8,
}

impl Repeat {
    /// On a stream the timer does not run (RFC 3261 §17.1.1.2).
    pub fn new(flow: Flow, persistence: Persistence, now: Time) -> Self {
        let left = if flow.transport.is_stream() { 0 } else { persistence as u8 };
        Self { due: now + T1, interval: T1, left }
    }

    pub fn once(due: Time) -> Self {
        Self { due, interval: T1, left: 1 }
    }

    pub fn stop(&mut self) {
        self.left = 0;
    }

    pub fn due(&self) -> Option<Time> {
        (self.left > 0).then_some(self.due)
    }

    /// Whether it is time to send.
    pub fn poll(&mut self, now: Time) -> bool {
        let is_due = self.due().is_some_and(|due| due <= now);
        if is_due {
            self.interval = T2.min(self.interval * 2);
            (self.due, self.left) = (now + self.interval, self.left - 1);
        }
        is_due
    }
}
