//! Finding, in a message, our own tokens and the marks that earn priority.

use super::token::{MARK, Purpose, VIA_PARAM};
use super::{Keys, Token};
use crate::simd::{self, Needle, Vectors, Window};
use crate::sip::{Address, Message, Name, Params, StartLine, Uri, Via};

/// Where a request holds a token of ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Route,
    /// A strict router moved it there (RFC 3261 §16.4).
    RequestUri,
}

/// The user part of a URI, if it looks like a token.
#[inline]
pub fn token_text(uri: &[u8]) -> Option<&[u8]> {
    let user = uri.get(b"sip:".len()..).filter(|user| user.first() == Some(&MARK))?;
    Some(&user[..memchr::memchr(b'@', user)?])
}

/// What looks like a token in the Request-URI or the top Route.
#[inline]
pub fn routing_token<'a>(message: &Message<'a>, uri: &'a [u8]) -> Option<(&'a [u8], Place)> {
    let in_route = || token_text(Address::parse(message.list(Name::Route).next()?)?.uri);
    in_route().map(|text| (text, Place::Route)).or_else(|| Some((token_text(uri)?, Place::RequestUri)))
}

/// What looks like the token that routes a request, if that has a To-tag.
pub fn dialog_token<'a>(message: &Message<'a>) -> Option<&'a [u8]> {
    let StartLine::Request { uri, .. } = message.start_line() else { return None };
    let (text, _) = routing_token(message, uri)?;
    message.value(Name::To).and_then(Address::parse)?.tag().map(|_| text)
}

/// The token in a response's top Via, if it is good for the call with this digest.
#[inline]
pub fn via_token(keys: &Keys, via: &Via<'_>, call: u64) -> Option<Token> {
    Token::read(keys, Purpose::Via(call), via.params.get(VIA_PARAM)?)
}

/// Whether a Contact has the `sos` URI parameter (TS 24.229 §7.2A.13).
pub fn has_sos_uri(contact: &Address<'_>) -> bool {
    Uri::parse(contact.uri).is_some_and(|uri| uri.params.has("sos"))
}

/// Whether a REGISTER is for emergencies. An `sos` that slipped outside the brackets counts too.
#[inline]
pub fn is_emergency_register(message: &Message<'_>, legacy_identity: bool) -> bool {
    let marked = |contact: Address<'_>| has_sos_uri(&contact) || contact.params.has("sos");
    let mut contacts =
        message.all(Name::Contact).filter(|header| may_be_for_emergencies(header.value(), false));
    contacts.any(|header| crate::sip::list(header.value()).filter_map(Address::parse).any(marked))
        || legacy_identity && has_legacy_identity(message)
}

struct Sos;

impl Needle for Sos {
    const LEN: usize = 3;

    #[inline(always)]
    fn starts<'a, V: Vectors>(&self, vectors: V, at: impl Fn(usize) -> &'a Window) -> V::Lanes {
        vectors.like(at(0), 0xdf, b'S') & vectors.like(at(1), 0xdf, b'O') & vectors.like(at(2), 0xdf, b'S')
    }
}

/// At a bounded cost: `false` means that [`is_emergency_register`] finds nothing in this text.
#[inline]
pub fn may_be_for_emergencies(text: &[u8], legacy_identity: bool) -> bool {
    const MOST_NEAR_MISSES: u8 = 6;
    let mut near_misses = 0;
    let may_be_mark = |at: usize| {
        near_misses += 1;
        let next = text.get(at + Sos::LEN).copied().unwrap_or(b' ');
        let is_parameter = matches!(text[..at], [.., b';' | ..=b' ']) && !next.is_ascii_alphanumeric();
        (is_parameter || legacy_identity && next == b'.' || near_misses > MOST_NEAR_MISSES).then_some(())
    };
    simd::find_map(text, Sos, may_be_mark).is_some()
}

struct Priority;

impl Needle for Priority {
    const LEN: usize = 4;

    #[inline(always)]
    fn starts<'a, V: Vectors>(&self, vectors: V, at: impl Fn(usize) -> &'a Window) -> V::Lanes {
        vectors.like(at(0), 0xdf, b'R')
            & vectors.like(at(1), 0xdf, b'I')
            & vectors.like(at(2), 0xdf, b'T')
            & vectors.like(at(3), 0xdf, b'Y')
    }
}

/// At a bounded cost: `false` means that the text has neither Priority nor Resource-Priority.
#[inline]
pub fn may_name_priority(text: &[u8]) -> bool {
    simd::find_map(text, Priority, Some).is_some()
}

/// Release 7 put `sos.` before the domain of the registered identity (TS 23.003).
pub fn has_legacy_identity(message: &Message<'_>) -> bool {
    let uri = message.value(Name::To).and_then(Address::parse).and_then(|to| Uri::parse(to.uri));
    uri.and_then(|uri| uri.host.name.get(..4)).is_some_and(|label| label.eq_ignore_ascii_case(b"sos."))
}

/// RFC 7090 §4.
pub fn is_psap_callback(priority: &[u8]) -> bool {
    mentions(priority, b"psap-callback")
}

/// RFC 7315 §5.4. Any mention counts, since the next hop may read the value more loosely than we do.
pub fn is_network_provided(access_info: &[u8]) -> bool {
    mentions(access_info, b"network-provided")
}

#[inline]
pub fn mentions(text: &[u8], word: &[u8]) -> bool {
    let start = [(0xdf, word[0] & 0xdf), (0xdf, word[1] & 0xdf)];
    let is_word = |at: usize| text.get(at..at + word.len()).filter(|found| found.eq_ignore_ascii_case(word));
    simd::find_map(text, start, is_word).is_some()
}

/// A P-Access-Network-Info value (TS 24.229 §7.2A.4).
#[derive(Clone, Copy, Debug, Default)]
pub struct AccessInfo<'a> {
    pub access_type: &'a [u8],
    params: Params<'a>,
}

impl<'a> AccessInfo<'a> {
    pub fn parse(value: &'a [u8]) -> Self {
        let (access_type, params) = value.split_at(memchr::memchr(b';', value).unwrap_or(value.len()));
        Self { access_type: access_type.trim_ascii(), params: Params(params) }
    }

    /// The cell, access point or line.
    pub fn cell(&self) -> Option<&'a [u8]> {
        let names = [
            "utran-cell-id-3gpp",
            "cgi-3gpp",
            "i-wlan-node-id",
            "dsl-location",
            "eth-location",
            "fiber-location",
        ];
        let value = names.iter().find_map(|name| self.params.get(name))?;
        Some(value.strip_prefix(b"\"").and_then(|value| value.strip_suffix(b"\"")).unwrap_or(value))
    }
}
