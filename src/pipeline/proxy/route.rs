//! Where a request goes (RFC 3261 §16.3 to §16.5), and whether it may.

use super::agreement;
use super::balance::next_hop;
use super::emergency::{self, Call};
use super::identity::Subscriber;
use super::onward::Onward;
use super::register;
use super::reply::Refusal;
use super::request::Request;
use crate::config::{Side, Target, Unregistered};
use crate::pipeline::bindings::View;
use crate::pipeline::marks;
use crate::pipeline::policy::literal;
use crate::pipeline::token::{Purpose, VIA_PARAM};
use crate::pipeline::{Context, Flow, Origin, Peer, Rank, TRANSACTION_SECONDS, Token};
use crate::sip::{self, Address, Error, Method, Name, Transport, Uri};
use crate::telemetry::Class;

pub enum Plan<'a> {
    Forward(Route<'a>),
    Emergency(Call<'a>),
    /// An OPTIONS for the edge itself.
    Answer,
}

/// How a request is to be sent on.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub token: Token,
    pub uri: RequestUri<'a>,
    pub routes: Routes<'a>,
    /// It came with a token of its dialog, so the route set is settled.
    pub in_dialog: bool,
    pub subscriber: Option<Subscriber<'a>>,
}

#[derive(Clone, Copy)]
pub enum RequestUri<'a> {
    Text(&'a [u8]),
    /// The phone's own address, in place of its GRUU (TS 24.229 §5.2.10.4).
    AccessEnd,
}

/// What becomes of the Route header.
#[derive(Clone, Copy)]
pub enum Routes<'a> {
    Trim {
        /// How many values at the front are ours, or have moved to the Request-URI.
        front: usize,
        /// The last one has moved to the Request-URI (§16.4).
        last: bool,
        /// The Request-URI moves to the end, for a strict router (§16.6 step 6).
        append: Option<&'a [u8]>,
    },
    /// The registrar's Service-Route takes the place of the phone's own (TS 24.229 §5.2.6.3.3).
    Service(&'a [u8]),
    /// The E-CSCF alone: priority buys one destination only.
    Ecscf,
}

impl Route<'_> {
    pub fn target(&self) -> Flow {
        if self.token.from_core { self.token.access } else { self.token.core }
    }
}

#[inline]
pub fn plan<'a>(
    cx: &Context<'a>,
    request: &Request<'a>,
    bindings: Option<&'a View>,
) -> Result<Plan<'a>, Refusal<'a>> {
    // No rate has been applied to it, so neither a token nor a Call-ID may take it any further.
    if request.method == Method::Options && cx.policy.is_addressed(request.uri) {
        return request.fault.map_or(Ok(()), |_| check(request)).map(|()| Plan::Answer);
    }
    let keys = &cx.shared.keys;
    let own_token =
        marks::routing_token(request.message, request.uri).filter(|_| request.method != Method::Register);
    if let Some((text, _)) = own_token {
        if request.to_tag.is_some()
            && let Some(token) = Token::read(keys, Purpose::RecordRoute(request.call), text)
            // Priority that the Request-URI has earned does not lead to an ordinary dialog's next hop.
            && (token.rank == Rank::Emergency || !request.class.is_emergency())
        {
            return in_dialog(cx, request, token, &Onward::of(cx, request, own_token)).map(Plan::Forward);
        }
        if request.origin == Origin::Core
            && let Some(path) = Token::read(keys, Purpose::Path, text)
        {
            check(request)?;
            let mut route = to_phone(cx, request, path.access, &Onward::of(cx, request, own_token));
            if path.access.transport != Transport::Udp {
                route.token.node = path.node;
            }
            return Ok(Plan::Forward(route));
        }
    }
    let subscriber = bindings.and_then(|view| Subscriber::find(cx, request, view));
    if let Some(call) = emergency::plan(cx, request, subscriber)? {
        return Ok(Plan::Emergency(call));
    }
    let onward = Onward::of(cx, request, None);
    match request.origin {
        Origin::Core if request.method != Method::Register => from_core(cx, request, &onward),
        Origin::Core | Origin::Access | Origin::Stray => to_core(cx, request, &onward, subscriber),
    }
    .map(Plan::Forward)
}

/// RFC 3261 §16.3. None of it may stop an emergency, but a loop must end.
#[inline]
fn check(request: &Request<'_>) -> Result<(), Refusal<'static>> {
    let known = |scheme: &[u8]| {
        Uri::is_sip(scheme) || scheme.eq_ignore_ascii_case(b"tel") || scheme.eq_ignore_ascii_case(b"urn")
    };
    match request.fault {
        Some(Error::Version) => Err(Refusal::Version),
        Some(fault) => Err(Refusal::Malformed(fault)),
        None if !Uri::scheme(request.uri).is_some_and(|(scheme, _)| known(scheme)) => Err(Refusal::Scheme),
        None if request.headers.max_forwards == Some(0) => Err(Refusal::TooManyHops),
        None => request.agreement.as_ref().and_then(|it| it.fault).map_or(Ok(()), Err),
    }
}

/// An emergency request with no hops left is delivered all the same, unless it has been here before.
pub fn check_loop(request: &Request<'_>) -> Result<(), Refusal<'static>> {
    let is_ours = |via| sip::Via::split(via).is_some_and(|(via, _)| via.params.has(VIA_PARAM));
    let spent = request.headers.max_forwards == Some(0);
    if spent && request.message.list(Name::Via).any(is_ours) { Err(Refusal::TooManyHops) } else { Ok(()) }
}

fn in_dialog<'a>(
    cx: &Context<'_>,
    request: &Request<'a>,
    dialog: Token,
    onward: &Onward<'a>,
) -> Result<Route<'a>, Refusal<'a>> {
    if dialog.rank == Rank::Emergency {
        check_loop(request)?
    } else {
        check(request)?
    }
    // A peer may send from another port than it listens on, or have been removed since the call began.
    let source = request.source.remote;
    let is_hop = source.ip == dialog.core.remote.ip
        && (source == dialog.core.remote || source.ip != dialog.access.remote.ip)
        && cx.policy.side(request.source) != Side::Access;
    let from_core = request.reply_to != dialog.access && (request.origin == Origin::Core || is_hop);
    let mut route = Route { in_dialog: true, ..onward.route(Token { from_core, attempt: 0, ..dialog }) };
    let is_routed_as_emergency = matches!(dialog.rank, Rank::Emergency | Rank::Test);
    if from_core {
        route.token.core = request.reply_to;
        if is_routed_as_emergency && Uri::parse(onward.uri).is_some_and(|uri| uri.params.has("gr")) {
            route.uri = RequestUri::AccessEnd;
        }
    } else if agreement::is_bypassed(&dialog, request.source) {
        return Err(Refusal::Unprotected);
    } else {
        route.token.access = request.reply_to;
        // The first hop need not have record-routed. But an emergency call's priority leads nowhere else.
        let next =
            onward.next().filter(|_| !is_routed_as_emergency).and_then(|next| cx.policy.in_core(&next));
        route.token.core =
            next.and_then(|next| cx.policy.toward(next, Side::Core, dialog.core)).unwrap_or(dialog.core);
        if let Some(tcp) =
            request.carrier(cx, route.token.core.into()).and_then(|peer| cx.policy.target(peer))
        {
            route.token.core.transport = tcp.transport;
        }
    }
    Ok(route)
}

fn to_phone<'a>(cx: &Context<'_>, request: &Request<'a>, access: Flow, onward: &Onward<'a>) -> Route<'a> {
    let rank = match request.class {
        Class::EmergencyKnown | Class::EmergencyNew => Rank::Emergency,
        Class::Priority => Rank::Priority,
        Class::Established | Class::Registered | Class::Unknown => Rank::Ordinary,
    };
    onward.route(Token {
        rank,
        from_core: true,
        core: request.reply_to,
        ..Token::path(cx.policy.config.sip.node, access)
    })
}

/// The core may reach any address. The edge resolves no names.
fn from_core<'a>(
    cx: &Context<'_>,
    request: &Request<'a>,
    onward: &Onward<'a>,
) -> Result<Route<'a>, Refusal<'a>> {
    if request.class.is_emergency() {
        check_loop(request)?
    } else {
        check(request)?
    }
    let target = onward.next().and_then(|next| cx.policy.in_core(&next).or_else(|| literal(&next)));
    let target = target.filter(|it| it.endpoint.ip.is_unicast() && !cx.policy.is_own(it.endpoint));
    let side = |target: Target| if cx.policy.is_core(target.endpoint) { Side::Core } else { Side::Access };
    let flow = target.and_then(|target| cx.policy.toward(target, side(target), request.source));
    Ok(to_phone(cx, request, agreement::toward(cx, flow.ok_or(Refusal::NotFound)?), onward))
}

#[inline]
fn to_core<'a>(
    cx: &Context<'_>,
    request: &Request<'a>,
    onward: &Onward<'a>,
    subscriber: Option<Subscriber<'a>>,
) -> Result<Route<'a>, Refusal<'a>> {
    let Context { shared, policy, now, .. } = *cx;
    let is_register = request.method == Method::Register;
    let is_emergency = is_register && request.class.is_emergency();
    if is_emergency {
        agreement::check_emergency_register(request).and_then(|()| check_loop(request))?
    } else {
        check(request)?
    }
    let entry = shared.admitted.recall(request.call);
    let earlier = entry.map(|bits| Peer(bits as u8));
    let follows_admitted = earlier.is_some() && request.method.follows_another();
    if !is_emergency && !follows_admitted {
        permit(cx, request, subscriber)?;
    }

    let mut route =
        Route { subscriber, ..onward.route(Token::path(policy.config.sip.node, request.reply_to)) };
    // An ACK with a To-tag may be for a failure, and must then follow its INVITE.
    let follows_service_route = !is_register && (request.to_tag.is_none() || request.method == Method::Ack);
    let service_route =
        subscriber.and_then(|subscriber| subscriber.service_route()).filter(|_| follows_service_route);
    let served_by = service_route.and_then(|value| {
        (route.uri, route.routes) = (RequestUri::Text(request.uri), Routes::Service(value));
        policy.in_core(&Uri::parse(Address::parse(sip::list(value).next()?)?.uri)?)
    });
    // A transaction stays where it began, whatever has been reloaded or has gone down since.
    let is_under_way = follows_admitted || shared.admitted.get(request.call, now).is_some();
    let peer = earlier
        .filter(|peer| is_under_way && (follows_admitted || !shared.is_down(*peer)))
        .or_else(|| next_hop(cx, request.call));
    let hop = served_by.or_else(|| policy.target(peer?)).ok_or(Refusal::NoHop)?;
    // A CANCEL or an ACK takes its INVITE's transport, whatever its own size.
    let carrier = match follows_admitted {
        true => earlier.filter(|peer| {
            policy.config.core.large_over_tcp
                && policy.target(*peer).is_some_and(|it| it == Target { transport: Transport::Tcp, ..hop })
        }),
        false => request.carrier(cx, hop),
    };
    let (peer, hop) = (carrier.or(peer), carrier.and_then(|peer| policy.target(peer)).unwrap_or(hop));
    // A follower leaves the count of followers as it is.
    let entry = entry.filter(|_| follows_admitted).unwrap_or(peer.map_or(0, |peer| peer.0.into()));
    shared.admitted.put(request.call, entry, now, TRANSACTION_SECONDS);

    route.token.core = policy.toward(hop, Side::Core, request.source).ok_or(Refusal::NoHop)?;
    route.token.rank = if is_emergency { Rank::Emergency } else { Rank::Ordinary };
    if is_register {
        route.token.registration = register::intent(cx, request);
    }
    Ok(route)
}

/// Whether policy lets this source make ordinary requests (TS 23.167 §6.2.1, §H.1).
#[inline]
fn permit(
    cx: &Context<'_>,
    request: &Request<'_>,
    subscriber: Option<Subscriber<'_>>,
) -> Result<(), Refusal<'static>> {
    match subscriber {
        _ if request.origin == Origin::Core => Ok(()),
        _ if cx.policy.emergency_access.contains(request.source.remote.ip) => {
            Err(Refusal::Forbidden("Emergency Use Only"))
        }
        _ if request.method == Method::Register => Ok(()),
        Some(subscriber) if subscriber.is_for_emergencies_only() => {
            Err(Refusal::Forbidden("Emergency Use Only"))
        }
        None if cx.policy.config.pcscf.unregistered == Unregistered::Reject => {
            Err(Refusal::Forbidden("Not Registered"))
        }
        Some(_) | None => Ok(()),
    }
}
