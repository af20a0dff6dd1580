//! Vector kernels, chosen at run time so that one binary runs everywhere.
#![allow(unsafe_code)]

mod byte;
mod copy;
mod search;

use std::ops::{BitAnd, BitOr};

pub use byte::find_byte;
pub use copy::Lines;
pub use search::{Needle, blank, find_map, host_like, position, visible};

/// The bytes that one vector holds.
pub type Window = [u8; 32];

/// Questions about each byte of a window. Bit `n` of an answer stands for byte `n`.
pub trait Vectors: Copy {
    /// An answer that is still in a vector register, where several are cheap to combine.
    type Lanes: Copy + BitAnd<Output = Self::Lanes> + BitOr<Output = Self::Lanes>;

    fn bits(self, lanes: Self::Lanes) -> u32;

    fn equal(self, window: &Window, byte: u8) -> u32;

    /// Where the bits of `mask` are as in `value`.
    fn like(self, window: &Window, mask: u8, value: u8) -> Self::Lanes;

    fn at_least(self, window: &Window, byte: u8) -> Self::Lanes;

    /// Letters, digits and hyphens.
    fn word_like(self, window: &Window) -> u32;

    /// Where `window`, with the case bit set, is the same as `lower`.
    fn spelled_like(self, window: &Window, lower: &Window) -> u32;
}

/// Code that is compiled once for each instruction set. `run` must be `#[inline(always)]` for that.
pub trait Kernel {
    type Output;

    fn run(self, vectors: impl Vectors) -> Self::Output;
}

#[inline]
pub fn dispatch<K: Kernel>(kernel: K) -> K::Output {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("popcnt")
    {
        // SAFETY: this processor has the instructions that `avx2::run` is compiled for.
        return unsafe { avx2::run(kernel) };
    }
    kernel.run(Portable)
}

#[derive(Clone, Copy)]
pub struct Portable;

impl Portable {
    fn mask(holds: impl Fn(usize) -> bool) -> u32 {
        (0..size_of::<Window>()).fold(0, |mask, at| mask | u32::from(holds(at)) << at)
    }
}

impl Vectors for Portable {
    type Lanes = u32;

    fn bits(self, lanes: u32) -> u32 {
        lanes
    }

    fn at_least(self, window: &Window, byte: u8) -> u32 {
        Self::mask(|at| window[at] >= byte)
    }

    fn equal(self, window: &Window, byte: u8) -> u32 {
        Self::mask(|at| window[at] == byte)
    }

    fn like(self, window: &Window, mask: u8, value: u8) -> u32 {
        Self::mask(|at| window[at] & mask == value)
    }

    fn word_like(self, window: &Window) -> u32 {
        Self::mask(|at| window[at].is_ascii_alphanumeric() || window[at] == b'-')
    }

    fn spelled_like(self, window: &Window, lower: &Window) -> u32 {
        Self::mask(|at| window[at] | 0x20 == lower[at])
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;
    use std::ops::{BitAnd, BitOr};

    use super::{Kernel, Vectors, Window};

    /// Proof that the processor has AVX2: only `run` makes one.
    #[derive(Clone, Copy)]
    struct Avx2;

    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    pub fn run<K: Kernel>(kernel: K) -> K::Output {
        kernel.run(Avx2)
    }

    #[inline(always)]
    fn load(window: &Window) -> __m256i {
        zerocopy::transmute!(*window)
    }

    /// Only an [`Avx2`] makes these, so they prove the same.
    #[derive(Clone, Copy)]
    struct Lanes(__m256i);

    impl BitAnd for Lanes {
        type Output = Self;

        #[inline(always)]
        fn bitand(self, other: Self) -> Self {
            // SAFETY: `self` proves AVX2, and this instruction touches no memory.
            Self(unsafe { _mm256_and_si256(self.0, other.0) })
        }
    }

    impl BitOr for Lanes {
        type Output = Self;

        #[inline(always)]
        fn bitor(self, other: Self) -> Self {
            // SAFETY: as in `bitand`.
            Self(unsafe { _mm256_or_si256(self.0, other.0) })
        }
    }

    impl Vectors for Avx2 {
        type Lanes = Lanes;

        #[inline(always)]
        fn bits(self, lanes: Lanes) -> u32 {
            // SAFETY: as in `equal`.
            unsafe { _mm256_movemask_epi8(lanes.0) as u32 }
        }

        #[inline(always)]
        fn at_least(self, window: &Window, byte: u8) -> Lanes {
            // SAFETY: as in `equal`.
            Lanes(unsafe {
                _mm256_cmpeq_epi8(_mm256_max_epu8(load(window), load(&[byte; 32])), load(window))
            })
        }

        #[inline(always)]
        fn equal(self, window: &Window, byte: u8) -> u32 {
            // SAFETY: `self` proves AVX2, and these instructions touch no memory.
            unsafe { _mm256_movemask_epi8(_mm256_cmpeq_epi8(load(window), load(&[byte; 32]))) as u32 }
        }

        #[inline(always)]
        fn like(self, window: &Window, mask: u8, value: u8) -> Lanes {
            // SAFETY: as in `equal`.
            Lanes(unsafe {
                _mm256_cmpeq_epi8(_mm256_and_si256(load(window), load(&[mask; 32])), load(&[value; 32]))
            })
        }

        #[inline(always)]
        fn word_like(self, window: &Window) -> u32 {
            // SAFETY: as in `equal`.
            unsafe {
                let bytes = load(window);
                // The subtraction moves a range to the lowest signed values, so one comparison tests it.
                let letters =
                    _mm256_sub_epi8(_mm256_or_si256(bytes, load(&[0x20; 32])), load(&[b'a' + 128; 32]));
                let letters = _mm256_cmpgt_epi8(load(&[128 + 26; 32]), letters);
                let digits = _mm256_sub_epi8(bytes, load(&[b'0' + 128; 32]));
                let digits = _mm256_cmpgt_epi8(load(&[128 + 10; 32]), digits);
                let hyphens = _mm256_cmpeq_epi8(bytes, load(&[b'-'; 32]));
                _mm256_movemask_epi8(_mm256_or_si256(_mm256_or_si256(letters, digits), hyphens)) as u32
            }
        }

        #[inline(always)]
        fn spelled_like(self, window: &Window, lower: &Window) -> u32 {
            // SAFETY: as in `equal`.
            unsafe {
                let folded = _mm256_or_si256(load(window), load(&[0x20; 32]));
                _mm256_movemask_epi8(_mm256_cmpeq_epi8(folded, load(lower))) as u32
            }
        }
    }
}

/// The sum of `bytes` as 32-bit words in the machine's byte order, the last one padded with zeros.
#[inline]
pub fn sum_words(bytes: &[u8]) -> u64 {
    struct SumWords<'a>(&'a [u8]);

    impl Kernel for SumWords<'_> {
        type Output = u64;

        #[inline(always)]
        fn run(self, _: impl Vectors) -> u64 {
            let halves = |pair: u64| (pair >> 32) + (pair & 0xffff_ffff);
            let (pairs, rest) = self.0.as_chunks::<8>();
            let last = match self.0.last_chunk() {
                Some(end) => u64::from_le_bytes(*end).checked_shr(64 - 8 * rest.len() as u32).unwrap_or(0),
                None => rest.iter().rev().fold(0, |pair, &byte| pair << 8 | u64::from(byte)),
            };
            pairs.iter().map(|pair| halves(u64::from_ne_bytes(*pair))).sum::<u64>() + halves(last.to_le())
        }
    }

    // For a header, the call would cost more than the vectors save.
    if bytes.len() <= 64 { SumWords(bytes).run(Portable) } else { dispatch(SumWords(bytes)) }
}

/// How many of the bytes in a text's whole windows are one of these.
#[inline]
pub fn count<const N: usize>(text: &[u8], wanted: [u8; N]) -> usize {
    struct Count<'a, const N: usize>(&'a [u8], [u8; N]);

    impl<const N: usize> Kernel for Count<'_, N> {
        type Output = usize;

        #[inline(always)]
        fn run(self, vectors: impl Vectors) -> usize {
            let mut count = 0;
            for window in self.0.as_chunks().0 {
                let mut hits = 0;
                for byte in self.1 {
                    hits |= vectors.equal(window, byte);
                }
                count += hits.count_ones() as usize;
            }
            count
        }
    }

    dispatch(Count(text, wanted))
}

/// Starts to bring `place` into the cache.
#[inline(always)]
pub fn prefetch<T>(place: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch neither faults nor changes memory.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(
            std::ptr::from_ref(place).cast(),
        );
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = place;
}

/// A table for random access. All of it is resident from the start, on huge pages where the kernel
/// offers them, so that a flood causes neither page faults nor a TLB miss for each packet.
pub fn resident<T>(len: usize, fill: impl FnMut() -> T) -> Box<[T]> {
    const PAGE: usize = 4096;
    let mut table = Vec::<T>::with_capacity(len);
    let start = table.as_mut_ptr().cast::<u8>();
    let skip = start.align_offset(PAGE);
    if let Some(bytes) = (len * size_of::<T>()).checked_sub(skip) {
        // SAFETY: the range lies inside the allocation, and this advice does not change what it holds.
        unsafe { libc::madvise(start.wrapping_add(skip).cast(), bytes / PAGE * PAGE, libc::MADV_HUGEPAGE) };
    }
    // The compiler must not see that zeros go into fresh memory, or it would leave the pages untouched.
    std::hint::black_box(&mut table).resize_with(len, fill);
    table.into_boxed_slice()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    struct Ask<'a>(&'a Window, &'a Window);

    impl Kernel for Ask<'_> {
        type Output = [u32; 5];

        #[inline(always)]
        fn run(self, vectors: impl Vectors) -> [u32; 5] {
            [
                vectors.equal(self.0, self.0[7]),
                vectors.bits(vectors.like(self.0, 0x55, self.0[7] & 0x55) | vectors.like(self.0, 3, 1)),
                vectors.bits(vectors.at_least(self.0, self.0[7]) & vectors.like(self.0, 1, 1)),
                vectors.word_like(self.0),
                vectors.spelled_like(self.0, self.1),
            ]
        }
    }

    proptest! {
        #[test]
        fn vectors_agree_with_plain_code(window: Window) {
            let lower = window.map(|byte| byte.to_ascii_lowercase());
            prop_assert_eq!(dispatch(Ask(&window, &lower)), Ask(&window, &lower).run(Portable));
        }

        #[test]
        fn bytes_are_counted(text in "[a;,]{64}") {
            prop_assert_eq!(count(text.as_bytes(), *b";,"), text.matches([';', ',']).count());
        }

        #[test]
        fn words_are_summed_with_a_padded_tail(bytes in prop::collection::vec(any::<u8>(), 0..300)) {
            let word = |chunk: &[u8]| u32::from_ne_bytes(std::array::from_fn(|at| *chunk.get(at).unwrap_or(&0)));
            prop_assert_eq!(sum_words(&bytes), bytes.chunks(4).map(word).map(u64::from).sum::<u64>());
        }
    }
}
