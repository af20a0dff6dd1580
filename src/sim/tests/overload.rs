//! Rates, floors, and what a shed request is told.

use std::collections::BTreeSet;

use super::*;

#[test]
fn a_phone_gets_503_with_a_spread_retry_after_and_a_proxy_without() {
    let from_phone = flood_of("INVITE", BOB);
    for (request, waits) in [(from_phone.clone(), 7), (from_phone.with("Via: SIP/2.0/UDP behind"), 0)] {
        let mut sim = Sim::with_workers("core.max_rate = 100", 1);
        sim.start_flood(&request, 50_000, 16);
        sim.advance(ms(1000));
        let answers = &sim.flood.as_ref().unwrap().answers;
        assert_near(answers.len() as u64, 1100, 5);
        assert!(
            answers.iter().all(|answer| answer.kind() == "503" && answer.bytes.len() < request.bytes.len())
        );
        assert_eq!(
            answers.iter().flat_map(|answer| answer.all("Retry-After")).collect::<BTreeSet<_>>().len(),
            waits
        );
    }
}

#[test]
fn a_503_is_never_larger_than_its_request() {
    let mut sim = Sim::with_workers("core.max_rate = 1", 1);
    sim.start_flood(
        &Sip::of(format!(
            "INVITE sip:a SIP/2.0\nv:SIP/2.0/UDP a\nf:a:b\nt:a:b\ni:{NUMBER}\nCSeq:1 INVITE\n\n"
        )),
        1000,
        1,
    );
    sim.advance(ms(1000));
    assert!(sim.dropped(DropReason::Shed) > 900 && sim.flood.unwrap().answers.is_empty());
}

#[test]
fn the_retransmission_of_a_request_that_was_let_in_never_gets_503() {
    let mut sim = Sim::new("core.max_rate = 1");
    let invite = Sip::invite(BOB, PHONE).with_body(&"x".repeat(100));
    for _ in 0..200 {
        sim.send(PHONE, &invite);
    }
    sim.advance(ms(3000));
    assert!(sim.dropped(DropReason::Shed) > 190);
    assert_eq!(sim.seen(PHONE), NOTHING);
}

#[test]
fn a_shed_emergency_request_gets_a_probe_and_then_380() {
    let mut sim = Sim::with_workers("emergency.max_rate = 10", 1);
    sim.start_flood(&flood_of("INVITE", SOS), 2000, 1 << 20);
    // This phone is louder than those of the flood.
    (0..20).for_each(|_| sim.send(PHONE, &Sip::request("INFO", SOS, PHONE)));
    let invite = Sip::invite(SOS, PHONE).with_body(&"a".repeat(150));
    for (wait, answer) in [(500, &["OPTIONS"][..]), (1000, &[]), (0, &["380"])] {
        sim.send(PHONE, &invite);
        assert_eq!(sim.seen(PHONE), answer);
        sim.advance(ms(wait));
    }
    assert!(sim.flood.as_ref().unwrap().answers.iter().all(|answer| answer.kind() != "503"));
    assert!(sim.records().iter().any(|record| record["reason"] == "overload" && record["source"] == PHONE));
}

#[test]
fn registered_phones_come_first_but_leave_a_floor_for_others_to_register() {
    let mut sim = Sim::with_workers("core.max_rate = 1000", 1);
    sim.register_alice();
    sim.start_flood(&flood_of("REGISTER", "sip:ims.example.net"), 20_000, 1000);
    for _ in 0..8000 {
        sim.inject(PHONE.parse().unwrap(), Sip::invite(BOB, PHONE).bytes);
        sim.advance(ms(1) / 2);
    }
    let seconds = (sim.now().nanos() + 500_000_000) / 1_000_000_000;
    assert_near(sim.flood_at(CORE), 100 * seconds, 10);
    assert_near(sim.take(CORE).len() as u64, 900 * seconds, 10);
}

#[test]
fn emergency_registers_have_a_reserved_and_capped_part() {
    let mut sim = Sim::with_workers("core.max_rate = 1000", 1);
    sim.start_flood(&flood_of("REGISTER", "sip:ims.example.net").set("Contact", "<sip:a;sos>"), 20_000, 1000);
    for number in 0..8000 {
        sim.inject(phone(number).parse().unwrap(), Sip::register(ALICE, &phone(number)).bytes);
        sim.advance(ms(1) / 2);
    }
    assert_near(sim.flood_at(CORE), 800, 10);
    assert_near(sim.take(CORE).len() as u64, 3200, 10);
}

#[test]
fn goodput_holds_from_no_overload_to_a_hundredfold() {
    for times in [1, 2, 10, 100] {
        let mut sim = Sim::with_workers("core.max_rate = 2000", 2);
        sim.start_flood(&flood_of("INVITE", BOB), 2000 * times, 1000);
        sim.advance(ms(1000));
        assert_near(sim.flood_at(CORE), 2000, 4);
    }
}

/// Offers 2,000 INVITEs a second, each from its own phone, and gives how many reach the core in the last second.
fn rate_at_core(sim: &mut Sim, seconds: u64) -> u64 {
    let start = sim.now();
    for number in 0..2000 * seconds {
        if number % 2000 == 0 {
            sim.inboxes.clear();
        }
        sim.inject(phone(number).parse().unwrap(), Sip::invite(BOB, &phone(number)).bytes);
        sim.advance(start + ms(number + 1) / 2 - sim.now());
    }
    sim.take(CORE).len() as u64
}

#[test]
fn a_core_that_says_503_gets_what_it_can_take_until_it_recovers() {
    let (mut sim, mut free_at) = (Sim::with_workers("", 1), crate::time::Time::default());
    sim.answer_at(CORE, move |invite| {
        let has_room = free_at < invite.at + ms(20);
        free_at = free_at.max(invite.at) + ms(if has_room { 2 } else { 0 });
        vec![invite.respond(if has_room { 200 } else { 503 })]
    });
    assert_near(rate_at_core(&mut sim, 3), 500, 15);
    sim.answer_at(CORE, |invite| vec![invite.respond(200)]);
    assert_near(rate_at_core(&mut sim, 5), 2000, 2);
}

#[test]
fn rfc_7339_feedback_lowers_the_ordinary_rate_while_it_is_valid() {
    let mut sim = Sim::with_workers("", 1);
    sim.answer_at(CORE, |invite| {
        vec![invite.respond(200).replace(";oc;", ";oc=60;oc-validity=500;oc-seq=1700000000.125;")]
    });
    assert_near(rate_at_core(&mut sim, 2), 800, 10);
    sim.pass(PHONE, &Sip::invite(SOS, PHONE), ECSCF);
    sim.answer_at(CORE, |invite| vec![invite.respond(200)]);
    assert_near(rate_at_core(&mut sim, 2), 2000, 2);
}

#[test]
fn each_next_hop_gets_what_its_own_feedback_asks_for() {
    let other = "198.18.0.9:5070";
    for (asked, expected) in [([80, 0], [200, 1000]), ([60, 20], [400, 800]), ([100, 0], [0, 1000])] {
        let mut sim = Sim::with_workers("core.next_hops = ['198.18.0.2:5070', '198.18.0.9:5070']", 1);
        for (hop, percent) in [CORE, other].into_iter().zip(asked) {
            let feedback = format!(";oc={percent};oc-validity=5000;oc-seq=1.0;");
            sim.answer_at(hop, move |invite| vec![invite.respond(200).replace(";oc;", &feedback)]);
        }
        assert_near(rate_at_core(&mut sim, 2), expected[0], 20);
        assert_near(sim.take(other).len() as u64, expected[1], 10);
    }
}

#[test]
fn a_phone_cannot_give_feedback_for_the_core() {
    let mut sim = Sim::with_workers("", 1);
    let ok = sim.pass(CORE, &Sip::invite("sip:alice@192.0.2.10", CORE), PHONE).respond(200);
    sim.pass(PHONE, &ok.replace(";tk=", ";oc=100;oc-validity=60000;tk="), CORE);
    assert_near(rate_at_core(&mut sim, 1), 2000, 2);
}

#[test]
fn a_peer_that_asks_is_told_how_much_to_hold_back() {
    let mut sim = Sim::with_workers("core.max_rate = 1000", 1);
    let told = |sim: &mut Sim| {
        let invite =
            sim.pass(PHONE, &Sip::invite(BOB, PHONE).replace(";rport", ";oc;oc-algo=\"rate,loss\""), CORE);
        let ringing = sim.pass(CORE, &invite.respond(180), PHONE);
        let (percent, rest) = ringing.header("Via").split_once(";oc=").unwrap().1.split_once(';').unwrap();
        assert!(rest.starts_with("oc-algo=\"loss\";oc-validity=") && rest.contains(";oc-seq="), "{rest}");
        percent.parse::<u8>().unwrap()
    };
    assert_eq!(told(&mut sim), 0);
    sim.start_flood(&flood_of("INVITE", BOB), 4000, 4);
    sim.advance(ms(1000));
    assert!(told(&mut sim) >= 75);
}

/// Each phone repeats its REGISTER by Timer E. It starts again after a 503's Retry-After, or 30 to 60 s after
/// Timer F (RFC 5626 §4.5). The core challenges it.
#[test]
fn a_hundred_thousand_phones_register_at_once_and_no_emergency_is_lost() {
    const PHONES: u64 = 100_000;
    let mut sim = Sim::with_workers("core.max_rate = 2000\nsip.max_registrations = 200000", 1);
    sim.answer_at(CORE, |register| {
        vec![register.respond(if register.all("Authorization").is_empty() { 401 } else { 200 })]
    });
    sim.answer_at(ECSCF, |invite| vec![invite.respond(200)]);
    let template = Sip::register(ALICE, "SOURCE")
        .set("Call-ID", "SOURCE")
        .with("User-Agent: a phone whose REGISTER is longer than a 503");
    // When each phone sends next, whether it has been challenged, and how often it has sent.
    let mut timers: BTreeSet<_> = (0..PHONES).map(|number| (sim.now() + ms(number) / 200, number)).collect();
    let mut phones: Vec<_> = timers.iter().map(|(due, _)| (*due, false, 0)).collect();
    let (mut emergencies, mut at_ecscf, mut at_core) = (0, 0, [0; 240]);
    while !timers.is_empty() {
        assert!(sim.now().seconds() < 240, "{} phones are left", timers.len());
        while let Some(&(_, number)) = timers.first().filter(|(due, _)| *due <= sim.now()) {
            timers.pop_first();
            let (due, challenged, sent) = &mut phones[number as usize];
            let register = template.replace("SOURCE", &phone(number));
            sim.inject(
                phone(number).parse().unwrap(),
                if *challenged { register.with("Authorization: Digest x=y") } else { register }.bytes,
            );
            *sent = (*sent + 1) % 11;
            *due = sim.now()
                + ms(if *sent == 0 { 30_000 + number * 7919 % 30_000 } else { 250 << (*sent).min(4) });
            timers.insert((*due, number));
        }
        sim.advance(ms(1));
        if sim.now().nanos() / 100_000_000 > emergencies {
            let source = phone(PHONES + emergencies);
            let register = registration::for_emergency(&source);
            let authorized = register.with("Authorization: Digest x=y");
            // It repeats nothing, and calls for help both before it has registered and after.
            sim.answer_at(&source, move |answer| match (answer.kind(), answer.header("CSeq")) {
                ("401", _) => vec![authorized.clone()],
                ("200", "1 REGISTER") => vec![Sip::invite(SOS, "10.0.0.1")],
                _ => vec![],
            });
            sim.inject(source.parse().unwrap(), register.bytes);
            sim.inject(source.parse().unwrap(), Sip::invite(SOS, &source).bytes);
            emergencies += 1;
        }
        sim.take(CORE).iter().for_each(|register| at_core[register.at.seconds() as usize] += 1);
        at_ecscf += sim.take(ECSCF).len() as u64;
        for (address, answers) in std::mem::take(&mut sim.inboxes) {
            let std::net::IpAddr::V4(ip) = address.ip() else { continue };
            let number = u64::from(ip.to_bits().wrapping_sub(u32::from_be_bytes([100, 64, 0, 0])));
            let Some((due, challenged, sent)) = phones.get_mut(number as usize) else { continue };
            let answer = answers.last().unwrap();
            if timers.remove(&(*due, number)) && answer.kind() != "200" {
                let wait = answer.all("Retry-After").first().map_or(0, |seconds| seconds.parse().unwrap());
                (*due, *challenged, *sent) = (sim.now() + ms(1000 * wait), answer.kind() == "401", 0);
                timers.insert((*due, number));
            }
        }
    }
    sim.advance(ms(50));
    at_ecscf += sim.take(ECSCF).len() as u64;
    let registrations = sim.control.status().registrations.each_ref().map(|count| count.get());
    assert_eq!((registrations, at_ecscf), ([PHONES, emergencies], 2 * emergencies));
    // The rate, and the gate's burst.
    assert!(at_core.iter().all(|count| *count <= 2100), "{at_core:?}");
    println!("all were registered after {} s", sim.now().seconds());
}
