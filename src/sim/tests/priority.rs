//! Priority and rate go to all that is owed them, and to nothing else.

use super::*;

/// As a phone might draw it by chance: it starts as a token does.
const LIKE_A_TOKEN: &str = "~Fq3xk-9aZ";
/// It has all of a token's shape, and stands before the real one.
const DECOY: &str = "\r\nReply-To: <sip:~EAACAAAAUgATxMAAAgoAE9jGEgAD0000000000000000@a>\r\nMax-Forwards";

#[test]
fn a_tag_or_call_id_that_starts_like_a_token_does_not_hide_the_real_one() {
    let mut sim = Sim::new("");
    let from = format!("<sip:alice@ims.example.net>;tag={LIKE_A_TOKEN}");
    let invite =
        sim.pass(PHONE, &Sip::invite(SOS, PHONE).set("From", &from).set("Call-ID", LIKE_A_TOKEN), ECSCF);
    let from_first =
        invite.respond(200).without("From").replace("Reason\r\n", &format!("OK\r\nFrom: {from}\r\n"));
    let ok = sim.pass(ECSCF, &from_first, PHONE);
    sim.transact(PHONE, &ok.caller_sends("INVITE", PHONE), ECSCF);
    assert_eq!(sim.forwarded(Class::EmergencyKnown), 3);
}

#[test]
fn a_call_id_that_was_let_in_pays_for_seven_requests_without_a_token() {
    for (uri, hop, [under_way, new]) in [
        (BOB, CORE, [Class::Established, Class::Unknown]),
        (SOS, ECSCF, [Class::EmergencyKnown, Class::EmergencyNew]),
    ] {
        let mut sim = Sim::new("");
        let call = sim.pass(PHONE, &Sip::invite(uri, PHONE), hop);
        for number in 0..20 {
            let info = Sip::request("INFO", BOB, &phone(number)).set("Call-ID", call.header("Call-ID"));
            sim.pass(&phone(number), &info, hop);
        }
        assert_eq!([under_way, new].map(|class| sim.forwarded(class)), [7, 1 + 13]);
    }
}

#[test]
fn a_request_with_a_token_goes_before_quieter_ones_without() {
    let mut sim = Sim::with_workers("", 1);
    let (_, ok) = sim.call(PHONE, SOS, ECSCF);
    let forged = sim.pass(&phone(0), &Sip::invite(SOS, &phone(0)), ECSCF);
    for number in 1..5 {
        let info = Sip::request("INFO", BOB, &phone(number)).set("Call-ID", forged.header("Call-ID"));
        sim.inject(phone(number).parse().unwrap(), info.bytes);
    }
    sim.send(PHONE, &ok.caller_sends("UPDATE", PHONE));
    assert_eq!(sim.seen(ECSCF), ["UPDATE", "INFO", "INFO", "INFO", "INFO"]);
}

#[test]
fn test_calls_get_only_what_emergency_calls_leave_of_their_rate() {
    let mut sim = Sim::with_workers("core.max_rate = 5000\nemergency.max_rate = 500", 1);
    sim.answer_at(ECSCF, |invite| vec![invite.respond(200)]);
    sim.start_flood(&flood_of("INVITE", "urn:service:test.sos"), 10_000, 1000);
    for number in 0..200 {
        sim.inject(phone(number).parse().unwrap(), Sip::invite(SOS, &phone(number)).bytes);
        sim.advance(ms(5));
        assert_eq!(sim.seen(&phone(number)), ["200"]);
    }
    assert_near(sim.flood_at(ECSCF), 300, 10);
}

#[test]
fn an_options_for_the_edge_goes_no_further_whatever_call_it_names() {
    let mut sim = Sim::new("");
    for (uri, hop) in [(BOB, CORE), (SOS, ECSCF)] {
        let (_, ok) = sim.call(PHONE, uri, hop);
        let options =
            ok.caller_sends("OPTIONS", PHONE).replace("sip:callee@callee.example.net", "sip:198.18.0.1");
        let hidden = options.replace("\r\nMax-Forwards", DECOY);
        assert_eq!(sim.refusal(PHONE, &hidden), "200");
        assert_eq!(sim.refusal(PHONE, &options.without("Route")), "200");
        assert_eq!(sim.refusal(PHONE, &hidden.without("From")), "400");
    }
}

#[test]
fn an_ordinary_token_does_not_take_an_emergency_requests_priority_to_the_core() {
    let mut sim = Sim::new("");
    let (_, ok) = sim.call(PHONE, BOB, CORE);
    let invite = ok.caller_sends("INVITE", PHONE).replace("sip:callee@callee.example.net", SOS);
    sim.pass(PHONE, &invite.replace("\r\nMax-Forwards", DECOY), ECSCF);
}

#[test]
fn a_stall_of_the_machine_is_not_paid_back_by_later_emergency_calls() {
    let mut sim = Sim::with_workers("", 1);
    sim.start_flood(&Sip::of([0xa5; 900]), 400_000, 256);
    sim.workers[0].port().stall = ms(8);
    sim.inject(phone(0).parse().unwrap(), Sip::invite(SOS, &phone(0)).bytes);
    sim.advance(ms(1));
    // This one is at the head of the backlog that the stall has left.
    let sent_at = sim.now();
    sim.inject(PHONE.parse().unwrap(), Sip::invite(SOS, PHONE).bytes);
    sim.advance(ms(50));
    let delay = sim.take(ECSCF)[1].at - sent_at;
    assert!(delay < ms(2), "{delay:?}");
}
