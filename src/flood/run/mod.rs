//! The tester's loop.

mod summary;

use std::ops::ControlFlow;
use std::time::Duration;

use super::crowd::Crowd;
use super::mix::Flood;
use super::pace::Pace;
use super::probe::{Class, Histogram, Probes};
use super::report::{self, Calls, Report, Step};
use super::{Error, Plan};
use crate::net::{Endpoint, ip};
use crate::port::sender::Wire;
use crate::time::{Clock, Time};

/// The most that is sent of the flood, or of one class, before the others get a turn.
const BURST: u64 = 32;
/// A flood further behind than this is not made up for, since that would be a higher rate than was asked.
const CATCH_UP: Duration = Duration::from_millis(20);
/// The flood runs this long before the probes start, to fill the target's queues and empty its buckets.
const WARM_UP: Duration = Duration::from_millis(500);
/// Waking takes time, so the loop spins for the last part of a wait.
const SPIN: Duration = Duration::from_micros(200);
/// Registrations with IPsec a second.
const PHONE_RATE: u32 = 500;
const PROGRESS_EVERY: Duration = Duration::from_millis(100);

/// How a run is going.
pub struct Progress {
    pub doing: String,
    /// From 0 to 1.
    pub done: f64,
}

/// Hears of progress, and may stop the run.
type Watcher<'a> = &'a mut dyn FnMut(Progress) -> ControlFlow<()>;

pub struct Tester<'a, C> {
    plan: &'a Plan,
    wire: &'a mut dyn Wire,
    clock: C,
    probes: Probes<'a>,
    crowd: Option<Crowd<'a>>,
    watcher: Watcher<'a>,
    next_progress: Time,
    inbox: Vec<(Endpoint, Endpoint, Vec<u8>)>,
    /// How late the probes left.
    lag: Histogram,
    /// The flood's packets and bytes so far.
    packets: u64,
    bytes: u64,
}

impl<'a, C: Clock> Tester<'a, C> {
    pub fn new(
        plan: &'a Plan,
        wire: &'a mut dyn Wire,
        clock: C,
        watcher: Watcher<'a>,
    ) -> Result<Self, Error> {
        Ok(Self {
            probes: Probes::new(plan, wire.ports().callers, super::random()? as u32),
            crowd: None,
            plan,
            wire,
            clock,
            watcher,
            next_progress: Time::default(),
            inbox: Vec::new(),
            lag: Histogram::default(),
            packets: 0,
            bytes: 0,
        })
    }

    /// Carries out the plan. If it is cut short, `report` has the steps that were finished.
    pub fn run(&mut self, report: &mut Report) -> Result<(), Error> {
        if self.plan.register > 0 {
            let (count, rate) = (self.plan.register, self.plan.register_rate);
            report.registrations = Some(self.prepare(Class::Registration, count, rate, "registering")?);
        }
        if self.plan.phones() > 0 {
            let calls =
                self.prepare(Class::Phone, self.plan.phones(), PHONE_RATE, "registering with IPsec")?;
            report.ipsec_registrations = Some(calls);
            if calls.succeeded == 0 {
                return Err(Error::NoAgreement);
            }
        }
        let mut flood = self.flood()?;
        self.gather_crowd()?;
        let outcome = self.plan.rates.iter().enumerate().try_for_each(|(index, &rate)| {
            report.steps.push(self.step(&mut flood, index, rate)?);
            Ok(())
        });
        if let Some(token) = &self.probes.token {
            self.wire.send(token.caller, self.plan.target, token.bye.as_bytes());
            self.wire.flush().map_err(Error::Send)?;
        }
        outcome
    }

    /// Makes the flood, and first the emergency call whose token it needs.
    pub fn flood(&mut self) -> Result<Flood, Error> {
        if self.plan.traffic.needs_token() {
            self.prepare(Class::Token, 1, 1, "setting up an emergency call")?;
            self.probes.token.as_ref().ok_or(Error::NoToken)?;
        }
        let spis = self.wire.phones().map_or_else(Vec::new, |phones| phones.spis());
        Flood::new(self.plan, self.wire.ports().flood, self.probes.token.as_ref(), spis)
    }

    /// Has each source of a mix of connections open its own.
    fn gather_crowd(&mut self) -> Result<(), Error> {
        self.crowd = Crowd::new(self.plan, self.clock.now());
        while let Some(done) = self.crowd.as_ref().map(Crowd::rounds).filter(|rounds| *rounds < 1.0) {
            let now = self.clock.now();
            self.serve(now, &mut [], None)?;
            self.show(now, |_| Progress { doing: "opening connections".into(), done })?;
        }
        Ok(())
    }

    /// Places calls with no flood, and waits for them.
    fn prepare(&mut self, class: Class, count: u32, rate: u32, doing: &str) -> Result<Calls, Error> {
        let paces = &mut [(class, Pace::new(self.clock.now(), rate, count.into()))];
        while paces[0].1.next().is_some() || !self.probes.are_finished() {
            let now = self.clock.now();
            self.serve(now, paces, None)?;
            self.show(now, |tester| {
                let done = tester.probes.tally(class).closed as f64 / f64::from(count);
                Progress { doing: doing.into(), done }
            })?;
        }
        Ok(self.probes.tally(class).report())
    }

    fn step(&mut self, flood: &mut Flood, index: usize, rate: u32) -> Result<Step, Error> {
        let plan = self.plan;
        flood.set_rate(rate);
        self.probes.clear_tallies();
        self.lag = Histogram::default();
        let before = self.snapshot();
        let start = before.at + WARM_UP.min(plan.duration / 4);
        let end = start + plan.duration;
        let mut pace = Pace::new(before.at, rate, u64::MAX);
        // Staggered, so that the classes do not leave in bunches.
        let paces = &mut [
            (Class::EmergencyInvite, plan.emergency_invites, 0),
            (Class::EmergencyCall, plan.emergency_calls, 330),
            (Class::OrdinaryCall, plan.ordinary_calls, 670),
        ]
        .map(|(class, rate, micros)| {
            (class, Pace::lasting(start + Duration::from_micros(micros), rate, plan.duration))
        });

        // The flood goes on until the last probe is over, or its retransmissions would have it easy.
        let (mut first, mut last) = (None, None);
        let (first, last) = loop {
            let now = self.clock.now();
            for (snapshot, at) in [(&mut first, start), (&mut last, end)] {
                if snapshot.is_none() && now >= at {
                    *snapshot = Some(self.snapshot());
                }
            }
            if let (Some(first), Some(last)) = (first, last)
                && self.probes.are_finished()
                && paces.iter().all(|(_, pace)| pace.next().is_none())
            {
                break (first, last);
            }
            self.burst(flood, &mut pace, now)?;
            self.serve(now, paces, pace.next())?;
            self.show(now, |tester| {
                let offered = (tester.packets - before.packets) as f64 / (now - before.at).as_secs_f64();
                let tally = tester.probes.tally(Class::EmergencyInvite);
                let part = (now - start).div_duration_f64(plan.duration).min(1.0);
                Progress {
                    doing: format!(
                        "{} packets/s, {} of {} emergency INVITEs arrived",
                        report::grouped(offered),
                        tally.succeeded(),
                        tally.sent
                    ),
                    done: (index as f64 + part) / plan.rates.len() as f64,
                }
            })?;
        };
        Ok(self.summarise(rate, [before, first, last]))
    }

    fn burst(&mut self, flood: &mut Flood, pace: &mut Pace, now: Time) -> Result<(), Error> {
        pace.forfeit(now, CATCH_UP);
        let (due, mut sent) = (pace.due(now).min(BURST), 0);
        while sent < due {
            let ((from, protocol, message), target) = (flood.next(), self.plan.target);
            sent += match (protocol, self.wire.streams().filter(|_| self.plan.over_tcp)) {
                (ip::UDP, None) => self.wire.flood(from, target, message),
                (ip::UDP, Some(streams)) => {
                    streams.flood(from.ip, target, message).map(|()| 1).map_err(Error::Send)?
                }
                _ => {
                    self.wire.flood_packet(from.ip, target.ip, protocol, message);
                    1
                }
            };
            self.bytes += message.len() as u64;
        }
        pace.take(sent);
        self.packets += sent;
        Ok(())
    }

    /// Places the probes that are due, answers what has come, and rests if nothing is due before long.
    fn serve(
        &mut self,
        now: Time,
        paces: &mut [(Class, Pace)],
        flood_due: Option<Time>,
    ) -> Result<(), Error> {
        for (class, pace) in &mut *paces {
            for _ in 0..BURST {
                let Some(planned) = pace.next().filter(|&planned| planned <= now) else { break };
                pace.take(1);
                self.probes.place(*class, planned, now, self.wire).map_err(Error::Send)?;
                self.lag.record(self.clock.now() - planned);
            }
        }
        if let (Some(crowd), Some(streams)) = (&mut self.crowd, self.wire.streams()) {
            crowd.visit(now, BURST, streams).map_err(Error::Send)?;
        }
        self.wire.flush().map_err(Error::Send)?;

        let (probes, inbox) = (&mut self.probes, &mut self.inbox);
        let backlog = self.wire.receive(&mut |from, to, payload| {
            if probes.count(to, payload, now) {
                inbox.push((from, to, payload.to_vec()));
            }
        });
        let received = self.clock.now();
        for (from, to, payload) in inbox.drain(..) {
            probes.handle(from, to, &payload, received, self.wire);
        }
        // After a stall of the tester, the answer to a request may be waiting here still.
        if !backlog || probes.next_timer().is_some_and(|due| now - due > CATCH_UP) {
            probes.run_timers(now, self.wire);
        }
        self.wire.flush().map_err(Error::Send)?;

        let turns = paces.iter().map(|(_, pace)| pace.next());
        let next = turns
            .chain([flood_due, probes.next_timer(), self.crowd.as_ref().and_then(Crowd::next)])
            .flatten()
            .fold(self.next_progress, Time::min);
        if !backlog && next - received > 2 * SPIN {
            self.wire.wait(next - received - SPIN);
        }
        Ok(())
    }

    fn show(&mut self, now: Time, progress: impl FnOnce(&Self) -> Progress) -> Result<(), Error> {
        if now < self.next_progress {
            return Ok(());
        }
        self.next_progress = now + PROGRESS_EVERY;
        let progress = progress(self);
        (self.watcher)(progress).continue_value().ok_or(Error::Interrupted)
    }
}
