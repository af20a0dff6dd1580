//! Choosing a ring for each datagram, from as little of it as will do.
//!
//! Shedding must be cheaper than arriving. A new request costs a look at its request line and one scan for
//! the mark of a token; only what may belong to a call under way is parsed.

use super::keys::Source;
use super::marks::{self, is_emergency_register, routing_token, via_token};
use super::meter::{Lane, Meter};
use super::policy::{Origin, Policy, literal};
use super::queue::Queue;
use super::store::Ticket;
use super::token::{MARK, Purpose, Rank};
use super::{Arrival, Context, Datagram, Flow, Standing, Token, stun};
use crate::config::Side;
use crate::emergency::Caller;
use crate::sip::{self, Address, Message, Method, Name, Parser, StartLine, Uri, Via};
use crate::telemetry::{Class, DropReason};
use crate::time::Time;

/// A call that counts more messages than this, about 100 a second, is a flood with a good token.
const LOUDEST_CALL: u16 = 200;
/// No SIP message is this short; phones send a few bytes to hold a NAT binding open.
const LONGEST_KEEP_ALIVE: usize = 16;

/// Where a datagram is to wait.
#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    pub queue: Queue,
    pub lane: Lane,
    pub ticket: Ticket,
}

pub struct Triage {
    parser: Parser,
    /// Apart, so that ordinary traffic never makes a source's emergency call look loud.
    emergency: Meter,
    ordinary: Meter,
    /// For calls under way, and for the flows that they belong to.
    calls: Meter,
}

impl Triage {
    pub fn new() -> Self {
        let [emergency, ordinary, calls] = Default::default();
        Self { parser: Parser::preallocated(), emergency, ordinary, calls }
    }

    /// Names the sender, and starts to fetch what `judge` will want to know of it.
    #[inline]
    pub fn prepare(&self, cx: &Context<'_>, flow: Flow) -> Source {
        let source = cx.shared.keys.source(flow.remote.ip);
        self.ordinary.prefetch(source.0);
        cx.shared.flows.prefetch(source.flow(flow));
        source
    }

    #[inline]
    pub fn judge(
        &mut self,
        cx: &Context<'_>,
        datagram: &Datagram<'_>,
        source: Source,
    ) -> Result<Verdict, DropReason> {
        let flow = datagram.flow;
        let standing = cx.shared.standing(source.flow(flow), cx.now);
        let registered = standing == Some(Standing::Registered);
        let arrival = Arrival { at: cx.now, flow, origin: cx.policy.origin(datagram), registered };
        let claim = Reader { cx, arrival, source }.claim(&mut self.parser, datagram.payload)?;
        let (queue, class, source, lane) = match claim {
            Claim::New(Queue::Unknown, class)
                if standing == Some(Standing::Challenged) && datagram.payload.starts_with(b"REGISTER ") =>
            {
                cx.shared.note_answer(source.flow(flow), cx.now);
                (Queue::Unknown, class, source, Lane::FIRST)
            }
            Claim::New(queue, class) => {
                let meter = if class.is_emergency() { &mut self.emergency } else { &mut self.ordinary };
                (queue, class, source, Lane::of(meter.charge(source.0, cx.now)))
            }
            Claim::Call { rank, call, caller } => self.under_way(rank, call, caller, arrival),
        };
        match arrival.origin {
            Origin::Stray if !class.is_emergency() => Err(DropReason::WrongSide),
            Origin::Core => {
                Ok(Verdict { queue, lane: Lane::FIRST, ticket: Ticket { arrival, class, source } })
            }
            Origin::Access | Origin::Stray => {
                Ok(Verdict { queue, lane, ticket: Ticket { arrival, class, source } })
            }
        }
    }

    fn under_way(
        &mut self,
        rank: Rank,
        call: u64,
        caller: Source,
        arrival: Arrival,
    ) -> (Queue, Class, Source, Lane) {
        let floods = arrival.origin != Origin::Core && self.calls.charge(call, arrival.at) > LOUDEST_CALL;
        let (queue, class) = match rank {
            Rank::Emergency if floods => {
                return (Queue::EmergencyNew, Class::EmergencyNew, caller, Lane::LOUDEST);
            }
            _ if floods => return (Queue::Unknown, Class::Unknown, caller, Lane::LOUDEST),
            Rank::Emergency => (Queue::KnownCall, Class::EmergencyKnown),
            Rank::Priority => (Queue::Priority, Class::Priority),
            Rank::Ordinary | Rank::Test => (Queue::Established, Class::Established),
        };
        (queue, class, caller, Lane::of(self.calls.charge(caller.0 ^ queue as u64, arrival.at)))
    }

    /// The lane that a waiting new request would get now.
    pub fn lane_now(&self, ticket: &Ticket, now: Time) -> Lane {
        let meter = if ticket.class.is_emergency() { &self.emergency } else { &self.ordinary };
        Lane::of(meter.count(ticket.source.0, now))
    }
}

/// What a message shows itself to be.
enum Claim {
    New(Queue, Class),
    /// Part of a call that was let in. It is charged to that call's caller, whoever sent it.
    Call {
        rank: Rank,
        call: u64,
        caller: Source,
    },
}

struct Reader<'a> {
    cx: &'a Context<'a>,
    arrival: Arrival,
    source: Source,
}

impl Reader<'_> {
    #[inline]
    fn claim(&self, parser: &mut Parser, payload: &[u8]) -> Result<Claim, DropReason> {
        let Some((method, target)) = sip::request_target(payload.trim_ascii_start()) else {
            return self.no_request(parser, payload);
        };
        let method = Method::of(method);
        let from_core = self.arrival.origin == Origin::Core;
        let worth_parsing = from_core
            || method.follows_another()
            || match method {
                Method::Register => {
                    self.cx.policy.config.emergency.legacy_identity || marks::mentions_sos(target)
                }
                _ => memchr::memchr(MARK, target).is_some(),
            };
        let message = if worth_parsing { parser.parse(payload).ok() } else { None };
        if let Some(claim) = message.as_ref().and_then(|message| self.by_headers(message, method)) {
            return Ok(claim);
        }
        if let Some(claim) = self.by_request_uri(method, target) {
            return Ok(claim);
        }
        Ok(match message {
            Some(message) if from_core && self.is_priority(&message, None) => {
                Claim::New(Queue::Priority, Class::Priority)
            }
            _ => self.ordinary(),
        })
    }

    #[inline]
    fn ordinary(&self) -> Claim {
        match self.arrival {
            Arrival { origin: Origin::Core, .. } => Claim::New(Queue::Established, Class::Established),
            Arrival { registered: true, .. } => Claim::New(Queue::Registered, Class::Registered),
            Arrival { .. } => Claim::New(Queue::Unknown, Class::Unknown),
        }
    }

    fn no_request(&self, parser: &mut Parser, payload: &[u8]) -> Result<Claim, DropReason> {
        if payload
            .trim_ascii_start()
            .first_chunk()
            .is_some_and(|start: &[u8; 4]| start.eq_ignore_ascii_case(b"SIP/"))
        {
            memchr::memchr(MARK, payload).ok_or(DropReason::BadToken)?;
            let message = parser.parse(payload).map_err(|_| DropReason::Malformed)?;
            let call = self.call(&message);
            let via = message.value(Name::Via).and_then(Via::split);
            let token = via.and_then(|(via, _)| via_token(&self.cx.shared.keys, &via, call));
            token.map(|token| self.of_token(token, call)).ok_or(DropReason::BadToken)
        } else if stun::binding_request(payload).is_some() {
            Ok(Claim::New(Queue::Local, Class::Unknown))
        } else if payload.len() <= LONGEST_KEEP_ALIVE {
            Err(DropReason::KeepAlive)
        } else {
            Err(DropReason::NotSip)
        }
    }

    fn call(&self, message: &Message<'_>) -> u64 {
        self.cx.shared.keys.digest(message.value(Name::CallId).unwrap_or_default())
    }

    fn of_token(&self, token: Token, call: u64) -> Claim {
        Claim::Call { rank: token.rank, call, caller: self.cx.shared.keys.source(token.access.remote.ip) }
    }

    fn by_headers(&self, message: &Message<'_>, method: Method) -> Option<Claim> {
        let Context { shared, policy, .. } = self.cx;
        let StartLine::Request { uri, .. } = message.start_line() else { return None };
        if method == Method::Register {
            let class =
                if self.arrival.origin == Origin::Core { Class::EmergencyKnown } else { Class::EmergencyNew };
            let urgent = is_emergency_register(message, policy.config.emergency.legacy_identity);
            return urgent.then_some(Claim::New(Queue::EmergencyRegister, class));
        }
        let call = self.call(message);
        shared.admitted.prefetch(call);
        shared.emergency_calls.prefetch(call);
        if let Some((text, _)) = routing_token(message, uri) {
            let to_tag = || message.value(Name::To).and_then(Address::parse)?.tag();
            if let Some(token) =
                Token::read(&shared.keys, Purpose::RecordRoute(call), text).filter(|_| to_tag().is_some())
            {
                return Some(self.of_token(token, call));
            }
            if self.arrival.origin == Origin::Core
                && let Some(path) = Token::read(&shared.keys, Purpose::Path, text)
            {
                let urgent = self.is_priority(message, Some(path.access));
                return Some(if urgent {
                    Claim::New(Queue::Priority, Class::Priority)
                } else {
                    self.ordinary()
                });
            }
        }
        // A CANCEL, an ACK or a careless BYE has no token, but only the two ends know its Call-ID.
        let rank = || {
            shared
                .ecscf(call)
                .map(|(_, rank)| rank)
                .or_else(|| shared.admitted.recall(call).map(|_| Rank::Ordinary))
        };
        let rank = method.follows_another().then(rank).flatten()?;
        Some(Claim::Call { rank, call, caller: self.source })
    }

    #[inline]
    fn by_request_uri(&self, method: Method, target: &[u8]) -> Option<Claim> {
        let policy = self.cx.policy;
        if method != Method::Register
            && policy.config.emergency.plan.may_match(target)
            && let Some(claim) = self.emergency(first_word(target))
        {
            return Some(claim);
        }
        let for_us = method == Method::Options && policy.is_addressed(first_word(target));
        for_us.then_some(Claim::New(Queue::Local, Class::Unknown))
    }

    fn emergency(&self, uri: &[u8]) -> Option<Claim> {
        let Context { shared, policy, now, .. } = self.cx;
        let Arrival { flow, origin, registered, .. } = self.arrival;
        let detection = policy.config.emergency.plan.classify(uri, self.arrival.caller())?;
        if detection.is_test() && !policy.probes.contains(flow.remote.ip) {
            return None;
        }
        let known = registered
            || origin == Origin::Core
            || policy.emergency_access.contains(flow.remote.ip)
            || shared.emergency_registered.get(self.source.flow(flow), *now).is_some();
        Some(if known {
            Claim::New(Queue::KnownNew, Class::EmergencyKnown)
        } else {
            Claim::New(Queue::EmergencyNew, Class::EmergencyNew)
        })
    }

    /// Whether a request from the core is marked, or goes to someone who has just called for help.
    fn is_priority(&self, message: &Message<'_>, target: Option<Flow>) -> bool {
        let Context { shared, policy, now, .. } = self.cx;
        let by_uri = || {
            let StartLine::Request { uri, .. } = message.start_line() else { return None };
            policy.toward(literal(&Uri::parse(uri)?)?, Side::Access, self.arrival.flow)
        };
        let is_called_back = |flow: Flow| {
            let digest = shared.keys.flow(flow);
            let view = shared.bindings.load(shared.bindings.place(digest));
            let mut keys = view.on(flow, *now).map(|binding| binding.user).chain([digest]);
            keys.any(|key| shared.callbacks.get(key, *now).is_some())
        };
        message.has(Name::ResourcePriority)
            || message.value(Name::Priority).is_some_and(marks::is_psap_callback)
            || target.or_else(by_uri).is_some_and(is_called_back)
    }
}

/// The Request-URI at the start of `target`, as the parser will see it.
fn first_word(target: &[u8]) -> &[u8] {
    let line = &target[..memchr::memchr2(b'\r', b'\n', target).unwrap_or(target.len())];
    let uri = &line[..memchr::memchr2(b' ', b'\t', line).unwrap_or(line.len())];
    uri.strip_suffix(b">").unwrap_or(uri)
}

/// Whether the start of a datagram shows an emergency request, or claims the token of an emergency call.
pub fn looks_urgent(policy: &Policy, payload: &[u8]) -> bool {
    let plan = &policy.config.emergency.plan;
    let by_request = match sip::request_target(payload.trim_ascii_start()) {
        Some((b"REGISTER", target)) => marks::mentions_sos(target),
        Some((_, target)) if plan.may_match(target) => {
            plan.classify(first_word(target), Caller::Unregistered).is_some_and(|found| !found.is_test())
        }
        _ => false,
    };
    by_request || memchr::memchr_iter(MARK, payload).take(8).any(|at| Token::claims_emergency(&payload[at..]))
}
