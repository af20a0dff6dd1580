//! Real phones and Linux's TCP answer the edge's probes, and so pass floods from forged addresses.

pub mod lab;

use lab::Family::V4;
use lab::edge::{Edge, Setup, Wire, metric};
use lab::line::Line;
use lab::peer::Peer;
use lab::process::Process;
use lab::sipp::{NO_PROBES, Sipp};
use lab::{ECSCF, EDGE, Lab, PHONE, wait_until};

const SOSEDGE: &str = env!("CARGO_BIN_EXE_sosedge");

/// It stops by itself.
fn flood(lab: &Lab, flags: &str) -> Process {
    let quiet = "--emergency-invites 0 --emergency-calls 0 --ordinary-calls 0";
    let line = format!("flood 198.18.0.1 --interface sos0 --duration 60s {quiet} {flags}");
    Process::start(lab, "flood", SOSEDGE, &line.split(' ').collect::<Vec<_>>())
}

fn proofs() -> u64 {
    metric("sosedge_address_proofs_total", "")
}

/// `dial` starts a phone that calls 112.
fn passes_by_its_proof<Phone>(programs: &[&str], dial: impl Fn(&Lab) -> Phone) {
    let Some(lab) = Lab::new(programs) else { return };
    let setup = Setup::new(Wire::Tap, V4, 1);
    let config = setup.config().replace("[emergency]\n", "[emergency]\nmax_rate = 2\n") + NO_PROBES;
    let Some(edge) = Edge::start_with(&lab, setup, &config) else { return };
    let (ecscf, flood) = (Peer::at(ECSCF.at(V4)), flood(&lab, "--mix spoofed --rate 2k"));
    wait_until("the flood to be shed", || metric("sosedge_shed_total", "emergency-new") > 100);
    // Once in a thousand times, a call finds room without a proof.
    for _ in (0..3).take_while(|_| proofs() == 0) {
        let _phone = dial(&lab);
        ecscf.expect(&format!("SIP/2.0/UDP {}", PHONE.at(V4).ip()));
    }
    assert!(proofs() > 0);
    drop(flood);
    edge.stop();
}

#[test]
fn baresip_answers_the_probe() {
    let proxy = EDGE.at(V4);
    let account = format!("<sip:phone@{proxy}>;regint=0;outbound=\"sip:{proxy}\"");
    passes_by_its_proof(&["baresip"], |lab| {
        lab.baresip(PHONE.at(V4), &account, &format!("/dial sip:112@{proxy}"))
    });
}

#[test]
fn sipp_answers_the_probe_if_told_to_answer_by_itself() {
    passes_by_its_proof(&["sipp"], |lab| {
        Sipp::start(lab, "caller", PHONE.at(V4), 1, &["-aa", "-s", "112", &EDGE.at(V4).to_string()])
    });
}

#[test]
fn the_test_phone_answers_the_probe() {
    passes_by_its_proof(&[], |lab| {
        let (edge, own) = (EDGE.at(V4).to_string(), PHONE.at(V4).ip().to_string());
        Process::start(lab, "call", SOSEDGE, &["call", &edge, "--live", "--from", &own, "--dial", "112"])
    });
}

/// SYNs in the caller's own name use up the allowance of its address, at a rate that any machine can send.
#[test]
fn linux_answers_the_probe_for_a_syn_and_connects() {
    let Some(lab) = Lab::new(&[]) else { return };
    let Some(edge) = Edge::start(&lab, Setup::new(Wire::Tap, V4, 1), NO_PROBES) else { return };
    let flood = flood(&lab, "--mix syn --rate 10k --sources 1 --source-net 198.18.0.10/32");
    wait_until("a proof", || proofs() > 0);
    Line::connect(PHONE.at(V4), EDGE.at(V4)).ping();
    drop(flood);
    edge.stop();
}
