//! The pairs of an integrity and an encryption algorithm (TS 33.203 Annex H).

use super::{HEADER_LEN, TRAILER_LEN};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suite {
    Gcm,
    Sha1Cbc,
    Md5Cbc,
    Sha1,
    /// No longer in the standard, but all that some handsets offer.
    Md5,
}

impl Suite {
    /// The best first.
    pub const ALL: [Self; 5] = [Self::Gcm, Self::Sha1Cbc, Self::Md5Cbc, Self::Sha1, Self::Md5];

    /// Its `alg` and its `ealg`.
    pub const fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Gcm => ("null", "aes-gcm"),
            Self::Sha1Cbc => ("hmac-sha-1-96", "aes-cbc"),
            Self::Md5Cbc => ("hmac-md5-96", "aes-cbc"),
            Self::Sha1 => ("hmac-sha-1-96", "null"),
            Self::Md5 => ("hmac-md5-96", "null"),
        }
    }

    pub const fn most_overhead(self) -> usize {
        HEADER_LEN + self.iv_len() + self.block_len() - 1 + TRAILER_LEN + self.icv_len()
    }

    pub(super) const fn is_cbc(self) -> bool {
        matches!(self, Self::Sha1Cbc | Self::Md5Cbc)
    }

    pub(super) const fn iv_len(self) -> usize {
        match self {
            Self::Gcm => 8,
            Self::Sha1Cbc | Self::Md5Cbc => 16,
            Self::Sha1 | Self::Md5 => 0,
        }
    }

    /// The payload is padded to a multiple of this (RFC 4303 §2.4).
    pub(super) const fn block_len(self) -> usize {
        if self.is_cbc() { 16 } else { 4 }
    }

    pub(super) const fn icv_len(self) -> usize {
        if matches!(self, Self::Gcm) { 16 } else { 12 }
    }
}
