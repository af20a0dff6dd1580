//! Where packets come from and go to.

pub mod annex;
pub mod anycast;
mod companion;
#[cfg(feature = "dpdk")]
pub mod dpdk;
pub mod ethernet;
#[cfg(any(test, fuzzing))]
pub mod memory;
pub mod nic;
pub mod sender;
pub mod socket;
pub mod station;
pub mod stream;

use std::time::Duration;

pub use self::companion::{Stack, Tracked};
use crate::pipeline::{Datagram, Egress};
use crate::time::Time;

/// One worker's queues on all configured ports.
pub trait Port: Egress {
    /// Takes up to a burst from each queue and shows `triage` the SIP datagrams, a burst at most per call.
    /// Counts every packet as received, and each that it keeps from `triage` as what became of it.
    fn receive(&mut self, now: Time, triage: impl FnMut(&[Datagram<'_>])) -> Load;

    /// Says how many messages of each urgency the next `receive` may take from senders that can wait.
    #[inline]
    fn pace(&mut self, _room: impl FnOnce() -> [usize; 2]) {}

    /// Puts on the wire what `send` has taken.
    fn flush(&mut self);

    /// Passes a moment between two polls that found nothing.
    #[inline]
    fn pause(&mut self) {
        std::hint::spin_loop();
    }

    /// Rests for `limit`, or less if the port can tell that a packet has come.
    fn rest(&mut self, limit: Duration);
}

/// How full the receive queues were.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Load {
    Idle,
    /// There were packets, and now there are none.
    Drained,
    /// A queue filled its burst, so more is waiting.
    Backlog,
}
