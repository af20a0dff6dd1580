//! A flooder takes only its own share, and the edge finds the rate that the E-CSCF can take.

use super::*;
use crate::flood::Mix;
use crate::sim::scene::{Overload, Scene, forged};
use crate::time::Clock;

const NAT: &str = "192.0.2.1";
const OVERLOADS: [Overload; 3] = [Overload::Drops, Overload::Refuses, Overload::Queues];

fn flood_from(scene: &mut Scene, rate: u64, source: fn(u64) -> String) {
    scene.attack(rate, move |call| (source(call), forged(SOS, &source(call), call)));
}

/// Of 20 callers who start a second into the flood, those who are not answered within five.
fn unanswered(scene: &mut Scene, source: fn(u64) -> String, answers_probes: bool) -> Vec<String> {
    scene.run(1000);
    for source in (0..20).map(source) {
        scene.call(&source, Sip::invite(SOS, &source).with_body(&"a".repeat(600)), answers_probes);
        scene.run(100);
    }
    scene.run(5000);
    scene.late(ms(5000))
}

fn flooder(_: u64) -> String {
    format!("{NAT}:5060")
}

fn neighbour(number: u64) -> String {
    format!("{NAT}:{}", 100 + number)
}

#[test]
fn a_flooder_does_not_silence_its_address_whoever_is_registered() {
    for [has_flooder, have_callers] in [[false, false], [false, true], [true, false], [true, true]] {
        let mut scene = Scene::new("emergency.max_rate = 50");
        let registered =
            (0..20).map(neighbour).filter(|_| have_callers).chain(has_flooder.then(|| flooder(0)));
        for source in registered {
            scene.sim.register(&source, &Sip::register(ALICE, &source), &[]);
        }
        flood_from(&mut scene, 2000, flooder);
        assert_eq!(unanswered(&mut scene, neighbour, false), NOTHING, "{has_flooder}, {have_callers}");
    }
}

#[test]
fn nor_does_one_that_uses_many_ports() {
    let sources: [fn(u64) -> String; 2] =
        [|call| format!("{NAT}:{}", 1024 + call % 100), |call| format!("{NAT}:{}", 1024 + call % 60_000)];
    for source in sources {
        let mut scene = Scene::new("emergency.max_rate = 50");
        flood_from(&mut scene, 2000, source);
        assert_eq!(unanswered(&mut scene, neighbour, true), NOTHING);
    }
}

#[test]
fn a_whole_prefix_is_one_share_even_if_it_answers_every_probe() {
    let sources: [fn(u64) -> String; 2] = [
        |call| format!("[2001:db8:1:{:x}::1]:5060", call % 65_536),
        |call| format!("203.0.113.{}:{}", call % 250 + 1, 1024 + call / 250),
    ];
    for source in sources {
        let mut scene = Scene::new("emergency.max_rate = 50");
        scene.attacker_answers = true;
        flood_from(&mut scene, 5000, source);
        assert_eq!(unanswered(&mut scene, phone, false), NOTHING);
    }
}

#[test]
fn without_a_stated_rate_one_address_does_not_drown_the_ecscf() {
    for overload in OVERLOADS {
        for callers in [phone, neighbour] {
            let mut scene = Scene::new("");
            scene.speed = (200.0, overload);
            flood_from(&mut scene, 3000, flooder);
            assert_eq!(unanswered(&mut scene, callers, false), NOTHING, "{overload:?}");
            let found = scene.sim.control.status().found_rates[1].get();
            assert!((10..=200).contains(&found), "{overload:?}: {found}");
        }
    }
}

#[test]
fn callers_are_answered_from_the_first_moment_of_such_a_flood() {
    for overload in [Overload::Drops, Overload::Queues] {
        let mut scene = Scene::new("");
        scene.speed = (200.0, overload);
        scene.run(250);
        flood_from(&mut scene, 3000, flooder);
        for source in (0..40).map(phone) {
            scene.call(&source, Sip::invite(SOS, &source), false);
            scene.run(50);
        }
        scene.run(5000);
        assert_eq!(scene.late(ms(5000)), NOTHING, "{overload:?}");
    }
}

#[test]
fn nor_do_hundreds_of_hosts_that_answer_probes() {
    let mut scene = Scene::new("");
    (scene.speed.0, scene.attacker_answers) = (200.0, true);
    flood_from(&mut scene, 3000, |call| format!("10.0.{}.1:5060", call % 256));
    scene.run(3000);
    assert_eq!(unanswered(&mut scene, phone, true), NOTHING);
}

/// So many distinct callers a second, for so many seconds. Gives what the E-CSCF has taken in each second.
fn surge(scene: &mut Scene, rate: u64, seconds: u64) -> Vec<u64> {
    let second = |_| {
        let before = scene.taken;
        for _ in 0..100 {
            for _ in 0..rate / 100 {
                let source = phone(scene.callers.len() as u64);
                scene.call(&source, Sip::invite(SOS, &source).with_body(&"a".repeat(600)), true);
            }
            scene.run(10);
        }
        scene.taken - before
    };
    (0..seconds).map(second).collect()
}

#[test]
fn a_real_surge_that_the_ecscf_can_take_is_not_held_back() {
    let mut scene = Scene::new("");
    scene.speed.0 = 6000.0;
    scene.run(100);
    surge(&mut scene, 5000, 3);
    scene.run(20);
    assert_eq!(scene.late(ms(20)), NOTHING);
}

#[test]
fn a_greater_surge_keeps_the_ecscf_busy_and_the_limit_goes_with_it() {
    for overload in OVERLOADS {
        let mut scene = Scene::new("");
        scene.speed = (500.0, overload);
        let taken = surge(&mut scene, 1500, 8);
        assert!(taken.iter().all(|taken| *taken >= 450), "{overload:?}: {taken:?}");
        assert!(scene.sim.control.status().found_rates[0].get() > 0);
        scene.speed.0 = 6000.0;
        let taken = surge(&mut scene, 1500, 8);
        assert!(taken[7] >= 1490, "{overload:?}: {taken:?}");
        scene.run(6000);
        assert_eq!(scene.sim.control.status().found_rates[0].get(), 0);
    }
}

#[test]
fn an_ecscf_that_is_dead_for_a_while_leaves_no_limit_behind() {
    let mut scene = Scene::new("");
    surge(&mut scene, 1000, 1);
    scene.speed.0 = 0.0;
    surge(&mut scene, 1000, 2);
    assert_eq!(scene.sim.control.status().found_rates[0].get(), 0);
}

#[test]
fn an_odd_emergency_request_keeps_its_priority_under_crafted_floods() {
    let shapes: [fn(&str) -> Sip; 6] = [
        |at| Sip::register(ALICE, at).set("Contact", &format!("<sip:a@{at}{};sos>", ";x".repeat(300))),
        |at| {
            Sip::register(ALICE, at)
                .without("Contact")
                .with("m : <sip:a@a>,\r\n <sip:a@b;SOS>")
                .with("Contact: <sip:c>")
        },
        |at| Sip::invite(&format!("sip:1{}12@a;user=phone", "-".repeat(40)), at),
        |at| Sip::invite("sip:%31%31%32@a", at),
        |at| Sip::invite(SOS, at).with(&format!("Subject: {}", "~E".repeat(100))),
        |at| Sip::invite("URN:Service:SOS.Fire", at),
    ];
    for mix in [Mix::Crafted, Mix::Worst] {
        let mut scene = Scene::new("core.max_rate = 100\nemergency.max_rate = 2000");
        let texts = mix.texts("", None);
        scene.attack(200_000, move |number| {
            let text = texts[number as usize % texts.len()]
                .replace('\n', "\r\n")
                .replace("[id]", &number.to_string());
            let text = text.replace("[target_host]", "198.18.0.1").replace("[source_port]", "5060");
            (format!("10.{}.{}.1:5060", number % 1021 / 250, number % 1021 % 250), text.into())
        });
        scene.run(1000);
        for number in 0..30 {
            scene.call(&phone(number), shapes[number as usize % shapes.len()](&phone(number)), false);
            scene.run(100);
        }
        assert_eq!(scene.late(ms(20)), NOTHING, "{mix:?}");
    }
}

#[test]
fn messages_that_take_their_time_set_no_rate() {
    let mut scene = Scene::new("");
    scene.attack(100, |call| (flooder(call), Sip::request("MESSAGE", SOS, &flooder(call)).bytes));
    surge(&mut scene, 100, 3);
    assert_eq!(scene.sim.control.status().found_rates.each_ref().map(|rate| rate.get()), [0, 0]);
}

#[test]
fn a_found_rate_does_not_outlast_the_control_thread() {
    let mut scene = Scene::new("");
    scene.speed.0 = 200.0;
    surge(&mut scene, 1000, 2);
    (scene.sim.control_is_frozen, scene.speed.0) = (true, 1e6);
    assert!(surge(&mut scene, 1000, 4)[3] >= 990);
}

#[test]
fn a_call_whose_messages_need_the_parser_goes_on_under_a_flood_of_such_messages() {
    let mut sim = Sim::with_workers("emergency.max_rate = 100", 1);
    let invite = sim.pass(PHONE, &Sip::invite(SOS, PHONE).set("Call-ID", &"x".repeat(200)), ECSCF);
    let ok = sim.pass(ECSCF, &invite.respond(200), PHONE);
    let before = sim.forwarded(Class::EmergencyKnown);
    let again = ok.caller_sends("INVITE", PHONE).replace("sip:callee@callee.example.net", SOS);
    for request in [again, ok.caller_sends("BYE", PHONE)] {
        // Parsing takes no virtual time, so the worker is given none until its ring is full.
        let forged =
            (0..600).map(|number| phone(number << 8)).map(|at| (Sip::invite(BOB, &at).with("X: ~~~~"), at));
        for (message, source) in forged.chain([(request.clone(), PHONE.into())]) {
            sim.inject(source.parse().unwrap(), message.bytes);
            sim.workers[0].receive(sim.clock.now());
        }
        sim.advance(ms(20));
        assert_eq!(sim.seen(ECSCF), [request.kind()]);
    }
    assert!(sim.dropped(DropReason::Unparsed) > 100);
    assert_eq!(sim.forwarded(Class::EmergencyKnown), before + 2);
}

#[test]
fn a_callback_passes_a_storm_from_the_core() {
    let mut sim = Sim::with_workers("", 1);
    let to_phone = |method, number| Sip::request(method, &format!("sip:alice@{}", phone(number)), CORE);
    for method in ["NOTIFY", "INVITE"] {
        for number in 0..60_000 {
            sim.inject(CORE.parse().unwrap(), to_phone(method, 0).bytes);
            if number % 3000 == 2999 {
                sim.inject(
                    CORE.parse().unwrap(),
                    to_phone("INVITE", 1).with("Priority: psap-callback").bytes,
                );
            }
            if number % 100 == 99 {
                sim.advance(ms(1) / 4);
            }
        }
        sim.advance(ms(500));
        assert!(sim.take(&phone(0)).len() < 40_000);
        assert_eq!(sim.take(&phone(1)).len(), 20);
    }
}
