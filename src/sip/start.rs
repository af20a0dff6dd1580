//! The first line of a message (RFC 3261 §7.1, §7.2).

use super::text::{is_token, split_while};
use super::{Error, number};
use crate::simd;

const VERSION: &[u8] = b"SIP/2.0";

/// A request line or a status line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartLine<'a> {
    /// `INVITE urn:service:sos SIP/2.0`
    Request {
        /// The method, as it was written.
        method: &'a [u8],
        /// The Request-URI, as it was written.
        uri: &'a [u8],
    },
    /// `SIP/2.0 200 OK`
    Response {
        /// From 100 to 699.
        code: u16,
        /// The reason phrase, which may be empty.
        reason: &'a [u8],
    },
}

impl<'a> StartLine<'a> {
    /// Reads a line, and says what is wrong with a request line whose meaning is plain all the same.
    #[inline]
    pub(super) fn parse(line: &'a [u8]) -> Result<(Self, Option<Error>), Error> {
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        let Some((method, target)) = request_target(line) else {
            return Self::status(line).map(|status| (status, None)).ok_or(Error::StartLine);
        };
        let end = simd::position(target, *b" \t").unwrap_or(target.len());
        let (uri, version) = target.split_at(end);
        let single_space = line[method.len()] == b' ' && line.len() == method.len() + 1 + target.len();
        let fault = match version {
            [b' ', version @ ..]
                if single_space && (version == VERSION || version.eq_ignore_ascii_case(VERSION)) =>
            {
                None
            }
            [b' ', b'S', b'I', b'P', b'/', .., b'0'..=b'9'] if single_space => Some(Error::Version),
            _ => Some(Error::StartLine),
        };
        Ok((Self::Request { method, uri: uri.strip_suffix(b">").unwrap_or(uri) }, fault))
    }

    fn status(line: &'a [u8]) -> Option<Self> {
        let (version, rest) = line.split_at_checked(VERSION.len())?;
        let (code, reason) = split_while(rest.strip_prefix(b" ")?, |byte| byte != b' ');
        let code = number(code).filter(|value| code.len() == 3 && (100..700).contains(value))?;
        let status = Self::Response { code: code as u16, reason: reason.trim_ascii() };
        version.eq_ignore_ascii_case(VERSION).then_some(status)
    }
}

/// The method of a request, and the bytes from the start of its Request-URI on.
#[inline(always)]
pub fn request_target(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    const LONGEST_METHOD: usize = 64;
    let len = match bytes {
        [b'I', b'N', b'V', b'I', b'T', b'E', b' ', ..] => 6,
        [b'R', b'E', b'G', b'I', b'S', b'T', b'E', b'R', b' ', ..] => 8,
        _ => bytes.iter().take(LONGEST_METHOD).take_while(|byte| is_token(**byte)).count(),
    };
    let (method, rest) = bytes.split_at(len);
    match rest {
        _ if len == 0 => None,
        [b' ', b'A'..=b'z', ..] => Some((method, &rest[1..])),
        [b' ' | b'\t', ..] => Some((method, split_while(rest, |byte| matches!(byte, b' ' | b'\t' | b'<')).1)),
        _ => None,
    }
}

/// The Request-URI at the start of `target`, as the parser will see it.
pub fn first_word(target: &[u8]) -> &[u8] {
    let uri = &target[..simd::position(target, *b" \t\r\n").unwrap_or(target.len())];
    uri.strip_suffix(b">").unwrap_or(uri)
}

/// The methods that a proxy tells apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Invite,
    Ack,
    Cancel,
    Bye,
    Register,
    Options,
    /// SUBSCRIBE and REFER, which may start a dialog.
    Subscribe,
    Notify,
    /// PRACK, UPDATE and INFO, which exist only inside a dialog.
    MidDialog,
    Other,
}

impl Method {
    #[inline(always)]
    pub fn of(name: &[u8]) -> Self {
        match name {
            b"INVITE" => Self::Invite,
            b"ACK" => Self::Ack,
            b"CANCEL" => Self::Cancel,
            b"BYE" => Self::Bye,
            b"REGISTER" => Self::Register,
            b"OPTIONS" => Self::Options,
            b"SUBSCRIBE" | b"REFER" => Self::Subscribe,
            b"NOTIFY" => Self::Notify,
            b"PRACK" | b"UPDATE" | b"INFO" => Self::MidDialog,
            _ => Self::Other,
        }
    }

    /// Whether it only makes sense after another request with its Call-ID.
    pub fn follows_another(self) -> bool {
        matches!(self, Self::Ack | Self::Cancel | Self::Bye | Self::MidDialog | Self::Notify)
    }

    /// Whether a proxy that wants to stay in the dialog must record-route it (RFC 6665 §4.3).
    pub fn may_start_dialog(self) -> bool {
        matches!(self, Self::Invite | Self::Subscribe | Self::Notify)
    }
}
