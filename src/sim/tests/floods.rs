//! The promise: emergency calls get through at the first try, whatever else is arriving.

use std::collections::HashMap;
use std::time::Duration;

use super::*;
use crate::time::Time;

const RATE: u32 = 300_000;
const LIMITS: &str = "core.max_rate = 5000\nemergency.max_rate = 2000";

fn edge(keys: &str) -> Sim {
    let mut sim = Sim::with_workers(keys, 1);
    sim.advance(ms(1));
    sim
}

impl Sim {
    /// For two seconds, 500 emergency INVITEs and 50 ordinary ones a second, each sent once and each from its
    /// own phone. Gives how long the emergency ones took, sorted, and how many of the others arrived.
    fn probe(&mut self, first_phone: u64) -> (Vec<Duration>, usize) {
        [ECSCF, ECSCF_2]
            .into_iter()
            .for_each(|ecscf| self.answer_at(ecscf, |invite| vec![invite.respond(200)]));
        let mut sent_at = HashMap::<String, Time>::new();
        let start = self.now();
        for number in 0..1000 {
            let source = phone(first_phone + number);
            let invite = Sip::invite("sip:112@ims.example.net", &source);
            sent_at.insert(invite.header("Call-ID").into(), self.now());
            self.inject(source.parse().unwrap(), invite.bytes);
            if number % 10 == 0 {
                self.inject(source.parse().unwrap(), Sip::invite(BOB, &source).bytes);
            }
            self.advance(start + ms(2 * number + 2) - self.now());
        }
        let arrived = self.take(ECSCF);
        let mut delays: Vec<_> = arrived
            .iter()
            .filter_map(|invite| Some(invite.at - sent_at.remove(invite.header("Call-ID"))?))
            .collect();
        delays.sort();
        self.responders.clear();
        let ordinary = self.take(CORE).len();
        self.inboxes.clear();
        (delays, ordinary)
    }

    /// All that must hold under any flood. Gives the flood's rate at the core and at the E-CSCF.
    fn keeps_its_promise(&mut self, flood: &Sip, sources: u64) -> [u64; 2] {
        let (invite, ok) = self.call("192.0.2.20:5060", BOB, CORE);
        self.start_flood(flood, RATE, sources);
        self.advance(ms(500));
        let before = [CORE, ECSCF].map(|hop| self.flood_at(hop));
        let (delays, ordinary) = self.probe(0);
        let rates = [(self.flood_at(CORE) - before[0]) / 2, (self.flood_at(ECSCF) - before[1]) / 2];
        assert_eq!((delays.len(), ordinary, self.workers[0].port().missed), (1000, 100, 0));
        assert!(
            delays[500] < Duration::from_micros(250) && delays[990] < ms(1),
            "{:?}",
            [delays[500], delays[990]]
        );

        self.run_whole_emergency_calls(PHONE);
        self.transact("192.0.2.20:5060", &ok.caller_sends("INFO", "192.0.2.20:5060"), CORE);
        self.transact(CORE, &invite.callee_sends("BYE", CORE), "192.0.2.20:5060");
        rates
    }
}

#[test]
fn under_ordinary_requests_the_core_gets_its_rate() {
    let bye = flood_of("BYE", BOB).set("To", "<sip:bob@ims.example.net>;tag=1");
    for flood in [flood_of("INVITE", BOB), flood_of("REGISTER", "sip:ims.example.net"), bye] {
        let [core, ecscf] = edge(LIMITS).keeps_its_promise(&flood, 4096);
        assert_near(core + 50, 5000, 2);
        assert_eq!(ecscf, 0);
    }
}

#[test]
fn of_responses_and_garbage_nothing_passes() {
    let forged = flood_of("INVITE", BOB)
        .replace(";rport", ";tk=~EAACAAAAUgATxMAAAgoAE9jGEgAD0000000000000000")
        .respond(200);
    for flood in [forged, flood_of("INVITE", BOB).without("From"), Sip::of([0xa5; 900])] {
        assert_eq!(edge(LIMITS).keeps_its_promise(&flood, 4096), [0, 0]);
    }
}

#[test]
fn sources_of_malformed_requests_give_way_to_valid_ones_that_are_as_loud() {
    let mut sim = edge("core.max_rate = 100");
    let from = |source: &str, number| match number % 2 {
        0 => Sip::invite(BOB, source),
        _ => Sip::invite(BOB, source).without("From"),
    };
    for number in 0..20_000 {
        sim.inject(phone(number % 20).parse().unwrap(), from(&phone(number % 20), number).bytes);
        sim.advance(Duration::from_micros(100));
    }
    assert!(sim.dropped(DropReason::Malformed) < sim.forwarded(Class::Unknown) / 2, "{:?}", sim.drops());
}

#[test]
fn forged_emergency_calls_get_what_the_real_ones_leave() {
    let [_, ecscf] = edge(LIMITS).keeps_its_promise(&flood_of("INVITE", SOS), 256);
    assert_near(ecscf + 500, 2000, 5);
}

/// Each source looks like a caller until it has sent a few times.
#[test]
fn a_botnet_that_forges_emergency_calls_is_told_from_callers_within_seconds() {
    let mut sim = edge(LIMITS);
    sim.start_flood(&flood_of("INVITE", SOS), RATE, 100_000);
    sim.advance(ms(3000));
    let (delays, _) = sim.probe(0);
    assert!(delays.len() == 1000 && delays[990] < ms(1), "{}", delays.len());
}

#[test]
fn one_good_token_is_one_share() {
    for (uri, hop, limit) in [(SOS, ECSCF, 1500), (BOB, CORE, 4950)] {
        let mut sim = edge(LIMITS);
        let (_, ok) = sim.call("192.0.2.66:5060", uri, hop);
        let info = ok.caller_sends("INFO", "10.0.0.0:5060");
        let rates = sim.keeps_its_promise(&info.replace(info.branch(), &format!("z9hG4bK{NUMBER}")), 100_000);
        assert_near(rates.iter().sum(), limit, 5);
    }
}

#[test]
fn with_no_rates_set_the_queue_is_still_emptied_first() {
    for flood in [flood_of("INVITE", BOB), flood_of("INVITE", SOS)] {
        let mut sim = edge("");
        sim.start_flood(&flood, RATE, 256);
        sim.advance(ms(100));
        let (delays, ordinary) = sim.probe(0);
        assert_eq!((delays.len(), ordinary, sim.workers[0].port().missed), (1000, 100, 0));
        assert!(delays[500] < ms(1));
    }
}

#[test]
fn established_calls_have_their_share_of_time_when_the_queue_never_empties() {
    let mut sim = edge("");
    sim.start_flood(&flood_of("INVITE", BOB), 2 * RATE, 256);
    sim.advance(ms(1000));
    // A quarter of a second, at 3 µs each.
    assert_near(sim.flood_at(CORE), 83_333, 5);
    assert!(sim.workers[0].port().missed > 0);
}

#[test]
fn forged_calls_from_ever_new_addresses_hurt_neither_known_callers_nor_calls_under_way() {
    let mut sim = edge(&format!("{LIMITS}\nsip.max_registrations = 2000"));
    for number in 0..1000 {
        sim.register(&phone(number), &Sip::register(ALICE, &phone(number)), &[]);
    }
    sim.register_alice();
    sim.start_flood(&flood_of("INVITE", SOS), RATE, 1 << 24);
    sim.advance(ms(500));
    let (delays, _) = sim.probe(0);
    assert!(delays.len() == 1000 && delays[990] < ms(1));
    sim.run_whole_emergency_calls(PHONE);
}

#[test]
fn a_burning_building_behind_one_address_is_not_limited() {
    let mut sim = edge(LIMITS);
    sim.start_flood(&flood_of("INVITE", BOB), RATE, 4096);
    sim.advance(ms(100));
    (0..200).for_each(|_| sim.inject(PHONE.parse().unwrap(), Sip::invite(SOS, PHONE).bytes));
    sim.advance(ms(20));
    assert_eq!(sim.take(ECSCF).len(), 200);
}

#[test]
fn an_ipv6_subscriber_is_one_source_whatever_addresses_it_uses() {
    let mut sim = edge("emergency.max_rate = 100");
    sim.answer_at(ECSCF, |invite| vec![invite.respond(200)]);
    for number in 1..3000 {
        let source = format!("[2001:db8:0:1::{number:x}]:5060");
        sim.inject(source.parse().unwrap(), Sip::invite(SOS, &source).bytes);
        sim.advance(Duration::from_micros(100));
    }
    sim.take(ECSCF);
    let neighbour = "[2001:db8:0:2::1]:5060";
    sim.send(neighbour, &Sip::invite(SOS, neighbour));
    assert_eq!(sim.seen(neighbour), ["200"]);
}

#[test]
fn with_the_control_thread_frozen_in_a_flood_every_call_reaches_the_first_ecscf() {
    let mut sim = edge(LIMITS);
    sim.start_flood(&flood_of("INVITE", BOB), RATE, 4096);
    sim.advance(ms(100));
    sim.control_is_frozen = true;
    assert_eq!(sim.probe(0).0.len(), 1000);
}

#[test]
fn when_the_first_ecscf_dies_in_a_flood_every_call_completes_on_the_second() {
    let mut sim = edge(LIMITS);
    sim.start_flood(&flood_of("INVITE", BOB), RATE, 4096);
    [ECSCF, ECSCF_2].into_iter().for_each(|ecscf| sim.answer_at(ecscf, |invite| vec![invite.respond(200)]));
    for number in 0..1250 {
        if number == 250 {
            sim.answer_at(ECSCF, |_| vec![]);
        }
        sim.inject(phone(number).parse().unwrap(), Sip::invite(SOS, &phone(number)).bytes);
        sim.advance(ms(2));
    }
    sim.advance(ms(1600));
    assert!(
        (0..1250).all(|number| sim.seen(&phone(number)).iter().filter(|code| *code != "100").eq(["200"]))
    );
    assert_eq!(sim.take(ECSCF_2).len(), 1000);
}
