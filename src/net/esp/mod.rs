//! ESP in transport mode (RFC 4303), with the algorithms and keys of TS 33.203. It serves either end.

mod keys;
mod replay;
mod suite;
#[cfg(test)]
mod tests;

use zerocopy::network_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub use keys::Keys;
pub use replay::Window;
pub use suite::Suite;

use super::{Error, split};

/// ESP's number in an IP header.
pub const PROTOCOL: u8 = 50;
/// The most that ESP adds to a payload, with any suite.
pub const MOST_OVERHEAD: usize = Suite::Sha1Cbc.most_overhead();
/// Lower SPIs are reserved (§2.1).
pub const LEAST_SPI: u32 = 256;

const HEADER_LEN: usize = size_of::<Wire>();
/// The length of the padding, and the next header.
const TRAILER_LEN: usize = 2;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Wire {
    spi: U32,
    sequence: U32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub spi: u32,
    /// An SA's first packet has 1.
    pub sequence: u32,
}

impl Header {
    pub fn parse(packet: &[u8]) -> Result<Self, Error> {
        split::<Wire>(packet).map(|(wire, _)| Self { spi: wire.spi.get(), sequence: wire.sequence.get() })
    }
}

impl Keys {
    /// Replaces what `out` holds by the ESP packet that carries `parts` of `protocol`.
    ///
    /// No `nonce` may come twice under one CK, from either end: all four SAs have the same key and salt.
    pub fn seal(&self, header: Header, nonce: u64, protocol: u8, parts: &[&[u8]], out: &mut Vec<u8>) {
        let suite = self.suite();
        out.clear();
        out.extend(Wire { spi: header.spi.into(), sequence: header.sequence.into() }.as_bytes());
        out.extend(&u128::from(nonce).to_le_bytes()[..suite.iv_len()]);
        let start = out.len();
        parts.iter().for_each(|part| out.extend_from_slice(part));
        let len = out.len() - start + TRAILER_LEN;
        let padding = (len.next_multiple_of(suite.block_len()) - len) as u8;
        out.extend((1..=padding).chain([padding, protocol]));
        out.resize(out.len() + suite.icv_len(), 0);
        self.protect(out);
    }

    /// Verifies and decrypts a packet in place, and gives its protocol and payload. A wrong ICV is
    /// [`Error::Checksum`].
    pub fn open<'a>(&self, packet: &'a mut [u8]) -> Result<(u8, &'a mut [u8]), Error> {
        let suite = self.suite();
        let len = packet.len().saturating_sub(HEADER_LEN + suite.iv_len() + suite.icv_len());
        if len == 0 || !len.is_multiple_of(suite.block_len()) {
            return Err(Error::Malformed);
        }
        let [padded @ .., padding, protocol] = self.unprotect(packet).ok_or(Error::Checksum)? else {
            return Err(Error::Malformed);
        };
        let len = padded.len().checked_sub(usize::from(*padding)).ok_or(Error::Malformed)?;
        Ok((*protocol, &mut padded[..len]))
    }
}
