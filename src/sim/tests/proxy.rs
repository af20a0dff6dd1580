//! RFC 3261 §16, and the tokens.

use super::*;
use crate::pipeline::Flow;

#[test]
fn only_what_a_proxy_must_edit_changes() {
    let mut sim = Sim::new("");
    let sent = Sip::invite(BOB, PHONE).with("x-ODD :  a,\r\n\tb").with_body("v=0\r\n\0");
    let got = sim.pass(PHONE, &sent, CORE);
    let restored =
        got.without("Via").without("Record-Route").without("P-Charging-Vector").set("Max-Forwards", "70");
    assert_eq!(restored.replace(";rport=5060;received=192.0.2.10", ";rport").text(), sent.text());
    assert_eq!(got.header("Max-Forwards"), "69");
    assert!(got.header("Via").starts_with("SIP/2.0/UDP 198.18.0.1:5060;branch=z9hG4bK"));

    let response = got.respond(200).with_body("\0\r\n");
    assert_eq!(sim.pass(CORE, &response, PHONE).text(), response.without("Via").text());
}

#[test]
fn a_retransmission_is_sent_on_byte_for_byte_the_same() {
    let mut sim = Sim::new("");
    for (uri, hop) in [(BOB, CORE), ("tel:112", ECSCF)] {
        let invite = Sip::invite(uri, PHONE);
        assert_eq!(sim.pass(PHONE, &invite, hop).text(), sim.pass(PHONE, &invite, hop).text());
    }
}

#[test]
fn a_call_outlives_a_restart_and_reaches_a_phone_behind_nat() {
    let (mut sim, public) = (Sim::new(""), "203.0.113.7:40000");
    let invite = sim.pass(public, &Sip::invite(BOB, "10.1.1.1:5060").replace(";rport", ""), CORE);
    assert!(invite.all("Via")[1].ends_with(";received=203.0.113.7"));
    let mut restarted = Sim::new("");
    restarted.pass(CORE, &invite.respond(200), public);
    let bye = restarted.transact(CORE, &invite.callee_sends("BYE", CORE), public);
    assert_eq!((bye.uri(), bye.all("Route")), ("sip:alice@10.1.1.1:5060", vec![]));
    assert_eq!(restarted.forwarded(Class::Established), 3);
}

#[test]
fn a_phone_that_listens_on_another_port_is_answered_there_unless_it_asks_for_rport() {
    let (mut sim, ephemeral) = (Sim::new(""), "192.0.2.10:49152");
    let asks = Sip::invite(BOB, PHONE);
    for (invite, answered_at) in [(asks.clone(), ephemeral), (asks.replace(";rport", ""), PHONE)] {
        let got = sim.pass(ephemeral, &invite, CORE);
        sim.pass(CORE, &got.respond(180), answered_at);
    }
}

#[test]
fn a_senders_own_received_and_rport_are_overwritten() {
    let forged = Sip::invite(BOB, PHONE).replace(";rport", ";rport=9;received=198.18.0.2;x");
    let got = Sim::new("").pass(PHONE, &forged, CORE);
    assert!(got.all("Via")[1].ends_with(";x;rport=5060;received=192.0.2.10"), "{got:?}");
}

#[test]
fn vias_that_a_peer_joined_into_one_header_are_split() {
    let mut sim = Sim::new("");
    let got = sim.pass(PHONE, &Sip::invite(BOB, PHONE), CORE);
    let joined = got.respond(200).replace("\"loss\"\r\nVia: ", "\"loss\" ,\r\n ");
    assert_eq!(sim.pass(CORE, &joined, PHONE).all("Via"), [got.all("Via")[1]]);
}

#[test]
fn two_families_get_two_record_routes_and_lose_both() {
    let (mut sim, phone) = (Sim::new(""), "[2001:db8::7]:5060");
    let (invite, ok) = sim.call(phone, BOB, CORE);
    let hosts: Vec<_> =
        invite.all("Record-Route").iter().map(|route| route.split('@').nth(1).unwrap()).collect();
    assert_eq!(hosts, ["198.18.0.1:5060;lr>", "[fd00:5060::1]:5060;lr>"]);
    assert_eq!(ok.from, "[fd00:5060::1]:5060".parse().ok());
    assert_eq!(sim.transact(phone, &ok.caller_sends("INFO", phone), CORE).all("Route"), NOTHING);
    assert_eq!(sim.transact(CORE, &invite.callee_sends("BYE", CORE), phone).all("Route"), NOTHING);
}

#[test]
fn each_side_is_served_from_its_own_port() {
    let mut sim = Sim::new(
        "port = [{ addresses = ['192.0.2.1'], side = 'access' }, { addresses = ['198.18.0.1'], side = 'core' }]",
    );
    let invite = sim.pass(PHONE, &Sip::invite(BOB, PHONE), CORE);
    assert_eq!((invite.from, invite.all("Record-Route").len()), ("198.18.0.1:5060".parse().ok(), 2));

    // On the access port, the core's address is a forgery.
    sim.send(CORE, &invite.respond(200));
    assert_eq!((sim.seen(PHONE), sim.dropped(DropReason::WrongSide)), (vec![], 1));
    let core = Flow::udp(1, CORE.parse::<std::net::SocketAddr>().unwrap().into());
    sim.inject_on(core, invite.respond(200).bytes);
    sim.advance(ms(1));
    assert_eq!(sim.one(PHONE).from, "192.0.2.1:5060".parse().ok());
}

#[test]
fn own_routes_go_and_the_others_stay() {
    let mut sim = Sim::new("sip.names = ['pcscf.example.net']");
    for own in ["<sip:198.18.0.1;lr>", "<sip:198.18.0.1:5060>;lr", "<sip:PCSCF.example.net;lr>"] {
        let invite =
            Sip::invite(BOB, PHONE).with(&format!("Route: {own}, <sip:a;lr>")).with("Route: <sip:b;lr>");
        assert_eq!(sim.pass(PHONE, &invite, CORE).all("Route"), ["<sip:a;lr>", "<sip:b;lr>"]);
    }
}

#[test]
fn strict_routers_are_served_on_both_sides() {
    let mut sim = Sim::new("");
    let to_strict = sim.pass(PHONE, &Sip::invite(BOB, PHONE).with("Route: <sip:old>,<sip:b;lr>"), CORE);
    assert_eq!(
        (to_strict.uri(), to_strict.all("Route")),
        ("sip:old", vec!["<sip:b;lr>", "<sip:bob@ims.example.net>"])
    );

    let (invite, _) = sim.call(PHONE, BOB, CORE);
    let ours = invite.header("Record-Route").trim_matches(['<', '>']);
    let bye = invite.callee_sends("BYE", CORE);
    let from_strict = bye
        .replace(&format!("BYE {}", bye.uri()), &format!("BYE {ours}"))
        .set("Route", &format!("<{}>", bye.uri()));
    let got = sim.pass(CORE, &from_strict, PHONE);
    assert_eq!((got.uri(), got.all("Route")), (bye.uri(), vec![]));
}

#[test]
fn calls_are_spread_over_the_next_hops_and_each_stays_with_its_own_through_a_reload() {
    let hops = ["198.18.0.11:5060", "198.18.0.12:5060", "198.18.0.13:5060"];
    let mut sim = Sim::new(&format!("core.next_hops = {hops:?}"));
    let invites: Vec<_> = (0..300).map(|_| Sip::invite(BOB, PHONE)).collect();
    invites.iter().for_each(|invite| sim.send(PHONE, invite));
    let branches = |sim: &mut Sim| {
        hops.map(|hop| sim.take(hop).iter().map(|got| got.branch().to_owned()).collect::<Vec<_>>())
    };
    let first = branches(&mut sim);
    first.iter().for_each(|share| assert_near(share.len() as u64, 100, 30));

    sim.reload("core.next_hops = ['198.18.0.14:5060', '198.18.0.12:5060']");
    invites.iter().for_each(|invite| sim.send(PHONE, &invite.cancel()));
    assert_eq!(branches(&mut sim), first);
}

#[test]
fn a_bye_without_a_token_goes_where_its_invite_went() {
    let mut sim = Sim::new("");
    for (uri, hop, class) in
        [(BOB, CORE, Class::Established), ("sip:112@198.18.0.1", ECSCF, Class::EmergencyKnown)]
    {
        let (_, ok) = sim.call(PHONE, uri, hop);
        let (careless, before) = (ok.caller_sends("BYE", PHONE).without("Route"), sim.forwarded(class));
        sim.transact(PHONE, &careless, hop);
        sim.transact(
            PHONE,
            &careless.replace("BYE sip:callee@callee.example.net", &format!("BYE {uri}")),
            hop,
        );
        assert_eq!(sim.forwarded(class) - before, 4);
    }
    assert_eq!(sim.counters.emergency_calls.get(), 1);
}

#[test]
fn the_edge_answers_for_itself_and_swallows_the_ack_of_a_refusal() {
    let mut sim = Sim::new("");
    assert_eq!(
        sim.refusal(PHONE, &Sip::request("OPTIONS", "sip:198.18.0.1", PHONE).set("Max-Forwards", "0")),
        "200"
    );
    sim.pass(PHONE, &Sip::request("OPTIONS", "sip:bob@198.18.0.1", PHONE), CORE);

    let spent = Sip::invite(BOB, PHONE).set("Max-Forwards", "0");
    let refusal = sim.pass(PHONE, &spent, PHONE);
    sim.send(PHONE, &spent.ack(&refusal).set("Max-Forwards", "70"));
    assert_eq!((refusal.kind(), sim.seen(CORE), sim.dropped(DropReason::OwnAck)), ("483", vec![], 1));
}

#[test]
fn keep_alives_are_answered_or_counted() {
    let mut sim = Sim::new("");
    let answer = sim.pass(PHONE, &Sip::of(b"\0\x01\0\0\x21\x12\xa4\x42twelve bytes"), PHONE);
    assert_eq!(&answer.bytes[..20], b"\x01\x01\0\x0c\x21\x12\xa4\x42twelve bytes");
    for bytes in [&b"\r\n\r\n"[..], b"", b"jaK\0", &[0xfe; 100]] {
        sim.send(PHONE, &Sip::of(bytes));
    }
    assert_eq!(sim.drops(), [(DropReason::KeepAlive, 3), (DropReason::NotSip, 1)]);
}

#[test]
fn the_longest_messages_pass_whole_and_longer_ones_are_answered() {
    let mut sim = Sim::new("");
    let body: String = (0..64_000).map(|at| char::from(b' ' + (at % 89) as u8)).collect();
    for (uri, hop, refusal) in [(BOB, CORE, "513"), (SOS, ECSCF, "380")] {
        assert_eq!(sim.pass(PHONE, &Sip::invite(uri, PHONE).with_body(&body), hop).body(), body);
        let full = Sip::invite(uri, PHONE);
        assert_eq!(sim.refusal(PHONE, &full.with_body(&"x".repeat(65_500 - full.bytes.len()))), refusal);
    }
}

#[test]
fn a_control_character_in_a_request_uri_is_refused() {
    let request = Sip::invite("sip:bob\x1b[2J@ims.example.net", PHONE);
    assert_eq!(Sim::new("").refusal(PHONE, &request), "400");
}
