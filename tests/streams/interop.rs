//! SIPp and baresip call 112 over TCP and TLS through net_tap, with Kamailio as the E-CSCF.

use std::fs;

use super::lab::process::Process;
use super::lab::sipp::Sipp;
use super::lab::{Family, wait_until_listening};
use super::*;

const CALLS: usize = 4;
const PSAP: Host = Host { port: 5090, ..ECSCF };
const ECSCF_TLS: Host = Host { port: 5081, ..ECSCF };

#[test]
fn with_kamailio_over_udp() {
    calls_reach_the_psap("udp", &ECSCF.at(V4).to_string(), V4, 1);
}

#[test]
fn with_kamailio_over_tcp_and_phones_on_ipv6() {
    calls_reach_the_psap("tcp", &over_tcp(ECSCF), Family::V6, 2);
}

#[test]
fn with_kamailio_over_tls_and_certificates_both_ways() {
    calls_reach_the_psap("tls", &format!("sips:{}", ECSCF_TLS.at(V4)), V4, 1);
}

fn calls_reach_the_psap(transport: &str, ecscf: &str, family: Family, workers: usize) {
    let Some(lab) = Lab::new(&["sipp", "baresip", "kamailio", "openssl", "socat"]) else { return };
    make_certificates(&lab);
    let setup = Setup::new(Wire::Tap, V4, workers);
    let file = config(setup, &[ecscf], ecscf, &format!("{TLS}verify_core = true\n"));
    let Some(edge) = Edge::start_with(&lab, setup, &file) else { return };

    fs::copy(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/relay.cfg"), lab.path("relay.cfg")).unwrap();
    let (plain, secure) = (ECSCF.at(V4), ECSCF_TLS.at(V4));
    let flags = format!("-DD -Y . -w . -f relay.cfg -l udp:{plain} -l tcp:{plain} -l tls:{secure}");
    let _kamailio = Process::run(&lab, "kamailio", &flags);
    wait_until_listening(secure);

    let (phone, proxy, secure_proxy) = (PHONE.at(family), EDGE.at(family), EDGE_TLS.at(family));
    let check = |psap: Sipp, by: &str| {
        let messages = psap.succeed();
        for text in
            ["INVITE urn:service:sos", &format!("X-Came-By: {transport}"), &format!(";transport={by};lr>")]
        {
            assert!(messages.contains(text), "no {text} in {messages}");
        }
    };
    // Debian's SIPp has no TLS, so OpenSSL wraps its connection.
    let (wrapper, v) = (Host { port: 5070, ..PHONE }.at(family), if family == V4 { 4 } else { 6 });
    let tunnel = format!(
        "TCP{v}-LISTEN:5070 OPENSSL:{secure_proxy},cafile=ca.pem,no-sni,bind={}",
        Host { port: 5071, ..PHONE }.at(family)
    );
    let _socat = Process::run(&lab, "socat", &tunnel);
    wait_until_listening(wrapper);
    for (by, target, port) in [("tcp", proxy, 5064), ("tls", wrapper, 5066)] {
        let psap = Sipp::listen(&lab, "callee", PSAP.at(V4), CALLS);
        let flags = [
            "-t",
            "t1",
            "-r",
            "100",
            "-s",
            "112",
            "-default_behaviors",
            "all,-abortunexp",
            &target.to_string(),
        ];
        Sipp::start(&lab, "caller", Host { port, ..PHONE }.at(family), CALLS, &flags).succeed();
        check(psap, by);
    }

    for (by, target) in [("tcp", proxy), ("tls", secure_proxy)] {
        let psap = Sipp::listen(&lab, "callee-hangs-up", PSAP.at(V4), 1);
        let account =
            format!("<sip:phone@{target};transport={by}>;regint=0;outbound=\"sip:{target};transport={by}\"");
        let _phone = lab.baresip(phone, &account, &format!("/dial sip:112@{target}"));
        // The PSAP succeeds once baresip has sent its ACK and answered the BYE.
        check(psap, by);
    }
    assert!(metric("sosedge_forwarded_total", "class=\"emergency-") >= 5 * (2 * CALLS as u64 + 2));
    assert_eq!(metric("sosedge_emergency_lost_total", ""), 0);
    edge.stop();
}
