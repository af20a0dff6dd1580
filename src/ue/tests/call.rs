//! Calls, texts and eCalls.

use proptest::prelude::*;

use super::*;
use crate::location::pidf;
use crate::sip::Parser;

const CONTROL: &str = "Content-Type: application/EmergencyCallData.Control+xml\r\n\r\n";

/// A request of the PSAP's in the call that `invite` began.
fn from_psap(invite: &str, method: &str, more: &str) -> String {
    let [from, to, call] = ["To", "From", "Call-ID"].map(|name| header(invite, name));
    format!(
        "{method} sip:192.0.2.10:5062 SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK{method}\r\n\
         From: {from};tag=psap\r\nTo: {to}\r\nCall-ID: {call}\r\nCSeq: 1 {method}\r\n{more}\r\n"
    )
}

fn ecall() -> Plan {
    Plan { payload: Payload::Ecall(Msd(b"\x02\0MSD".into())), ..plan("test.ecall") }
}

fn acknowledgement(invite: &str) -> String {
    let id = header(invite, "Call-Info").split(['>', ':']).nth(1).unwrap();
    format!(
        "{CONTROL}<EmergencyCallData.Control><ack received=\"true\" ref=\"{id}\"/></EmergencyCallData.Control>"
    )
}

#[test]
fn a_call_without_credentials_shows_its_imei_its_cell_and_its_place() {
    let place = Some(Place::read("-33.86,151.21,40").unwrap());
    let plan = Plan { access: access_info("0010100A1001B20C").ok(), place, ..plan("112") };
    let mut sim = Sim::new(&plan);
    sim.advance(Duration::from_millis(250));
    let invite = sim.complete("urn:service:sos");
    assert_has(
        &invite,
        &[
            "From: \"Anonymous\" <sip:anonymous@anonymous.invalid>;tag=",
            ";rport\r\nRoute: <sip:192.0.2.1:5060;lr>\r\n",
            "+sip.instance=\"<urn:gsma:imei:35209900-176148-0>\"",
            "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100A1001B20C\r\n",
        ],
    );
    let mut parser = Parser::new();
    let cid = header(&invite, "Geolocation").trim_matches(['<', '>']).as_bytes();
    let part = parser.parse(invite.as_bytes()).unwrap().parts().find(|part| part.has_id(cid)).unwrap();
    assert_has(&pidf::parse(part.body).unwrap().to_string(), &["-33.86", "151.21"]);
    let report = sim.ends(Outcome::Answered);
    assert_eq!((report.ok, report.setup_ms, report.next_domain), (true, Some(250.0), None));
}

#[test]
fn a_silent_network_gets_repeats_and_then_the_other_domain_is_named() {
    let plan = plan("test");
    let mut sim = Sim::new(&plan);
    sim.advance(2 * TIMEOUT);
    assert_eq!(sim.sent().drain(..).filter(|(_, it)| it.starts_with("INVITE")).count(), 5);
    assert_eq!(sim.ends(Outcome::Timeout).next_domain, Some(Domain::Cs));
}

#[test]
fn a_call_that_rings_too_long_is_cancelled() {
    let plan = plan("test");
    let mut sim = Sim::new(&plan);
    let invite = sim.expect("INVITE");
    sim.respond(&invite, 180, "");
    sim.advance(2 * TIMEOUT);
    assert!(sim.sent().is_empty());
    sim.advance(TIMEOUT);
    let cancel = sim.expect("CANCEL");
    sim.respond(&cancel, 200, "");
    sim.respond(&invite, 487, "");
    sim.expect("ACK");
    sim.ends(Outcome::Timeout);
}

#[test]
fn a_lost_connection_leaves_no_psap_ringing() {
    let plan = plan("test");
    for code in [100, 180] {
        let mut sim = Sim::new(&plan);
        let invite = sim.expect("INVITE");
        sim.respond(&invite, code, "");
        sim.phone.on_unreachable("the connection ended".into(), sim.now);
        sim.expect("CANCEL");
        sim.phone.on_unreachable("the next was refused".into(), sim.now);
        assert_eq!(sim.ends(Outcome::Unreachable).reason, "the connection ended");
    }
}

#[test]
fn what_the_phone_does_not_do_gets_no_200() {
    let plan = plan("test");
    let mut sim = Sim::new(&plan);
    let invite = sim.expect("INVITE");
    sim.respond(&invite, 200, "");
    sim.expect("ACK");
    for (method, code) in
        [("REFER", 501), ("SUBSCRIBE", 501), ("INFORM", 501), ("UPDATE", 200), ("MESSAGE", 200)]
    {
        sim.deliver(&from_psap(&invite, method, ""));
        sim.expect(&format!("SIP/2.0 {code}"));
    }
}

#[test]
fn an_answer_that_crosses_the_cancel_is_hung_up() {
    let plan = plan("sos");
    let mut sim = Sim::new(&plan);
    let invite = sim.expect("INVITE");
    sim.phone.hang_up(sim.now);
    sim.respond(&invite, 100, "");
    sim.expect("CANCEL");
    sim.respond(&invite, 200, "");
    sim.expect("ACK");
    let bye = sim.expect("BYE");
    sim.respond(&bye, 200, "");
    sim.ends(Outcome::Interrupted);
}

#[test]
fn each_answer_is_acknowledged_and_a_second_psap_is_let_go() {
    let plan = plan("test");
    let mut sim = Sim::new(&plan);
    let invite = sim.expect("INVITE");
    let answer = response(&invite, 200, "Record-Route: <sip:far;lr>, <sip:near;lr>\r\n");
    for _ in 0..2 {
        sim.deliver(&answer);
        let ack = sim.expect("ACK");
        assert_has(&ack, &["Route: <sip:near;lr>\r\nRoute: <sip:far;lr>\r\n", "CSeq: 1 ACK"]);
        assert_ne!(header(&ack, "Via"), header(&invite, "Via"));
    }
    sim.deliver(&answer.replace("tag=psap", "tag=other"));
    sim.expect("ACK");
    assert_has(&sim.expect("BYE"), &["tag=other", "CSeq: 2 BYE"]);
    sim.deliver(&from_psap(&invite, "BYE", ""));
    sim.expect("SIP/2.0 200");
    assert_eq!(sim.ends(Outcome::Answered).reason, "the PSAP hung up");
}

#[test]
fn a_bye_that_gets_no_answer_is_a_failure() {
    let plan = plan("test");
    let mut sim = Sim::new(&plan);
    let invite = sim.expect("INVITE");
    sim.respond(&invite, 200, "");
    sim.advance(2 * TIMEOUT);
    sim.sent().clear();
    assert!(!sim.ends(Outcome::Unreleased).ok);
}

#[test]
fn a_text_is_a_message() {
    let plan = Plan { payload: Payload::Text("Hilfe, Überfall".into()), ..plan("test") };
    let mut sim = Sim::new(&plan);
    let message = sim.expect("MESSAGE urn:service:test.sos ");
    assert!(message.ends_with("charset=UTF-8\r\nContent-Length: 16\r\n\r\nHilfe, Überfall"), "{message}");
    sim.respond(&message, 202, "");
    sim.ends(Outcome::Delivered);
}

#[test]
fn an_ecall_carries_its_msd_and_sends_it_again_when_asked() {
    let plan = ecall();
    let mut sim = Sim::new(&plan);
    let invite = sim.expect("INVITE urn:service:test.sos.ecall ");
    assert_has(
        &invite,
        &["Recv-Info: EmergencyCallData.eCall.MSD", "handling=optional\r\n\r\n\x02\0MSD\r\n--"],
    );
    sim.respond(&invite, 200, &acknowledgement(&invite));
    sim.expect("ACK");
    let request = "<EmergencyCallData.Control><request action=\"send-data\" datatype=\"eCall.MSD\"/>\
                   </EmergencyCallData.Control>";
    sim.deliver(&from_psap(&invite, "INFO", &format!("{CONTROL}{request}")));
    sim.expect("SIP/2.0 200");
    assert_has(
        &sim.expect("INFO"),
        &["Info-Package: EmergencyCallData.eCall.MSD", "\r\n\r\n\x02\0MSD\r\n--"],
    );
    assert_eq!(sim.phone.report().msd_acknowledged, Some(true));
}

#[test]
fn a_busy_psap_has_the_ecall_only_if_it_acknowledges_the_msd() {
    for (received, outcome) in [("true", Outcome::Delivered), ("false", Outcome::Refused)] {
        let plan = ecall();
        let mut sim = Sim::new(&plan);
        let invite = sim.expect("INVITE");
        sim.respond(&invite, 486, &acknowledgement(&invite).replace("true", received));
        sim.expect("ACK");
        sim.ends(outcome);
    }
}

#[test]
fn no_380_and_no_redirect_makes_a_real_call_of_a_test() {
    for contact in ["urn:service:sos", "urn:service:sos.fire", "tel:112", "sip:911@192.0.2.1"] {
        let plan = subscribed("test.police", "password=secret", true);
        let mut sim = Sim::new(&plan);
        sim.register(PATH);
        sim.redirect("urn:service:test.sos.police", contact, "emergency-registration");
        sim.register(PATH);
        assert!(!sim.complete("urn:service:test.sos.police").contains(contact));

        for code in [300, 301, 302, 305, 380] {
            let plan = super::plan("test");
            let mut sim = Sim::new(&plan);
            let invite = sim.expect("INVITE");
            sim.respond(&invite, code, &format!("Contact: <{contact}>\r\n"));
            sim.expect("ACK urn:service:test.sos ");
            sim.ends(Outcome::Refused);
        }
    }
}

proptest! {
    #[test]
    fn whatever_the_network_says_a_test_call_ends_and_stays_one(
        answers in prop::collection::vec(
            (prop::sample::select(vec![100, 180, 200, 302, 380, 401, 403, 407, 420, 423, 503]), any::<u16>(), any::<u8>()),
            0..24,
        ),
        is_at_home: bool,
    ) {
        let plan = subscribed("test", "password=secret", is_at_home);
        let (mut sim, mut last) = (Sim::new(&plan), String::new());
        let more = format!("{CHALLENGE}Contact: <urn:service:sos>\r\n{}", advice("emergency-registration"));
        for (code, place, byte) in answers {
            for (_, request) in sim.sent().drain(..).filter(|(_, it)| !it.starts_with("ACK")) {
                prop_assert!(!request.starts_with("INVITE") || request.starts_with("INVITE urn:service:test.sos "));
                last = request;
            }
            let mut bytes = response(&last, code, &more).into_bytes();
            bytes.iter_mut().skip(usize::from(place % 1024)).take(1).for_each(|own| *own = byte);
            sim.phone.on_message(sim.flow, &bytes, sim.now);
        }
        sim.advance(10 * TIMEOUT);
        prop_assert!(sim.phone.report().outcome.is_some());
    }
}

#[test]
fn ten_times_the_answers_and_questions_that_a_phone_takes() {
    let plan = ecall();
    let mut sim = Sim::new(&plan);
    let invite = sim.expect("INVITE");
    let answer = response(&invite, 200, &acknowledgement(&invite));
    sim.deliver(&answer);
    (1..80).for_each(|fork| sim.deliver(&answer.replace("tag=psap", &format!("tag={fork}"))));
    let request = "<EmergencyCallData.Control><request action=\"send-data\" datatype=\"eCall.MSD\"/>\
                   </EmergencyCallData.Control>";
    let info = from_psap(&invite, "INFO", &format!("{CONTROL}{request}"));
    for number in 0..5000 {
        sim.deliver(
            &info
                .replace("z9hG4bK", &format!("z9hG4bK{number}."))
                .replace("CSeq: ", &format!("CSeq: {}", number + 1)),
        );
    }
    let sent =
        ["BYE", "INFO"].map(|method| sim.sent().iter().filter(|(_, it)| it.starts_with(method)).count());
    assert_eq!((sent, sim.phone.report().steps.len()), ([7, 31], 500));
}
