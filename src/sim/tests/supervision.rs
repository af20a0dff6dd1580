//! Retransmission, failover and records (TS 24.229 §5.2.10.4 step 6).

use serde_json::json;

use super::*;

impl Sim {
    /// Gives the INVITE as it was sent, and as the first E-CSCF got it.
    fn dial(&mut self) -> (Sip, Sip) {
        let sent = Sip::invite("tel:112", PHONE);
        let first = self.pass(PHONE, &sent, ECSCF);
        self.advance(ms(150));
        assert_eq!(self.seen(PHONE), ["100"]);
        (sent, first)
    }

    fn closes_port(&mut self, address: &str) {
        self.shared
            .report_unreachable(crate::net::Endpoint::from(address.parse::<std::net::SocketAddr>().unwrap()));
        self.advance(ms(4));
    }
}

#[test]
fn a_failure_is_acknowledged_unseen_and_the_next_ecscf_tried() {
    for code in [302, 380, 480, 500, 503] {
        let mut sim = Sim::new("");
        let (_, first) = sim.dial();
        let ack = sim.pass(ECSCF, &first.respond(code), ECSCF);
        assert_eq!(
            (ack.kind(), ack.branch(), ack.header("To")),
            ("ACK", first.branch(), "<tel:112>;tag=callee")
        );
        assert_eq!(sim.pass(ECSCF, &first.respond(code), ECSCF).text(), ack.text());

        let second = sim.one(ECSCF_2);
        assert_ne!(second.branch(), first.branch());
        assert_eq!(second.all("Route"), ["<sip:198.18.0.4:5080;lr>"]);
        let ok = sim.pass(ECSCF_2, &second.respond(200), PHONE);
        sim.transact(PHONE, &ok.caller_sends("BYE", PHONE), ECSCF_2);
        sim.transact(PHONE, &ok.caller_sends("BYE", PHONE).without("Route"), ECSCF_2);
    }
}

#[test]
fn any_other_failure_is_the_callers_to_see() {
    let mut sim = Sim::new("");
    let (sent, first) = sim.dial();
    let busy = sim.pass(ECSCF, &first.respond(486), PHONE);
    assert_eq!(sim.pass(PHONE, &sent.ack(&busy), ECSCF).branch(), first.branch());
    sim.advance(ms(6000));
    assert!(sim.inboxes.is_empty());
}

#[test]
fn a_silent_ecscf_is_asked_again_and_then_left() {
    let mut sim = Sim::new("");
    let (sent, first) = sim.dial();
    sim.advance(ms(1340));
    assert_eq!((sim.one(ECSCF).text(), sim.seen(ECSCF_2)), (first.text(), vec![]));
    sim.advance(ms(20));
    let second = sim.one(ECSCF_2);

    // A retransmission, a CANCEL and an ACK follow the attempt that is live.
    assert_eq!(sim.pass(PHONE, &sent, ECSCF_2).text(), second.text());
    sim.send(ECSCF_2, &second.respond(100));
    sim.send(ECSCF_2, &second.respond(180));
    assert_eq!(sim.seen(PHONE), ["100", "180"]);
    sim.advance(ms(60_000));
    assert_eq!(sim.transact(PHONE, &sent.cancel(), ECSCF_2).branch(), second.branch());
    let terminated = sim.pass(ECSCF_2, &second.respond(487), PHONE);
    assert_eq!(sim.pass(PHONE, &sent.ack(&terminated), ECSCF_2).branch(), second.branch());
    assert_eq!((sim.seen(ECSCF), &sim.records()[0]["outcome"]), (vec![], &json!("cancelled")));
}

#[test]
fn an_abandoned_attempt_that_wakes_up_is_cancelled_unseen() {
    let mut sim = Sim::new("");
    let (_, first) = sim.dial();
    sim.advance(ms(1600));
    sim.take(ECSCF);
    let cancel = sim.pass(ECSCF, &first.respond(180), ECSCF);
    assert_eq!((cancel.kind(), cancel.branch()), ("CANCEL", first.branch()));
    sim.send(ECSCF, &cancel.respond(200));
    assert_eq!(sim.pass(ECSCF, &first.respond(487), ECSCF).kind(), "ACK");
    sim.advance(ms(2000));
    assert_eq!([sim.seen(PHONE), sim.seen(ECSCF)].concat(), NOTHING);
}

#[test]
fn every_2xx_is_relayed_even_a_late_one() {
    let mut sim = Sim::new("");
    let (_, first) = sim.dial();
    sim.advance(ms(1600));
    sim.take(ECSCF);
    let second = sim.one(ECSCF_2);
    sim.pass(ECSCF_2, &second.respond(180), PHONE);
    let late = sim.pass(ECSCF, &first.respond(200), PHONE);
    assert_eq!(sim.seen(ECSCF_2), ["CANCEL"]);
    sim.pass(PHONE, &late.caller_sends("ACK", PHONE), ECSCF);
    let crossed = sim.pass(ECSCF_2, &second.respond(200), PHONE);
    sim.pass(PHONE, &crossed.caller_sends("ACK", PHONE), ECSCF_2);
}

#[test]
fn when_all_fail_the_caller_has_380_within_five_seconds() {
    for count in [1, 2, 5, 9] {
        let ecscfs: Vec<_> = (0..count).map(|number| format!("198.18.0.{}:5080", 3 + number)).collect();
        let mut sim = Sim::new(&format!("emergency.ecscf = {ecscfs:?}"));
        let (sent, _) = sim.dial();
        sim.advance(ms(4750));
        let redirect = sim.one(PHONE);
        assert_eq!(
            (redirect.kind(), redirect.all("Via").len(), redirect.header("Contact")),
            ("380", 1, "<urn:service:sos>")
        );
        assert_eq!(
            ecscfs.iter().filter(|ecscf| ecscf == &ECSCF || !sim.take(ecscf).is_empty()).count(),
            count.min(7)
        );

        sim.advance(ms(200));
        assert_eq!(sim.seen(PHONE), ["380"]);
        sim.take(ECSCF);
        sim.send(PHONE, &sent.ack(&redirect));
        sim.advance(ms(40_000));
        assert!(sim.inboxes.is_empty());
        assert_eq!(sim.control.status().calls_supervised.get(), 0);
    }
}

#[test]
fn a_message_fails_over_without_100_or_ack() {
    let mut sim = Sim::new("");
    let first = sim.pass(PHONE, &Sip::request("MESSAGE", SOS, PHONE).with_body("help"), ECSCF);
    let second = sim.pass(ECSCF, &first.respond(503), ECSCF_2);
    assert_eq!((second.body(), sim.pass(ECSCF_2, &second.respond(503), PHONE).kind()), ("help", "380"));
    sim.advance(ms(5000));
    assert!(sim.inboxes.is_empty());
}

#[test]
fn a_cancel_during_silence_ends_the_search() {
    let mut sim = Sim::new("");
    let (sent, first) = sim.dial();
    sim.pass(PHONE, &sent.cancel(), ECSCF);
    let answers = sim.take(PHONE);
    assert_eq!(answers.iter().map(Sip::kind).collect::<Vec<_>>(), ["200", "487"]);
    sim.send(PHONE, &sent.ack(&answers[1]));
    sim.advance(ms(6000));
    assert!(sim.inboxes.is_empty());
    assert_eq!(sim.pass(ECSCF, &first.respond(180), ECSCF).kind(), "CANCEL");
}

#[test]
fn an_icmp_error_moves_a_call_at_once_but_a_ringing_one_only_when_a_probe_confirms_it() {
    let mut sim = Sim::new("sip.probe_interval = 5");
    sim.answer_at(ECSCF_2, |request| vec![request.respond(200)]);
    let (_, ringing) = sim.dial();
    sim.pass(ECSCF, &ringing.respond(180), PHONE);
    sim.dial();
    sim.closes_port(ECSCF);
    assert_eq!((sim.seen(ECSCF_2), sim.seen(PHONE)), (vec!["INVITE".into()], vec!["200".into()]));
    sim.advance(ms(3000));
    assert_eq!(
        (sim.one(ECSCF_2).header("Call-ID"), sim.seen(PHONE)),
        (ringing.header("Call-ID"), vec!["200".into()])
    );
}

#[test]
fn a_ringing_call_stays_with_an_ecscf_that_never_answers_probes() {
    let mut sim = Sim::new("sip.probe_interval = 1");
    let (_, first) = sim.dial();
    sim.pass(ECSCF, &first.respond(180), PHONE);
    sim.advance(ms(20_000));
    assert!(sim.seen(ECSCF).iter().chain(&sim.seen(ECSCF_2)).all(|method| method == "OPTIONS"));
    assert_eq!(sim.pass(ECSCF, &first.respond(200), PHONE).kind(), "200");
}

#[test]
fn probes_steer_new_calls_away_from_a_sick_peer_and_back() {
    let spare = "198.18.0.9:5070";
    let mut sim = Sim::new("sip.probe_interval = 1\ncore.next_hops = ['198.18.0.2:5070', '198.18.0.9:5070']");
    for (code, ecscf, core_is_used) in [(503, ECSCF_2, false), (404, ECSCF, true)] {
        for (peer, code) in [(ECSCF, code), (CORE, code), (ECSCF_2, 200), (spare, 200)] {
            sim.answer_at(peer, move |request| {
                vec![request.respond(if request.kind() == "OPTIONS" { code } else { 200 })]
            });
        }
        sim.advance(ms(2100));
        sim.inboxes.clear();
        sim.pass(PHONE, &Sip::invite(SOS, PHONE), ecscf);
        (0..20).for_each(|_| sim.send(PHONE, &Sip::invite(BOB, PHONE)));
        assert_eq!(sim.seen(CORE).contains(&"INVITE".into()), core_is_used);
    }
}

#[test]
fn with_the_control_thread_frozen_calls_go_through_statelessly() {
    let mut sim = Sim::new("");
    sim.control_is_frozen = true;
    sim.advance(ms(300));
    for number in 0..3000 {
        sim.call(&phone(number), SOS, ECSCF);
    }
    let sent = Sip::invite(SOS, PHONE);
    let first = sim.pass(PHONE, &sent, ECSCF);
    sim.pass(ECSCF, &first.respond(100), PHONE);
    let failure = sim.pass(ECSCF, &first.respond(503), PHONE);
    sim.pass(PHONE, &sent.ack(&failure), ECSCF);

    // When it wakes, it must not start those calls again.
    sim.control_is_frozen = false;
    sim.advance(ms(6000));
    assert!(sim.inboxes.is_empty(), "{:?}", sim.inboxes.values().next());
}

#[test]
fn the_record_tells_the_whole_attempt() {
    let mut sim = Sim::new("");
    sim.register_alice();
    let invite = Sip::invite("tel:112", PHONE)
        .set("Call-ID", "a\"b\\")
        .set("Contact", "<sip:192.0.2.10>;+sip.instance=\"<urn:gsma:imei:35209900-176148-0>\"")
        .with("P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100A1001B20C");
    let first = sim.pass(PHONE, &invite, ECSCF);
    let second = sim.pass(ECSCF, &first.respond(503), ECSCF_2);
    sim.send(ECSCF_2, &second.respond(200));
    let expected = json!({
        "version": 1, "time": "1970-01-01T00:00:00.008Z", "node": 0, "method": "INVITE", "service": SOS,
        "dialled": "tel:112", "call_id": "a\"b\\", "source": PHONE, "from": "sip:alice@ims.example.net",
        "asserted": ["sip:alice@ims.example.net", "tel:+1-555-0100"],
        "instance": "urn:gsma:imei:35209900-176148-0", "access_type": "3GPP-E-UTRAN-FDD", "cell": "0010100A1001B20C",
        "attempts": [
            { "ecscf": ECSCF, "after_ms": 0, "result": "503" },
            { "ecscf": ECSCF_2, "after_ms": 5, "result": "200" },
        ],
        "outcome": "answered", "status": 200, "after_ms": 9, "reason": null,
    });
    assert_eq!(sim.records(), [expected]);
}

#[test]
fn an_ecscf_that_fails_late_leaves_the_next_its_time() {
    for failure_at in [4300, 4460, 9000] {
        let mut sim = Sim::new("");
        let (_, first) = sim.dial();
        sim.send(ECSCF, &first.respond(100));
        sim.advance(ms(failure_at));
        let second = sim.pass(ECSCF, &first.respond(480), ECSCF_2);
        sim.advance(ms(1400));
        assert_eq!(sim.pass(ECSCF_2, &second.respond(200), PHONE).kind(), "200");
    }
}

#[test]
fn a_port_that_was_once_closed_does_not_make_later_silence_telling() {
    let mut sim = Sim::new("sip.probe_interval = 1\nemergency.ecscf = ['198.18.0.3:5080']");
    sim.advance(ms(30));
    sim.closes_port(ECSCF);
    sim.answer_at(
        ECSCF,
        |request| if request.kind() == "INVITE" { vec![request.respond(180)] } else { vec![] },
    );
    sim.send(PHONE, &Sip::invite(SOS, PHONE));
    sim.advance(ms(10_000));
    assert_eq!(sim.seen(PHONE), ["180"]);
}

#[test]
fn the_last_ecscf_has_all_its_time_even_while_probes_find_it_gone() {
    let mut sim = Sim::new("sip.probe_interval = 1\nemergency.ecscf = ['198.18.0.3:5080']");
    sim.advance(ms(30));
    sim.closes_port(ECSCF);
    sim.send(PHONE, &Sip::invite(SOS, PHONE));
    sim.advance(ms(4000));
    assert_eq!(sim.seen(PHONE), ["100"]);
}

#[test]
fn no_failure_tells_an_emergency_caller_to_wait() {
    for (is_frozen, code) in [(false, 486), (true, 503)] {
        let mut sim = Sim::new("");
        sim.control_is_frozen = is_frozen;
        sim.advance(ms(300));
        for (uri, hop, kept) in [(SOS, ECSCF, 0), (BOB, CORE, 1)] {
            let failure =
                sim.pass(PHONE, &Sip::invite(uri, PHONE), hop).respond(code).with("Retry-After: 60");
            assert_eq!(sim.pass(hop, &failure, PHONE).all("Retry-After").len(), kept);
        }
    }
}

#[test]
fn a_phone_cannot_answer_a_probe_for_an_ecscf() {
    let mut sim = Sim::new("");
    let (invite, _) = sim.call(PHONE, SOS, ECSCF);
    let options = sim.pass(ECSCF, &invite.callee_sends("OPTIONS", ECSCF), PHONE);
    let lower_via = format!("Via: {}\r\n", options.all("Via")[1]);
    sim.send(PHONE, &options.respond(503).replace(&lower_via, ""));
    sim.call(PHONE, SOS, ECSCF);
}

#[test]
fn the_record_has_every_outcome() {
    let mut sim = Sim::new("");
    let told = |sim: &mut Sim| {
        let record = sim.records().pop().unwrap();
        sim.inboxes.clear();
        let results = record["attempts"].as_array().unwrap().iter().map(|attempt| &attempt["result"]);
        json!([record["outcome"], record["status"], results.collect::<Vec<_>>()])
    };
    let (_, first) = sim.dial();
    sim.send(ECSCF, &first.respond(404));
    assert_eq!(told(&mut sim), json!(["rejected", 404, ["404"]]));

    let (_, first) = sim.dial();
    sim.advance(ms(1600));
    sim.send(ECSCF, &first.respond(200));
    assert_eq!(told(&mut sim), json!(["answered", 200, ["200", "cancelled"]]));

    sim.dial();
    sim.closes_port(ECSCF);
    sim.advance(ms(4600));
    assert_eq!(told(&mut sim), json!(["failed", 380, ["unreachable", "silent"]]));
}
