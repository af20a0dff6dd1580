//! Certificates: whose are taken, and taking up new ones. The other end is OpenSSL.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;

use super::lab::process::Process;
use super::lab::wait_until_listening;
use super::*;

/// Whether the edge answers an OPTIONS from a client with these options of socat's.
fn is_served(lab: &Lab, from: Host, options: &str) -> bool {
    let target = format!("OPENSSL:{},bind={},{options}", EDGE_TLS.at(V4), from.at(V4).ip());
    let mut socat = Command::new("socat");
    socat.args(["-t", "30", "-", &target]).current_dir(lab.directory());
    let mut client =
        socat.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    // It may have been turned away already.
    let _ = client
        .stdin
        .take()
        .unwrap()
        .write_all(request("OPTIONS", "sips:198.18.0.1", from.at(V4), "x", "").as_bytes());
    client.wait_with_output().unwrap().stdout.starts_with(b"SIP/2.0 200")
}

#[test]
fn only_the_core_needs_a_certificate_and_a_reload_takes_up_new_ones() {
    let Some(lab) = Lab::new(&["openssl", "socat"]) else { return };
    make_certificates(&lab);
    lab.make_authority("other");
    lab.make_certificate("stranger", ECSCF, "other");
    let more = format!("{NO_PROBES}{TLS}verify_core = true\n");
    let Some(mut edge) = Edge::start(&lab, one_worker(Wire::Socket), &more) else { return };
    assert!(is_served(&lab, PHONE, "cafile=ca.pem,max-version=TLS1.2"));
    assert!(is_served(&lab, ECSCF, "cafile=ca.pem,cert=ecscf.pem,key=ecscf.key"));
    assert!(!is_served(&lab, ECSCF, "cafile=ca.pem"));
    assert!(!is_served(&lab, ECSCF, "cafile=ca.pem,cert=stranger.pem,key=stranger.key"));

    fs::copy(lab.path("stranger.key"), lab.path("edge.key")).unwrap();
    edge.process.signal(Signal::SIGHUP);
    edge.process.wait_for_output("this is not the key of the first certificate");
    lab.make_certificate("edge", EDGE, "other");
    assert!(!is_served(&lab, PHONE, "cafile=other.pem"));
    edge.process.signal(Signal::SIGHUP);
    edge.process.wait_for_output("reloaded");
    assert!(is_served(&lab, PHONE, "cafile=other.pem"));
    edge.stop();
}

#[test]
fn a_server_with_another_s_certificate_gets_nothing_and_the_next_gets_the_call() {
    let Some(lab) = Lab::new(&["openssl", "socat"]) else { return };
    make_certificates(&lab);
    let (setup, hops) = (one_worker(Wire::Socket), ["sips:198.18.0.3:5081", "198.18.0.3:5080"]);
    let file = config(setup, &hops, "198.18.0.2:5070", &format!("{NO_PROBES}{TLS}"));
    let Some(mut edge) = Edge::start_with(&lab, setup, &file) else { return };
    let impostor =
        Process::run(&lab, "socat", "-u OPENSSL-LISTEN:5081,cert=edge.pem,key=edge.key,verify=0 -");
    wait_until_listening(Host { port: 5081, ..ECSCF }.at(V4));
    let (ecscf, caller) = (Peer::at(ECSCF.at(V4)), phone());
    caller.send(&invite(SOS, "help"));
    ecscf.expect("Call-ID: help");
    edge.process.wait_for_output("certificate not valid for name");
    assert!(!impostor.output().contains("INVITE"));
    edge.stop();
}

#[test]
fn stalled_and_broken_handshakes_leave_room_for_a_caller() {
    let Some(lab) = Lab::new(&["openssl", "socat"]) else { return };
    make_certificates(&lab);
    let more = format!("{NO_PROBES}max_connections = 100\n{TLS}");
    let Some(edge) = Edge::start(&lab, one_worker(Wire::Tap), &more) else { return };
    let starts = ["", "\x16\x03\x01\x20\x00\x01", "OPTIONS sip:a SIP/2.0\r\n\r\n"];
    let start = |number: usize| {
        let line = Line::connect(PHONE.at(V4), EDGE_TLS.at(V4));
        line.send(starts[number % starts.len()]);
        line
    };
    let _stalled: Vec<Line> = (0..150).map(start).collect();
    assert!(is_served(&lab, PHONE, "cafile=ca.pem"));
    assert!(closed("handshake") > 0 && closed("evicted") > 0);
    edge.stop();
}

#[test]
fn a_certificate_that_has_expired_is_warned_of() {
    let Some(lab) = Lab::new(&["openssl"]) else { return };
    make_certificates(&lab);
    let Some(mut edge) = Edge::start(&lab, one_worker(Wire::Socket), &format!("{NO_PROBES}{TLS}")) else {
        return;
    };
    assert!(!edge.process.output().contains("this certificate"));
    let [pem, key] = ["edge.pem", "edge.key"].map(|name| lab.path(name).display().to_string());
    lab.run(&format!("openssl x509 -in {pem} -key {key} -days 0 -out {pem}.old"));
    fs::rename(format!("{pem}.old"), pem).unwrap();
    // It is valid to the end of this second.
    std::thread::sleep(std::time::Duration::from_millis(1100));
    edge.process.signal(Signal::SIGHUP);
    edge.process.wait_for_output("this certificate has expired");
    edge.stop();
}
