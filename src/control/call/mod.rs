//! One emergency request under supervision: its server transaction, and what it makes of each response
//! (RFC 3261 §16.7).

mod legs;

use std::time::Duration;

use self::legs::Leg;
use super::journal::Event;
use super::post::Post;
use super::record::{Outcome, Record};
use super::stored::{self, call::Stage};
use crate::pipeline::proxy::reply::{Refusal, Reply};
use crate::pipeline::{Attempt, Peer, Sent, TRANSACTION_SECONDS, Token, Urgency};
use crate::sip::{Message, Method, Parser, StartLine, Write};
use crate::store::Receipt;
use crate::time::Time;
use crate::transaction::{self, Persistence, Repeat, T1};

/// Workers relay responses at once, so an earlier 100 of ours would often follow the 180 or the 200
/// (RFC 3261 §17.2.1 allows 200 ms).
const TRYING_AFTER: Duration = Duration::from_millis(20);
/// Phones give up after 5 s at the earliest (TS 24.229 §7.8), and must have our 380 by then.
const ANSWER_WITHIN: Duration = Duration::from_millis(4500);
const TIMER_B: Duration = Duration::from_secs(TRANSACTION_SECONDS as u64);
/// For the E-CSCF's 487 after the caller's CANCEL.
const CANCEL_WITHIN: Duration = Duration::from_secs(2);
/// Longer than Timer C. After it the call goes on without us.
pub const RINGS_FOR: Duration = Duration::from_secs(300);
const AFTER_RINGING_SECONDS: u32 = 3600;

enum State {
    /// The last leg is live. If it is still silent at the deadline, it is given up.
    Trying { deadline: Time },
    /// The caller's CANCEL has gone to the live leg.
    Cancelled { deadline: Time },
    /// The caller has a final response: ours while it is unacknowledged, or an E-CSCF's.
    Completed { own: Option<(Vec<u8>, Repeat)>, since: Time },
}

pub struct Call {
    sent: Sent,
    /// As the worker sent it.
    request: Vec<u8>,
    method: Method,
    legs: Vec<Leg>,
    state: State,
    /// When to send our 100, while the caller has heard nothing.
    trying_due: Option<Time>,
    /// When the search for an E-CSCF that takes the call is to end.
    answer_by: Time,
    record: Record,
    /// What the store has been given: how many legs there are, and how far the last has come.
    stored: Option<(usize, Stage)>,
    /// For the first time that it was given the request.
    receipt: Option<Receipt>,
}

impl Call {
    pub fn start(
        post: &Post<'_>,
        sent: Sent,
        request: &[u8],
        method: Method,
        record: Record,
    ) -> Option<Self> {
        let peer = post.cx.policy.peer(sent.token.core)?;
        let legs = vec![Leg::new(peer, sent.token, request.to_vec(), post.cx.now)];
        let mut call = Self {
            state: State::Trying { deadline: sent.at },
            trying_due: Some(sent.at + TRYING_AFTER),
            answer_by: sent.at + ANSWER_WITHIN,
            sent,
            request: request.to_vec(),
            method,
            legs,
            record,
            stored: None,
            receipt: None,
        };
        call.state = State::Trying { deadline: call.deadline(post) };
        Some(call)
    }

    pub fn size(&self) -> usize {
        self.request.len()
    }

    /// `rewrite` must leave the headers of the hop in their place.
    pub fn amend(&mut self, rewrite: impl FnOnce(&Message<'_>) -> Vec<u8>) {
        let mut parser = Parser::new();
        let Ok(request) = parser.parse(&self.request).map(|request| rewrite(&request)) else { return };
        if let Ok(message) = parser.parse(&request) {
            self.record = std::mem::take(&mut self.record).with_asserted(&message);
            self.request = request;
        }
    }

    /// The E-CSCF whose answer the caller waits for.
    pub fn live(&self) -> Option<Peer> {
        self.legs.last().filter(|_| !matches!(self.state, State::Completed { .. })).map(|leg| leg.peer)
    }

    /// When `tick` is next needed; never, once all is done. Loose ends are kept for `linger`.
    pub fn due(&self, linger: Duration) -> Option<Time> {
        let own = match &self.state {
            State::Trying { deadline } | State::Cancelled { deadline } => *deadline,
            State::Completed { own: None, .. }
                if self.legs.len() == 1 && self.legs[0].client.state == transaction::State::Completed =>
            {
                return None;
            }
            State::Completed { own, since } => {
                own.as_ref().and_then(|(_, repeat)| repeat.due()).unwrap_or(*since + linger)
            }
        };
        self.legs.iter().filter_map(|leg| leg.client.due()).chain(self.trying_due).chain([own]).min()
    }

    /// Says whether the call is still to be kept.
    pub fn tick(&mut self, post: &Post<'_>, linger: Duration) -> bool {
        let now = post.cx.now;
        if self.trying_due.take_if(|due| *due <= now).is_some() && self.live().is_some() {
            self.store(post);
            if self.may_say_trying(post) {
                self.on_repeat(post);
            } else {
                self.trying_due = Some(now + (now - self.sent.at) / 2);
            }
        }
        let (is_ringing, may_ring) = (self.has_been_taken_on(), self.may_ring_unheard(post));
        match &mut self.state {
            State::Trying { deadline } | State::Cancelled { deadline } if now < *deadline => {}
            State::Trying { .. } if is_ringing => return false,
            State::Trying { .. } if may_ring && now - self.sent.at >= TIMER_B => return false,
            State::Trying { deadline } if may_ring => *deadline = now + T1,
            State::Trying { .. } => {
                self.live().into_iter().for_each(|peer| post.cx.shared.set_down(peer, true));
                self.fail_over(post, "silent");
            }
            State::Cancelled { .. } => self.terminate(post),
            State::Completed { since, .. } if now - *since >= linger => return false,
            State::Completed { own, .. } => {
                if let Some((bytes, repeat)) = own
                    && repeat.poll(now)
                {
                    post.send(self.sent.token.access, Urgency::Emergency, bytes);
                }
            }
        }
        let is_held_back = self.would_add_to_overload(post);
        let wire = &mut |flow, bytes: &[u8]| {
            if !is_held_back {
                post.send(flow, Urgency::Emergency, bytes);
            }
        };
        self.legs.iter_mut().for_each(|leg| leg.client.tick(wire, now));
        true
    }

    /// While the E-CSCFs are overloaded, a retransmission takes another caller's turn. So a loud source's request
    /// is not repeated. In a surge of quiet ones, nor is a request that is probably still in their queue.
    fn would_add_to_overload(&self, post: &Post<'_>) -> bool {
        let [of_all, of_loud] = post.status.found_rates.each_ref().map(|rate| rate.get() > 0);
        let backlog = Duration::from_millis(post.status.ecscf_backlog_millis.get());
        let may_be_queued = !backlog.is_zero() && post.cx.now - self.sent.forwarded < backlog + T1 / 2;
        self.is_silent()
            && if self.sent.is_loud { of_all || of_loud || may_be_queued } else { of_all && may_be_queued }
    }

    pub fn digest(&self) -> u64 {
        self.sent.call
    }

    /// The live E-CSCF has said nothing yet.
    pub fn is_silent(&self) -> bool {
        matches!(self.state, State::Trying { .. }) && !self.has_been_taken_on()
    }

    /// A 100 stops the phone's retransmissions, so somebody else must have the request in case this node dies.
    fn may_say_trying(&self, post: &Post<'_>) -> bool {
        let reaches_heir =
            post.cx.shared.nodes.rings.is_none() || post.cx.policy.config.cluster.redis.is_some();
        !self.is_silent()
            || self.sent.token.access.transport.is_stream()
            || reaches_heir && self.receipt.is_some_and(|receipt| post.shelf.has_written(receipt))
    }

    fn has_been_taken_on(&self) -> bool {
        self.legs.last().is_some_and(|leg| leg.client.state == transaction::State::Proceeding)
    }

    /// The live E-CSCF is gone. Anyone can forge an ICMP error, so unless that is `sure` a ringing call stays.
    pub fn on_lost(&mut self, post: &Post<'_>, sure: bool) {
        let leaves = if self.has_been_taken_on() { sure } else { self.next_peer(post).is_some() };
        if leaves && matches!(self.state, State::Trying { .. }) {
            self.fail_over(post, "unreachable");
        } else if let Some(leg) = self.legs.last_mut() {
            leg.client.on_connection_lost(post.cx.now);
        }
    }

    pub fn on_repeat(&self, post: &Post<'_>) {
        match &self.state {
            State::Trying { .. } | State::Cancelled { .. }
                if self.method == Method::Invite && self.may_say_trying(post) =>
            {
                self.reply(post, |reply, out| {
                    _ = reply.start(100, "Trying", out).put("Content-Length: 0\r\n\r\n")
                });
            }
            State::Completed { own: Some((bytes, _)), .. } => {
                post.send(self.sent.token.access, Urgency::Emergency, bytes)
            }
            State::Trying { .. } | State::Cancelled { .. } | State::Completed { own: None, .. } => {}
        }
    }

    pub fn on_ack(&mut self) {
        if let State::Completed { own, .. } = &mut self.state {
            *own = None;
        }
    }

    /// The worker has passed the CANCEL to the live E-CSCF, if there is one.
    pub fn on_cancel(&mut self, post: &Post<'_>, cancel: &Message<'_>) {
        let is_over = post
            .cx
            .shared
            .attempt(self.sent.transaction, post.cx.now)
            .is_some_and(|live| live.number == Attempt::OVER);
        let is_trying = matches!(self.state, State::Trying { .. });
        if is_over || is_trying && !self.has_been_taken_on() {
            let (access, mut out) = (self.sent.token.access, Vec::new());
            let reply = Reply {
                cx: post.cx,
                message: cancel,
                transaction: self.sent.transaction,
                source: Some(access),
            };
            post.send(
                access,
                Urgency::Emergency,
                reply.start(200, "OK", &mut out).put("Content-Length: 0\r\n\r\n"),
            );
        }
        match is_trying {
            true if self.has_been_taken_on() => {
                self.state = State::Cancelled { deadline: post.cx.now + CANCEL_WITHIN }
            }
            true => self.terminate(post),
            false => {}
        }
    }

    pub fn on_response(
        &mut self,
        post: &Post<'_>,
        token: Token,
        code: u16,
        response: &Message<'_>,
        answers: Method,
        relayed: bool,
    ) {
        self.trying_due.take_if(|_| relayed);
        let number = usize::from(token.attempt);
        let is_live = self.live().is_some() && number + 1 == self.legs.len();
        let Some(leg) = self.legs.get_mut(number) else { return };
        if answers == Method::Cancel {
            return leg.client.on_cancel_answered();
        }
        let (was_calling, peer) = (leg.client.state == transaction::State::Calling, leg.peer);
        leg.client.on_response(&mut post.wire(), code, post.cx.now);
        if code >= 300 && !relayed {
            leg.client.acknowledge(&mut post.wire(), response);
        }
        let live = Attempt { peer, number: token.attempt, supervised: true };
        match (code, &self.state) {
            (..200, State::Trying { .. }) if is_live && was_calling => {
                let wait = if self.method == Method::Invite { RINGS_FOR } else { TIMER_B };
                self.state = State::Trying { deadline: post.cx.now + wait };
                post.cx.shared.set_attempt(
                    self.sent.transaction,
                    live,
                    post.cx.now,
                    wait.as_secs() as u32 + 1,
                );
                self.trying_due = self.trying_due.map(|_| self.sent.at + TRYING_AFTER);
                if relayed || self.stored.is_some() {
                    self.store(post);
                }
            }
            (..200, _) | (_, State::Completed { .. }) => {}
            (200.., _) if relayed => {
                self.record.close_attempt(number, code.to_string());
                post.cx.shared.set_attempt(self.sent.transaction, live, post.cx.now, TRANSACTION_SECONDS);
                let outcome = match code {
                    200..300 => Outcome::Answered,
                    487 => Outcome::Cancelled,
                    _ => Outcome::Rejected,
                };
                self.complete(post, outcome, code, None);
            }
            (200.., _) if !is_live => {}
            (200.., State::Cancelled { .. }) => self.terminate(post),
            (200.., State::Trying { .. }) => self.fail_over(post, &code.to_string()),
        }
    }

    /// Lets the workers go on alone, and writes the record if the call has no outcome yet.
    pub fn finish(mut self, post: &Post<'_>) {
        let (shared, now) = (post.cx.shared, post.cx.now);
        let seconds = if self.live().is_some() { AFTER_RINGING_SECONDS } else { TRANSACTION_SECONDS };
        if let Some(attempt) = shared.attempt(self.sent.transaction, now) {
            shared.set_attempt(self.sent.transaction, Attempt { supervised: false, ..attempt }, now, seconds);
        }
        if self.live().is_some() {
            self.record.outcome = Outcome::Unknown;
            post.journal.write(Event::Settled(self.record));
        }
    }

    /// The record of a call that is still waiting for its answer.
    pub fn into_open_record(self) -> Option<Record> {
        self.live().map(|_| Record { outcome: Outcome::Unknown, ..self.record })
    }

    fn terminate(&mut self, post: &Post<'_>) {
        self.answer(post, Outcome::Cancelled, 487);
    }

    /// Ends the request with a final response of our own.
    fn answer(&mut self, post: &Post<'_>, outcome: Outcome, code: u16) {
        let over = Attempt { peer: self.legs[0].peer, number: Attempt::OVER, supervised: true };
        post.cx.shared.set_attempt(self.sent.transaction, over, post.cx.now, TRANSACTION_SECONDS);
        let bytes = self.reply(post, |reply, out| {
            let refusal = match (outcome, reply.message.start_line()) {
                (Outcome::Failed, StartLine::Request { uri, .. }) => {
                    Refusal::Redirect { urn: uri, reason: "", register: false }
                }
                _ => Refusal::Terminated,
            };
            reply.refuse(refusal, self.sent.token.access, out);
        });
        let mut repeat = Repeat::new(self.sent.token.access, Persistence::Brief, post.cx.now);
        // A response to anything but an INVITE is repeated only when the request is.
        if self.method != Method::Invite {
            repeat.stop();
        }
        self.complete(post, outcome, code, Some((bytes, repeat)));
    }

    fn complete(&mut self, post: &Post<'_>, outcome: Outcome, code: u16, own: Option<(Vec<u8>, Repeat)>) {
        self.legs.iter_mut().for_each(|leg| leg.client.abandon(&mut post.wire(), post.cx.now));
        self.state = State::Completed { own, since: post.cx.now };
        self.record.settle(outcome, code, post.cx.now - self.sent.at);
        post.journal.write(Event::Settled(self.record.clone()));
        match self.stored {
            _ if outcome == Outcome::Answered && self.method == Method::Invite => self.store(post),
            Some(_) => stored::call::remove(post, self.sent.call),
            None => {}
        }
    }

    fn reply(&self, post: &Post<'_>, write: impl FnOnce(&Reply<'_>, &mut Vec<u8>)) -> Vec<u8> {
        let (mut parser, mut out) = (Parser::new(), Vec::new());
        if let Ok(message) = &parser.parse(&self.request) {
            write(
                &Reply { cx: post.cx, message, transaction: self.sent.transaction, source: None },
                &mut out,
            );
            post.send(self.sent.token.access, Urgency::Emergency, &out);
        }
        out
    }
}
