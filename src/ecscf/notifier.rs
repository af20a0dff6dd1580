//! The dialog event package, by which an outside LRF learns of a call's end (TS 24.229 §5.11.4, RFC 4235).

use std::collections::BTreeSet;
use std::time::Duration;

use quick_xml::escape::escape;

use super::calls::Call;
use super::stats::Loss;
use super::{Cx, route};
use crate::sip::{self, Address, Name, Params, Uri, Write};
use crate::time::Time;
use crate::transaction::{Agenda, Answers, Dialog, Incoming, NO_BODY, Requests};

pub const DIALOG_INFO: &str = "application/dialog-info+xml";
const USUAL_SECONDS: u32 = 3600;
const MOST_SECONDS: u32 = 86_400;
const MOST_SUBSCRIPTIONS: usize = 32 << 10;
const MOST_FOR_EACH: usize = 8;
const LARGEST_DIALOG: usize = 2048;
/// The calls in one NOTIFY of the full state, which has to fit a datagram.
const MOST_LISTED: usize = 64;

struct Subscription {
    dialog: Dialog,
    /// The Event header's value.
    event: Vec<u8>,
    /// None: all calls.
    call: Option<u64>,
    until: Time,
}

#[derive(Default)]
pub struct Notifier {
    subscriptions: Agenda<Subscription>,
    /// Each subscription's call and id.
    watching: BTreeSet<(Option<u64>, u64)>,
    requests: Requests,
}

/// The parameters of an Event header that names this package.
pub fn dialog_event<'a>(request: &Incoming<'a>) -> Option<Params<'a>> {
    let event = request.message.header("Event")?;
    let (package, params) = event.split_at(memchr::memchr(b';', event).unwrap_or(event.len()));
    package.trim_ascii().eq_ignore_ascii_case(b"dialog").then_some(Params(params))
}

impl Notifier {
    pub fn on_subscribe(
        &mut self,
        cx: &mut Cx<'_>,
        request: &Incoming<'_>,
        calls: &Agenda<Box<Call>>,
        answers: &mut Answers,
    ) {
        let from_tag = request.essentials.from.and_then(|from| from.tag());
        let id = cx.keys.digest_in(request.call, from_tag.unwrap_or_default());
        let mut subscription = match (self.remove(id), request.essentials.to_tag()) {
            (Some(subscription), _) => subscription,
            (None, Some(_)) => return request.reply(cx.world, "481 Subscription Does Not Exist"),
            (None, None) => Subscription::new(cx, request, calls),
        };
        if self.subscriptions.len() >= MOST_SUBSCRIPTIONS
            || self.watchers(subscription.call).count() >= MOST_FOR_EACH
            || subscription.dialog.size() + subscription.event.len() > LARGEST_DIALOG
        {
            cx.stats.lose(Loss::Full);
            return request.reply(cx.world, "503 Service Unavailable");
        }
        let asked = request.message.value(Name::Expires).and_then(sip::number);
        let seconds = asked.unwrap_or(USUAL_SECONDS).min(MOST_SECONDS);
        subscription.until = cx.now + Duration::from_secs(seconds.into());
        let mut response = request.response("200 OK");
        subscription.dialog.write_contact(cx.site.local(request.source), &mut response);
        let routes = subscription.dialog.routes.iter();
        routes.for_each(|route| _ = response.put("Record-Route: ").put(route).put("\r\n"));
        response.put("Expires: ").number(seconds.into()).put("\r\n").put(NO_BODY);
        answers.answer(cx.world, request, response, cx.now);

        let (state, ending) = match subscription.call.map(|key| (key, calls.get(key))) {
            Some((key, Some(call))) => (element(key, call, false), None),
            Some((key, None)) => {
                (format!("<dialog id=\"{key:016x}\"><state>terminated</state></dialog>"), Some("noresource"))
            }
            None => {
                (calls.iter().take(MOST_LISTED).map(|(key, call)| element(key, call, false)).collect(), None)
            }
        };
        let is_full = subscription.call.is_some() || calls.len() <= MOST_LISTED;
        self.notify(
            cx,
            (id, subscription),
            (&state, is_full),
            ending.or((seconds == 0).then_some("timeout")),
        );
    }

    pub fn on_answer(&mut self, cx: &mut Cx<'_>, key: u64, call: &Call) {
        self.tell(cx, key, call, false);
    }

    pub fn on_end(&mut self, cx: &mut Cx<'_>, key: u64, call: &Call) {
        self.tell(cx, key, call, true);
    }

    /// Says whether it ends a NOTIFY of ours. A subscriber that has gone says so with 481 (RFC 6665 §4.2.2).
    pub fn on_response(&mut self, id: u64, code: u16) -> bool {
        let owner = self.requests.on_response(id, code);
        owner.filter(|_| code == 481).map(|owner| self.remove(owner));
        owner.is_some()
    }

    pub fn due(&self) -> Option<Time> {
        self.subscriptions.due().into_iter().chain(self.requests.due()).min()
    }

    pub fn tick(&mut self, cx: &mut Cx<'_>) {
        self.requests.tick(cx.world, cx.now).into_iter().for_each(|silent| _ = self.remove(silent));
        while let Some((id, subscription)) = self.subscriptions.take_due(cx.now) {
            self.watching.remove(&(subscription.call, id));
            self.notify(cx, (id, subscription), ("", false), Some("timeout"));
        }
    }

    fn watchers(&self, call: Option<u64>) -> impl Iterator<Item = u64> {
        self.watching.range((call, 0)..=(call, u64::MAX)).map(|(_, id)| *id)
    }

    fn remove(&mut self, id: u64) -> Option<Subscription> {
        self.subscriptions.take(id).inspect(|subscription| _ = self.watching.remove(&(subscription.call, id)))
    }

    fn tell(&mut self, cx: &mut Cx<'_>, key: u64, call: &Call, has_ended: bool) {
        for id in self.watchers(Some(key)).chain(self.watchers(None)).collect::<Vec<_>>() {
            let Some(subscription) = self.remove(id) else { continue };
            let is_only_call = subscription.call.is_some();
            let ending = (has_ended && is_only_call).then_some("noresource");
            self.notify(cx, (id, subscription), (&element(key, call, has_ended), is_only_call), ending);
        }
    }

    /// Keeps the subscription, unless there is a reason for `ending` it.
    fn notify(
        &mut self,
        cx: &mut Cx<'_>,
        (id, mut to): (u64, Subscription),
        (dialogs, is_full): (&str, bool),
        ending: Option<&str>,
    ) {
        let (version, local) = (to.dialog.cseq, cx.site.local(to.dialog.flow));
        let body = format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<dialog-info xmlns=\"urn:ietf:params:xml:ns:dialog-info\" \
             version=\"{version}\" state=\"{}\" entity=\"sip:{local}\">{dialogs}</dialog-info>\r\n",
            if is_full { "full" } else { "partial" }
        );
        let mut request = to.dialog.request(cx.keys, "NOTIFY", local);
        let out = request.2.put("Event: ").put(&to.event).put("\r\nSubscription-State: ");
        match ending {
            Some(reason) => out.put("terminated;reason=").put(reason),
            None => out.put("active;expires=").number((to.until - cx.now).as_secs()),
        };
        out.put("\r\nContent-Type: ").put(DIALOG_INFO);
        out.put("\r\nContent-Length: ").number(body.len() as u64).put("\r\n\r\n").put(body);
        self.requests.start(cx.world, id, request, cx.now);
        if ending.is_none() {
            self.watching.insert((to.call, id));
            self.subscriptions.put(id, to.until, to);
        }
    }
}

impl Subscription {
    /// The Event names the call, or else the SUBSCRIBE has the call's own Call-ID, or else it is for all.
    fn new(cx: &Cx<'_>, request: &Incoming<'_>, calls: &Agenda<Box<Call>>) -> Self {
        let named = dialog_event(request).and_then(|params| params.get("call-id"));
        let named = named.map(|id| cx.keys.digest(&Address::display_name(id).unwrap_or_else(|| id.into())));
        let mut dialog = Dialog::accept(request);
        let next = dialog
            .routes
            .first()
            .and_then(|route| Address::parse(route))
            .map_or(&dialog.target[..], |it| it.uri);
        dialog.flow =
            route::toward(cx, Uri::parse(next), dialog.flow, |ip| cx.site.trusts(ip)).unwrap_or(dialog.flow);
        Self {
            dialog,
            event: request.message.header("Event").unwrap_or_default().into(),
            call: named.or(calls.get(request.call).map(|_| request.call)),
            until: cx.now,
        }
    }
}

fn element(key: u64, call: &Call, has_ended: bool) -> String {
    let attribute = |name, value: &[u8]| {
        let printable: String =
            value.iter().filter(|byte| byte.is_ascii_graphic()).map(|it| char::from(*it)).collect();
        format!(" {name}=\"{}\"", escape(printable))
    };
    let state = match call.psaps_tag {
        _ if has_ended => "terminated",
        Some(_) => "confirmed",
        None => "proceeding",
    };
    format!(
        "<dialog id=\"{key:016x}\"{}{}{} direction=\"initiator\"><state>{state}</state></dialog>",
        attribute("call-id", &call.call_id),
        attribute("local-tag", &call.callers_tag),
        call.psaps_tag.as_ref().map_or(String::new(), |tag| attribute("remote-tag", tag)),
    )
}
