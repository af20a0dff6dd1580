//! The header of TCP (RFC 9293 §3.1). The protocol itself is the kernel's work.

use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{Endpoint, Error, ip, put, split};

pub const PROTOCOL: u8 = 6;
pub const HEADER_LEN: usize = size_of::<Wire>();

pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Wire {
    source: U16,
    destination: U16,
    sequence: U32,
    acknowledgment: U32,
    /// In the high half.
    words: u8,
    flags: u8,
    window: U16,
    checksum: [u8; 2],
    urgent: U16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Segment<'a> {
    pub source: Endpoint,
    pub destination: Endpoint,
    pub sequence: u32,
    pub acknowledgment: u32,
    pub flags: u8,
    /// Whole words.
    pub options: &'a [u8],
    pub payload: &'a [u8],
}

impl<'a> Segment<'a> {
    /// Reads the payload of a whole TCP packet, without verifying its checksum.
    #[inline]
    pub fn parse(packet: &ip::Packet<'a>) -> Result<Self, Error> {
        let (wire, rest) = split::<Wire>(packet.payload)?;
        let options_len = (4 * usize::from(wire.words >> 4)).checked_sub(HEADER_LEN);
        let (options, payload) =
            options_len.and_then(|len| rest.split_at_checked(len)).ok_or(Error::Malformed)?;
        Ok(Self {
            source: Endpoint { ip: packet.header.source, port: wire.source.get() },
            destination: Endpoint { ip: packet.header.destination, port: wire.destination.get() },
            sequence: wire.sequence.get(),
            acknowledgment: wire.acknowledgment.get(),
            flags: wire.flags,
            options,
            payload,
        })
    }

    #[inline]
    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub fn wire_len(&self) -> usize {
        HEADER_LEN + self.options.len() + self.payload.len()
    }

    pub fn ip_header(&self) -> ip::Header {
        let (source, destination) = (self.source.ip, self.destination.ip);
        ip::Header { source, destination, protocol: PROTOCOL, part: ip::Part::default() }
    }

    /// Writes the segment, with the largest window that needs no scaling.
    pub fn emit(&self, buffer: &mut [u8]) {
        let mut wire = Wire {
            source: self.source.port.into(),
            destination: self.destination.port.into(),
            sequence: self.sequence.into(),
            acknowledgment: self.acknowledgment.into(),
            words: (((HEADER_LEN + self.options.len()) / 4) << 4) as u8,
            flags: self.flags,
            window: u16::MAX.into(),
            checksum: [0; 2],
            urgent: U16::ZERO,
        };
        let sum = self.ip_header().pseudo_sum(self.wire_len() as u16).with_header(wire.as_bytes());
        wire.checksum = sum.with_header(self.options).with(self.payload).finish();
        put(put(put(buffer, wire.as_bytes()), self.options), self.payload);
    }

    #[cfg(test)]
    pub fn to_frame(self, link: &super::ethernet::Header) -> Vec<u8> {
        let mut frame = vec![0; link.wire_len() + self.ip_header().wire_len() + self.wire_len()];
        self.emit(self.ip_header().emit(link, self.wire_len(), &mut frame));
        frame
    }
}

#[cfg(test)]
mod tests {
    use etherparse::{PacketBuilder, TcpOptionElement};

    use super::*;
    use crate::net::ethernet;

    #[test]
    fn a_segment_of_etherparse_is_read_and_written_alike() {
        let mut frame = Vec::new();
        let start = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64);
        let tcp = start.tcp(40_000, 5060, 7, u16::MAX).syn().ack(9);
        tcp.options(&[TcpOptionElement::MaximumSegmentSize(1460)])
            .unwrap()
            .write(&mut frame, b"odd")
            .unwrap();
        let packet = ip::Packet::parse(&ethernet::Frame::parse(&frame).unwrap()).unwrap();
        let segment = Segment::parse(&packet).unwrap();
        assert_eq!(format!("{} {}", segment.source, segment.destination), "10.0.0.1:40000 10.0.0.2:5060");
        assert_eq!((segment.sequence, segment.acknowledgment, segment.flags), (7, 9, SYN | ACK));
        assert_eq!((segment.options, segment.payload), (&[2, 4, 5, 0xb4][..], &b"odd"[..]));
        assert!(segment.to_frame(&ethernet::Header::default()).ends_with(packet.payload));

        let cut = |len| Segment::parse(&ip::Packet { payload: &packet.payload[..len], ..packet });
        assert!((0..24).all(|len| cut(len) == Err(Error::Malformed)));
    }
}
