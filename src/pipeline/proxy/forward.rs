//! Writing a request as it is sent on (RFC 3261 §16.6).

use std::ops::Range;

use super::Sender;
use super::hop::Hop;
use super::reply::{own_tag, stamp_via};
use super::request::Request;
use super::route::{RequestUri, Route, Routes};
use super::trust::{self, retain};
use super::{agreement, challenge, register};
use crate::pipeline::{Egress, Note, Origin, Rank, Token};
use crate::sip::{Essentials, Header, Method, Name, Names, Splice, Write};
use crate::telemetry::DropReason;

/// RFC 3261 §16.6 step 3.
const INITIAL_MAX_FORWARDS: u8 = 70;
const ALWAYS_EDITED: Names = Names::of(&[Name::Via, Name::MaxForwards, Name::Route, Name::ProxyRequire]);
const MENDED: Names = Essentials::SINGLE.with(Name::Broken);

impl<E: Egress> Sender<'_, E> {
    #[inline]
    pub(super) fn forward(&mut self, request: &Request<'_>, route: &Route<'_>) -> Result<(), DropReason> {
        self.write(request, route);
        let sent = self.deliver(route.target(), &route.token);
        if matches!(route.token.rank, Rank::Emergency | Rank::Test) {
            self.report(request, route.token);
        }
        sent
    }

    /// Tells the control thread what it needs of a request in an emergency call.
    #[inline(never)]
    fn report(&self, request: &Request<'_>, token: Token) {
        let has_rx = self.cx.policy.config.rx.is_some();
        if request.method == Method::Bye {
            let headers = if has_rx { request.message.before_body() } else { &[] };
            self.note_unless_busy(Note::Ended { call: request.call, token }, &[headers], request.is_known());
        } else if has_rx {
            self.show_request(request, token);
        }
    }

    /// Says where in the buffer the headers are that name this hop.
    pub(super) fn write(&mut self, request: &Request<'_>, route: &Route<'_>) -> Range<usize> {
        let (cx, out) = (self.cx, &mut *self.out);
        out.put(request.method_name).put(" ");
        match route.uri {
            RequestUri::Text(uri) => out.put(uri),
            RequestUri::AccessEnd => {
                out.put("sip:").host_port(route.token.access.remote.ip.into(), route.token.access.remote.port)
            }
        };
        let start = out.put(" SIP/2.0\r\n").len();

        let hop = Hop { token: route.token, call: request.call, transaction: request.transaction };
        hop.via(cx, out);
        if let Some(agreement) = &request.agreement {
            challenge::extend_via(agreement, out);
        }
        if request.method.may_start_dialog() && (!route.in_dialog || request.method == Method::Notify) {
            hop.record_route(cx, out);
        }
        match route.routes {
            Routes::Ecscf => hop.ecscf_route(out),
            Routes::Service(value) => _ = out.put("Route: ").put(value).put("\r\n"),
            Routes::Trim { .. } => {}
        }
        let hop_headers = start..out.len();

        if request.method == Method::Register && !route.token.from_core {
            register::write_path(cx, request, out);
        }
        self.assert_for_the_network(request, route);
        if request.fault.is_some() {
            supply_essentials(request, route, self.out);
        }
        self.copy_headers(request, route);
        self.out.put("\r\n").put(request.message.body());
        hop_headers
    }

    /// What only the network may say (TS 24.229 §5.2.1, §5.2.2.1, §5.2.6.3).
    fn assert_for_the_network(&mut self, request: &Request<'_>, route: &Route<'_>) {
        let (policy, out) = (self.cx.policy, &mut *self.out);
        if request.origin == Origin::Core
            || route.token.from_core
            || matches!(request.method, Method::Ack | Method::Cancel)
        {
            return;
        }
        let (is_register, is_emergency) =
            (request.method == Method::Register, route.token.rank == Rank::Emergency);
        if is_emergency && !is_register && !policy.config.emergency.resource_priority.is_empty() {
            out.put("Resource-Priority: ").put(&policy.config.emergency.resource_priority).put("\r\n");
        }
        if let Some(info) = policy.access_info(request.source.remote.ip) {
            out.put("P-Access-Network-Info: ").put(info).put("\r\n");
        }
        if !request.is_initial() && !is_register {
            return;
        }
        // From the transaction, so that a retransmission has the same.
        out.put("P-Charging-Vector: icid-value=").hex(request.transaction).hex(request.call);
        if let Some(network) = &policy.config.pcscf.network {
            out.put(";orig-ioi=").put(network);
            if is_register {
                out.put("\r\nP-Visited-Network-ID: ").put(network);
            }
        }
        out.put("\r\n");
        if let Some(subscriber) = route.subscriber.filter(|_| !is_register) {
            for identity in subscriber.asserted(request, matches!(route.routes, Routes::Ecscf)) {
                out.put("P-Asserted-Identity: <").put(identity).put(">\r\n");
            }
        }
    }

    fn copy_headers(&mut self, request: &Request<'_>, route: &Route<'_>) {
        let message = request.message;
        let keeps_hint = route.subscriber.is_none() && matches!(route.routes, Routes::Ecscf);
        let border =
            trust::Border::new(message, request.origin != Origin::Core, route.token.from_core, keeps_hint);
        let edited = border.names().and(ALWAYS_EDITED).and(if request.fault.is_some() {
            MENDED
        } else {
            Names::default()
        });
        let may_name_sec_agree = request.agreement.is_some() || route.token.rank == Rank::Emergency;
        let edited = if may_name_sec_agree { edited.with(Name::Other) } else { edited };
        let (mut splice, mut seen) = (Splice::new(message.head(), self.out), Names::default());
        let kept_routes = match route.routes {
            Routes::Trim { front, last: true, .. } => front..message.list(Name::Route).count() - 1,
            Routes::Trim { front, last: false, .. } => front..usize::MAX,
            Routes::Service(_) | Routes::Ecscf => 0..0,
        };
        let mut is_kept = (0..).map(|place| kept_routes.contains(&place));

        for header in message.headers().filter(|header| edited.has(header.known())) {
            let name = header.known();
            let is_first = !seen.has(name);
            seen = seen.with(name);
            match (name, &request.headers.via) {
                (Name::Via, Some(via)) if is_first => {
                    stamp_via(&mut splice, via, request.source.remote, None)
                }
                (Name::Via, _) => {}
                (Name::Route, _) => retain(&mut splice, header, |_| is_kept.next() == Some(true)),
                (Name::MaxForwards, _) if is_first => {
                    _ = splice.cut(header.value()).number(max_forwards(request).into())
                }
                // It is ours, or the request is an emergency and the next proxy would refuse it.
                (Name::ProxyRequire, _) => _ = splice.cut(header.line()),
                (Name::Other, _) => agreement::filter(&mut splice, header),
                (Name::Authorization, _) if request.origin != Origin::Core => {
                    border.filter(&mut splice, header);
                    if let Some(agreement) = request.agreement.filter(|_| request.method == Method::Register)
                    {
                        agreement.mark(&mut splice, header);
                    }
                }
                _ if MENDED.has(name) => mend(&mut splice, request, header, is_first),
                _ => border.filter(&mut splice, header),
            }
        }
        let out = splice.finish();
        if !out.ends_with(b"\n") {
            out.put("\r\n");
        }
        if let Routes::Trim { append: Some(uri), .. } = route.routes {
            out.put("Route: <").put(uri).put(">\r\n");
        }
        // On UDP too, since the next E-CSCF may get this copy on a stream (RFC 3261 §16.6 step 9).
        if !message.has(Name::ContentLength) {
            out.put("Content-Length: ").number(message.body().len() as u64).put("\r\n");
        }
        if !message.has(Name::MaxForwards) {
            out.put("Max-Forwards: ").number(INITIAL_MAX_FORWARDS.into()).put("\r\n");
        }
    }
}

fn max_forwards(request: &Request<'_>) -> u8 {
    request.headers.max_forwards.and_then(|hops| hops.checked_sub(1)).unwrap_or(INITIAL_MAX_FORWARDS)
}

/// Removes or corrects a header for which the next hop would refuse an emergency request.
fn mend(splice: &mut Splice<'_>, request: &Request<'_>, header: Header<'_>, is_first: bool) {
    match header.known() {
        Name::From | Name::To | Name::CallId if is_first && !header.value().is_empty() => {}
        Name::ContentLength if is_first => {
            _ = splice.cut(header.value()).number(request.message.body().len() as u64)
        }
        Name::CSeq
            if is_first && request.headers.cseq.is_some_and(|cseq| cseq.method == request.method_name) => {}
        _ => _ = splice.cut(header.line()),
    }
}

/// Writes the headers that a faulty emergency request lacks, or that `mend` removes.
fn supply_essentials(request: &Request<'_>, route: &Route<'_>, out: &mut Vec<u8>) {
    let lacks = |name| request.message.value(name).is_none_or(<[u8]>::is_empty);
    if !request.message.has(Name::Via) {
        let source = request.source.remote;
        out.put("Via: SIP/2.0/")
            .put(request.source.transport.name())
            .put(" ")
            .host_port(source.ip.into(), source.port);
        out.put(";branch=z9hG4bK").put(own_tag(request.transaction)).put("\r\n");
    }
    if lacks(Name::From) {
        out.put("From: <sip:anonymous@anonymous.invalid>;tag=").hex(request.call).put("\r\n");
    }
    if lacks(Name::To) {
        out.put("To: <")
            .put(if let RequestUri::Text(uri) = route.uri { uri } else { request.uri })
            .put(">\r\n");
    }
    if lacks(Name::CallId) {
        out.put("Call-ID: ").put(own_tag(request.transaction)).put("\r\n");
    }
    if request.headers.cseq.is_none_or(|cseq| cseq.method != request.method_name) {
        let number = request.headers.cseq.map_or(1, |cseq| cseq.number);
        out.put("CSeq: ").number(number.into()).put(" ").put(request.method_name).put("\r\n");
    }
}
