//! Proof of address, under emergency INVITEs from forged addresses.

use std::net::Ipv4Addr;

use super::*;
use crate::sim::scene::{SENT_AFTER, Scene, forged};

/// Each source is in a prefix of its own.
fn ever_new(call: u64) -> String {
    format!("{}:5060", Ipv4Addr::from_bits(0x0800_0001 + (call * 257 % (1 << 26)) as u32))
}

/// So many INVITEs a second, each of which is sent four times, when a phone would send it.
fn spoof(scene: &mut Scene, rate: u64, source: fn(u64) -> String) {
    scene.attack(rate, move |number| {
        let call = (1 << 24) + number / 4 - SENT_AFTER[number as usize % 4] * rate / 4000;
        (source(call), forged(SOS, &source(call), call))
    });
}

/// Of 100 callers in four seconds, how many are at the E-CSCF within two.
fn at_the_ecscf_in_time(scene: &mut Scene, answers_probes: bool) -> usize {
    scene.run(4000);
    for number in 0..100 {
        let source = phone(number * 300);
        scene.call(&source, Sip::invite(SOS, &source).with_body(&"a".repeat(600)), answers_probes);
        scene.run(37 + number % 7);
    }
    scene.run(2000);
    scene.callers.values().filter(|caller| caller.arrived.is_some_and(|took| took <= ms(2000))).count()
}

#[test]
fn callers_who_answer_the_probe_pass_a_spoofed_flood() {
    for times in [100, 1000] {
        let mut scene = Scene::new("emergency.max_rate = 100");
        spoof(&mut scene, 100 * times, ever_new);
        assert_eq!(at_the_ecscf_in_time(&mut scene, true), 100, "at {times} times the rate");
        assert_near(scene.taken, 1000, 10);
    }
}

#[test]
fn a_request_that_is_shorter_than_a_probe_gets_one_when_it_is_repeated() {
    let mut scene = Scene::new("emergency.max_rate = 10");
    spoof(&mut scene, 4000, ever_new);
    scene.run(1000);
    for source in (0..20).map(phone) {
        scene.call(&source, Sip::invite("tel:112", &source).without("Contact"), true);
        scene.run(250);
    }
    scene.run(2000);
    assert_eq!(scene.late(ms(2000)), NOTHING);
}

#[test]
fn they_do_so_too_at_a_rate_that_the_edge_has_found() {
    let mut scene = Scene::new("");
    scene.speed.0 = 200.0;
    spoof(&mut scene, 20_000, ever_new);
    at_the_ecscf_in_time(&mut scene, true);
    assert_eq!(scene.late(ms(5000)), NOTHING);
}

#[test]
fn a_caller_who_ignores_the_probe_keeps_its_chance_or_is_sent_to_another_domain() {
    let mut scene = Scene::new("emergency.max_rate = 100");
    spoof(&mut scene, 1000, ever_new);
    let in_time = at_the_ecscf_in_time(&mut scene, false);
    assert!(in_time >= 5, "{in_time}");
    scene.run(1000);
    let outcomes: Vec<_> = scene.callers.values().map(|caller| caller.outcome.clone()).collect();
    let is_told = |(code, took): &(String, _)| ["200", "380"].contains(&code.as_str()) && *took < ms(3000);
    assert!(outcomes.iter().all(|outcome| outcome.as_ref().is_some_and(is_told)), "{outcomes:?}");
}

#[test]
fn bots_that_answer_probes_leave_unproven_callers_their_floor() {
    let mut scene = Scene::new("emergency.max_rate = 100");
    scene.attacker_answers = true;
    scene.attack(5000, |call| (ever_new(call % 500), forged(SOS, &ever_new(call % 500), call)));
    assert_eq!(at_the_ecscf_in_time(&mut scene, false), 100);
}

#[test]
fn a_third_party_never_gets_more_bytes_than_were_sent_in_its_name() {
    let shortest = |call| {
        format!(
            "INVITE tel:112 SIP/2.0\r\nVia: SIP/2.0/UDP a;rport;branch=z9hG4bK{call}\r\n\
                 From: <a:b>;tag=1\r\nTo: <a:b>\r\nCall-ID: forged{call}\r\nCSeq: 1 INVITE\r\n"
        )
    };
    for len in [0, 200, 300, 450, 700, 1400] {
        for copies in [1, 2, 3, 4] {
            let mut scene = Scene::new("emergency.max_rate = 50");
            scene.attack(4000, move |number| {
                let call = (1 << 24) + number / copies - SENT_AFTER[(number % copies) as usize] * 4 / copies;
                let padding = "x".repeat(usize::saturating_sub(len, shortest(call).len()));
                (ever_new(call), format!("{}s:{padding}\r\n\r\n", shortest(call)).into())
            });
            scene.run(5000);
            let over: Vec<_> = scene.bytes.iter().filter(|(_, [got, sent])| sent > got).collect();
            assert!(over.is_empty(), "{len} bytes, {copies} copies: {} like {:?}", over.len(), over[0]);
            assert_eq!(scene.sim.counters.probes_sent.get() > 0, len >= 300 || copies > 1, "{len} bytes");
        }
    }
}

#[test]
fn ten_times_the_probes_for_one_prefix() {
    let mut scene = Scene::new("emergency.max_rate = 10");
    let victim = |call: u64| format!("203.0.113.{}:{}", call % 250 + 1, 1024 + call / 250);
    scene.attack(10_000, move |call| (victim(call), forged(SOS, &victim(call), call)));
    scene.run(2000);
    assert_near(scene.sim.counters.probes_sent.get(), 2000, 5);
    assert_near(scene.sim.counters.probes_withheld.get(), 18_000, 5);
}

/// An edge whose ring of unproven callers is full, and the probe that the phone has got from it.
fn probed() -> (Sim, Sip) {
    let mut sim = Sim::with_workers("emergency.max_rate = 10", 1);
    sim.start_flood(&flood_of("INVITE", SOS), 2000, 1 << 24);
    sim.advance(ms(200));
    let probe = sim.pass(PHONE, &Sip::invite(SOS, PHONE).with_body(&"a".repeat(600)), PHONE);
    assert_eq!(
        (probe.first_line(), probe.header("Max-Forwards")),
        ("OPTIONS sip:192.0.2.10:5060 SIP/2.0", "0")
    );
    (sim, probe)
}

#[test]
fn only_the_probed_address_can_answer_and_only_for_a_while() {
    let (mut sim, probe) = probed();
    let (answer, branch) = (probe.respond(501), probe.branch());
    sim.send("192.0.2.11:5060", &answer);
    for place in "z9hG4bK~O".len()..branch.len() {
        let other = if &branch[place..=place] == "7" { "8" } else { "7" };
        sim.send(PHONE, &answer.replace(branch, &[&branch[..place], other, &branch[place + 1..]].concat()));
    }
    assert_eq!(sim.counters.probes_answered.get(), 0);
    sim.send(PHONE, &answer);
    sim.send("192.0.2.10:40000", &answer);
    assert_eq!(sim.counters.probes_answered.get(), 2);
    sim.flood = None;
    sim.advance(ms(9000));
    sim.send(PHONE, &answer);
    assert_eq!(sim.counters.probes_answered.get(), 2);
}

#[test]
fn no_probe_is_sent_while_the_rate_has_room() {
    let mut scene = Scene::new("emergency.max_rate = 1000");
    spoof(&mut scene, 800, ever_new);
    assert_eq!(at_the_ecscf_in_time(&mut scene, true), 100);
    assert_eq!(scene.sim.counters.probes_sent.get(), 0);
}

#[test]
fn refusals_by_policy_that_are_longer_than_their_requests_are_bounded_in_rate() {
    let mut sim = Sim::with_workers("emergency.anonymous = 'reject'", 1);
    let short = Sip::invite(SOS, "10.0.0.0:5060").set("Call-ID", NUMBER);
    sim.start_flood(&short, 20_000, 1 << 24);
    sim.advance(ms(1000));
    assert_near(sim.flood.as_ref().unwrap().answers.len() as u64, 3000, 5);
    let from_a_phone = Sip::invite(SOS, PHONE).with_body(&"a".repeat(600));
    assert_eq!(sim.pass(PHONE, &from_a_phone, PHONE).kind(), "380");
}
