//! Requests for an E-CSCF (TS 24.229 §5.2.10). Forward first; the control thread supervises afterwards.

use super::identity::Subscriber;
use super::reply::Refusal;
use super::request::Request;
use super::route::{RequestUri, Route, Routes, check_loop};
use super::{Handled, Sender};
use crate::config::{Anonymous, Registration, Side, Unmarked};
use crate::emergency::{Caller, Detection};
use crate::pipeline::marks::{AccessInfo, is_network_provided};
use crate::pipeline::policy::Rule;
use crate::pipeline::{Attempt, Context, Egress, Note, Origin, Rank, Sent, TRANSACTION_SECONDS, Token};
use crate::sip::{Method, Name};
use crate::telemetry::{Class, DropReason};

pub struct Call<'a> {
    route: Route<'a>,
    urn: &'a [u8],
    attempt: Attempt,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// With the rule that chose its E-CSCF.
    New(Option<usize>),
    /// The shared table has its transaction: a retransmission, a CANCEL, or the ACK of a failure.
    SameTransaction,
    /// Some other request of a call that has no token.
    Later,
}

/// Says where a request without a token goes, if it is an emergency request or follows one.
#[inline]
pub fn plan<'a>(
    cx: &Context<'a>,
    request: &Request<'a>,
    subscriber: Option<Subscriber<'a>>,
) -> Result<Option<Call<'a>>, Refusal<'a>> {
    let Context { shared, policy, now, .. } = *cx;
    let follows = request.method.follows_another() || request.to_tag.is_some();
    if !follows && !request.may_be_emergency {
        return Ok(None);
    }
    let (earlier, rank) = follows.then(|| shared.ecscf(request.call)).flatten().unzip();
    // The caller may have registered since its INVITE, which changes what counts as an emergency number.
    let as_before = || {
        let found = request.detect_for(cx, Caller::Unregistered)?;
        (earlier.is_some() || shared.attempt(request.transaction, now).is_some()).then_some(found)
    };
    let detection = request.detect(cx).or_else(as_before);
    // What the E-CSCF itself sends in the call goes the other way.
    let from_ecscf =
        earlier.and_then(|peer| policy.target(peer)).is_some_and(|it| request.is_from(it.endpoint));
    if from_ecscf || detection.is_none() && (earlier.is_none() || request.origin == Origin::Core) {
        return Ok(None);
    }
    check_loop(request)?;

    let first = |peer| Attempt { peer, number: 0, supervised: false };
    let (attempt, stage) = match (shared.attempt(request.transaction, now), earlier, detection) {
        (Some(attempt), ..) => (attempt, Stage::SameTransaction),
        (None, Some(peer), _) => (first(peer), Stage::Later),
        (None, None, None) => return Ok(None),
        (None, None, Some(detection)) => {
            let rule = policy.rules.iter().position(|rule| applies(cx, rule, request, detection));
            match permit(cx, request, detection, subscriber, rule) {
                Err(_) if follows => return Err(Refusal::NoSuchCall),
                permitted => permitted?,
            }
            let ecscfs = policy.ecscfs_for(rule);
            let peer = ecscfs.iter().find(|peer| !shared.is_down(**peer)).or(ecscfs.first());
            let peer = *peer.ok_or(Refusal::redirect(detection.urn(), "no E-CSCF"))?;
            (
                first(policy.target(peer).and_then(|target| request.carrier(cx, target)).unwrap_or(peer)),
                if follows { Stage::Later } else { Stage::New(rule) },
            )
        }
    };
    let urn = detection.map_or(request.uri, |detection| detection.urn().as_bytes());
    let core = policy.target(attempt.peer).and_then(|ecscf| policy.toward(ecscf, Side::Core, request.source));
    let is_test = detection.is_some_and(|found| found.is_test());
    let token = Token {
        rank: rank.unwrap_or(if is_test && !request.class.is_emergency() {
            Rank::Test
        } else {
            Rank::Emergency
        }),
        attempt: attempt.number,
        core: core.ok_or(Refusal::Redirect { urn, reason: "no route", register: false })?,
        ..Token::path(policy.config.sip.node, request.reply_to)
    };
    let route =
        Route { token, uri: RequestUri::Text(urn), routes: Routes::Ecscf, in_dialog: false, subscriber };
    Ok(Some(Call { route, urn, attempt, stage }))
}

fn applies(cx: &Context<'_>, rule: &Rule, request: &Request<'_>, detection: Detection<'_>) -> bool {
    let starts = |text: &[u8], prefix: &String| {
        text.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
    };
    let service = detection.urn().as_bytes().get("urn:service:".len()..).unwrap_or_default();
    let service = &service[if detection.is_test() { "test.".len().min(service.len()) } else { 0 }..];
    let is_service =
        |name: &String| starts(service, name) && matches!(service.get(name.len()), None | Some(b'.'));

    let source = request.source.remote.ip;
    let claimed = || {
        request
            .message
            .list(Name::PAccessNetworkInfo)
            .find(|value| request.origin == Origin::Core || !is_network_provided(value))
    };
    let access = cx.policy.access_info(source).or_else(claimed).map(AccessInfo::parse).unwrap_or_default();
    let any = |names: &[String], holds: &dyn Fn(&String) -> bool| names.is_empty() || names.iter().any(holds);
    any(&rule.config.services, &is_service)
        && any(&rule.config.access_types, &|name| starts(access.access_type, name))
        && any(&rule.config.cells, &|prefix| access.cell().is_some_and(|cell| starts(cell, prefix)))
        && (rule.config.networks.is_empty() || rule.networks.contains(source))
}

/// The operator's reasons to answer 380 (TS 23.167 §7.1.2, §7.3, §7.4; TS 24.229 §5.2.10.5).
fn permit<'a>(
    cx: &Context<'_>,
    request: &Request<'_>,
    detection: Detection<'a>,
    subscriber: Option<Subscriber<'_>>,
    rule: Option<usize>,
) -> Result<(), Refusal<'a>> {
    let config = &cx.policy.config.emergency;
    let must_register = subscriber.is_some_and(|subscriber| {
        let required = match config.registration {
            Registration::Optional => false,
            Registration::Roamers => subscriber.is_roamer(),
            Registration::Always => true,
        };
        // A phone that is told to do so twice goes looking for another network (TS 24.229 §5.1.6.8.3).
        required && !subscriber.has_emergency_registration(cx)
    });
    let (reason, register) = match subscriber {
        _ if request.origin == Origin::Core => return Ok(()),
        _ if rule.is_some_and(|rule| cx.policy.rules[rule].config.off) => ("switched off", false),
        _ if detection.is_test() => return Ok(()),
        None if config.anonymous == Anonymous::Reject => ("anonymous", false),
        _ if detection.is_dialled() && config.unmarked == Unmarked::Redirect => ("unmarked", must_register),
        _ if must_register && !detection.is_dialled() => ("emergency registration required", true),
        _ => return Ok(()),
    };
    Err(Refusal::Redirect { urn: detection.urn().as_bytes(), reason, register })
}

impl<E: Egress> Sender<'_, E> {
    pub(super) fn emergency(&mut self, request: &Request<'_>, call: &Call<'_>) -> Handled {
        let Context { shared, now, .. } = *self.cx;
        let transaction = request.transaction;
        // It has waited as an ordinary request, so only the core's rate has held it so far.
        if call.route.token.rank == Rank::Test
            && matches!(request.class, Class::Registered | Class::Unknown)
            && !shared.gates.pass_test_call(now)
        {
            return self.give_up(request, DropReason::Shed);
        }
        match (call.stage, request.method) {
            (Stage::New(rule), _) => return self.new_call(request, call, rule),
            (Stage::SameTransaction, Method::Cancel) if call.attempt.supervised => {
                self.note(Note::Cancelled { transaction }, &[request.message.bytes()]);
            }
            (Stage::SameTransaction, Method::Ack | Method::Cancel) | (Stage::Later, _) => {}
            (Stage::SameTransaction, _) => {
                if call.attempt.supervised && shared.control_is_alive(now) {
                    self.note_unless_busy(Note::Repeated { transaction }, &[], request.is_known());
                }
            }
        }
        if call.attempt.number == Attempt::OVER {
            return Handled::Dropped(DropReason::Absorbed);
        }
        Handled::of(self.forward(request, &call.route))
    }

    fn new_call(&mut self, request: &Request<'_>, call: &Call<'_>, rule: Option<usize>) -> Handled {
        let Context { shared, counters, now, .. } = *self.cx;
        let hop_headers = self.write(request, &call.route);
        // Noted before it is sent, since the response may reach another worker at once.
        if !shared.attempts.is_crowded(request.transaction, now) {
            shared.set_attempt(
                request.transaction,
                Attempt { supervised: true, ..call.attempt },
                now,
                TRANSACTION_SECONDS,
            );
        }
        shared.set_ecscf(request.call, (call.attempt.peer, call.route.token.rank), now, TRANSACTION_SECONDS);
        // Only an INVITE is owed a prompt response (RFC 4320), so only its delay says anything.
        if request.method == Method::Invite {
            shared.acceptance.note_sent(request.transaction, call.attempt.peer, request.ticket.is_loud, now);
        }
        let rx = self.cx.policy.config.rx.as_ref();
        let bearer = rx.and_then(|rx| self.bearer(rx, request, &call.route, call.urn));
        let is_held = bearer.is_some_and(|bearer| bearer.is_held);
        let (target, urgency) = (call.route.target(), call.route.token.urgency());
        let mut sent = if is_held { Ok(()) } else { self.egress.send(target, self.out, urgency) };
        let copy = Sent {
            at: request.at,
            forwarded: now,
            transaction: request.transaction,
            call: request.call,
            token: call.route.token,
            known: request.is_known(),
            is_loud: request.ticket.is_loud,
            user: call.route.subscriber.and_then(|subscriber| subscriber.user()),
            rule,
            dialled_len: request.uri.len().min(Sent::LONGEST_URI),
            hop_headers,
            bearer,
        };
        let parts = [&request.uri[..copy.dialled_len], self.out];
        let handed_over = sent != Err(DropReason::TooLarge)
            && self.note_unless_busy(Note::Sent(copy), &parts, request.is_known());
        if !handed_over {
            shared.release_attempt(request.transaction, now);
            if is_held {
                sent = self.egress.send(target, self.out, urgency);
            }
            if matches!(sent, Err(DropReason::TooLarge | DropReason::NoRoute)) {
                shared.attempts.remove(request.transaction, now);
                self.redirect(
                    request,
                    Refusal::Redirect { urn: call.urn, reason: "cannot be sent", register: false },
                );
            }
        }
        counters.emergency_calls.add(u64::from(sent.is_ok() && call.route.token.rank == Rank::Emergency));
        Handled::of(sent)
    }
}
