//! What an ISIM does with a challenge (TS 33.102 §6.3.3, RFC 3310 §3).

use std::cell::Cell;

use base64_simd::STANDARD as BASE64;

use super::milenage::{Milenage, Vector};

/// The low bits of a sequence number say which others it has to exceed (TS 33.102 Annex C.3).
const SLOTS: usize = 32;

pub struct SimCard {
    milenage: Milenage,
    /// The highest sequence numbers since the process began.
    accepted: [Cell<Option<u64>>; SLOTS],
}

pub enum Verdict {
    Accepted(Vector),
    /// With the `auts` that lets the network catch up.
    OutOfSync(String),
}

impl SimCard {
    pub fn new(milenage: Milenage) -> Self {
        Self { milenage, accepted: Default::default() }
    }

    /// A nonce is RAND, AUTN and perhaps data of the server's, in base64.
    pub fn authenticate(&self, nonce: &str) -> Result<Verdict, &'static str> {
        let bytes = base64_simd::forgiving_decode_to_vec(nonce.as_bytes()).unwrap_or_default();
        let [rand, autn, ..] = bytes.as_chunks().0 else { return Err("the nonce holds no RAND and AUTN") };
        let [rand, autn] = [*rand, *autn].map(u128::from_be_bytes);
        let vector = self.milenage.vector(rand);
        let (sqn, amf, mac) = ((autn >> 80) as u64 ^ vector.ak, (autn >> 64) as u16, autn as u64);
        if self.milenage.macs(rand, sqn, amf).0 != mac {
            return Err("the challenge was not made with this K and OP or OPc");
        }
        let slot = &self.accepted[sqn as usize % SLOTS];
        if slot.get() < Some(sqn) {
            slot.set(Some(sqn));
            return Ok(Verdict::Accepted(vector));
        }
        let highest = self.accepted.iter().filter_map(Cell::get).max().unwrap_or(sqn);
        let (masked, mac) = (highest ^ vector.resync_ak, self.milenage.macs(rand, highest, 0).1);
        Ok(Verdict::OutOfSync(
            BASE64.encode_to_string([&masked.to_be_bytes()[2..], &mac.to_be_bytes()].concat()),
        ))
    }
}
