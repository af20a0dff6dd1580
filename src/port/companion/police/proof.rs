//! Proof of address for TCP, so that forged SYNs cannot keep a new caller from the kernel.
//!
//! A SYN that finds no room gets a bare ACK whose acknowledgment number is a MAC of its ends and the time. To its
//! sender that looks like a half-open connection, so it answers with a reset that has this number, and repeats the
//! SYN (RFC 9293 §3.5.1). Nothing is kept until the reset comes.

use crate::net::tcp::{self, Segment};
use crate::net::{Endpoint, KeyedHash, QuickHash, ethernet};
use crate::pipeline::{BURST, Ledger, ProbeLimits};
use crate::time::Time;

/// The lowest bits of the number hold the second, so a probe can be answered for that many.
const SECONDS: u32 = 4;
/// Longer than a sender's first three repeats take.
const PROVEN_SECONDS: u32 = 10;
/// After so many full bursts in a row, the worker is not keeping up.
const BEHIND_AFTER: u32 = 16;

/// How much is known of a SYN's sender. A NAT may give the repeated SYN another port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proven {
    Address,
    Flow,
}

/// A probe that waits for the end of its burst.
#[derive(Clone, Copy)]
pub struct Probe {
    pub link: ethernet::Header,
    pub segment: Segment<'static>,
}

/// One worker's probes for one burst.
pub struct Probes {
    pub waiting: Vec<Probe>,
    /// How many bursts in a row were full.
    backlog: u32,
}

impl Probes {
    pub fn new() -> Self {
        Self { waiting: Vec::with_capacity(BURST), backlog: 0 }
    }

    #[inline]
    pub fn note_burst(&mut self, is_full: bool) {
        self.backlog = if is_full { self.backlog.saturating_add(1) } else { 0 };
    }

    /// A probe costs more than a SYN, so while the worker is behind only some SYNs get one.
    #[inline]
    fn has_room(&self) -> bool {
        self.waiting.len() < if self.backlog < BEHIND_AFTER { BURST } else { BURST / 4 }
    }
}

/// Shared by all workers.
pub struct Proofs {
    mac: KeyedHash,
    hasher: QuickHash,
    proven: Ledger,
    limits: ProbeLimits,
}

impl Proofs {
    pub fn new() -> Self {
        Self {
            mac: KeyedHash::default(),
            hasher: QuickHash::default(),
            proven: Ledger::new(1 << 18),
            limits: ProbeLimits::new(),
        }
    }

    fn keys(&self, source: Endpoint) -> [(Proven, u64); 2] {
        let address = self.hasher.of_host(source.ip);
        [(Proven::Flow, self.hasher.within(address, source.port.into())), (Proven::Address, address)]
    }

    #[inline]
    pub fn of(&self, source: Endpoint, now: Time) -> Option<Proven> {
        self.keys(source)
            .into_iter()
            .find(|(_, key)| self.proven.get(*key, now).is_some())
            .map(|(proven, _)| proven)
    }

    fn number(&self, segment: &Segment<'_>, second: u32) -> u32 {
        let ((high, low), ports) =
            (segment.source.ip.halves(), [segment.source.port, segment.destination.port].map(u64::from));
        let mac = self.mac.of([high, low, u64::from(second) << 32 | ports[0] << 16 | ports[1]]);
        mac as u32 / SECONDS * SECONDS + second % SECONDS
    }

    /// Adds a probe for a SYN that was refused, unless the burst or its prefix has had enough. Says whether it has.
    #[inline]
    pub fn ask(&self, probes: &mut Probes, syn: &Segment<'_>, link: ethernet::Header, now: Time) -> bool {
        let is_allowed =
            probes.has_room() && self.limits.pass(self.hasher.of(syn.source.ip.prefix()), false, now);
        if is_allowed {
            let (source, destination, acknowledgment) =
                (syn.destination, syn.source, self.number(syn, now.seconds()));
            let segment =
                Segment { source, destination, acknowledgment, flags: tcp::ACK, ..Segment::default() };
            probes.waiting.push(Probe { link, segment });
        }
        is_allowed
    }

    /// Says whether a reset answers a probe, and if so notes its sender.
    #[inline]
    pub fn accept(&self, reset: &Segment<'_>, now: Time) -> bool {
        let second = now.seconds().wrapping_sub(now.seconds().wrapping_sub(reset.sequence) % SECONDS);
        let is_good = reset.sequence == self.number(reset, second);
        if is_good {
            self.keys(reset.source)
                .into_iter()
                .for_each(|(_, key)| self.proven.put(key, 0, now, PROVEN_SECONDS));
        }
        is_good
    }
}
