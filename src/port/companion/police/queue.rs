//! The rings from the workers to the kernel.

use super::limit::Limit;

/// Room for a SYN with all options, in IPv6.
const SYN_LEN: usize = 128;

/// In the order in which they are served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Queue {
    /// From a gateway, a next hop or an E-CSCF, outside any connection.
    Hop,
    /// The same from the rest of the core.
    Core,
    /// On a connection with an emergency call.
    Emergency,
    /// On another connection with the core.
    Trunk,
    /// On any other connection, from the handshake's third packet on.
    Established,
    /// ARP, ND and ICMP from the access side.
    Access,
    /// SYNs from addresses that have answered a probe.
    ProvenSyn,
    /// SYNs from addresses that have a registration.
    RegisteredSyn,
    Syn,
    /// Segments of no connection.
    Stray,
    /// Whatever the kernel would answer, from an address on the link whose MAC is not known.
    Stranger,
}

impl Queue {
    pub const ALL: [Self; 11] = [
        Self::Hop,
        Self::Core,
        Self::Emergency,
        Self::Trunk,
        Self::Established,
        Self::Access,
        Self::ProvenSyn,
        Self::RegisteredSyn,
        Self::Syn,
        Self::Stray,
        Self::Stranger,
    ];

    /// The rate that its sources share. Connections have none: they get what the kernel can take.
    pub(super) const fn limit(self) -> Option<Limit> {
        match self {
            Self::ProvenSyn | Self::RegisteredSyn => Some(Limit::new(20_000, 4096)),
            Self::Syn => Some(Limit::new(40_000, 4096)),
            Self::Stray => Some(Limit::new(4000, 256)),
            Self::Stranger => Some(Limit::new(200, 256)),
            Self::Hop | Self::Core | Self::Emergency | Self::Trunk | Self::Established | Self::Access => None,
        }
    }

    /// How many buffers it has of which length, where frames have up to `frame_len` bytes.
    pub fn pools(self, frame_len: usize) -> Vec<(usize, usize)> {
        match self {
            Self::Hop | Self::Core | Self::Access => vec![(512, frame_len)],
            Self::Emergency | Self::Trunk | Self::Established => vec![(2048, frame_len)],
            Self::ProvenSyn | Self::RegisteredSyn | Self::Syn => vec![(4096, SYN_LEN), (32, frame_len)],
            Self::Stray | Self::Stranger => vec![(256, frame_len)],
        }
    }
}
