//! What was dialled, out of a tel, sip or sips URI (RFC 3966, RFC 3261 §19.1.6, RFC 4967).

use memchr::{memchr, memchr2};

use super::{Screening, strip_prefix_ignoring_case};
use crate::simd;

/// The most characters of a number, separators included: twice the longest prefix and number.
pub const LONGEST_DIALLED: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    Sip,
    Tel,
}

impl Scheme {
    /// The scheme, and what follows its colon.
    #[inline]
    pub fn split(uri: &[u8]) -> Option<(Self, &[u8])> {
        const SIP: u32 = u32::from_le_bytes(*b"sip:");
        const SIPS: u32 = u32::from_le_bytes(*b"sips");
        const SIP_UPPER_S: u32 = u32::from_le_bytes(*b"sipS");
        const TEL: u32 = u32::from_le_bytes(*b"tel:");
        const THREE_IN_LOWER_CASE: u32 = u32::from_le_bytes([0x20, 0x20, 0x20, 0]);

        let (head, rest) = uri.split_first_chunk()?;
        match u32::from_le_bytes(*head) | THREE_IN_LOWER_CASE {
            SIP => Some((Self::Sip, rest)),
            TEL => Some((Self::Tel, rest)),
            SIPS | SIP_UPPER_S => Some((Self::Sip, rest.strip_prefix(b":")?)),
            _ => None,
        }
    }
}

/// The number or user name, still escaped, without its parameters or a password.
pub struct UserPart<'a> {
    escaped: &'a [u8],
    /// The host and the URI's parameters.
    after: &'a [u8],
}

impl<'a> UserPart<'a> {
    pub fn of(scheme: Scheme, rest: &'a [u8]) -> Option<Self> {
        let (user, after) = match (memchr(b'@', rest), scheme) {
            (Some(at), _) => rest.split_at(at),
            (None, Scheme::Tel) => (rest, &[][..]),
            (None, Scheme::Sip) => return None,
        };
        let end = if scheme == Scheme::Sip { memchr2(b';', b':', user) } else { memchr(b';', user) };
        Some(Self { escaped: &user[..end.unwrap_or(user.len())], after })
    }

    /// The keys that were pressed. A dial string spells `*` and `#` as letters, and what follows its first
    /// pause or wait is sent once the call is up (RFC 4967 §4).
    pub fn keys(&self) -> impl Iterator<Item = u8> {
        let mut known = None;
        let mut is_dial_string = move || *known.get_or_insert_with(|| self.is_dial_string());
        // Past the limit comes something that is no key, and so matches nothing.
        let limited =
            self.decoded().enumerate().map(|(at, byte)| if at < LONGEST_DIALLED { byte } else { b'?' });
        limited.filter(|&byte| !is_separator(byte)).map_while(move |byte| match byte.to_ascii_uppercase() {
            b'E' if is_dial_string() => Some(b'*'),
            b'F' if is_dial_string() => Some(b'#'),
            b'P' | b'X' if is_dial_string() => None,
            _ => Some(byte),
        })
    }

    /// Whether this is the user `name`, which is given in lower case.
    pub fn is(&self, name: &str) -> bool {
        self.decoded().map(|byte| byte.to_ascii_lowercase()).eq(name.bytes())
    }

    fn is_dial_string(&self) -> bool {
        let mut parameters = self.after.split(|byte| b";?".contains(byte)).skip(1);
        parameters.any(|parameter| parameter.eq_ignore_ascii_case(b"user=dialstring"))
    }

    fn decoded(&self) -> impl Iterator<Item = u8> {
        let mut rest = self.escaped;
        std::iter::from_fn(move || {
            let byte;
            (byte, rest) = next_decoded(rest)?;
            Some(byte)
        })
    }
}

/// Whether a user part that is an emergency number or an alias so far ends where `after` starts.
#[inline]
pub fn screen_end(scheme: Scheme, after: &[u8]) -> Screening {
    /// Room for a phone-context.
    const LONGEST_PARAMETERS: usize = 96;
    match (scheme, after) {
        (_, [b'@', ..]) | (Scheme::Tel, [] | [b';' | b' ' | b'\t' | b'\r' | b'\n', ..]) => {
            Screening::Emergency
        }
        (Scheme::Sip, [b';' | b':', ..]) => {
            let near = &after[..after.len().min(LONGEST_PARAMETERS)];
            match simd::position(near, *b"@ \t\r\n").map(|at| near[at]) {
                Some(b'@') => Screening::Emergency,
                Some(_) => Screening::Ordinary,
                None => Screening::Undecided,
            }
        }
        (Scheme::Tel, [b'>', ..]) => Screening::Undecided,
        _ => Screening::Ordinary,
    }
}

/// A visual separator (RFC 3966 §5.1.1).
pub const fn is_separator(byte: u8) -> bool {
    matches!(byte, b'-' | b'.' | b'(' | b')')
}

/// The first byte, with one escape undone, and what follows it.
#[inline]
pub fn next_decoded(text: &[u8]) -> Option<(u8, &[u8])> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    if let [b'%', high, low, rest @ ..] = text
        && let (Some(high), Some(low)) = (hex(*high), hex(*low))
    {
        return Some((high << 4 | low, rest));
    }
    text.split_first().map(|(&byte, rest)| (byte, rest))
}

/// Whether a user part may be `name`, given the message from the user part on.
pub fn may_start_with(user_and_rest: &[u8], name: &str) -> bool {
    strip_prefix_ignoring_case(user_and_rest, name).is_some()
        || user_and_rest.iter().take(name.len()).any(|&byte| byte == b'%')
}
