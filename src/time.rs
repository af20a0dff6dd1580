//! Time as a value, so that every rule can be tested without waiting.

use std::ops::{Add, AddAssign, Sub};
use std::time::{Duration, Instant, SystemTime};

/// Nanoseconds since the edge started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

impl Time {
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    pub const fn nanos(self) -> u64 {
        self.0
    }

    pub const fn seconds(self) -> u32 {
        (self.0 / 1_000_000_000) as u32
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0 + span.as_nanos() as u64)
    }
}

impl AddAssign<Duration> for Time {
    fn add_assign(&mut self, span: Duration) {
        *self = *self + span;
    }
}

/// Saturates, since two threads may read the clock in one order and compare in the other.
impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// Seconds since 1970: the one clock that a restart does not reset.
pub fn unix_now() -> u64 {
    unix(SystemTime::now())
}

pub fn unix(time: SystemTime) -> u64 {
    since_1970(time).as_secs()
}

pub fn time_of_day() -> Duration {
    since_1970(SystemTime::now())
}

/// Zero for a clock that is set earlier.
pub fn since_1970(time: SystemTime) -> Duration {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

/// Where a thread's loop gets the time.
pub trait Clock {
    fn now(&self) -> Time;
}

/// The machine's monotonic clock. Copies share one origin.
#[derive(Clone, Copy)]
pub struct Monotonic(Instant);

impl Monotonic {
    pub fn start() -> Self {
        Self(Instant::now())
    }
}

impl Clock for Monotonic {
    fn now(&self) -> Time {
        Time::default() + self.0.elapsed()
    }
}
