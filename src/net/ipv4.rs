//! IPv4 (RFC 791).

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::checksum::Sum;
use super::ip::{Extent, HOP_LIMIT, Header, Packet, Part};
use super::{Error, Ip, put, split};

pub const HEADER_LEN: usize = size_of::<Wire>();

/// Version 4, and a header of five words.
const NO_OPTIONS: u8 = 0x45;
const MOST_OPTIONS: u8 = 0x4f;
const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Wire {
    version_and_words: u8,
    service: u8,
    total_len: U16,
    id: U16,
    fragment: U16,
    time_to_live: u8,
    protocol: u8,
    checksum: [u8; 2],
    source: [u8; 4],
    destination: [u8; 4],
}

/// Options are skipped: the edge never answers along a source route.
#[inline(always)]
pub fn parse(bytes: &[u8], extent: Extent) -> Result<Packet<'_>, Error> {
    let (wire, rest) = split::<Wire>(bytes)?;
    let len = usize::from(wire.total_len.get()).checked_sub(HEADER_LEN).ok_or(Error::Malformed)?;
    let mut payload = extent.take(rest, len)?;
    let mut sum = Sum::default().with_header(wire.as_bytes());
    if wire.version_and_words != NO_OPTIONS {
        if !(NO_OPTIONS..=MOST_OPTIONS).contains(&wire.version_and_words) {
            return Err(Error::Malformed);
        }
        let options_len = 4 * usize::from(wire.version_and_words - NO_OPTIONS);
        let (options, rest) = payload.split_at_checked(options_len).ok_or(Error::Malformed)?;
        (sum, payload) = (sum.with(options), rest);
    }
    if extent == Extent::Whole && !sum.is_valid() {
        return Err(Error::Checksum);
    }
    let fragment = wire.fragment.get();
    let header = Header {
        source: Ip::v4(wire.source),
        destination: Ip::v4(wire.destination),
        protocol: wire.protocol,
        part: Part {
            id: wire.id.get().into(),
            offset: (fragment & OFFSET) * 8,
            more: fragment & MORE_FRAGMENTS != 0,
        },
    };
    Ok(Packet { header, payload })
}

pub fn hop_limit(bytes: &[u8]) -> Option<u8> {
    split::<Wire>(bytes).ok().map(|(wire, _)| wire.time_to_live)
}

/// Leaves Don't Fragment clear, so that a narrow link on the way costs no message.
#[inline(always)]
pub fn emit<'a>(header: &Header, payload_len: usize, buffer: &'a mut [u8]) -> &'a mut [u8] {
    let Part { id, offset, more } = header.part;
    let mut wire = Wire {
        version_and_words: NO_OPTIONS,
        service: 0,
        total_len: U16::new((HEADER_LEN + payload_len) as u16),
        id: U16::new(id as u16),
        fragment: U16::new((offset / 8) | if more { MORE_FRAGMENTS } else { 0 }),
        time_to_live: HOP_LIMIT,
        protocol: header.protocol,
        checksum: [0; 2],
        source: header.source.as_v4().unwrap_or_default(),
        destination: header.destination.as_v4().unwrap_or_default(),
    };
    wire.checksum = Sum::default().with_header(wire.as_bytes()).finish();
    put(buffer, wire.as_bytes())
}
