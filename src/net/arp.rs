//! ARP for IPv4 over Ethernet (RFC 826).

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::{Error, Ip, split};

/// Hardware type 1, protocol IPv4, and the lengths of their addresses.
const ETHERNET_AND_IPV4: [u8; 6] = [0, 1, 8, 0, 6, 4];
const REQUEST: u16 = 1;

#[derive(FromBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Wire {
    kinds: [u8; 6],
    operation: U16,
    sender_mac: [u8; 6],
    sender: [u8; 4],
    target_mac: [u8; 6],
    target: [u8; 4],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    pub is_request: bool,
    pub sender: Ip,
    pub target: Ip,
}

impl Packet {
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let (wire, _) = split::<Wire>(bytes)?;
        if wire.kinds != ETHERNET_AND_IPV4 {
            return Err(Error::Unsupported);
        }
        let is_request = wire.operation.get() == REQUEST;
        Ok(Self { is_request, sender: Ip::v4(wire.sender), target: Ip::v4(wire.target) })
    }
}
