//! Ethernet, VLAN, IP, UDP, ESP and fragments. Knows nothing of SIP.
//!
//! Each protocol has a `parse` that checks lengths once and borrows the payload. [`Envelope`] writes whole
//! frames.

mod address;
pub mod arp;
pub mod checksum;
mod envelope;
pub mod esp;
pub mod ethernet;
mod hash;
pub mod icmp;
pub mod ip;
mod ipv4;
mod ipv6;
pub mod tcp;
#[cfg(test)]
mod tests;
pub mod udp;

pub use address::{Endpoint, Ip, Mac};
pub use envelope::{Envelope, Piece};
pub use hash::{KeyedHash, QuickHash, fold};

/// Why a frame cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// A header is cut short or inconsistent.
    Malformed,
    /// A checksum is wrong, or missing where it is required.
    Checksum,
    /// An IPv6 packet poses as IPv4 with a mapped address (RFC 4942 §2.2).
    MappedAddress,
    /// Another protocol, or a packet that is only passing through.
    Unsupported,
}

/// Splits a header from what follows it.
#[inline(always)]
fn split<H>(bytes: &[u8]) -> Result<(&H, &[u8]), Error>
where
    H: zerocopy::FromBytes + zerocopy::KnownLayout + zerocopy::Immutable,
{
    H::ref_from_prefix(bytes).map_err(|_| Error::Malformed)
}

/// Writes `bytes` at the front of `buffer` and returns the rest of it.
#[inline(always)]
fn put<'a>(buffer: &'a mut [u8], bytes: &[u8]) -> &'a mut [u8] {
    let (front, rest) = buffer.split_at_mut(bytes.len());
    front.copy_from_slice(bytes);
    rest
}
