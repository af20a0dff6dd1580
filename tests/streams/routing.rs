//! Framing, the way back to a connection, and what happens when one fails.

use std::net::Shutdown;

use super::lab::Family::V6;
use super::lab::line::{headers, with};
use super::*;

#[test]
fn messages_are_framed_however_they_are_cut_and_pings_are_answered() {
    for wire in [Wire::Socket, Wire::Tap] {
        let Some(lab) = Lab::new(&[]) else { return };
        let Some(edge) = Edge::start(&lab, one_worker(wire), NO_PROBES) else { return };
        let (ecscf, core) = (Peer::at(ECSCF.at(V4)), Peer::at(CORE.at(V4)));
        let mut phone = Line::connect(PHONE.at(V6), EDGE.at(V6));
        let location = "x".repeat(20_000);
        let large = request("INVITE", SOS, PHONE.at(V6), "large", &location);
        let stream = [&invite(BOB, "first"), "\r\n\r\n", &large, &invite(BOB, "last")].concat();
        stream.as_bytes().chunks(97).for_each(|piece| phone.send(std::str::from_utf8(piece).unwrap()));
        assert_eq!(phone.receive(), "\r\n");
        core.expect("Call-ID: first");
        core.expect("Call-ID: last");
        // A client that has closed its own half still gets its answer.
        phone.socket().shutdown(Shutdown::Write).unwrap();
        let arrived = answer(&ecscf, "Call-ID: large", EDGE.at(V4));
        assert!(arrived.ends_with(&location));
        let hosts: Vec<_> =
            headers(&arrived, "Record-Route").map(|it| it.split('@').nth(1).unwrap()).collect();
        assert_eq!(hosts, ["198.18.0.1:5060;lr>", "[fd00:5060::1]:5060;transport=tcp;lr>"]);
        phone.expect("SIP/2.0 200");
        edge.stop();
    }
}

#[test]
fn the_core_reaches_a_phone_on_its_connection_and_gets_430_when_that_is_gone() {
    let Some(lab) = Lab::new(&[]) else { return };
    let Some(edge) = Edge::start(&lab, Setup::new(Wire::Socket, V4, 2), NO_PROBES) else { return };
    let (core, mut phone) = (Peer::at(CORE.at(V4)), phone());
    let behind_nat = "10.0.0.7:5060".parse().unwrap();
    phone.send(&request("REGISTER", "sip:ims.example", behind_nat, "register", ""));
    let register = answer(&core, "REGISTER", EDGE.at(V4));
    phone.expect("SIP/2.0 200");
    let route = format!("Route: {}", headers(&register, "Path").next().unwrap());
    let call = |id| with(&request("INVITE", "sip:phone@10.0.0.7", CORE.at(V4), id, ""), &route);

    // A server that is configured with UDP may still connect, from any port.
    let mut server = Line::connect(CORE.at(V4), EDGE.at(V4));
    server.send(&call("first"));
    let arrived = phone.expect("INVITE");
    assert!(arrived.contains("\r\nVia: SIP/2.0/TCP 198.18.0.1:5060;"));
    phone.send(&response(&arrived, 486));
    server.expect("SIP/2.0 486");

    phone.reset();
    wait_for_connections(1);
    core.send(EDGE.at(V4), call("second").as_bytes());
    core.expect("SIP/2.0 430");
    assert_eq!(metric("sosedge_dropped_total", "no_connection"), 1);
    edge.stop();
}

#[test]
fn a_server_that_never_reads_ordinary_requests_still_gets_the_emergency_call() {
    for wire in [Wire::Socket, Wire::Tap] {
        let Some(lab) = Lab::new(&[]) else { return };
        let (setup, hop) = (one_worker(wire), over_tcp(CORE));
        let Some(edge) = Edge::start_with(&lab, setup, &config(setup, &[&hop], &hop, NO_PROBES)) else {
            return;
        };
        let (server, mut trunk, body) = (listen(CORE), phone(), "x".repeat(60_000));
        (0..200).for_each(|id| trunk.send(&request("MESSAGE", BOB, PHONE.at(V4), &id.to_string(), &body)));
        let _stuck = Line::accept(&server);
        trunk.expect("SIP/2.0 503");

        trunk.send(&invite(SOS, "help"));
        let mut urgent = Line::accept(&server);
        let arrived = urgent.receive();
        assert!(
            arrived.starts_with("INVITE urn:service:sos") && arrived.contains(&format!("Route: <{hop};lr>"))
        );
        urgent.send(&response(&arrived, 200));
        trunk.expect("SIP/2.0 200");
        edge.stop();
    }
}

#[test]
fn a_refused_or_reset_connection_is_a_reason_to_fail_over_and_then_to_try_again() {
    const REFUSES: Host = Host { port: 5082, ..ECSCF };
    const LAST: Host = Host { port: 5084, ..ECSCF };
    let Some(lab) = Lab::new(&[]) else { return };
    let (setup, hops) = (one_worker(Wire::Socket), [REFUSES, ECSCF, LAST].map(over_tcp));
    let file = config(setup, &hops.each_ref().map(String::as_str), &over_tcp(CORE), NO_PROBES);
    let Some(edge) = Edge::start_with(&lab, setup, &file) else { return };
    let ([resets, last], mut phone) = ([ECSCF, LAST].map(listen), phone());
    phone.send(&invite(SOS, "help"));
    for server in [&resets, &last] {
        let mut line = Line::accept(server);
        line.expect("INVITE");
        line.reset();
    }
    let mut line = Line::accept(&last);
    let arrived = line.expect("INVITE");
    line.send(&response(&arrived, 200));
    phone.expect("SIP/2.0 200");

    phone.send(&invite(BOB, "nobody-listens"));
    phone.expect("SIP/2.0 503");
    let log = edge.process.output();
    edge.stop();
    assert!(log.contains("to 198.18.0.3:5082 has failed: Connection refused"), "{log}");
}

#[test]
fn large_requests_go_over_tcp_if_asked_and_back_to_udp_if_that_is_refused() {
    let Some(lab) = Lab::new(&[]) else { return };
    let more = format!("large_over_tcp = true\n{NO_PROBES}");
    let Some(edge) = Edge::start(&lab, one_worker(Wire::Socket), &more) else { return };
    let ([phone, core, ecscf], core_tcp) = ([PHONE, CORE, ECSCF].map(|it| Peer::at(it.at(V4))), listen(CORE));
    let send =
        |method, uri, id, len| phone.send(EDGE.at(V4), &phone.request(method, uri, id, &vec![b'x'; len]));
    send("INVITE", BOB, "small", 100);
    core.expect("Call-ID: small");
    send("INVITE", BOB, "large", 1300);
    let mut line = Line::accept(&core_tcp);
    assert!(line.expect("INVITE").contains("\r\nVia: SIP/2.0/TCP 198.18.0.1:5060;"));
    send("CANCEL", BOB, "large", 0);
    line.expect("CANCEL");

    send("INVITE", SOS, "help", 1300);
    ecscf.expect("Via: SIP/2.0/UDP 198.18.0.1:5060;");
    assert_eq!(closed("unreachable"), 1);
    edge.stop();
}

#[test]
fn every_request_on_a_stream_is_sent_on_or_answered() {
    const REQUESTS: u64 = 5000;
    let Some(lab) = Lab::new(&[]) else { return };
    let setup = one_worker(Wire::Socket);
    let file = config(setup, &[&over_tcp(ECSCF)], &over_tcp(CORE), &format!("max_rate = 500\n{NO_PROBES}"));
    let Some(edge) = Edge::start_with(&lab, setup, &file) else { return };
    let (core, mut trunk) = (listen(CORE), phone());
    let mut socket = trunk.socket().try_clone().unwrap();
    let all: String = (0..REQUESTS).map(|id| invite(BOB, &id.to_string())).collect();
    let sender = std::thread::spawn(move || std::io::Write::write_all(&mut socket, all.as_bytes()).unwrap());
    let count = |name| metric(name, "\"unknown\"");
    let mut refused = 0;
    while refused + count("sosedge_forwarded_total") < REQUESTS {
        let shed = count("sosedge_shed_total");
        (refused..shed).for_each(|_| assert!(trunk.receive().starts_with("SIP/2.0 503")));
        refused = shed;
    }
    sender.join().unwrap();
    assert!(refused > REQUESTS / 2);
    let mut line = Line::accept(&core);
    (refused..REQUESTS).for_each(|_| drop(line.expect("INVITE")));
    edge.stop();
}

#[test]
fn whoever_next_gets_a_nat_s_port_does_not_get_the_identity_that_was_registered_there() {
    let Some(lab) = Lab::new(&[]) else { return };
    let Some(edge) = Edge::start(&lab, one_worker(Wire::Socket), NO_PROBES) else { return };
    let (core, ecscf) = (Peer::at(CORE.at(V4)), Peer::at(ECSCF.at(V4)));
    let behind_nat = "10.0.0.7:5060".parse().unwrap();
    for (own, id, is_kept) in [(behind_nat, "nat", false), (PHONE.at(V4), "direct", true)] {
        let mut first = phone();
        first.send(&request("REGISTER", "sip:ims.example", own, &format!("register-{id}"), ""));
        answer(&core, "REGISTER", EDGE.at(V4));
        first.expect("SIP/2.0 200");
        let source = first.socket().local_addr().unwrap();
        wait_until("the registration", || metric("sosedge_registrations", "") == 1);
        first.reset();
        wait_for_connections(0);
        wait_until("the registration's fate", || metric("sosedge_registrations", "") == u64::from(is_kept));

        let second = Line::connect_from(source, EDGE.at(V4));
        second.send(&request("INVITE", SOS, own, id, ""));
        let arrived = answer(&ecscf, &format!("Call-ID: {id}"), EDGE.at(V4));
        assert_eq!(arrived.contains("P-Asserted-Identity"), is_kept);
        second.reset();
    }
    edge.stop();
}
