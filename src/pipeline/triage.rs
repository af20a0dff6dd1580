//! Choosing a ring for each datagram, from a glance at it. Only what has room in a ring is ever parsed here,
//! and what claims to be an emergency REGISTER or comes from the core.

use super::glance::{self, Glance, is_response};
use super::keys::Source;
use super::marks::{self, is_emergency_register, routing_token};
use super::meter::{Lane, Meter};
use super::policy::{Origin, Policy, literal};
use super::queue::Queue;
use super::store::Ticket;
use super::token::{Purpose, Rank};
use super::{Arrival, Context, Datagram, Flow, Standing, Token, stun};
use crate::config::Side;
use crate::emergency::Caller;
use crate::simd;
use crate::sip::{self, Address, Message, Method, Name, Parser, StartLine, Uri};
use crate::telemetry::{Class, DropReason};
use crate::time::Time;

/// A call that counts more messages than this, about 100 a second, is a flood with a good token.
const LOUDEST_CALL: u16 = 200;
/// Anyone can send from a forged address without a token, so that waits behind all but the loudest with one.
const WITHOUT_TOKEN: Lane = Lane(16);
/// How many requests a malformed one counts as.
const WASTE: u16 = 32;
/// No SIP message is this short; phones send a few bytes to hold a NAT binding open.
const LONGEST_KEEP_ALIVE: usize = 16;

/// Where a datagram is to wait.
#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    pub queue: Queue,
    pub lane: Lane,
    pub class: Class,
    /// A request that starts something.
    pub is_new: bool,
    source: Source,
    origin: Origin,
    registered: bool,
}

impl Verdict {
    /// Made only for the few that are kept.
    #[inline]
    pub fn ticket(&self, at: Time, flow: Flow) -> Ticket {
        let Self { class, source, origin, registered, .. } = *self;
        Ticket { arrival: Arrival { at, flow, origin, registered }, class, source }
    }
}

/// A ring, a class, who is charged, and the lane that this earns.
type Place = (Queue, Class, Source, Lane);

pub struct Triage {
    parser: Parser,
    /// Apart, so that ordinary traffic never makes a source's emergency call look loud.
    emergency: Meter,
    ordinary: Meter,
    /// For calls under way, and for the flows that they belong to.
    calls: Meter,
}

impl Triage {
    /// A flood from more sources than these hides among quiet ones. The second meter is read for every packet,
    /// so it has to stay near the cache.
    pub fn new() -> Self {
        let [emergency, ordinary, calls] = [1 << 18, 1 << 15, 1 << 15].map(Meter::for_keys);
        Self { parser: Parser::preallocated(), emergency, ordinary, calls }
    }

    /// Starts to fetch what `judge` will want to know. The misses overlap only if they are this close together.
    #[inline]
    pub fn prefetch(&self, cx: &Context<'_>, glances: &[Glance<'_>]) {
        for glance in glances {
            self.ordinary.prefetch(glance.source.0);
            cx.shared.flows.prefetch(glance.flow);
            if let Some(call) = glance.call {
                cx.shared.admitted.prefetch(call);
                self.calls.prefetch(call);
            }
        }
    }

    #[inline(always)]
    pub fn judge(
        &mut self,
        cx: &Context<'_>,
        datagram: &Datagram<'_>,
        glance: &Glance<'_>,
        has_room: impl Fn(Queue, Lane) -> bool,
    ) -> Result<Verdict, DropReason> {
        let standing = match (cx.shared.standing(glance.flow, cx.now), datagram.twin()) {
            (None, Some(twin)) => cx.shared.standing_of_twin(twin, cx.now),
            (own, _) => own,
        };
        // Only a subscriber has the keys of an SA.
        let registered = standing == Some(Standing::Registered) || datagram.flow.transport.is_protected();
        let origin = cx.policy.origin(datagram);
        let reader = Reader { cx, datagram, glance, origin, registered };
        let (queue, class, source, lane) =
            match glance.call.and_then(|call| self.of_call(&reader, call, has_room)) {
                Some(place) => place,
                None => {
                    let (queue, class) = reader.new_request(&mut self.parser)?;
                    let is_register = matches!(glance.request, Some((Method::Register, _)));
                    let lane =
                        if standing == Some(Standing::Challenged) && is_register && queue == Queue::Unknown {
                            cx.shared.note_answer(glance.flow, cx.now);
                            Lane::FIRST
                        } else {
                            let meter =
                                if class.is_emergency() { &mut self.emergency } else { &mut self.ordinary };
                            Lane::of(meter.charge(glance.source.0, cx.now))
                        };
                    (queue, class, glance.source, lane)
                }
            };
        let lane = match origin {
            Origin::Stray if !class.is_emergency() => return Err(DropReason::WrongSide),
            Origin::Core => Lane::FIRST,
            Origin::Access | Origin::Stray => lane,
        };
        let is_new = glance.request.is_some_and(|(method, _)| !method.follows_another());
        Ok(Verdict { queue, lane, class, is_new, source, origin, registered })
    }

    /// The place of a message that is part of a call that was let in.
    #[inline(never)]
    fn of_call(
        &mut self,
        reader: &Reader<'_>,
        call: u64,
        has_room: impl Fn(Queue, Lane) -> bool,
    ) -> Option<Place> {
        let Reader { cx: Context { shared, .. }, datagram: Datagram { payload, .. }, glance, origin, .. } =
            *reader;
        // A call that floods is shed before any cryptography.
        if origin != Origin::Core
            && self.calls.count(call, reader.cx.now) > LOUDEST_CALL
            && let Some(rank) = glance.token.and_then(Token::claimed_rank)
            && let place @ (queue, _, _, lane) = flooding(rank, glance.source)
            && !has_room(queue, lane)
        {
            self.calls.charge(call, reader.cx.now);
            return Some(place);
        }
        let purpose = if glance.request.is_some() { Purpose::RecordRoute(call) } else { Purpose::Via(call) };
        if let Some(token) = glance.token.and_then(|text| Token::read(&shared.keys, purpose, text)) {
            // It is charged to that call's caller, whoever sent it.
            let place @ (queue, _, _, lane) =
                self.under_way(token.rank, call, shared.keys.sender(token.access), reader);
            // The proxy drops a response whose token is not where it belongs, but would route a request afresh.
            let is_shed = origin != Origin::Core && !has_room(queue, lane);
            if glance.request.is_none()
                || is_shed
                || self.parser.parse(payload).is_ok_and(|message| is_in_dialog(&message, glance.token))
            {
                return Some(place);
            }
        }
        // A CANCEL, an ACK or a careless BYE has no token, but only the two ends know its Call-ID.
        glance.request.filter(|(method, _)| method.follows_another())?;
        let (rank, is_paid_for) = shared.follow(call)?;
        if is_paid_for || origin == Origin::Core {
            let (queue, class, source, lane) = self.under_way(rank, call, glance.source, reader);
            return Some((queue, class, source, lane.max(WITHOUT_TOKEN)));
        }
        (rank == Rank::Emergency).then(|| {
            let lane = Lane::of(self.emergency.charge(glance.source.0, reader.cx.now));
            (Queue::EmergencyNew, Class::EmergencyNew, glance.source, lane)
        })
    }

    #[inline]
    fn under_way(&mut self, rank: Rank, call: u64, caller: Source, reader: &Reader<'_>) -> Place {
        let now = reader.cx.now;
        if reader.origin != Origin::Core && self.calls.charge(call, now) > LOUDEST_CALL {
            return flooding(rank, caller);
        }
        let (queue, class) = match rank {
            Rank::Emergency => (Queue::KnownCall, Class::EmergencyKnown),
            Rank::Priority => (Queue::Priority, Class::Priority),
            Rank::Ordinary | Rank::Test => (Queue::Established, Class::Established),
        };
        (queue, class, caller, Lane::of(self.calls.charge(caller.0 ^ queue as u64, now)))
    }

    /// A malformed request has cost a parse and brought the core nothing, so its source gives way to others.
    pub fn note_waste(&mut self, source: Source, now: Time) {
        self.ordinary.charge_many(source.0, WASTE, now);
    }

    /// The lane that a waiting new request would get now.
    pub fn lane_now(&self, ticket: &Ticket, now: Time) -> Lane {
        let meter = if ticket.class.is_emergency() { &self.emergency } else { &self.ordinary };
        Lane::of(meter.count(ticket.source.0, now))
    }
}

#[inline]
fn flooding(rank: Rank, caller: Source) -> Place {
    match rank {
        Rank::Emergency => (Queue::EmergencyNew, Class::EmergencyNew, caller, Lane::LOUDEST),
        Rank::Priority | Rank::Ordinary | Rank::Test => {
            (Queue::Unknown, Class::Unknown, caller, Lane::LOUDEST)
        }
    }
}

/// Whether a request has a To-tag, and is routed by this token.
fn is_in_dialog(message: &Message<'_>, token: Option<&[u8]>) -> bool {
    let StartLine::Request { uri, .. } = message.start_line() else { return false };
    routing_token(message, uri).map(|(text, _)| text) == token
        && message.value(Name::To).and_then(Address::parse).is_some_and(|to| to.tag().is_some())
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    cx: &'a Context<'a>,
    datagram: &'a Datagram<'a>,
    glance: &'a Glance<'a>,
    origin: Origin,
    registered: bool,
}

impl Reader<'_> {
    /// The ring of what belongs to no call under way.
    #[inline(always)]
    fn new_request(&self, parser: &mut Parser) -> Result<(Queue, Class), DropReason> {
        let Some((method, target)) = self.glance.request else { return self.no_request() };
        let policy = self.cx.policy;
        let special = match method {
            Method::Register => self.emergency_register(parser),
            _ if policy.config.emergency.plan.may_match(target) => self.emergency(first_word(target)),
            _ => None,
        };
        let for_us = || {
            (method == Method::Options && policy.is_addressed(first_word(target)))
                .then_some((Queue::Local, Class::Unknown))
        };
        let special = special.or_else(for_us);
        Ok(match self {
            Self { origin: Origin::Core, .. } => self.of_core(parser, special),
            Self { registered: true, .. } => special.unwrap_or((Queue::Registered, Class::Registered)),
            Self { .. } => special.unwrap_or((Queue::Unknown, Class::Unknown)),
        })
    }

    #[inline]
    fn no_request(&self) -> Result<(Queue, Class), DropReason> {
        if is_response(self.datagram.payload.trim_ascii_start()) {
            Err(DropReason::BadToken)
        } else if stun::binding_request(self.datagram.payload).is_some() {
            Ok((Queue::Local, Class::Unknown))
        } else if self.datagram.payload.len() <= LONGEST_KEEP_ALIVE {
            Err(DropReason::KeepAlive)
        } else {
            Err(DropReason::NotSip)
        }
    }

    /// A request for a registered phone is no emergency call, whatever number that phone has.
    fn of_core(&self, parser: &mut Parser, special: Option<(Queue, Class)>) -> (Queue, Class) {
        let message = parser.parse(self.datagram.payload).ok();
        let path = message.filter(|_| self.glance.token.is_some()).and_then(|message| {
            let StartLine::Request { uri, .. } = message.start_line() else { return None };
            Token::read(&self.cx.shared.keys, Purpose::Path, routing_token(&message, uri)?.0)
        });
        special.filter(|_| path.is_none()).unwrap_or_else(|| {
            match message.is_some_and(|message| self.is_priority(&message, path.map(|path| path.access))) {
                true => (Queue::Priority, Class::Priority),
                false => (Queue::Established, Class::Established),
            }
        })
    }

    fn emergency_register(&self, parser: &mut Parser) -> Option<(Queue, Class)> {
        let legacy = self.cx.policy.config.emergency.legacy_identity;
        let class = if self.origin == Origin::Core { Class::EmergencyKnown } else { Class::EmergencyNew };
        let is_one = (legacy || marks::mentions_sos(self.datagram.payload))
            && parser
                .parse(self.datagram.payload)
                .is_ok_and(|message| is_emergency_register(&message, legacy));
        is_one.then_some((Queue::EmergencyRegister, class))
    }

    fn emergency(&self, uri: &[u8]) -> Option<(Queue, Class)> {
        let Context { shared, policy, now, .. } = self.cx;
        let Self { datagram: Datagram { flow, .. }, origin, registered, .. } = *self;
        let detection = policy.config.emergency.plan.classify(uri, origin.caller(registered))?;
        if detection.is_test() && !policy.probes.contains(flow.remote.ip) {
            return None;
        }
        let known = registered
            || origin == Origin::Core
            || policy.emergency_access.contains(flow.remote.ip)
            || shared.emergency_registered.get(self.glance.flow, *now).is_some()
            || self.datagram.twin().is_some_and(|twin| shared.has_registration(twin, *now));
        Some(if known {
            (Queue::KnownNew, Class::EmergencyKnown)
        } else {
            (Queue::EmergencyNew, Class::EmergencyNew)
        })
    }

    /// Whether a request from the core is marked, or goes to someone who has just called for help.
    fn is_priority(&self, message: &Message<'_>, target: Option<Flow>) -> bool {
        let Context { shared, policy, now, .. } = self.cx;
        let by_uri = || {
            let StartLine::Request { uri, .. } = message.start_line() else { return None };
            policy.toward(literal(&Uri::parse(uri)?)?, Side::Access, self.datagram.flow)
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
    let uri = &target[..simd::position(target, *b" \t\r\n").unwrap_or(target.len())];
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
    by_request
        || glance::marks(payload).any(|at| Token::claimed_rank(&payload[at..]) == Some(Rank::Emergency))
}
