//! What a datagram shows without being parsed.
//!
//! Shedding must be cheaper than arriving. A new request costs a look at its request line and one scan for
//! the mark of a token. What may belong to a call under way costs a scan for its Call-ID too.

use super::keys::Source;
use super::token::MARK;
use super::{Datagram, Keys, Token};
use crate::sip::{self, Method};

#[derive(Clone, Copy, Default)]
pub struct Glance<'a> {
    pub source: Source,
    /// The digest of its flow.
    pub flow: u64,
    /// A request's method, and all from its Request-URI on.
    pub request: Option<(Method, &'a [u8])>,
    /// The first text that stands where a token would, and has a token's shape.
    pub token: Option<&'a [u8]>,
    /// The digest of the Call-ID, if it has such a text or a method that follows another request.
    pub call: Option<u64>,
}

impl<'a> Glance<'a> {
    #[inline(always)]
    pub fn at(datagram: &Datagram<'a>, keys: &Keys) -> Self {
        let source = keys.source(datagram.flow.remote.ip);
        let message = datagram.payload.trim_ascii_start();
        let request = sip::request_target(message).map(|(method, target)| (Method::of(method), target));
        let token = match request {
            Some((Method::Register, _)) => None,
            Some(_) => find_token(message, b':'),
            None if is_response(message) => find_token(message, b'='),
            None => None,
        };
        let follows = token.is_some() || request.is_some_and(|(method, _)| method.follows_another());
        let call = follows.then(|| keys.digest(sip::call_id(message)));
        Self { source, flow: source.flow(datagram.flow), request, token, call }
    }
}

#[inline]
pub fn is_response(message: &[u8]) -> bool {
    message.first_chunk().is_some_and(|start: &[u8; 4]| start.eq_ignore_ascii_case(b"SIP/"))
}

/// In a request a token follows the colon of `sip:`, and in a response the equals sign of a Via parameter.
#[inline(always)]
fn find_token(message: &[u8], separator: u8) -> Option<&[u8]> {
    let first = memchr::memchr(MARK, message)?;
    let token_at = |at: usize| {
        Token::text_at(&message[at..]).filter(|_| message[..at].trim_ascii_end().ends_with(&[separator]))
    };
    token_at(first).or_else(|| memchr::memchr_iter(MARK, message).skip(1).find_map(token_at))
}
