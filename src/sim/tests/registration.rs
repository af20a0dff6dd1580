//! Registrations, and the identities that come of them (TS 24.229 §5.2.2, §5.2.6.3).

use super::*;

pub fn for_emergency(source: &str) -> Sip {
    Sip::register(ALICE, source).set(
        "Contact",
        &format!("<sip:alice@{source};sos>;+sip.instance=\"<urn:gsma:imei:35209900-176148-0>\""),
    )
}

impl Sim {
    fn asserted(&mut self, invite: &Sip, hop: &str) -> Vec<String> {
        let got = self.pass(PHONE, invite, hop);
        self.pass(hop, &got.respond(200), PHONE);
        got.all("P-Asserted-Identity").into_iter().map(String::from).collect()
    }

    fn is_registered(&mut self, source: &str) -> bool {
        let before = self.forwarded(Class::Registered);
        let has_identity =
            !self.pass(source, &Sip::invite(BOB, source), CORE).all("P-Asserted-Identity").is_empty();
        assert_eq!(has_identity, self.forwarded(Class::Registered) > before);
        has_identity
    }
}

#[test]
fn the_core_reaches_a_phone_behind_nat_by_its_path() {
    let (mut sim, public) = (Sim::new("pcscf.network = 'visited.example.net'"), "203.0.113.7:40000");
    let register = sim.pass(public, &Sip::register(ALICE, "10.1.1.1:5060"), CORE);
    assert_eq!(register.header("P-Visited-Network-ID"), "visited.example.net");
    assert!(register.header("P-Charging-Vector").ends_with(";orig-ioi=visited.example.net"));

    let call =
        Sip::invite("sip:112@10.1.1.1:5060", CORE).with(&format!("Route: {}", register.header("Path")));
    let invite = sim.transact(CORE, &call, public);
    assert_eq!((invite.uri(), invite.all("Route")), (call.uri(), vec![]));
    sim.transact(public, &invite.callee_sends("BYE", public), CORE);
}

#[test]
fn syns_come_first_from_an_address_that_has_registered_or_is_for_emergencies() {
    let mut sim = Sim::new("emergency.access_networks = ['100.64.0.0/10']");
    let come_first = |sim: &Sim| {
        let ip = |text: &str| text.parse::<std::net::IpAddr>().unwrap().into();
        ["192.0.2.10", "192.0.2.11", "100.64.0.1"]
            .map(|source| sim.shared.is_registered(ip(source), sim.now()))
    };
    for (code, expected) in [(401, [false, false, true]), (200, [true, false, true])] {
        let response = sim.pass(PHONE, &Sip::register(ALICE, PHONE), CORE).respond(code);
        sim.pass(CORE, &response, PHONE);
        assert_eq!(come_first(&sim), expected);
    }
}

#[test]
fn a_registration_lasts_until_it_expires_is_refreshed_or_is_removed() {
    let mut sim = Sim::new("");
    let register = |sim: &mut Sim, request: &Sip, code, contacts: &str| {
        let response = sim.pass(PHONE, request, CORE).respond(code).set("Contact", contacts);
        sim.pass(CORE, &response, PHONE);
        sim.is_registered(PHONE)
    };
    let (request, both) = (
        Sip::register(ALICE, PHONE),
        "<sip:alice@elsewhere>;expires=900, <sip:alice@192.0.2.10:5060>;expires=10",
    );
    assert!(!register(&mut sim, &request, 401, both));
    assert!(register(&mut sim, &request, 200, both));
    assert!(!sim.is_registered("192.0.2.10:5062"));
    sim.advance(ms(8000));
    assert!(register(&mut sim, &request, 200, both));
    sim.advance(ms(8000));
    assert!(sim.is_registered(PHONE));
    sim.advance(ms(4000));
    assert!(!sim.is_registered(PHONE));

    for removal in [request.with("Expires: 0"), request.set("Contact", "*").with("Expires: 0")] {
        assert!(register(&mut sim, &request, 200, both));
        assert!(!register(&mut sim, &removal, 200, "<sip:alice@elsewhere>;expires=900"));
    }
    assert_eq!(sim.control.status().registrations[0].get(), 0);
}

#[test]
fn the_200_waits_for_the_binding_but_not_for_a_stalled_control_thread() {
    let mut sim = Sim::new("");
    sim.answer_at(PHONE, |ok| if ok.kind() == "200" { vec![Sip::invite(BOB, PHONE)] } else { vec![] });
    sim.register_alice();
    assert_eq!(sim.one(CORE).header("P-Asserted-Identity"), "<sip:alice@ims.example.net>");

    sim.control_is_frozen = true;
    for source in ["192.0.2.11:5060", "192.0.2.12:5060"] {
        let ok = sim.pass(source, &Sip::register(ALICE, source), CORE).respond(200);
        sim.send(CORE, &ok);
        sim.advance(ms(300));
        assert_eq!(sim.seen(source), ["200"]);
    }
    sim.control_is_frozen = false;
    sim.advance(ms(2));
    assert!(
        sim.is_registered("192.0.2.11:5060")
            && sim.is_registered("192.0.2.12:5060")
            && sim.inboxes.is_empty()
    );
}

#[test]
fn a_preferred_identity_is_asserted_only_if_it_is_registered() {
    let mut sim = Sim::new("");
    let preferring =
        |uri, identity: &str| Sip::invite(uri, PHONE).with(&format!("P-Preferred-Identity: {identity}"));
    let unregistered = sim.pass(PHONE, &preferring(SOS, "<sip:work@ims.example.net>"), ECSCF);
    assert_eq!(
        (unregistered.all("P-Asserted-Identity").len(), unregistered.all("P-Preferred-Identity").len()),
        (0, 1)
    );
    sim.pass(ECSCF, &unregistered.respond(200), PHONE);

    sim.register_alice();
    let (default, work, tel) =
        ("<sip:alice@ims.example.net>", "<sip:work@ims.example.net>", "<tel:+1-555-0100>");
    assert_eq!(sim.asserted(&preferring(BOB, "\"W\" <sip:work@IMS.example.net;x>"), CORE), [work]);
    assert_eq!(sim.asserted(&preferring(BOB, "<sip:boss@ims.example.net>"), CORE), [default]);
    assert_eq!(sim.asserted(&Sip::invite(SOS, PHONE), ECSCF), [default, tel]);
    assert_eq!(sim.asserted(&preferring(SOS, "<tel:+15550100>"), ECSCF), [tel, default]);
    assert_eq!(sim.pass(PHONE, &preferring(SOS, work), ECSCF).all("P-Preferred-Identity"), NOTHING);
}

#[test]
fn users_behind_one_address_keep_their_own_identities() {
    let mut sim = Sim::new("");
    sim.register_alice();
    sim.register(PHONE, &Sip::register("carol@ims.example.net", PHONE), &[]);
    let from =
        |user: &str| Sip::invite(BOB, PHONE).set("From", &format!("<sip:{user}@ims.example.net>;tag=1"));
    assert_eq!(sim.asserted(&from("carol"), CORE), ["<sip:carol@ims.example.net>"]);
    assert_eq!(sim.asserted(&from("work"), CORE), ["<sip:alice@ims.example.net>"]);
    assert_eq!(sim.asserted(&from("stranger"), CORE), NOTHING);

    sim.register(PHONE, &Sip::register(ALICE, PHONE).with("Expires: 0"), &[]);
    assert_eq!(sim.asserted(&from("alice"), CORE), ["<sip:carol@ims.example.net>"]);
}

#[test]
fn a_barred_identity_is_not_asserted_but_can_call_for_help() {
    let mut sim = Sim::new("emergency.anonymous = 'reject'");
    sim.register(PHONE, &Sip::register(ALICE, PHONE), &["P-Associated-URI: "]);
    assert_eq!(
        sim.asserted(
            &Sip::invite(SOS, PHONE).with("P-Preferred-Identity: <sip:alice@ims.example.net>"),
            ECSCF
        ),
        NOTHING
    );
}

#[test]
fn the_service_route_replaces_the_phones_own_except_in_an_emergency() {
    let (mut sim, scscf) = (Sim::new("core.networks = ['198.18.7.0/24']"), "198.18.7.1:6060");
    sim.register(
        PHONE,
        &Sip::register(ALICE, PHONE),
        &["Service-Route: <sip:orig@198.18.7.1:6060;lr>", "Service-Route: <sip:as;lr>"],
    );
    let sent = Sip::invite(BOB, PHONE).with("Route: <sip:198.18.0.1;lr>, <sip:free-calls;lr>");
    let busy = sim.pass(PHONE, &sent, scscf).respond(486);
    for request in [sent.clone(), sent.cancel(), sent.ack(&busy)] {
        assert_eq!(
            sim.pass(PHONE, &request, scscf).all("Route"),
            ["<sip:orig@198.18.7.1:6060;lr>,<sip:as;lr>"]
        );
    }
    assert_eq!(sim.pass(PHONE, &Sip::invite(SOS, PHONE), ECSCF).all("Route"), ["<sip:198.18.0.3:5080;lr>"]);
}

#[test]
fn an_emergency_registration_carries_emergency_traffic_only() {
    let mut sim = Sim::new("");
    sim.register(PHONE, &for_emergency(PHONE), &[]);
    assert_eq!([Class::EmergencyNew, Class::EmergencyKnown].map(|class| sim.forwarded(class)), [1, 1]);
    assert_eq!(sim.refusal(PHONE, &Sip::invite(BOB, PHONE)), "403");
    assert_eq!(sim.refusal(PHONE, &Sip::request("SUBSCRIBE", BOB, PHONE).with("Event: reg")), "403");
    assert_eq!(sim.asserted(&Sip::invite(SOS, PHONE), ECSCF), ["<sip:alice@ims.example.net>"]);
    assert_eq!(sim.forwarded(Class::EmergencyNew), 1);

    sim.register_alice();
    assert!(sim.is_registered(PHONE));
    sim.register(PHONE, &Sip::register(ALICE, PHONE).set("Contact", "*").with("Expires: 0"), &[]);
    assert_eq!(sim.refusal(PHONE, &Sip::invite(BOB, PHONE)), "403");
}

#[test]
fn an_emergency_registration_outlives_its_expiry_for_a_callback_and_has_room_in_a_full_table() {
    let mut sim =
        Sim::new("sip.max_registrations = 1\nemergency.callback_time = 20\nemergency.anonymous = 'reject'");
    for source in ["192.0.2.11:5060", "192.0.2.12:5060"] {
        sim.register(source, &Sip::register(ALICE, source), &[]);
    }
    assert_eq!(sim.control.status().registrations_refused.get(), 1);
    let ok = sim.pass(PHONE, &for_emergency(PHONE), CORE).respond(200).replace("expires=600", "expires=5");
    sim.pass(CORE, &ok, PHONE);
    for wait in [15_000, 22_000] {
        sim.call(PHONE, SOS, ECSCF);
        sim.advance(ms(wait));
    }
    assert_eq!(sim.refusal(PHONE, &Sip::invite(SOS, PHONE)), "380");
}

#[test]
fn the_older_emergency_identity_counts_behind_a_switch() {
    for (switch, verdict) in [(false, "INVITE"), (true, "403")] {
        let mut sim = Sim::new(&format!("emergency.legacy_identity = {switch}"));
        sim.register(PHONE, &Sip::register("alice@sos.example.net", PHONE), &[]);
        sim.send(PHONE, &Sip::invite(BOB, PHONE));
        assert_eq!([sim.seen(CORE), sim.seen(PHONE)].concat(), [verdict]);
    }
}

#[test]
fn an_emergency_access_network_is_for_nothing_else() {
    let mut sim = Sim::new("emergency.access_networks = ['192.0.2.0/24']");
    assert_eq!(sim.refusal(PHONE, &Sip::register(ALICE, PHONE)), "403");
    assert_eq!(sim.refusal(PHONE, &Sip::invite(BOB, PHONE)), "403");
    sim.call(PHONE, SOS, ECSCF);
    assert_eq!(sim.forwarded(Class::EmergencyNew), 0);
    sim.register(PHONE, &for_emergency(PHONE), &[]);
}

#[test]
fn the_unregistered_can_be_kept_to_registering_and_calling_for_help() {
    let mut sim = Sim::new("pcscf.unregistered = 'reject'");
    assert_eq!(sim.refusal(PHONE, &Sip::invite(BOB, PHONE)), "403");
    sim.call(PHONE, SOS, ECSCF);
    sim.register_alice();
    sim.call(PHONE, BOB, CORE);
}

#[test]
fn a_register_requires_path_and_supports_it_for_a_phone_that_does_not() {
    let (mut sim, register) = (Sim::new(""), Sip::register(ALICE, PHONE));
    for (sent, supported) in [
        (register.clone(), &["path"][..]),
        (register.with("Supported: gruu"), &["path", "gruu"]),
        (register.with("Supported: gruu, Path"), &["gruu, Path"]),
        (register.with("k: path"), &[]),
    ] {
        let got = sim.pass(PHONE, &sent, CORE);
        assert_eq!((got.all("Require"), &got.all("Supported")[..]), (vec!["path"], supported));
    }
}

#[test]
fn both_kinds_of_registration_on_one_contact_address_keep_their_own_expiry() {
    let (normal, emergency) =
        ("<sip:alice@192.0.2.10:5060>;expires=10", "<sip:alice@192.0.2.10:5060;sos>;expires=20");
    for listed in [[normal, emergency], [emergency, normal]] {
        let mut sim = Sim::new("");
        for register in [Sip::register(ALICE, PHONE), for_emergency(PHONE)] {
            let ok = sim.pass(PHONE, &register, CORE).respond(200).set("Contact", &listed.join(", "));
            sim.pass(CORE, &ok, PHONE);
        }
        assert!(sim.is_registered(PHONE));
        sim.advance(ms(12_000));
        assert_eq!(sim.refusal(PHONE, &Sip::invite(BOB, PHONE)), "403");
    }
}

#[test]
fn neither_a_refresh_nor_a_removal_cuts_the_time_for_a_callback_short() {
    let mut sim = Sim::new("emergency.callback_time = 20\nemergency.anonymous = 'reject'");
    let register = |sim: &mut Sim, request: &Sip, expiry| {
        let ok = sim.pass(PHONE, request, CORE).respond(200).replace("expires=600", expiry);
        sim.pass(CORE, &ok, PHONE);
    };
    register(&mut sim, &for_emergency(PHONE), "expires=5");
    sim.call(PHONE, SOS, ECSCF);
    register(&mut sim, &for_emergency(PHONE), "expires=5");
    register(&mut sim, &for_emergency(PHONE).with("Expires: 0"), "expires=0");
    sim.advance(ms(15_000));
    sim.call(PHONE, SOS, ECSCF);
}

#[test]
fn the_edge_subscribes_to_no_registration() {
    let mut sim = Sim::new("");
    sim.register(PHONE, &for_emergency(PHONE), &[]);
    sim.register_alice();
    sim.advance(ms(5000));
    assert!(sim.inboxes.is_empty());
}
