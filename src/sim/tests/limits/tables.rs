//! Registrations, SAs, supervision and Rx.

use super::super::ipsec::DPDK;
use super::super::table::flow_of;
use super::*;
use crate::control::RxEvent;
use crate::pipeline::security::MOST_OFFERED;
use crate::pipeline::{EMERGENCY_REGISTRATIONS, Rank};
use crate::sim::pcrf::Pcrf;

fn overfill_registrations(most: u64) {
    let mut sim = Sim::with_workers(&format!("sip.max_registrations = {most}"), 1);
    sim.enrol(0..10 * most, Rank::Ordinary);
    assert_eq!(sim.registrations(), [most, 0]);
    assert_eq!(sim.control.status().registrations_refused.get(), 9 * most);
    assert_eq!(sim.pass(&phone(0), &Sip::invite(BOB, &phone(0)), CORE).all("P-Asserted-Identity").len(), 1);
    sim.run_whole_emergency_calls(&phone(10 * most - 1));
}

#[test]
fn ten_times_a_small_table_of_registrations() {
    overfill_registrations(1000);
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_registrations() {
    overfill_registrations(1 << 20);
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_emergency_registrations() {
    let (mut sim, most) = (Sim::new("emergency.anonymous = 'reject'"), EMERGENCY_REGISTRATIONS as u64);
    sim.enrol(0..10 * most, Rank::Emergency);
    assert_eq!(sim.registrations(), [0, most]);
    for newest in 10 * most - 1000..10 * most {
        sim.call(&phone(newest), SOS, ECSCF);
    }
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_users_on_a_flow() {
    let mut sim = Sim::new("sip.max_registrations = 20000");
    sim.answer_at(CORE, |register| vec![register.respond(200)]);
    let user = |number| (PHONE.into(), Sip::register(&format!("user{number}@ims.example.net"), PHONE));
    sim.pour(ms(1), (0..10_240).map(user));
    assert_eq!(sim.registrations(), [1024, 0]);
    assert_eq!(sim.control.status().registrations_refused.get(), 9 * 1024);
    sim.run_whole_emergency_calls(PHONE);
}

#[test]
fn ten_times_what_a_registration_holds() {
    let mut sim = Sim::new("");
    let identities: Vec<_> = (0..160).map(|number| format!("<sip:{number}@ims.example.net>")).collect();
    let associated = format!("P-Associated-URI: <sip:{}@a>, {}", "x".repeat(2560), identities.join(", "));
    let route = format!("Service-Route: <sip:{}@198.18.0.2:5070;lr>", "x".repeat(20_480));
    sim.register(PHONE, &Sip::register(ALICE, PHONE), &[&associated, &route]);
    for (preferred, asserted) in [(15, 15), (16, 0)] {
        let invite =
            Sip::invite(BOB, PHONE).with(&format!("P-Preferred-Identity: {}", identities[preferred]));
        let arrived = sim.pass(PHONE, &invite, CORE);
        assert_eq!(arrived.header("P-Asserted-Identity"), identities[asserted]);
        assert!(!arrived.text().contains("xxx"));
    }
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_challenges() {
    let mut sim = Sim::with_workers(DPDK, 1);
    assert!((0..640).all(|number| sim.offer(flow_of(0), 1000 + 2 * number, false)));
    assert_eq!(sim.shared.associations.len(), 64);
    for number in 1..=20 * MOST_OFFERED as u64 {
        assert!(sim.offer(flow_of(number), 1000, number % 2 == 0));
    }
    assert_eq!(sim.shared.associations.len(), 2 * MOST_OFFERED);
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_sas() {
    let mut sim = Sim::with_workers(DPDK, 1);
    let most = 2 * (sim.config.sip.max_registrations + MOST_OFFERED + EMERGENCY_REGISTRATIONS);
    for flow in (0..10 * most as u64).map(flow_of) {
        if sim.offer(flow, 1000, false) {
            sim.prove(flow, 1000);
        }
    }
    assert_eq!(sim.shared.associations.len(), most);
    assert_eq!(sim.control.status().registrations_refused.get(), 9 * most as u64);
    sim.run_whole_emergency_calls(PHONE);
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_tables_of_calls() {
    let mut sim = Sim::new("");
    let (shared, now) = (&sim.shared, sim.now());
    let tables = [
        (&shared.callbacks, 1 << 17),
        (&shared.emergency_calls, 1 << 18),
        (&shared.attempts, 1 << 19),
        (&shared.admitted, 1 << 20),
    ];
    for (table, places) in tables {
        (0..10 * places).for_each(|key: u64| table.put(shared.keys.digest(&key.to_be_bytes()), 0, now, 3600));
        assert_eq!(table.fill(now), 1.0);
    }
    sim.run_whole_emergency_calls(PHONE);
    let (_, ok) = sim.call(PHONE, BOB, CORE);
    sim.transact(PHONE, &ok.caller_sends("BYE", PHONE), CORE);
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_calls_under_supervision_and_on_rx() {
    const CALLS: u64 = 81_920;
    for (keys, most) in [("", 4096), (KNOWN, 8192)] {
        let mut sim = Sim::new(&format!("rx.pcrfs = '10.0.0.1'\nrx.host = 'pcscf.ims.example.net'\n{keys}"));
        sim.control.dial_with(<[Pcrf; 2]>::default());
        sim.advance(ms(10));
        sim.ring(CALLS, us(100), "");
        let status = sim.control.status();
        assert_eq!([status.calls_supervised.get(), status.calls_unsupervised.get()], [most, CALLS - most]);
        let without_bearer = status.rx.events[RxEvent::NoRoom as usize].get();
        assert_eq!([status.rx.sessions[0].get(), without_bearer], [most, CALLS - most]);
        // Nobody has read the records.
        assert!(sim.events.len() == 8192 && status.records_dropped.get() > CALLS / 2);
        sim.run_whole_emergency_calls(PHONE);
    }
}

#[test]
fn ten_times_the_bytes_under_supervision() {
    const BYTES: u64 = 60_000;
    let mut sim = Sim::new(KNOWN);
    sim.ring(10 * (16 << 20) / BYTES, ms(1), &"x".repeat(BYTES as usize));
    assert_near(sim.control.status().calls_supervised.get(), (16 << 20) / BYTES, 3);
    sim.run_whole_emergency_calls(PHONE);
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_refusals_remembered() {
    let mut sim = Sim::new("emergency.anonymous = 'reject'");
    let records = |sim: &mut Sim, invites: &[(String, Sip)]| {
        sim.pour(ms(1), invites.iter().cloned());
        sim.records().len()
    };
    let call = |number| (phone(number), Sip::invite(SOS, &phone(number)));
    let invites: Vec<_> = (0..40_960).map(call).collect();
    assert!(invites.chunks(4096).all(|invites| records(&mut sim, invites) == 4096));
    assert_eq!([records(&mut sim, &invites[9 * 4096..]), records(&mut sim, &invites[..1])], [0, 1]);
}

#[test]
fn ten_times_the_servers_of_the_ecscfs() {
    let mut sim = Sim::new("");
    let first = sim.config.emergency.ecscf[0].servers[0];
    let server = |port| crate::config::Server { address: (first.address.ip(), port).into(), ..first };
    sim.config.emergency.ecscf[0].servers = (5080..5080 + 640).map(server).collect();
    sim.shared.reload(&sim.config);
    sim.advance(ms(6));
    assert_eq!(sim.shared.policy().ecscfs.len(), 64);
    sim.run_whole_emergency_calls(PHONE);
}
