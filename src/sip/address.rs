//! The value of From, To, Contact, Route and their like (RFC 3261 §20.10).

use super::Params;
use super::text::{is_token, split_quoted, split_while};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address<'a> {
    pub uri: &'a [u8],
    /// The header's parameters, not the URI's.
    pub params: Params<'a>,
}

impl<'a> Address<'a> {
    #[inline]
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        // Phones leave the quotes off display names in their own scripts.
        let unquoted = |byte: u8| is_token(byte) || byte.is_ascii_whitespace() || !byte.is_ascii();
        let rest = match text {
            [b'"', ..] => split_quoted(text)?.1.trim_ascii_start(),
            _ => split_while(text, unquoted).1,
        };
        let (uri, params) = match rest {
            [b'<', inside @ ..] => {
                let end = memchr::memchr(b'>', inside)?;
                (inside[..end].trim_ascii(), &inside[end + 1..])
            }
            // Without brackets, the first semicolon ends the URI.
            [b':', ..] => split_while(text, |byte| byte != b';' && !byte.is_ascii_whitespace()),
            _ => return None,
        };
        let well_formed = !uri.is_empty() && matches!(params.trim_ascii_start(), [] | [b';', ..]);
        well_formed.then_some(Self { uri, params: Params(params) })
    }

    #[inline]
    pub fn tag(&self) -> Option<&'a [u8]> {
        self.params.get("tag")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_is_a_parameter_of_the_header_only() {
        let read =
            |text: &'static str| Address::parse(text.as_bytes()).map(|address| (address.uri, address.tag()));
        assert_eq!(read("urn:service:sos;tag=a1"), Some((&b"urn:service:sos"[..], Some(&b"a1"[..]))));
        assert_eq!(read("\"<x>;tag=1\" <sip:a;tag=2>"), Some((&b"sip:a;tag=2"[..], None)));
        assert_eq!(read("Bell, Alexander <sip:a>"), None);
        assert_eq!(read("\"open <sip:a>"), None);
    }
}
