//! The ICMP (RFC 792) and ICMPv6 (RFC 4443, RFC 4861) messages that the edge tells apart.

use zerocopy::network_endian::U32;
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::checksum::Sum;
use super::ip::{self, Extent, ICMP, ICMPV6};
use super::{Endpoint, Ip, esp, ipv4, ipv6, split, udp};

const V4_UNREACHABLE: u8 = 3;
const V4_FRAGMENTATION_NEEDED: u8 = 4;
const V6_UNREACHABLE: u8 = 1;
const V6_TOO_BIG: u8 = 2;
const NEIGHBOR_SOLICITATION: u8 = 135;
const NEIGHBOR_ADVERTISEMENT: u8 = 136;

#[derive(FromBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Wire {
    kind: u8,
    code: u8,
    checksum: [u8; 2],
    parameter: U32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    Solicitation { target: Ip },
    Advertisement,
    Unreachable(Quote),
    TooBig { quote: Quote, mtu: u32 },
}

/// The UDP datagram that an error is about, or the ESP packet, whose ports are given as 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quote {
    pub source: Endpoint,
    pub destination: Endpoint,
}

impl Message {
    /// `None` for any other packet. The checksum is left to [`is_intact`].
    pub fn parse(packet: &ip::Packet<'_>) -> Option<Self> {
        let (wire, body) = split::<Wire>(packet.payload).ok().filter(|_| packet.header.part.is_whole())?;
        let quote = || Quote::parse(packet.header.protocol, body);
        Some(match (packet.header.protocol, wire.kind) {
            (ICMP, V4_UNREACHABLE) if wire.code == V4_FRAGMENTATION_NEEDED => {
                Self::TooBig { quote: quote()?, mtu: wire.parameter.get() & 0xffff }
            }
            (ICMPV6, V6_TOO_BIG) => Self::TooBig { quote: quote()?, mtu: wire.parameter.get() },
            (ICMP, V4_UNREACHABLE) | (ICMPV6, V6_UNREACHABLE) => Self::Unreachable(quote()?),
            (ICMPV6, NEIGHBOR_SOLICITATION) => Self::Solicitation { target: Ip::v6(*body.first_chunk()?) },
            (ICMPV6, NEIGHBOR_ADVERTISEMENT) => Self::Advertisement,
            _ => return None,
        })
    }
}

impl Quote {
    fn parse(protocol: u8, bytes: &[u8]) -> Option<Self> {
        let parse = if protocol == ICMP { ipv4::parse } else { ipv6::parse };
        let ip::Packet { header, payload } = parse(bytes, Extent::Quoted).ok()?;
        let (udp, _) = split::<udp::Wire>(payload).ok()?;
        let [source, destination] = match header.protocol {
            ip::UDP => [udp.source.get(), udp.destination.get()],
            esp::PROTOCOL => [0; 2],
            _ => return None,
        };
        (header.part.offset == 0).then_some(Self {
            source: Endpoint { ip: header.source, port: source },
            destination: Endpoint { ip: header.destination, port: destination },
        })
    }
}

/// Whether the checksum of an ICMP or ICMPv6 packet is right.
pub fn is_intact(packet: &ip::Packet<'_>) -> bool {
    let start = match packet.header.protocol {
        ICMP => Sum::default(),
        _ => packet.header.pseudo_sum(packet.payload.len() as u16),
    };
    start.with(packet.payload).is_valid()
}
