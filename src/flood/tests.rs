//! The tester in virtual time, against a target whose faults are known.

use std::cell::Cell;
use std::collections::{HashSet, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::ops::ControlFlow;
use std::time::Duration;

use super::report::{Calls, Report, Step};
use super::{Addresses, Mix, Plan, Tester, Traffic, Transport};
use crate::net::{Endpoint, Ip};
use crate::port::sender::{Losses, Ports, Wire};
use crate::time::{Clock, Time};

const TARGET: &str = "198.18.0.1:5060";
const CORE: &str = "198.18.0.2:5070";
const ECSCF: &str = "198.18.0.2:5080";
const DELAY: Duration = Duration::from_millis(3);

fn at(address: &str) -> Endpoint {
    address.parse::<SocketAddr>().unwrap().into()
}

fn plan() -> Plan {
    let addresses = |network: &str| Addresses::new(network.parse().unwrap());
    Plan {
        target: at(TARGET),
        traffic: Traffic::Mixes(vec![Mix::Invite]),
        sources: addresses("198.19.0.0/24"),
        run: 1,
        over_tcp: false,
        transports: vec![Transport::Udp],
        tls_port: 5061,
        rates: vec![1000],
        duration: Duration::from_secs(1),
        core: vec![at(CORE)],
        ecscf: vec![at(ECSCF)],
        callers: addresses("198.19.128.0/24"),
        ecscf_rate: None,
        callers_answer: true,
        cells: Vec::new(),
        dial: "urn:service:sos".into(),
        emergency_invites: 20,
        emergency_calls: 6,
        ordinary_calls: 4,
        register: 0,
        register_rate: 0,
        hold: Duration::from_millis(100),
        timeout: Duration::from_secs(32),
    }
}

impl Clock for &Cell<Time> {
    fn now(&self) -> Time {
        self.replace(self.get() + Duration::from_micros(1))
    }
}

/// Passes on, after [`DELAY`], what `admits` lets through.
struct Target<'a> {
    clock: &'a Cell<Time>,
    admits: &'a mut dyn FnMut(&str) -> bool,
    /// Where it sends emergency calls.
    ecscf: Endpoint,
    /// What sending one packet of the flood takes.
    cost: Duration,
    /// How often it passes on each packet of the flood.
    copies: usize,
    under_way: VecDeque<(Time, Endpoint, Vec<u8>)>,
}

impl Wire for Target<'_> {
    fn ports(&self) -> Ports {
        Ports::FIXED
    }

    fn flood(&mut self, from: Endpoint, to: Endpoint, payload: &[u8]) -> u64 {
        self.clock.update(|now| now + self.cost);
        (0..self.copies).for_each(|_| self.send(from, to, payload));
        1
    }

    fn flood_packet(&mut self, _: Ip, _: Ip, _: u8, _: &[u8]) {}

    fn send(&mut self, from: Endpoint, _: Endpoint, payload: &[u8]) {
        let text = str::from_utf8(payload).unwrap();
        let to = match from {
            _ if from.ip == at(CORE).ip => at("198.19.128.1:5062"),
            _ if text.contains("<urn:service:sos>") => self.ecscf,
            _ => at(CORE),
        };
        if (self.admits)(text) {
            self.under_way.push_back((self.clock.get() + DELAY, to, payload.into()));
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn receive(&mut self, take: &mut dyn FnMut(Endpoint, Endpoint, &[u8])) -> bool {
        while let Some((_, to, payload)) = self.under_way.pop_front_if(|next| next.0 <= self.clock.get()) {
            take(at(TARGET), to, &payload);
        }
        false
    }

    fn wait(&mut self, limit: Duration) {
        let until = self.clock.get() + limit;
        self.clock.update(|now| self.under_way.front().map_or(until, |next| next.0.clamp(now, until)));
    }

    fn losses(&self) -> Losses {
        Losses::default()
    }
}

fn run_with(
    plan: &Plan,
    change: impl FnOnce(&mut Target<'_>),
    mut admits: impl FnMut(&str) -> bool,
) -> Report {
    let clock = &Cell::default();
    let mut target = Target {
        clock,
        admits: &mut admits,
        ecscf: at(ECSCF),
        cost: Duration::ZERO,
        copies: 1,
        under_way: VecDeque::new(),
    };
    change(&mut target);
    let mut report = Report::new(plan, String::new(), String::new());
    Tester::new(plan, &mut target, clock, &mut |_| ControlFlow::Continue(()))
        .unwrap()
        .run(&mut report)
        .unwrap();
    report
}

fn run(plan: &Plan, admits: impl FnMut(&str) -> bool) -> Step {
    run_with(plan, |_| {}, admits).steps.remove(0)
}

/// Sent, first try, succeeded, ended, retransmissions.
fn counts(calls: Calls) -> [u64; 5] {
    [calls.sent, calls.first_try, calls.succeeded, calls.ended, calls.retransmissions]
}

#[test]
fn a_faultless_target_gets_full_marks() {
    let report = run_with(&plan(), |_| {}, |_| true);
    let step = &report.steps[0];
    assert_eq!(counts(step.emergency_invites), [20, 20, 20, 20, 0]);
    assert_eq!(counts(step.emergency_calls), [6, 6, 6, 6, 0]);
    assert_eq!(counts(step.ordinary_calls), [4, 4, 4, 4, 0]);
    assert!((3.0..3.1).contains(&step.emergency_invites.latency_ms.unwrap().max));
    assert!((step.core.as_ref().unwrap().new_request_rate - 1004.0).abs() < 2.0);
    assert_eq!(step.ecscf.as_ref().unwrap().new_requests, 26);
    assert!(step.notes().is_empty());
    assert!(report.misses(Some(100.0), Some(4.0)).is_empty());
    assert_eq!(report.misses(None, Some(2.0)).len(), 2);
}

#[test]
fn every_message_of_a_call_is_repeated_until_it_gets_through() {
    let mut seen = HashSet::new();
    let step = run(&plan(), |text| !seen.insert(text.to_owned()));
    assert_eq!(counts(step.emergency_invites)[..4], [20, 0, 20, 20]);
    assert_eq!(counts(step.emergency_calls)[..4], [6, 0, 6, 6]);
    assert_eq!(counts(step.ordinary_calls)[..4], [4, 0, 4, 4]);
    assert!((503.0..504.0).contains(&step.emergency_invites.latency_ms.unwrap().p50));
    for start in
        ["PRACK ", "UPDATE ", "CANCEL ", "SIP/2.0 487", "INVITE sip:probe@", "BYE sip:probe@", "BYE sip:+"]
    {
        assert!(seen.iter().any(|text| text.starts_with(start)), "no {start}");
    }
}

#[test]
fn an_unanswered_invite_is_sent_seven_times_and_the_flood_lasts_as_long() {
    let report = run_with(&plan(), |_| {}, |_| false);
    let step = &report.steps[0];
    assert_eq!(counts(step.emergency_invites), [20, 0, 0, 0, 20 * 6]);
    assert!(step.packets > 33_000);
    assert_eq!(report.misses(Some(1.0), Some(1e6)).len(), 4);
}

#[test]
fn a_call_whose_bye_is_lost_is_set_up_but_not_ended() {
    let step = run(&plan(), |text| !text.starts_with("BYE "));
    assert_eq!(counts(step.ordinary_calls)[..4], [4, 4, 4, 0]);
    assert_eq!((step.emergency_calls.set_up, step.emergency_calls.succeeded), (6, 2));
}

#[test]
fn an_emergency_invite_at_the_core_has_not_arrived() {
    let report = run_with(&plan(), |target| target.ecscf = at(CORE), |_| true);
    assert_eq!(report.steps[0].emergency_invites.succeeded, 0);
    assert_eq!(report.steps[0].ordinary_calls.succeeded, 4);
}

#[test]
fn a_slow_generator_owns_up_and_its_lag_counts_as_latency() {
    let report = run_with(&plan(), |target| target.cost = Duration::from_millis(2), |_| true);
    let step = &report.steps[0];
    assert!(step.generator_limited && (490.0..=500.0).contains(&step.offered_rate));
    assert!(step.emergency_invites.latency_ms.unwrap().p90 > step.generator_lag_ms.unwrap().p50 + 3.0);
}

#[test]
fn ordinary_calls_come_from_the_callers_that_registered() {
    let (mut registered, mut calling) = (HashSet::new(), HashSet::new());
    let plan = Plan { register: 3, register_rate: 100, rates: vec![0], ..plan() };
    let report = run_with(
        &plan,
        |_| {},
        |text| {
            let sent_by = text.split_once("UDP ").unwrap().1.split_once(';').unwrap().0.to_owned();
            match text {
                _ if text.starts_with("REGISTER ") => registered.insert(sent_by),
                _ if text.starts_with("INVITE sip:+") => calling.insert(sent_by),
                _ => false,
            };
            true
        },
    );
    assert_eq!(counts(report.registrations.unwrap()), [3, 3, 3, 3, 0]);
    assert_eq!((registered.len(), &registered), (3, &calling));
}

#[test]
fn a_retransmission_is_no_new_request() {
    let report = run_with(&plan(), |target| target.copies = 2, |_| true);
    let core = report.steps[0].core.as_ref().unwrap();
    assert!(core.message_rate > 2000.0 && (core.new_request_rate - 1004.0).abs() < 3.0);
}

/// The source and the Call-ID of each packet in the first four seconds.
fn packets_of(mix: Mix, sources: &str) -> Vec<(Endpoint, String)> {
    let plan = Plan {
        traffic: Traffic::Mixes(vec![mix]),
        sources: Addresses::new(sources.parse().unwrap()),
        ..plan()
    };
    let mut flood = super::Flood::new(&plan, 5060, None, Vec::new()).unwrap();
    let next = |_| {
        let (source, _, message) = flood.next();
        assert!(message.len() <= 1452, "it does not fit one frame of IPv6");
        (source, String::from_utf8_lossy(crate::sip::call_id(message).unwrap_or_default()).into_owned())
    };
    (0..4000).map(next).collect()
}

#[test]
fn a_spoofed_invite_is_repeated_when_a_phone_would_repeat_it() {
    let packets = packets_of(Mix::Spoofed, "100.64.0.0/10");
    let copies = packets.iter().enumerate().filter(|(_, (source, _))| *source == packets[0].0);
    let copies: Vec<_> = copies.map(|(millis, (_, call_id))| (millis / 100, call_id)).collect();
    assert_eq!(copies, [0, 5, 15, 35].map(|tenths| (tenths, &packets[0].1)));
}

#[test]
fn each_mix_has_its_sources() {
    let sources =
        |mix| packets_of(mix, "198.19.0.0/24").into_iter().map(|(from, _)| from).collect::<HashSet<_>>();
    assert_eq!(sources(Mix::OneSource), [at("198.19.0.1:5060")].into());
    assert_eq!(sources(Mix::SharedAddress), [at("198.19.128.1:5060")].into());
    assert_eq!([Mix::Crafted, Mix::Worst].map(|mix| sources(mix).len()), [254; 2]);
}
