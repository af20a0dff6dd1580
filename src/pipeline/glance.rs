//! What a datagram shows without being parsed.
//!
//! Shedding must be cheaper than arriving, whatever the packet. So a glance makes a fixed number of vector passes
//! and looks closely at a fixed number of places. Where that is not enough it says so, and the datagram waits for
//! the parser.

use super::keys::Source;
use super::token::{MARK, Purpose, VIA_PARAM};
use super::{Datagram, Keys, Token, marks, proof};
use crate::simd;
use crate::sip::{self, Message, Method, Name, StartLine, Via};

/// Room for the longest method and the spaces after it.
const LONGEST_LEAD: usize = 16;
/// Some phones draw their tags and Call-IDs from an alphabet with the mark.
const MOST_MARKS: usize = 4;

/// What a message has of the edge's own writing. Nothing here is verified yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mark<'a> {
    #[default]
    None,
    /// The first text that stands where a token would, and has a token's shape.
    Token(&'a [u8]),
    /// The branch of a probe, from its mark on.
    Proof(&'a [u8]),
    /// Only the parser can tell.
    Undecided,
}

#[derive(Clone, Copy, Default)]
pub struct Glance<'a> {
    pub source: Source,
    /// The digest of its flow.
    pub flow: u64,
    /// A request's method, and all from its Request-URI on.
    pub request: Option<(Method, &'a [u8])>,
    pub is_response: bool,
    pub mark: Mark<'a>,
    /// Also if the mark is undecided because of the Call-ID.
    pub has_token: bool,
    /// The digest of the Call-ID, if it has a token or a method that follows another request.
    pub call: Option<u64>,
}

impl<'a> Glance<'a> {
    #[inline(always)]
    pub fn at(datagram: &Datagram<'a>, keys: &Keys) -> Self {
        let (mut glance, message) = Self::at_bytes(datagram.payload);
        glance.name_sender(datagram, keys);
        if glance.may_be_in_call() {
            glance.has_token = glance.token().is_some();
            match sip::call_id(message) {
                Some(call_id) => glance.call = Some(keys.digest(call_id)),
                None => glance.mark = Mark::Undecided,
            }
        }
        glance
    }

    /// Without the sender and the call. Also gives the message without the empty lines before it.
    #[inline(always)]
    pub fn at_bytes(payload: &'a [u8]) -> (Self, &'a [u8]) {
        let has_gap = payload.first().is_some_and(u8::is_ascii_whitespace);
        let message = if has_gap { &payload[simd::blank(payload)..] } else { payload };
        let lead = &message[..message.len().min(LONGEST_LEAD)];
        let mut glance = Self::default();
        match sip::request_target(lead) {
            Some((method, rest @ [_, ..])) => {
                let (method, target) = (Method::of(method), &message[lead.len() - rest.len()..]);
                glance.request = Some((method, target));
                if method != Method::Register {
                    glance.mark = find_mark(target, in_request);
                }
            }
            None if is_response(message) => {
                (glance.is_response, glance.mark) = (true, find_mark(message, in_response))
            }
            None if lead.len() < LONGEST_LEAD || !lead.iter().all(|byte| sip::is_token(*byte)) => {}
            // The method, or the space after it, goes on.
            _ => glance.mark = Mark::Undecided,
        }
        (glance, message)
    }

    /// The same from a full parse, if that has worked. A request's token counts only if it is in a dialog.
    pub fn of_parsed(datagram: &Datagram<'a>, message: Option<&Message<'a>>, keys: &Keys) -> Self {
        let bytes = message.map_or(datagram.payload.trim_ascii_start(), Message::bytes);
        let mut glance = Self {
            request: sip::request_target(bytes).map(|(method, target)| (Method::of(method), target)),
            is_response: is_response(bytes),
            mark: message.and_then(parsed_mark).unwrap_or_default(),
            ..Self::default()
        };
        glance.name_sender(datagram, keys);
        if glance.may_be_in_call() {
            glance.call = message.map(|message| keys.digest(message.value(Name::CallId).unwrap_or_default()));
        }
        glance
    }

    #[inline(always)]
    fn name_sender(&mut self, datagram: &Datagram<'_>, keys: &Keys) {
        self.source = keys.sender(datagram.flow);
        self.flow = self.source.flow(datagram.flow);
    }

    #[inline(always)]
    fn may_be_in_call(&self) -> bool {
        match self.mark {
            Mark::Token(_) => true,
            Mark::None => self.request.is_some_and(|(method, _)| method.follows_another()),
            Mark::Proof(_) | Mark::Undecided => false,
        }
    }

    /// Its token, if that says that it is for a message like this in a call.
    #[inline(always)]
    pub fn claimed_token(&self, call: u64) -> Option<(Purpose, &'a [u8])> {
        let purpose = if self.is_response { Purpose::Via(call) } else { Purpose::RecordRoute(call) };
        self.token().filter(|text| Token::claims(purpose, text)).map(|text| (purpose, text))
    }

    #[inline(always)]
    pub fn token(&self) -> Option<&'a [u8]> {
        if let Mark::Token(text) = self.mark { Some(text) } else { None }
    }
}

#[inline]
pub fn is_response(message: &[u8]) -> bool {
    message.first_chunk().is_some_and(|start: &[u8; 4]| start.eq_ignore_ascii_case(b"SIP/"))
}

fn parsed_mark<'a>(message: &Message<'a>) -> Option<Mark<'a>> {
    match message.start_line() {
        StartLine::Request { method: b"REGISTER", .. } => None,
        StartLine::Request { .. } => marks::dialog_token(message).map(Mark::Token),
        StartLine::Response { .. } => {
            let (via, _) = Via::split(message.value(Name::Via)?)?;
            let proof = || proof::text_at(via.branch.strip_prefix(sip::MAGIC_COOKIE)?).map(Mark::Proof);
            via.params.get(VIA_PARAM).map(Mark::Token).or_else(proof)
        }
    }
}

/// `read` gets what is before a mark, and the rest.
#[inline(always)]
fn find_mark<'a>(text: &'a [u8], read: fn(&[u8], &'a [u8]) -> Option<Mark<'a>>) -> Mark<'a> {
    let mut from = 0;
    for _ in 0..MOST_MARKS {
        let Some(at) = simd::find_byte(MARK, &text[from..]).map(|at| from + at) else { return Mark::None };
        if let Some(mark) = read(&text[..at], &text[at..]) {
            return mark;
        }
        from = at + 1;
    }
    Mark::Undecided
}

/// A token as the user part of a URI. One in a Record-Route is that of an edge which the request has passed.
#[inline(always)]
fn in_request<'a>(before: &[u8], rest: &'a [u8]) -> Option<Mark<'a>> {
    let text = Token::text_at(rest)?;
    let is_user = ends_with(before, b"sip:") && rest[text.len()..].starts_with(b"@");
    (is_user && !before.ends_with(b"\nRecord-Route: <sip:")).then_some(Mark::Token(text))
}

/// A token as a Via parameter, or a proof as a branch.
#[inline(always)]
fn in_response<'a>(before: &[u8], rest: &'a [u8]) -> Option<Mark<'a>> {
    let Some(text) = Token::text_at(rest) else {
        return proof::text_at(rest).filter(|_| ends_with(before, sip::MAGIC_COOKIE)).map(Mark::Proof);
    };
    match before {
        [name @ .., b'='] if ends_with(name, VIA_PARAM.as_bytes()) => Some(Mark::Token(text)),
        [.., ..=b' ', b'='] | [.., ..=b' '] => Some(Mark::Undecided),
        _ => None,
    }
}

#[inline(always)]
fn ends_with(text: &[u8], end: &[u8]) -> bool {
    text.ends_with(end) || text[text.len().saturating_sub(end.len())..].eq_ignore_ascii_case(end)
}
