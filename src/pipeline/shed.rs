//! Which of the shed requests are worth an answer.

use std::time::Duration;

use super::gate::Gate;
use super::queue::Queue;
use super::store::Ticket;
use crate::contain::contain;
use crate::simd;
use crate::sip::{self, Method};
use crate::time::Time;

/// For each worker. An answer costs as much as a forwarded request, and may go to a forged address.
const ANSWERS_A_SECOND: f64 = 1000.0;
const ANSWER_BURST: Duration = Duration::from_millis(100);
/// An emergency request that is still being shed after this long gets 380. In eighths of a second.
const PERSISTS_AFTER: std::ops::RangeInclusive<u8> = 8..=64;
const FINGERPRINTS: usize = 1 << 20;

pub struct Shedder {
    ordinary: Gate,
    emergency: Gate,
    /// Shed emergency requests: three bytes of a fingerprint, and when it was first seen.
    seen: Box<[u32]>,
}

impl Shedder {
    pub fn new() -> Self {
        let gate = || Gate::new(ANSWERS_A_SECOND);
        Self { ordinary: gate(), emergency: gate(), seen: simd::resident(FINGERPRINTS, || 0) }
    }

    /// For ordinary requests.
    #[inline]
    pub fn has_answers_left(&self, now: Time) -> bool {
        self.ordinary.is_open(now, ANSWER_BURST)
    }

    /// `beginning` is the start of the message, which a retransmission repeats.
    pub fn answers(&mut self, queue: Queue, ticket: &Ticket, beginning: &[u8], now: Time) -> bool {
        contain(|| self.decide(queue, ticket, beginning, now)).unwrap_or(false)
    }

    #[inline]
    fn decide(&mut self, queue: Queue, ticket: &Ticket, beginning: &[u8], now: Time) -> bool {
        #[cfg(test)]
        crate::contain::fault("shedding", beginning);
        // On a stream nobody repeats a request, and nobody has forged its source.
        if ticket.arrival.flow.transport.is_stream() {
            return queue != Queue::Refused && !super::glance::is_response(beginning);
        }
        let gate = match queue {
            Queue::Registered | Queue::Unknown => &self.ordinary,
            Queue::KnownNew | Queue::EmergencyNew if self.persists(ticket, beginning, now) => &self.emergency,
            _ => return false,
        };
        let is_new = || {
            sip::request_target(beginning.trim_ascii_start())
                .is_some_and(|(method, _)| !Method::of(method).follows_another())
        };
        gate.is_open(now, ANSWER_BURST) && is_new() && gate.pass(now, ANSWER_BURST)
    }

    /// Silence makes a phone repeat its request. If that is shed too, it is better off in another domain.
    fn persists(&mut self, ticket: &Ticket, beginning: &[u8], now: Time) -> bool {
        const TELLING_BYTES: usize = 1024;
        let sum = simd::sum_words(&beginning[..beginning.len().min(TELLING_BYTES)]);
        let fingerprint = (sum ^ ticket.source.0).wrapping_mul(ticket.source.0.rotate_left(32) | 1);
        let eighths = |time: Time| (time.nanos() / 125_000_000) as u8;
        let (slot, tag) =
            (&mut self.seen[(fingerprint >> 44) as usize], (fingerprint >> 20) as u32 & 0xff_ffff);
        let age = eighths(now).wrapping_sub(*slot as u8);
        if *slot >> 8 == tag && age <= *PERSISTS_AFTER.end() {
            return PERSISTS_AFTER.contains(&age);
        }
        *slot = tag << 8 | u32::from(eighths(ticket.arrival.at));
        false
    }
}
