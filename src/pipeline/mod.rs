//! Triage, rings, policing, tokens and forwarding. No I/O and no clock: both come in as arguments.
//!
//! A worker calls [`Pipeline::triage`] with each burst, which either sheds a datagram or copies it into a
//! ring. It then calls [`Pipeline::serve`] for as long as it has time, which proxies what the rates allow, and
//! [`Pipeline::investigate`], which parses what triage could not decide and sends probes.

mod acceptance;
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
mod proof;
pub mod proxy;
mod queue;
mod rates;
mod reader;
mod ring;
pub mod security;
mod shared;
mod shares;
mod shed;
mod stages;
mod store;
mod stun;
pub mod tap;
mod token;
mod triage;
mod waiting;

use std::sync::Arc;
use std::time::Duration;

pub use acceptance::{Cohort, PERIOD};
pub use attempt::{Attempt, Bearer, News, Note, Refused, Registered, Sent, calls_for_failover};
pub use bindings::{Binding, Bucket, Buckets};
pub use gate::Gate;
pub use glance::is_response;
pub use io::{BURST, Datagram, Egress, Urgency};
pub use keys::{Key, Keys};
pub use ledger::Ledger;
pub use mailbox::Mailbox;
pub use meter::{Lane, Meter};
pub use networks::Networks;
pub use nodes::{Content, Nodes, Parcel};
pub use overload::Demand;
pub use peers::Peer;
pub use policy::{Origin, Policy};
pub use proof::ProbeLimits;
pub use rates::EmergencyRates;
pub use reader::looks_urgent;
pub use shared::{CHALLENGE_SECONDS, EMERGENCY_REGISTRATIONS, Shared, Standing, TRANSACTION_SECONDS};
pub use shares::Shares;
pub use token::{MARK, Purpose, Rank, Token};

use queue::Queue;
use stages::Stages;

use crate::contain::contain;
pub use crate::flow::Flow;
use crate::telemetry::{Counters, DropReason, Stopwatch};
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

impl Pipeline {
    pub fn new(shared: Arc<Shared>, counters: Arc<Counters>, stopwatch: Stopwatch) -> Self {
        let policy = Arc::clone(&shared.policy());
        Self {
            shared,
            policy,
            counters,
            stopwatch,
            stages: Stages::new(),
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
            // Nobody would raise a found rate again.
            self.shared.forget_found_rates(&self.policy.config);
        }
    }

    /// Puts each datagram of a burst into its ring, or sheds it.
    #[inline(never)]
    pub fn triage(&mut self, now: Time, datagrams: &[Datagram<'_>]) {
        let cx = Context { shared: &self.shared, policy: &self.policy, counters: &self.counters, now };
        datagrams.chunks(BURST).for_each(|burst| self.stages.triage(&cx, burst));
    }

    /// Parses at once all that triage could not decide, so that each message waits in the ring of its class.
    pub fn finish_triage(&mut self, now: Time) {
        let cx = Context { shared: &self.shared, policy: &self.policy, counters: &self.counters, now };
        self.stages.examine_all(&cx);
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

    /// Handles up to a burst from the rings of one urgency, and says how much that was. A long message counts as
    /// several. The core's requests are parsed for triage first, up to as many again.
    #[inline]
    pub fn serve(&mut self, now: Time, urgency: Urgency, most: usize, egress: &mut impl Egress) -> usize {
        let cx = Context { shared: &self.shared, policy: &self.policy, counters: &self.counters, now };
        let (most, stages) = (most.min(BURST), &mut self.stages);
        let (queues, examined) = match urgency {
            Urgency::Emergency => (&Queue::ALL[Queue::EMERGENCY], 0),
            Urgency::Ordinary => {
                (&Queue::ALL[Queue::ORDINARY], stages.serve(&cx, Queue::FromCore, most, egress))
            }
        };
        let mut served = 0;
        let reverse = stages.batches[urgency as usize] % REVERSE_EVERY == REVERSE_EVERY - 1;
        for place in 0..queues.len() {
            let queue = queues[if reverse { queues.len() - 1 - place } else { place }];
            served += stages.serve(&cx, queue, most.saturating_sub(served), egress);
        }
        let batches = &mut stages.batches[urgency as usize];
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
        served + examined
    }

    /// Parses up to `most` of what triage could not decide, and sends as many probes. Says how much that was.
    #[inline]
    pub fn investigate(&mut self, now: Time, most: usize, egress: &mut impl Egress) -> usize {
        let cx = Context { shared: &self.shared, policy: &self.policy, counters: &self.counters, now };
        let parsed = self.stages.serve(&cx, Queue::Unparsed, most, egress);
        parsed + (0..most).take_while(|_| self.stages.waiting.shedder.probe(&cx, egress)).count()
    }

    /// How many of the messages served since the last call were parsed for nothing.
    #[inline]
    pub fn take_waste(&mut self) -> usize {
        std::mem::take(&mut self.stages.wasted)
    }

    /// Notes that what `serve` sent is on the wire.
    #[inline]
    pub fn flushed(&mut self, now: Time) {
        for (class, arrived) in self.stages.unflushed.drain(..) {
            self.stopwatch.record(class, now.nanos().saturating_sub(arrived.nanos()));
        }
    }
}
