//! Security agreement, as requests show it (RFC 3329, TS 33.203 §7.2, TS 24.229 §5.2.2.2).

use super::identity;
use super::reply::Refusal;
use super::request::Request;
use super::trust::retain;
use crate::config::Ipsec;
use crate::net::Ip;
use crate::pipeline::security::mechanism::{CLIENT, SERVER, VERIFY};
use crate::pipeline::security::{Mechanism, Neighbours, Set, Terms};
use crate::pipeline::{Context, Flow, Keys, Origin, Rank, Token};
use crate::sip::{self, Address, Header, Message, Method, Name, Splice, Uri, Write};

const TAG: &[u8] = b"sec-agree";
const USERNAME: &str = "username";

/// What follows for a request that came inside ESP, or has a Proxy-Require.
#[derive(Clone, Copy, Default)]
pub struct Agreement {
    /// Why it is refused, unless it is an emergency request.
    pub fault: Option<Refusal<'static>>,
    /// The canonical flow, if the registrar has accepted the phone there.
    pub phone: Option<Flow>,
    /// What a REGISTER asks for, should the core challenge it.
    pub offer: Option<Terms>,
    /// Our server SPI in the set that a REGISTER came under.
    pub under: Option<u32>,
    /// A REGISTER may be called integrity-protected.
    is_protected: bool,
}

impl Agreement {
    pub fn of(cx: &Context<'_>, request: &Request<'_>) -> Self {
        let message = request.message;
        let ipsec = cx.policy.config.ipsec.as_ref().filter(|_| request.origin != Origin::Core);
        let mut agreement = Self::default();
        let outcome = match ipsec {
            Some(ipsec) if request.source.transport.is_protected() => agreement.protected(cx, request, ipsec),
            Some(ipsec) if request.method == Method::Register => agreement.first_register(cx, request, ipsec),
            _ => Err(Refusal::Agreement),
        };
        let is_unknown = |tag: &[u8]| ipsec.is_none() || !tag.eq_ignore_ascii_case(TAG);
        agreement.fault = match request.method {
            Method::Ack | Method::Cancel => None,
            _ if message.list(Name::ProxyRequire).any(is_unknown) => Some(Refusal::Extension),
            _ => outcome.err(),
        };
        agreement
    }

    fn first_register(
        &mut self,
        cx: &Context<'_>,
        request: &Request<'_>,
        ipsec: &Ipsec,
    ) -> Result<(), Refusal<'static>> {
        let offer = terms(cx, request, ipsec).ok_or(Refusal::Agreement)?;
        if !cx.shared.associations.has_room(request.class.is_emergency()) {
            return Err(Refusal::Overload);
        }
        self.offer = Some(offer);
        Ok(())
    }

    fn protected(
        &mut self,
        cx: &Context<'_>,
        request: &Request<'_>,
        ipsec: &Ipsec,
    ) -> Result<(), Refusal<'static>> {
        let (message, sets) = (request.message, cx.shared.associations.at(request.source, cx.now));
        self.phone = sets.last_heard().filter(|set| sets.vouches_for(set)).map(|set| set.flow);
        if request.method != Method::Register {
            return self.phone.map(drop).ok_or(Refusal::Forbidden("Not Registered"));
        }
        let set = verified(message, &sets).ok_or(Refusal::Agreement)?;
        // Whoever took the better mechanisms out of the first REGISTER cannot do so in this one.
        if !set.is_established() && offer_digest(&cx.shared.keys, message) != set.terms.offer {
            return Err(Refusal::Agreement);
        }
        if owner(&cx.shared.keys, message) != Some(set.terms.owner) || !is_direct(request) {
            return Err(Refusal::Forbidden("Not This Security Association's User"));
        }
        self.offer = terms(cx, request, ipsec);
        self.under = Some(set.edge.server.spi);
        self.is_protected = set.is_established() || credentials(message, "response").any(|it| !it.is_empty());
        Ok(())
    }

    /// Says in a REGISTER's Authorization, which has lost the phone's own claim, how it came.
    pub fn mark(&self, splice: &mut Splice<'_>, header: Header<'_>) {
        let verdict = if self.is_protected { "yes" } else { "no" };
        splice.after(header.value()).put(",integrity-protected=\"").put(verdict).put("\"");
    }
}

/// An emergency REGISTER that cannot have SAs goes on without. But one that came under them has to hold.
pub fn check_emergency_register(request: &Request<'_>) -> Result<(), Refusal<'static>> {
    let failed = request.agreement.filter(|it| request.source.transport.is_protected() && it.under.is_none());
    failed.and_then(|agreement| agreement.fault).map_or(Ok(()), Err)
}

/// Whether the access side's message in a protected call has come without ESP. Where nothing is encrypted,
/// anyone on the way has seen the token. A caller in an emergency who has lost the SAs is still heard.
#[inline]
pub fn is_bypassed(token: &Token, source: Flow) -> bool {
    token.access.transport.is_protected() && !source.transport.is_protected() && token.rank != Rank::Emergency
}

/// The protected flow of a phone, if `flow` leads to its server port.
pub fn toward(cx: &Context<'_>, flow: Flow) -> Flow {
    let sets = cx.shared.associations.at(flow, cx.now);
    let set = sets.all().find(|set| set.is_established() && set.terms.phone.server.port == flow.remote.port);
    set.map_or(flow, |set| set.flow)
}

/// Removes what concerns only the first hop.
pub fn filter(splice: &mut Splice<'_>, header: Header<'_>) {
    let is = |name: &str| header.name().eq_ignore_ascii_case(name.as_bytes());
    if is(CLIENT) || is(VERIFY) {
        splice.cut(header.line());
    } else if is("Require") {
        retain(splice, header, |tag| !tag.eq_ignore_ascii_case(TAG));
    }
}

/// The Unsupported header of a 420.
pub fn write_unsupported(cx: &Context<'_>, message: &Message<'_>, out: &mut Vec<u8>) {
    let knows = |tag: &[u8]| cx.policy.config.ipsec.is_some() && tag.eq_ignore_ascii_case(TAG);
    for header in message.all(Name::ProxyRequire) {
        for (place, tag) in sip::list(header.value()).filter(|tag| !knows(tag)).enumerate() {
            out.put(if place == 0 { "Unsupported: " } else { ", " }).put(tag);
        }
        if !out.ends_with(b"\n") {
            out.put("\r\n");
        }
    }
}

/// The Security-Server headers of a 494 (RFC 3329 §2.3.1).
pub fn write_suites(cx: &Context<'_>, out: &mut Vec<u8>) {
    for suite in cx.policy.config.ipsec.iter().flat_map(|ipsec| &ipsec.suites) {
        Mechanism::write_suite(*suite, out.put(SERVER).put(": "));
        out.put("\r\n");
    }
}

/// The first of our suites that the phone offers.
fn terms(cx: &Context<'_>, request: &Request<'_>, ipsec: &Ipsec) -> Option<Terms> {
    let (keys, message) = (&cx.shared.keys, request.message);
    let ranked =
        |phone: Mechanism| Some((ipsec.suites.iter().position(|suite| *suite == phone.suite)?, phone));
    let offered = Mechanism::values(message, CLIENT).filter_map(Mechanism::parse).filter_map(ranked);
    let (_, phone) = offered.min_by_key(|(rank, _)| *rank).filter(|_| is_direct(request))?;
    Some(Terms { phone, offer: offer_digest(keys, message), owner: owner(keys, message)? })
}

/// The set whose Security-Server the phone has repeated, and nothing else with it.
fn verified<'a>(message: &Message<'_>, sets: &'a Neighbours) -> Option<&'a Set> {
    let mut values = Mechanism::values(message, VERIFY);
    let repeated = Mechanism::parse(values.next()?).filter(|_| values.next().is_none())?;
    sets.of_client().find(|set| set.edge == repeated)
}

/// It covers To, since a registrar may pass over the credentials and draw the keys of the user there.
fn offer_digest(keys: &Keys, message: &Message<'_>) -> u64 {
    let user =
        message.value(Name::To).and_then(Address::parse).map_or(0, |to| identity::digest(keys, to.uri));
    let pieces =
        Mechanism::values(message, CLIENT).flat_map(|value| value.split(|byte| b";=".contains(byte)));
    pieces.fold(user, |digest, piece| keys.digest_in(digest, piece.trim_ascii()))
}

/// The private identity. There is none if the core could read it in two ways.
fn owner(keys: &Keys, message: &Message<'_>) -> Option<u64> {
    // The core derives it from To if there is no Authorization (TS 24.229 §5.4.1.2.1).
    let public = || Some(Uri::scheme(Address::parse(message.value(Name::To)?)?.uri)?.1);
    let names = || credentials(message, USERNAME);
    let name = names().next().or_else(public)?;
    // A stray quote or a missing comma can hide one from us, and not from a more lenient reader.
    let is_username = |before: &&[u8]| {
        before
            .trim_ascii_end()
            .last_chunk::<{ USERNAME.len() }>()
            .is_some_and(|end| end.eq_ignore_ascii_case(USERNAME.as_bytes()))
    };
    let pieces = message
        .all(Name::Authorization)
        .flat_map(|header| header.value().rsplit(|byte| *byte == b'=').skip(1));
    (pieces.filter(is_username).count() == names().filter(|other| *other == name).count())
        .then(|| keys.digest(name))
}

fn credentials<'a>(message: &Message<'a>, name: &'static str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    message.all(Name::Authorization).flat_map(move |header| sip::auth_params(header.value(), name))
}

/// Transport mode does not pass NAT.
fn is_direct(request: &Request<'_>) -> bool {
    let sent_by = request.headers.via.as_ref().and_then(|via| via.sent_by.ip());
    sent_by.is_none_or(|ip| Ip::from(ip) == request.source.remote.ip)
}
