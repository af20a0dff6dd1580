//! How messages change on their way through (RFC 3261 §16.6, TS 24.229 §5.11.2). The rest stays byte for byte.

use memchr::memmem;

use super::Cx;
use super::destination::{Destination, Kind};
use super::route;
use crate::pipeline::Flow;
use crate::sip::{self, Address, Header, Message, Name, Parser, StartLine, Uri, Via, Write};
use crate::transaction::{Incoming, write_via};

/// Leaves room in one datagram for what is added.
pub const LONGEST_REQUEST: usize = 62_000;
/// What tells who the caller is, or where (TS 24.229 §5.11.1).
const PRIVATE: [&str; 6] = [
    "P-Asserted-Identity",
    "P-Preferred-Identity",
    "P-Access-Network-Info",
    "Cellular-Network-Info",
    "Geolocation",
    "Geolocation-Routing",
];
const PIDF: &str = "application/pidf+xml";

/// What the next hop is not to see.
#[derive(Clone, Copy, Default)]
pub struct Screen {
    pub caller: bool,
    pub charging: bool,
}

impl Screen {
    fn hides(self, header: Header<'_>) -> bool {
        self.caller && PRIVATE.iter().any(|name| header.is(name))
            || self.charging
                && matches!(header.known(), Name::PChargingVector | Name::PChargingFunctionAddresses)
    }

    /// Ends the head, and adds the body.
    fn finish(self, message: &Message<'_>, mut out: Vec<u8>) -> Vec<u8> {
        if self.caller {
            let mut body = Vec::new();
            let mut splice = sip::Splice::new(message.body(), &mut body);
            message.parts().filter(|part| part.is(PIDF)).for_each(|part| _ = splice.cut(part.whole));
            end(&mut out, splice.finish());
        } else {
            end(&mut out, message.body());
        }
        out
    }
}

fn end(out: &mut Vec<u8>, body: &[u8]) {
    out.put("Content-Length: ").number(body.len() as u64).put("\r\n\r\n").put(body);
}

/// Copies a header, unless it is none or is written afresh.
fn copy(header: Header<'_>, out: &mut Vec<u8>) {
    match header.known() {
        Name::Broken | Name::ContentLength => {}
        _ if header.line().ends_with(b"\r\n") => _ = out.put(header.line()),
        _ => _ = out.put(header.name()).put(": ").put(header.value()).put("\r\n"),
    }
}

fn request_line(message: &Message<'_>, uri: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(message.bytes().len() + 512);
    if let StartLine::Request { method, .. } = message.start_line() {
        out.put(method).put(" ").put(uri).put(" SIP/2.0\r\n");
    }
    out
}

/// The Vias, Max-Forwards, and all other headers that `keeps`, but for Route.
fn pass_on(request: &Incoming<'_>, keeps: impl Fn(Header<'_>) -> bool, out: &mut Vec<u8>) {
    request.write_top_via(out);
    request.message.all(Name::Via).skip(1).for_each(|via| copy(via, out));
    let hops = request.essentials.max_forwards.map_or(70, |hops| hops.saturating_sub(1));
    out.put("Max-Forwards: ").number(hops.into()).put("\r\n");
    let is_done = |header: &Header<'_>| matches!(header.known(), Name::Via | Name::MaxForwards | Name::Route);
    request.message.headers().filter(|it| !is_done(it) && keeps(*it)).for_each(|header| copy(header, out));
}

/// A new request, with the changes that hold for every destination. Its Route is dropped: only a PSAP is
/// its next hop.
pub fn admitted(cx: &Cx<'_>, request: &Incoming<'_>, service: &str, callback_prefix: &str) -> Vec<u8> {
    let message = &request.message;
    let mut out = request_line(message, service.as_bytes());
    pass_on(request, |_| true, &mut out);
    if !message.has(Name::PAssertedIdentity) && !callback_prefix.is_empty() {
        let number = format!("{callback_prefix}{}", device_digits(request));
        write_identity(cx, &number, &mut out);
    }
    if !message.has(Name::PChargingVector) {
        out.put("P-Charging-Vector: icid-value=").hex(request.id.rotate_left(32) ^ request.call).put("\r\n");
    }
    Screen::default().finish(message, out)
}

/// The last seven digits of the IMEI's type and serial number, so that a PSAP knows a caller who calls again.
fn device_digits(request: &Incoming<'_>) -> String {
    let imei = || {
        let contact = Address::parse(request.message.list(Name::Contact).next()?)?;
        let instance = str::from_utf8(contact.params.get("+sip.instance")?).ok()?.to_ascii_lowercase();
        let digits: String =
            instance.split_once("imei:")?.1.chars().filter(|it| *it != '-').take(14).collect();
        (digits.len() == 14 && digits.bytes().all(|it| it.is_ascii_digit())).then(|| digits[7..].to_owned())
    };
    imei().unwrap_or_else(|| format!("{:07}", request.call % 10_000_000))
}

fn write_identity(cx: &Cx<'_>, number: &str, out: &mut Vec<u8>) {
    let context = cx.config.pcscf.network.as_deref().unwrap_or("emergency.invalid");
    out.put("P-Asserted-Identity: <tel:").put(number).put(";phone-context=").put(context).put(">\r\n");
}

/// One attempt at a new request.
pub struct Attempt<'a> {
    pub branch: (u64, usize),
    /// Toward the caller, and toward the destination.
    pub flows: [Flow; 2],
    pub destination: &'a Destination,
    pub is_private: bool,
}

impl Attempt<'_> {
    pub fn write(&self, cx: &Cx<'_>, admitted: &Incoming<'_>) -> Vec<u8> {
        let Self { branch, flows: flows @ [_, flow], destination, is_private } = *self;
        let (message, is_number) = (&admitted.message, destination.is_number());
        let mut out =
            request_line(message, if is_number { destination.uri.as_bytes() } else { admitted.uri });
        write_via(&mut out, flow, cx.site.local(flow), branch);
        message.all(Name::Via).for_each(|via| copy(via, &mut out));
        if admitted.method.may_start_dialog() {
            route::record(cx, admitted, flows, is_private, &mut out);
        }
        let last = (!is_number).then_some(&destination.uri);
        destination.gateway.iter().chain(last).for_each(|uri| write_route(uri, &mut out));

        // An LRF needs the location to choose.
        let screen = match destination.kind {
            Kind::Lrf => Screen::default(),
            Kind::Chosen | Kind::Default => {
                Screen { caller: is_private, charging: !cx.site.trusts(flow.remote.ip) }
            }
        };
        let identity = destination.identity.as_ref().filter(|_| !is_private);
        let is_replaced = |name| name == Name::Via || name == Name::PAssertedIdentity && identity.is_some();
        let kept = message.headers().filter(|header| !is_replaced(header.known()) && !screen.hides(*header));
        kept.for_each(|header| copy(header, &mut out));
        // A proxy's location comes after the caller's (RFC 6442 §4.1).
        let added = [
            ("P-Asserted-Identity: ", identity),
            ("Geolocation: ", destination.location.as_ref()),
            ("Call-Info: ", destination.info.as_ref()),
        ];
        for (name, value) in added.into_iter().filter(|_| !is_private) {
            value.iter().for_each(|value| _ = out.put(name).put(value).put("\r\n"));
        }
        screen.finish(message, out)
    }
}

fn write_route(uri: &str, out: &mut Vec<u8>) {
    let parsed = Uri::parse(uri.as_bytes());
    let bare = &uri[..uri.len() - parsed.map_or(0, |uri| uri.headers.len())];
    let lr = if parsed.is_some_and(|uri| uri.params.has("lr")) { "" } else { ";lr" };
    out.put("Route: <").put(bare).put(lr).put(">\r\n");
}

/// A request inside a dialog.
pub fn onward(cx: &Cx<'_>, request: &Incoming<'_>, way: &route::Way<'_>) -> Vec<u8> {
    let mut out = request_line(&request.message, way.uri);
    write_via(&mut out, way.flow, cx.site.local(way.flow), (request.id, 0));
    pass_on(request, |header| !way.screen.hides(header), &mut out);
    way.routes.iter().for_each(|route| _ = out.put("Route: ").put(route).put("\r\n"));
    way.screen.finish(&request.message, out)
}

/// A response without our Via. With a `number` it tells the phone that this is an emergency call, which
/// a request for privacy must not undo.
pub fn backward(cx: &Cx<'_>, response: &Message<'_>, screen: Screen, number: Option<&str>) -> Vec<u8> {
    let mut out = Vec::with_capacity(response.bytes().len() + 64);
    if let StartLine::Response { code, reason } = response.start_line() {
        out.put("SIP/2.0 ").number(code.into()).put(" ").put(reason).put("\r\n");
    }
    if let Some((_, rest @ [_, ..])) = response.value(Name::Via).and_then(Via::split) {
        out.put("Via: ").put(rest).put("\r\n");
    }
    response.all(Name::Via).skip(1).for_each(|via| copy(via, &mut out));
    let is_replaced = |name| {
        name == Name::Via || matches!(name, Name::PAssertedIdentity | Name::Privacy) && number.is_some()
    };
    let kept = response.headers().filter(|header| !is_replaced(header.known()) && !screen.hides(*header));
    kept.for_each(|header| copy(header, &mut out));
    number.iter().for_each(|number| write_identity(cx, number, &mut out));
    screen.finish(response, out)
}

/// A request that is too large to send on, with its session description and no other part. None if it has none,
/// but for an INVITE, which can do without.
pub fn session_only(request: &[u8]) -> Option<Vec<u8>> {
    let mut parser = Parser::new();
    let message = parser.parse(&request[..LONGEST_REQUEST]).ok()?;
    let StartLine::Request { method, uri } = message.start_line() else { return None };
    let body = &request[message.before_body().len()..];
    let start = body.starts_with(b"v=0").then_some(0);
    let session = start.or_else(|| Some(memmem::find(body, b"\nv=0")? + 1)).map(|start| &body[start..]);
    let session = session.map(|it| &it[..memmem::find(it, b"\n--").unwrap_or(it.len())]);
    let mut out = request_line(&message, uri);
    let names_a_part =
        |header: &Header<'_>| header.is("Content-Type") || memmem::find(header.value(), b"<cid:").is_some();
    message.headers().filter(|header| !names_a_part(header)).for_each(|header| copy(header, &mut out));
    match session {
        Some(it) => {
            end(out.put("Content-Type: application/sdp\r\n"), &[it.trim_ascii_end(), b"\r\n"].concat())
        }
        None if method == b"INVITE" => end(&mut out, b""),
        None => return None,
    }
    (out.len() <= LONGEST_REQUEST).then_some(out)
}
