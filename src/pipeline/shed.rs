//! Which of the shed requests are worth an answer.
//!
//! The source of a datagram may be forged. So the answers to an emergency request that is shed, however often it
//! comes, are never longer than all its copies together.

use std::time::Duration;

use super::gate::Gate;
use super::proof::{self, Prober};
use super::queue::Queue;
use super::store::Ticket;
use super::triage::BUSIEST_PHONE;
use super::{Context, Egress};
use crate::contain::contain;
use crate::simd;
use crate::time::Time;

/// For each worker. An answer costs as much as a forwarded request, and may go to a forged address.
const ANSWERS_A_SECOND: f64 = 1000.0;
const ANSWER_BURST: Duration = Duration::from_millis(100);
/// An emergency request that is still being shed after this long gets 380. In eighths of a second.
const PERSISTS_AFTER: std::ops::RangeInclusive<u8> = 8..=64;
/// Over 1,000 emergency requests a second on one flow. No phone is behind those, to be told of another way.
const SURELY_A_FLOOD: u16 = 2048;
const FINGERPRINTS: usize = 1 << 19;
/// Each look-up misses the cache, and the table could not remember more for a second anyway.
const LOOK_UPS_A_SECOND: f64 = 400_000.0;
/// A 380 repeats headers of its request, which seldom take more than the first figure, and adds about the second.
const USUAL_HEADERS: u16 = 512;
const ADDED_BY_380: u16 = 450;

/// An emergency request that has been shed.
#[derive(Clone, Copy, Default)]
struct Seen {
    tag: u32,
    /// The bytes that have come, less those of the answers.
    credit: u16,
    /// When it first came, in eighths of a second.
    since: u8,
    is_probed: bool,
}

pub struct Shedder {
    ordinary: Gate,
    emergency: Gate,
    seen: Box<[Seen]>,
    look_ups: Gate,
    prober: Prober,
}

impl Shedder {
    pub fn new() -> Self {
        let gate = || Gate::new(ANSWERS_A_SECOND);
        let seen = simd::resident(FINGERPRINTS, Seen::default);
        Self {
            ordinary: gate(),
            emergency: gate(),
            seen,
            look_ups: Gate::new(LOOK_UPS_A_SECOND),
            prober: Prober::new(),
        }
    }

    /// For ordinary requests.
    #[inline]
    pub fn has_answers_left(&self, now: Time) -> bool {
        self.ordinary.is_open(now, ANSWER_BURST)
    }

    /// Sends one probe, and says whether any was waiting.
    #[inline]
    pub fn probe(&mut self, cx: &Context<'_>, egress: &mut impl Egress) -> bool {
        self.prober.send_one(cx, egress)
    }

    /// If a shed message is to be refused, how long the refusal may be. It may get a probe instead.
    ///
    /// `beginning` is the start of its `len` bytes.
    pub fn refusal(
        &mut self,
        cx: &Context<'_>,
        queue: Queue,
        ticket: &Ticket,
        (beginning, len): (&[u8], usize),
    ) -> Option<u16> {
        let len = u16::try_from(len).unwrap_or(u16::MAX);
        contain(|| self.decide(cx, queue, ticket, (beginning, len))).flatten()
    }

    #[inline]
    fn decide(
        &mut self,
        cx: &Context<'_>,
        queue: Queue,
        ticket: &Ticket,
        (beginning, len): (&[u8], u16),
    ) -> Option<u16> {
        #[cfg(test)]
        crate::contain::fault("shedding", beginning);
        // On a stream nobody repeats a request, and nobody has forged its source.
        if ticket.arrival.flow.transport.is_stream() {
            return (queue != Queue::Refused && !super::glance::is_response(beginning)).then_some(u16::MAX);
        }
        match queue {
            _ if !ticket.is_new => None,
            Queue::Registered | Queue::Unknown => self.ordinary.pass(cx.now, ANSWER_BURST).then_some(len),
            _ if queue.is_for_new_emergencies() => self.answer_emergency(cx, queue, ticket, (beginning, len)),
            _ => None,
        }
    }

    /// Silence makes a phone repeat its request, and a proof lets that go ahead. If the request is still being
    /// shed after a second, the phone is better off in another domain.
    fn answer_emergency(
        &mut self,
        cx: &Context<'_>,
        queue: Queue,
        ticket: &Ticket,
        (beginning, len): (&[u8], u16),
    ) -> Option<u16> {
        let (flow, is_phone) = (ticket.arrival.flow, ticket.messages <= BUSIEST_PHONE);
        let burst = if is_phone { ANSWER_BURST } else { ANSWER_BURST / 2 };
        let wants_proof = queue != Queue::KnownNew && !ticket.is_proven && is_phone;
        // A request that is not remembered can get a probe, which is shorter than it, but never a 380.
        let mut forgotten = Seen { since: eighths(cx.now), ..Seen::default() };
        let is_remembered = (queue.is_for_new_calls()
            || queue == Queue::Unparsed && beginning.starts_with(b"INVITE"))
            && ticket.messages < SURELY_A_FLOOD
            && self.look_ups.pass(cx.now, burst / 50);
        let seen = if is_remembered { recall(&mut self.seen, cx, ticket, beginning) } else { &mut forgotten };
        let is_repeat = seen.credit > 0 || ticket.messages > 1;
        seen.credit = seen.credit.saturating_add(len);
        if PERSISTS_AFTER.contains(&eighths(cx.now).wrapping_sub(seen.since))
            && seen.credit >= len.min(USUAL_HEADERS) + ADDED_BY_380
            && self.emergency.pass(cx.now, burst)
        {
            return Some(std::mem::take(&mut seen.credit));
        }
        // A second probe must not put off the 380 of a caller who ignores probes.
        let cost = proof::longest_probe(flow.remote.ip);
        let needed = if seen.is_probed { len.saturating_add(cost) } else { cost };
        if wants_proof && seen.credit >= needed && self.prober.ask(cx, flow, is_repeat) {
            (seen.credit, seen.is_probed) = (seen.credit - cost, true);
        } else {
            cx.counters.probes_withheld.add(wants_proof.into());
        }
        None
    }
}

/// Finds a request by its flow and its first bytes, which a retransmission repeats. A new one displaces another.
fn recall<'a>(table: &'a mut [Seen], cx: &Context<'_>, ticket: &Ticket, beginning: &[u8]) -> &'a mut Seen {
    const TELLING_BYTES: usize = 512;
    let flow = ticket.source.flow(ticket.arrival.flow);
    let sum = simd::sum_words(&beginning[..beginning.len().min(TELLING_BYTES)]);
    let fingerprint = (sum ^ flow).wrapping_mul(flow.rotate_left(32) | 1);
    let (seen, tag) = (&mut table[(fingerprint >> 45) as usize % FINGERPRINTS], (fingerprint >> 13) as u32);
    if seen.tag != tag || eighths(cx.now).wrapping_sub(seen.since) > *PERSISTS_AFTER.end() {
        *seen = Seen { tag, since: eighths(ticket.arrival.at), ..Seen::default() };
    }
    seen
}

fn eighths(time: Time) -> u8 {
    (time.nanos() / 125_000_000) as u8
}
