//! Editing by splicing: every byte that is not named stays as it was.

use std::io::Write as _;
use std::net::IpAddr;

/// Appends pieces of a message. None of it allocates while the buffer has capacity.
pub trait Write {
    fn put(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self;

    /// The first `len` of `bytes`. A copy of fixed size needs no call.
    fn put_start<const N: usize>(&mut self, bytes: [u8; N], len: usize) -> &mut Self;

    #[inline]
    fn number(&mut self, mut value: u64) -> &mut Self {
        let (mut digits, len) = ([0; 20], value.checked_ilog10().unwrap_or(0) as usize + 1);
        for digit in digits[..len].iter_mut().rev() {
            (*digit, value) = (b'0' + (value % 10) as u8, value / 10);
        }
        self.put_start(digits, len)
    }

    #[inline]
    fn hex(&mut self, value: u64) -> &mut Self {
        self.put(hex(value))
    }

    /// An address without brackets, as `received` has it (RFC 5118 §4.5).
    fn ip(&mut self, ip: IpAddr) -> &mut Self {
        let mut text = [0; 48];
        let len = match ip {
            IpAddr::V4(ip) => dotted(ip.octets(), &mut text) - 1,
            IpAddr::V6(ip) => {
                let mut rest = &mut text[..];
                write!(rest, "{ip}").map_or(0, |()| 48 - rest.len())
            }
        };
        self.put_start(text, len)
    }

    fn host_port(&mut self, ip: IpAddr, port: u16) -> &mut Self {
        match ip {
            IpAddr::V4(_) => self.ip(ip).put(":").number(port.into()),
            IpAddr::V6(_) => self.put("[").ip(ip).put("]:").number(port.into()),
        }
    }
}

#[inline]
pub fn hex(value: u64) -> [u8; 16] {
    const ONES: u64 = u64::MAX / 255;
    // Gives each four bits a byte of their own, and makes digits of all eight at once.
    let digits = |half: u64| {
        let spread = (half | half << 16) & 0x0000_ffff_0000_ffff;
        let spread = (spread | spread << 8) & 0x00ff_00ff_00ff_00ff;
        let spread = (spread | spread << 4) & (15 * ONES);
        let letters = (spread + 6 * ONES) >> 4 & ONES;
        (spread + u64::from(b'0') * ONES + u64::from(b'a' - b'0' - 10) * letters).to_be_bytes()
    };
    zerocopy::transmute!([digits(value >> 32), digits(value & 0xffff_ffff)])
}

/// Writes each octet and a dot, several times faster than `Display`.
fn dotted(octets: [u8; 4], text: &mut [u8; 48]) -> usize {
    octets.iter().fold(0, |at, octet| {
        let zeros = usize::from(*octet < 100) + usize::from(*octet < 10);
        let digits =
            u32::from_le_bytes([b'0' + octet / 100, b'0' + octet / 10 % 10, b'0' + octet % 10, b'.']);
        text[at..at + 4].copy_from_slice(&(digits >> (8 * zeros)).to_le_bytes());
        at + 4 - zeros
    })
}

impl Write for Vec<u8> {
    #[inline(always)]
    fn put(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.extend_from_slice(bytes.as_ref());
        self
    }

    #[inline(always)]
    fn put_start<const N: usize>(&mut self, bytes: [u8; N], len: usize) -> &mut Self {
        let end = self.len() + len;
        self.put(bytes).truncate(end);
        self
    }
}

/// Copies a source to a buffer, with changes. They name parts of the source, in its order.
pub struct Splice<'a> {
    rest: &'a [u8],
    out: &'a mut Vec<u8>,
}

impl<'a> Splice<'a> {
    pub fn new(source: &'a [u8], out: &'a mut Vec<u8>) -> Self {
        Self { rest: source, out }
    }

    /// Leaves `part` out. What is then written to the buffer takes its place.
    #[inline]
    pub fn cut(&mut self, part: &[u8]) -> &mut Vec<u8> {
        let start = part.as_ptr().addr().wrapping_sub(self.rest.as_ptr().addr());
        debug_assert!(start <= self.rest.len(), "the part is not ahead in the source");
        if let Some((kept, rest)) = self.rest.split_at_checked(start) {
            self.out.put(kept);
            self.rest = rest.get(part.len()..).unwrap_or_default();
        }
        self.out
    }

    /// Copies to the end of `part`. What is then written to the buffer follows it.
    #[inline]
    pub fn after(&mut self, part: &[u8]) -> &mut Vec<u8> {
        self.cut(&part[part.len()..])
    }

    /// Copies what is left.
    pub fn finish(self) -> &'a mut Vec<u8> {
        self.out.put(self.rest)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_the_named_parts_change() {
        let (source, mut out) = (b"one two three", Vec::new());
        let mut splice = Splice::new(source, &mut out);
        splice.after(&source[..3]).put("!");
        splice.cut(&source[4..7]).number(2);
        assert_eq!(splice.finish(), b"one! 2 three");
    }

    proptest! {
        #[test]
        fn numbers_read_as_the_standard_library_writes_them(value: u64, shift in 0..64) {
            let (value, mut out) = (value >> shift, Vec::new());
            out.number(value).hex(value);
            prop_assert_eq!(out, format!("{value}{value:016x}").into_bytes());
        }

        #[test]
        fn addresses_read_as_the_standard_library_writes_them(ip: IpAddr, port: u16) {
            let expected = std::net::SocketAddr::new(ip, port).to_string();
            prop_assert_eq!(Vec::new().host_port(ip, port).clone(), expected.into_bytes());
        }
    }
}
