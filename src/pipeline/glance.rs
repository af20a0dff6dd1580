//! What a datagram shows without being parsed.
//!
//! Shedding must be cheaper than arriving. A new request costs a look at its request line and one scan for
//! the mark of a token. What may belong to a call under way costs a scan for its Call-ID too.

use super::keys::Source;
use super::token::{MARK, VIA_PARAM};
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
        let source = keys.sender(datagram.flow);
        let message = datagram.payload.trim_ascii_start();
        let request = sip::request_target(message).map(|(method, target)| (Method::of(method), target));
        let token = match request {
            Some((Method::Register, _)) => None,
            Some(_) => find_token(message, is_user_part),
            None if is_response(message) => find_token(message, is_via_param),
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

/// Every place where a token may start, up to a limit, since a datagram full of marks must be cheap to shed.
pub fn marks(message: &[u8]) -> impl Iterator<Item = usize> {
    const MOST_MARKS: usize = 32;
    memchr::memchr_iter(MARK, message).take(MOST_MARKS)
}

/// Some phones draw their tags and Call-IDs from an alphabet with the mark, so its surroundings have to fit too.
#[inline(always)]
fn find_token(message: &[u8], fits: impl Fn(&[u8], &[u8]) -> bool) -> Option<&[u8]> {
    let first = memchr::memchr(MARK, message)?;
    token_at(message, first, &fits)
        .or_else(|| marks(message).skip(1).find_map(|at| token_at(message, at, &fits)))
}

#[inline(always)]
fn token_at<'a>(message: &'a [u8], at: usize, fits: &impl Fn(&[u8], &[u8]) -> bool) -> Option<&'a [u8]> {
    let (before, rest) = message.split_at(at);
    let text = Token::text_at(rest)?;
    fits(before, &rest[text.len()..]).then_some(text)
}

#[inline(always)]
fn is_user_part(before: &[u8], after: &[u8]) -> bool {
    ends_with(before, "sip:") && after.starts_with(b"@")
}

#[inline(always)]
fn is_via_param(before: &[u8], _: &[u8]) -> bool {
    before.trim_ascii_end().strip_suffix(b"=").is_some_and(|name| ends_with(name.trim_ascii_end(), VIA_PARAM))
}

#[inline(always)]
fn ends_with(text: &[u8], end: &str) -> bool {
    text.ends_with(end.as_bytes())
        || text[text.len().saturating_sub(end.len())..].eq_ignore_ascii_case(end.as_bytes())
}
