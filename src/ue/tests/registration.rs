//! Registrations, and the 380s that lead from one to another.

use base64_simd::STANDARD as BASE64;

use super::*;
use crate::net::esp::Suite;
use crate::ue::milenage::{Milenage, Operator};

/// Test set 1 of TS 35.207, and its RAND and AUTN.
const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
const OPC: &str = "cd63cb71954a9f4e48a5994e37a02baf";
const AKA: &str = "WWW-Authenticate: Digest realm=\"ims.example\",algorithm=AKAv1-MD5,\
                   nonce=\"I1U8vpY3qJ0hiuZNrke/NVXzKLQ1d7m5Sp/6w1Tfr7M=\"\r\n";
/// What Python's hashlib makes of that set's RES.
const RESPONSE: &str = "response=\"df9e3062fea3d83953462e9134d90079\"";
const SERVER: &str = "ipsec-3gpp;q=0.1;alg=hmac-md5-96;spi-c=300;spi-s=301;port-c=6101;port-s=6100, \
                      ipsec-3gpp;q=0.5;alg=hmac-sha-1-96;spi-c=300;spi-s=301;port-c=6101;port-s=6100";
const DIGITS: &str = "sip:110@ims.example;user=phone";

fn with_sim(ipsec: Ipsec) -> Plan {
    let mut plan = subscribed("test", &format!("k={K}\nopc={OPC}"), false);
    plan.subscriber.as_mut().unwrap().ipsec = ipsec;
    plan
}

/// Answers the next REGISTER, and gives it.
#[track_caller]
fn answer(sim: &mut Sim<'_>, code: u16, more: &str) -> String {
    let register = sim.expect("REGISTER");
    sim.respond(&register, code, more);
    register
}

#[test]
fn an_emergency_registration_gives_the_call_its_identities() {
    let plan = subscribed("police", "password=secret", false);
    let mut sim = Sim::new(&plan);
    let granted =
        "P-Associated-URI: <sip:ann@ims.example>, <tel:+15550123>\r\nService-Route: <sip:scscf;lr>\r\n";
    assert_has(
        &sim.register(granted),
        &["<sip:192.0.2.10:5062;sos>", "username=\"sim\"", "CSeq: 2 ", "qop=auth"],
    );
    let invite = sim.complete("urn:service:sos.police");
    assert_has(&invite, &["From: <sip:ann@ims.example>", "P-Preferred-Identity: <tel:+15550123>"]);
    assert!(!invite.contains("scscf"));
    assert_eq!(sim.ends(Outcome::Answered).registration, Some("emergency"));
}

#[test]
fn unknown_digits_are_called_again_as_the_emergency_that_a_380_names() {
    let plan = Plan { place: Place::read("48.2,16.4").ok(), ..subscribed("110", "password=secret", false) };
    let mut sim = Sim::new(&plan);
    assert!(!sim.register(&format!("{PATH}Service-Route: <sip:scscf;lr>\r\n")).contains(";sos"));
    let ordinary = sim.sent()[0].1.clone();
    assert!(ordinary.contains("scscf") && !ordinary.contains("imei") && !ordinary.contains("Geolocation"));
    sim.redirect(DIGITS, "urn:service:sos.police", "");
    assert_has(&sim.register(PATH), &[";sos>"]);
    let invite = sim.complete("urn:service:sos.police");
    assert_has(&invite, &["imei", "Geolocation"]);
    assert_ne!(header(&invite, "Call-ID"), header(&ordinary, "Call-ID"));
    sim.ends(Outcome::Answered);
}

#[test]
fn a_phone_at_home_registers_for_the_emergency_when_asked_and_only_once() {
    let plan = subscribed("110", "password=secret", true);
    let mut sim = Sim::new(&plan);
    sim.register(PATH);
    sim.redirect(DIGITS, "sip:elsewhere@example.net", "");
    sim.redirect("urn:service:sos", "urn:service:sos", "emergency-registration");
    sim.register(PATH);
    sim.redirect("urn:service:sos", "urn:service:sos", "emergency-registration");
    let report = sim.ends(Outcome::Refused);
    assert_eq!((report.status, report.next_domain), (Some(380), Some(Domain::Cs)));
}

#[test]
fn a_380_that_is_not_the_pcscfs_is_not_followed() {
    let plan = subscribed("110", "password=secret", false);
    let mut sim = Sim::new(&plan);
    sim.register("Path: <sip:another@192.0.2.1;lr>\r\n");
    sim.redirect(DIGITS, "urn:service:sos", "");
    sim.ends(Outcome::Refused);
}

#[test]
fn a_wrong_password_costs_the_identity_and_not_the_call() {
    let plan = subscribed("test", "password=wrong", false);
    let mut sim = Sim::new(&plan);
    answer(&mut sim, 401, CHALLENGE);
    answer(&mut sim, 401, CHALLENGE);
    assert_has(&sim.complete("urn:service:test.sos"), &["From: \"Anonymous\""]);
    assert!(!sim.ends(Outcome::Unregistered).ok);
}

#[test]
fn so_does_a_silent_registrar() {
    let plan = subscribed("test", "password=secret", false);
    let mut sim = Sim::new(&plan);
    sim.advance(TIMEOUT);
    sim.sent().retain(|(_, message)| !message.starts_with("REGISTER"));
    sim.complete("urn:service:test.sos");
    sim.ends(Outcome::Unregistered);
}

#[test]
fn a_network_that_asks_for_an_anonymous_call_works_as_it_should() {
    let plan = subscribed("test", "password=secret", false);
    let mut sim = Sim::new(&plan);
    answer(&mut sim, 403, &advice("anonymous-emergencycall"));
    sim.complete("urn:service:test.sos");
    assert_eq!(sim.ends(Outcome::Answered).registration, None);
}

#[test]
fn a_longer_registration_and_a_challenged_call_are_no_obstacle() {
    let plan = subscribed("test", "password=secret", false);
    let mut sim = Sim::new(&plan);
    answer(&mut sim, 423, "Min-Expires: 3600\r\n");
    assert_eq!(header(&sim.register(""), "Expires"), "3600");
    let invite = sim.expect("INVITE");
    sim.respond(&invite, 407, &CHALLENGE.replace("WWW", "Proxy"));
    sim.expect("ACK");
    assert_has(&sim.complete("urn:service:test.sos"), &["Proxy-Authorization: Digest", "CSeq: 2 INVITE"]);
    sim.ends(Outcome::Answered);
}

#[test]
fn aka_sets_up_the_sas_that_the_pcscf_prefers() {
    let plan = with_sim(Ipsec::Require);
    let mut sim = Sim::new(&plan);
    let first = answer(&mut sim, 401, &format!("{AKA}Security-Server: {SERVER}\r\n"));
    assert_has(&first, &["username=\"sim@ims.example\"", "nonce=\"\"", "Proxy-Require: sec-agree"]);
    let second = answer(&mut sim, 200, "");
    assert_has(&second, &[RESPONSE, "UDP 192.0.2.10:8001;", "<sip:192.0.2.10:8001;sos>"]);
    assert_eq!(header(&second, "Security-Verify"), SERVER);
    assert_eq!(header(&second, "Security-Client"), header(&first, "Security-Client"));
    assert_eq!(sim.agreement.as_ref().unwrap().keys.suite(), Suite::Sha1);
    assert_has(&sim.complete("urn:service:test.sos"), &["Route: <sip:192.0.2.1:6100;lr>"]);
    assert!(sim.flow.transport.is_protected());
    assert_eq!(sim.ends(Outcome::Answered).ipsec.as_deref(), Some("hmac-sha-1-96/null"));
}

#[test]
fn without_an_agreement_aka_goes_on_in_the_clear_unless_ipsec_is_required() {
    for refuses_first in [false, true] {
        let plan = with_sim(Ipsec::Offer);
        let mut sim = Sim::new(&plan);
        if refuses_first {
            answer(&mut sim, 420, "Unsupported: sec-agree\r\n");
        }
        answer(&mut sim, 401, AKA);
        let second = answer(&mut sim, 200, "");
        assert!(second.contains(RESPONSE) && !second.contains("sec-agree"));
        sim.complete("urn:service:test.sos");
        assert_eq!(sim.ends(Outcome::Answered).ipsec, None);
    }
    let plan = with_sim(Ipsec::Require);
    let mut sim = Sim::new(&plan);
    answer(&mut sim, 401, AKA);
    sim.complete("urn:service:test.sos");
    sim.ends(Outcome::Unregistered);
}

#[test]
fn a_challenge_under_another_key_gets_no_response() {
    let plan = subscribed("test", &format!("k={K}\nop={OPC}"), false);
    let mut sim = Sim::new(&plan);
    answer(&mut sim, 401, AKA);
    sim.complete("urn:service:test.sos");
    assert_has(&sim.ends(Outcome::Unregistered).reason, &["not made with this K"]);
}

#[test]
fn a_replayed_challenge_is_answered_with_auts() {
    let plan = with_sim(Ipsec::Offer);
    answer(&mut Sim::new(&plan), 401, AKA);
    let mut sim = Sim::new(&plan);
    answer(&mut sim, 401, &format!("{AKA}Security-Server: {SERVER}\r\n"));
    let second = sim.expect("REGISTER");
    assert!(sim.agreement.is_none() && !second.contains(RESPONSE));

    let [k, opc] = [K, OPC].map(|key| unhex(key).unwrap().try_into().unwrap());
    let (rand, sqn) = (0x23553cbe9637a89d218ae64dae47bf35, 0xff9bb4d0b607);
    let mac = Milenage::new(&k, Operator::Opc(opc)).macs(rand, sqn, 0).1;
    let auts = unhex(&format!("{:012x}{mac:016x}", sqn ^ 0x451e8beca43b)).unwrap();
    assert_has(&second, &[&format!("auts=\"{}\"", BASE64.encode_to_string(auts))]);
}

#[test]
fn ten_times_the_registers_that_a_registrar_may_ask_for() {
    let plan = subscribed("test", "password=secret", false);
    let mut sim = Sim::new(&plan);
    let registers = (3600..3660).take_while(|seconds| {
        let is_register = sim.sent()[0].1.starts_with("REGISTER");
        if is_register {
            answer(&mut sim, 423, &format!("Min-Expires: {seconds}\r\n"));
        }
        is_register
    });
    assert_eq!(registers.count(), 6);
    assert_has(&sim.complete("urn:service:test.sos"), &["From: \"Anonymous\""]);
    assert_has(&sim.ends(Outcome::Unregistered).reason, &["again and again"]);
}
