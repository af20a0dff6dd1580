//! The headers that name this hop: Via, Record-Route and Path.

use crate::config::Side;
use crate::pipeline::token::{Purpose, VIA_PARAM};
use crate::pipeline::{Context, Flow, Token};
use crate::sip::{MAGIC_COOKIE, Transport, Write};

/// One sending of one request.
#[derive(Clone, Copy)]
pub struct Hop {
    pub token: Token,
    pub call: u64,
    pub transaction: u64,
}

impl Hop {
    /// Our flows toward the sender and toward the next hop.
    fn ends(&self) -> (Flow, Flow) {
        let Token { access, core, from_core, .. } = self.token;
        if from_core { (core, access) } else { (access, core) }
    }

    #[inline]
    pub fn via(&self, cx: &Context<'_>, out: &mut Vec<u8>) {
        out.put("Via: SIP/2.0/").put(cx.policy.sent_by(self.ends().1));
        out.put(";branch=").put(MAGIC_COOKIE).hex(self.transaction).put([b'0' + self.token.attempt]);
        out.put(";").put(VIA_PARAM).put("=");
        Token { node: cx.policy.config.sip.node, ..self.token }.write(
            &cx.shared.keys,
            Purpose::Via(self.call),
            out,
        );
        out.put(if self.token.from_core { "\r\n" } else { ";oc;oc-algo=\"loss\"\r\n" });
    }

    /// Twice where the two sides know us by different addresses or transports (RFC 5658 §5).
    #[inline]
    pub fn record_route(&self, cx: &Context<'_>, out: &mut Vec<u8>) {
        let mut hop = *self;
        hop.token.access = cx.shared.associations.canonical(hop.token.access, cx.now);
        let (from, toward) = hop.ends();
        let start = out.len();
        out.put("Record-Route: <sip:");
        Token { attempt: 0, ..hop.token }.write(&cx.shared.keys, Purpose::RecordRoute(self.call), out);
        let up_to_host = start..out.put("@").len();
        out.put(cx.policy.local(toward)).put(";lr>\r\n");
        if from.end() != toward.end() {
            out.extend_from_within(up_to_host);
            out.put(cx.policy.local(from)).put(";lr>\r\n");
        }
    }

    /// All that differs between two E-CSCFs.
    pub fn toward_ecscf(&self, cx: &Context<'_>, starts_dialog: bool, out: &mut Vec<u8>) {
        self.via(cx, out);
        if starts_dialog {
            self.record_route(cx, out);
        }
        self.ecscf_route(out);
    }

    pub fn ecscf_route(&self, out: &mut Vec<u8>) {
        let Flow { remote: ecscf, transport, .. } = self.token.core;
        out.put("Route: <sip:").host_port(ecscf.ip.into(), ecscf.port).put(transport.param()).put(";lr>\r\n");
    }
}

/// The transaction that a branch of ours names.
pub fn transaction_of(branch: &[u8]) -> Option<u64> {
    let digits = branch.strip_prefix(MAGIC_COOKIE)?.get(..16)?;
    u64::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok()
}

/// The id of the key with which a flow got its Path.
pub fn path_key(cx: &Context<'_>, access: Flow) -> u8 {
    let (shared, flow) = (cx.shared, cx.shared.associations.canonical(access, cx.now));
    let view = shared.bindings.load(shared.bindings.place(shared.keys.flow(flow)));
    let id = view.on(flow, cx.now).last().map(|binding| binding.path_key);
    id.filter(|id| shared.keys.accepts(*id)).unwrap_or(shared.keys.current())
}

/// The URI by which the core reaches a flow (RFC 3327, RFC 5626 §5.1), in brackets.
///
/// A phone trusts a 380 only if that repeats this URI, so nothing in it may depend on the REGISTER,
/// nor on the node where any node can serve the flow.
pub fn path_uri(cx: &Context<'_>, access: Flow, key_id: u8, out: &mut Vec<u8>) {
    let (policy, access) = (cx.policy, cx.shared.associations.canonical(access, cx.now));
    let hops = policy.next_hops.iter().filter_map(|peer| policy.target(*peer));
    let toward_core = hops.filter_map(|hop| policy.toward(hop, Side::Core, access)).next();
    out.put("<sip:");
    let node = if access.transport == Transport::Udp { 0 } else { policy.config.sip.node };
    Token::path(node, access).write_with((&cx.shared.keys, key_id), Purpose::Path, out);
    out.put("@").put(policy.local(toward_core.unwrap_or(access))).put(";lr;ob>");
}
