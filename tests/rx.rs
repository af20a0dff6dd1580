//! Rx on the wire: freeDiameter relays it, tshark reads it, and SIPp calls while the PCRF is sick.

pub mod lab;

use std::fs;
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use lab::Family::{V4, V6};
use lab::capture::Capture;
use lab::edge::{Edge, Setup, Wire, metric};
use lab::process::Process;
use lab::sipp::{NO_PROBES, Sipp};
use lab::{CORE, ECSCF, EDGE, Family, Host, Lab, PHONE, wait_until, wait_until_listening};
use nix::sys::signal::Signal;

const PCRF: Host = Host { port: 3869, ..CORE };
const RELAY: Host = Host { port: 3868, ..ECSCF };
const EXTENSIONS: &str = "/usr/lib/freeDiameter";

fn start_pcrf(lab: &Lab) -> Process {
    let (script, at) = (concat!(env!("CARGO_MANIFEST_DIR"), "/tests/rx/pcrf.py"), PCRF.at(V4));
    let pcrf =
        Process::start(lab, "pcrf", "python3", &[script, &at.ip().to_string(), &at.port().to_string()]);
    wait_until_listening(at);
    pcrf
}

fn start_relay(lab: &Lab) -> Process {
    lab.make_authority("relay.dra.example");
    let (own, pcrf) = (RELAY.at(V4), PCRF.at(V4));
    let dictionaries = ["nasreq", "dcca", "dcca_3gpp"]
        .map(|name| format!("LoadExtension = \"{EXTENSIONS}/dict_{name}.fdx\";\n"));
    let config = format!(
        "Identity = \"relay.dra.example\"; Realm = \"dra.example\"; Port = {}; SecPort = 0; No_SCTP; No_IPv6;\n\
         ListenOn = \"{}\"; TLS_Cred = \"relay.dra.example.pem\", \"relay.dra.example.key\"; TLS_CA = \"relay.dra.example.pem\";\n\
         {}LoadExtension = \"{EXTENSIONS}/acl_wl.fdx\" : \"peers\";\n\
         ConnectPeer = \"pcrf.epc.example\" {{ ConnectTo = \"{}\"; Port = {}; No_TLS; }};\n",
        own.port(),
        own.ip(),
        dictionaries.concat(),
        pcrf.ip(),
        pcrf.port(),
    );
    fs::write(lab.path("relay.conf"), config).unwrap();
    fs::write(lab.path("peers"), "ALLOW_IPSEC pcscf.ims.example\n").unwrap();
    let mut relay = Process::run(lab, "stdbuf", "-oL freeDiameterd -c relay.conf");
    relay.wait_for_output("-> 'STATE_OPEN'");
    relay
}

fn start_edge(lab: &Lab, peer: SocketAddr, more: &str) -> Option<Edge> {
    let rx =
        format!("[rx]\npcrfs = '{peer}'\nhost = 'pcscf.ims.example'\npcrf_realm = 'epc.example'\n{more}");
    let edge = Edge::start(lab, Setup::new(Wire::Socket, V4, 1), &format!("{NO_PROBES}{rx}"))?;
    wait_until_up();
    Some(edge)
}

fn wait_until_up() {
    wait_until("the PCRF to be up", || metric("sosedge_pcrfs", "\"up\"") == 1);
}

fn wait_until_tidy(pcrf: &Process) {
    wait_until("every session to end", || {
        let last = pcrf.output().lines().rfind(|line| line.ends_with(" left")).map(String::from);
        metric("sosedge_pcrf_sessions", "") == 0 && last.is_some_and(|line| line.ends_with(" 0 left"))
    });
}

/// Gives the messages of the E-CSCF's end. Each call lasts a moment, so that the PCRF can have its say.
fn call(lab: &Lab, family: Family, calls: usize) -> String {
    let callee = Sipp::listen(lab, "callee", ECSCF.at(V4), calls);
    let options = format!("-r 100 -d 300 -s 112 -default_behaviors all,-abortunexp {}", EDGE.at(family));
    Sipp::start(lab, "caller", PHONE.at(family), calls, &options.split(' ').collect::<Vec<_>>()).succeed();
    callee.succeed()
}

/// A line for each Diameter message that the edge sent: `name=value` for each of its fields.
fn decoded(lab: &Lab, capture: Capture) -> Vec<String> {
    let filter = format!("diameter && tcp.dstport == {}", RELAY.port);
    let output = Command::new("tshark")
        .args(["-n", "-T", "pdml", "-Y", &filter, "-r"])
        .arg(capture.save(lab))
        .output()
        .unwrap();
    let pdml = String::from_utf8_lossy(&output.stdout);
    let field = |line: &str| {
        let attribute = |name| Some(line.split_once(name)?.1.split_once('"')?.0);
        Some(format!(
            " {}={} ",
            attribute(" name=\"")?.trim_start_matches("diameter."),
            attribute(" show=\"").unwrap_or("")
        ))
    };
    let message = |text: &str| text.split("</packet>").next().unwrap().lines().filter_map(field).collect();
    pdml.split("<proto name=\"diameter\"").skip(1).map(message).collect()
}

#[test]
fn freediameter_relays_every_message_and_tshark_finds_no_fault() {
    let Some(lab) = Lab::new(&["freeDiameterd", "openssl", "python3", "sipp", "tshark"]) else { return };
    lab.attach("lo", &[CORE, ECSCF]);
    let (capture, pcrf) = (Capture::start(), start_pcrf(&lab));
    let mut relay = start_relay(&lab);
    let Some(edge) = start_edge(&lab, RELAY.at(V4), "wait_ms = 400\n") else { return };
    let event = |name: &str| metric("sosedge_pcrf_events_total", &format!("\"{name}\""));

    // On a busy machine an answer may be late, and the call then rightly leaves without it.
    wait_until("an INVITE with all that the network knows", || {
        let seen = call(&lab, V4, 1);
        let known = [
            "0010100A1001B20C;network-provided",
            "<tel:+15550123>",
            "<sip:001010123456789@",
            ":35209900-176148-0>",
        ];
        known.iter().all(|text| seen.contains(text))
    });
    fs::write(lab.path("aborting"), "").unwrap();
    wait_until("an abort", || !call(&lab, V6, 1).is_empty() && event("aborted") > 0);
    wait_until_tidy(&pcrf);
    assert_eq!([event("refused"), event("failed"), event("abandoned")], [0; 3]);

    // A request that the relay leaves unanswered for a second starts the watchdog.
    pcrf.signal(Signal::SIGSTOP);
    call(&lab, V4, 1);
    std::thread::sleep(Duration::from_millis(1500));
    pcrf.signal(Signal::SIGCONT);
    wait_until_tidy(&pcrf);
    assert!(!relay.output().contains("ERROR"));
    edge.stop();
    relay.wait_for_output("sent a DPR with cause: REBOOTING");

    let messages = decoded(&lab, capture);
    let flaws = [" _ws.expert", " _ws.malformed", " avp.unknown", " avp.code.unknown"];
    assert_eq!(messages.iter().find(|message| flaws.iter().any(|flaw| message.contains(flaw))), None);
    for expected in [
        "cmd.code=257, flags=0x80, Origin-Host=pcscf.ims.example, Origin-Realm=ims.example, Auth-Application-Id=16777236",
        "cmd.code=265, flags=0xc0, applicationId=16777236, Destination-Realm=epc.example, Rx-Request-Type=0, \
         Service-URN=73:6f:73, Framed-IP-Address.IPv4=198.18.0.10, Reservation-Priority=15, AF-Requested-Data=1, \
         Specific-Action=12, Required-Access-Info=0, Feature-List=51, Media-Type=0, Service-Info-Status=1",
        "cmd.code=265, framed_ipv6_prefix_ipv6=fd00:5060::a, framed_ipv6_prefix_length=128",
        "cmd.code=265, Rx-Request-Type=1, Destination-Host=pcrf.epc.example, Flow-Status=2, Flow-Usage=1, \
         Service-Info-Status=0, Flow-Description=permit in 17 from 198.18.0.10 to 198.18.0.3",
        "cmd.code=258, flags=0x40, Result-Code=2001",
        "cmd.code=274, flags=0x40, Result-Code=2001",
        "cmd.code=275, Termination-Cause=1",
        "cmd.code=275, Termination-Cause=4",
        "cmd.code=280, flags=0x80",
        "cmd.code=282, Disconnect-Cause=0",
    ] {
        let fits =
            |message: &String| expected.split(", ").all(|field| message.contains(&format!(" {field} ")));
        assert!(messages.iter().any(fits), "no message has {expected}: {messages:#?}");
    }
}

#[test]
fn calls_complete_with_the_pcrf_frozen_garbled_or_killed_and_no_session_is_left() {
    const CALLS: usize = 10;
    let Some(lab) = Lab::new(&["python3", "sipp"]) else { return };
    lab.attach("lo", &[CORE]);
    let mut pcrf = start_pcrf(&lab);
    let Some(edge) = start_edge(&lab, PCRF.at(V4), "") else { return };
    let call_while_sick = || {
        call(&lab, V4, CALLS);
        wait_until("the PCRF to be down", || metric("sosedge_pcrfs", "down") == 1);
        call(&lab, V4, CALLS);
        assert!(metric("sosedge_pcrf_sessions", "ending") > 0);
    };
    let recover = |pcrf: &Process| {
        wait_until_up();
        call(&lab, V4, 1);
        wait_until_tidy(pcrf);
    };

    pcrf.signal(Signal::SIGSTOP);
    call_while_sick();
    pcrf.signal(Signal::SIGCONT);
    recover(&pcrf);
    assert!(pcrf.output().matches("begun").count() > 1, "it read none of the AARs that had waited");

    fs::write(lab.path("garbled"), "").unwrap();
    call_while_sick();
    fs::remove_file(lab.path("garbled")).unwrap();
    recover(&pcrf);

    pcrf.signal(Signal::SIGSTOP);
    call(&lab, V4, CALLS);
    drop(pcrf);
    call_while_sick();
    pcrf = start_pcrf(&lab);
    recover(&pcrf);

    assert_eq!(metric("sosedge_pcrf_events_total", "abandoned"), 0);
    edge.stop();
}

#[test]
fn the_log_names_the_result_of_a_refusal_once() {
    let Some(lab) = Lab::new(&["python3", "sipp"]) else { return };
    lab.attach("lo", &[CORE]);
    fs::write(lab.path("refusing"), "").unwrap();
    let _pcrf = start_pcrf(&lab);
    let Some(mut edge) = start_edge(&lab, PCRF.at(V4), "") else { return };
    call(&lab, V4, 3);
    wait_until("the refusals", || metric("sosedge_pcrf_events_total", "refused") >= 2);
    edge.process.wait_for_output("an AAR with result 5065");
    assert_eq!(edge.process.output().matches("an AAR with result").count(), 1);
    edge.stop();
}
