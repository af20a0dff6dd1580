//! The E-CSCF: what becomes of each message.

use std::net::SocketAddr;

use super::edit::{self, LONGEST_REQUEST, Screen};
use super::notifier::dialog_event;
use super::relay::{Books, Relay};
use super::route::Way;
use super::search::Search;
use super::stats::Loss;
use super::{Cx, Role, calls};
use crate::config::{Config, Hop, Site, Target};
use crate::emergency::Caller;
use crate::lrf::Answer;
use crate::net::Ip;
use crate::pipeline::Flow;
use crate::sip::{self, Essentials, Message, Method, Name, Parser, StartLine, Transport, Via};
use crate::time::Time;
use crate::transaction::{Agenda, Client, Incoming, branch_of, transaction_id};

/// For the requests that wait for an answer. Past it, new calls get 503 and others go on without state.
const MOST_BYTES: usize = 128 << 20;

struct Open {
    relay: Relay,
    /// For a new request.
    search: Option<Search>,
}

#[derive(Default)]
pub struct Proxy {
    open: Agenda<Box<Open>>,
    bytes: usize,
    books: Books,
}

impl Role for Proxy {
    const NAME: &str = "ecscf";

    fn site(config: &Config) -> Option<&Site> {
        config.ecscf.as_ref().map(|ecscf| &ecscf.site)
    }

    fn on_message(&mut self, cx: &mut Cx<'_>, source: Flow, bytes: &[u8]) {
        let shortened = (bytes.len() > LONGEST_REQUEST).then(|| edit::session_only(bytes));
        let is_too_large = matches!(shortened, Some(None));
        let bytes = shortened.as_ref().and_then(Option::as_deref).unwrap_or(bytes);
        let mut parser = Parser::new();
        let Ok(message) = parser.parse(&bytes[..bytes.len().min(LONGEST_REQUEST)]) else {
            return cx.stats.lose(Loss::Malformed);
        };
        match (message.start_line(), Incoming::new(cx.keys, message, source)) {
            (_, Some(request)) if is_too_large => refuse(cx, &request, Loss::TooLarge),
            (_, Some(request)) => self.on_request(cx, &request),
            _ if is_too_large => cx.stats.lose(Loss::TooLarge),
            (StartLine::Response { code, .. }, _) => self.on_response(cx, source, code, &message),
            (StartLine::Request { .. }, None) => cx.stats.lose(Loss::Malformed),
        }
    }

    fn on_routes(&mut self, cx: &mut Cx<'_>, ticket: u64, answer: Answer) {
        self.with(cx, ticket, |cx, books, Open { relay, search }| {
            if let Some(search) = search {
                search.on_routes(cx, books, relay, answer);
            }
        });
    }

    fn on_unreachable(&mut self, cx: &mut Cx<'_>, flows: &[Flow]) {
        let is_lost = |client: &Client| {
            client.is_live() && flows.iter().any(|flow| Target::from(*flow) == client.flow.into())
        };
        let hit = self.open.iter().filter(|(_, open)| open.relay.clients.iter().any(is_lost));
        for id in hit.map(|(id, _)| id).collect::<Vec<_>>() {
            self.with(cx, id, |cx, books, Open { relay, search }| {
                for attempt in 0..relay.clients.len() {
                    match search {
                        _ if !is_lost(&relay.clients[attempt]) => {}
                        Some(search) => search.on_unreachable(cx, books, relay, attempt),
                        None => relay.clients[attempt].on_connection_lost(cx.now),
                    }
                }
            });
        }
    }

    fn due(&self) -> Option<Time> {
        [self.open.due(), self.books.answers.due(), self.books.calls.due()].into_iter().flatten().min()
    }

    fn tick(&mut self, cx: &mut Cx<'_>) {
        while let Some((_, mut open)) = self.open.take_due(cx.now) {
            self.bytes -= open.relay.size();
            let Open { relay, search } = &mut *open;
            match (relay.tick(cx), search) {
                (false, _) => {}
                (true, Some(search)) => search.on_deadline(cx, &mut self.books, relay),
                (true, None) => relay.refuse(cx, &mut self.books, "408 Request Timeout"),
            }
            self.keep(cx, open);
        }
        self.books.answers.tick(cx.world, cx.now);
        self.books.calls.tick(cx);
    }
}

impl Proxy {
    /// Lends out an open request, and says whether there is one.
    fn with(
        &mut self,
        cx: &mut Cx<'_>,
        id: u64,
        act: impl FnOnce(&mut Cx<'_>, &mut Books, &mut Open),
    ) -> bool {
        let Some(mut open) = self.open.take(id) else { return false };
        self.bytes -= open.relay.size();
        act(cx, &mut self.books, &mut open);
        self.keep(cx, open);
        true
    }

    fn keep(&mut self, cx: &Cx<'_>, open: Box<Open>) {
        if let Some(due) = open.relay.due(cx.now) {
            self.bytes += open.relay.size();
            self.open.put(open.relay.id, due, open);
        }
    }

    fn on_request(&mut self, cx: &mut Cx<'_>, request: &Incoming<'_>) {
        let known = |cx: &mut Cx<'_>, books: &mut Books, Open { relay, search }: &mut Open| {
            if request.method != Method::Cancel {
                return relay.on_repeat(cx, request);
            }
            request.reply(cx.world, "200 OK");
            match search {
                _ if relay.method != Method::Invite => {}
                Some(search) => search.on_cancel(cx, books, relay),
                None => relay.on_cancel(cx),
            }
        };
        if self.books.answers.absorb(cx.world, request, cx.now)
            || request.method != Method::Ack && self.with(cx, request.id, known)
        {
            return;
        }
        let call = self.books.calls.get(request.call);
        let way = request.essentials.to_tag().and_then(|_| Way::of(cx, request, call));
        let is_subscription = request.method == Method::Subscribe && dialog_event(request).is_some();
        match way {
            Some(_) if request.essentials.max_forwards == Some(0) => refuse(cx, request, Loss::TooManyHops),
            Some(way) if request.method != Method::Cancel => self.relay(cx, request, &way),
            _ if !(cx.site.trusts(request.source.remote.ip)
                || is_subscription && is_lrf(cx, request.source.remote.ip)) =>
            {
                refuse(cx, request, Loss::Untrusted)
            }
            _ if is_subscription => {
                let Books { calls, answers, .. } = &mut self.books;
                calls.notifier.on_subscribe(cx, request, &calls.all, answers);
            }
            _ if request.method.follows_another() => refuse(cx, request, Loss::Stray),
            _ => self.admit(cx, request),
        }
    }

    /// A To-tag is no obstacle: without our Route it is a fault of the caller's, and no dialog of ours.
    fn admit(&mut self, cx: &mut Cx<'_>, request: &Incoming<'_>) {
        let (config, message) = (cx.config, &request.message);
        let Some(settings) = &config.ecscf else { return };
        let Some(detection) = emergency(cx, request) else { return };
        if request.essentials.max_forwards == Some(0) {
            return refuse(cx, request, Loss::TooManyHops);
        }
        if self.bytes > MOST_BYTES {
            return refuse(cx, request, Loss::Full);
        }
        let admitted = edit::admitted(cx, request, detection, &settings.callback_prefix);
        let mut relay = Relay::new(cx, request, admitted, Screen::default());
        let is_private = settings.allows_privacy && asks_for_privacy(message);
        self.books.calls.begin(cx, request, is_private);
        let search = Search::start(cx, &mut self.books, &mut relay, settings, detection, is_private);
        self.keep(cx, Open { relay, search: Some(search) }.into());
    }

    fn relay(&mut self, cx: &mut Cx<'_>, request: &Incoming<'_>, way: &Way<'_>) {
        let onward = edit::onward(cx, request, way);
        match request.method {
            Method::Bye => self.books.calls.on_bye(cx, request, way.is_from_caller),
            _ => self.books.calls.hear(cx, request.call, &request.message, !way.is_from_caller),
        }
        if way.is_from_caller && matches!(request.method, Method::Invite | Method::MidDialog) {
            cx.world.update(calls::name(request.essentials.call_id), &request.message);
        }
        if request.method == Method::Ack || self.bytes > MOST_BYTES {
            return cx.world.send(way.flow, &onward);
        }
        let mut relay = Relay::new(cx, request, request.message.before_body().into(), way.screen_back);
        relay.clients.push(Client::start(cx.world, way.flow, onward, cx.now));
        self.keep(cx, Open { relay, search: None }.into());
    }

    fn on_response(&mut self, cx: &mut Cx<'_>, source: Flow, code: u16, response: &Message<'_>) {
        let essentials = Essentials::of(response);
        let Some(((id, attempt), cseq)) =
            essentials.via.and_then(|via| branch_of(via.branch)).zip(essentials.cseq)
        else {
            return cx.stats.lose(Loss::Stray);
        };
        let is_known = self.with(cx, id, |cx, books, Open { relay, search }| {
            let Some(client) = relay.clients.get_mut(attempt) else { return cx.stats.lose(Loss::Stray) };
            if cseq.method == b"CANCEL" {
                return client.on_cancel_answered();
            }
            if (101..300).contains(&code) {
                books.calls.hear(cx, relay.call, response, search.is_some());
            }
            match search {
                Some(search) => search.on_response(cx, books, relay, (attempt, code), response),
                None => relay.on_response(cx, books, code, response),
            }
        });
        if !is_known && !self.books.calls.notifier.on_response(id, code) && code > 100 {
            let is_sent = self.forward_statelessly(cx, source, (id, code), response, &essentials);
            is_sent.unwrap_or_else(|| cx.stats.lose(Loss::Stray));
        }
    }

    /// A 2xx that comes again, or any response after a restart. Our branch vouches for the Via below it.
    fn forward_statelessly(
        &self,
        cx: &mut Cx<'_>,
        source: Flow,
        (id, code): (u64, u16),
        response: &Message<'_>,
        essentials: &Essentials<'_>,
    ) -> Option<()> {
        let (via, _) = Via::split(response.list(Name::Via).nth(1)?)?;
        let received = via.params.get("received").and_then(|ip| str::from_utf8(ip).ok()?.parse().ok());
        let (ip, key) = (received.or(via.sent_by.ip())?, cx.keys.digest(essentials.call_id));
        let method = essentials.cseq?.method;
        if transaction_id(cx.keys, key, essentials, &via, ip.into()) != id || method == b"CANCEL" {
            return None;
        }
        let protocol = via.whole.split(|byte| *byte == b'/').nth(2)?.trim_ascii_start().get(..3)?;
        let transport =
            Transport::ALL.into_iter().find(|it| it.name().as_bytes().eq_ignore_ascii_case(protocol))?;
        let port = via.params.get("rport").and_then(sip::number).and_then(|port| port.try_into().ok());
        let address = SocketAddr::new(ip, port.or(via.sent_by.port).unwrap_or(transport.default_port()));
        let flow = cx.site.toward(Target { transport, endpoint: address.into() }, source)?;
        let call = self.books.calls.get(key);
        let number = call.filter(|call| call.first == id && code < 300).map(|call| call.number);
        let is_callers = |call: &calls::Call| essentials.to_tag().map(calls::name) == Some(&call.callers_tag);
        let screen = Screen {
            caller: call.is_some_and(|call| call.is_private && is_callers(call)),
            charging: !cx.site.trusts(flow.remote.ip),
        };
        let response = edit::backward(cx, response, screen, number);
        cx.world.send(flow, &response);
        Some(())
    }
}

/// The service URN of a new request from a trusted source. If it has none, it gets its answer here.
pub fn emergency<'a, 'c: 'a>(cx: &mut Cx<'c>, request: &Incoming<'a>) -> Option<&'a str> {
    let config: &'a Config = cx.config;
    // The hop before has taken it for an emergency, so the widest list of numbers holds.
    let detection = config.emergency.plan.classify(request.uri, Caller::Unregistered);
    match detection.filter(|_| request.method != Method::Register) {
        Some(detection) => return Some(detection.urn()),
        None if request.method == Method::Options => request.reply(cx.world, "200 OK"),
        None if request.essentials.to_tag().is_some() => refuse(cx, request, Loss::Stray),
        None => refuse(cx, request, Loss::NotEmergency),
    }
    None
}

pub fn refuse(cx: &mut Cx<'_>, request: &Incoming<'_>, loss: Loss) {
    cx.stats.lose(loss);
    if loss == Loss::Untrusted && cx.stats.lost(loss).is_power_of_two() {
        tracing::warn!(
            "a request from {} was refused; if it is ours, list it among the networks",
            request.source.remote.ip
        );
    }
    request.reply(
        cx.world,
        match loss {
            Loss::Malformed => "400 Bad Request",
            Loss::Untrusted | Loss::NotEmergency => "403 Forbidden",
            Loss::Stray => "481 Call/Transaction Does Not Exist",
            Loss::TooManyHops => "483 Too Many Hops",
            Loss::Panic => "500 Server Internal Error",
            Loss::Full | Loss::Unsent => "503 Service Unavailable",
            Loss::TooLarge => "513 Message Too Large",
        },
    );
}

fn is_lrf(cx: &mut Cx<'_>, ip: Ip) -> bool {
    let uris = cx.config.ecscf.iter().flat_map(|settings| &settings.lrf);
    let hops = uris.filter_map(|uri| Hop::of_uri(uri));
    hops.filter_map(|hop| cx.world.servers(&hop)).flatten().any(|server| Ip::from(server.address.ip()) == ip)
}

/// RFC 3323 §4.2, RFC 3325 §9.3.
fn asks_for_privacy(request: &Message<'_>) -> bool {
    let mut wishes = request.list(Name::Privacy).flat_map(|value| value.split(|byte| *byte == b';'));
    wishes.any(|wish| {
        ["id", "user", "header"].iter().any(|it| wish.trim_ascii().eq_ignore_ascii_case(it.as_bytes()))
    })
}
