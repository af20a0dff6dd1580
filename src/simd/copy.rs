//! Copying past the cache.

const LINE: usize = 64;

/// Whole cache lines.
#[repr(align(64))]
pub struct Lines<const LEN: usize>(pub [u8; LEN]);

impl<const LEN: usize> Lines<LEN> {
    /// Copies `bytes` to the start, and may zero the rest of their last line. For bytes that will hardly be read:
    /// it neither fetches the lines first nor pushes others out of the cache. Only this thread is sure to see them.
    #[inline]
    pub fn write_uncached(&mut self, bytes: &[u8]) {
        let ((whole, rest), mut last) = (bytes.as_chunks::<LINE>(), [0; LINE]);
        let lines = self.0.as_chunks_mut::<LINE>().0;
        // SAFETY: `Self` starts on a cache line, and so does each of these.
        lines[..whole.len()].iter_mut().zip(whole).for_each(|(to, from)| unsafe { write_line(to, from) });
        if !rest.is_empty() {
            last[..rest.len()].copy_from_slice(rest);
            // SAFETY: the same.
            unsafe { write_line(&mut lines[whole.len()], &last) };
        }
    }
}

/// # Safety
///
/// `to` is aligned to a cache line.
#[inline(always)]
unsafe fn write_line(to: &mut [u8; LINE], from: &[u8; LINE]) {
    #[cfg(not(target_arch = "x86_64"))]
    to.copy_from_slice(from);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it reads only `from` and writes only `to`, which is aligned. A core sees its own non-temporal stores
    // in program order. Without a fence another core may still see the earlier bytes, and any bytes are valid here.
    unsafe {
        std::arch::asm!(
            ".irp offset, 0, 16, 32, 48",
            "movdqu {bytes}, [{from} + \\offset]",
            "movntdq [{to} + \\offset], {bytes}",
            ".endr",
            from = in(reg) from.as_ptr(),
            to = in(reg) to.as_mut_ptr(),
            bytes = out(xmm_reg) _,
            options(nostack, preserves_flags),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_is_copied() {
        let (bytes, mut lines) = ((1..=255).cycle().take(256).collect::<Vec<u8>>(), Lines([0; 256]));
        for len in (0..=256).rev() {
            lines.write_uncached(&bytes[256 - len..]);
            assert_eq!(lines.0[..len], bytes[256 - len..]);
        }
    }
}
