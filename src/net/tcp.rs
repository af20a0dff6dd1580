//! The header of TCP (RFC 9293 §3.1). The protocol itself is the kernel's work.

use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::checksum::Sum;
use super::{Endpoint, Error, ethernet, ip, put, split};

pub const PROTOCOL: u8 = 6;
pub const HEADER_LEN: usize = size_of::<Wire>();
pub const LONGEST_HEADER: usize = 60;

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

    /// Whether it is the first of a handshake.
    #[inline]
    pub fn opens(&self) -> bool {
        self.flags & (SYN | ACK | RST) == SYN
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

    pub fn frame_len(&self, link: &ethernet::Header) -> usize {
        link.wire_len() + self.ip_header().wire_len() + self.wire_len()
    }

    pub fn emit_frame(&self, link: &ethernet::Header, frame: &mut [u8]) {
        self.emit(self.ip_header().emit(link, self.wire_len(), frame));
    }

    pub fn to_frame(self, link: &ethernet::Header) -> Vec<u8> {
        let mut frame = vec![0; self.frame_len(link)];
        self.emit_frame(link, &mut frame);
        frame
    }
}

/// Lowers the MSS that a SYN announces, so that no packet is longer than `mtu` (RFC 9293 §3.7.1).
///
/// `segment` needs to hold no more than the header.
pub fn clamp_mss(ip: &ip::Header, segment: &mut [u8], mtu: usize) {
    const END: u8 = 0;
    const NO_OPERATION: u8 = 1;
    const MSS: u8 = 2;
    let Ok((wire, rest)) = Wire::mut_from_prefix(segment) else { return };
    let len = (4 * usize::from(wire.words >> 4)).saturating_sub(HEADER_LEN);
    let Some(options) = rest.get_mut(..len).filter(|_| wire.flags & SYN != 0) else { return };
    let most = (mtu.saturating_sub(ip.wire_len() + HEADER_LEN) as u16).to_be_bytes();
    let (before, mut at) = (Sum::default().with(options).finish(), 0);
    while let Some(option) = options.get_mut(at..) {
        at += match option {
            [MSS, 4, high, low, ..] => {
                [*high, *low] = most.min([*high, *low]);
                4
            }
            [NO_OPERATION, ..] => 1,
            [] | [_] | [END, ..] | [_, 0 | 1, ..] => break,
            [_, len, ..] => usize::from(*len),
        };
    }
    // RFC 1624 §3.
    wire.checksum =
        Sum::default().with(&wire.checksum.map(|byte| !byte)).with(&before).with(options).finish();
}

#[cfg(test)]
mod tests {
    use etherparse::{PacketBuilder, TcpOptionElement};

    use super::*;

    #[test]
    fn only_too_large_an_mss_of_a_syn_is_lowered() {
        let written = |flags, mss: u16| {
            let [high, low] = mss.to_be_bytes();
            let options = &[3, 3, 7, 2, 4, high, low, 1, 9, 0, 2, 4];
            let end = Endpoint { ip: crate::net::Ip::v4([10, 0, 0, 1]), port: 1 };
            let segment = Segment { source: end, destination: end, flags, options, ..Segment::default() };
            let mut bytes = vec![0; segment.wire_len()];
            segment.emit(&mut bytes);
            (segment.ip_header(), bytes)
        };
        for (flags, announced, expected) in [(SYN, 1460, 1360), (SYN | ACK, 536, 536), (ACK, 1460, 1460)] {
            let (ip, mut bytes) = written(flags, announced);
            clamp_mss(&ip, &mut bytes, 1400);
            assert_eq!(bytes, written(flags, expected).1);
        }
    }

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
