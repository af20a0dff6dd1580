//! What IPv4 and IPv6 have in common.

use super::checksum::Sum;
use super::{Error, Ip, ethernet, ipv4, ipv6};

pub const ICMP: u8 = 1;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;

pub(super) const HOP_LIMIT: u8 = 64;

/// Where a packet's payload lies in its datagram.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Part {
    /// IPv4 carries the low 16 bits; IPv6 has it in fragments only.
    pub id: u32,
    /// In bytes; a multiple of 8.
    pub offset: u16,
    pub more: bool,
}

impl Part {
    #[inline(always)]
    pub fn is_whole(self) -> bool {
        self.offset == 0 && !self.more
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub source: Ip,
    pub destination: Ip,
    /// What follows the options and extension headers.
    pub protocol: u8,
    pub part: Part,
}

/// Whether a packet must have the length that it claims.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Extent {
    Whole,
    /// An ICMP error quotes only the start.
    Quoted,
}

impl Extent {
    #[inline(always)]
    pub(super) fn take(self, bytes: &[u8], len: usize) -> Result<&[u8], Error> {
        bytes.get(..len).or((self == Self::Quoted).then_some(bytes)).ok_or(Error::Malformed)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub header: Header,
    /// Without the frame's padding.
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    #[inline(always)]
    pub fn parse(frame: &ethernet::Frame<'a>) -> Result<Self, Error> {
        match frame.ethertype {
            ethernet::IPV4 => ipv4::parse(frame.payload, Extent::Whole),
            ethernet::IPV6 => ipv6::parse(frame.payload, Extent::Whole),
            _ => Err(Error::Unsupported),
        }
    }

    /// Reads a packet as a capture has it: perhaps cut short, or with its checksum left to the card.
    pub fn captured(bytes: &'a [u8]) -> Result<Self, Error> {
        match bytes.first().map(|first| first >> 4) {
            Some(4) => ipv4::parse(bytes, Extent::Quoted),
            _ => ipv6::parse(bytes, Extent::Quoted),
        }
    }
}

/// The time to live or hop limit of the packet in a frame. The hot path has no use for it.
pub fn hop_limit(frame: &ethernet::Frame<'_>) -> Option<u8> {
    match frame.ethertype {
        ethernet::IPV4 => ipv4::hop_limit(frame.payload),
        ethernet::IPV6 => ipv6::hop_limit(frame.payload),
        _ => None,
    }
}

impl Header {
    #[inline(always)]
    pub fn wire_len(&self) -> usize {
        if self.destination.is_v4() { ipv4::HEADER_LEN } else { ipv6::header_len(self.part) }
    }

    /// Writes the Ethernet header and this one, and returns the room after them.
    #[inline(always)]
    pub fn emit<'a>(&self, link: &ethernet::Header, payload_len: usize, frame: &'a mut [u8]) -> &'a mut [u8] {
        match self.destination.is_v4() {
            true => ipv4::emit(self, payload_len, link.emit(ethernet::IPV4, frame)),
            false => ipv6::emit(self, payload_len, link.emit(ethernet::IPV6, frame)),
        }
    }

    /// The sum of the pseudo-header (RFC 768, RFC 8200 §8.1) for an upper layer of `len` bytes.
    #[inline(always)]
    pub fn pseudo_sum(&self, len: u16) -> Sum {
        // The 0xffff of a mapped address is a zero to this sum, so one formula serves both families.
        let address = |sum: Sum, ip: Ip| sum.with_number(ip.halves().0).with_number(ip.halves().1);
        let sum = Sum::default().with_number(u64::from(self.protocol) << 16 | u64::from(len));
        address(address(sum, self.source), self.destination)
    }
}
