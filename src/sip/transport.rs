//! What carries a message (RFC 3261 §18, TS 33.203 §7.1).

use serde::{Deserialize, Serialize};

/// Tokens hold these numbers, so they never change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Transport {
    #[default]
    Udp = 0,
    Tcp = 1,
    Tls = 2,
    /// Inside IMS IPsec.
    ProtectedUdp = 3,
    ProtectedTcp = 4,
}

impl Transport {
    pub const ALL: [Self; 5] = [Self::Udp, Self::Tcp, Self::Tls, Self::ProtectedUdp, Self::ProtectedTcp];

    /// Whether it has connections, on which nothing is lost and so nothing is repeated.
    #[inline]
    pub fn is_stream(self) -> bool {
        !matches!(self, Self::Udp | Self::ProtectedUdp)
    }

    #[inline]
    pub fn is_protected(self) -> bool {
        matches!(self, Self::ProtectedUdp | Self::ProtectedTcp)
    }

    /// As a Via has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Udp | Self::ProtectedUdp => "UDP",
            Self::Tcp | Self::ProtectedTcp => "TCP",
            Self::Tls => "TLS",
        }
    }

    /// What a URI needs after its port to name it.
    pub fn param(self) -> &'static str {
        match self {
            Self::Udp | Self::ProtectedUdp => "",
            Self::Tcp | Self::ProtectedTcp => ";transport=tcp",
            Self::Tls => ";transport=tls",
        }
    }

    /// RFC 3261 §19.1.2.
    pub fn default_port(self) -> u16 {
        super::DEFAULT_PORT + u16::from(self == Self::Tls)
    }
}
