//! One value of a Via header (RFC 3261 §20.42).

use super::Params;
use super::text::{after, is_token, split_while};
use super::uri::Host;

/// Starts every branch that is unique to its transaction (RFC 3261 §8.1.1.7).
pub const MAGIC_COOKIE: &[u8] = b"z9hG4bK";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Via<'a> {
    /// From the protocol name to the end of the last parameter.
    pub whole: &'a [u8],
    pub sent_by: Host<'a>,
    pub params: Params<'a>,
    pub branch: &'a [u8],
    /// The sender wants its answer at the port that it sent from (RFC 3581).
    pub rport: bool,
    pub received: bool,
    /// The sender takes part in overload control (RFC 7339).
    pub oc: bool,
}

impl<'a> Via<'a> {
    /// Reads the first value of a header, and gives what follows its comma.
    #[inline]
    pub fn split(text: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let rest = text.strip_prefix(b"SIP/2.0/UDP ").or_else(|| after_protocol(text))?;
        let (sent_by, rest) = Host::split(rest.trim_ascii_start())?;
        let mut params = Params(rest);
        let mut via =
            Self { whole: text, sent_by, params, branch: &[], rport: false, received: false, oc: false };
        for param in &mut params {
            match param.name.len() {
                6 if param.is("branch") => via.branch = param.value,
                5 if param.is("rport") => via.rport = true,
                8 if param.is("received") => via.received = true,
                2 if param.is("oc") => via.oc = true,
                _ => {}
            }
        }
        via.whole = &text[..text.len() - params.0.len()];
        via.params = Params(&rest[..rest.len() - params.0.len()]);
        Some((via, if params.is_finished() { &text[text.len()..] } else { after(b',', params.0)? }))
    }
}

fn after_protocol(text: &[u8]) -> Option<&[u8]> {
    fn token(text: &[u8]) -> Option<&[u8]> {
        let (token, rest) = split_while(text, is_token);
        (!token.is_empty()).then_some(rest)
    }
    token(after(b'/', token(after(b'/', token(text)?)?)?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn white_space_may_stand_around_every_separator() {
        let (via, rest) =
            Via::split(b"SIP / 2.0\r\n /TCP host : 5070 ; BRANCH = b;rport , SIP/2.0/UDP next").unwrap();
        assert_eq!((via.sent_by.name, via.sent_by.port), (&b"host"[..], Some(5070)));
        assert_eq!((via.branch, via.rport, rest), (&b"b"[..], true, &b"SIP/2.0/UDP next"[..]));
        assert!(via.whole.ends_with(b";rport"));
    }

    #[test]
    fn an_empty_parameter_is_malformed() {
        assert_eq!(Via::split(b"SIP/2.0/UDP 192.0.2.15;;,;,,"), None);
    }
}
