//! Keyed hashes for tables that senders can fill.

use std::hash::{BuildHasher, RandomState};

use siphasher::sip::SipHasher13;
use zerocopy::IntoBytes;

use super::Ip;

/// SipHash-1-3 with a random key, like the standard library's, but over whole words and in one step.
#[derive(Clone, Copy)]
pub struct KeyedHash([u64; 2]);

impl Default for KeyedHash {
    fn default() -> Self {
        let random = RandomState::new();
        Self([random.hash_one(0), random.hash_one(1)])
    }
}

/// A keyed hash of one word that takes two multiplications. It is for what every packet needs and no sender sees.
#[derive(Clone, Copy)]
pub struct QuickHash(pub [u64; 4]);

impl Default for QuickHash {
    fn default() -> Self {
        let random = RandomState::new();
        Self([0, 1, 2, 3].map(|number| random.hash_one(number)))
    }
}

impl QuickHash {
    #[inline(always)]
    pub fn of(&self, word: u64) -> u64 {
        let [a, b, c, d] = self.0;
        fold(fold(word ^ a, b) ^ c, d)
    }

    /// The same of a word within `scope`, which is itself such a hash.
    #[inline(always)]
    pub fn within(&self, scope: u64, word: u64) -> u64 {
        self.of(scope ^ word)
    }

    #[inline(always)]
    pub fn of_host(&self, ip: Ip) -> u64 {
        let (high, low) = ip.halves();
        self.within(self.of(high), low)
    }
}

/// Both halves of a product.
#[inline(always)]
pub fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b | 1);
    product as u64 ^ (product >> 64) as u64
}

impl KeyedHash {
    #[inline(always)]
    pub fn of<const N: usize>(&self, words: [u64; N]) -> u64 {
        SipHasher13::new_with_keys(self.0[0], self.0[1]).hash(words.as_bytes())
    }
}
