//! Rings, rates, and how many sources a worker tells apart.

use super::*;

/// Ten times the largest ring, or more, stays behind at 400,000 messages a second.
const FLOOD: u64 = 80_000;

fn overfill(sim: &mut Sim, class: Class, places: u64, nth: impl Fn(u64) -> (String, Sip)) {
    let (start, mut most) = (sim.now(), 0);
    for number in 0..FLOOD {
        let (source, message) = nth(number);
        sim.inject(source.parse().unwrap(), message.bytes);
        if number % 100 == 99 {
            sim.advance(start + us(5 * number / 2) - sim.now());
            most = most.max(sim.counters.waiting[class as usize].get());
        }
    }
    // What has no room among the others waits for its refusal, in a ring of 512.
    assert!(
        (places * 9 / 10..=places + 512).contains(&most),
        "{class:?}: {most} of {places}; {:?}",
        sim.drops()
    );
    assert!(sim.counters.shed[class as usize].get() >= 10 * places, "{class:?}: {:?}", sim.drops());
    // Whatever was let in has timed out by then.
    sim.advance(ms(40_000));
    assert!(sim.counters.waiting.iter().all(|count| count.get() == 0));
    sim.inboxes.clear();
    sim.run_whole_emergency_calls(PHONE);
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_each_ring_of_a_worker() {
    let edge = |keys| Sim::with_workers(keys, 1);
    let new = |method: &'static str, uri: &'static str| {
        move |number| (phone(number % 1000), Sip::request(method, uri, &phone(number % 1000)))
    };
    overfill(&mut edge(KNOWN), Class::EmergencyKnown, 2048, new("INVITE", SOS));
    overfill(&mut edge(""), Class::EmergencyNew, 2048, new("INVITE", SOS));
    overfill(&mut edge(""), Class::EmergencyNew, 512, |number| {
        let (source, register) = new("REGISTER", "sip:ims.example.net")(number);
        (source, register.set("Contact", "<sip:alice@192.0.2.10;sos>"))
    });
    // The core's requests wait for the parser first, where its first lane has half of the ring.
    overfill(&mut edge(""), Class::Established, 1024, |_| {
        (CORE.into(), Sip::invite(&format!("sip:alice@{PHONE}"), CORE).with("Priority: psap-callback"))
    });
    overfill(&mut edge(""), Class::Unknown, 2048, new("INVITE", BOB));
    overfill(&mut edge(""), Class::Unknown, 512, new("OPTIONS", "sip:198.18.0.1"));

    let mut sim = edge("");
    sim.enrol(0..1000, crate::pipeline::Rank::Ordinary);
    overfill(&mut sim, Class::Registered, 2048, new("INVITE", BOB));

    for (uri, hop, class, places) in
        [(SOS, ECSCF, Class::EmergencyKnown, 2048), (BOB, CORE, Class::Established, 4096)]
    {
        let mut sim = edge("");
        let calls: Vec<_> = (0..1000).map(|number| sim.call(&phone(number), uri, hop).1).collect();
        overfill(&mut sim, class, places, |number| {
            let source = phone(number % 1000);
            (source.clone(), calls[number as usize % 1000].caller_sends("INFO", &source))
        });
    }
}

#[test]
fn ten_times_the_time_in_a_ring() {
    const BURSTS: u64 = 10;
    const OFFERED: u64 = BURSTS * crate::pipeline::BURST as u64;
    for (uri, class, limit) in [(SOS, Class::EmergencyNew, ms(1500)), (BOB, Class::Unknown, ms(400))] {
        for stall in [limit - ms(50), limit + ms(50), 10 * limit] {
            let mut sim = Sim::with_workers("workers.ordinary_share = 0.25", 1);
            sim.advance(ms(1));
            for source in (0..OFFERED).map(phone) {
                sim.inject(source.parse().unwrap(), Sip::invite(uri, &source).bytes);
            }
            (0..BURSTS).for_each(|_| _ = sim.workers[0].turn(&sim.clock));
            let waiting = OFFERED - sim.forwarded(class);
            assert!(waiting >= OFFERED / 2, "{class:?}: {waiting}");
            sim.clock.spend(stall);
            sim.advance(ms(20));
            let shed = if stall > limit { waiting } else { 0 };
            let counted = (sim.counters.shed[class as usize].get(), sim.forwarded(class));
            assert_eq!(counted, (shed, OFFERED - shed), "{class:?} after {stall:?}");
        }
    }
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_sources() {
    for (uri, sources) in [(SOS, 2_700_000), (BOB, 330_000)] {
        let mut sim = Sim::with_workers("core.max_rate = 5000\nemergency.max_rate = 2000", 1);
        sim.register_alice();
        sim.start_flood(&flood_of("INVITE", uri), 300_000, sources);
        sim.advance(ms(sources / 300));
        sim.run_whole_emergency_calls(PHONE);
        assert_eq!(sim.workers[0].port().missed, 0);
    }
}

#[test]
fn ten_times_the_rates_of_refusals() {
    let shed = ("core.max_rate = 1", flood_of("INVITE", BOB), 1000);
    let faulty = ("", flood_of("INVITE", BOB).set("Max-Forwards", "0"), 2000);
    for (keys, flood, most) in [shed, faulty] {
        let mut sim = Sim::with_workers(keys, 1);
        sim.start_flood(&flood, 10 * most, 4096);
        sim.advance(ms(500));
        sim.flood.as_mut().unwrap().answers.clear();
        sim.advance(ms(1000));
        assert_near(sim.flood.as_ref().unwrap().answers.len() as u64, most.into(), 5);
        sim.run_whole_emergency_calls(PHONE);
    }
}

#[test]
fn ten_times_the_rings_to_the_control_thread() {
    const CALLS: u64 = 20_480;
    let mut sim = Sim::with_workers("", 1);
    sim.advance(ms(1));
    sim.control_is_frozen = true;
    sim.pour(us(10), (0..CALLS).map(|number| (phone(number), Sip::invite(SOS, &phone(number)))));
    assert_eq!(sim.forwarded(Class::EmergencyNew), CALLS);
    assert!(sim.counters.control_overflow.get() >= CALLS - 2048);

    let mut sim = Sim::with_workers("", 1);
    sim.advance(ms(1));
    sim.control_is_frozen = true;
    sim.answer_at(CORE, |register| vec![register.respond(200)]);
    sim.pour(us(20), (0..CALLS / 2).map(|number| (phone(number), Sip::register(ALICE, &phone(number)))));
    assert!(sim.counters.control_overflow.get() >= CALLS / 2 - 1024, "{:?}", sim.drops());

    // Emergency registrations have a ring of their own. By now the workers have noticed the stall.
    sim.advance(ms(1000));
    let before = sim.counters.control_overflow.get();
    let register = |number| {
        let (source, user) = (phone(CALLS + number), format!("user{number}@ims.example.net"));
        let register = Sip::register(&user, &source).set("Contact", &format!("<sip:{source};sos>"));
        (source, register)
    };
    sim.pour(us(100), (1..2560).map(register));
    let (source, last) = register(0);
    assert_eq!(sim.pass(&source, &last, &source).kind(), "200");
    assert_eq!(sim.counters.control_overflow.get() - before, 9 * 256);
    sim.control_is_frozen = false;
    sim.advance(ms(100));
    assert_eq!(sim.registrations()[1], 256);
    sim.inboxes.clear();
    sim.run_whole_emergency_calls(PHONE);
}

#[test]
fn ten_times_the_ring_from_the_control_thread() {
    let mut sim = Sim::new(KNOWN);
    let flow = crate::pipeline::Flow::udp(0, CORE.parse::<std::net::SocketAddr>().unwrap().into());
    let post = |_: &u32| sim.shared.outbox.post((flow, crate::pipeline::Urgency::Ordinary), &[b"\r\n"]);
    assert_eq!((0..10_240).filter(post).count(), 1024);
    sim.advance(ms(10));
    assert_eq!(sim.take(CORE).len(), 1024);
    sim.run_whole_emergency_calls(PHONE);
}

#[test]
fn ten_times_what_one_call_may_send() {
    let mut sim = Sim::with_workers("emergency.max_rate = 100", 1);
    let (_, ok) = sim.call(PHONE, SOS, ECSCF);
    sim.pour(ms(1), (0..3000).map(|_| (PHONE.into(), ok.caller_sends("INFO", PHONE))));
    assert!(sim.forwarded(Class::EmergencyKnown) < 700, "{}", sim.forwarded(Class::EmergencyKnown));
    sim.call("192.0.2.20:5060", SOS, ECSCF);
}
