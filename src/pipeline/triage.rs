//! Choosing a ring and a lane for each datagram.
//!
//! The same rules run at two depths. At a glance they cost little whatever the datagram, and what they cannot
//! decide goes to a ring of its own. When its turn comes there, they run again on the parsed message.

use super::glance::{Glance, Mark};
use super::keys::Source;
use super::meter::{Lane, Meter};
use super::policy::Origin;
use super::queue::Queue;
use super::reader::{Depth, Reader};
use super::shares::{Loudness, Parents, Shares};
use super::store::Ticket;
use super::token::Rank;
use super::{Arrival, Context, Datagram, Flow, Keys, Standing, Token};
use crate::net::Ip;
use crate::sip::{Method, Transport};
use crate::telemetry::{Class, DropReason};
use crate::time::Time;

/// A flow that counts more new emergency requests than this gains nothing by proving its address.
pub const BUSIEST_PHONE: u16 = 64;
/// A call that counts more messages than this, about 100 a second, is a flood with a good token.
const LOUDEST_CALL: u16 = 200;
/// Anyone can send from a forged address without a token, so that waits behind all but the loudest with one.
const WITHOUT_TOKEN: Lane = Lane(16);
/// Where proven and unproven flows share a ring, the unproven ones count as sixteen times as loud.
const UNPROVEN_STEPS: u8 = 8;

/// Where a datagram is to wait. The other fields are those of its [`Ticket`].
#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    pub queue: Queue,
    pub lane: Lane,
    pub class: Class,
    pub is_new: bool,
    is_proven: bool,
    is_provisional: bool,
    /// It claims to be part of a call, with a token that the edge has not made.
    has_bad_token: bool,
    messages: u16,
    source: Source,
    origin: Origin,
    registered: bool,
}

impl Verdict {
    /// For `judge` to fill.
    #[inline(always)]
    pub fn blank() -> Self {
        Self {
            queue: Queue::Unknown,
            lane: Lane::FIRST,
            class: Class::Unknown,
            is_new: false,
            is_proven: false,
            is_provisional: false,
            has_bad_token: false,
            messages: u16::MAX,
            source: Source::default(),
            origin: Origin::default(),
            registered: false,
        }
    }

    /// Made only for the few that are kept or answered.
    #[inline]
    pub fn ticket(&self, at: Time, datagram: &Datagram<'_>) -> Ticket {
        let Self { class, is_new, is_proven, is_provisional, messages, source, origin, registered, .. } =
            *self;
        let (arrival, via_port) =
            (Arrival { at, flow: datagram.flow, origin, registered }, datagram.via_port);
        Ticket {
            arrival,
            class,
            source,
            messages,
            via_port,
            is_new,
            is_proven,
            is_provisional,
            is_loud: false,
            longest_answer: 0,
        }
    }

    #[inline(always)]
    fn place(&mut self, queue: Queue, lane: Lane) {
        (self.queue, self.class, self.lane) = (queue, queue.class(), lane);
    }

    /// For a message of a call that floods.
    #[inline]
    fn demote(&mut self, rank: Rank) {
        self.place(if rank == Rank::Emergency { Queue::EmergencyNew } else { Queue::Unknown }, Lane::LOUDEST);
    }
}

/// Under which name a flow is charged. Each ring counts apart, so ordinary traffic never makes an emergency call
/// look loud. So do proven flows, so nobody can make them look loud by forging their address.
#[derive(Clone, Copy)]
struct Account {
    queue: Queue,
    is_proven: bool,
}

impl Account {
    /// A meter finds its set by the low bits of a key, so a prefetch needs no account.
    #[inline(always)]
    fn key(self, digest: u64) -> u64 {
        let queue = if self.queue == Queue::EmergencyProven { Queue::EmergencyNew } else { self.queue };
        digest ^ (2 * queue as u64 + u64::from(self.is_proven)) << 56
    }

    #[inline(always)]
    fn parents(self, keys: &Keys, source: Source, ip: Ip) -> Parents {
        [self.key(source.0), self.key(keys.prefix(ip))]
    }

    /// Proof only promotes, and only as much as a phone can need.
    #[inline(always)]
    fn ring(self, loudness: Loudness) -> Queue {
        let is_promoted =
            self.queue == Queue::EmergencyNew && self.is_proven && loudness.messages <= BUSIEST_PHONE;
        if is_promoted { Queue::EmergencyProven } else { self.queue }
    }

    #[inline(always)]
    fn lane(self, loudness: Loudness) -> Lane {
        let is_behind = !self.is_proven && matches!(self.queue, Queue::EmergencyRegister | Queue::Unparsed);
        if is_behind { loudness.lane.behind(UNPROVEN_STEPS) } else { loudness.lane }
    }
}

pub struct Triage {
    emergency: Shares,
    /// Also of the callers of calls under way.
    ordinary: Shares,
    /// By Call-ID.
    calls: Meter,
}

impl Triage {
    /// A flood from more flows than these hides among quiet ones. The ordinary shares are read for every packet,
    /// so they have to stay near the cache.
    pub fn new() -> Self {
        Self {
            emergency: Shares::for_flows(1 << 18),
            ordinary: Shares::for_flows(1 << 15),
            calls: Meter::for_keys(1 << 15),
        }
    }

    /// Starts to fetch what `judge` will want to know. The misses overlap only if they are this close together.
    ///
    /// The emergency shares are fetched only while they are `in_demand`.
    #[inline]
    pub fn prefetch(&self, cx: &Context<'_>, glances: &[Glance<'_>], in_demand: bool) {
        for glance in glances {
            self.ordinary.prefetch(glance.flow);
            cx.shared.flows.prefetch(glance.flow);
            if in_demand {
                self.emergency.prefetch(glance.flow);
                cx.shared.proofs.prefetch(glance.flow);
                let is_new = glance.request.is_some_and(|(method, _)| !method.follows_another());
                if is_new { &cx.shared.emergency_registered } else { &cx.shared.callbacks }
                    .prefetch(glance.flow);
            }
            match glance.call {
                Some(call) if glance.claimed_token(call).is_some() => self.calls.prefetch(call),
                Some(call) => cx.shared.prefetch_call(call),
                None => {}
            }
        }
    }

    /// The `verdict` is filled in place, since reading a copy of its freshly written bytes stalls the processor.
    #[inline(always)]
    pub fn judge(
        &mut self,
        cx: &Context<'_>,
        datagram: &Datagram<'_>,
        (glance, depth): (&Glance<'_>, Depth<'_>),
        has_room: impl Fn(Queue, Lane) -> bool,
        verdict: &mut Verdict,
    ) -> Result<(), DropReason> {
        if let Mark::Proof(text) = glance.mark {
            let is_good = cx.shared.proofs.accept(&cx.shared.keys, datagram.flow, text, cx.now);
            cx.counters.probes_answered.add(is_good.into());
            return Err(if is_good { DropReason::Absorbed } else { DropReason::BadToken });
        }
        let standing = match (cx.shared.standing(glance.flow, cx.now), datagram.twin()) {
            (None, Some(twin)) => cx.shared.standing_of_twin(twin, cx.now),
            (own, _) => own,
        };
        // Only a subscriber has the keys of an SA.
        let registered = standing == Some(Standing::Registered) || datagram.flow.transport.is_protected();
        let origin = cx.policy.origin(datagram);
        let reader = Reader { cx, datagram, glance, depth, origin, registered };
        *verdict = Verdict {
            is_new: glance.request.map_or(!glance.is_response, |(method, _)| !method.follows_another()),
            is_proven: datagram.flow.transport != Transport::Udp,
            source: glance.source,
            origin,
            registered,
            ..Verdict::blank()
        };
        if !glance.call.is_some_and(|call| self.place_in_call(&reader, call, verdict, &has_room)) {
            let queue = reader.ring()?;
            // Nearly all of a flood ends here, where the compiler knows the ring.
            if queue == Queue::Unknown
                && origin == Origin::Access
                && standing.is_none()
                && !verdict.has_bad_token
            {
                let account = Account { queue: Queue::Unknown, is_proven: verdict.is_proven };
                let (sender, may_be_kept) = ((glance.source, datagram.flow, glance.flow), |own: Loudness| {
                    has_room(Queue::Unknown, own.lane)
                });
                let Loudness { lane, messages } = self.charge(cx, account, sender, 1, may_be_kept);
                (verdict.queue, verdict.class, verdict.lane, verdict.messages) =
                    (Queue::Unknown, Class::Unknown, lane, messages);
                return Ok(());
            }
            verdict.place(queue, Lane::FIRST);
            verdict.is_provisional =
                depth.is_glance() && matches!(queue, Queue::Local | Queue::Unparsed | Queue::FromCore);
            let is_register = matches!(glance.request, Some((Method::Register, _)));
            if origin == Origin::Core {
                verdict.class =
                    if queue == Queue::EmergencyRegister { Class::EmergencyKnown } else { verdict.class };
            } else if verdict.has_bad_token {
                // The MAC has used up its time, so it is not counted and waits behind everything that is.
                verdict.lane = Lane::LOUDEST;
            } else if standing == Some(Standing::Challenged) && is_register && queue == Queue::Unknown {
                cx.shared.note_answer(glance.flow, cx.now);
            } else if queue.is_for_new_emergencies() {
                self.charge_emergency(&reader, verdict, has_room);
            } else {
                self.charge_sender(&reader, verdict, has_room);
            }
        }
        match origin {
            Origin::Stray if !verdict.class.is_emergency() && verdict.queue != Queue::Unparsed => {
                return Err(DropReason::WrongSide);
            }
            Origin::Core => {
                verdict.lane =
                    if verdict.queue == Queue::FromCore { reader.lane_from_core() } else { Lane::FIRST };
                verdict.messages = 1;
            }
            Origin::Access | Origin::Stray => {}
        }
        Ok(())
    }

    #[inline(always)]
    fn charge_sender(
        &mut self,
        reader: &Reader<'_>,
        verdict: &mut Verdict,
        has_room: impl Fn(Queue, Lane) -> bool,
    ) {
        let (Reader { cx, glance, datagram, .. }, account) =
            (reader, Account { queue: verdict.queue, is_proven: verdict.is_proven });
        let may_be_kept = |loudness| has_room(account.ring(loudness), account.lane(loudness));
        let loudness = self.charge(cx, account, (glance.source, datagram.flow, glance.flow), 1, may_be_kept);
        (verdict.queue, verdict.lane, verdict.messages) =
            (account.ring(loudness), account.lane(loudness), loudness.messages);
    }

    #[inline(never)]
    fn charge_emergency(
        &mut self,
        reader: &Reader<'_>,
        verdict: &mut Verdict,
        has_room: impl Fn(Queue, Lane) -> bool,
    ) {
        let Reader { cx: Context { shared, now, .. }, glance, registered, .. } = *reader;
        // The odd messages of a call under way must not wait behind a flood from forged addresses.
        let may_be_in_call = verdict.queue == Queue::Unparsed && (!verdict.is_new || glance.has_token);
        let has_called = || may_be_in_call && shared.callbacks.get(glance.flow, *now).is_some();
        let has_proof = || registered || shared.proofs.has(glance.flow, *now) || has_called();
        verdict.is_proven = verdict.is_proven || verdict.queue != Queue::KnownNew && has_proof();
        self.charge_sender(reader, verdict, has_room);
    }

    /// Adds so many `messages` to the count of a flow, which is named by its source and its `digest`.
    #[inline(always)]
    fn charge(
        &mut self,
        cx: &Context<'_>,
        account: Account,
        (source, flow, digest): (Source, Flow, u64),
        messages: u16,
        may_be_kept: impl FnOnce(Loudness) -> bool,
    ) -> Loudness {
        let shares =
            if account.queue.is_for_new_emergencies() { &mut self.emergency } else { &mut self.ordinary };
        let parents = || account.parents(&cx.shared.keys, source, flow.remote.ip);
        shares.charge(account.key(digest), may_be_kept, parents, messages, cx.now)
    }

    /// Places a message that is part of a call that was let in, and says whether this is one.
    #[inline(never)]
    fn place_in_call(
        &mut self,
        reader: &Reader<'_>,
        call: u64,
        verdict: &mut Verdict,
        has_room: impl Fn(Queue, Lane) -> bool,
    ) -> bool {
        let Reader { cx: Context { shared, now, .. }, datagram, glance, origin, depth, .. } = *reader;
        if let Some((purpose, text)) = glance.claimed_token(call) {
            // A call that floods is shed before any cryptography.
            if origin != Origin::Core
                && self.calls.count(call, *now) > LOUDEST_CALL
                && let Some(rank) = Token::claimed_rank(text)
            {
                verdict.demote(rank);
                if !has_room(verdict.queue, verdict.lane) {
                    self.calls.charge(call, *now);
                    return true;
                }
            }
            if let Some(token) = Token::read(&shared.keys, purpose, text) {
                // It is charged to that call's caller, whoever sent it.
                self.under_way(reader, (token.rank, call), token.access, verdict, has_room);
                // The proxy drops a response whose token is not where it belongs, but would route a request afresh.
                verdict.is_provisional = depth.is_glance() && !glance.is_response;
                return true;
            }
            verdict.has_bad_token = true;
            return false;
        }
        // A CANCEL, an ACK or a careless BYE has no token, but only the two ends know its Call-ID.
        let follows = glance.request.is_some_and(|(method, _)| method.follows_another());
        match follows.then(|| shared.follow(call)).flatten() {
            Some((rank, is_paid_for)) if is_paid_for || origin == Origin::Core => {
                self.under_way(reader, (rank, call), datagram.flow, verdict, has_room);
                verdict.lane = verdict.lane.max(WITHOUT_TOKEN);
            }
            Some((Rank::Emergency, _)) => {
                verdict.place(Queue::EmergencyNew, Lane::FIRST);
                self.charge_emergency(reader, verdict, has_room);
            }
            _ => return false,
        }
        true
    }

    #[inline]
    fn under_way(
        &mut self,
        reader: &Reader<'_>,
        (rank, call): (Rank, u64),
        caller: Flow,
        verdict: &mut Verdict,
        has_room: impl Fn(Queue, Lane) -> bool,
    ) {
        let (cx, is_from_core) = (reader.cx, reader.origin == Origin::Core);
        verdict.source = cx.shared.keys.sender(caller);
        if !is_from_core && self.calls.charge(call, cx.now) > LOUDEST_CALL {
            return verdict.demote(rank);
        }
        let queue = match rank {
            Rank::Emergency => Queue::KnownCall,
            Rank::Priority => Queue::Priority,
            Rank::Ordinary | Rank::Test => Queue::Established,
        };
        let account = Account { queue, is_proven: caller.transport != Transport::Udp };
        let loudness =
            self.charge(cx, account, (verdict.source, caller, verdict.source.flow(caller)), 1, |own| {
                has_room(queue, own.lane)
            });
        verdict.place(queue, loudness.lane);
    }

    /// Charges the sender of a message that has cost the worker as much as so many `more` would.
    pub fn charge_cost(&mut self, cx: &Context<'_>, queue: Queue, ticket: &Ticket, more: u16) {
        let (flow, source) = (ticket.arrival.flow, cx.shared.keys.sender(ticket.arrival.flow));
        // With a token of its own, a forger could otherwise make another call's caller look loud.
        if source == ticket.source {
            self.charge(
                cx,
                Account { queue, is_proven: ticket.is_proven },
                (source, flow, source.flow(flow)),
                more,
                |_| true,
            );
        }
    }

    /// The lane that a waiting new request would get now.
    pub fn lane_now(&self, cx: &Context<'_>, queue: Queue, ticket: &Ticket) -> Lane {
        let (account, flow) = (Account { queue, is_proven: ticket.is_proven }, ticket.arrival.flow);
        let shares = if queue.is_for_new_emergencies() { &self.emergency } else { &self.ordinary };
        let parents = account.parents(&cx.shared.keys, ticket.source, flow.remote.ip);
        account.lane(shares.loudness(account.key(ticket.source.flow(flow)), parents, cx.now))
    }
}
