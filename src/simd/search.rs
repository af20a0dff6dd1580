//! Searches that memchr does not offer, or for which its call would cost more than the search.

use super::{Kernel, Vectors, Window, dispatch};

/// For each of some bytes in a row: a mask, and what the masked byte must be.
pub type Pattern<const N: usize> = [(u8, u8); N];

/// The first answer of `accept`, which is asked about each place where the pattern starts.
#[inline]
pub fn find_map<const N: usize, T>(
    bytes: &[u8],
    pattern: Pattern<N>,
    accept: impl FnMut(usize) -> Option<T>,
) -> Option<T> {
    dispatch(FindMap(bytes, pattern, accept))
}

struct FindMap<'a, const N: usize, F>(&'a [u8], Pattern<N>, F);

impl<const N: usize, T, F: FnMut(usize) -> Option<T>> Kernel for FindMap<'_, N, F> {
    type Output = Option<T>;

    #[inline(always)]
    fn run(self, vectors: impl Vectors) -> Option<T> {
        const HALF: usize = size_of::<Window>();
        const WIDTH: usize = 2 * HALF;
        let Self(bytes, pattern, mut accept) = self;
        let Some(last) = bytes.len().checked_sub(WIDTH + N - 1) else {
            let fits = |run: &[u8]| run.iter().zip(pattern).all(|(byte, (mask, value))| byte & mask == value);
            return bytes.windows(N).enumerate().filter(|(_, run)| fits(run)).find_map(|(at, _)| accept(at));
        };
        let mut start = 0;
        // The last window overlaps the one before.
        let mut fresh = u64::MAX;
        loop {
            let (run, mut hits) = (&bytes[start..start + WIDTH + N - 1], fresh);
            for (offset, &(mask, value)) in pattern.iter().enumerate() {
                let (low, high) = (run[offset..].first_chunk()?, run[offset + HALF..].first_chunk()?);
                hits &= u64::from(vectors.like(low, mask, value))
                    | u64::from(vectors.like(high, mask, value)) << HALF;
            }
            while hits != 0 {
                if let Some(answer) = accept(start + hits.trailing_zeros() as usize) {
                    return Some(answer);
                }
                hits &= hits - 1;
            }
            start += WIDTH;
            if start > last {
                std::hint::cold_path();
                fresh = u64::MAX.checked_shl((start - last) as u32)?;
                start = last;
            }
        }
    }
}

/// Where the first of these bytes is, in a text of a line or so.
#[inline(always)]
pub fn position<const N: usize>(text: &[u8], wanted: [u8; N]) -> Option<usize> {
    first(text, |lane| wanted.iter().fold(false, |found, byte| found | (lane == *byte)))
}

/// How many letters, digits, hyphens and dots a text starts with.
#[inline(always)]
pub fn host_like(text: &[u8]) -> usize {
    let within = |lane: u8, first: u8, count: u8| lane.wrapping_sub(first) < count;
    let ends = |lane: u8| !(within(lane | 0x20, b'a', 26) | within(lane, b'0', 10) | within(lane, b'-', 2));
    first(text, ends).unwrap_or(text.len())
}

/// How many bytes a text has before its first space or control character.
#[inline(always)]
pub fn visible(text: &[u8]) -> usize {
    first(text, |lane| lane <= b' ').unwrap_or(text.len())
}

/// Sixteen bytes at a time, which every processor can do. `holds` must have no branch.
#[inline(always)]
fn first(text: &[u8], holds: impl Fn(u8) -> bool) -> Option<usize> {
    let Some(last) = text.len().checked_sub(16) else { return text.iter().position(|byte| holds(*byte)) };
    let mut start = 0;
    loop {
        let mut lanes: [u8; 16] = *text[start..].first_chunk()?;
        for lane in &mut lanes {
            *lane = 0u8.wrapping_sub(holds(*lane).into());
        }
        match top_bits(lanes) {
            0 if start == last => return None,
            0 => start = last.min(start + 16),
            hits => return Some(start + hits.trailing_zeros() as usize),
        }
    }
}

#[inline(always)]
fn top_bits(lanes: [u8; 16]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE2, and this instruction touches no memory.
    return unsafe { std::arch::x86_64::_mm_movemask_epi8(zerocopy::transmute!(lanes)) as u32 };
    #[cfg(not(target_arch = "x86_64"))]
    lanes.iter().rev().fold(0, |bits, lane| bits << 1 | u32::from(lane >> 7))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn each_search_agrees_with_plain_code(start in "[a-zA-Z0-9.-]{0,40}", rest in "[ab/:@`{é,\\[]{0,90}") {
            let text = [start, rest].concat().into_bytes();
            prop_assert_eq!(position(&text, *b":@"), memchr::memchr2(b':', b'@', &text));
            let plain = text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(byte));
            prop_assert_eq!(host_like(&text), plain.count());

            let mut found = Vec::new();
            find_map(&text, [(0xdf, b'A'), (0xff, b'b')], |at| -> Option<()> { found.push(at); None });
            let expected = (0..text.len()).filter(|at| matches!(text[*at..], [b'a' | b'A', b'b', ..]));
            prop_assert_eq!(found, expected.collect::<Vec<_>>());
        }
    }
}
