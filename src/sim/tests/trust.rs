//! What the access side can and cannot make the edge do.

use super::*;

const CLAIMS: [&str; 10] = [
    "P-Asserted-Identity: <sip:forged@ims.example.net>",
    "p-asserted-identity\t: <tel:forged>",
    "Resource-Priority: wps.forged",
    "Priority: PSAP-Callback;forged",
    "P-Access-Network-Info: forged;Network-Provided",
    "P-Charging-Vector: icid-value=forged",
    "P-Charging-Function-Addresses: ccf=forged",
    "P-Visited-Network-ID: forged",
    "P-Served-User: <sip:forged>",
    "P-Asserted-Service: urn:forged",
];

fn claiming(message: &Sip) -> Sip {
    CLAIMS.iter().fold(message.clone(), |message, claim| message.with(claim))
}

#[test]
fn what_only_the_network_may_say_is_removed_from_requests_and_responses() {
    let mut sim = Sim::new("");
    let (invite, ok) = sim.call(PHONE, SOS, ECSCF);
    let bye = sim.pass(ECSCF, &invite.callee_sends("BYE", ECSCF), PHONE);
    for (message, hop) in [
        (Sip::invite(BOB, PHONE), CORE),
        (Sip::register(ALICE, PHONE), CORE),
        (Sip::invite(SOS, PHONE), ECSCF),
        (ok.caller_sends("INFO", PHONE), ECSCF),
        (bye.respond(200), ECSCF),
    ] {
        let got = sim.pass(PHONE, &claiming(&message), hop);
        assert!(!got.text().contains("forged"), "{got:?}");
    }
    assert_eq!(sim.forwarded(Class::Priority), 0);
}

#[test]
fn the_phones_own_words_stay() {
    let invite = Sip::invite(BOB, PHONE)
        .with("Priority: urgent")
        .with("P-Access-Network-Info: ADSL;network-provided, IEEE-802.11;i-wlan-node-id=ffeeddccbbaa")
        .with("Authorization: Digest integrity-protected=\"yes\", username=\"a,b\"");
    let got = Sim::new("").pass(PHONE, &invite, CORE);
    let kept = ["Priority", "P-Access-Network-Info", "Authorization"].map(|name| got.header(name));
    assert_eq!(kept, ["urgent", "IEEE-802.11;i-wlan-node-id=ffeeddccbbaa", "Digest username=\"a,b\""]);
}

#[test]
fn a_header_cannot_be_smuggled_behind_a_bare_cr() {
    let mut sim = Sim::new("");
    let smuggling = |uri| Sip::invite(uri, PHONE).with("Subject: a\rP-Asserted-Identity: <sip:forged>");
    assert_eq!(sim.refusal(PHONE, &smuggling(BOB)), "400");
    assert!(!sim.pass(PHONE, &smuggling(SOS), ECSCF).text().contains("forged"));
}

#[test]
fn the_cores_secrets_do_not_reach_a_phone() {
    let mut sim = Sim::new("");
    let challenge = sim.pass(PHONE, &Sip::register(ALICE, PHONE), CORE).respond(401);
    let challenge = challenge
        .with("WWW-Authenticate: Digest ck=\"secret\", realm=\"r\", IK=\"secret\", nonce=\"n\"")
        .with("P-Charging-Vector: icid-value=secret")
        .with("P-Access-Network-Info: secret")
        .with("P-Asserted-Identity: <sip:secret@ims.example.net>")
        .with("Privacy: header; id");
    let got = sim.pass(CORE, &challenge, PHONE);
    assert!(!got.text().contains("secret"), "{got:?}");
    assert_eq!(got.header("WWW-Authenticate"), "Digest realm=\"r\",nonce=\"n\"");
}

#[test]
fn the_edge_is_no_open_relay() {
    let (mut sim, victim) = (Sim::new(""), "203.0.113.9:5060");
    let path = sim.register(victim, &Sip::register(ALICE, victim), &[]).header("Path").to_owned();
    let (_, ok) = sim.call(PHONE, BOB, CORE);
    let to_victim = format!("sip:{victim}");
    for request in [
        Sip::invite(&to_victim, PHONE),
        Sip::invite(BOB, PHONE).with(&format!("Route: <{to_victim};lr>")),
        Sip::invite(&to_victim, PHONE).with(&format!("Route: {path}")),
        ok.caller_sends("BYE", PHONE).with(&format!("Route: <{to_victim};lr>")),
    ] {
        sim.pass(PHONE, &request, CORE);
    }
    assert_eq!(sim.seen(victim), NOTHING);
}

#[test]
fn a_response_goes_by_its_token_and_never_by_a_lower_via() {
    let mut sim = Sim::new("");
    let ok = sim.pass(PHONE, &Sip::invite(BOB, PHONE), CORE).respond(200);
    sim.pass(CORE, &ok.replace("192.0.2.10", "203.0.113.9"), PHONE);
    sim.send(CORE, &ok.set("Call-ID", "another"));
    sim.send(CORE, &ok.without("Via"));
    sim.send("203.0.113.9:5060", &ok);
    assert_eq!(sim.drops(), [(DropReason::BadToken, 2), (DropReason::WrongSide, 1)]);
    assert!(sim.inboxes.is_empty());
}

#[test]
fn neither_a_to_tag_nor_another_calls_token_earns_priority() {
    let mut sim = Sim::new("");
    let (invite, ok) = sim.call(PHONE, SOS, ECSCF);
    let update = ok.caller_sends("INVITE", PHONE).set("Call-ID", "another");
    let via_token = invite.header("Via").split(";tk=").nth(1).unwrap().split(';').next().unwrap();
    let wrong_purpose = Sip::invite(BOB, PHONE)
        .set("Call-ID", ok.header("Call-ID"))
        .with(&format!("Route: <sip:{via_token}@198.18.0.1;lr>"));
    for request in [update.clone(), update.without("Route"), wrong_purpose] {
        sim.pass(PHONE, &request, CORE);
    }
    assert_eq!(sim.forwarded(Class::Unknown), 3);
}

#[test]
fn priority_buys_one_destination_only() {
    let mut sim = Sim::new("");
    let got = sim.pass(PHONE, &Sip::invite(SOS, PHONE).with("Route: <sip:198.18.0.2:5070;lr>"), ECSCF);
    assert_eq!(got.all("Route"), ["<sip:198.18.0.3:5080;lr>"]);
    let ok = sim.pass(ECSCF, &got.respond(200), PHONE);
    sim.pass(PHONE, &ok.caller_sends("INFO", PHONE).with("Route: <sip:198.18.0.2:5070;lr>"), ECSCF);
}

#[test]
fn the_core_is_its_peers_by_port_and_its_networks_by_address() {
    let mut sim = Sim::new("core.networks = ['198.18.7.0/24']");
    let call = |source| claiming(&Sip::invite("sip:alice@192.0.2.10", source));
    assert!(sim.pass("198.18.7.1:9999", &call("198.18.7.1:9999"), PHONE).text().contains("<tel:forged>"));
    assert!(!sim.pass("198.18.0.2:9999", &call("198.18.0.2:9999"), CORE).text().contains("forged"));
    assert_eq!(sim.refusal(CORE, &Sip::invite(BOB, CORE)), "404");
}
