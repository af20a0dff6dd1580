//! A keyed hash for tables that senders can fill.

use std::hash::{BuildHasher, RandomState};

use siphasher::sip::SipHasher13;
use zerocopy::IntoBytes;

/// SipHash-1-3 with a random key, like the standard library's, but over whole words and in one step.
#[derive(Clone, Copy)]
pub struct KeyedHash([u64; 2]);

impl Default for KeyedHash {
    fn default() -> Self {
        let random = RandomState::new();
        Self([random.hash_one(0), random.hash_one(1)])
    }
}

impl KeyedHash {
    #[inline(always)]
    pub fn of<const N: usize>(&self, words: [u64; N]) -> u64 {
        SipHasher13::new_with_keys(self.0[0], self.0[1]).hash(words.as_bytes())
    }
}
