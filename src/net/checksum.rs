//! The Internet checksum (RFC 1071).

/// A running one's complement sum, over words in the machine's byte order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sum(u64);

impl Sum {
    /// Adds `bytes`. Only the last slice of a sum may have an odd length.
    #[must_use]
    pub fn with(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks::<4>();
        let mut last = [0; 4];
        last[..rest.len()].copy_from_slice(rest);
        Self(
            self.0
                + words.iter().chain([&last]).map(|word| u64::from(u32::from_ne_bytes(*word))).sum::<u64>(),
        )
    }

    /// The checksum field that makes this sum come out right.
    pub fn finish(self) -> [u8; 2] {
        let mut sum = self.0;
        while sum > 0xffff {
            sum = (sum & 0xffff) + (sum >> 16);
        }
        (!(sum as u16)).to_ne_bytes()
    }

    /// Whether the bytes summed, their checksum field among them, are intact.
    pub fn is_valid(self) -> bool {
        self.finish() == [0, 0]
    }

    /// The sum before folding: a cheap fingerprint that anyone can forge.
    pub fn fingerprint(self) -> u64 {
        self.0
    }
}
