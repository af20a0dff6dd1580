//! What goes into the pipeline and what comes out, whatever the port.

use crate::config::Target;
use crate::net::Endpoint;
use crate::net::checksum::Sum;
use crate::sip::Transport;
use crate::telemetry::DropReason;

/// The most packets taken from a queue at once.
pub const BURST: usize = 32;

/// The two ends of a conversation (RFC 5626 §3.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Flow {
    /// Our end, as a place in `Config::listeners`.
    pub listener: u8,
    pub transport: Transport,
    pub remote: Endpoint,
}

impl Flow {
    const LISTENER_BITS: u8 = 5;

    #[inline]
    pub fn udp(listener: u8, remote: Endpoint) -> Self {
        Self { listener, transport: Transport::Udp, remote }
    }

    /// The UDP flow of a sender that listens at `via_port`, and has connected from another port. Phones and
    /// servers do that for a large request (RFC 3261 §18.1.1).
    #[inline]
    pub fn twin(self, via_port: u16) -> Option<Self> {
        (via_port != 0 && matches!(self.transport, Transport::Tcp | Transport::Tls))
            .then(|| Self::udp(self.listener, Endpoint { port: via_port, ..self.remote }))
    }

    /// Our end in one byte, as a token holds it.
    #[inline]
    pub fn end(self) -> u8 {
        self.listener | (self.transport as u8) << Self::LISTENER_BITS
    }

    #[inline]
    pub fn from_end(end: u8, remote: Endpoint) -> Option<Self> {
        let transport = *Transport::ALL.get(usize::from(end >> Self::LISTENER_BITS))?;
        Some(Self { listener: end % (1 << Self::LISTENER_BITS), transport, remote })
    }
}

impl From<Flow> for Target {
    fn from(flow: Flow) -> Self {
        Self { transport: flow.transport, endpoint: flow.remote }
    }
}

/// A whole UDP datagram for one of our listeners, or one message from a stream.
#[derive(Clone, Copy, Debug, Default)]
pub struct Datagram<'a> {
    pub flow: Flow,
    pub payload: &'a [u8],
    /// The sum of the pseudo-header and the UDP header, while nobody has verified the checksum. The
    /// pipeline adds the payload only for what it keeps, so shedding does not pay for it.
    pub unverified: Option<Sum>,
    /// It came with a VLAN tag that no port names, so it cannot be from the core.
    pub foreign_vlan: bool,
    /// On a connection that the edge accepted: the port at which its first request said the sender listens.
    pub via_port: u16,
}

impl Datagram<'_> {
    #[inline]
    pub fn twin(&self) -> Option<Flow> {
        self.flow.twin(self.via_port)
    }
}

/// Whether a datagram may use the buffers and transmit room that are kept for emergencies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Urgency {
    Emergency = 0,
    Ordinary = 1,
}

/// Takes the datagrams that the pipeline sends.
pub trait Egress {
    /// Copies one datagram out. The caller counts an error; what is lost later, the port counts.
    fn send(&mut self, flow: Flow, payload: &[u8], urgency: Urgency) -> Result<(), DropReason>;
}
