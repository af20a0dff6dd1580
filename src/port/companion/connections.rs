//! Tells the segments of real connections from forged ones, without a lock on the workers' side.
//!
//! A real peer acknowledges what the kernel has sent, and a forger has never seen that. So the companion's
//! thread notes the kernel's sequence numbers as they leave, and workers compare.

use std::sync::{Mutex, PoisonError};

use crate::net::tcp::{self, Segment};
use crate::net::{Endpoint, KeyedHash};
use crate::pipeline::{Ledger, Urgency};
use crate::time::Time;

/// A sequence number is kept without so many of its low bits.
const COARSE_BITS: u32 = 20;
/// An acknowledgment can be off by what is in flight. This lets 5 in 4,096 guesses pass.
const SLACK: u32 = 2 << COARSE_BITS;

/// A mark's lowest bit is its [`Urgency`], and the rest is one of so many serial numbers.
const SERIALS: u16 = 1 << 11;

/// Names a connection, and tells it from an earlier one between the same ports.
#[derive(Clone, Copy)]
pub struct Mark {
    key: u64,
    serial: u16,
    pub urgency: Urgency,
}

pub struct Connections {
    hasher: KeyedHash,
    /// The acknowledgment that would answer each SYN and SYN-ACK. A flood of SYNs churns this table alone.
    handshakes: Ledger,
    /// How far the kernel has come on each connection that has lately sent.
    sequences: Ledger,
    /// The connections that the edge holds, however long they are idle.
    marks: Ledger,
    /// The last serial number. Writers of `marks` hold this lock.
    serial: Mutex<u16>,
}

impl Connections {
    pub fn new() -> Self {
        Self {
            hasher: KeyedHash::default(),
            handshakes: Ledger::new(1 << 18),
            sequences: Ledger::new(1 << 18),
            marks: Ledger::new(1 << 19),
            serial: Mutex::new(0),
        }
    }

    fn key(&self, local: Endpoint, remote: Endpoint) -> u64 {
        let ((a, b), (c, d)) = (local.ip.halves(), remote.ip.halves());
        self.hasher.of([a, b, c, d, u64::from(local.port) << 16 | u64::from(remote.port)])
    }

    /// Notes a segment that the kernel has sent, and gives its urgency.
    pub fn note_sent(&self, now: Time, segment: &Segment<'_>) -> Urgency {
        let key = self.key(segment.source, segment.destination);
        if segment.has(tcp::SYN) {
            self.handshakes.put(self.hasher.of([key, segment.sequence.wrapping_add(1).into()]), 0, now, 0);
        } else if !segment.has(tcp::RST) {
            self.sequences.put(key, (segment.sequence >> COARSE_BITS) as u16, now, 0);
        }
        self.urgency(key).unwrap_or(Urgency::Ordinary)
    }

    /// The urgency of a received segment, if it belongs to a connection or completes a handshake.
    pub fn recognise(&self, segment: &Segment<'_>) -> Option<Urgency> {
        if !segment.has(tcp::ACK) {
            return None;
        }
        let key = self.key(segment.destination, segment.source);
        let urgency = self.urgency(key);
        let is_near = |sent: u16| {
            let lowest = (u32::from(sent) << COARSE_BITS).wrapping_sub(SLACK);
            segment.acknowledgment.wrapping_sub(lowest) < 2 * SLACK + (1 << COARSE_BITS)
        };
        let is_real = self.sequences.recall(key).map_or(urgency.is_some(), is_near)
            || self.handshakes.recall(self.hasher.of([key, segment.acknowledgment.into()])).is_some();
        is_real.then_some(urgency.unwrap_or(Urgency::Ordinary))
    }

    /// The urgency of a received segment that is known not to be forged.
    pub fn urgency_of(&self, segment: &Segment<'_>) -> Urgency {
        self.urgency(self.key(segment.destination, segment.source)).unwrap_or(Urgency::Ordinary)
    }

    fn urgency(&self, key: u64) -> Option<Urgency> {
        self.marks.recall(key).map(|mark| [Urgency::Emergency, Urgency::Ordinary][usize::from(mark & 1)])
    }

    pub fn mark(&self, local: Endpoint, remote: Endpoint) -> Mark {
        let mut serial = self.serial.lock().unwrap_or_else(PoisonError::into_inner);
        *serial = (*serial + 1) % SERIALS;
        let mark = Mark { key: self.key(local, remote), serial: *serial, urgency: Urgency::Ordinary };
        self.write(mark);
        mark
    }

    /// Takes up a mark's new urgency.
    pub fn update(&self, mark: Mark) {
        let _writing = self.serial.lock();
        self.write(mark);
    }

    pub fn unmark(&self, mark: Mark) {
        let _writing = self.serial.lock();
        if self.marks.recall(mark.key).is_some_and(|value| value >> 1 == mark.serial) {
            self.marks.remove(mark.key, Time::default());
        }
    }

    /// Marks do not age. Their lifetimes say only which one gives way in a crowded place.
    fn write(&self, Mark { key, serial, urgency }: Mark) {
        let worth = u32::from(urgency == Urgency::Emergency);
        self.marks.put(key, serial << 1 | urgency as u16, Time::default(), worth);
    }
}
