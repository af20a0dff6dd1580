//! Which ring a message belongs in, if it is part of no call under way.

use super::glance::{Glance, Mark};
use super::marks::{self, is_emergency_register, routing_token};
use super::meter::Lane;
use super::policy::{Origin, Policy, literal};
use super::queue::Queue;
use super::token::{Purpose, Rank};
use super::{Context, Datagram, Flow, Token, stun};
use crate::config::Side;
use crate::emergency::{Caller, Screening};
use crate::sip::{Message, Method, Name, StartLine, Uri, first_word};
use crate::telemetry::DropReason;

/// No SIP message is this short; phones send a few bytes to hold a NAT binding open.
const LONGEST_KEEP_ALIVE: usize = 16;

/// How much triage may spend on a message.
#[derive(Clone, Copy)]
pub enum Depth<'a> {
    Glance,
    /// With the message, unless the parser has refused it.
    Parsed(Option<&'a Message<'a>>),
}

impl Depth<'_> {
    #[inline(always)]
    pub fn is_glance(self) -> bool {
        matches!(self, Self::Glance)
    }
}

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub cx: &'a Context<'a>,
    pub datagram: &'a Datagram<'a>,
    pub glance: &'a Glance<'a>,
    pub depth: Depth<'a>,
    pub origin: Origin,
    pub registered: bool,
}

impl Reader<'_> {
    #[inline(always)]
    pub fn ring(&self) -> Result<Queue, DropReason> {
        let is_undecided = matches!(self.glance.mark, Mark::Undecided);
        let Some((method, target)) = self.glance.request else {
            return if is_undecided { Ok(Queue::Unparsed) } else { self.no_request() };
        };
        let special = match self.screen(method, target) {
            Screening::Ordinary if !is_undecided => None,
            Screening::Ordinary | Screening::Undecided => return Ok(Queue::Unparsed),
            Screening::Emergency if method == Method::Register => Some(Queue::EmergencyRegister),
            Screening::Test if !self.cx.policy.probes.contains(self.datagram.flow.remote.ip) => {
                is_undecided.then_some(Queue::Unparsed)
            }
            // What may be part of a call may be owed more than a new request.
            _ if is_undecided
                && (method.follows_another() || self.glance.has_token || self.origin == Origin::Core) =>
            {
                return Ok(Queue::Unparsed);
            }
            Screening::Emergency | Screening::Test => Some(self.emergency_ring()),
        };
        let special =
            special.or_else(|| (method == Method::Options && self.is_for_us(target)).then_some(Queue::Local));
        Ok(match self {
            Self { origin: Origin::Core, .. } => self.of_core(special),
            Self { registered: true, .. } => special.unwrap_or(Queue::Registered),
            Self { .. } => special.unwrap_or(Queue::Unknown),
        })
    }

    #[inline(always)]
    fn screen(&self, method: Method, target: &[u8]) -> Screening {
        let (policy, caller) = (self.cx.policy, self.origin.caller(self.registered));
        let config = &policy.config.emergency;
        match self.depth {
            Depth::Glance => screen(policy, method, target, caller),
            Depth::Parsed(_) if method != Method::Register => {
                Screening::of(config.plan.classify(first_word(target), caller))
            }
            Depth::Parsed(Some(register)) if is_emergency_register(register, config.legacy_identity) => {
                Screening::Emergency
            }
            Depth::Parsed(_) => Screening::Ordinary,
        }
    }

    fn is_for_us(&self, target: &[u8]) -> bool {
        match self.depth {
            Depth::Glance => self.cx.policy.may_be_addressed(target),
            Depth::Parsed(_) => self.cx.policy.is_addressed(first_word(target)),
        }
    }

    #[inline]
    fn no_request(&self) -> Result<Queue, DropReason> {
        if self.glance.is_response {
            Err(DropReason::BadToken)
        } else if stun::binding_request(self.datagram.payload).is_some() {
            Ok(Queue::Local)
        } else if self.datagram.payload.len() <= LONGEST_KEEP_ALIVE {
            Err(DropReason::KeepAlive)
        } else {
            Err(DropReason::NotSip)
        }
    }

    /// When the core sends more than there is time to parse, what may be a callback is parsed first.
    #[inline(never)]
    pub fn lane_from_core(&self) -> Lane {
        match self.glance.request {
            Some((_, target)) if marks::may_name_priority(target) => Lane::FIRST,
            Some((Method::Invite, _)) => Lane(1),
            _ => Lane(2),
        }
    }

    /// A request for a registered phone is no emergency call, whatever number that phone has.
    fn of_core(&self, special: Option<Queue>) -> Queue {
        let Depth::Parsed(message) = self.depth else {
            return match special {
                Some(queue) if self.glance.mark == Mark::None => queue,
                Some(Queue::KnownNew) => Queue::Unparsed,
                _ => Queue::FromCore,
            };
        };
        let path = message.and_then(|message| {
            let StartLine::Request { uri, .. } = message.start_line() else { return None };
            let text = routing_token(message, uri).filter(|_| special != Some(Queue::EmergencyRegister))?.0;
            Token::read(&self.cx.shared.keys, Purpose::Path, text)
        });
        special.filter(|_| path.is_none()).unwrap_or_else(|| {
            match message.is_some_and(|message| self.is_priority(message, path.map(|path| path.access))) {
                true => Queue::Priority,
                false => Queue::Established,
            }
        })
    }

    #[inline(never)]
    fn emergency_ring(&self) -> Queue {
        let Context { shared, policy, now, .. } = self.cx;
        let is_known = self.registered
            || self.origin == Origin::Core
            || policy.emergency_access.contains(self.datagram.flow.remote.ip)
            || shared.emergency_registered.get(self.glance.flow, *now).is_some()
            || self.datagram.twin().is_some_and(|twin| shared.has_registration(twin, *now));
        if is_known { Queue::KnownNew } else { Queue::EmergencyNew }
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

/// Whether a request is an emergency, as far as a glance shows.
#[inline(always)]
fn screen(policy: &Policy, method: Method, target: &[u8], caller: Caller) -> Screening {
    let config = &policy.config.emergency;
    match method {
        Method::Register if marks::may_be_for_emergencies(target, config.legacy_identity) => {
            Screening::Undecided
        }
        Method::Register => Screening::Ordinary,
        _ => config.plan.screen(target, caller),
    }
}

/// Whether the start of a datagram may be an emergency request, or claims the token of an emergency call.
pub fn looks_urgent(policy: &Policy, payload: &[u8]) -> bool {
    let (glance, _) = Glance::at_bytes(payload);
    let screening =
        glance.request.map(|(method, target)| screen(policy, method, target, Caller::Unregistered));
    matches!(screening, Some(Screening::Emergency | Screening::Undecided))
        || glance.mark == Mark::Undecided
        || glance.token().and_then(Token::claimed_rank) == Some(Rank::Emergency)
}
