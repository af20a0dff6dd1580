//! The E-CSCFs that a request is tried at, one after another (TS 24.229 §5.2.10.4 step 6).

use std::time::Duration;

use super::{ANSWER_WITHIN, Call, State};
use crate::config::Side;
use crate::control::post::Post;
use crate::control::record::Outcome;
use crate::control::stored::{self, call::Stage};
use crate::pipeline::proxy::hop::Hop;
use crate::pipeline::{Attempt, Context, Peer, TRANSACTION_SECONDS, Token};
use crate::sip::{Transport, Write};
use crate::time::Time;
use crate::transaction::{Client, Persistence, T1};

/// An E-CSCF that has been silent for this long is left for the next.
const SILENCE: Duration = Duration::from_millis(1500);

/// One E-CSCF's part in the request.
pub struct Leg {
    pub peer: Peer,
    pub client: Client,
}

impl Leg {
    /// `request` has been sent once.
    pub fn new(peer: Peer, token: Token, request: Vec<u8>, now: Time) -> Self {
        Self { peer, client: Client::new(token.core, request, Persistence::Brief, now) }
    }
}

impl Call {
    /// Carries on from where a node was when it died, with the E-CSCFs that it had `tried`.
    pub fn resume(&mut self, post: &Post<'_>, tried: &[Peer]) {
        let first = std::mem::take(&mut self.legs);
        for peer in tried {
            self.legs.iter_mut().for_each(|leg| leg.client.abandon(&mut post.wire(), post.cx.now));
            self.add_leg(post, *peer);
        }
        if self.legs.is_empty() {
            self.legs = first;
        }
        self.answer_by = post.cx.now + ANSWER_WITHIN;
        self.begin_leg(post);
    }

    fn untried<'a>(&'a self, post: &'a Post<'_>) -> impl Iterator<Item = Peer> + 'a {
        let ecscfs = post.cx.policy.ecscfs_for(self.sent.rule).iter().copied();
        let room = usize::from(Attempt::OVER).saturating_sub(self.legs.len());
        ecscfs.filter(move |peer| room > 0 && self.legs.iter().all(|leg| leg.peer != *peer))
    }

    /// One that seems down is still tried when there is no better one.
    pub(super) fn next_peer(&self, post: &Post<'_>) -> Option<Peer> {
        let Context { shared, policy, .. } = post.cx;
        let peer = self.untried(post).min_by_key(|peer| shared.is_down(*peer))?;
        let over_tcp = shared.for_large(policy, policy.target(peer)?, self.size());
        over_tcp.filter(|tcp| self.legs.iter().all(|leg| leg.peer != *tcp)).or(Some(peer))
    }

    /// Whether the last E-CSCF's silence says nothing: it answers our probes, and ECMP may be bringing its responses
    /// to a node that is cut off from this one. That node relays them, and a 380 would end a call that rings.
    pub(super) fn may_ring_unheard(&self, post: &Post<'_>) -> bool {
        let (Context { shared, policy, .. }, Some(leg)) = (post.cx, self.legs.last()) else { return false };
        let flow = leg.client.flow;
        shared.nodes.miss_one()
            && [flow, self.sent.token.access].iter().all(|it| it.transport == Transport::Udp)
            && policy.unicast(flow) != flow
            && policy.config.sip.probe_interval.is_some()
            && !shared.is_down(leg.peer)
            && self.next_peer(post).is_none()
    }

    /// The live leg's part of the time that is left. The last E-CSCF gets all of it.
    pub(super) fn deadline(&self, post: &Post<'_>) -> Time {
        let now = post.cx.now;
        let left = self.answer_by - now;
        let others = self.untried(post).count().min(usize::from(Attempt::OVER) - self.legs.len()) as u32;
        now + T1.max(if others == 0 { left } else { SILENCE.min(left / (others + 1)) })
    }

    pub(super) fn fail_over(&mut self, post: &Post<'_>, why: &str) {
        let cx = &post.cx;
        self.record.close_attempt(self.legs.len() - 1, why.into());
        // An E-CSCF that worked on the call before it failed must not have used up the others' time.
        if self.legs.last().is_some_and(|leg| leg.client.has_proceeded) {
            let needed = SILENCE * self.untried(post).count() as u32;
            self.answer_by = self.answer_by.max(cx.now + needed.min(ANSWER_WITHIN));
        }
        self.legs.iter_mut().for_each(|leg| leg.client.abandon(&mut post.wire(), cx.now));
        if self.next_peer(post).and_then(|peer| self.add_leg(post, peer)).is_none() {
            post.status.calls_failed.add(1);
            return self.answer(post, Outcome::Failed, 380);
        }
        post.status.failovers.add(1);
        self.begin_leg(post);
    }

    /// Writes the request for another E-CSCF, if a route leads there.
    fn add_leg(&mut self, post: &Post<'_>, peer: Peer) -> Option<()> {
        let cx = &post.cx;
        let core = cx.policy.toward(cx.policy.target(peer)?, Side::Core, self.sent.token.access)?;
        let token = Token { attempt: self.legs.len() as u8, core, ..self.sent.token };
        let hop = Hop { token, call: self.sent.call, transaction: self.sent.transaction };
        let mut request = self.request[..self.sent.hop_headers.start].to_vec();
        hop.toward_ecscf(cx, self.method.may_start_dialog(), &mut request);
        request.put(&self.request[self.sent.hop_headers.end..]);
        if !self.legs.is_empty() {
            self.record.open_attempt(core.remote, cx.now - self.sent.at);
        }
        self.legs.push(Leg::new(peer, token, request, cx.now));
        Some(())
    }

    /// Makes the last leg the live one.
    fn begin_leg(&mut self, post: &Post<'_>) {
        let (Context { shared, now, .. }, Some(leg)) = (post.cx, self.legs.last()) else { return };
        let live = Attempt { peer: leg.peer, number: self.legs.len() as u8 - 1, supervised: true };
        shared.set_attempt(self.sent.transaction, live, now, TRANSACTION_SECONDS);
        shared.set_ecscf(self.sent.call, (leg.peer, self.sent.token.rank), now, TRANSACTION_SECONDS);
        leg.client.send(&mut post.wire());
        self.state = State::Trying { deadline: self.deadline(post) };
        self.store(post);
    }

    /// Has the store follow, so that the next run or another node can go on from here.
    pub(super) fn store(&mut self, post: &Post<'_>) {
        let stage = match self.state {
            State::Completed { .. } => Stage::Answered,
            _ if self.is_silent() => Stage::Silent,
            State::Trying { .. } | State::Cancelled { .. } => Stage::Ringing,
        };
        if self.stored.replace((self.legs.len(), stage)) != self.stored {
            let tried: Vec<_> = self.legs.iter().map(|leg| leg.peer).collect();
            let receipt =
                stored::call::save(post, &self.sent, &tried, stage, (&self.record.dialled, &self.request));
            self.receipt = self.receipt.or(receipt.filter(|_| stage == Stage::Silent));
        }
    }
}
