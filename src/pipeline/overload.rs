//! What workers see of overload, in the core and here, for the control thread to act on (RFC 7339).

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::peers::Peer;
use crate::sip::{self, Via, Write};
use crate::time::Time;

/// RFC 7339 §4.3.
const DEFAULT_VALIDITY_MS: u32 = 500;
const LONGEST_VALIDITY_MS: u32 = 60_000;

/// Counts of new ordinary requests.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    pub offered: u64,
    pub sent: u64,
    /// Answered with 503 by the core.
    pub refused: u64,
}

#[derive(Debug, Default)]
struct Feedback {
    percent: AtomicU8,
    until: AtomicU64,
    sequence: AtomicU64,
}

#[derive(Debug)]
pub struct Overload {
    demand: [AtomicU64; 3],
    feedback: [Feedback; 256],
    /// The next hops ask for different parts to be held back, so they must not get equal shares.
    pub is_uneven: AtomicBool,
    /// The part of their requests that we ask peers to hold back, and when that was worked out.
    ask_percent: AtomicU8,
    ask_unix_millis: AtomicU64,
}

impl Default for Overload {
    fn default() -> Self {
        let feedback = std::array::from_fn(|_| Feedback::default());
        Self {
            demand: Default::default(),
            feedback,
            is_uneven: false.into(),
            ask_percent: 0.into(),
            ask_unix_millis: 0.into(),
        }
    }
}

impl Overload {
    pub(super) fn add(&self, demand: Demand) {
        for (total, count) in self.demand.iter().zip([demand.offered, demand.sent, demand.refused]) {
            total.fetch_add(count, Relaxed);
        }
    }

    /// What was added since the last call.
    pub fn take_demand(&self) -> Demand {
        let [offered, sent, refused] = self.demand.each_ref().map(|total| total.swap(0, Relaxed));
        Demand { offered, sent, refused }
    }

    /// Notes what a peer wrote into our Via of a response (§5.4).
    pub(super) fn hear(&self, peer: Peer, via: &Via<'_>, now: Time) {
        let Some(percent) = via.params.get("oc").and_then(sip::number) else { return };
        let validity = via.params.get("oc-validity").and_then(sip::number).unwrap_or(DEFAULT_VALIDITY_MS);
        let sequence = via.params.get("oc-seq").and_then(sequence).unwrap_or(u64::MAX);
        let feedback = &self.feedback[usize::from(peer.0)];
        if sequence >= feedback.sequence.load(Relaxed) || now.nanos() >= feedback.until.load(Relaxed) {
            let until = now + Duration::from_millis(validity.min(LONGEST_VALIDITY_MS).into());
            feedback.percent.store(percent.min(100) as u8, Relaxed);
            feedback.until.store(until.nanos(), Relaxed);
            feedback.sequence.store(sequence, Relaxed);
        }
    }

    /// The per cent of its requests that a peer wants held back.
    pub fn asked_by(&self, peer: Peer, now: Time) -> u8 {
        let feedback = &self.feedback[usize::from(peer.0)];
        if now.nanos() < feedback.until.load(Relaxed) { feedback.percent.load(Relaxed) } else { 0 }
    }

    pub fn ask(&self, percent: u8, unix_millis: u64) {
        self.ask_percent.store(percent, Relaxed);
        self.ask_unix_millis.store(unix_millis, Relaxed);
    }

    /// Our parameters for the Via of a peer that takes part (§5.2).
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let (percent, millis) = (self.ask_percent.load(Relaxed), self.ask_unix_millis.load(Relaxed));
        let validity = if percent == 0 { 0 } else { DEFAULT_VALIDITY_MS };
        out.put(";oc=").number(percent.into()).put(";oc-algo=\"loss\";oc-validity=").number(validity.into());
        let thousandths = [100, 10, 1].map(|unit| b'0' + (millis / unit % 10) as u8);
        out.put(";oc-seq=").number(millis / 1000).put(".").put(thousandths);
    }
}

/// Up to 12 digits, a dot and up to 5 more (§9), in units of the last.
fn sequence(text: &[u8]) -> Option<u64> {
    let (whole, fraction) = std::str::from_utf8(text).ok()?.split_once('.')?;
    let scale = 10u64.pow(5u32.checked_sub(fraction.len() as u32)?);
    whole.parse::<u64>().ok()?.checked_mul(100_000)?.checked_add(fraction.parse::<u64>().ok()? * scale)
}
