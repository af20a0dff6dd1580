//! Searches that memchr does not offer, or for which its call would cost more than the search.

use super::{Kernel, Vectors, Window, dispatch};

/// A few bytes in a row to look for. One without fields is compiled into the search as constants.
pub trait Needle {
    /// At most 32.
    const LEN: usize;

    /// Where it starts in a window. `at` gives the window so many bytes further on, up to `LEN - 1`.
    fn starts<'a, V: Vectors>(&self, vectors: V, at: impl Fn(usize) -> &'a Window) -> V::Lanes;
}

/// For each of some bytes in a row: a mask, and what the masked byte must be.
pub type Pattern<const N: usize> = [(u8, u8); N];

impl<const N: usize> Needle for Pattern<N> {
    const LEN: usize = N;

    #[inline(always)]
    fn starts<'a, V: Vectors>(&self, vectors: V, at: impl Fn(usize) -> &'a Window) -> V::Lanes {
        let mut lanes = vectors.like(at(0), self[0].0, self[0].1);
        for (offset, &(mask, value)) in self.iter().enumerate().skip(1) {
            lanes = lanes & vectors.like(at(offset), mask, value);
        }
        lanes
    }
}

/// The first answer of `accept`, which is asked about each place where the needle starts.
#[inline]
pub fn find_map<T>(bytes: &[u8], needle: impl Needle, accept: impl FnMut(usize) -> Option<T>) -> Option<T> {
    dispatch(FindMap(bytes, needle, accept))
}

struct FindMap<'a, N, F>(&'a [u8], N, F);

impl<N: Needle, T, F: FnMut(usize) -> Option<T>> Kernel for FindMap<'_, N, F> {
    type Output = Option<T>;

    #[inline(always)]
    fn run(self, vectors: impl Vectors) -> Option<T> {
        const HALF: usize = size_of::<Window>();
        const WIDTH: usize = 2 * HALF;
        let (mut bytes, needle, mut accept): (&[u8], _, _) = (self.0, self.1, self.2);
        // The places in a window that are to be looked at. The last window overlaps the one before.
        let mut fresh = u64::MAX;
        let mut padded;
        if bytes.len() < WIDTH + N::LEN - 1 {
            fresh = (2 << bytes.len().checked_sub(N::LEN)?) - 1;
            padded = [0; WIDTH + HALF];
            padded[..bytes.len()].copy_from_slice(bytes);
            bytes = &padded[..WIDTH + N::LEN - 1];
        }
        let (mut start, last) = (0, bytes.len() - (WIDTH + N::LEN - 1));
        loop {
            let run = &bytes[start..start + WIDTH + N::LEN - 1];
            let (low, high) = (
                needle.starts(
                    vectors,
                    #[inline(always)]
                    |offset| window(run, offset),
                ),
                needle.starts(
                    vectors,
                    #[inline(always)]
                    |offset| window(run, HALF + offset),
                ),
            );
            if vectors.bits(low | high) != 0 {
                let mut hits = fresh & (u64::from(vectors.bits(low)) | u64::from(vectors.bits(high)) << HALF);
                while hits != 0 {
                    if let Some(answer) = accept(start + hits.trailing_zeros() as usize) {
                        return Some(answer);
                    }
                    hits &= hits - 1;
                }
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

#[inline(always)]
fn window(run: &[u8], offset: usize) -> &Window {
    run[offset..].first_chunk().expect("a needle looks no further than its length")
}

/// How many spaces and control characters a text starts with.
#[inline]
pub fn blank(text: &[u8]) -> usize {
    struct Visible;

    impl Needle for Visible {
        const LEN: usize = 1;

        #[inline(always)]
        fn starts<'a, V: Vectors>(&self, vectors: V, at: impl Fn(usize) -> &'a Window) -> V::Lanes {
            vectors.at_least(at(0), b'!')
        }
    }

    match text.first() {
        Some(..=b' ') => find_map(text, Visible, Some).unwrap_or(text.len()),
        _ => 0,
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

            prop_assert_eq!(blank(&[b"\r\n\0 ".repeat(text.len() / 3), text.clone()].concat()), text.len() / 3 * 4);

            let mut found = Vec::new();
            find_map(&text, [(0xdf, b'A'), (0xff, b'b')], |at| -> Option<()> { found.push(at); None });
            let expected = (0..text.len()).filter(|at| matches!(text[*at..], [b'a' | b'A', b'b', ..]));
            prop_assert_eq!(found, expected.collect::<Vec<_>>());
        }
    }
}
