//! A message's way through one worker: triage, its ring, perhaps triage again with the parser, and the proxy.

use super::glance::Glance;
use super::proxy::{Handled, Proxy};
use super::queue::Queue;
use super::reader::Depth;
use super::store::{Held, Ticket};
use super::triage::{Triage, Verdict};
use super::waiting::Waiting;
use super::{BURST, Context, Datagram, Demand, Egress, Origin, marks, stun, tap};
use crate::contain::contain;
use crate::simd;
use crate::sip::{Parser, StartLine};
use crate::telemetry::{Class, DropReason};
use crate::time::Time;

/// How many requests a message counts as if it was parsed for nothing.
const WASTE: u16 = 32;
/// Parsing takes time for each line, list item and parameter. An ordinary message has half as many.
const SEPARATORS_TO_A_MESSAGE: usize = 128;

pub struct Stages {
    triage: Triage,
    parser: Parser,
    pub waiting: Waiting,
    proxy: Proxy,
    echo: tap::Echo,
    /// What was forwarded and is not on the wire yet, with its arrival.
    pub unflushed: Vec<(Class, Time)>,
    pub demand: Demand,
    /// By [`super::Urgency`].
    pub batches: [u8; 2],
    /// How many messages were parsed for nothing since the worker last asked.
    pub wasted: usize,
    /// The last burst had a request that may be a new emergency.
    had_emergency: bool,
}

impl Stages {
    pub fn new() -> Self {
        Self {
            triage: Triage::new(),
            parser: Parser::preallocated(),
            waiting: Waiting::new(),
            proxy: Proxy::new(),
            echo: tap::Echo::new(),
            unflushed: Vec::with_capacity(BURST),
            demand: Demand::default(),
            batches: [0; 2],
            wasted: 0,
            had_emergency: false,
        }
    }

    #[inline(always)]
    pub fn triage(&mut self, cx: &Context<'_>, burst: &[Datagram<'_>]) {
        let Self { triage, waiting, demand, had_emergency, .. } = self;
        let mut glances = [Glance::default(); BURST];
        // A bit for each datagram.
        let mut panicked = 0u64;
        for (place, (glance, datagram)) in glances.iter_mut().zip(burst).enumerate() {
            let seen = contain(|| {
                #[cfg(test)]
                crate::contain::fault("the glance", datagram.payload);

                *glance = Glance::at(datagram, &cx.shared.keys);
            });
            panicked |= u64::from(seen.is_none()) << place;
        }
        triage.prefetch(cx, &glances[..burst.len()], std::mem::take(had_emergency));
        let mut verdict = Verdict::blank();
        for (place, (glance, datagram)) in glances.iter().zip(burst).enumerate() {
            let judged = contain(|| {
                #[cfg(test)]
                crate::contain::fault("triage", datagram.payload);

                if panicked >> place & 1 != 0 {
                    return Err(DropReason::Panic);
                }
                let has_room = |queue, lane| waiting.has_room(queue, lane, datagram);
                triage.judge(cx, datagram, (glance, Depth::Glance), has_room, &mut verdict)
            });
            match judged.unwrap_or(Err(DropReason::Panic)) {
                // The same as below, but with a ring that the compiler knows.
                Ok(()) if verdict.queue == Queue::Unknown => {
                    demand.offered += 1;
                    waiting.admit(cx, Queue::Unknown, &verdict, datagram);
                }
                Ok(()) => {
                    demand.offered += u64::from(verdict.queue.is_policed());
                    *had_emergency |= verdict.queue.is_for_new_emergencies();
                    waiting.admit(cx, verdict.queue, &verdict, datagram);
                }
                Err(reason) => reject(cx, datagram, reason),
            }
        }
    }

    /// Serves one ring until that has come to `most` chunks of the store, and says how many it was.
    #[inline]
    pub fn serve(&mut self, cx: &Context<'_>, queue: Queue, most: usize, egress: &mut impl Egress) -> usize {
        let mut served = 0;
        while served < most
            && let Some(chunks) = self.serve_one(cx, queue, egress)
        {
            served += chunks;
        }
        served
    }

    #[inline]
    fn serve_one(&mut self, cx: &Context<'_>, queue: Queue, egress: &mut impl Egress) -> Option<usize> {
        let lane = self.waiting.quietest(queue)?;
        let Some(permit) = cx.shared.gates.permit(queue, lane, self.waiting.is_loud(queue, lane), cx.now)
        else {
            let lane_now = |ticket: &Ticket| self.triage.lane_now(cx, queue, ticket);
            return self.waiting.correct_lane(queue, lane, cx.now, lane_now).then_some(1);
        };
        let Some(held) = self.waiting.next(cx, queue, lane) else { return Some(1) };
        let (ticket, chunks) = (self.waiting.store.ticket(&held), self.waiting.store.chunks_of(&held));
        if self.waiting.has_backlog(queue) && queue != Queue::Refused {
            self.charge_for_size(cx, queue, &ticket, &held);
        }
        if ticket.is_provisional && queue != Queue::Refused && !self.is_confirmed(cx, queue, &ticket, &held) {
            self.examine(cx, queue, &ticket, held);
        } else if self.handle(cx, queue, &ticket, held, egress) {
            // Only what reaches the core is paid for, so a malformed flood cannot spend the rate.
            permit.pay(cx.now);
        }
        Some(chunks)
    }

    pub fn examine_all(&mut self, cx: &Context<'_>) {
        for queue in [Queue::Unparsed, Queue::FromCore] {
            while let Some(lane) = self.waiting.quietest(queue) {
                if let Some(held) = self.waiting.next(cx, queue, lane) {
                    self.examine(cx, queue, &self.waiting.store.ticket(&held), held);
                }
            }
        }
    }

    /// While others wait for time or room, a long or intricate message counts as several.
    #[inline(never)]
    fn charge_for_size(&mut self, cx: &Context<'_>, queue: Queue, ticket: &Ticket, held: &Held) {
        let store = &self.waiting.store;
        let each = 1 + simd::count(store.beginning(held), *b"\n,;") / SEPARATORS_TO_A_MESSAGE;
        let more = each * store.chunks_of(held) - 1;
        if more > 0 {
            self.triage.charge_cost(cx, queue, ticket, more as u16);
        }
    }

    /// Whether the parser agrees with the ring that triage has taken on trust.
    #[inline(never)]
    fn is_confirmed(&mut self, cx: &Context<'_>, queue: Queue, ticket: &Ticket, held: &Held) -> bool {
        let Self { waiting, parser, .. } = self;
        let mut check = || {
            let Some(payload) = waiting.store.verified(held) else { return true };
            let Ok(message) = parser.parse(payload) else { return stun::binding_request(payload).is_some() };
            match message.start_line() {
                StartLine::Request { uri, .. } if queue == Queue::Local => cx.policy.is_addressed(uri),
                _ => marks::dialog_token(&message)
                    .is_some_and(|text| Glance::at_bytes(payload).0.token() == Some(text)),
            }
        };
        if matches!(queue, Queue::Unparsed | Queue::FromCore) {
            return false;
        }
        let is_confirmed = contain(&mut check).unwrap_or(false);
        if !is_confirmed {
            self.triage.charge_cost(cx, queue, ticket, WASTE);
            self.wasted += 1;
        }
        is_confirmed
    }

    /// Triages a message again, this time with the parser.
    #[inline(never)]
    fn examine(&mut self, cx: &Context<'_>, from: Queue, ticket: &Ticket, held: Held) {
        let Self { triage, parser, waiting, demand, wasted, .. } = self;
        let others_wait = from == Queue::Unparsed && waiting.has_backlog(from);
        let Some(payload) = waiting.store.verified(&held) else {
            cx.counters.count_drop(DropReason::BadChecksum);
            triage.charge_cost(cx, from, ticket, WASTE);
            return waiting.store.release(held);
        };
        // The ticket has no VLAN, so this keeps a forged address of the core from being trusted the second time.
        let (flow, foreign_vlan) = (ticket.arrival.flow, ticket.arrival.origin != Origin::Core);
        let datagram = Datagram { flow, payload, foreign_vlan, via_port: ticket.via_port, unverified: None };
        let judged = contain(|| {
            #[cfg(test)]
            crate::contain::fault("the parser", payload);

            let message = parser.parse(payload).ok();
            let glance = Glance::of_parsed(&datagram, message.as_ref(), &cx.shared.keys);
            let (depth, mut verdict) = (Depth::Parsed(message.as_ref()), Verdict::blank());
            triage.judge(cx, &datagram, (&glance, depth), |_, _| true, &mut verdict).map(|()| verdict)
        });
        let judged = judged.unwrap_or(Err(DropReason::Panic));
        let was_worth_it = judged.is_ok_and(|verdict| verdict.class <= Class::Established);
        if others_wait && !was_worth_it {
            *wasted += 1;
            triage.charge_cost(cx, from, ticket, WASTE);
        }
        match judged {
            Ok(verdict) => {
                demand.offered += u64::from(verdict.queue.is_policed());
                let ticket = verdict.ticket(ticket.arrival.at, &datagram);
                waiting.transfer(cx, (verdict.queue, verdict.lane), ticket, held);
            }
            Err(reason) => {
                reject(cx, &datagram, reason);
                waiting.store.release(held);
            }
        }
    }

    /// Says whether the message was sent on.
    fn handle(
        &mut self,
        cx: &Context<'_>,
        queue: Queue,
        ticket: &Ticket,
        held: Held,
        egress: &mut impl Egress,
    ) -> bool {
        // The proxy starts afresh with each message.
        let handled = contain(|| match (self.waiting.store.verified(&held), queue) {
            (Some(payload), _) if cx.shared.tap.is_on() => {
                self.echo.watch(cx, &mut self.proxy, (queue, ticket), payload, egress)
            }
            (Some(payload), Queue::Refused) => self.proxy.refuse(cx, ticket, payload, egress),
            (Some(payload), _) => {
                #[cfg(test)]
                crate::contain::fault("the proxy", payload);
                self.proxy.handle(cx, ticket, payload, egress)
            }
            (None, Queue::Refused) => Handled::AlreadyCounted,
            (None, _) => Handled::Dropped(DropReason::BadChecksum),
        });
        let handled = handled.unwrap_or(match queue {
            Queue::Refused => Handled::AlreadyCounted,
            _ => Handled::Dropped(DropReason::Panic),
        });
        self.waiting.store.release(held);
        match handled {
            Handled::Forwarded { core_is_busy } => {
                cx.counters.forwarded[ticket.class as usize].add(1);
                self.demand.sent += u64::from(queue.is_policed());
                self.demand.refused += u64::from(core_is_busy);
                self.unflushed.push((ticket.class, ticket.arrival.at));
            }
            Handled::Passed => cx.counters.passed.add(1),
            Handled::Answered => cx.counters.answered.add(1),
            Handled::Dropped(reason) => {
                cx.counters.count_drop_of(ticket.class, reason);
                self.wasted += 1;
                let is_waste =
                    matches!(reason, DropReason::Malformed | DropReason::BadChecksum | DropReason::Panic);
                // It has cost a parse and brought the core nothing, so its source gives way to others.
                if queue.is_policed() && is_waste {
                    self.triage.charge_cost(cx, queue, ticket, WASTE);
                }
            }
            Handled::AlreadyCounted => {}
        }
        matches!(handled, Handled::Forwarded { .. })
    }
}

/// For a datagram that triage gives no ring.
#[inline]
fn reject(cx: &Context<'_>, datagram: &Datagram<'_>, reason: DropReason) {
    cx.counters.count_drop(reason);
    if cx.shared.tap.is_on() {
        contain(|| tap::rejected(cx, datagram, reason));
    }
}
