//! A panic on one message costs that message, not the thread.
//!
//! Only code that reads a message runs under [`contain`]. A panic in the bookkeeping around it still ends
//! the process: a ring that has lost count would drop every later call, and a restart mends it.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::panic::{self, AssertUnwindSafe, Location};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

/// After a line about one place in the code.
const QUIET_SECONDS: u64 = 60;
const PLACES: usize = 256;
/// A panic's text can quote the message.
const LONGEST_TEXT: usize = 200;

static PANICS: AtomicU64 = AtomicU64::new(0);

/// Runs `work`, and gives `None` if it panicked. Until then this is a plain call.
///
/// Whatever `work` changes must be fit for the next message wherever it stops, or the caller must mend it.
#[inline(always)]
pub fn contain<T>(work: impl FnOnce() -> T) -> Option<T> {
    match panic::catch_unwind(AssertUnwindSafe(work)) {
        // A real bug has to fail the test that finds it.
        #[cfg(test)]
        Err(panic) if !panic.is::<Fault>() => panic::resume_unwind(panic),
        outcome => outcome.ok(),
    }
}

/// From now on panics are counted and go to the log, which never waits for standard error as Rust's own
/// report does. Each place in the code gets one line a minute.
pub fn log_panics() {
    let (start, quiet) = (Instant::now(), Quiet::new());
    panic::set_hook(Box::new(move |panic| {
        PANICS.fetch_add(1, Relaxed);
        let Some(place) = panic.location().filter(|place| quiet.is_over(place, start.elapsed().as_secs()))
        else {
            return;
        };
        let text = panic.payload_as_str().unwrap_or_default().escape_debug().take(LONGEST_TEXT);
        let trace = Some(Backtrace::capture()).filter(|it| it.status() == BacktraceStatus::Captured);
        tracing::error!(
            "the thread {} panicked at {place}, which is a bug in sosedge; please report it: {}{}",
            thread::current().name().unwrap_or_default(),
            String::from_iter(text),
            trace.map(|trace| format!("\n{trace}")).unwrap_or_default(),
        );
    }));
}

/// On all threads, since [`log_panics`].
pub fn panics() -> u64 {
    PANICS.load(Relaxed)
}

/// By the hash of a place in the code, the second from which it may be logged again.
struct Quiet([AtomicU64; PLACES]);

impl Quiet {
    fn new() -> Self {
        Self([const { AtomicU64::new(0) }; PLACES])
    }

    fn is_over(&self, place: &Location<'_>, second: u64) -> bool {
        let until = &self.0[BuildHasherDefault::<DefaultHasher>::new().hash_one(place) as usize % PLACES];
        until.fetch_update(Relaxed, Relaxed, |it| (it <= second).then_some(second + QUIET_SECONDS)).is_ok()
    }
}

#[cfg(test)]
struct Fault;

/// A bug for the tests: `stage` panics on a message that ends in "panic in `stage`".
#[cfg(test)]
pub fn fault(stage: &str, message: &[u8]) {
    if message.strip_suffix(stage.as_bytes()).is_some_and(|rest| rest.ends_with(b"panic in ")) {
        // Unlike `panic!`, this prints nothing.
        panic::resume_unwind(Box::new(Fault));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_panics_gets_a_line_a_minute_and_hides_no_other() {
        let (quiet, flooded) = (Quiet::new(), Location::caller());
        let logged: Vec<u64> = (0..1500).map(|it| it / 10).filter(|&at| quiet.is_over(flooded, at)).collect();
        assert_eq!(logged, [0, 60, 120]);
        // One other place in 256 has the same hash.
        assert!(quiet.is_over(Location::caller(), 150) || quiet.is_over(Location::caller(), 150));
    }
}
