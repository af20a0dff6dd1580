//! What a proxy needs of a message (RFC 3261 §16.3 step 1).

use super::text::{is_token, split_while};
use super::{Address, Error, Message, Name, Names, StartLine, Uri, Via, number};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CSeq<'a> {
    pub number: u32,
    pub method: &'a [u8],
}

impl<'a> CSeq<'a> {
    #[inline]
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let (digits, rest) = split_while(text, |byte| byte.is_ascii_digit());
        let method = rest.trim_ascii_start();
        let spaced = method.len() < rest.len() && method.iter().all(|byte| is_token(*byte));
        number(digits).filter(|_| spaced).map(|number| Self { number, method })
    }
}

/// The headers that every message has, as far as they can be read.
#[derive(Clone, Debug)]
pub struct Essentials<'a> {
    /// The top one.
    pub via: Option<Via<'a>>,
    pub from: Option<Address<'a>>,
    pub to: Option<Address<'a>>,
    /// Empty if there is none.
    pub call_id: &'a [u8],
    pub cseq: Option<CSeq<'a>>,
    pub max_forwards: Option<u8>,
}

impl<'a> Essentials<'a> {
    /// The headers that may appear only once.
    pub const SINGLE: Names =
        Names::of(&[Name::From, Name::To, Name::CallId, Name::CSeq, Name::MaxForwards, Name::ContentLength]);

    #[inline]
    pub fn of(message: &Message<'a>) -> Self {
        Self {
            via: message.value(Name::Via).and_then(Via::split).map(|(via, _)| via),
            from: message.value(Name::From).and_then(Address::parse),
            to: message.value(Name::To).and_then(Address::parse),
            call_id: message.value(Name::CallId).unwrap_or_default(),
            cseq: message.value(Name::CSeq).and_then(CSeq::parse),
            max_forwards: message
                .value(Name::MaxForwards)
                .and_then(number)
                .and_then(|hops| hops.try_into().ok()),
        }
    }

    pub fn to_tag(&self) -> Option<&'a [u8]> {
        self.to?.tag()
    }

    /// The first fault of the message that these were read from.
    pub fn check(&self, message: &Message<'_>) -> Result<(), Error> {
        let method = match message.start {
            StartLine::Request { method, uri } => {
                message.start_fault.map_or(Ok(()), Err)?;
                is_request_uri(uri).then_some(Some(method)).ok_or(Error::RequestUri)?
            }
            StartLine::Response { .. } => None,
        };
        if message.has(Name::Broken) {
            return Err(Error::HeaderLine);
        }
        if let Some(name) = message.index.repeated.shared_with(Self::SINGLE) {
            return Err(Error::Repeated(name.text()));
        }
        let need = |name: Name, good: bool| match (good, message.has(name)) {
            (true, _) => Ok(()),
            (false, true) => Err(Error::Value(name.text())),
            (false, false) => Err(Error::Missing(name.text())),
        };
        need(Name::Via, self.via.is_some())?;
        need(Name::From, self.from.is_some())?;
        need(Name::To, self.to.is_some())?;
        need(Name::CallId, !self.call_id.is_empty())?;
        need(Name::CSeq, self.cseq.is_some_and(|cseq| method.is_none_or(|method| method == cseq.method)))?;
        need(Name::MaxForwards, self.max_forwards.is_some() || !message.has(Name::MaxForwards))?;
        let room = message.bytes.len() - message.index.body.ok_or(Error::Unfinished)?;
        let fits = |length| number(length).is_some_and(|length| length as usize <= room);
        need(Name::ContentLength, message.value(Name::ContentLength).is_none_or(fits))
    }
}

fn is_request_uri(text: &[u8]) -> bool {
    let has_control = text.iter().fold(false, |found, byte| found | byte.is_ascii_control());
    match Uri::scheme(text).filter(|_| !has_control) {
        // RFC 3261 §19.1.1 allows no headers here.
        Some((scheme, _)) if Uri::is_sip(scheme) => {
            Uri::parse(text).is_some_and(|uri| uri.headers.is_empty())
        }
        Some((_, rest)) => !rest.is_empty(),
        None => false,
    }
}

impl Message<'_> {
    /// Checks what a proxy relies on: the start line, the top Via, From, To, Call-ID, CSeq, Max-Forwards
    /// and the length. Other headers are not a proxy's business (RFC 3261 §16.3).
    pub fn validate(&self) -> Result<(), Error> {
        Essentials::of(self).check(self)
    }
}
