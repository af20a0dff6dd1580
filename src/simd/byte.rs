//! Finding one byte, which triage does in every packet.

/// Like `memchr`, which has no AVX-512.
#[inline]
pub fn find_byte(wanted: u8, bytes: &[u8]) -> Option<usize> {
    // Processors that lack VBMI2 slow their clocks for such wide vectors.
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vbmi2") {
        // SAFETY: this processor has the instructions that the function is compiled for.
        return unsafe { with_avx512(wanted, bytes) };
    }
    memchr::memchr(wanted, bytes)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512bw")]
fn with_avx512(wanted: u8, bytes: &[u8]) -> Option<usize> {
    use std::arch::x86_64::{__m512i, _mm512_cmpeq_epi8_mask, _mm512_set1_epi8};

    const BLOCK: usize = 128;
    let Some(last) = bytes.last_chunk::<BLOCK>() else { return memchr::memchr(wanted, bytes) };
    let all_wanted = _mm512_set1_epi8(wanted as i8);
    let find_in = |block: &[u8; BLOCK]| {
        let [low, high]: [__m512i; 2] = zerocopy::transmute!(*block);
        let (low, high) = (_mm512_cmpeq_epi8_mask(low, all_wanted), _mm512_cmpeq_epi8_mask(high, all_wanted));
        (low | high != 0).then(|| (u128::from(high) << 64 | u128::from(low)).trailing_zeros() as usize)
    };
    for (number, block) in bytes.as_chunks().0.iter().enumerate() {
        if let Some(at) = find_in(block) {
            return Some(number * BLOCK + at);
        }
    }
    // The last block overlaps those that had no match.
    find_in(last).map(|at| bytes.len() - BLOCK + at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_match_is_found_at_every_place_and_length() {
        for len in 0..400 {
            for first in 0..=len {
                let bytes: Vec<_> = (0..len).map(|at| if at < first { b'x' } else { b'~' }).collect();
                assert_eq!(find_byte(b'~', &bytes), (first < len).then_some(first));
            }
        }
    }
}
