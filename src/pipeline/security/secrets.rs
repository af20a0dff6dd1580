//! CK and IK, as the core's challenge holds them (TS 24.229 §7.2A.1).

use std::borrow::Cow;
use std::ops::Range;

use zeroize::Zeroizing;

use crate::net::esp::{Keys, Suite};
use crate::sip::{self, is_token};

/// The keys in the value of a WWW-Authenticate.
pub fn keys_in(challenge: &[u8], suite: Suite) -> Option<Keys> {
    let key = |name| {
        let (pairs, []) = sip::auth_params(challenge, name).next()?.as_chunks::<2>() else { return None };
        let mut key = Zeroizing::new([0; 16]);
        let digit = |byte: u8| char::from(byte).to_digit(16);
        for (byte, &[high, low]) in key.iter_mut().zip(pairs) {
            *byte = (digit(high)? << 4 | digit(low)?) as u8;
        }
        (pairs.len() == key.len()).then_some(key)
    };
    Some(Keys::new(suite, &*key("ck")?, &*key("ik")?))
}

/// Where the digits of keys are. It does not parse, so it serves for broken text too.
pub fn find_keys(text: &[u8]) -> impl Iterator<Item = Range<usize>> {
    /// Anything shorter is some other parameter.
    const LEAST_DIGITS: usize = 16;
    memchr::memchr_iter(b'=', text).filter_map(|equals| {
        let [before @ .., b'c' | b'C' | b'i' | b'I', b'k' | b'K'] = text[..equals].trim_ascii_end() else {
            return None;
        };
        let is_filler = |byte: &&u8| byte.is_ascii_whitespace() || **byte == b'"';
        let start = equals + 1 + text[equals + 1..].iter().take_while(is_filler).count();
        let digits = text[start..].iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
        (digits >= LEAST_DIGITS && !before.last().is_some_and(|byte| is_token(*byte)))
            .then_some(start..start + digits)
    })
}

/// A message with `x` for each digit of its keys.
pub fn blank_keys(message: &[u8]) -> Cow<'_, [u8]> {
    let mut blanked = Cow::Borrowed(message);
    find_keys(message).for_each(|digits| blanked.to_mut()[digits].fill(b'x'));
    blanked
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "00112233445566778899aAbBcCdDeEfF";

    #[test]
    fn keys_are_found_and_blanked_however_they_are_written() {
        for form in ["Digest ck=\"K\",ik=\"K\"", "Digest nonce=\"ck=1,\", IK = K,\r\n\tCk=\r\n \"K\""] {
            let challenge = form.replace("\"K", &format!("\"{KEY}")).replace(" K", &format!(" {KEY}"));
            assert!(keys_in(challenge.as_bytes(), Suite::Gcm).is_some());
            assert_eq!(blank_keys(challenge.as_bytes()), challenge.replace(KEY, &"x".repeat(32)).as_bytes());
        }
        let other = format!("Digest hack={KEY},ck=12");
        assert_eq!(blank_keys(other.as_bytes()), other.as_bytes());
    }

    #[test]
    fn a_key_has_128_bits() {
        for ik in [&KEY[1..], &KEY[2..], &format!("{KEY}00"), &KEY.replace('0', "g"), ""] {
            assert!(keys_in(format!("Digest ck={KEY},ik={ik}").as_bytes(), Suite::Sha1).is_none());
        }
    }
}
