//! What the probes' calls go over.

use serde::{Deserialize, Serialize};

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, clap::ValueEnum, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    #[default]
    Udp,
    /// A new connection for each call
    Tcp,
    /// The same with a whole handshake, to --tls-port
    Tls,
    /// UDP inside IPsec, from phones that first register with sec-agree
    Esp,
}

impl Transport {
    pub fn is_stream(self) -> bool {
        matches!(self, Self::Tcp | Self::Tls)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
            Self::Esp => "ESP",
        }
    }

    /// How a Via begins.
    pub fn protocol(self) -> &'static str {
        match self {
            Self::Udp | Self::Esp => "SIP/2.0/UDP",
            Self::Tcp => "SIP/2.0/TCP",
            Self::Tls => "SIP/2.0/TLS",
        }
    }

    /// What follows the port in a Contact.
    pub fn parameter(self) -> &'static str {
        match self {
            Self::Udp | Self::Esp => "",
            Self::Tcp => ";transport=tcp",
            Self::Tls => ";transport=tls",
        }
    }

    /// Fits the Via and Contact of a template that is written for UDP.
    pub fn adapt(self, template: &str) -> String {
        template
            .replace(Self::Udp.protocol(), self.protocol())
            .replace("[source_port]>", &format!("[source_port]{}>", self.parameter()))
    }
}
