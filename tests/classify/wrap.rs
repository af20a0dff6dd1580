//! Made-up packets, each layer around the one inside it.

use std::time::Duration;

use etherparse::{IpNumber, Ipv4Header, Ipv6Header, TcpHeader, UdpHeader};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ESP: u8 = 50;

pub fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    let header = UdpHeader::without_ipv4_checksum(40_000, port, payload.len()).unwrap();
    [&header.to_bytes(), payload].concat()
}

pub fn tcp(sequence: u32, payload: &[u8]) -> Vec<u8> {
    [&TcpHeader::new(40_000, 7777, sequence, 1000).to_bytes(), payload].concat()
}

pub fn ipv4(protocol: u8, payload: &[u8]) -> Vec<u8> {
    ipv4_fragment(protocol, 0, false, payload)
}

pub fn ipv4_fragment(protocol: u8, offset: u16, more: bool, payload: &[u8]) -> Vec<u8> {
    let (from, to) = ([198, 51, 100, 1], [198, 51, 100, 2]);
    let mut header = Ipv4Header::new(payload.len() as u16, 64, IpNumber(protocol), from, to).unwrap();
    (header.dont_fragment, header.more_fragments) = (false, more);
    header.fragment_offset = (offset / 8).try_into().unwrap();
    [&header.to_bytes(), payload].concat()
}

pub fn ipv6(protocol: u8, payload: &[u8]) -> Vec<u8> {
    let host = |number| std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, number).octets();
    let header = Ipv6Header {
        payload_length: payload.len() as u16,
        next_header: IpNumber(protocol),
        source: host(1),
        destination: host(2),
        ..Ipv6Header::default()
    };
    [&header.to_bytes(), payload].concat()
}

pub fn ipv6_fragment(offset: u16, more: bool, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (offset | u16::from(more)).to_be_bytes();
    ipv6(44, &[&[UDP, 0, high, low, 0, 0, 0, 7], payload].concat())
}

/// Not encrypted, and with a 12-byte integrity check.
pub fn esp(protocol: u8, payload: &[u8]) -> Vec<u8> {
    [&[0, 0, 1, 0, 0, 0, 0, 1], payload, &[1, 2, 2, protocol], &[0xaa; 12]].concat()
}

/// With a PDU session container, as on 5G's N3.
pub fn gtp(packet: &[u8]) -> Vec<u8> {
    let [high, low] = (packet.len() as u16 + 8).to_be_bytes();
    udp(2152, &[&[0x34, 255, high, low, 0, 0, 0, 1, 0, 0, 0, 0x85, 1, 0x10, 5, 0], packet].concat())
}

/// `types` is all that lies between the addresses and the packet.
pub fn ethernet(types: &[u8], packet: &[u8]) -> Vec<u8> {
    [&[2; 12], types, packet].concat()
}

pub fn pcap(datalink: DataLink, frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file = Vec::new();
    let mut writer =
        PcapWriter::with_header(&mut file, PcapHeader { datalink, ..PcapHeader::default() }).unwrap();
    for frame in frames {
        writer
            .write_packet(
                &PcapPacket::new(Duration::from_secs(1), frame.len() as u32, frame.clone()).unwrap(),
            )
            .unwrap();
    }
    file
}
