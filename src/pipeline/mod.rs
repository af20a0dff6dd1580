//! Triage, rings, policing, tokens and forwarding. No I/O and no clock: both come in as arguments.
//!
//! A worker calls [`Pipeline::triage`] with each burst, which either sheds a datagram or copies it into a
//! ring. It then calls [`Pipeline::serve`] for as long as it has time, which proxies what the rates allow.

mod attempt;
mod bindings;
mod gate;
mod glance;
mod io;
mod keys;
mod ledger;
mod mailbox;
pub mod marks;
mod meter;
mod networks;
mod nodes;
mod overload;
mod peers;
mod policy;
pub mod proxy;
mod queue;
mod ring;
pub mod security;
mod shared;
mod shed;
mod store;
mod stun;
pub mod tap;
mod token;
mod triage;
mod waiting;

use std::sync::Arc;
use std::time::Duration;

pub use attempt::{Attempt, Bearer, News, Note, Refused, Registered, Sent, calls_for_failover};
pub use bindings::{Binding, Bucket, Buckets};
pub use gate::Gate;
pub use io::{BURST, Datagram, Egress, Urgency};
pub use keys::{Key, Keys};
pub use ledger::Ledger;
pub use mailbox::Mailbox;
pub use meter::{Lane, Meter};
pub use nodes::{Content, Nodes, Parcel};
pub use overload::Demand;
pub use peers::Peer;
pub use policy::{Origin, Policy};
pub use shared::{CHALLENGE_SECONDS, EMERGENCY_REGISTRATIONS, Shared, Standing, TRANSACTION_SECONDS};
pub use token::{MARK, Purpose, Rank, Token};
pub use triage::looks_urgent;

use glance::Glance;
use proxy::{Handled, Proxy};
use queue::Queue;
use store::Held;
use triage::Triage;
use waiting::Waiting;

use crate::contain::contain;
pub use crate::flow::Flow;
use crate::telemetry::{Class, Counters, DropReason, Stopwatch};
use crate::time::Time;

const HOUSEKEEPING_EVERY: Duration = Duration::from_millis(5);
/// One batch in this many starts from the lowest ring, so that no class is starved of time.
const REVERSE_EVERY: u8 = 8;

/// What every stage may read.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub shared: &'a Shared,
    pub policy: &'a Policy,
    pub counters: &'a Counters,
    pub now: Time,
}

/// When and from where a datagram came.
#[derive(Clone, Copy, Debug, Default)]
pub struct Arrival {
    pub at: Time,
    pub flow: Flow,
    pub origin: Origin,
    /// The flow has a normal registration.
    pub registered: bool,
}

/// One worker's part of the edge.
pub struct Pipeline {
    shared: Arc<Shared>,
    policy: Arc<Policy>,
    counters: Arc<Counters>,
    stopwatch: Stopwatch,
    stages: Stages,
    next_housekeeping: Time,
    control_was_alive: bool,
}

struct Stages {
    triage: Triage,
    waiting: Waiting,
    proxy: Proxy,
    echo: tap::Echo,
    /// What was forwarded and is not on the wire yet, with its arrival.
    unflushed: Vec<(Class, Time)>,
    demand: Demand,
    batches: [u8; 2],
}

impl Pipeline {
    pub fn new(shared: Arc<Shared>, counters: Arc<Counters>, stopwatch: Stopwatch) -> Self {
        let stages = Stages {
            triage: Triage::new(),
            waiting: Waiting::new(),
            proxy: Proxy::new(),
            echo: tap::Echo::new(),
            unflushed: Vec::with_capacity(BURST),
            demand: Demand::default(),
            batches: [0; 2],
        };
        let policy = Arc::clone(&shared.policy());
        Self {
            shared,
            policy,
            counters,
            stopwatch,
            stages,
            next_housekeeping: Time::default(),
            control_was_alive: true,
        }
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn is_empty(&self) -> bool {
        self.stages.waiting.is_empty()
    }

    /// How many ordinary messages to take from streams in this turn.
    pub fn room_for_streams(&self) -> usize {
        self.stages.waiting.room_for_streams()
    }

    /// Takes up a reload, and publishes what changes slowly. Call it once a turn.
    #[inline]
    pub fn begin_turn(&mut self, now: Time, egress: &mut impl Egress) {
        if now >= self.next_housekeeping {
            self.next_housekeeping = now + HOUSEKEEPING_EVERY;
            self.keep_house(now, egress);
        }
    }

    fn keep_house(&mut self, now: Time, egress: &mut impl Egress) {
        self.policy = Arc::clone(&self.shared.policy());
        self.stages.waiting.set_limits(&self.shared.gates);
        self.stages.waiting.publish(&self.counters);
        self.shared.overload.add(std::mem::take(&mut self.stages.demand));
        self.stopwatch.hand_over(now);
        let alive = self.shared.control_is_alive(now);
        if std::mem::replace(&mut self.control_was_alive, alive) && !alive {
            let cx = Context { shared: &self.shared, policy: &self.policy, counters: &self.counters, now };
            proxy::release_registrations(&cx, egress);
        }
    }

    /// Puts each datagram of a burst into its ring, or sheds it.
    #[inline(never)]
    pub fn triage(&mut self, now: Time, datagrams: &[Datagram<'_>]) {
        let cx = Context { shared: &self.shared, policy: &self.policy, counters: &self.counters, now };
        let Stages { triage, waiting, demand, .. } = &mut self.stages;
        for burst in datagrams.chunks(BURST) {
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
            triage.prefetch(&cx, &glances[..burst.len()]);
            for (place, (glance, datagram)) in glances.iter().zip(burst).enumerate() {
                let judged = contain(|| {
                    #[cfg(test)]
                    crate::contain::fault("triage", datagram.payload);

                    if panicked >> place & 1 != 0 {
                        return Err(DropReason::Panic);
                    }
                    triage.judge(&cx, datagram, glance, |queue, lane| waiting.has_room(queue, lane, datagram))
                });
                match judged.unwrap_or(Err(DropReason::Panic)) {
                    Ok(verdict) => {
                        demand.offered += u64::from(verdict.queue.is_policed());
                        waiting.admit(&cx, &verdict, datagram);
                    }
                    Err(reason) => {
                        cx.counters.count_drop(reason);
                        if cx.shared.tap.is_on() {
                            contain(|| tap::rejected(&cx, datagram, reason));
                        }
                    }
                }
            }
        }
    }

    /// Triages what other nodes have passed to this one, as if it had come here.
    #[inline]
    pub fn take_passed(&mut self, now: Time) {
        if self.shared.nodes.rings.as_ref().is_some_and(|rings| rings.messages.len() > 0) {
            self.triage_passed(now);
        }
    }

    #[inline(never)]
    fn triage_passed(&mut self, now: Time) {
        let nodes = Arc::clone(&self.shared.nodes);
        let mut triage = |Parcel { content, flow, .. }, payload: &[u8]| {
            self.counters.rx_packets.add(1);
            // The other node has seen the frame, so what it did not take for the core's is not.
            let foreign_vlan = content != Content::FromCore;
            self.triage(now, &[Datagram { flow, payload, foreign_vlan, ..Datagram::default() }]);
        };
        std::iter::from_fn(|| nodes.rings.as_ref()?.messages.take(&mut triage)).take(BURST).count();
    }

    /// Handles up to a burst from the rings of one urgency, and says how many that was.
    #[inline]
    pub fn serve(&mut self, now: Time, urgency: Urgency, most: usize, egress: &mut impl Egress) -> usize {
        let cx = Context { shared: &self.shared, policy: &self.policy, counters: &self.counters, now };
        let most = most.min(BURST);
        let mut served = 0;
        let queues =
            &Queue::ALL[if urgency == Urgency::Emergency { Queue::EMERGENCY } else { Queue::ORDINARY }];
        let reverse = self.stages.batches[urgency as usize] % REVERSE_EVERY == REVERSE_EVERY - 1;
        for place in 0..queues.len() {
            let queue = queues[if reverse { queues.len() - 1 - place } else { place }];
            while served < most && self.stages.serve_one(&cx, queue, egress) {
                served += 1;
            }
        }
        let batches = &mut self.stages.batches[urgency as usize];
        *batches = batches.wrapping_add(u8::from(served > 0));
        if urgency == Urgency::Emergency {
            let mut send = |(flow, urgency), bytes: &[u8]| {
                contain(|| egress.send(flow, bytes, urgency)).unwrap_or(Err(DropReason::Panic)).map(|()| {
                    if cx.shared.tap.is_on() {
                        contain(|| tap::sent(&cx, flow, urgency, bytes));
                    }
                })
            };
            for sent in std::iter::from_fn(|| cx.shared.outbox.take(&mut send)).take(most) {
                sent.unwrap_or_else(|reason| cx.counters.count_drop(reason));
                served += 1;
            }
        }
        served
    }

    /// Notes that what `serve` sent is on the wire.
    #[inline]
    pub fn flushed(&mut self, now: Time) {
        for (class, arrived) in self.stages.unflushed.drain(..) {
            self.stopwatch.record(class, now.nanos().saturating_sub(arrived.nanos()));
        }
    }
}

impl Stages {
    /// Says whether it found anything to do.
    #[inline]
    fn serve_one(&mut self, cx: &Context<'_>, queue: Queue, egress: &mut impl Egress) -> bool {
        let Some(lane) = self.waiting.quietest(queue) else { return false };
        let Some(permit) = cx.shared.gates.permit(queue, lane, cx.now) else {
            return self.waiting.correct_lane(queue, lane, |ticket| self.triage.lane_now(ticket, cx.now));
        };
        // Only what reaches the core is paid for, so a malformed flood cannot spend the rate.
        if let Some(held) = self.waiting.next(cx, queue, lane)
            && self.handle(cx, queue, held, egress)
        {
            permit.pay(cx.now);
        }
        true
    }

    /// Says whether the message was sent on.
    fn handle(&mut self, cx: &Context<'_>, queue: Queue, held: Held, egress: &mut impl Egress) -> bool {
        let ticket = self.waiting.store.ticket(&held);
        // The proxy starts afresh with each message.
        let handled = contain(|| match (self.waiting.store.verified(&held), queue) {
            (Some(payload), _) if cx.shared.tap.is_on() => {
                self.echo.watch(cx, &mut self.proxy, (queue, &ticket), payload, egress)
            }
            (Some(payload), Queue::Refused) => self.proxy.refuse(cx, &ticket, payload, egress),
            (Some(payload), _) => {
                #[cfg(test)]
                crate::contain::fault("the proxy", payload);
                self.proxy.handle(cx, &ticket, payload, egress)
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
                let is_waste =
                    matches!(reason, DropReason::Malformed | DropReason::BadChecksum | DropReason::Panic);
                if queue.is_policed() && is_waste {
                    self.triage.note_waste(ticket.source, cx.now);
                }
            }
            Handled::AlreadyCounted => {}
        }
        matches!(handled, Handled::Forwarded { .. })
    }
}
