//! Where a message comes from and goes to.

use std::fmt;

use crate::net::Endpoint;
use crate::sip::Transport;

/// An address, and the transport that reaches it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Target {
    pub transport: Transport,
    pub endpoint: Endpoint,
}

impl From<Endpoint> for Target {
    fn from(endpoint: Endpoint) -> Self {
        Self { transport: Transport::Udp, endpoint }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.endpoint, self.transport.param())
    }
}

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
