//! A request, with all that the proxy reads from it.

use crate::config::Target;
use crate::emergency::{Caller, Detection};
use crate::net::{Endpoint, Ip};
use crate::pipeline::bindings::View;
use crate::pipeline::store::Ticket;
use crate::pipeline::{Context, Flow, Keys, Origin, Peer};
use crate::sip::{DEFAULT_PORT, Error, Essentials, MAGIC_COOKIE, Message, Method, Name, Transport, Via};
use crate::telemetry::Class;
use crate::time::Time;

use super::agreement::Agreement;
use super::reply::own_tag;

pub struct Request<'a> {
    pub message: &'a Message<'a>,
    pub method: Method,
    pub method_name: &'a [u8],
    pub uri: &'a [u8],
    pub headers: Essentials<'a>,
    pub to_tag: Option<&'a [u8]>,
    pub fault: Option<Error>,
    /// Its Request-URI has passed quick triage.
    pub may_be_emergency: bool,
    /// The digest of the Call-ID.
    pub call: u64,
    /// The same for a retransmission, the CANCEL, and the ACK of a failure.
    pub transaction: u64,
    pub at: Time,
    pub source: Flow,
    pub origin: Origin,
    pub class: Class,
    /// Where responses, and the other end's requests, are to go.
    pub reply_to: Flow,
    pub agreement: Option<Agreement>,
    /// The UDP flow whose registrations count, since its connection has none.
    pub borrowed: Option<Flow>,
    pub ticket: &'a Ticket,
}

impl<'a> Request<'a> {
    #[inline]
    pub fn new(
        cx: &Context<'_>,
        message: &'a Message<'a>,
        method: &'a [u8],
        uri: &'a [u8],
        ticket: &'a Ticket,
    ) -> Self {
        let (keys, source) = (&cx.shared.keys, ticket.arrival.flow);
        let headers = Essentials::of(message);
        let mut call = keys.digest(headers.call_id);
        cx.shared.admitted.prefetch(call);
        let transaction = transaction(keys, call, message, &headers, uri);
        if headers.call_id.is_empty() {
            call = keys.digest(&own_tag(transaction));
        }
        let port = headers
            .via
            .as_ref()
            .filter(|_| !source.transport.is_stream())
            .map_or(source.remote.port, |via| reply_port(via, source.remote));
        Self {
            message,
            method: Method::of(method),
            method_name: method,
            uri,
            to_tag: headers.to_tag(),
            may_be_emergency: method != b"REGISTER" && cx.policy.config.emergency.plan.may_match(uri),
            fault: headers.check(message).err(),
            headers,
            call,
            transaction,
            at: ticket.arrival.at,
            source,
            origin: ticket.arrival.origin,
            class: ticket.class,
            reply_to: Flow { remote: Endpoint { port, ..source.remote }, ..source },
            agreement: None,
            borrowed: None,
            ticket,
        }
    }

    /// The second half of `new`. In one, every request would be copied for the sake of the few that need this.
    #[inline(always)]
    pub fn read_security(&mut self, cx: &Context<'_>) {
        if self.source.transport.is_protected() || self.message.has(Name::ProxyRequire) {
            self.agree(cx);
        }
        if self.source.transport.is_stream() && self.origin != Origin::Core {
            self.borrow(cx);
        }
    }

    #[inline(never)]
    fn borrow(&mut self, cx: &Context<'_>) {
        self.borrowed = self.twin().filter(|_| !cx.shared.has_registration(self.source, cx.now));
    }

    #[inline(never)]
    fn agree(&mut self, cx: &Context<'_>) {
        self.agreement = Some(Agreement::of(cx, self));
        // The response to a REGISTER goes under the SAs that it came under. Other ones may outlast those.
        match self.source.transport {
            Transport::ProtectedUdp if self.method != Method::Register => {
                self.reply_to = cx.shared.associations.canonical(self.source, cx.now)
            }
            Transport::ProtectedUdp => self.reply_to = self.source,
            _ => {}
        }
    }

    /// The flow on which the sender's registrations are.
    #[inline]
    pub fn home(&self) -> Option<Flow> {
        match &self.agreement {
            Some(agreement) if self.source.transport.is_protected() => agreement.phone,
            _ => self.borrowed.or(Some(self.source)),
        }
    }

    /// The TCP peer that takes it in place of `target`, if it will be too large for UDP.
    #[inline]
    pub fn carrier(&self, cx: &Context<'_>, target: Target) -> Option<Peer> {
        /// About the most that the edge's headers add.
        const ADDED: usize = 500;
        cx.shared.for_large(cx.policy, target, self.message.bytes().len() + ADDED)
    }

    /// Whether it comes from a server, at the server's own port or on a connection.
    pub fn is_from(&self, server: Endpoint) -> bool {
        self.source.remote == server || self.twin().is_some_and(|twin| twin.remote == server)
    }

    fn twin(&self) -> Option<Flow> {
        self.source.twin(self.headers.via?.sent_by.port.unwrap_or(self.source.transport.default_port()))
    }

    pub fn is_known(&self) -> bool {
        self.class == Class::EmergencyKnown
    }

    /// Whether it starts something, and so gets an identity and a charging vector.
    pub fn is_initial(&self) -> bool {
        self.to_tag.is_none() && !matches!(self.method, Method::Ack | Method::Cancel)
    }

    pub fn acknowledges_own_answer(&self) -> bool {
        self.method == Method::Ack && self.to_tag == Some(&own_tag(self.transaction))
    }

    #[inline]
    pub fn detect(&self, cx: &Context<'a>) -> Option<Detection<'a>> {
        self.detect_for(cx, self.origin.caller(self.ticket.arrival.registered))
    }

    #[inline]
    pub fn detect_for(&self, cx: &Context<'a>, caller: Caller) -> Option<Detection<'a>> {
        self.may_be_emergency.then(|| cx.policy.config.emergency.plan.classify(self.uri, caller)).flatten()
    }

    /// The bucket that holds the source's registrations, if it has any.
    #[inline]
    pub fn bindings(&self, cx: &Context<'_>) -> Option<View> {
        let bindings = &cx.shared.bindings;
        let digest =
            (self.origin != Origin::Core).then(|| self.home().map(|it| self.ticket.source.flow(it)))??;
        let listed = self.ticket.arrival.registered
            || self.class.is_emergency()
            || cx.shared.emergency_registered.get(digest, cx.now).is_some();
        listed.then(|| bindings.load(bindings.place(digest)))
    }
}

/// RFC 3261 §16.11, without the method and the To-tag, which an ACK or a CANCEL changes. Careless clients
/// share branches, so the branch alone is not enough.
#[inline]
fn transaction(keys: &Keys, scope: u64, message: &Message<'_>, headers: &Essentials<'_>, uri: &[u8]) -> u64 {
    let scope = scope ^ u64::from(headers.cseq.map_or(0, |cseq| cseq.number));
    match &headers.via {
        Some(via) if via.branch.len() > MAGIC_COOKIE.len() && via.branch.starts_with(MAGIC_COOKIE) => {
            keys.digest_in(scope, via.branch)
        }
        via => {
            let via = via.map_or(message.value(Name::Via).unwrap_or_default(), |via| via.whole);
            let from_tag = headers.from.and_then(|from| from.tag()).unwrap_or_default();
            [via, from_tag, uri].iter().fold(scope, |scope, part| keys.digest_in(scope, part))
        }
    }
}

/// The Via's port only for a sender that is not behind NAT and did not ask for `rport` (RFC 3261 §18.2.2).
#[inline]
fn reply_port(via: &Via<'_>, source: Endpoint) -> u16 {
    let port = via.sent_by.port.unwrap_or(DEFAULT_PORT);
    let listens_there = || port != 0 && via.sent_by.ip().is_none_or(|ip| Ip::from(ip) == source.ip);
    if !via.rport && port != source.port && listens_there() { port } else { source.port }
}
