//! The parts of one message.

use super::*;

#[test]
fn ten_times_the_headers_or_the_method() {
    let mut sim = Sim::new("");
    sim.send(PHONE, &Sip::invite(SOS, PHONE).with(&["X: y"; 5120].join("\r\n")));
    assert_eq!(sim.drops(), [(DropReason::Malformed, 1)]);
    sim.send(PHONE, &Sip::request(&"X".repeat(640), SOS, PHONE));
    assert_eq!(sim.drops(), [(DropReason::NotSip, 1), (DropReason::Malformed, 1)]);
    assert_eq!(sim.seen(ECSCF), NOTHING);
    sim.run_whole_emergency_calls(PHONE);
}

#[test]
fn ten_times_a_urn_a_number_or_the_text_of_a_record() {
    let (mut sim, long) = (Sim::new(""), "x".repeat(2560));
    let invite = Sip::invite(&format!("{SOS}.fire.{long}"), PHONE).set("Call-ID", &long);
    let arrived = sim.pass(PHONE, &invite, ECSCF);
    assert_eq!(arrived.uri(), "urn:service:sos.fire");
    sim.pass(ECSCF, &arrived.respond(200), PHONE);
    let record = sim.records().remove(0);
    assert_eq!(["dialled", "call_id"].map(|field| record[field].as_str().unwrap().len()), [256; 2]);

    sim.pass(PHONE, &Sip::invite(&format!("tel:1{}12", "-".repeat(640)), PHONE), CORE);
}

#[test]
fn ten_times_the_marks_before_a_token_or_the_edges_own_routes() {
    let mut sim = Sim::new("");
    let (_, ok) = sim.call(PHONE, SOS, ECSCF);
    let info = ok.caller_sends("INFO", PHONE);
    let marked = info.replace("Max-Forwards", &format!("X: {}\r\nMax-Forwards", "~".repeat(320)));
    sim.transact(PHONE, &marked, ECSCF);

    let routes = format!("Route: {}", ["<sip:198.18.0.1;lr>"; 40].join(", "));
    let arrived = sim.pass(PHONE, &Sip::invite(SOS, PHONE).with(&routes), ECSCF);
    assert_eq!(arrived.all("Route").len(), 1);
    let arrived = sim.pass(PHONE, &Sip::invite(BOB, PHONE).with(&routes), CORE);
    assert_eq!(arrived.all("Route").concat().matches("198.18.0.1").count(), 36);
}

/// Nine times seven, since a file holds no more.
#[test]
fn of_sixty_four_silent_ecscfs_seven_are_tried() {
    let ecscfs: Vec<_> = (1..=64).map(|host| format!("198.18.1.{host}:5080")).collect();
    let mut sim = Sim::new(&format!("emergency.ecscf = {ecscfs:?}"));
    sim.send(PHONE, &Sip::invite(SOS, PHONE));
    sim.advance(ms(4600));
    assert_eq!(sim.seen(PHONE)[..2], ["100", "380"]);
    assert_eq!(ecscfs.iter().filter(|ecscf| !sim.take(ecscf).is_empty()).count(), 7);
}
