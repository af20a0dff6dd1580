//! Rx (TS 29.214): tells a PCRF of each emergency call, and learns what the network knows of its caller.
//!
//! Calls are followed from the workers' notes, and each is looked at again and again until its PCRF has been
//! told what is true of it. So a lost connection, a lost answer and a restarted PCRF all mend the same way.

mod call;
mod dialog;
mod hold;
mod media;
mod pcrfs;
mod provided;
mod sdp;
mod session;
mod stats;

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use stats::{Event, Stats};

use super::post::Post;
use super::supervisor::Supervisor;
use crate::diameter::dictionary::*;
use crate::diameter::{Dial, Message, Peer};
use crate::pipeline::{Note, Sent, Token};
use crate::sip::{Name, Parser};
use crate::time::Time;
use crate::transaction::Agenda;
use call::{ACCESS_NETWORK_INFO_REPORT, BEARER_LOST, Call, promises_location};
use hold::{Held, Holds};
use pcrfs::Pcrfs;
use session::{ADMINISTRATIVE, Endings, Id, LOGOUT, Session};

/// Callers who are not known may have half.
const MOST_CALLS: usize = 8192;
/// Of each table in one step, so that supervision never waits long.
const MOST_AT_ONCE: usize = 128;
const LOOK_EVERY: Duration = Duration::from_millis(250);

pub struct Rx {
    dial: Box<dyn Dial>,
    pcrfs: Pcrfs,
    /// By the digest of the Call-ID.
    calls: Agenda<Call>,
    endings: Endings,
    holds: Holds,
}

impl Rx {
    pub fn new(dial: Box<dyn Dial>) -> Self {
        let (pcrfs, calls, endings, holds) = Default::default();
        Self { dial, pcrfs, calls, endings, holds }
    }

    /// Gives the note on to the supervisor, though that of a held INVITE only when that leaves.
    pub fn read(&mut self, post: &Post<'_>, supervisor: &mut Supervisor, note: Note, bytes: &[u8]) {
        if let Note::Repeated { transaction }
        | Note::Cancelled { transaction }
        | Note::Response { transaction, .. } = note
        {
            self.release(post, supervisor, transaction);
        }
        match &note {
            Note::Sent(sent) if let Some(bearer) = sent.bearer => {
                let wait = self.begin(post, sent, &bytes[sent.dialled_len..]);
                match wait.filter(|wait| !wait.is_zero()) {
                    _ if !bearer.is_held => {}
                    Some(wait) => return self.holds.add(sent, bytes, wait),
                    None => {
                        let held = Held { sent: sent.clone(), bytes: bytes.into(), is_answered: false };
                        return held.release(post, supervisor, None);
                    }
                }
            }
            Note::Response { token, relayed: true, .. }
            | Note::Passed { token, .. }
            | Note::Ended { token, .. } => {
                self.see(post, *token, bytes);
            }
            _ => {}
        }
        supervisor.read(post, note, bytes);
    }

    /// Says for how long its INVITE may wait, if that could be of use.
    fn begin(&mut self, post: &Post<'_>, sent: &Sent, request: &[u8]) -> Option<Duration> {
        let (config, mut parser) = (post.cx.policy.config.rx.as_ref()?, Parser::new());
        let invite = parser.parse(request).ok()?;
        // Two workers can each take a copy for the first; and a phone may try again under the same Call-ID.
        let earlier = self.calls.get(sent.call).map(|call| &call.dialog);
        if earlier.is_some_and(|dialog| dialog.transaction == sent.transaction || dialog.is_answered()) {
            return None;
        }
        if let Some(mut earlier) = self.calls.take(sent.call) {
            earlier.end_session(post, &mut self.endings, LOGOUT);
        }
        if self.calls.len() >= MOST_CALLS / if sent.known { 1 } else { 2 } {
            post.status.rx.count(Event::NoRoom);
            return None;
        }
        if self.pcrfs.up() == 0 {
            post.status.rx.count(Event::Unreachable);
        }
        self.keep(post, sent.call, Call::new(config, sent, &invite), true);
        let call = self.calls.get(sent.call).filter(|call| call.session.is_some())?;
        let has_use = call.is_anonymous || !self.holds.locations_are_late;
        (has_use && post.cx.now < sent.at + config.wait).then_some(config.wait)
    }

    fn see(&mut self, post: &Post<'_>, token: Token, bytes: &[u8]) {
        if self.calls.len() == 0 {
            return;
        }
        let mut parser = Parser::new();
        let Ok(message) = parser.parse(bytes) else { return };
        let key = post.cx.shared.keys.digest(message.value(Name::CallId).unwrap_or_default());
        if let Some(mut call) = self.calls.take(key) {
            call.dialog.see(&post.cx, &message, token);
            self.keep(post, key, call, true);
        }
    }

    /// The one way into the table, and out of it for good. With `has_news` its media may have changed.
    fn keep(&mut self, post: &Post<'_>, key: u64, mut call: Call, has_news: bool) {
        let Some(config) = post.cx.policy.config.rx.as_ref().filter(|_| !call.dialog.is_over(&post.cx, key))
        else {
            return call.end_session(post, &mut self.endings, LOGOUT);
        };
        call.watch(post, &mut self.pcrfs, &mut self.endings);
        call.ask(post, config, &mut self.pcrfs, key, has_news);
        self.calls.put(key, post.cx.now + LOOK_EVERY, call);
    }

    fn release(&mut self, post: &Post<'_>, supervisor: &mut Supervisor, transaction: u64) {
        if let Some(held) = self.holds.invites.take(transaction) {
            self.let_go(post, supervisor, held);
        }
    }

    fn let_go(&self, post: &Post<'_>, supervisor: &mut Supervisor, held: Held) {
        // Another caller may have taken the Call-ID meanwhile.
        let call =
            self.calls.get(held.sent.call).filter(|call| call.dialog.transaction == held.sent.transaction);
        let provided = call.map(|call| &call.provided);
        held.release(post, supervisor, provided);
    }

    /// Reads from the PCRFs, runs the timers, and writes. None of it waits.
    pub fn tick(&mut self, post: &Post<'_>, supervisor: &mut Supervisor) {
        let (now, stats) = (post.cx.now, &post.status.rx);
        self.pcrfs.follow(post);
        for place in 0..self.pcrfs.peers.len() {
            let messages = self.pcrfs.peers[place].poll(&mut *self.dial, now);
            let mut unread = &messages[..];
            while let Ok(Some((message, rest))) = Message::parse(unread) {
                unread = rest;
                if message.header.is_request() {
                    let code = self.serve(post, supervisor, &message);
                    self.pcrfs.peers[place].answer(&message, code);
                } else {
                    self.hear(post, supervisor, self.pcrfs.peers[place].address, &message);
                }
            }
        }
        while let Some(held) = self.holds.take_late(post) {
            self.let_go(post, supervisor, held);
        }
        for _ in 0..MOST_AT_ONCE {
            let Some((key, call)) = self.calls.take_due(now) else { break };
            self.keep(post, key, call, false);
        }
        self.endings.tick(&mut self.pcrfs, stats, now);
        self.pcrfs.peers.iter_mut().for_each(|peer| peer.flush(now));

        let up = self.pcrfs.up();
        let (gauges, is_worth_it) =
            (stats.pcrfs.iter().chain(&stats.sessions), &post.cx.shared.pcrf_is_worth_waiting_for);
        let values = [up, self.pcrfs.peers.len() - up, self.calls.len(), self.endings.len()];
        gauges.zip(values).for_each(|(gauge, value)| gauge.set(value as u64));
        let holds = up > 0 && !self.holds.answers_are_late && !wait(post).is_zero();
        // A store would take the cache line from the workers.
        if is_worth_it.load(Relaxed) != holds {
            is_worth_it.store(holds, Relaxed);
        }
    }

    /// Takes the call that has this session out of the table, and says when the session began.
    fn owner(&mut self, id: Id) -> Option<(Call, Time)> {
        let since = self.calls.get(id.call)?.session.as_ref().filter(|session| session.id == id)?.since;
        Some((self.calls.take(id.call)?, since))
    }

    /// A PCRF's request (§4.4.6). Gives the result.
    fn serve(&mut self, post: &Post<'_>, supervisor: &mut Supervisor, request: &Message<'_>) -> u32 {
        if !matches!(request.header.command, command::RE_AUTH | command::ABORT_SESSION) {
            return result::COMMAND_UNSUPPORTED;
        }
        let Some(id) = Id::of(request) else { return result::UNKNOWN_SESSION_ID };
        let Some((mut call, since)) = self.owner(id) else {
            return if self.endings.has(id) { result::SUCCESS } else { result::UNKNOWN_SESSION_ID };
        };
        let transaction = call.dialog.transaction;
        if request.header.command == command::ABORT_SESSION {
            // The call itself is left alone: it may have been handed over to the circuit-switched domain.
            post.status.rx.count(Event::Aborted);
            call.end_session(post, &mut self.endings, ADMINISTRATIVE);
            self.release(post, supervisor, transaction);
            return result::SUCCESS;
        }
        let actions = || request.avps.numbers(SPECIFIC_ACTION);
        if actions().any(|action| BEARER_LOST.contains(&action)) {
            post.status.rx.count(Event::BearerLost);
        }
        learn(supervisor, &mut call, request);
        // A relay can deliver the RAR before the AAA, which has the identities.
        let lacks_identities = call.is_anonymous && call.session.as_ref().is_some_and(|it| !it.is_granted);
        self.keep(post, id.call, call, false);
        if actions().any(|action| action == ACCESS_NETWORK_INFO_REPORT) {
            self.holds.locations_are_late = post.cx.now - since > wait(post) && !wait(post).is_zero();
            if !lacks_identities {
                self.release(post, supervisor, transaction);
            }
        }
        result::SUCCESS
    }

    /// An answer to an AAR or an STR.
    fn hear(&mut self, post: &Post<'_>, supervisor: &mut Supervisor, pcrf: SocketAddr, answer: &Message<'_>) {
        let (Some(id), Some(config), now) = (Id::of(answer), &post.cx.policy.config.rx, post.cx.now) else {
            return;
        };
        let Some((mut call, since)) = self.owner(id) else {
            let is_granted =
                answer.header.command == command::AA && result::SUCCESSES.contains(&answer.result());
            // So late that its STR has been and gone.
            if !self.endings.hear(id, answer, now) && is_granted {
                let mut session = Session::new(id, &config.origin.host, pcrf, &config.pcrf_realm, now);
                session.grant(answer);
                self.endings.add(session, LOGOUT, &post.status.rx, now);
            }
            return;
        };
        let is_awaited =
            |session: &&Session| session.asked.is_some_and(|(id, _)| id == answer.header.hop_by_hop);
        let is_first = call.session.as_ref().filter(is_awaited).map(|session| !session.is_granted);
        if is_first.is_some() {
            if !result::SUCCESSES.contains(&answer.result()) {
                self.pcrfs.complain(pcrf, answer.result(), now);
            }
            call.hear(post, answer, self.pcrfs.up(), &mut self.endings);
            learn(supervisor, &mut call, answer);
        }
        let (transaction, is_located) = (call.dialog.transaction, call.provided.access.is_some());
        self.keep(post, id.call, call, true);
        if is_first == Some(true) {
            self.holds.answers_are_late = now - since > config.wait && !config.wait.is_zero();
            if is_located || self.holds.locations_are_late || !promises_location(answer) {
                self.release(post, supervisor, transaction);
            } else if let Some(held) = self.holds.invites.get_mut(transaction) {
                held.is_answered = true;
            }
        }
    }

    /// The sessions of calls under way stay, since those calls outlast a restart and an STR would end their bearers.
    pub fn stop(self) {
        self.pcrfs.peers.into_iter().for_each(Peer::leave);
    }
}

fn wait(post: &Post<'_>) -> Duration {
    post.cx.policy.config.rx.as_ref().map_or(Duration::ZERO, |rx| rx.wait)
}

/// What comes after the INVITE has left still serves its record, and a further E-CSCF.
fn learn(supervisor: &mut Supervisor, call: &mut Call, message: &Message<'_>) {
    if call.provided.learn(message.avps, call.is_anonymous) {
        supervisor.amend(call.dialog.transaction, |request| call.provided.put_into(request));
    }
}
