//! Which transports are on, and on which ports.

use super::Config;
use crate::sip::Transport;

impl Config {
    /// The port on which every listener takes a transport, if that is on.
    pub fn port_of(&self, transport: Transport) -> Option<u16> {
        match transport {
            Transport::Udp | Transport::Tcp => Some(self.sip.port),
            Transport::Tls => self.tls.as_ref().map(|tls| tls.port),
            Transport::ProtectedUdp | Transport::ProtectedTcp => self.ipsec.as_ref().map(|ipsec| ipsec.port),
        }
    }
}
