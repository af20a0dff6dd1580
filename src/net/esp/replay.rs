//! The anti-replay window (RFC 4303 §3.4.3), in one word, so that any worker can take any packet.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The highest sequence number so far, and below it a bit for each of the 32 before that.
#[derive(Debug, Default)]
pub struct Window(AtomicU64);

impl Window {
    pub fn highest(&self) -> u32 {
        (self.0.load(Relaxed) >> 32) as u32
    }

    /// From now on, no number up to `highest` is accepted.
    pub fn close_up_to(&self, highest: u32) {
        self.0.fetch_max(u64::from(highest) << 32 | u64::from(u32::MAX), Relaxed);
    }

    /// Whether a packet is worth verifying.
    pub fn is_fresh(&self, sequence: u32) -> bool {
        with(self.0.load(Relaxed), sequence).is_some()
    }

    /// Notes a packet that has been verified. Of two workers with the same one, only one gets `true`.
    pub fn accept(&self, sequence: u32) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |window| with(window, sequence)).is_ok()
    }
}

fn with(window: u64, sequence: u32) -> Option<u64> {
    let highest = (window >> 32) as u32;
    if sequence > highest {
        let seen = ((window as u32) << 1 | 1).unbounded_shl(sequence - highest - 1);
        return Some(u64::from(sequence) << 32 | u64::from(seen));
    }
    let bit = u64::from(1u32.checked_shl((highest - sequence).checked_sub(1)?)?);
    (window & bit == 0).then_some(window | bit)
}
