//! Editing by splicing: every byte that is not named stays as it was.

use std::io::Write as _;
use std::net::IpAddr;

/// Appends pieces of a message. None of it allocates while the buffer has capacity.
pub trait Write {
    fn put(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self;

    fn number(&mut self, mut value: u64) -> &mut Self {
        let mut digits = [0; 20];
        let mut at = digits.len();
        loop {
            at -= 1;
            digits[at] = b'0' + (value % 10) as u8;
            value /= 10;
            if value == 0 {
                return self.put(&digits[at..]);
            }
        }
    }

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
        self.put(&text[..len])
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
    let digit = |half: u8| if half < 10 { b'0' + half } else { b'a' - 10 + half };
    zerocopy::transmute!(value.to_be_bytes().map(|byte| [digit(byte >> 4), digit(byte & 15)]))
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
    #[inline]
    fn put(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.extend_from_slice(bytes.as_ref());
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
        fn addresses_read_as_the_standard_library_writes_them(ip: IpAddr, port: u16) {
            let expected = std::net::SocketAddr::new(ip, port).to_string();
            prop_assert_eq!(Vec::new().host_port(ip, port).clone(), expected.into_bytes());
        }
    }
}
