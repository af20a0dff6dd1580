//! Bringing a message to the node that owns its attempt, its call, its connection or its SAs.
//!
//! If that node is dead or the ring to it is full, this one does the work itself, as far as it can.

use super::Sender;
use super::request::Request;
use super::route::Route;
use crate::pipeline::security::node_of;
use crate::pipeline::{Arrival, Content, Egress, Flow, Origin, Parcel, Rank, Token};
use crate::sip::Transport;
use crate::telemetry::DropReason;

impl<E: Egress> Sender<'_, E> {
    /// The node of an emergency call has its record and its bearer. Says whether the request has gone there.
    #[inline]
    pub(super) fn pass_request(&self, request: &Request<'_>, route: &Route<'_>) -> bool {
        matches!(route.token.rank, Rank::Emergency | Rank::Test)
            && route.in_dialog
            // The response would have to find its way back to this node.
            && request.source.transport == Transport::Udp
            && self.pass_to_owner(&route.token, (request.source, request.origin), request.message.bytes())
    }

    /// The node that sent a request supervises it, learns from its response, and has the way back unless that is
    /// plain UDP. Says whether the response has gone there.
    #[inline]
    pub(super) fn pass_response(
        &self,
        token: &Token,
        is_news: bool,
        arrival: &Arrival,
        response: &[u8],
    ) -> bool {
        let way_back = if token.from_core { token.core } else { token.access };
        (is_news
            || matches!(token.rank, Rank::Emergency | Rank::Test)
            || way_back.transport != Transport::Udp)
            && self.pass_to_owner(token, (arrival.flow, arrival.origin), response)
    }

    #[inline]
    fn pass_to_owner(&self, token: &Token, (flow, origin): (Flow, Origin), message: &[u8]) -> bool {
        let nodes = &self.cx.shared.nodes;
        let content = if origin == Origin::Core { Content::FromCore } else { Content::FromAccess };
        let parcel = Parcel { content, flow, urgency: token.urgency() };
        nodes.owner(token.node).is_some_and(|owner| nodes.pass(owner, parcel, message))
    }

    /// Sends what has been written, from the node that holds the way to the token's target.
    #[inline]
    pub(super) fn deliver(&mut self, target: Flow, token: &Token) -> Result<(), DropReason> {
        let (nodes, urgency) = (&self.cx.shared.nodes, token.urgency());
        match (target.transport != Transport::Udp && target == token.access)
            .then(|| self.holder(token))
            .flatten()
        {
            None => self.egress.send(target, self.out, urgency),
            Some(holder) => {
                let parcel = Parcel { content: Content::Outgoing, flow: target, urgency };
                nodes.pass(holder, parcel, self.out).then_some(()).ok_or(DropReason::ClusterFull)
            }
        }
    }

    #[inline(never)]
    fn holder(&self, token: &Token) -> Option<u8> {
        let shared = self.cx.shared;
        if token.access.transport.is_stream() {
            // A connection has no heir.
            return Some(token.node).filter(|node| shared.nodes.is_living(*node));
        }
        shared.nodes.rings.as_ref()?;
        let sets = shared.associations.at(token.access, self.cx.now);
        shared.nodes.owner(sets.for_sending().map_or(token.node, |set| node_of(set.edge.server.spi)))
    }
}
