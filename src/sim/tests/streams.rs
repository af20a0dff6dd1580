//! What changes when a message comes or goes on a stream.

use std::net::SocketAddr;

use super::*;
use crate::pipeline::Flow;
use crate::sip::Transport;

/// The phone's address, and a port that its kernel chose.
const CONNECTION: &str = "192.0.2.10:40000";
const TCP_ECSCF: &str = "emergency.ecscf = ['sip:198.18.0.3:5080;transport=tcp']";

impl Sim {
    /// Sends a message on a connection whose first request named `via_port`.
    fn stream(&mut self, from: &str, via_port: u16, message: &Sip) {
        let flow = Flow {
            listener: 0,
            transport: Transport::Tcp,
            remote: from.parse::<SocketAddr>().unwrap().into(),
        };
        self.workers[0].port().arrive_on_stream(flow, via_port, message.bytes.clone());
        self.advance(ms(4));
    }
}

#[test]
fn a_phone_registered_over_udp_keeps_its_identity_and_class_on_a_connection() {
    let mut sim = Sim::new("");
    sim.register_alice();
    sim.stream(CONNECTION, 5060, &Sip::invite(SOS, PHONE));
    let invite = sim.one(ECSCF);
    assert_eq!(invite.header("P-Asserted-Identity"), "<sip:alice@ims.example.net>");
    assert_eq!(sim.forwarded(Class::EmergencyKnown), 1);
    // Its next request may come over UDP again, and is answered there.
    let ok = sim.pass(ECSCF, &invite.respond(200), CONNECTION);
    sim.transact(PHONE, &ok.caller_sends("BYE", PHONE), ECSCF);
}

#[test]
fn behind_nat_nobody_gets_a_neighbour_s_identity_by_naming_its_port() {
    let mut sim = Sim::new("");
    sim.register(PHONE, &Sip::register(ALICE, "10.0.0.7:5060"), &[]);
    sim.stream(CONNECTION, 5060, &Sip::invite(SOS, PHONE));
    assert_eq!(sim.one(ECSCF).all("P-Asserted-Identity"), NOTHING);
}

#[test]
fn a_phone_on_a_server_s_host_is_not_the_core() {
    let mut sim = Sim::new("");
    for (via_port, keeps_it) in [(5062, false), (5070, true)] {
        let claim = Sip::invite(SOS, &format!("198.18.0.2:{via_port}")).with("P-Asserted-Identity: <tel:+1>");
        sim.stream("198.18.0.2:40000", via_port, &claim);
        assert_eq!(sim.one(ECSCF).all("P-Asserted-Identity") == ["<tel:+1>"], keeps_it);
    }
}

#[test]
fn nothing_is_repeated_on_a_stream() {
    let mut sim = Sim::new(TCP_ECSCF);
    sim.stream(CONNECTION, 5060, &Sip::invite(SOS, PHONE));
    sim.advance(ms(10_000));
    assert_eq!(sim.seen(ECSCF), ["INVITE"]);
    assert_eq!(sim.seen(CONNECTION), ["100", "380"]);
}

#[test]
fn what_goes_on_a_stream_states_its_true_length_once() {
    let mut sim = Sim::new(TCP_ECSCF);
    let invite = sim.pass(PHONE, &Sip::invite(SOS, PHONE).with_body("v=0").without("Content-Length"), ECSCF);
    assert_eq!(invite.all("Content-Length"), ["3"]);
    sim.stream(ECSCF, 0, &invite.respond(200));
    sim.take(PHONE);
    sim.stream(ECSCF, 0, &invite.callee_sends("INFO", ECSCF));
    let ok = sim.one(PHONE).respond(200).with_body("abc");
    for wrong in [ok.without("Content-Length"), ok.set("Content-Length", "900"), ok.with("l: 0")] {
        let passed = sim.pass(PHONE, &wrong, ECSCF);
        assert_eq!(
            (passed.all("Content-Length"), passed.all("l"), passed.body()),
            (vec!["3"], vec![], "abc")
        );
    }
}

#[test]
fn a_shed_emergency_request_on_a_stream_gets_its_380_without_being_repeated() {
    let mut sim = Sim::new("emergency.max_rate = 1");
    sim.answer_at(ECSCF, |invite| vec![invite.respond(200)]);
    (0..20).for_each(|_| sim.stream(CONNECTION, 5060, &Sip::invite(SOS, PHONE)));
    sim.advance(ms(10_000));
    let answers = sim.seen(CONNECTION);
    let count = |code| answers.iter().filter(|answer| *answer == code).count();
    assert!(count("380") > 10 && count("380") + count("200") == 20, "{answers:?}");
}
