//! Proof of address: a forged request looks like a caller's, but only a real caller receives.
//!
//! A shed emergency request gets a probe, which is an OPTIONS with a MAC of its flow and the time in the branch.
//! Any response brings that back, and proves the flow. Until then the edge keeps nothing for the probe.

use std::collections::VecDeque;
use std::hash::Hasher;
use std::time::Duration;

use siphasher::sip::SipHasher13;

use super::gate::Gate;
use super::ledger::Ledger;
use super::token::MARK;
use super::{Context, Egress, Flow, Keys, Urgency, tap};
use crate::net::{Endpoint, Ip};
use crate::sip::{self, Write};
use crate::time::Time;

/// After the mark. No token starts with it.
const LETTER: u8 = b'O';
/// The mark, the letter, four hex digits each for the port and the second, and the MAC.
const TEXT_LEN: usize = 2 + 8 + 16;
/// How long a probe can be answered.
const ANSWER_SECONDS: u16 = 8;
/// How long a proof holds: as long as a phone repeats its request.
const PROVEN_SECONDS: u32 = super::TRANSACTION_SECONDS;

/// For each prefix, so that nobody can aim the edge at a victim.
const PROBES_A_SECOND: f64 = 1000.0;
const PROBE_BURST: Duration = Duration::from_millis(50);
/// Prefixes are told apart by a keyed hash of this many values.
const PREFIXES: usize = 4096;
/// For each worker: of first requests, and as many of repeated ones.
const MOST_WAITING: usize = 1024;

/// How many probes each prefix may get. All workers share it.
pub struct ProbeLimits(Box<[Gate]>);

impl ProbeLimits {
    pub fn new() -> Self {
        Self((0..PREFIXES).map(|_| Gate::new(PROBES_A_SECOND)).collect())
    }

    /// Pays for a probe to the prefix with this digest, if it may have one. Those for senders who have repeated
    /// themselves go first.
    #[inline]
    pub fn pass(&self, prefix: u64, is_repeat: bool, now: Time) -> bool {
        self.0[prefix as usize % PREFIXES].pass(now, if is_repeat { 2 * PROBE_BURST } else { PROBE_BURST })
    }
}

/// The flows that have answered a probe.
pub struct Proofs {
    key: SipHasher13,
    proven: Ledger,
    limits: ProbeLimits,
}

impl Proofs {
    pub fn new(keys: &Keys) -> Self {
        let [key, _]: [[u8; 16]; 2] = zerocopy::transmute!(keys.secret("proof of address"));
        Self {
            key: SipHasher13::new_with_key(&key),
            proven: Ledger::new(1 << 19),
            limits: ProbeLimits::new(),
        }
    }

    /// Whether the flow with this digest has answered lately.
    #[inline]
    pub fn has(&self, flow: u64, now: Time) -> bool {
        self.proven.get(flow, now).is_some()
    }

    #[inline]
    pub fn prefetch(&self, flow: u64) {
        self.proven.prefetch(flow);
    }

    pub fn fill(&self, now: Time) -> f64 {
        self.proven.fill(now)
    }

    /// Takes the answer to a probe, and says whether it is good. Some phones answer from another port than they
    /// were asked at, so the text names the port that it proves.
    #[inline(never)]
    pub fn accept(&self, keys: &Keys, from: Flow, text: &[u8], now: Time) -> bool {
        let Some((stamp, claimed)) = text.get(2..).and_then(<[u8]>::split_first_chunk::<8>) else {
            return false;
        };
        // Whatever is no hex digit gives some number, and then a wrong MAC.
        let stamp = stamp
            .iter()
            .fold(0, |number, digit| number << 4 | u32::from(((digit & 15) + 9 * (digit >> 6)) & 15));
        let flow = Flow::udp(from.listener, Endpoint { port: (stamp >> 16) as u16, ..from.remote });
        let age = (now.seconds() as u16).wrapping_sub(stamp as u16);
        let Some(claimed) = claimed.first_chunk().filter(|_| age <= ANSWER_SECONDS) else { return false };
        let mac = self.mac(flow, now.seconds().wrapping_sub(age.into()));
        // As numbers, they take the same time to compare wherever they differ.
        let is_good = u128::from_ne_bytes(sip::hex(mac)) == u128::from_ne_bytes(*claimed);
        if is_good {
            self.proven.put(keys.flow(flow), 0, now, PROVEN_SECONDS);
        }
        is_good
    }

    #[inline]
    fn mac(&self, flow: Flow, second: u32) -> u64 {
        let (mut mac, (high, low)) = (self.key, flow.remote.ip.halves());
        mac.write_u64(high);
        mac.write_u64(low);
        mac.write_u64(u64::from(second) << 32 | u64::from(flow.remote.port) << 8 | u64::from(flow.listener));
        mac.finish()
    }

    /// With no hops left, so that a proxy answers it too and passes it to nobody (RFC 3261 §16.3).
    fn write_probe(&self, cx: &Context<'_>, flow: Flow, out: &mut Vec<u8>) {
        let (Endpoint { ip, port }, second) = (flow.remote, cx.now.seconds());
        let (mac, stamp) =
            (self.mac(flow, second), sip::hex(u64::from(port) << 16 | u64::from(second as u16)));
        out.clear();
        let uri_start = out.put("OPTIONS ").len();
        let uri = uri_start..out.put("sip:").host_port(ip.into(), port).len();
        out.put(" SIP/2.0\r\nVia: SIP/2.0/")
            .put(cx.policy.sent_by(flow))
            .put(";branch=")
            .put(sip::MAGIC_COOKIE);
        out.put([MARK, LETTER]).put(&stamp[8..]).hex(mac);
        out.put("\r\nMax-Forwards: 0\r\nFrom: <sip:").put(cx.policy.local(flow)).put(">;tag=1\r\nTo: <");
        out.extend_from_within(uri);
        out.put(">\r\nCall-ID: ").hex(mac).put("\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n");
    }
}

/// As much of `text` as the proof that it seems to start with would take.
#[inline(always)]
pub fn text_at(text: &[u8]) -> Option<&[u8]> {
    text.get(..TEXT_LEN).filter(|text| text.starts_with(&[MARK, LETTER]))
}

/// The length of a probe with the longest addresses of this one's family.
pub fn longest_probe(to: Ip) -> u16 {
    if to.is_v4() { 280 } else { 384 }
}

/// One worker's probes that wait for time to be sent.
pub struct Prober {
    /// The flows of first requests, and of repeated ones. The two take turns,
    /// so a flood of one kind leaves callers the other.
    waiting: [VecDeque<Flow>; 2],
    turn: usize,
    out: Vec<u8>,
}

impl Prober {
    pub fn new() -> Self {
        let waiting = [(); 2].map(|()| VecDeque::with_capacity(MOST_WAITING));
        Self { waiting, turn: 0, out: Vec::with_capacity(longest_probe(Ip::default()).into()) }
    }

    /// Says whether the flow will get a probe.
    #[inline]
    pub fn ask(&mut self, cx: &Context<'_>, flow: Flow, is_repeat: bool) -> bool {
        let waiting = &mut self.waiting[usize::from(is_repeat)];
        let is_allowed = waiting.len() < MOST_WAITING
            && cx.shared.proofs.limits.pass(cx.shared.keys.prefix(flow.remote.ip), is_repeat, cx.now);
        if is_allowed {
            waiting.push_back(flow);
        }
        is_allowed
    }

    /// Sends one probe, and says whether any was waiting.
    #[inline]
    pub fn send_one(&mut self, cx: &Context<'_>, egress: &mut impl Egress) -> bool {
        self.turn ^= 1;
        let next = self.waiting[self.turn].pop_front().or_else(|| self.waiting[self.turn ^ 1].pop_front());
        let Some(flow) = next else { return false };
        cx.shared.proofs.write_probe(cx, flow, &mut self.out);
        let is_paid_for = self.out.len() <= longest_probe(flow.remote.ip).into();
        if is_paid_for && egress.send(flow, &self.out, Urgency::Ordinary).is_ok() {
            cx.counters.probes_sent.add(1);
            if cx.shared.tap.is_on() {
                tap::sent(cx, flow, Urgency::Ordinary, &self.out);
            }
        } else {
            cx.counters.probes_withheld.add(1);
        }
        true
    }
}
