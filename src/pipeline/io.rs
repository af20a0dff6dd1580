//! What goes into the pipeline and what comes out, whatever the port.

use crate::flow::Flow;
use crate::net::checksum::Sum;
use crate::telemetry::DropReason;

/// The most packets taken from a queue at once.
pub const BURST: usize = 32;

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
