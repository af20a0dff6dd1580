//! The floods that hold no SIP.

use crate::net::tcp::{self, Segment};
use crate::net::{Endpoint, Ip};

/// Linux's: an MSS of 1,460, selective acknowledgments, timestamps and a window scale.
const SYN_OPTIONS: [u8; 20] = [2, 4, 5, 0xb4, 4, 2, 8, 10, 0, 0, 0, 1, 0, 0, 0, 0, 1, 3, 3, 7];
/// An INVITE's worth of whole cipher blocks, with an IV and a check value of 12 bytes.
const ESP_BODY_LEN: usize = 60 * 16 + 16 + 12;

fn scramble(id: u64) -> u64 {
    id.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Replaces what `out` holds with the SYN of another connection for each `id`.
pub fn syn(from: Ip, target: Endpoint, id: u64, out: &mut Vec<u8>) {
    let random = scramble(id);
    let segment = Segment {
        source: Endpoint { ip: from, port: ((random >> 48) as u16).max(1024) },
        destination: target,
        sequence: (random >> 16) as u32,
        flags: tcp::SYN,
        options: &SYN_OPTIONS,
        ..Segment::default()
    };
    out.resize(segment.wire_len(), 0);
    segment.emit(out);
}

/// The same with an ESP packet (RFC 4303 §2) that no key opens. Without `spi` it has a random one.
pub fn esp(spi: Option<u32>, id: u64, out: &mut Vec<u8>) {
    let random = scramble(id);
    // Far ahead, so that the replay window does not spare the target the cryptography.
    let sequence = random as u32 | 1 << 30;
    out.clear();
    out.extend([spi.unwrap_or((random >> 32) as u32), sequence].map(u32::to_be_bytes).as_flattened());
    out.resize(out.len() + ESP_BODY_LEN, id as u8);
}
