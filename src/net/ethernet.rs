//! Ethernet II, with up to two VLAN tags (IEEE 802.1Q).

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{Error, Mac, put, split};

pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
pub const IPV6: u16 = 0x86dd;

pub const CUSTOMER_TAG: u16 = 0x8100;
pub const SERVICE_TAG: u16 = 0x88a8;
/// The outer tag of switches older than 802.1ad.
pub const OLD_SERVICE_TAG: u16 = 0x9100;
const VLAN_ID: u16 = 0x0fff;

/// The length of a header without tags.
pub const HEADER_LEN: usize = size_of::<Addresses>() + size_of::<U16>();
const TAG_LEN: usize = 4;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Addresses {
    destination: [u8; 6],
    source: [u8; 6],
}

/// A frame's tags as they are on the wire, the outer one in the low half. Zero stands for no tag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vlan(pub u64);

impl Vlan {
    pub const NONE: Self = Self(0);

    /// One 802.1Q tag, or none.
    pub fn single(id: Option<u16>) -> Self {
        id.map_or(Self::NONE, |id| Self::NONE.with(CUSTOMER_TAG, id))
    }

    /// Adds an inner tag. Priority bits are dropped, and a tag with nothing else names no VLAN.
    fn with(self, protocol: u16, control: u16) -> Self {
        match control & VLAN_ID {
            0 => self,
            id => Self(self.0 | (u64::from(protocol) << 16 | u64::from(id)) << (32 * self.count())),
        }
    }

    #[inline(always)]
    fn count(self) -> usize {
        usize::from(self.0 != 0) + usize::from(self.0 >> 32 != 0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub destination: Mac,
    pub source: Mac,
    pub vlan: Vlan,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub header: Header,
    pub ethertype: u16,
    /// With the padding, if the frame has any.
    pub payload: &'a [u8],
}

impl<'a> Frame<'a> {
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let (addresses, rest) = split::<Addresses>(bytes)?;
        let (mut ethertype, mut payload) = split::<U16>(rest)?;
        let mut vlan = Vlan::NONE;
        for _ in 0..2 {
            if !matches!(ethertype.get(), CUSTOMER_TAG | SERVICE_TAG | OLD_SERVICE_TAG) {
                break;
            }
            let ([control, inner], rest) = split::<[U16; 2]>(payload)?;
            vlan = vlan.with(ethertype.get(), control.get());
            (ethertype, payload) = (inner, rest);
        }
        let header = Header { destination: Mac(addresses.destination), source: Mac(addresses.source), vlan };
        Ok(Self { header, ethertype: ethertype.get(), payload })
    }

    pub fn wire_len(&self) -> usize {
        self.header.wire_len() + self.payload.len()
    }

    pub fn emit(&self, buffer: &mut [u8]) {
        put(self.header.emit(self.ethertype, buffer), self.payload);
    }
}

impl Header {
    #[inline(always)]
    pub fn wire_len(&self) -> usize {
        HEADER_LEN + TAG_LEN * self.vlan.count()
    }

    /// Writes the header and returns the room after it.
    #[inline(always)]
    pub fn emit<'a>(&self, ethertype: u16, buffer: &'a mut [u8]) -> &'a mut [u8] {
        let addresses = Addresses { destination: self.destination.0, source: self.source.0 };
        let mut rest = put(buffer, addresses.as_bytes());
        for tag in 0..self.vlan.count() {
            rest = put(rest, &((self.vlan.0 >> (32 * tag)) as u32).to_be_bytes());
        }
        put(rest, &ethertype.to_be_bytes())
    }
}
