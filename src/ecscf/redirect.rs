//! The LRF as a redirect server for someone else's E-CSCF (TS 24.229 §5.12, TS 23.167 Annex D.1).

use std::time::Duration;

use quick_xml::events::Event;

use super::destination::{Destination, Kind};
use super::notifier::{DIALOG_INFO, dialog_event};
use super::proxy::{emergency, refuse};
use super::stats::{Loss, Outcome};
use super::{Cx, Role, calls};
use crate::config::{Config, Site};
use crate::lrf::{Answer, Query};
use crate::pipeline::Flow;
use crate::sip::{self, Essentials, Message, Method, Name, Params, Parser, StartLine, Write};
use crate::time::Time;
use crate::transaction::{Agenda, Answers, Dialog, Incoming, NO_BODY, Requests, T4, TIMEOUT, branch_of};

/// Requests that wait for a location.
const MOST_WAITING: usize = 1024;
/// Past this, and without a subscription, a key is freed by the LRF's guard timer.
const MOST_WATCHED: usize = 32 << 10;
const LARGEST_DIALOG: usize = 2048;
const WATCH_FOR: Duration = Duration::from_secs(7200);
const LEAST_REFRESH: Duration = Duration::from_secs(10);

/// Our subscription to one call.
struct Watch {
    dialog: Dialog,
    event: Vec<u8>,
    call: Vec<u8>,
    is_confirmed: bool,
}

#[derive(Default)]
pub struct Redirect {
    waiting: Agenda<(Flow, Vec<u8>)>,
    answers: Answers,
    /// By the digest of their own Call-ID.
    watches: Agenda<Watch>,
    requests: Requests,
}

impl Role for Redirect {
    const NAME: &str = "redirect";

    fn site(config: &Config) -> Option<&Site> {
        config.redirect.as_ref()
    }

    fn on_message(&mut self, cx: &mut Cx<'_>, source: Flow, bytes: &[u8]) {
        let mut parser = Parser::new();
        let Ok(message) = parser.parse(&bytes[..bytes.len().min(u16::MAX.into())]) else {
            return cx.stats.lose(Loss::Malformed);
        };
        match (message.start_line(), Incoming::new(cx.keys, message, source)) {
            (_, Some(request)) => self.on_request(cx, &request),
            (StartLine::Response { code, .. }, _) => self.on_response(cx, code, &message),
            (StartLine::Request { .. }, None) => cx.stats.lose(Loss::Malformed),
        }
    }

    fn on_routes(&mut self, cx: &mut Cx<'_>, ticket: u64, answer: Answer) {
        if let Some(waiting) = self.waiting.take(ticket) {
            reread(cx, &waiting, |cx, request| self.redirect(cx, request, answer));
        }
    }

    fn due(&self) -> Option<Time> {
        let all = [self.waiting.due(), self.answers.due(), self.watches.due(), self.requests.due()];
        all.into_iter().flatten().min()
    }

    fn tick(&mut self, cx: &mut Cx<'_>) {
        while let Some((_, waiting)) = self.waiting.take_due(cx.now) {
            reread(cx, &waiting, |cx, request| self.redirect(cx, request, Answer::default()));
        }
        self.answers.tick(cx.world, cx.now);
        self.requests.tick(cx.world, cx.now).into_iter().for_each(|silent| _ = self.watches.take(silent));
        while let Some((id, watch)) = self.watches.take_due(cx.now) {
            if watch.is_confirmed {
                self.subscribe(cx, id, watch);
            }
        }
        cx.stats.calls.set(self.watches.len() as u64);
    }
}

fn reread(cx: &mut Cx<'_>, (source, bytes): &(Flow, Vec<u8>), act: impl FnOnce(&mut Cx<'_>, &Incoming<'_>)) {
    let mut parser = Parser::new();
    if let Some(request) = parser.parse(bytes).ok().and_then(|it| Incoming::new(cx.keys, it, *source)) {
        act(cx, &request);
    }
}

impl Redirect {
    fn on_request(&mut self, cx: &mut Cx<'_>, request: &Incoming<'_>) {
        let is_waiting = self.waiting.get(request.id).is_some();
        match request.method {
            _ if !cx.site.trusts(request.source.remote.ip) => refuse(cx, request, Loss::Untrusted),
            _ if self.answers.absorb(cx.world, request, cx.now) => {}
            Method::Notify => self.on_notify(cx, request),
            Method::Cancel if is_waiting => {
                request.reply(cx.world, "200 OK");
                let Some(waiting) = self.waiting.take(request.id) else { return };
                reread(cx, &waiting, |cx, invite| {
                    cx.stats.settle(Outcome::Cancelled);
                    cx.world.release(calls::name(invite.essentials.call_id));
                    self.finish(cx, invite, invite.response("487 Request Terminated"));
                });
            }
            Method::Invite if is_waiting => request.reply(cx.world, "100 Trying"),
            _ if is_waiting => {}
            method if method.follows_another() => refuse(cx, request, Loss::Stray),
            _ => self.locate(cx, request),
        }
    }

    /// Every new request gets its 300, whatever its Request-URI (§5.12.2).
    fn locate(&mut self, cx: &mut Cx<'_>, request: &Incoming<'_>) {
        let service = match request.method {
            Method::Options | Method::Register => emergency(cx, request),
            _ => {
                let detection =
                    cx.config.emergency.plan.classify(request.uri, crate::emergency::Caller::Unregistered);
                Some(detection.map_or(crate::emergency::urn::SOS, |detection| detection.urn()))
            }
        };
        let Some(service) = service else { return };
        if self.waiting.len() >= MOST_WAITING {
            return refuse(cx, request, Loss::Full);
        }
        let call = calls::name(request.essentials.call_id);
        let query = Query { call, request: &request.message, service, private: false, patience: T4 };
        match cx.world.route(request.id, &query) {
            Some(answer) => self.redirect(cx, request, answer),
            None => {
                self.waiting.put(request.id, cx.now + T4, (request.source, request.message.bytes().into()));
                if request.method == Method::Invite {
                    request.reply(cx.world, "100 Trying");
                }
            }
        }
    }

    /// With no Contact at all, the E-CSCF uses its own default PSAP.
    fn redirect(&mut self, cx: &mut Cx<'_>, request: &Incoming<'_>, answer: Answer) {
        let mut destinations = Destination::of_routes(answer.routes);
        let default = cx.config.ecscf.as_ref().and_then(|settings| settings.default_psap.first());
        let default = default.filter(|uri| destinations.iter().all(|it| it.uri != **uri));
        destinations.extend(default.map(|uri| Destination::new(uri, Kind::Default)));
        destinations.iter_mut().for_each(|it| it.refer_to(answer.reference.as_deref()));
        if destinations.is_empty() && answer.reference.is_some() {
            // No PSAP will learn of the record.
            cx.world.release(calls::name(request.essentials.call_id));
        }
        let mut response = request.response("300 Multiple Choices");
        destinations.iter().enumerate().for_each(|(place, it)| it.write_contact(place, &mut response));
        cx.stats.settle(Outcome::Redirected);
        self.finish(cx, request, response);
        let holds_a_record = destinations.iter().any(|it| it.identity.is_some() || it.location.is_some());
        if holds_a_record && request.method == Method::Invite {
            self.watch(cx, request);
        }
    }

    fn finish(&mut self, cx: &mut Cx<'_>, request: &Incoming<'_>, mut response: Vec<u8>) {
        response.put(NO_BODY);
        self.answers.answer(cx.world, request, response, cx.now);
    }

    fn watch(&mut self, cx: &mut Cx<'_>, invite: &Incoming<'_>) {
        let (flow, call_id) = (invite.reply_to(), invite.essentials.call_id);
        let port = invite.via.sent_by.port.unwrap_or(flow.transport.default_port());
        let mut target = Vec::new();
        target.put("sip:").host_port(flow.remote.ip.into(), port).put(flow.transport.param());
        let tag = sip::hex(cx.keys.digest_in(invite.id, b"subscription"));
        let dialog = Dialog {
            flow,
            call_id: [&tag, &b"@lrf"[..]].concat(),
            local: [format!("<sip:lrf@{}>;tag=", cx.site.local(flow)).as_bytes(), &tag].concat(),
            remote: [b"<", &target[..], b">"].concat(),
            target,
            ..Dialog::default()
        };
        let mut event = b"dialog;call-id=\"".to_vec();
        for &byte in call_id.iter().filter(|byte| !byte.is_ascii_control()) {
            event.extend(b"\"\\".contains(&byte).then_some(b'\\').into_iter().chain([byte]));
        }
        event.put("\"");
        let tag = invite.essentials.from.and_then(|from| from.tag());
        tag.iter().for_each(|tag| _ = event.put(";to-tag=").put(tag));
        if self.watches.len() >= MOST_WATCHED || event.len() > LARGEST_DIALOG {
            return cx.stats.lose(Loss::Full);
        }
        let id = cx.keys.digest(&dialog.call_id);
        self.subscribe(
            cx,
            id,
            Watch { dialog, event, call: calls::name(call_id).into(), is_confirmed: false },
        );
    }

    fn subscribe(&mut self, cx: &mut Cx<'_>, id: u64, mut watch: Watch) {
        let mut request = watch.dialog.request(cx.keys, "SUBSCRIBE", cx.site.local(watch.dialog.flow));
        let out = request.2.put("Event: ").put(&watch.event).put("\r\nAccept: ").put(DIALOG_INFO);
        out.put("\r\nExpires: ").number(WATCH_FOR.as_secs()).put("\r\n").put(NO_BODY);
        self.requests.start(cx.world, id, request, cx.now);
        watch.is_confirmed = false;
        self.watches.put(id, cx.now + TIMEOUT, watch);
    }

    /// A failure says nothing of the call, so its key stays until the guard timer frees it.
    fn on_response(&mut self, cx: &mut Cx<'_>, code: u16, response: &Message<'_>) {
        let branch = Essentials::of(response).via.and_then(|via| branch_of(via.branch));
        let Some(id) = branch.and_then(|(id, _)| self.requests.on_response(id, code)) else { return };
        let Some(mut watch) = self.watches.take(id).filter(|_| code < 300) else { return };
        if watch.dialog.cseq == 1 {
            watch.dialog.confirm(response);
        }
        let granted = response.value(Name::Expires).and_then(sip::number);
        let granted = granted.map_or(WATCH_FOR, |seconds| Duration::from_secs(seconds.into()));
        watch.is_confirmed = true;
        if watch.dialog.size() <= LARGEST_DIALOG {
            self.watches.put(id, cx.now + (granted / 2).clamp(LEAST_REFRESH, WATCH_FOR), watch);
        }
    }

    fn on_notify(&mut self, cx: &mut Cx<'_>, notify: &Incoming<'_>) {
        let Some(watch) = self.watches.get(notify.call).filter(|_| dialog_event(notify).is_some()) else {
            return refuse(cx, notify, Loss::Stray);
        };
        let state = notify.message.header("Subscription-State").unwrap_or_default();
        let (state, params) = state.split_at(memchr::memchr(b';', state).unwrap_or(state.len()));
        let is_last = state.trim_ascii().eq_ignore_ascii_case(b"terminated");
        let is_gone =
            is_last && Params(params).get("reason").is_some_and(|it| it.eq_ignore_ascii_case(b"noresource"));
        let has_ended = is_gone || all_terminated(notify.message.body());
        if has_ended {
            cx.world.release(&watch.call);
        }
        if has_ended || is_last {
            self.watches.take(notify.call);
        }
        self.finish(cx, notify, notify.response("200 OK"));
    }
}

/// Whether a dialog-info document has dialogs, and all have ended (RFC 4235 §4.1.2).
fn all_terminated(document: &[u8]) -> bool {
    let (mut reader, mut is_state, mut has_ended) = (quick_xml::Reader::from_reader(document), false, false);
    loop {
        match reader.read_event() {
            Ok(Event::Start(element)) => is_state = element.local_name().as_ref() == "state",
            Ok(Event::Text(text)) if is_state && text.trim_ascii() != "terminated" => return false,
            Ok(Event::Text(_)) if is_state => has_ended = true,
            Ok(Event::Eof) => return has_ended,
            Ok(_) => is_state = false,
            Err(_) => return false,
        }
    }
}
