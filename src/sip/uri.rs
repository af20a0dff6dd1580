//! SIP URIs (RFC 3261 §19.1).

use std::net::IpAddr;

use super::text::{after, alphanumeric_and, split_run, split_while};
use super::{Params, Transport, number};
use crate::simd;

/// A `sip:` or `sips:` URI.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uri<'a> {
    /// Its scheme is `sips`.
    pub secure: bool,
    /// Empty if there is none. Escapes stay.
    pub user: &'a [u8],
    pub host: Host<'a>,
    pub params: Params<'a>,
    /// From the question mark on.
    pub headers: &'a [u8],
}

impl<'a> Uri<'a> {
    /// Splits any absolute URI at the colon after its scheme.
    #[inline]
    pub fn scheme(text: &[u8]) -> Option<(&[u8], &[u8])> {
        if let Some(rest) = text.strip_prefix(b"sip:") {
            return Some((b"sip", rest));
        }
        let (scheme, rest) = split_while(text, |byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte));
        Some((scheme, rest.strip_prefix(b":")?)).filter(|_| !scheme.is_empty())
    }

    #[inline]
    pub fn is_sip(scheme: &[u8]) -> bool {
        scheme == b"sip" || scheme.eq_ignore_ascii_case(b"sip") || scheme.eq_ignore_ascii_case(b"sips")
    }

    #[inline]
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let (scheme, rest) = Self::scheme(text).filter(|(scheme, _)| Self::is_sip(scheme))?;
        let (user, rest) = match simd::position(rest, *b"@") {
            Some(at) => (&rest[..at], &rest[at + 1..]),
            None => (&rest[..0], rest),
        };
        let (host, rest) = Host::split(rest)?;
        let (params, headers) = split_while(rest, |byte| byte != b'?');
        let secure = scheme.len() == "sips".len();
        matches!(params, [] | [b';', ..]).then_some(Self {
            secure,
            user,
            host,
            params: Params(params),
            headers,
        })
    }

    /// The transport that it leads by without a name server, if we know that one (RFC 3263 §4.1).
    #[inline]
    pub fn transport(&self) -> Option<Transport> {
        let is_named = |name: &[u8], it: &Transport| name.eq_ignore_ascii_case(it.name().as_bytes());
        let stated =
            self.params.get("transport").map(|name| Transport::ALL.into_iter().find(|it| is_named(name, it)));
        match (stated, self.secure) {
            (None | Some(Some(Transport::Tcp | Transport::Tls)), true) => Some(Transport::Tls),
            (Some(_), true) => None,
            (stated, false) => stated.unwrap_or(Some(Transport::Udp)),
        }
    }
}

/// A host and perhaps a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Host<'a> {
    /// An IPv6 address comes without its brackets.
    pub name: &'a [u8],
    pub port: Option<u16>,
}

impl<'a> Host<'a> {
    #[inline(always)]
    pub(super) fn split(text: &'a [u8]) -> Option<(Self, &'a [u8])> {
        static NAME: [bool; 256] = alphanumeric_and(b"-._");
        let (name, rest) = match text {
            [b'[', inside @ ..] => {
                let (name, rest) =
                    split_while(inside, |byte| byte.is_ascii_hexdigit() || b":.".contains(&byte));
                (name, rest.strip_prefix(b"]")?)
            }
            _ => split_run(text, |byte| NAME[usize::from(byte)]),
        };
        let (port, rest) = match after(b':', rest).map(|port| split_while(port, |byte| byte.is_ascii_digit()))
        {
            Some((digits, rest)) => (Some(u16::try_from(number(digits)?).ok()?), rest),
            None => (None, rest),
        };
        (!name.is_empty()).then_some((Self { name, port }, rest))
    }

    /// The address, if the host is one and not a name.
    #[inline]
    pub fn ip(&self) -> Option<IpAddr> {
        if !self.name.last().is_some_and(|last| last.is_ascii_hexdigit() || *last == b':') {
            return None;
        }
        std::str::from_utf8(self.name).ok()?.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_user_part_may_hold_semicolons_and_question_marks() {
        let uri = Uri::parse(b"SIP:112;phone-context=a?b@[2001:db8::1]:5070;lr?x=y").unwrap();
        assert_eq!(uri.user, b"112;phone-context=a?b");
        assert_eq!((uri.host.ip(), uri.host.port), ("2001:db8::1".parse().ok(), Some(5070)));
        assert_eq!((uri.params.0, uri.headers), (&b";lr"[..], &b"?x=y"[..]));
    }

    #[test]
    fn a_port_inside_the_brackets_is_part_of_the_address() {
        let host = Uri::parse(b"sip:[2001:db8::10:5070]").unwrap().host;
        assert_eq!((host.ip(), host.port), ("2001:db8::10:5070".parse().ok(), None));
    }

    #[test]
    fn malformed_hosts_are_refused() {
        for text in ["sip:", "sip:a@", "sip:2001:db8::10", "sip:a:65536", "sip:[::1", "tel:112"] {
            assert_eq!(Uri::parse(text.as_bytes()), None, "{text}");
        }
    }
}
