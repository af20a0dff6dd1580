//! One core's loop: empty the queue, then forward for as long as there is time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::pipeline::{BURST, Pipeline, Shared, Urgency};
use crate::port::{Load, Port};
use crate::telemetry::{Counters, Stopwatch};
use crate::time::{Clock, Time};

/// The part of the time kept for emergency forwarding while the receive queue never empties. It has a limit,
/// or a flood of emergency requests would make the NIC drop blindly.
const EMERGENCY_SHARE: f64 = 0.25;
/// The same for parsing what triage could not decide, and for probes.
const INVESTIGATION_SHARE: f64 = 0.08;
/// Outside the emergency rings, time that is spent on parsing a message for nothing counts so many times. A
/// malformed flood then leaves the receive queue nearly all of the time.
const WEIGHT_OF_WASTE: f64 = 8.0;
/// Time that was not needed is saved up to this much.
const MOST_CREDIT_NANOS: f64 = 200_000.0;
/// A batch that took longer was held up by the machine. Paying all that back would stop forwarding just when
/// the stall has left a backlog.
const MOST_DEBT_NANOS: f64 = 500_000.0;
/// Smaller than a burst, so that a quiet caller never waits long behind a batch of loud ones.
const EMERGENCY_BATCH: usize = 8;

/// An idle worker polls for a while, and then sleeps for a part of the time that it has been idle.
const POLL_FOR: Duration = Duration::from_micros(200);
const REST: std::ops::RangeInclusive<Duration> = Duration::from_micros(20)..=Duration::from_micros(500);
const DRAIN_FOR: Duration = Duration::from_secs(2);

/// What a worker does besides emptying its queue, in the order of precedence.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Job {
    Emergencies,
    Investigation,
    Ordinary,
}

pub struct Worker<P> {
    pipeline: Pipeline,
    port: P,
    counters: Arc<Counters>,
    /// The nanoseconds that each [`Job`] may still spend while the queue has a backlog.
    credit: [f64; 3],
}

impl<P: Port> Worker<P> {
    pub fn new(shared: Arc<Shared>, counters: Arc<Counters>, stopwatch: Stopwatch, port: P) -> Self {
        Self {
            pipeline: Pipeline::new(shared, Arc::clone(&counters), stopwatch),
            port,
            counters,
            credit: [0.0; 3],
        }
    }

    /// Works until `stop` is set, and then sends what it has let in.
    pub fn run(mut self, clock: impl Clock, stop: &AtomicBool) {
        let mut last_work = clock.now();
        while !stop.load(Relaxed) {
            if let Some(end) = self.turn(&clock) {
                last_work = end;
                continue;
            }
            let idle = clock.now() - last_work;
            if idle < POLL_FOR || self.pipeline.policy().config.workers.busy_poll {
                self.port.pause();
            } else {
                self.port.rest((idle / 64).clamp(*REST.start(), *REST.end()));
            }
        }
        let deadline = clock.now() + DRAIN_FOR;
        while self.forward(&clock, clock.now(), Load::Idle, Duration::ZERO).is_some()
            || !self.pipeline.is_empty()
        {
            if clock.now() > deadline {
                break;
            }
        }
    }

    /// One burst in, and what there is time for out. Gives the time at the end, if there was any work.
    pub fn turn(&mut self, clock: &impl Clock) -> Option<Time> {
        let start = clock.now();
        let load = self.receive(start);
        let triaged = if load == Load::Idle { start } else { clock.now() };
        let end =
            self.forward(clock, triaged, load, triaged - start).or((load != Load::Idle).then_some(triaged));
        self.port.flush();
        self.counters.busy_nanos.add(end.map_or(0, |end| end.nanos().saturating_sub(start.nanos())));
        end
    }

    /// The first half of a turn, which is all that a shed packet costs.
    #[inline(always)]
    pub fn receive(&mut self, now: Time) -> Load {
        self.counters.turns.add(1);
        self.pipeline.begin_turn(now, &mut self.port);
        self.port.pace(|| [EMERGENCY_BATCH, self.pipeline.room_for_streams()]);
        let load = self.port.receive(now, |burst| self.pipeline.triage(now, burst));
        self.pipeline.take_passed(now);
        load
    }

    /// Serves the rings after a burst that took `receiving`. Gives the time at the end, if there was any work.
    fn forward(
        &mut self,
        clock: &impl Clock,
        mut now: Time,
        load: Load,
        receiving: Duration,
    ) -> Option<Time> {
        let ordinary_share = self.pipeline.policy().config.workers.ordinary_share;
        let mut worked = false;
        for (job, share, batch) in [
            (Job::Emergencies, EMERGENCY_SHARE.max(ordinary_share), EMERGENCY_BATCH),
            (Job::Investigation, INVESTIGATION_SHARE, EMERGENCY_BATCH),
            (Job::Ordinary, ordinary_share, BURST),
        ] {
            let credit = &mut self.credit[job as usize];
            *credit = match load {
                _ if share >= 1.0 => f64::INFINITY,
                Load::Backlog => {
                    (*credit + receiving.as_nanos() as f64 * share / (1.0 - share)).min(MOST_CREDIT_NANOS)
                }
                // With nothing else to do there is always time for a batch.
                Load::Drained | Load::Idle => credit.clamp(1.0, MOST_CREDIT_NANOS),
            };
            while *credit > 0.0 {
                let served = match job {
                    Job::Emergencies => self.pipeline.serve(now, Urgency::Emergency, batch, &mut self.port),
                    Job::Investigation => self.pipeline.investigate(now, batch, &mut self.port),
                    Job::Ordinary => self.pipeline.serve(now, Urgency::Ordinary, batch, &mut self.port),
                };
                if served == 0 {
                    break;
                }
                self.port.flush();
                let before = std::mem::replace(&mut now, clock.now());
                self.pipeline.flushed(now);
                let waste = self.pipeline.take_waste() as f64 / served as f64;
                let weight =
                    if job == Job::Emergencies { 1.0 } else { 1.0 + (WEIGHT_OF_WASTE - 1.0) * waste };
                *credit = (*credit - (now - before).as_nanos() as f64 * weight).max(-MOST_DEBT_NANOS);
                worked = true;
                if served < batch {
                    break;
                }
            }
        }
        worked.then_some(now)
    }

    pub fn port(&mut self) -> &mut P {
        &mut self.port
    }
}
