//! The value of From, To, Contact, Route and their like (RFC 3261 §20.10).

use super::Params;
use super::text::{is_token, split_quoted, split_while};
use crate::simd;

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
                let end = simd::position(inside, *b">")?;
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

    /// The name at the start of a header's value, without its quotes and escapes.
    pub fn display_name(text: &[u8]) -> Option<Vec<u8>> {
        let name: Vec<u8> = match split_quoted(text).filter(|_| text.starts_with(b"\"")) {
            Some((quoted, _)) => {
                let mut bytes = quoted[1..quoted.len() - 1].iter().copied();
                std::iter::from_fn(|| {
                    bytes.next().and_then(|byte| if byte == b'\\' { bytes.next() } else { Some(byte) })
                })
                .collect()
            }
            None => text[..memchr::memchr(b'<', text)?].trim_ascii().into(),
        };
        (!name.is_empty()).then_some(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_display_name_loses_its_quotes() {
        let name = |text: &str| Address::display_name(text.as_bytes());
        assert_eq!(name(r#""a \"<b>\\" <sip:a>"#), Some(br#"a "<b>\"#.into()));
        assert_eq!(name("Zoë B <sip:a>"), Some("Zoë B".into()));
        assert_eq!(["<sip:a>", "sip:a", "\"\" <sip:a>"].map(name), [None, None, None]);
    }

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
