//! Finding a PSAP that takes a new request (TS 24.229 §5.11.2, §5.11.3).
//!
//! Destinations are tried in order. One that is slow is not given up: the next starts beside it, and the
//! first to ring or answer has the call.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tracing::{error, info};

use super::destination::{Destination, Kind};
use super::edit::{self, Attempt};
use super::relay::{Books, RINGS_FOR, Relay};
use super::stats::{Detour, Outcome};
use super::{Cx, calls};
use crate::config::{Ecscf, Hop};
use crate::lrf::{Answer, Query};
use crate::pipeline::Flow;
use crate::sip::{Message, Method, Parser, Part};
use crate::time::Time;
use crate::transaction::{Client, State};

/// The default PSAP is tried by then, which leaves it time to answer within 3 s.
const DEFAULT_BY: Duration = Duration::from_millis(2400);
/// The head start of one destination: time for a request and its first retransmission.
const HEAD_START: Duration = Duration::from_millis(1000);
/// The same for one that seems down, and the least for any.
const SHORT_START: Duration = Duration::from_millis(100);
/// The same once it has sent 100, and for a gateway that has, since the telephone network is slow.
const TRYING_FOR: Duration = Duration::from_secs(2);
const DIALLING_FOR: Duration = Duration::from_secs(6);
/// With nothing left to try. The phone then still has time to try another network.
const LAST_WAIT: Duration = Duration::from_secs(4);
/// The built-in LRF has a deadline of its own, which is usually earlier.
const LOCATE_WITHIN: Duration = Duration::from_secs(2);
const ASK_NAME_EVERY: Duration = Duration::from_millis(5);
const MOST_SERVERS: usize = 3;
const MOST_DOWN: usize = 4096;

pub struct Search {
    service: String,
    is_private: bool,
    is_locating: bool,
    waiting: VecDeque<Destination>,
    /// By attempt.
    tried: Vec<Destination>,
    /// The attempt that rings.
    taken: Option<usize>,
    started: Time,
    default_by: Time,
    /// When the last attempt started, and until when the name of the next may take.
    tried_at: Time,
    name_by: Option<Time>,
    /// The last refusal that the caller could make sense of.
    refusal: Option<Vec<u8>>,
}

impl Search {
    pub fn start(
        cx: &mut Cx<'_>,
        books: &mut Books,
        relay: &mut Relay,
        settings: &Ecscf,
        service: &str,
        is_private: bool,
    ) -> Self {
        let own =
            |uris: &[Arc<str>], kind| uris.iter().map(|uri| Destination::new(uri, kind)).collect::<Vec<_>>();
        let mut search = Self {
            service: service.into(),
            is_private,
            is_locating: settings.lrf.is_empty(),
            waiting: [own(&settings.lrf, Kind::Lrf), own(&settings.default_psap, Kind::Default)]
                .concat()
                .into(),
            tried: Vec::new(),
            taken: None,
            started: cx.now,
            default_by: cx.now + DEFAULT_BY,
            tried_at: cx.now,
            name_by: None,
            refusal: None,
        };
        if !search.is_locating {
            search.prefer(cx, Vec::new());
            search.advance(cx, books, relay);
            return search;
        }
        let answer = relay.request(cx, &mut Parser::new()).map_or(Some(Answer::default()), |request| {
            let call = calls::name(request.essentials.call_id);
            let (request, patience) = (&request.message, LOCATE_WITHIN);
            cx.world.route(relay.id, &Query { call, request, service, private: is_private, patience })
        });
        relay.deadline = cx.now + LOCATE_WITHIN;
        answer.into_iter().for_each(|answer| search.on_routes(cx, books, relay, answer));
        search
    }

    pub fn on_routes(&mut self, cx: &mut Cx<'_>, books: &mut Books, relay: &mut Relay, answer: Answer) {
        if std::mem::take(&mut self.is_locating) && !relay.is_answered {
            self.prefer(cx, Destination::of_routes(answer.routes));
            self.waiting.iter_mut().for_each(|it| it.refer_to(answer.reference.as_deref()));
            self.advance(cx, books, relay);
        }
    }

    /// Puts these first, and for an eCall the PSAP that takes those before them, once.
    fn prefer(&mut self, cx: &Cx<'_>, mut destinations: Vec<Destination>) {
        if let Some(settings) = &cx.config.ecscf
            && self.tried.is_empty()
            && self.service.to_ascii_lowercase().contains("sos.ecall")
        {
            destinations
                .splice(..0, settings.ecall_psap.iter().map(|uri| Destination::new(uri, Kind::Chosen)));
        }
        // A default PSAP that was also chosen keeps its key, and gets the request once.
        self.waiting.retain(|later| destinations.iter().all(|it| it.uri != later.uri));
        destinations.into_iter().rev().for_each(|destination| self.waiting.push_front(destination));
    }

    pub fn on_deadline(&mut self, cx: &mut Cx<'_>, books: &mut Books, relay: &mut Relay) {
        if self.is_locating {
            return self.on_routes(cx, books, relay, Answer::default());
        }
        if let Some(rang) = self.taken.take() {
            relay.clients[rang].abandon(cx.world, cx.now);
            self.default_by = cx.now + DEFAULT_BY;
        }
        if let Some(last) = relay.clients.last().filter(|last| last.is_live() && self.name_by.is_none()) {
            cx.stats.detour(Detour::Silent);
            mark_down(books, last);
        }
        self.advance(cx, books, relay);
    }

    pub fn on_response(
        &mut self,
        cx: &mut Cx<'_>,
        books: &mut Books,
        relay: &mut Relay,
        (attempt, code): (usize, u16),
        response: &Message<'_>,
    ) {
        books.down.remove(&relay.clients[attempt].flow);
        let is_news = relay.take_in(cx, attempt, code, response);
        let (destination, ids) = (&self.tried[attempt], (relay.call, relay.id));
        let number = Some(books.calls.get(relay.call).map_or("112", |call| call.number));
        let is_awaited = self.taken.unwrap_or(self.tried.len() - 1) == attempt;
        match code {
            200..300 => {
                if !relay.is_answered {
                    self.assign(books, relay, attempt);
                    books.calls.confirm(cx, ids, &destination.uri, response);
                    let is_default = destination.kind == Kind::Default;
                    let outcome = if is_default { Outcome::AnsweredByDefault } else { Outcome::Answered };
                    cx.stats.answered_by(&destination.uri);
                    self.settle(cx, outcome, &destination.uri);
                }
                relay.forward(cx, books, code, response, number);
            }
            _ if !is_news => {}
            100 if is_awaited && self.taken.is_none() => {
                let wait = if destination.is_number() {
                    self.default_by = self.tried_at + DIALLING_FOR + HEAD_START;
                    self.tried_at + DIALLING_FOR
                } else {
                    let kept = SHORT_START * self.before_default().unwrap_or(0);
                    self.tried_at + TRYING_FOR.min((self.default_by - self.tried_at).saturating_sub(kept))
                };
                relay.deadline = relay.deadline.max(wait);
            }
            100 => {}
            ..200 => {
                self.assign(books, relay, attempt);
                for (other, client) in relay.clients.iter_mut().enumerate().rev() {
                    if other != attempt && client.is_live() {
                        client.abandon(cx.world, cx.now);
                        // It has not refused, and the one that rings still may.
                        self.tried[other].again().into_iter().for_each(|it| self.waiting.push_front(it));
                    }
                }
                (self.taken, relay.deadline) = (Some(attempt), cx.now + RINGS_FOR);
                relay.forward(cx, books, code, response, number);
            }
            300..400 if destination.kind == Kind::Lrf => {
                self.waiting.retain(|other| other.kind != Kind::Lrf);
                let chosen = Destination::of_redirect(response);
                self.prefer(cx, chosen);
                self.go_on(cx, books, relay, self.taken.is_none_or(|taken| taken == attempt));
            }
            _ if acknowledges_msd(response) => {
                self.settle(cx, Outcome::Declined, &destination.uri);
                relay.forward(cx, books, code, response, None);
                books.calls.fail(cx, ids);
            }
            _ => {
                cx.stats.detour(Detour::Refused);
                if destination.kind != Kind::Lrf && matches!(code, 400 | 402..=406 | 409..500 | 600..) {
                    self.refusal = Some(edit::backward(cx, response, relay.screen, None));
                }
                self.go_on(cx, books, relay, is_awaited);
            }
        }
    }

    /// Anyone can forge an ICMP error, so a call that rings stays. If its connection has gone, the next
    /// destination starts beside it.
    pub fn on_unreachable(&mut self, cx: &mut Cx<'_>, books: &mut Books, relay: &mut Relay, attempt: usize) {
        let client = &mut relay.clients[attempt];
        if client.state == State::Calling {
            client.abandon(cx.world, cx.now);
        } else if !client.flow.transport.is_stream() {
            return;
        }
        cx.stats.detour(Detour::Unreachable);
        // The connection may be one from before the server's restart.
        let is_worth_another = client.flow.transport.is_stream() && client.state == State::Calling;
        match self.tried[attempt].again().filter(|_| is_worth_another) {
            Some(again) => self.waiting.push_front(again),
            None => mark_down(books, client),
        }
        self.go_on(cx, books, relay, self.taken.unwrap_or(self.tried.len() - 1) == attempt);
    }

    pub fn on_cancel(&mut self, cx: &mut Cx<'_>, books: &mut Books, relay: &mut Relay) {
        if !relay.is_answered {
            self.settle(cx, Outcome::Cancelled, self.tried.last().map_or("no PSAP yet", |it| &it.uri));
            relay.refuse(cx, books, "487 Request Terminated");
            books.calls.fail(cx, (relay.call, relay.id));
        }
    }

    /// An attempt has ended. Unless it was the one that we waited for, another is still under way.
    fn go_on(&mut self, cx: &mut Cx<'_>, books: &mut Books, relay: &mut Relay, was_awaited: bool) {
        // One that rang before it failed must not have used up the others' time.
        if was_awaited && self.taken.take().is_some() {
            self.default_by = cx.now + DEFAULT_BY;
        }
        if was_awaited || !relay.clients.iter().any(Client::is_live) {
            self.advance(cx, books, relay);
        }
    }

    /// Starts the next attempt that can be made, or ends the search.
    fn advance(&mut self, cx: &mut Cx<'_>, books: &mut Books, relay: &mut Relay) {
        let Some(settings) = &cx.config.ecscf else { return };
        books.calls.assign((relay.call, relay.id), None);
        let is_test = self.service.to_ascii_lowercase().starts_with("urn:service:test.");
        while let Some(mut next) = self.waiting.pop_front() {
            let cap = settings.max_calls.get(&*next.uri).copied().or(next.max_calls);
            if is_test && next.is_number() {
                // The number would take the URN's place, and the PSAP could not tell it from an emergency.
                cx.stats.detour(Detour::Unreachable);
            } else if !next.has_overflowed
                && relay.method == Method::Invite
                && cap.is_some_and(|cap| books.calls.load(&next.uri) >= cap)
            {
                // A PSAP that is full is still better than none.
                cx.stats.detour(Detour::Full);
                next.has_overflowed = true;
                self.waiting.push_back(next);
            } else if next.is_tel() && next.gateway.is_none() {
                let through = |uri: &Arc<str>| Destination { gateway: Some(Arc::clone(uri)), ..next.clone() };
                self.expand(cx, settings.gateway.iter().map(through));
            } else if let Some(server) = next.server {
                match cx.site.toward(server.target(), relay.reply_to) {
                    Some(flow) => return self.attempt(cx, books, relay, next, flow),
                    None => cx.stats.detour(Detour::Unreachable),
                }
            } else {
                let first_hop = Hop::of_uri(next.gateway.as_ref().unwrap_or(&next.uri));
                let servers = first_hop.map_or(Some(Vec::new()), |hop| cx.world.servers(&hop));
                let name_by = self.name_by.take().unwrap_or(cx.now + self.share(cx));
                if servers.is_none() && cx.now < name_by {
                    (self.name_by, relay.deadline) = (Some(name_by), cx.now + ASK_NAME_EVERY);
                    return self.waiting.push_front(next);
                }
                let at = |server| Destination { server: Some(server), ..next.clone() };
                self.expand(cx, servers.unwrap_or_default().into_iter().take(MOST_SERVERS).map(at));
            }
        }
        let patience = |client: &Client| if client.has_proceeded { RINGS_FOR } else { LAST_WAIT };
        let wait = relay.clients.iter().filter(|client| client.is_live()).map(patience).max();
        relay.deadline = self.tried_at + wait.unwrap_or_default();
        if cx.now >= relay.deadline {
            self.settle(cx, Outcome::Failed, "");
            match self.refusal.take() {
                Some(refusal) => relay.answer(cx, books, refusal),
                // On this the P-CSCF tries another E-CSCF (TS 24.229 §5.2.10.4).
                None => relay.refuse(cx, books, "480 Temporarily Unavailable"),
            }
            books.calls.fail(cx, (relay.call, relay.id));
        }
    }

    fn expand(
        &mut self,
        cx: &Cx<'_>,
        ways: impl DoubleEndedIterator<Item = Destination> + ExactSizeIterator,
    ) {
        if ways.len() == 0 {
            cx.stats.detour(Detour::Unreachable);
        }
        ways.rev().for_each(|way| self.waiting.push_front(way));
    }

    /// One destination's part of the time until the default PSAP is due.
    fn share(&self, cx: &Cx<'_>) -> Duration {
        match self.before_default() {
            Some(others) => ((self.default_by - cx.now) / (others + 1)).clamp(SHORT_START, HEAD_START),
            None => HEAD_START,
        }
    }

    /// How many wait before the last default PSAP, if that waits.
    fn before_default(&self) -> Option<u32> {
        self.waiting.iter().rposition(|it| !it.has_overflowed).map(|place| place as u32)
    }

    fn attempt(
        &mut self,
        cx: &mut Cx<'_>,
        books: &mut Books,
        relay: &mut Relay,
        destination: Destination,
        flow: Flow,
    ) {
        let (number, flows) = (self.tried.len(), [relay.reply_to, flow]);
        let attempt = Attempt {
            branch: (relay.id, number),
            flows,
            destination: &destination,
            is_private: self.is_private,
        };
        let request = relay.request(cx, &mut Parser::new()).map(|request| attempt.write(cx, &request));
        relay.clients.push(Client::start(cx.world, flow, request.unwrap_or_default(), cx.now));
        relay.deadline = cx.now + if books.down.contains(&flow) { SHORT_START } else { self.share(cx) };
        self.tried_at = cx.now;
        self.tried.push(destination);
        self.assign(books, relay, number);
    }

    fn assign(&self, books: &mut Books, relay: &Relay, attempt: usize) {
        let psap = Some(&self.tried[attempt].uri).filter(|_| relay.method == Method::Invite);
        books.calls.assign((relay.call, relay.id), psap);
    }

    fn settle(&self, cx: &Cx<'_>, outcome: Outcome, psap: &str) {
        cx.stats.settle(outcome);
        let (service, attempts, after) =
            (&self.service, self.tried.len(), (cx.now - self.started).as_millis());
        match outcome {
            Outcome::Failed => error!("no PSAP took a request for {service}: {attempts} tried in {after} ms"),
            _ if attempts <= 1 && !cx.stats.may_log(cx.now) => {}
            _ => {
                info!("request for {service}: {} at {psap}; {attempts} tried in {after} ms", outcome.label())
            }
        }
    }
}

fn mark_down(books: &mut Books, client: &Client) {
    if client.state == State::Calling && books.down.len() < MOST_DOWN {
        books.down.insert(client.flow);
    }
}

/// The PSAP has the vehicle's data, and wants no call (RFC 8147 §6).
fn acknowledges_msd(response: &Message<'_>) -> bool {
    let is_refusal =
        matches!(response.start_line(), crate::sip::StartLine::Response { code: 486 | 600 | 603, .. });
    let is_receipt = |part: Part<'_>| {
        part.is("application/EmergencyCallData.Control+xml") && crate::xml::confirms_receipt(part.body)
    };
    is_refusal && response.parts().any(is_receipt)
}
