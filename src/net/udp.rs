//! UDP (RFC 768).

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::checksum::Sum;
use super::{Endpoint, Error, ip, split};

pub const HEADER_LEN: usize = size_of::<Wire>();

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
pub(super) struct Wire {
    pub source: U16,
    pub destination: U16,
    pub len: U16,
    pub checksum: [u8; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    pub source: Endpoint,
    pub destination: Endpoint,
    pub payload: &'a [u8],
    /// The sum of all but the payload, unless the sender gave no checksum.
    pub unverified: Option<Sum>,
}

impl<'a> Datagram<'a> {
    /// Reads the payload of a whole UDP packet. Verifying the checksum is left to the caller.
    #[inline(always)]
    pub fn parse(packet: &ip::Packet<'a>) -> Result<Self, Error> {
        let ip = &packet.header;
        let (wire, _) = split::<Wire>(packet.payload)?;
        let payload = packet.payload.get(HEADER_LEN..wire.len.get().into()).ok_or(Error::Malformed)?;
        let unverified = match wire.checksum {
            [0, 0] if ip.source.is_v4() => None,
            // RFC 8200 §8.1
            [0, 0] => return Err(Error::Checksum),
            _ => Some(ip.pseudo_sum(wire.len.get()).with_header(wire.as_bytes())),
        };
        Ok(Self {
            source: Endpoint { ip: ip.source, port: wire.source.get() },
            destination: Endpoint { ip: ip.destination, port: wire.destination.get() },
            payload,
            unverified,
        })
    }
}
