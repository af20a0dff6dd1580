//! The load tester's ways of sending from many addresses, and of hearing what comes back.

mod batch;
#[cfg(feature = "dpdk")]
mod dpdk;
mod frames;
mod kernel;
#[cfg(feature = "dpdk")]
mod neighbor;
mod phones;
mod protected;
mod raw;
mod ring;
mod streams;

use std::io;
use std::time::Duration;

#[cfg(feature = "dpdk")]
pub use self::dpdk::Dpdk;
pub use self::frames::Framer;
pub use self::kernel::{Kernel, is_local, route_source};
pub use self::phones::{Agreement, Phones};
pub use self::protected::Protected;
pub use self::raw::{Raw, neighbor_mac};
pub use self::streams::{Streams, any_certificate};
use crate::net::{Endpoint, Ip};

/// The UDP ports that the tester sends from.
#[derive(Clone, Copy)]
pub struct Ports {
    pub flood: u16,
    pub callers: u16,
}

impl Ports {
    /// For where no kernel has a say.
    pub const FIXED: Self = Self { flood: 5060, callers: 5062 };
}

/// Packets lost so far at the tester's own end.
#[derive(Clone, Copy, Default)]
pub struct Losses {
    /// They never left, so they were not offered.
    pub unsent: u64,
    /// The device's queue was full. On a tap or memif that is the target's receive queue, and on TCP its window.
    pub queue_full: u64,
    /// They came for a probe, the core or the E-CSCF, and the tester was too slow to take them.
    pub unread: u64,
}

pub trait Wire {
    fn ports(&self) -> Ports;

    /// Queues a message of the flood, and says how many packets it makes.
    fn flood(&mut self, from: Endpoint, to: Endpoint, payload: &[u8]) -> u64;

    /// Queues a packet of the flood, of another protocol than UDP. It fits the MTU.
    fn flood_packet(&mut self, from: Ip, to: Ip, protocol: u8, payload: &[u8]);

    /// Queues a message of a probe, on the connection or the SA between its ends if there is one.
    fn send(&mut self, from: Endpoint, to: Endpoint, payload: &[u8]);

    /// Sends what is queued, in order. A full queue is no error.
    fn flush(&mut self) -> io::Result<()>;

    /// Shows `take` the sender, receiver and payload of some datagrams, and says whether more are waiting.
    /// The flood's answers are not among them, and a caller's address may be left unspecified.
    fn receive(&mut self, take: &mut dyn FnMut(Endpoint, Endpoint, &[u8])) -> bool;

    /// Rests for at most `limit`, and no longer than until something comes.
    fn wait(&mut self, limit: Duration);

    fn losses(&self) -> Losses;

    fn streams(&mut self) -> Option<&mut Streams> {
        None
    }

    fn phones(&mut self) -> Option<&mut Phones> {
        None
    }
}
