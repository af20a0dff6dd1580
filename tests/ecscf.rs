//! The E-CSCF and the LRF on the wire, alone and beside the edge.

pub mod lab;

use std::fs;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::process::Command;
use std::time::{Duration, Instant};

use lab::edge::{Edge, Setup, Wire, get, metric};
use lab::line::{self, Line, headers, response, with};
use lab::peer::Peer;
use lab::process::Process;
use lab::sipp::Sipp;
use lab::{CORE, EDGE, Family, Lab, PHONE, corpus, wait_until, wait_until_bound};
use nix::sys::signal::Signal;

const SOS: &str = "urn:service:sos";
const ECSCF: &str = "127.0.0.3:5080";
const CALLER: &str = "127.0.0.10:5062";
const GATEWAY: &str = "127.0.0.7:5087";
const LOCAL_PSAP: &str = "127.0.0.8:5088";
const DEFAULT_PSAP: &str = "127.0.0.9:5089";
const ROLE: &str = "[ecscf]\nlisten = '127.0.0.3:5080'\ndefault_psap = 'sip:default@127.0.0.9:5089'\n";
const ALONE: &str = "state_dir = 'state'\nadmin.listen = '127.0.0.1:9060'\n";
const MAP: &str = "[lrf]\nboundaries = 'psaps.geojson'\ncells = 'cells.csv'\n";
const IN_THE_CELL: &str = "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01";

fn at(address: &str) -> SocketAddr {
    address.parse().unwrap()
}

/// One area with this PSAP, and one cell in it.
fn draw_map(lab: &Lab, psap: &str) {
    let area = r#"{"type": "Polygon", "coordinates": [[[10, 50], [11, 50], [11, 51], [10, 51], [10, 50]]]}"#;
    let feature = format!(r#"{{"type": "Feature", "properties": {{"uri": "{psap}"}}, "geometry": {area}}}"#);
    let map = format!(r#"{{"type": "FeatureCollection", "features": [{feature}]}}"#);
    fs::write(lab.path("psaps.geojson"), map).unwrap();
    let cells = "radio,mcc,net,area,cell,unit,lon,lat,range\nLTE,1,1,1,105217,0,10.5,50.5,1000\n";
    fs::write(lab.path("cells.csv"), cells).unwrap();
}

fn run(lab: &Lab, name: &str, config: &str) -> Process {
    let file = format!("{name}.toml");
    fs::write(lab.path(&file), config).unwrap();
    let mut process = Process::start(lab, name, env!("CARGO_BIN_EXE_sosedge"), &["run", "--config", &file]);
    process.wait_for_output(" ready");
    process
}

fn invite(call: &str, header: &str, location: &str) -> String {
    let body = format!(
        "--b\r\nContent-Type: application/pidf+xml\r\nContent-ID: <l@phone>\r\n\r\n{location}\r\n\
         --b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\ns=-\r\n\r\n--b--\r\n"
    );
    let more =
        "Content-Type: multipart/mixed;boundary=b\r\nGeolocation: <cid:l@phone>\r\nGeolocation-Routing: yes";
    with(&with(&line::request("INVITE", SOS, at(CALLER), call, &body), more), header)
}

/// Places a call over TCP that `psap` answers, and gives the INVITE as that got it.
#[track_caller]
fn connects(invite: &str, psap: &Peer) -> String {
    let (mut phone, start) = (Line::connect(at(CALLER), at(ECSCF)), Instant::now());
    phone.send(invite);
    let call_id = headers(invite, "Call-ID").next().unwrap();
    let arrived = String::from_utf8(psap.expect(&format!("Call-ID: {call_id}\r"))).unwrap();
    psap.send(at(ECSCF), response(&arrived, 200).as_bytes());
    phone.expect("SIP/2.0 200");
    assert!(start.elapsed() < Duration::from_secs(3), "{call_id} took {:?}", start.elapsed());
    arrived
}

#[test]
fn bad_xml_a_dead_lost_server_an_empty_pool_and_a_dead_psap_cost_no_call() {
    let Some(lab) = Lab::new(&[]) else { return };
    draw_map(&lab, &format!("sip:local@{LOCAL_PSAP}"));
    let pool = format!("[[lrf.psap]]\nuri = 'sip:local@{LOCAL_PSAP}'\nkeys = ['+12125550177']");
    let ecscf = run(&lab, "ecscf", &format!("{ALONE}{ROLE}{MAP}{pool}"));
    let [local, default] = [LOCAL_PSAP, DEFAULT_PSAP].map(|psap| Peer::at(at(psap)));

    let keyed =
        ["first", "second"].map(|call| connects(&invite(call, IN_THE_CELL, ""), &local).contains("5550177"));
    assert_eq!(keyed, [true, false]);
    let laughs = "<!DOCTYPE a [<!ENTITY b \"&b;&b;\">]><a>&b;</a>";
    let documents = ["<presence><a".into(), laughs.into(), "<a>".repeat(19_000), "<a/>".repeat(500_000)];
    for (number, document) in documents.iter().enumerate() {
        assert!(connects(&invite(&format!("in{number}"), IN_THE_CELL, document), &local).contains("v=0"));
        connects(&invite(&format!("nowhere{number}"), "Subject: no cell", document), &default);
    }

    connects(&invite("silent", IN_THE_CELL, ""), &default);
    drop(local);
    connects(&invite("closed", IN_THE_CELL, ""), &default);
    let detours = ["silent", "unreachable"].map(|why| metric("sosedge_ecscf_detours_total", why));
    assert!(detours[0] >= 1 && detours[0] + detours[1] >= 2, "{detours:?}");
    drop(ecscf);

    // The first takes the connection and says nothing; the second refuses it.
    let _mute = TcpListener::bind("127.0.0.6:8080").unwrap();
    for port in [8080, 8081] {
        let lost = format!("[lrf]\ncells = 'cells.csv'\nlost = ['http://127.0.0.6:{port}/lost']");
        let _ecscf = run(&lab, "ecscf", &format!("{ALONE}{ROLE}{lost}"));
        connects(&invite(&format!("lost{port}"), IN_THE_CELL, ""), &default);
    }
}

#[test]
fn each_emergency_invite_in_the_captures_reaches_a_psap() {
    let Some((corpus, lab)) = corpus().zip(Lab::new(&["tshark"])) else { return };
    draw_map(&lab, &format!("sip:local@{DEFAULT_PSAP}"));
    let _ecscf = run(&lab, "ecscf", &format!("{ALONE}{ROLE}{MAP}"));
    let (psap, mut count) = (Peer::at(at(DEFAULT_PSAP)), 0);
    for name in ["border-icmp", "pidflo-tcp", "911-interop-rawip", "invite-and-message"] {
        let fields = "-T fields -e tcp.reassembled.data -e tcp.payload -e udp.payload -Y sip.Method==\"INVITE\"&&!icmp";
        let file = corpus.join(format!("captures/sos-{name}.pcap"));
        let output = Command::new("tshark").args(fields.split(' ')).arg("-r").arg(file).output().unwrap();
        for line in String::from_utf8(output.stdout).unwrap().lines() {
            let hex = line.split_whitespace().next().unwrap();
            let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
            let invite: Vec<u8> = (0..hex.len()).step_by(2).map(byte).collect();
            // Some are seen twice, so each comes from an address of its own.
            count += 1;
            UdpSocket::bind(format!("127.0.1.{count}:0")).unwrap().send_to(&invite, ECSCF).unwrap();
            let arrived = psap.expect(&format!(";received=127.0.1.{count}"));
            assert!(arrived.starts_with(b"INVITE urn:service:sos"));
            // All of it comes back, however its headers are spelled.
            let line_end = arrived.iter().position(|byte| *byte == b'\r').unwrap();
            psap.send(at(ECSCF), &[b"SIP/2.0 200 OK", &arrived[line_end..]].concat());
        }
    }
    assert_eq!(count, 23);
    wait_until("all answers", || metric("sosedge_ecscf_answers_total", "") == count);
}

#[test]
fn annex_d1_the_redirect_server_gives_an_esrn_and_a_key_and_gets_the_key_back() {
    let Some(lab) = Lab::new(&["sipp"]) else { return };
    draw_map(&lab, "tel:+12125550111");
    let pool = "[[lrf.psap]]\nuri = 'tel:+12125550111'\nkeys = ['+12125550177']";
    let _ecs = run(&lab, "ecs", &format!("{ALONE}{MAP}sip_listen = '127.0.0.5:5085'\n{pool}"));
    let _ecscf = run(
        &lab,
        "ecscf",
        &format!("state_dir = 'own'\n{ROLE}lrf = '127.0.0.5:5085'\ngateway = '{GATEWAY}'"),
    );
    // The pool has one key, so the second call shows that it came back.
    for _ in 0..2 {
        let gateway = Sipp::listen(&lab, "callee", at(GATEWAY), 1);
        Sipp::call(&lab, "caller", "911", [at(CALLER), at(ECSCF)], 1).succeed();
        let heard = gateway.succeed();
        assert!(
            heard.contains("INVITE tel:+12125550111 ") && heard.contains("Identity: <tel:+12125550177>"),
            "{heard}"
        );
        wait_until("the subscription to end", || metric("sosedge_ecscf_calls", "redirect") == 0);
    }
}

#[test]
fn annex_d2_kamailio_is_the_ecs_and_stays_in_the_call() {
    let Some(lab) = Lab::new(&["sipp", "kamailio"]) else { return };
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/ecs.cfg");
    let mut ecs = Process::start(&lab, "ecs", "kamailio", &["-f", file, "-DD", "-Y", ".", "-w", "."]);
    wait_until_bound(at("127.0.0.5:5085"));
    let _ecscf = run(&lab, "ecscf", &format!("{ALONE}{ROLE}lrf = '127.0.0.5:5085'"));
    let gateway = Sipp::listen(&lab, "callee", at(GATEWAY), 1);
    Sipp::call(&lab, "caller", "911", [at(CALLER), at(ECSCF)], 1).succeed();
    let heard = gateway.succeed();
    assert!(
        heard.contains("INVITE sip:+12125550111@") && heard.contains("Identity: <tel:+12125550177>"),
        "{heard}"
    );
    ecs.wait_for_output("BYE passes the ECS");
    assert_eq!(metric("sosedge_ecscf_calls", ""), 0);
}

#[test]
fn a_call_with_preconditions_passes_the_edge_and_the_ecscf_beside_it() {
    for wire in [Wire::Socket, Wire::Tap] {
        let Some(lab) = Lab::new(&["sipp"]) else { return };
        let setup = Setup::new(wire, Family::V4, 1);
        let config = setup.config().replace("ecscf = ['198.18.0.3:5080']", "") + ROLE;
        let Some(edge) = Edge::start_with(&lab, setup, &config) else { return };
        let psap = Sipp::listen(&lab, "psap-preconditions", at(DEFAULT_PSAP), 1);
        let ends = [PHONE, EDGE].map(|host| host.at(Family::V4));
        let heard = Sipp::call(&lab, "caller-preconditions", "112", ends, 1).succeed();
        assert!(heard.contains("P-Asserted-Identity: <tel:112;"), "{heard}");
        assert!(psap.succeed().contains("INVITE urn:service:sos "));
        assert_eq!(metric("sosedge_ecscf_calls", ""), 0);
        edge.stop();
    }
}

#[test]
fn tls_carries_a_call_and_a_psap_that_cannot_prove_its_address_gets_none() {
    let Some(lab) = Lab::new(&["openssl"]) else { return };
    lab.make_authority("ca");
    lab.make_certificate("own", CORE, "ca");
    lab.attach("lo", &[CORE, PHONE]);
    let tls = "[tls]\ncertificate = 'own.pem'\nkey = 'own.key'\nca = 'ca.pem'\n";
    // A second E-CSCF stands for the PSAP's border, and goes on over TCP.
    let inner =
        "listen = ['198.18.0.2:5060', '198.18.0.10:5060']\ndefault_psap = 'sip:127.0.0.9:5089;transport=tcp'";
    let _border = run(&lab, "border", &format!("state_dir = 'own'\n{tls}[ecscf]\n{inner}"));
    let outer = format!("listen = '{ECSCF}'\ndefault_psap = ['sips:198.18.0.10', 'sips:198.18.0.2']");
    let _ecscf = run(&lab, "ecscf", &format!("{ALONE}{tls}[ecscf]\n{outer}"));
    let (listener, mut phone) =
        (TcpListener::bind(DEFAULT_PSAP).unwrap(), Line::connect(at(CALLER), at(ECSCF)));
    phone.ping();
    phone.send(&invite("a", IN_THE_CELL, ""));
    let mut psap = Line::accept(&listener);
    let arrived = psap.expect("INVITE");
    assert!(arrived.contains("SIP/2.0/TLS 127.0.0.3:5081") && !arrived.contains("198.18.0.10"), "{arrived}");
    psap.send(&response(&arrived, 200));
    phone.expect("SIP/2.0 200");

    let routes = headers(&arrived, "Record-Route").collect::<Vec<_>>().join(", ");
    let bye = line::request("BYE", &format!("sip:phone@{CALLER};transport=tcp"), at(DEFAULT_PSAP), "a", "");
    let bye = bye.replace(";tag=1\r\nTo: <sip:phone@ims.example>", "\r\nTo: <sip:phone@ims.example>;tag=1");
    psap.send(&with(&bye, &format!("Route: {routes}")));
    let bye = phone.expect("BYE");
    phone.send(&response(&bye, 200));
    psap.expect("SIP/2.0 200");
}

#[test]
fn alone_it_trusts_only_its_networks_reloads_and_stops() {
    let Some(lab) = Lab::new(&[]) else { return };
    lab.attach("lo", &[PHONE]);
    let mut ecscf = run(&lab, "ecscf", &format!("{ALONE}{ROLE}"));
    assert!(get("/readyz").unwrap().contains(" 200 ") && get("/status").unwrap().contains(" 200 "));
    assert!(!get("/metrics").unwrap().contains("control_up"), "there is no control thread to stall");
    let (stranger, psap) = (Peer::at(PHONE.at(Family::V4)), Peer::at(at(LOCAL_PSAP)));
    stranger.send(at(ECSCF), &stranger.request("INVITE", SOS, "a", b""));
    stranger.expect("403 Forbidden");
    assert_eq!(metric("sosedge_ecscf_dropped_total", "untrusted"), 1);

    let changed = ROLE.replace(DEFAULT_PSAP, LOCAL_PSAP).replace(ECSCF, "127.0.0.3:5090");
    fs::write(lab.path("ecscf.toml"), format!("{ALONE}{changed}networks = ['198.18.0.0/24']")).unwrap();
    ecscf.signal(Signal::SIGHUP);
    ecscf.wait_for_output("reloaded");
    assert!(ecscf.output().contains("until then: ecscf.listen"));
    stranger.send(at(ECSCF), &stranger.request("INVITE", SOS, "b", b""));
    psap.expect("Call-ID: b");
    ecscf.signal(Signal::SIGTERM);
    assert_eq!(ecscf.exit_code(), Some(0));
}
