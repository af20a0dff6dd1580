//! The keys that AKA yields, and the cryptography that uses them (TS 33.203 Annex I).
//!
//! Keys are expanded anew for each packet. Their schedules would be several times the size of all else that
//! a phone's SAs hold, and a phone sends too seldom to find them in the cache.

use std::fmt;

use aes::cipher::{BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt, InnerIvInit};
use aes::{Aes128Dec, Aes128Enc, Block};
use aes_gcm::aead::consts::U12;
use aes_gcm::{AeadInOut, AesGcm};
use hmac::{EagerHash, Hmac, KeyInit, Mac};
use md5::Md5;
use sha1::Sha1;
use sha2::Sha256;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{HEADER_LEN, Suite};

type Gcm = AesGcm<Aes128Enc, U12>;

const SALT_LEN: usize = 4;
const HMAC_LEN: usize = Suite::Sha1.icv_len();

/// What the four SAs of one authentication share. It is wiped when it is dropped.
#[derive(Clone)]
pub struct Keys {
    suite: Suite,
    ck: Zeroizing<[u8; 16]>,
    /// IK, which HMAC pads with zeros as Annex I does. For GCM it starts with the salt instead.
    ik: Zeroizing<[u8; 16]>,
}

impl Keys {
    pub fn new(suite: Suite, ck: &[u8; 16], ik: &[u8; 16]) -> Self {
        let mut keys = Self { suite, ck: (*ck).into(), ik: (*ik).into() };
        if suite == Suite::Gcm {
            let key = Zeroizing::new([*ck, *ik]);
            // The KDF of TS 33.220 Annex B: FC, P0 and L0.
            let derived = hmac::<Sha256>(key.as_flattened(), b"\x59AES_GCM_SALT\x00\x0c").finalize();
            keys.ik[..SALT_LEN].copy_from_slice(&derived.as_bytes()[32 - SALT_LEN..]);
        }
        keys
    }

    /// For the store. This is not CK and IK as they came, so only `import` reads it.
    pub fn export(&self) -> [[u8; 16]; 2] {
        [*self.ck, *self.ik]
    }

    pub fn import(suite: Suite, [ck, ik]: &[[u8; 16]; 2]) -> Self {
        Self { suite, ck: (*ck).into(), ik: (*ik).into() }
    }

    pub fn suite(&self) -> Suite {
        self.suite
    }

    /// Encrypts a packet whose IV is still a nonce, and fills in its ICV.
    pub(super) fn protect(&self, packet: &mut [u8]) {
        let (covered, icv) = packet.split_at_mut(packet.len() - self.suite.icv_len());
        let (header, rest) = covered.split_at_mut(HEADER_LEN);
        if self.suite == Suite::Gcm {
            let (iv, text) = rest.split_at_mut(self.suite.iv_len());
            let tag = self.gcm().encrypt_inout_detached(&self.gcm_nonce(iv).into(), header, text.into());
            return icv.copy_from_slice(&tag.expect("GCM takes far more than a packet"));
        }
        if self.suite.is_cbc()
            && let ([iv, text @ ..], _) = Block::slice_as_chunks_mut(rest)
        {
            let aes = Aes128Enc::new((&*self.ck).into());
            // CBC needs an IV that nobody can predict (RFC 3602 §3, NIST SP 800-38A Appendix C).
            aes.encrypt_block(iv);
            cbc::Encryptor::inner_iv_init(aes, iv).encrypt_blocks(text);
        }
        icv.copy_from_slice(&self.hmac(covered));
    }

    /// The padded plaintext of a packet with a possible length, if its ICV is right.
    pub(super) fn unprotect<'a>(&self, packet: &'a mut [u8]) -> Option<&'a mut [u8]> {
        let (covered, icv) = packet.split_at_mut(packet.len() - self.suite.icv_len());
        if self.suite != Suite::Gcm && !bool::from(self.hmac(covered).ct_eq(icv)) {
            return None;
        }
        let (header, rest) = covered.split_at_mut(HEADER_LEN);
        let (iv, text) = rest.split_at_mut(self.suite.iv_len());
        if self.suite == Suite::Gcm {
            let (nonce, tag) = (self.gcm_nonce(iv).into(), (&*icv).try_into().ok()?);
            self.gcm().decrypt_inout_detached(&nonce, header, (&mut *text).into(), tag).ok()?;
        } else if self.suite.is_cbc() {
            cbc::Decryptor::inner_iv_init(Aes128Dec::new((&*self.ck).into()), (&*iv).try_into().ok()?)
                .decrypt_blocks(Block::slice_as_chunks_mut(text).0);
        }
        Some(text)
    }

    fn gcm(&self) -> Gcm {
        Gcm::new((&*self.ck).into())
    }

    /// RFC 4106 §4.
    fn gcm_nonce(&self, iv: &[u8]) -> [u8; 12] {
        let mut nonce = [0; 12];
        nonce[..SALT_LEN].copy_from_slice(&self.ik[..SALT_LEN]);
        nonce[SALT_LEN..].copy_from_slice(iv);
        nonce
    }

    fn hmac(&self, covered: &[u8]) -> [u8; HMAC_LEN] {
        let truncated = |whole: &[u8]| std::array::from_fn(|at| whole[at]);
        match self.suite {
            Suite::Md5 | Suite::Md5Cbc => truncated(hmac::<Md5>(&*self.ik, covered).finalize().as_bytes()),
            _ => truncated(hmac::<Sha1>(&*self.ik, covered).finalize().as_bytes()),
        }
    }
}

fn hmac<D: EagerHash>(key: &[u8], text: &[u8]) -> Hmac<D> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length").chain_update(text)
}

/// Shows no key.
impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").field("suite", &self.suite).finish_non_exhaustive()
    }
}
