//! The edge's TCP connections.

use std::collections::VecDeque;
use std::net::{SocketAddr, TcpListener, TcpStream};

use super::lab::Family::V4;
use super::lab::edge::{Edge, Setup, Wire, get, metric, sum};
use super::lab::line::{Line, headers, request, response, with};
use super::lab::peer::Peer;
use super::lab::sipp::NO_PROBES;
use super::lab::{CORE, ECSCF, EDGE, Lab, PHONE, wait_until};
use super::servers::{cap, lab_with_files, pour};
use super::*;

const START: &str = "INVITE urn:service:sos SIP/2.0\r\nX: ";

/// Its next hop is on TCP. `more` continues its `[sip]` table.
fn start(lab: &Lab, more: &str) -> Option<Edge> {
    let (setup, core) = (Setup::new(Wire::Socket, V4, 1), CORE.at(V4).to_string());
    let config = setup.config().replace(&core, &format!("sip:{core};transport=tcp")) + NO_PROBES + more;
    Edge::start_with(lab, setup, &config).inspect(|edge| cap(lab, &edge.process))
}

fn stranger(number: usize) -> Line {
    let [.., high, low] = (number % 60_000 + 256).to_be_bytes();
    Line::connect(SocketAddr::from(([127, 1, high, low], 0)), EDGE.at(V4))
}

fn closed(reason: &str) -> u64 {
    metric("sosedge_connections_closed_total", &format!("\"{reason}\""))
}

/// Gives the caller, and the INVITE as it arrived.
#[track_caller]
fn call_for_help(id: &str) -> (Line, String) {
    let (mut phone, ecscf) = (Line::connect(PHONE.at(V4), EDGE.at(V4)), Peer::at(ECSCF.at(V4)));
    phone.send(&request("INVITE", "urn:service:sos", PHONE.at(V4), id, ""));
    let invite = String::from_utf8(ecscf.expect(&format!("Call-ID: {id}"))).unwrap();
    ecscf.send(EDGE.at(V4), response(&invite, 200).as_bytes());
    phone.expect("SIP/2.0 200");
    (phone, invite)
}

/// Keeps only the newest connections open at this end, twice as many as the edge does.
fn overfill_connections(most: usize) {
    let Some(lab) = lab_with_files(2 * most as u64 + 1000) else { return };
    let Some(edge) = start(&lab, &format!("max_connections = {most}")) else { return };
    let ((mut early, _), mut open) = (call_for_help("early"), VecDeque::new());
    for number in 0..10 * most {
        open.push_back(stranger(number));
        if number % 100 == 0 {
            open.back_mut().unwrap().ping();
        }
        if open.len() > 2 * most {
            open.pop_front();
        }
    }
    wait_until("the others to make room", || closed("evicted") + closed("peer") == 9 * most as u64 + 1);
    assert_eq!(metric("sosedge_connections", ""), most as u64);
    call_for_help("late");
    early.ping();
    edge.stop();
}

#[test]
fn ten_times_a_small_table_of_connections_or_those_of_a_source() {
    overfill_connections(200);
    let Some(lab) = lab_with_files(1024) else { return };
    let Some(edge) = start(&lab, "max_connections_per_source = 50") else { return };
    let _lines: Vec<_> = (0..500).map(|_| stranger(0)).collect();
    wait_until("its own to make room", || closed("evicted") == 450);
    edge.stop();
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_a_table_of_9000_connections() {
    overfill_connections(9000);
}

#[test]
fn ten_times_the_connections_being_made_or_what_waits_for_one() {
    let Some(lab) = lab_with_files(2048) else { return };
    let more = format!("networks = ['127.2.0.0/16']\n{NO_PROBES}");
    let Some(edge) = Edge::start(&lab, Setup::new(Wire::Socket, V4, 1), &more) else { return };
    // Its backlog is full after one connection, and further SYNs get no answer.
    let silent = TcpListener::bind("0.0.0.0:5099").unwrap();
    socket2::SockRef::from(&silent).listen(0).unwrap();
    let _backlog = TcpStream::connect("127.0.0.1:5099").unwrap();
    let (core, mut phone) = (Peer::at(CORE.at(V4)), stranger(0));
    phone.send(&request("INVITE", "sip:bob@ims.example", PHONE.at(V4), "call", ""));
    let invite = String::from_utf8(core.expect("INVITE")).unwrap();
    core.send(EDGE.at(V4), response(&invite, 200).as_bytes());
    let route = format!("Route: {}", headers(&invite, "Record-Route").next().unwrap());
    let info = |host: u64, body: &str| {
        let uri = format!("sip:127.2.{}.{}:5099;transport=tcp", host / 256, host % 256);
        let info =
            request("INFO", &uri, PHONE.at(V4), "call", body).replace("CSeq: 1", &format!("CSeq: {host}"));
        with(&info.replace("example>\r\n", "example>;tag=2\r\n"), &route)
    };

    for host in 1..=1280 {
        phone.send(&info(host, ""));
        if host % 64 == 0 {
            wait_until("each attempt to begin", || {
                let page = get("/metrics").unwrap();
                let attempts = sum(&page, "sosedge_connections", "") - 1;
                assert!(attempts <= 129, "{attempts}");
                attempts + sum(&page, "sosedge_connections_closed_total", "unreachable") == host
            });
        }
    }
    assert!(phone.expect("SIP/2.0 503").contains("CSeq: 1 INFO"), "the oldest is given up");

    let body = "x".repeat(60_000);
    for _ in 0..10 * 256 * KIB / body.len() {
        phone.send(&info(2000, &body));
        phone.ping();
    }
    // Five fit, and as many again if the attempt ends meanwhile.
    wait_until("the rest to be dropped", || metric("sosedge_dropped_total", "connection_full") >= 43 - 10);
    call_for_help("help");
    edge.stop();
}

#[test]
fn ten_times_a_message_on_a_stream() {
    let Some(lab) = lab_with_files(1024) else { return };
    let Some(edge) = start(&lab, "") else { return };
    let (server, mut phone) = (TcpListener::bind(CORE.at(V4)).unwrap(), stranger(0));
    phone.send(&request("MESSAGE", "sip:bob@ims.example", PHONE.at(V4), "text", ""));
    let mut core = Line::accept(&server);
    core.receive();
    for (line, longest) in [(&mut phone, 64 * KIB), (&mut core, 256 * KIB)] {
        pour(line, START, 10 * longest);
        assert_eq!(line.read_to_end(), "");
    }
    assert_eq!(closed("framing"), 2);
    call_for_help("help");
    edge.stop();
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_buffers_of_all_connections() {
    const HOARDERS: usize = 640 * MIB / (60 * KIB);
    let Some(lab) = lab_with_files(HOARDERS as u64 + 1000) else { return };
    let Some(edge) = start(&lab, "") else { return };
    let before = edge.process.resident_kib();
    let _hoarders: Vec<_> = (0..HOARDERS).map(stranger).inspect(|line| pour(line, START, 60 * KIB)).collect();
    wait_until("nine in ten to be closed", || closed("memory") >= HOARDERS as u64 * 9 / 10 - 10);
    assert!(edge.process.resident_kib() - before < 100 << 10, "{} KiB", edge.process.resident_kib() - before);
    call_for_help("help");
    edge.stop();
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_what_may_wait_for_a_peer_that_never_reads() {
    let Some(lab) = lab_with_files(1024) else { return };
    let Some(edge) = start(&lab, "") else { return };
    let (_deaf_core, mut trunk) = (TcpListener::bind(CORE.at(V4)).unwrap(), stranger(0));
    let (before, body) = (edge.process.resident_kib(), "x".repeat(60_000));
    let dropped = || metric("sosedge_dropped_total", "connection_full") as usize * body.len();
    for number in 0..80 * MIB / body.len() {
        trunk.send(&request("MESSAGE", "sip:bob@ims.example", PHONE.at(V4), &number.to_string(), &body));
        trunk.ping();
    }
    wait_until("most of it to be dropped", || dropped() > 60 * MIB);

    let ((_deaf_phone, invite), ecscf, for_core) = (call_for_help("deaf"), Peer::at(ECSCF.at(V4)), dropped());
    let info = request("INFO", &format!("sip:{}", PHONE.at(V4)), ECSCF.at(V4), "deaf", &body);
    let info = info.replace("example>\r\n", "example>;tag=2\r\n").replace("/TCP", "/UDP");
    let info =
        headers(&invite, "Record-Route").rev().fold(info, |it, route| with(&it, &format!("Route: {route}")));
    for _ in 0..40 * MIB / body.len() {
        ecscf.send(EDGE.at(V4), info.as_bytes());
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    wait_until("most of that to be dropped", || dropped() - for_core > 25 * MIB);
    assert!(edge.process.resident_kib() - before < 40 << 10, "{} KiB", edge.process.resident_kib() - before);
    drop(ecscf);
    call_for_help("help");
    edge.stop();
}
