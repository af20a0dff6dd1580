//! ARP (RFC 826) and neighbour discovery (RFC 4861) for the addresses that the tester plays on a DPDK port.

use crate::net::{Endpoint, Ip, Mac, arp, ethernet, icmp, ip};

/// Ethernet, IPv4, the lengths of their addresses, and a reply.
const ARP_REPLY: [u8; 8] = [0, 1, 8, 0, 6, 4, 0, 2];
/// An advertisement with no checksum yet, and the flags Router, Solicited and Override.
const ADVERTISEMENT: [u8; 8] = [136, 0, 0, 0, 0xe0, 0, 0, 0];
/// The option that holds the target's MAC, of one unit.
const TARGET_MAC: [u8; 2] = [2, 1];
/// Its place in an IPv6 header.
const HOP_LIMIT: usize = 7;

/// The frame that answers `frame`, if that asks who has one of `played`.
pub fn reply(frame: &ethernet::Frame<'_>, mac: Mac, played: &[Endpoint]) -> Option<Vec<u8>> {
    let ours = |ip: Ip| played.iter().any(|endpoint| endpoint.ip == ip);
    let link = ethernet::Header { destination: frame.header.source, source: mac, ..frame.header };
    if frame.ethertype == ethernet::ARP {
        let request =
            arp::Packet::parse(frame.payload).ok().filter(|arp| arp.is_request && ours(arp.target))?;
        let (asked, asker) = (request.target.as_v4()?, request.sender.as_v4()?);
        let payload = [&ARP_REPLY[..], &mac.0, &asked, &link.destination.0, &asker].concat();
        let reply = ethernet::Frame { header: link, ethertype: ethernet::ARP, payload: &payload };
        let mut bytes = vec![0; reply.wire_len()];
        reply.emit(&mut bytes);
        return Some(bytes);
    }

    let packet = ip::Packet::parse(frame).ok()?;
    let icmp::Message::Solicitation { target } = icmp::Message::parse(&packet)? else { return None };
    if !ours(target) || target.is_v4() || !packet.header.source.is_unicast() {
        return None;
    }
    let header = ip::Header { source: target, destination: packet.header.source, ..packet.header };
    let mut payload = [&ADVERTISEMENT[..], &target.octets(), &TARGET_MAC, &mac.0].concat();
    let checksum = header.pseudo_sum(payload.len() as u16).with(&payload).finish();
    payload[2..4].copy_from_slice(&checksum);
    let mut bytes = vec![0; link.wire_len() + header.wire_len() + payload.len()];
    header.emit(&link, payload.len(), &mut bytes).copy_from_slice(&payload);
    // §7.1.2: anything less may have come through a router.
    bytes[link.wire_len() + HOP_LIMIT] = u8::MAX;
    Some(bytes)
}
