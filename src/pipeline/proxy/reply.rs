//! The edge's own responses (RFC 3261 §8.2.6, §8.2.7).

use std::io::Write as _;

use super::{agreement, hop};
use crate::net::{Endpoint, Ip};
use crate::pipeline::overload::Overload;
use crate::pipeline::{Context, Flow};
use crate::sip::{self, Address, Error, Message, Name, Names, Splice, Via, Write};
use crate::telemetry::DropReason;

/// Short, since some phones register elsewhere after a long one; spread, so that they do not return together.
const RETRY_AFTER_SECONDS: std::ops::Range<u64> = 2..9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal<'a> {
    /// 380, which makes a phone try its emergency call another way. The reason goes into the record.
    Redirect {
        urn: &'a [u8],
        reason: &'static str,
        register: bool,
    },
    Malformed(Error),
    Forbidden(&'static str),
    NotFound,
    Scheme,
    Extension,
    FlowFailed,
    NoSuchCall,
    TooManyHops,
    Terminated,
    NoHop,
    Overload,
    Version,
    TooLarge,
    Agreement,
    Unprotected,
}

impl<'a> Refusal<'a> {
    pub fn redirect(urn: &'a str, reason: &'static str) -> Self {
        Self::Redirect { urn: urn.as_bytes(), reason, register: false }
    }

    fn terms(self) -> (u16, &'static str, DropReason) {
        match self {
            Self::Redirect { .. } => (380, "Alternative Service", DropReason::Redirected),
            Self::Malformed(_) => (400, "Bad Request", DropReason::Malformed),
            Self::Forbidden(phrase) => (403, phrase, DropReason::Forbidden),
            Self::NotFound => (404, "Not Found", DropReason::NoRoute),
            Self::Scheme => (416, "Unsupported URI Scheme", DropReason::Unsupported),
            Self::Extension => (420, "Bad Extension", DropReason::Unsupported),
            Self::FlowFailed => (430, "Flow Failed", DropReason::NoConnection),
            Self::NoHop => (480, "Temporarily Unavailable", DropReason::NoRoute),
            Self::NoSuchCall => (481, "Call/Transaction Does Not Exist", DropReason::Redirected),
            Self::TooManyHops => (483, "Too Many Hops", DropReason::TooManyHops),
            Self::Terminated => (487, "Request Terminated", DropReason::Absorbed),
            Self::Agreement => (494, "Security Agreement Required", DropReason::SecAgree),
            Self::Unprotected => (403, "Not Protected", DropReason::Unprotected),
            Self::Overload => (503, "Service Unavailable", DropReason::Shed),
            Self::Version => (505, "Version Not Supported", DropReason::Unsupported),
            Self::TooLarge => (513, "Message Too Large", DropReason::TooLarge),
        }
    }

    pub fn reason(self) -> DropReason {
        self.terms().2
    }
}

/// The To-tag of our own answers. The ACK brings it back, so no state is needed to recognise that.
pub fn own_tag(transaction: u64) -> [u8; 16] {
    sip::hex(!transaction)
}

/// The makings of a response.
pub struct Reply<'a> {
    pub cx: Context<'a>,
    pub message: &'a Message<'a>,
    pub transaction: u64,
    /// Where the request came from; or none, if it is our own forwarded copy, with our Via on top.
    pub source: Option<Flow>,
}

impl Reply<'_> {
    /// Writes the status line and the headers that every response copies.
    pub fn start<'o>(&self, code: u16, phrase: &str, out: &'o mut Vec<u8>) -> &'o mut Vec<u8> {
        out.clear();
        out.put("SIP/2.0 ").number(code.into()).put(" ").put(phrase).put("\r\n");
        const COPIED: Names = Names::of(&[Name::From, Name::To, Name::CallId, Name::CSeq]);
        let overload = &self.cx.shared.overload;
        for (place, header) in
            self.message.all(Name::Via).skip(usize::from(self.source.is_none())).enumerate()
        {
            let mut splice = Splice::new(header.value(), out.put(header.name()).put(": "));
            match (Via::split(header.value()).filter(|_| place == 0), self.source) {
                (Some((via, _)), Some(source)) => stamp_via(&mut splice, &via, source.remote, Some(overload)),
                (Some((via, _)), None) => offer_overload_control(&mut splice, &via, overload),
                (None, _) => {}
            }
            splice.finish().put("\r\n");
        }
        for header in COPIED.iter().filter_map(|name| self.message.first(name)) {
            out.put(header.name()).put(": ").put(header.value());
            let lacks_tag = || Address::parse(header.value()).is_none_or(|to| to.tag().is_none());
            if header.known() == Name::To && code > 100 && lacks_tag() {
                out.put(";tag=").put(own_tag(self.transaction));
            }
            out.put("\r\n");
        }
        out
    }

    pub fn refuse(&self, refusal: Refusal<'_>, caller: Flow, out: &mut Vec<u8>) {
        let (code, phrase, _) = refusal.terms();
        self.start(code, phrase, out);
        match refusal {
            Refusal::Redirect { urn, register, .. } => {
                return self.alternative_service(urn, register, caller, out);
            }
            Refusal::Malformed(fault) => _ = write!(out, "Warning: 399 sosedge \"{fault}\"\r\n"),
            Refusal::Extension => agreement::write_unsupported(&self.cx, self.message, out),
            Refusal::Agreement => agreement::write_suites(&self.cx, out),
            // A proxy would hold back all its calls for that long, emergency calls too (RFC 7339 §5.10.2).
            Refusal::Overload if self.message.list(Name::Via).nth(1).is_none() => {
                let std::ops::Range { start, end } = RETRY_AFTER_SECONDS;
                out.put("Retry-After: ").number(start + self.transaction % (end - start)).put("\r\n");
            }
            _ => {}
        }
        out.put("Content-Length: 0\r\n\r\n");
    }

    /// TS 24.229 §5.2.10.5 and §7.6.
    fn alternative_service(&self, urn: &[u8], register: bool, caller: Flow, out: &mut Vec<u8>) {
        let body = [
            r#"<?xml version="1.0" encoding="UTF-8"?><ims-3gpp version="1"><alternative-service>"#,
            "<type>emergency</type><reason>Emergency service is not available this way</reason>",
            if register { "<action>emergency-registration</action>" } else { "" },
            "</alternative-service></ims-3gpp>",
        ];
        hop::path_uri(&self.cx, caller, hop::path_key(&self.cx, caller), out.put("P-Asserted-Identity: "));
        out.put("\r\nContact: <").put(urn).put(">\r\nContent-Type: application/3gpp-ims+xml\r\n");
        out.put("Content-Length: ").number(body.iter().map(|part| part.len() as u64).sum()).put("\r\n\r\n");
        out.extend(body.iter().flat_map(|part| part.bytes()));
    }
}

/// Writes into the sender's Via where it really sent from (RFC 3261 §18.2.1, RFC 3581 §4).
#[inline]
pub fn stamp_via(splice: &mut Splice<'_>, via: &Via<'_>, source: Endpoint, overload: Option<&Overload>) {
    let overload = overload.filter(|_| via.oc);
    if via.received || overload.is_some() || via.rport && !via.whole.ends_with(b";rport") {
        let is_ours = |param: &sip::Param<'_>| {
            param.is("rport") || param.is("received") || overload.is_some() && is_oc(param)
        };
        via.params.filter(is_ours).for_each(|param| _ = splice.cut(param.whole));
    } else if via.rport {
        splice.cut(&via.whole[via.whole.len() - ";rport".len()..]);
    }
    let out = splice.after(via.whole);
    if via.rport {
        out.put(";rport=").number(source.port.into());
    }
    if via.rport || via.sent_by.ip().map(Ip::from) != Some(source.ip) {
        out.put(";received=").ip(source.ip.into());
    }
    if let Some(overload) = overload {
        overload.write(out);
    }
}

/// Fills in the Via of a peer that asked how much to hold back (RFC 7339 §5.2).
pub(super) fn offer_overload_control(splice: &mut Splice<'_>, via: &Via<'_>, overload: &Overload) {
    if via.oc {
        via.params.filter(is_oc).for_each(|param| _ = splice.cut(param.whole));
        overload.write(splice.after(via.whole));
    }
}

fn is_oc(param: &sip::Param<'_>) -> bool {
    ["oc", "oc-algo", "oc-validity", "oc-seq"].iter().any(|name| param.is(name))
}
