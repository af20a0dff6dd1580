//! The Internet checksum (RFC 1071).

/// A running one's complement sum, over words in the machine's byte order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sum(u64);

impl Sum {
    /// Adds `bytes`. Only the last slice of a sum may have an odd length.
    #[must_use]
    #[inline]
    pub fn with(self, bytes: &[u8]) -> Self {
        Self(self.0 + crate::simd::sum_words(bytes))
    }

    /// Adds a header of a few whole words, for which the vector units are not worth a call.
    #[must_use]
    #[inline(always)]
    pub(super) fn with_header(self, bytes: &[u8]) -> Self {
        let (words, _) = bytes.as_chunks::<4>();
        Self(words.iter().fold(self.0, |sum, word| sum + u64::from(u32::from_ne_bytes(*word))))
    }

    /// Adds `number` as it would be on the wire.
    #[must_use]
    #[inline(always)]
    pub(super) fn with_number(self, number: u64) -> Self {
        let words = number.to_be();
        Self(self.0 + (words >> 32) + (words & 0xffff_ffff))
    }

    /// The checksum field that makes this sum come out right.
    #[inline]
    pub fn finish(self) -> [u8; 2] {
        // Adding a number to its own rotation leaves the sum of its halves, with the carry, in the top half.
        let half = (self.0.wrapping_add(self.0.rotate_left(32)) >> 32) as u32;
        let quarter = (half.wrapping_add(half.rotate_left(16)) >> 16) as u16;
        (!quarter).to_ne_bytes()
    }

    /// Whether the bytes summed, their checksum field among them, are intact.
    pub fn is_valid(self) -> bool {
        self.finish() == [0, 0]
    }
}
