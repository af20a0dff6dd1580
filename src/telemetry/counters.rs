//! One worker's counters.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Class, DropReason, Outlet};

/// A number with one writer, which therefore needs no locked instruction.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// An array with a value for each [`DropReason`], of which there are too many to derive `Default`.
#[derive(Debug)]
pub struct ByReason<T>(pub [T; DropReason::COUNT]);

impl<T: Default> Default for ByReason<T> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| T::default()))
    }
}

impl<T> std::ops::Deref for ByReason<T> {
    type Target = [T; DropReason::COUNT];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

/// Aligned so that no two workers write one cache line.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Counters {
    /// Packets taken from the receive queues; each fragment is one.
    pub rx_packets: Counter,
    /// Packets that a device or socket took.
    pub tx_packets: Counter,
    /// Fragments that became part of a whole datagram.
    pub fragments_joined: Counter,
    /// Datagrams made of those fragments.
    pub reassembled: Counter,
    /// Frames passed to the companion.
    pub to_companion: Counter,
    /// Datagrams sent through the companion's kernel, because their neighbour was not known.
    pub via_kernel: Counter,
    /// Messages and ESP packets passed to the node that owns them.
    pub passed: Counter,
    /// Messages sent on, by [`Class`].
    pub forwarded: [Counter; Class::COUNT],
    /// By [`DropReason`].
    pub dropped: ByReason<Counter>,
    /// The proxy's drops of emergency messages again, by [`DropReason`].
    pub emergency_dropped: ByReason<Counter>,
    /// The drops for overload again, by [`Class`].
    pub shed: [Counter; Class::COUNT],
    /// Messages waiting in the rings now, by [`Class`].
    pub waiting: [Counter; Class::COUNT],
    /// How full the fullest of those rings is, in percent.
    pub ring_fill: [Counter; Class::COUNT],
    /// Copies for which there was no time or no room, by [`Outlet`].
    pub tap_missed: [Counter; Outlet::COUNT],
    /// OPTIONS and STUN requests that the edge answered itself.
    pub answered: Counter,
    /// Error responses of our own. Their requests are counted as dropped.
    pub refusals: Counter,
    /// New emergency calls sent on, without retransmissions.
    pub emergency_calls: Counter,
    /// Probes for proof of address, over UDP and TCP: those sent, those that a limit held back, and good answers.
    pub probes_sent: Counter,
    pub probes_withheld: Counter,
    pub probes_answered: Counter,
    /// Events for which the ring to the control thread had no room.
    pub control_overflow: Counter,
    /// Turns of the worker's loop. While this rises, the worker lives.
    pub turns: Counter,
    /// Nanoseconds spent in turns that had work.
    pub busy_nanos: Counter,
}

impl Counters {
    pub fn count_drop(&self, reason: DropReason) {
        self.dropped[reason as usize].add(1);
    }

    pub fn count_drop_of(&self, class: Class, reason: DropReason) {
        self.count_drop(reason);
        self.emergency_dropped[reason as usize].add(class.is_emergency().into());
    }
}
