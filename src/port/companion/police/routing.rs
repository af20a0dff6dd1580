//! Recognises BGP and BFD. If a flood cut them off, the router would take the node for dead.

use crate::net::tcp::{self, Segment};
use crate::net::{ethernet, ip, udp};

const BGP: u16 = 179;
/// RFC 5881 §4.
const BFD: u16 = 3784;

/// Whether a packet is BGP or BFD from the link itself. A router lowers the hop limit of all that it forwards, so
/// nobody behind it can forge that (RFC 5082, RFC 5881 §5).
pub fn is_routing(frame: &ethernet::Frame<'_>, packet: &ip::Packet<'_>) -> bool {
    ip::hop_limit(frame) == Some(u8::MAX)
        && packet.header.part.is_whole()
        && match packet.header.protocol {
            ip::UDP => udp::Datagram::parse(packet).is_ok_and(|it| it.destination.port == BFD),
            tcp::PROTOCOL => Segment::parse(packet).is_ok_and(|it| is_bgp(&it)),
            _ => false,
        }
}

fn is_bgp(segment: &Segment<'_>) -> bool {
    segment.source.port == BGP || segment.destination.port == BGP
}
