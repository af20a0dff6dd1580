//! The load tester: a flood, and calls placed through it, all in one loop on one core.

mod addresses;
pub mod capture;
pub mod crafted;
mod crowd;
mod mix;
mod pace;
mod packets;
mod probe;
pub mod report;
mod run;
pub mod template;
#[cfg(test)]
mod tests;
mod transport;

use std::time::Duration;

pub use addresses::Addresses;
pub use mix::{Flood, MAX_MESSAGE, Mix, ORDINARY_CALLEE, Traffic, invite};
pub use run::{Progress, Tester};
pub use transport::Transport;

use crate::net::Endpoint;

/// The one in messages/invite.sip.
pub const USUAL_CELL: &str = "0010100010019B01";

/// How many phones register with IPsec.
const PHONES: u32 = 256;

/// What to send, and for how long.
pub struct Plan {
    pub target: Endpoint,
    pub traffic: Traffic,
    pub sources: Addresses,
    /// How many messages in a row come from one source.
    pub run: u32,
    /// Each source sends its messages on a connection.
    pub over_tcp: bool,
    /// Packets a second, for each step.
    pub rates: Vec<u32>,
    /// For how long each step places probes.
    pub duration: Duration,
    /// Where the tester plays the core.
    pub core: Vec<Endpoint>,
    /// Where it plays the E-CSCF; if nowhere, the core takes emergency calls too.
    pub ecscf: Vec<Endpoint>,
    /// The emergency INVITEs a second that it takes, the probes' among them.
    pub ecscf_rate: Option<u32>,
    pub callers: Addresses,
    /// Whether they answer an OPTIONS, with which a target may check their addresses.
    pub callers_answer: bool,
    /// The calls take turns among these.
    pub transports: Vec<Transport>,
    pub tls_port: u16,
    /// The Request-URI of an emergency call.
    pub dial: String,
    /// The cells that emergency callers are in by turns; one fixed cell if it is empty.
    pub cells: Vec<String>,
    /// Probes a second.
    pub emergency_invites: u32,
    pub emergency_calls: u32,
    pub ordinary_calls: u32,
    /// How many callers register first, and how many of them a second.
    pub register: u32,
    pub register_rate: u32,
    /// From a call's answer to its BYE.
    pub hold: Duration,
    /// When a probe is given up.
    pub timeout: Duration,
}

impl Plan {
    /// How many callers register with IPsec. They leave half of the free addresses to the others.
    pub fn phones(&self) -> u32 {
        let free = self.callers.count().saturating_sub(self.register);
        if self.transports.contains(&Transport::Esp) { (free / 2).clamp(1, PHONES) } else { 0 }
    }

    /// Whether the flood's sources open connections, and so have to hear their answers.
    pub fn sources_connect(&self) -> bool {
        self.over_tcp || self.traffic.has_crowd()
    }

    pub fn needs_streams(&self) -> bool {
        self.sources_connect() || self.transports.iter().any(|transport| transport.is_stream())
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot send: {0}")]
    Send(std::io::Error),
    #[error(
        "this mix needs an emergency call of its own, and none could be set up through the target; \
         check that it runs, and sends emergency calls to the address in --ecscf"
    )]
    NoToken,
    #[error(
        "no phone could register with IPsec; check that the target offers sec-agree with hmac-sha-1-96 and \
         aes-cbc, and sends REGISTERs to the address in --core"
    )]
    NoAgreement,
    #[error("the system gives no random numbers: {0}")]
    Random(getrandom::Error),
    #[error("interrupted")]
    Interrupted,
}

fn random() -> Result<u64, Error> {
    getrandom::u64().map_err(Error::Random)
}
