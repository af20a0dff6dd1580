//! The secrets behind tokens, branches and table places.

use std::hash::Hasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

use sha2::{Digest, Sha256};
use siphasher::sip::{SipHasher13, SipHasher24};

use crate::net::{Ip, QuickHash, fold};
use crate::sip::Transport;

use super::Flow;

pub type Key = [u8; 16];

/// Shared by every worker, and by every node that must carry on another's calls.
#[derive(Clone)]
pub struct Keys {
    /// Never changes, so that a new token key between an INVITE and its CANCEL leaves their branch alone.
    names: SipHasher13,
    sources: QuickHash,
    tokens: Arc<TokenKeys>,
}

/// They change at a reload, while workers read them.
#[derive(Default)]
struct TokenKeys {
    /// By key id: whether it is accepted, and its halves.
    all: [(AtomicBool, [AtomicU64; 2]); Keys::IDS],
    current: AtomicU8,
}

impl Keys {
    pub const IDS: usize = 16;

    /// New tokens use the first token key; all of them are accepted. Ids are taken modulo [`Self::IDS`].
    pub fn new(names: Key, current: (u8, Key), earlier: &[(u8, Key)]) -> Self {
        let names = SipHasher13::new_with_key(&names);
        // No header holds a line feed alone, so no digest that leaves the edge gives these away.
        let sources = QuickHash([1, 2, 3, 4].map(|len| names.hash(&[b'\n'; 4][..len])));
        let tokens = TokenKeys::default();
        for (id, key) in earlier.iter().chain([&current]) {
            tokens.set((*id).into(), SipHasher24::new_with_key(key).keys());
        }
        tokens.current.store(current.0 % Self::IDS as u8, Relaxed);
        Self { names, sources, tokens: tokens.into() }
    }

    /// Takes over the token keys of `new`. It refuses if they differ in more, since every table depends on that.
    #[must_use]
    pub fn rotate_to(&self, new: &Self) -> bool {
        if self.names.keys() != new.names.keys() {
            return false;
        }
        let keys = || (0..Self::IDS).map(|id| (id, new.tokens.get(id)));
        keys().filter_map(|(id, key)| Some((id, key?))).for_each(|(id, key)| self.tokens.set(id, key));
        self.tokens.current.store(new.current(), Release);
        keys().for_each(|(id, key)| self.tokens.all[id].0.store(key.is_some(), Release));
        true
    }

    /// The id of the key for new tokens.
    #[inline]
    pub fn current(&self) -> u8 {
        self.tokens.current.load(Acquire)
    }

    pub fn accepts(&self, id: u8) -> bool {
        self.tokens.get(id.into()).is_some()
    }

    /// A key for some other `purpose` that all nodes have, and that no rotation changes.
    pub fn secret(&self, purpose: &str) -> [u8; 32] {
        Sha256::new().chain_update(self.names.key()).chain_update(purpose).finalize().into()
    }

    /// Only for base64, which comes in groups of four digits.
    #[inline(always)]
    pub(super) fn mac(&self, id: u8, call: u64, text: &[u8]) -> Option<u64> {
        let (first, second) = self.tokens.get(id.into())?;
        let mut mac = SipHasher24::new_with_keys(first, second);
        // By the word, which the compiler keeps in registers.
        let (words, rest) = text.as_chunks();
        mac.write_u64(call.to_le());
        words.iter().for_each(|word| mac.write_u64(u64::from_ne_bytes(*word)));
        rest.as_chunks().0.iter().for_each(|half| mac.write_u32(u32::from_ne_bytes(*half)));
        text.len().is_multiple_of(4).then(|| mac.finish())
    }

    /// A name for `bytes` that nobody without the key can predict.
    #[inline]
    pub fn digest(&self, bytes: &[u8]) -> u64 {
        self.names.hash(bytes)
    }

    /// A digest of `bytes` within `scope`, which is itself a digest.
    #[inline]
    pub fn digest_in(&self, scope: u64, bytes: &[u8]) -> u64 {
        let (first, second) = self.names.keys();
        SipHasher13::new_with_keys(first ^ scope, second).hash(bytes)
    }

    /// Names all that one subscriber can send from.
    #[inline]
    pub fn source(&self, ip: Ip) -> Source {
        Source(self.sources.of(ip.subscriber()))
    }

    /// The same for the prefix that an address lies in.
    #[inline]
    pub fn prefix(&self, ip: Ip) -> u64 {
        self.sources.of(!ip.prefix())
    }

    /// Who is charged for what comes on a flow. Only plain UDP can have a forged address, so what else comes
    /// from that address is counted apart.
    #[inline]
    pub fn sender(&self, flow: Flow) -> Source {
        Source(
            self.source(flow.remote.ip).0 ^ if flow.transport == Transport::Udp { 0 } else { Source::PROVEN },
        )
    }

    pub fn flow(&self, flow: Flow) -> u64 {
        self.source(flow.remote.ip).flow(flow)
    }
}

impl TokenKeys {
    #[inline(always)]
    fn get(&self, id: usize) -> Option<(u64, u64)> {
        let (is_accepted, [first, second]) = self.all.get(id)?;
        is_accepted.load(Acquire).then(|| (first.load(Relaxed), second.load(Relaxed)))
    }

    fn set(&self, id: usize, key: (u64, u64)) {
        let (is_accepted, [first, second]) = &self.all[id % Keys::IDS];
        first.store(key.0, Relaxed);
        second.store(key.1, Relaxed);
        is_accepted.store(true, Release);
    }
}

/// The digest of an IPv4 address or an IPv6 /64.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Source(pub u64);

impl Source {
    const PROVEN: u64 = 1 << 63;

    /// Names one of this source's flows. The digest is secret, so two multiplications by it are enough.
    #[inline]
    pub fn flow(self, flow: Flow) -> u64 {
        let digest = self.0 | Self::PROVEN;
        let host = fold(flow.remote.ip.halves().1 ^ digest, digest.rotate_left(32));
        fold(host ^ u64::from(flow.remote.port) ^ u64::from(flow.end()) << 16, digest.rotate_left(17))
    }
}
