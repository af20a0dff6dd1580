//! Staying in the dialog. Our Record-Route has a token that names both ends, so a PSAP needs no place among
//! the trusted networks, a call outlives a restart, and a caller cannot aim the E-CSCF at a third party.

use std::net::SocketAddr;

use smallvec::SmallVec;

use super::Cx;
use super::calls::Call;
use super::edit::Screen;
use crate::config::Target;
use crate::net::Ip;
use crate::pipeline::{Flow, MARK, Purpose, Rank, Token};
use crate::sip::{Address, Name, Uri, Write};
use crate::transaction::Incoming;

/// The parameter that marks a dialog whose caller is withheld. The token's MAC covers it.
const PRIVATE: &str = "private";

fn purpose(cx: &Cx<'_>, call: u64, callers_tag: Option<&[u8]>, is_private: bool) -> Purpose {
    Purpose::RecordRoute(cx.keys.digest_in(call ^ u64::from(is_private), callers_tag.unwrap_or_default()))
}

/// Twice where the two sides know us by different addresses or transports (RFC 5658 §5).
pub fn record(
    cx: &Cx<'_>,
    request: &Incoming<'_>,
    [access, core]: [Flow; 2],
    is_private: bool,
    out: &mut Vec<u8>,
) {
    let purpose = purpose(cx, request.call, request.essentials.from.and_then(|from| from.tag()), is_private);
    let mut token = Vec::new();
    Token { rank: Rank::Emergency, core, ..Token::path(0, access) }.write(cx.keys, purpose, &mut token);
    for flow in [core, access].into_iter().take(1 + usize::from(core.end() != access.end())) {
        let local = cx.site.local(flow);
        // Without its mark, so that no edge takes it for one of its own.
        out.put("Record-Route: <sip:").put(&token[1..]).put("@").host_port(local.ip(), local.port());
        out.put(flow.transport.param()).put(";lr");
        if is_private {
            out.put(";").put(PRIVATE);
        }
        out.put(">\r\n");
    }
}

/// How a request inside a dialog goes on.
pub struct Way<'a> {
    pub flow: Flow,
    pub uri: &'a [u8],
    pub routes: SmallVec<[&'a [u8]; 4]>,
    pub is_from_caller: bool,
    /// For the request, and for its responses.
    pub screen: Screen,
    pub screen_back: Screen,
}

impl<'a> Way<'a> {
    /// None if it has no token of ours.
    pub fn of(cx: &Cx<'_>, request: &Incoming<'a>, call: Option<&Call>) -> Option<Self> {
        let sip_uri = |route: &'a [u8]| Uri::parse(Address::parse(route)?.uri);
        let (mut uri, mut routes) =
            (request.uri, request.message.list(Name::Route).collect::<SmallVec<[_; 4]>>());
        let own = match Uri::parse(uri).filter(|uri| uri.params.has("lr") && cx.site.is_own(uri)) {
            // A strict router has put us in the Request-URI, and the target last (RFC 3261 §16.4).
            Some(own) => (own, uri = Address::parse(routes.pop()?)?.uri).0,
            None => {
                routes.iter().take(2).filter_map(|route| sip_uri(route)).find(|uri| !uri.user.is_empty())?
            }
        };
        let (text, is_private) = ([&[MARK], own.user].concat(), own.params.has(PRIVATE));
        let read = |tag| Token::read(cx.keys, purpose(cx, request.call, tag, is_private), &text);
        let tags = [request.essentials.from.and_then(|from| from.tag()), request.essentials.to_tag()];
        let from_caller = read(tags[0]);
        let token = from_caller.or_else(|| read(tags[1]))?;
        // Where both ends have chosen the same tag, only the source tells them apart.
        let source = request.source.remote;
        let is_callers_source = source.ip == token.access.remote.ip && source != token.core.remote;
        let is_from_caller = from_caller.is_some() && (tags[0] != tags[1] || is_callers_source);

        let is_ours =
            |route: &&&'a [u8]| sip_uri(route).is_some_and(|it| it.user == own.user || cx.site.is_own(&it));
        routes.drain(..routes.iter().take_while(is_ours).count());
        let end = if is_from_caller { token.core } else { token.access };
        let may_go_to = |ip: Ip| match is_from_caller {
            true => call.is_some_and(|call| call.psap_hosts.contains(&ip)),
            false => cx.site.trusts(ip),
        };
        let next = routes.first().map_or(Uri::parse(uri), |route| sip_uri(route));
        let flow = toward(cx, next, end, may_go_to)?;
        let screen = |caller, flow: Flow| Screen { caller, charging: !cx.site.trusts(flow.remote.ip) };
        Some(Self {
            flow,
            uri,
            routes,
            is_from_caller,
            screen: screen(is_private && is_from_caller, flow),
            screen_back: screen(is_private && !is_from_caller, request.source),
        })
    }
}

/// The flow for a URI, if that is at the host of the dialog's `end` or at one that is allowed. Anything else,
/// and any name, is left to that end.
pub fn toward(cx: &Cx<'_>, uri: Option<Uri<'_>>, end: Flow, may_go_to: impl Fn(Ip) -> bool) -> Option<Flow> {
    let named = || {
        let (uri, transport) = (uri?, uri?.transport()?);
        let address = SocketAddr::new(uri.host.ip()?, uri.host.port.unwrap_or(transport.default_port()));
        let target = Target { transport, endpoint: address.into() };
        let is_allowed = match target.endpoint.ip == end.remote.ip {
            true => !cx.world.is_connected(end),
            false => may_go_to(target.endpoint.ip),
        };
        cx.site.toward(target, end).filter(|_| is_allowed)
    };
    named().or_else(|| cx.site.toward(end.into(), end))
}
