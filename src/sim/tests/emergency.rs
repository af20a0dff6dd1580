//! Delivering emergency requests, and the operator's reasons not to (TS 24.229 §5.2.10).

use super::*;

#[test]
fn every_message_of_an_emergency_call_has_priority() {
    let mut sim = Sim::new("");
    sim.run_whole_emergency_calls(PHONE);
    sim.run_whole_emergency_calls("[2001:db8::7]:5060");
    let ordinary =
        Class::ALL.into_iter().filter(|class| !class.is_emergency()).map(|class| sim.forwarded(class));
    assert_eq!((ordinary.sum::<u64>(), sim.forwarded(Class::EmergencyNew), sim.drops()), (0, 6, vec![]));
}

#[test]
fn a_dialled_number_leaves_as_its_urn_and_so_does_its_cancel() {
    let mut sim = Sim::new("emergency.numbers = { '110' = 'sos.police' }");
    let sent = Sip::invite("sip:1-1-0;phone-context=x@ims.example.net;user=phone", PHONE);
    let got = sim.pass(PHONE, &sent, ECSCF);
    assert_eq!((got.uri(), got.header("To")), ("urn:service:sos.police", sent.header("To")));
    assert_eq!(
        (got.header("Route"), got.header("Resource-Priority")),
        ("<sip:198.18.0.3:5080;lr>", "esnet.1")
    );
    let cancel = sim.pass(PHONE, &sent.cancel(), ECSCF);
    assert_eq!((cancel.uri(), cancel.header("Route")), (got.uri(), got.header("Route")));
}

#[test]
fn a_number_for_handsets_without_a_sim_counts_only_for_the_unregistered() {
    let mut sim = Sim::new("");
    let sent = Sip::invite("tel:999", PHONE);
    sim.pass(PHONE, &sent, ECSCF);
    sim.register_alice();
    sim.pass(PHONE, &Sip::invite("tel:999", PHONE), CORE);
    assert_eq!(sim.pass(PHONE, &sent, ECSCF).uri(), SOS);
    assert_eq!(sim.pass(PHONE, &sent.cancel(), ECSCF).uri(), SOS);
}

#[test]
fn a_faulty_emergency_request_is_mended_and_delivered() {
    let mut sim = Sim::new("");
    let faults: [fn(Sip) -> Sip; _] = [
        |good| good.replace("INVITE urn:service:sos SIP/2.0", "\r\nINVITE \t<urn:service:sos>  SIP/2.1 "),
        |good| good.replace(" SIP/2.0\r\n", "\r\n"),
        |good| good.replace("\r\n", "\n"),
        |good| good.replace("\r\n\r\n", ""),
        |good| good.set("Content-Length", "999"),
        |good| good.set("Content-Length", "-1"),
        |good| good.with("l: 7").with("To: <sip:other>"),
        |good| good.with("no header at all"),
        |good| good.with("Proxy-Require: unheard-of"),
        |good| good.set("Max-Forwards", "0"),
        |good| good.set("Max-Forwards", "many"),
        |good| good.set("CSeq", "1 OPTIONS"),
        |good| good.set("From", ""),
        |good| good.set("Max-Forwards", ""),
        |good| good.replace("Max-Forwards: 70", "Max-Forwards:"),
        |good| good.without("Via").without("CSeq"),
        |good| good.without("To").without("From").without("Max-Forwards"),
        |good| good.without("Call-ID"),
    ];
    for fault in faults {
        let got = sim.pass(PHONE, &fault(Sip::invite(SOS, PHONE)), ECSCF);
        assert_eq!(crate::sip::Parser::new().parse(&got.bytes).unwrap().validate(), Ok(()), "{got:?}");
        assert_eq!((got.first_line(), got.all("Proxy-Require")), ("INVITE urn:service:sos SIP/2.0", vec![]));
        sim.send(ECSCF, &got.respond(200));
        assert_eq!(sim.seen(PHONE), ["200"], "{got:?}");
    }
}

#[test]
fn an_emergency_request_that_loops_is_stopped() {
    let mut sim = Sim::new("");
    let once = sim.pass(PHONE, &Sip::invite(SOS, PHONE).set("Max-Forwards", "1"), ECSCF);
    assert_eq!(sim.refusal("203.0.113.9:5060", &once.replace(";oc;", ";rport;")), "483");
}

#[test]
fn a_message_and_an_ecall_pass_with_their_bodies() {
    let mut sim = Sim::new("");
    let body = "--b\r\nContent-Type: application/EmergencyCallData.eCall.MSD\r\n\r\n\0\x01\x02\r\r\n\n--b--";
    for (method, uri) in [("MESSAGE", SOS), ("INVITE", "urn:service:sos.ecall.automatic")] {
        let got = sim.pass(PHONE, &Sip::request(method, uri, PHONE).with_body(body), ECSCF);
        assert_eq!((got.uri(), got.body()), (uri, body));
    }
}

#[test]
fn a_test_call_is_routed_like_a_real_one_but_has_priority_only_from_a_probe() {
    let mut sim = Sim::new(
        "emergency.probes = ['192.0.2.99']\nemergency.anonymous = 'reject'\npcscf.unregistered = 'reject'",
    );
    let (invite, ok) = sim.call(PHONE, "urn:service:test.sos.fire", ECSCF);
    sim.transact(PHONE, &ok.caller_sends("BYE", PHONE).without("Route"), ECSCF);
    assert_eq!((invite.uri(), invite.all("Resource-Priority")), ("urn:service:test.sos.fire", vec![]));
    assert_eq!(sim.forwarded(Class::EmergencyNew) + sim.forwarded(Class::EmergencyKnown), 0);
    sim.call("192.0.2.99:5060", "urn:service:test.sos", ECSCF);
    assert_eq!([Class::EmergencyNew, Class::EmergencyKnown].map(|class| sim.forwarded(class)), [1, 1]);
}

#[test]
fn a_380_has_all_that_a_phone_needs_to_trust_it() {
    let mut sim = Sim::new("emergency.unmarked = 'redirect'\nemergency.numbers = { '110' = 'sos.police' }");
    let path = sim.register_alice().header("Path").to_owned();
    let invite = Sip::invite("tel:110", PHONE);
    let redirect = sim.pass(PHONE, &invite, PHONE);
    assert_eq!((redirect.kind(), redirect.header("P-Asserted-Identity")), ("380", &*path));
    assert_eq!(redirect.header("Contact"), "<urn:service:sos.police>");
    assert_eq!(redirect.header("Content-Type"), "application/3gpp-ims+xml");
    assert_eq!(redirect.header("Content-Length"), redirect.body().len().to_string());
    assert!(redirect.body().contains("<type>emergency</type>") && !redirect.body().contains("<action>"));

    assert_eq!(sim.pass(PHONE, &invite, PHONE).text(), redirect.text());
    sim.send(PHONE, &invite.ack(&redirect));
    assert_eq!((sim.seen(ECSCF), sim.records().len()), (vec![], 1));
    sim.pass(PHONE, &Sip::invite("urn:service:sos.police", PHONE), ECSCF);
}

#[test]
fn the_380_body_is_valid_by_the_schema() {
    let Some(corpus) = crate::skip::installed("xmllint").and_then(|()| crate::skip::corpus()) else { return };
    for keys in [
        "emergency.unmarked = 'redirect'",
        "emergency.unmarked = 'redirect'\nemergency.registration = 'always'",
    ] {
        let (mut sim, file) = (Sim::new(keys), tempfile::NamedTempFile::new().unwrap());
        sim.register_alice();
        std::fs::write(file.path(), sim.pass(PHONE, &Sip::invite("tel:112", PHONE), PHONE).body()).unwrap();
        let mut xmllint = std::process::Command::new("xmllint");
        let output = xmllint
            .args(["--noout", "--schema"])
            .arg(corpus.join("xml/ims-3gpp-380.xsd"))
            .arg(file.path())
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}

#[test]
fn anonymous_callers_can_be_refused() {
    let mut sim = Sim::new("emergency.anonymous = 'reject'");
    assert_eq!(sim.refusal(PHONE, &Sip::invite(SOS, PHONE)), "380");
    assert_eq!(sim.records()[0]["reason"], "anonymous");
    sim.register_alice();
    sim.pass(PHONE, &Sip::invite(SOS, PHONE), ECSCF);
}

#[test]
fn a_roamer_is_told_once_to_make_an_emergency_registration() {
    let (mut sim, emergency_bearer) =
        (Sim::new("pcscf.home_domains = ['home.example.net']"), "192.0.2.11:5060");
    sim.register("192.0.2.12:5060", &Sip::register("bob@home.example.net", "192.0.2.12:5060"), &[]);
    sim.call("192.0.2.12:5060", SOS, ECSCF);

    sim.register_alice();
    let redirect = sim.pass(PHONE, &Sip::invite(SOS, PHONE), PHONE);
    assert!(redirect.body().contains("<action>emergency-registration</action>"));
    sim.call(PHONE, "tel:112", ECSCF);
    sim.register(emergency_bearer, &registration::for_emergency(emergency_bearer), &[]);
    sim.call(emergency_bearer, SOS, ECSCF);
    sim.call(PHONE, SOS, ECSCF);
}

#[test]
fn rules_choose_the_ecscf_or_switch_the_service_off() {
    let mut sim = Sim::new(
        "pcscf.access_info = { '192.0.2.128/25' = 'ADSL;dsl-location=north7' }
         emergency.rule = [
             { services = ['sos.ecall'], off = true },
             { access_types = ['IEEE-802.11'], networks = ['192.0.2.0/28'], off = true },
             { services = ['urn:service:sos.fire'], ecscf = ['198.18.0.4:5080'] },
             { cells = ['0010100a1', 'north'], ecscf = ['198.18.0.4:5080'] },
             { networks = ['203.0.113.0/24'], ecscf = ['198.18.0.4:5080'] },
         ]",
    );
    let on =
        |source, access: &str| Sip::invite(SOS, source).with(&format!("P-Access-Network-Info: {access}"));
    assert_eq!(sim.refusal(PHONE, &Sip::invite("urn:service:sos.ecall.manual", PHONE)), "380");
    assert_eq!(sim.refusal(PHONE, &on(PHONE, "IEEE-802.11n")), "380");
    for (source, invite, ecscf) in [
        (PHONE, Sip::invite("urn:service:sos.ecallx", PHONE), ECSCF),
        ("192.0.2.99:5060", on("192.0.2.99:5060", "IEEE-802.11n"), ECSCF),
        (PHONE, Sip::invite("urn:service:sos.FIRE", PHONE), ECSCF_2),
        (PHONE, on(PHONE, "3GPP-E-UTRAN-FDD; utran-cell-id-3gpp=\"0010100A1001B20C\""), ECSCF_2),
        ("203.0.113.1:5060", Sip::invite(SOS, "203.0.113.1:5060"), ECSCF_2),
    ] {
        sim.pass(source, &invite, ecscf);
    }
    let fixed_line =
        sim.pass("192.0.2.200:5060", &on("192.0.2.200:5060", "ADSL;dsl-location=south"), ECSCF_2);
    assert_eq!(fixed_line.header("P-Access-Network-Info"), "ADSL;dsl-location=north7;network-provided");
}

#[test]
fn a_psaps_request_to_a_gruu_reaches_the_phones_own_address() {
    let mut sim = Sim::new("");
    let invite = sim.pass(
        PHONE,
        &Sip::invite(SOS, PHONE).set("Contact", "<sip:alice@ims.example.net;gr=urn:uuid:1>"),
        ECSCF,
    );
    assert_eq!(sim.pass(ECSCF, &invite.callee_sends("INVITE", ECSCF), PHONE).uri(), "sip:192.0.2.10:5060");
}

#[test]
fn callbacks_have_priority_by_their_mark_or_by_whom_they_are_for() {
    let mut sim = Sim::new("emergency.callback_time = 20");
    let path = format!("Route: {}", sim.register_alice().header("Path"));
    let priority_of = |sim: &mut Sim, header: &str| {
        let before = sim.forwarded(Class::Priority);
        sim.transact(CORE, &Sip::invite("sip:alice@10.1.1.1", CORE).with(&path).with(header), PHONE);
        sim.forwarded(Class::Priority) - before
    };
    let marks = ["Subject: none", "Priority: psap-callback", "Resource-Priority: esnet.2"];
    assert_eq!(marks.map(|header| priority_of(&mut sim, header)), [0, 2, 2]);

    let emergency_bearer = "192.0.2.11:5060";
    sim.register(emergency_bearer, &registration::for_emergency(emergency_bearer), &[]);
    sim.call(emergency_bearer, SOS, ECSCF);
    assert_eq!(priority_of(&mut sim, marks[0]), 2);
    sim.advance(ms(22_000));
    assert_eq!(priority_of(&mut sim, marks[0]), 0);
}

#[test]
fn the_time_for_a_callback_runs_from_the_end_of_a_long_call() {
    let (mut sim, emergency_bearer) = (Sim::new("emergency.callback_time = 5"), "192.0.2.11:5060");
    let path = format!("Route: {}", sim.register_alice().header("Path"));
    sim.register(emergency_bearer, &registration::for_emergency(emergency_bearer), &[]);
    let (_, ok) = sim.call(emergency_bearer, SOS, ECSCF);
    sim.advance(ms(10_000));
    sim.transact(emergency_bearer, &ok.caller_sends("BYE", emergency_bearer), ECSCF);
    sim.transact(CORE, &Sip::invite("sip:alice@10.1.1.1", CORE).with(&path), PHONE);
    assert_eq!(sim.forwarded(Class::Priority), 2);
}

#[test]
fn an_unregistered_caller_is_forwarded_with_its_imei_and_nothing_asserted() {
    let mut sim = Sim::new("");
    let contact = "<sip:192.0.2.10:5060>;+sip.instance=\"<urn:gsma:imei:35209900-176148-0>\"";
    let invite = Sip::invite(SOS, PHONE)
        .set("From", "\"Anonymous\" <sip:anonymous@anonymous.invalid>;tag=1")
        .set("Contact", contact)
        .with("P-Asserted-Identity: <tel:+15550100>");
    let got = sim.pass(PHONE, &invite, ECSCF);
    assert_eq!((got.header("Contact"), got.all("P-Asserted-Identity")), (contact, vec![]));
    assert!(got.header("P-Charging-Vector").starts_with("icid-value="));
}
