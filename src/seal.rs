//! Encrypts what nodes tell each other, directly or through Redis.

use aes::Aes256Enc;
use aes_gcm::aead::consts::U12;
use aes_gcm::{AeadInOut, AesGcm, KeyInit};

const NONCE_LEN: usize = 12;
const TAG_LEN: usize = 16;

/// AES-256-GCM. A sealed text is followed by its nonce and its tag.
pub struct Seal {
    cipher: AesGcm<Aes256Enc, U12>,
    /// Counts on from a random place, since all nodes have the same key.
    nonce: u128,
}

impl Seal {
    pub fn new(key: &[u8; 32]) -> std::io::Result<Self> {
        let mut nonce = [0; 16];
        getrandom::fill(&mut nonce).map_err(std::io::Error::other)?;
        Ok(Self { cipher: AesGcm::new(key.into()), nonce: u128::from_le_bytes(nonce) })
    }

    pub fn close(&mut self, text: &mut Vec<u8>) {
        self.nonce = self.nonce.wrapping_add(1);
        let nonce: [u8; NONCE_LEN] = std::array::from_fn(|at| self.nonce.to_le_bytes()[at]);
        let tag = self.cipher.encrypt_inout_detached(&nonce.into(), &[], text.as_mut_slice().into());
        text.extend(nonce);
        text.extend(tag.expect("GCM takes gigabytes"));
    }

    /// The text, if it was sealed with this key.
    pub fn open<'a>(&self, sealed: &'a mut [u8]) -> Option<&'a [u8]> {
        let (rest, &mut tag) = sealed.split_last_chunk_mut::<TAG_LEN>()?;
        let (text, &mut nonce) = rest.split_last_chunk_mut::<NONCE_LEN>()?;
        self.cipher.decrypt_inout_detached(&nonce.into(), &[], (&mut *text).into(), &tag.into()).ok()?;
        Some(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_key_opens_it_and_only_unchanged() {
        let mut seal = Seal::new(&[1; 32]).unwrap();
        let [mut sealed, again] = [(); 2].map(|()| {
            let mut text = b"a secret".to_vec();
            seal.close(&mut text);
            text
        });
        assert_ne!(sealed[..8], again[..8]);
        assert_eq!(Seal::new(&[2; 32]).unwrap().open(&mut sealed.clone()), None);
        for at in 0..sealed.len() {
            let mut altered = sealed.clone();
            assert_eq!(seal.open(&mut altered.clone()[..at]), None);
            altered[at] ^= 1;
            assert_eq!(seal.open(&mut altered), None);
        }
        assert_eq!(Seal::new(&[1; 32]).unwrap().open(&mut sealed), Some(&b"a secret"[..]));
    }
}
