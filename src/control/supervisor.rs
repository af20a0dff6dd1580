//! The table of emergency requests under supervision, and their timers.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use super::call::Call;
use super::journal::{Event, Journal};
use super::orphans::Orphans;
use super::post::Post;
use super::record::{Outcome, Record};
use super::stored;
use super::stored::call::{Orphan, Word};
use crate::pipeline::{Note, Peer, Refused, Sent, TRANSACTION_SECONDS};
use crate::sip::{CSeq, Message, Method, Name, Parser, StartLine};
use crate::store::Row;
use crate::transaction::Agenda;

/// Callers who are not known may have half of each. Beyond them, workers forward statelessly.
const MOST_CALLS: usize = 8192;
const MOST_BYTES: usize = 16 << 20;
/// A settled call is kept for late responses from its other E-CSCFs: for less time when the table is busy.
const LINGER: Duration = Duration::from_secs(TRANSACTION_SECONDS as u64);
const SHORT_LINGER: Duration = Duration::from_secs(2);
const REFUSALS_REMEMBERED: usize = 4096;

#[derive(Default)]
pub struct Supervisor {
    /// By transaction. Boxed, since a hash table under churn doubles long after it has filled.
    calls: Agenda<Box<Call>>,
    bytes: usize,
    /// How many calls wait for each E-CSCF.
    waiting: HashMap<u8, usize>,
    /// So that a retransmission of a refused request makes no second record.
    refused: (HashSet<u64>, VecDeque<u64>),
    /// Those that ICMP errors have named since the last tick.
    unreachable: Vec<Peer>,
    orphans: Orphans,
    /// The transactions that were orphans, by call.
    inherited: HashMap<u64, u64>,
}

impl Supervisor {
    pub fn waits_for(&self, peer: Peer) -> bool {
        self.waiting.get(&peer.0).is_some_and(|count| *count > 0)
    }

    pub fn read(&mut self, post: &Post<'_>, note: Note, bytes: &[u8]) {
        let mut parser = Parser::new();
        match note {
            Note::Sent(sent) => self.start(post, sent, bytes),
            Note::Refused(refused) => self.record_refusal(post, refused, bytes),
            Note::Repeated { transaction } => self.update(post, transaction, |call| call.on_repeat(post)),
            Note::Acknowledged { transaction } => self.update(post, transaction, Call::on_ack),
            Note::Cancelled { transaction } => {
                if let Ok(cancel) = parser.parse(bytes) {
                    self.update(post, transaction, |call| call.on_cancel(post, &cancel));
                }
            }
            Note::Response { transaction, token, relayed } => {
                let Ok(response) = parser.parse(bytes) else { return };
                let StartLine::Response { code, .. } = response.start_line() else { return };
                let answers = response
                    .value(Name::CSeq)
                    .and_then(CSeq::parse)
                    .map_or(Method::Other, |cseq| Method::of(cseq.method));
                self.update(post, transaction, |call| {
                    call.on_response(post, token, code, &response, answers, relayed)
                });
            }
            Note::Ended { call, .. } => {
                post.journal.write(Event::Ended { call });
                stored::call::remove(post, call);
            }
            Note::Closed(_) => {}
            Note::Passed { .. } => {}
            Note::Unreachable(target) => {
                self.unreachable
                    .extend(post.cx.policy.peer(target).filter(|peer| !self.unreachable.contains(peer)));
            }
        }
    }

    /// Takes the store's word on a call from the last run, or of another node.
    pub fn restore(&mut self, post: &Post<'_>, row: &Row) {
        let Some((call, word)) = stored::call::read(post, row) else { return };
        let inherited = self.inherited.get(&call).copied();
        let transaction = word.as_ref().map(|word| word.transaction).or(inherited);
        // Another node is at work on it after all. It has the responses, so this one would only hear silence.
        let gives_way = |own: &Call| match &word {
            _ if !own.is_silent() => false,
            Some(Word { orphan: Some(_), node, .. }) => {
                inherited.is_some() && post.cx.shared.nodes.is_living(*node)
            }
            Some(Word { orphan: None, .. }) | None => true,
        };
        if let Some((transaction, own)) = transaction.and_then(|it| Some((it, self.calls.get(it)?))) {
            if !gives_way(own) {
                return;
            }
            if let Some(own) = self.take(transaction) {
                self.forget(post, &own);
            }
            post.cx.shared.release_attempt(transaction, post.cx.now);
            post.journal.write(Event::Ended { call });
        }
        word.iter().for_each(|word| word.follow(post, call));
        self.orphans.update(post, call, word.and_then(|word| word.orphan));
    }

    fn resume(&mut self, post: &Post<'_>, Orphan { mut sent, bytes, tried, .. }: Orphan) {
        let Sent { transaction, call, .. } = sent;
        if self.calls.get(transaction).is_none() {
            (sent.forwarded, sent.token.node) = (post.cx.now, post.cx.shared.nodes.own);
            self.start(post, sent, &bytes);
            self.inherited.extend(self.calls.get(transaction).map(|_| (call, transaction)));
            self.update(post, transaction, |call| call.resume(post, &tried));
        }
    }

    fn start(&mut self, post: &Post<'_>, sent: Sent, bytes: &[u8]) {
        let (shared, now, transaction) = (post.cx.shared, post.cx.now, sent.transaction);
        let (dialled, request) = bytes.split_at(sent.dialled_len);
        let mut parser = Parser::new();
        let Ok(message) = parser.parse(request) else { return shared.release_attempt(transaction, now) };
        let StartLine::Request { method, uri } = message.start_line() else { return };
        // Two workers can each take a copy for the first.
        if self.calls.get(transaction).is_some() {
            return;
        }
        let mut record =
            Record::new(post, sent.at, sent.token.access, &message, dialled, uri).with_asserted(&message);
        record.open_attempt(sent.token.core.remote, Duration::ZERO);
        post.journal.write(Event::Started(record.clone()));

        let share = if sent.known { 1 } else { 2 };
        let has_room =
            self.calls.len() < MOST_CALLS / share && self.bytes + request.len() <= MOST_BYTES / share;
        // While this thread was stalled, the workers may have finished the call without it.
        let is_ours =
            has_room && shared.attempt(transaction, now).is_some() && now - sent.forwarded < Sent::FRESH_FOR;
        match is_ours.then(|| Call::start(post, sent, request, Method::of(method), record.clone())).flatten()
        {
            Some(call) => {
                self.bytes += call.size();
                self.keep(post, transaction, Box::new(call), true);
            }
            None => {
                shared.release_attempt(transaction, now);
                post.status.calls_unsupervised.add(1);
                post.journal.write(Event::Settled(Record { outcome: Outcome::Unknown, ..record }));
            }
        }
    }

    /// Rewrites a request for its record, and for the E-CSCFs that are yet to be tried.
    pub fn amend(&mut self, transaction: u64, rewrite: impl FnOnce(&Message<'_>) -> Vec<u8>) {
        if let Some(call) = self.calls.get_mut(transaction) {
            self.bytes -= call.size();
            call.amend(rewrite);
            self.bytes += call.size();
        }
    }

    fn record_refusal(&mut self, post: &Post<'_>, refused: Refused, bytes: &[u8]) {
        let Refused { at, transaction, source, reason, service_len } = refused;
        let (service, request) = bytes.split_at(service_len);
        let (seen, order) = &mut self.refused;
        let mut parser = Parser::new();
        let Ok(message) = parser.parse(request) else { return };
        let StartLine::Request { uri, .. } = message.start_line() else { return };
        if !seen.insert(transaction) {
            return;
        }
        order.push_back(transaction);
        if order.len() > REFUSALS_REMEMBERED
            && let Some(oldest) = order.pop_front()
        {
            seen.remove(&oldest);
        }
        let mut record =
            Record { reason: Some(reason), ..Record::new(post, at, source, &message, uri, service) };
        record.settle(Outcome::Redirected, 380, Duration::ZERO);
        post.journal.write(Event::Settled(record));
    }

    /// Runs the timers. Calls leave the E-CSCFs that are `lost`.
    pub fn tick(&mut self, post: &Post<'_>, lost: &[Peer]) {
        self.orphans.take_due(post).into_iter().for_each(|orphan| self.resume(post, orphan));
        let unreachable = std::mem::take(&mut self.unreachable);
        for (peer, sure) in
            lost.iter().map(|peer| (*peer, true)).chain(unreachable.into_iter().map(|peer| (peer, false)))
        {
            let on_peer = self.calls.iter().filter(|(_, call)| call.live() == Some(peer));
            for transaction in on_peer.map(|(transaction, _)| transaction).collect::<Vec<_>>() {
                self.update(post, transaction, |call| call.on_lost(post, sure));
            }
        }
        // What does not fit the ring to the workers now would be lost, so it waits.
        while post.cx.shared.outbox.fill() < 0.75
            && let Some((transaction, mut call)) = self.calls.take_due(post.cx.now)
        {
            self.stop_waiting(&call);
            let lives = call.tick(post, self.linger());
            self.keep(post, transaction, call, lives);
        }
    }

    /// Writes the records of the calls that have no outcome yet.
    pub fn abandon(mut self, journal: &Journal) {
        let calls = std::iter::from_fn(|| self.calls.take_first());
        let open = calls.filter_map(|(_, call)| call.into_open_record());
        open.for_each(|record| journal.write(Event::Settled(record)));
    }

    fn linger(&self) -> Duration {
        if self.calls.len() < MOST_CALLS / 8 { LINGER } else { SHORT_LINGER }
    }

    fn update(&mut self, post: &Post<'_>, transaction: u64, change: impl FnOnce(&mut Call)) {
        if let Some(mut call) = self.take(transaction) {
            change(&mut call);
            self.keep(post, transaction, call, true);
        }
    }

    fn take(&mut self, transaction: u64) -> Option<Box<Call>> {
        self.calls.take(transaction).inspect(|call| self.stop_waiting(call))
    }

    fn stop_waiting(&mut self, call: &Call) {
        call.live().into_iter().for_each(|peer| *self.waiting.entry(peer.0).or_default() -= 1);
    }

    /// The one way into the table. A call that does not go back is finished.
    fn keep(&mut self, post: &Post<'_>, transaction: u64, call: Box<Call>, lives: bool) {
        if let Some(due) = call.due(self.linger()).filter(|_| lives) {
            call.live().into_iter().for_each(|peer| *self.waiting.entry(peer.0).or_default() += 1);
            self.calls.put(transaction, due, call);
            post.status.calls_supervised.set(self.calls.len() as u64);
        } else {
            self.forget(post, &call);
            call.finish(post);
        }
    }

    /// For a call that was taken and does not go back.
    fn forget(&mut self, post: &Post<'_>, call: &Call) {
        self.bytes -= call.size();
        self.inherited.remove(&call.digest());
        post.status.calls_supervised.set(self.calls.len() as u64);
    }
}
