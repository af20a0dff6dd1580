//! IPv6 and its extension headers (RFC 8200).

use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::ip::{Extent, HOP_LIMIT, Header, Packet, Part, UDP};
use super::{Error, Ip, put, split};

const VERSION: u32 = 6;
const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;
const MORE_FRAGMENTS: u16 = 1;
const OFFSET: u16 = 0xfff8;
/// More than the longest chain that §4.1 recommends; a longer one only costs time.
const MAX_EXTENSIONS: usize = 8;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Wire {
    version_class_label: U32,
    payload_len: U16,
    next_header: u8,
    hop_limit: u8,
    source: [u8; 16],
    destination: [u8; 16],
}

#[derive(FromBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Extension {
    next_header: u8,
    /// In units of 8 bytes, without the first.
    len: u8,
    routing_type: u8,
    segments_left: u8,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Fragment {
    next_header: u8,
    reserved: u8,
    offset_and_more: U16,
    id: U32,
}

#[inline(always)]
pub fn parse(bytes: &[u8], extent: Extent) -> Result<Packet<'_>, Error> {
    let (wire, rest) = split::<Wire>(bytes)?;
    if wire.version_class_label.get() >> 28 != VERSION {
        return Err(Error::Malformed);
    }
    let (source, destination) = (Ip::v6(wire.source), Ip::v6(wire.destination));
    if source.is_v4() || destination.is_v4() {
        return Err(Error::MappedAddress);
    }
    let payload = extent.take(rest, wire.payload_len.get().into())?;
    let (protocol, part, payload) = match wire.next_header {
        UDP => (UDP, Part::default(), payload),
        first => skip_extensions(first, payload)?,
    };
    Ok(Packet { header: Header { source, destination, protocol, part }, payload })
}

pub fn hop_limit(bytes: &[u8]) -> Option<u8> {
    split::<Wire>(bytes).ok().map(|(wire, _)| wire.hop_limit)
}

/// Walks to the upper layer, or to the data of a fragment.
fn skip_extensions(mut next: u8, mut bytes: &[u8]) -> Result<(u8, Part, &[u8]), Error> {
    for place in 0..=MAX_EXTENSIONS {
        match next {
            HOP_BY_HOP if place > 0 => break,
            HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => {
                let (extension, _) = split::<Extension>(bytes)?;
                if next == ROUTING && extension.segments_left > 0 {
                    return Err(Error::Unsupported);
                }
                bytes = bytes.get(8 + 8 * usize::from(extension.len)..).ok_or(Error::Malformed)?;
                next = extension.next_header;
            }
            FRAGMENT => {
                let (fragment, rest) = split::<Fragment>(bytes)?;
                let field = fragment.offset_and_more.get();
                let part =
                    Part { id: fragment.id.get(), offset: field & OFFSET, more: field & MORE_FRAGMENTS != 0 };
                (next, bytes) = (fragment.next_header, rest);
                // RFC 6946: a fragment that is the whole datagram is an ordinary packet.
                if !part.is_whole() {
                    return Ok((next, part, bytes));
                }
            }
            protocol => return Ok((protocol, Part::default(), bytes)),
        }
    }
    Err(Error::Malformed)
}

#[inline(always)]
pub fn header_len(part: Part) -> usize {
    size_of::<Wire>() + if part.is_whole() { 0 } else { size_of::<Fragment>() }
}

#[inline(always)]
pub fn emit<'a>(header: &Header, payload_len: usize, buffer: &'a mut [u8]) -> &'a mut [u8] {
    let part = header.part;
    let wire = Wire {
        version_class_label: U32::new(VERSION << 28),
        payload_len: U16::new((header_len(part) - size_of::<Wire>() + payload_len) as u16),
        next_header: if part.is_whole() { header.protocol } else { FRAGMENT },
        hop_limit: HOP_LIMIT,
        source: header.source.octets(),
        destination: header.destination.octets(),
    };
    let rest = put(buffer, wire.as_bytes());
    if part.is_whole() {
        return rest;
    }
    let fragment = Fragment {
        next_header: header.protocol,
        reserved: 0,
        offset_and_more: U16::new(part.offset | if part.more { MORE_FRAGMENTS } else { 0 }),
        id: U32::new(part.id),
    };
    put(rest, fragment.as_bytes())
}
