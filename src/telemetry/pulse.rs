//! Whether each worker lives, and how busy it is.

use std::sync::Arc;
use std::time::Duration;

use super::Counters;
use crate::time::Time;

/// An idle worker still turns many times a second; this leaves room for a host that is short of CPU.
const STALLED_AFTER: Duration = Duration::from_secs(2);
const LOAD_WINDOW: Duration = Duration::from_secs(1);

/// One thread, as seen from another.
#[derive(Clone)]
pub struct Pulse {
    pub counters: Arc<Counters>,
    turns: u64,
    last_advance: Option<Time>,
    alive: bool,
    /// The time and `busy_nanos` when the window of `load` began.
    window: (Time, u64),
    load: f64,
}

impl Pulse {
    pub fn new(counters: Arc<Counters>) -> Self {
        Self { counters, turns: 0, last_advance: None, alive: false, window: Default::default(), load: 0.0 }
    }

    /// Call it a few times a second.
    pub fn take(&mut self, now: Time) {
        let turns = self.counters.turns.get();
        if turns != self.turns {
            (self.turns, self.last_advance) = (turns, Some(now));
        }
        self.alive = self.last_advance.is_some_and(|then| now - then < STALLED_AFTER);

        let (since, busy_then) = self.window;
        if now - since >= LOAD_WINDOW {
            let busy = self.counters.busy_nanos.get();
            self.load =
                Duration::from_nanos(busy.wrapping_sub(busy_then)).div_duration_f64(now - since).min(1.0);
            self.window = (now, busy);
        }
    }

    /// Whether its loop has turned lately.
    pub fn is_alive(&self) -> bool {
        self.alive
    }

    /// The part of the last second that it spent on packets.
    pub fn load(&self) -> f64 {
        self.load
    }
}
