//! Peers that take too much: connections, memory or time.

use std::io::Write;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::lab::line::{headers, with};
use super::*;

/// One of 254 further phones. Any address of the loopback network will do with the socket driver.
fn stranger(number: usize) -> Line {
    Line::connect(SocketAddr::from(([127, 0, 1, 1 + (number % 254) as u8], 0)), EDGE.at(V4))
}

fn raise_file_limit() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
}

#[track_caller]
fn call_for_help(phone: &mut Line, ecscf: &Peer, id: &str) {
    phone.send(&invite(SOS, id));
    answer(ecscf, &format!("Call-ID: {id}"), EDGE.at(V4));
    phone.expect("SIP/2.0 200");
}

#[test]
fn a_full_table_takes_new_callers_and_keeps_emergency_calls_and_registrations() {
    let Some(lab) = Lab::new(&[]) else { return };
    let more = format!("{NO_PROBES}max_connections = 40\nmax_connections_per_source = 10\n");
    let Some(edge) = Edge::start(&lab, one_worker(Wire::Socket), &more) else { return };
    let (ecscf, core) = (Peer::at(ECSCF.at(V4)), Peer::at(CORE.at(V4)));
    let (mut caller, mut registered) = (phone(), phone());
    call_for_help(&mut caller, &ecscf, "early");
    registered.send(&request("REGISTER", "sip:ims.example", PHONE.at(V4), "register", ""));
    answer(&core, "REGISTER", EDGE.at(V4));
    registered.expect("SIP/2.0 200");

    let _neighbours: Vec<Line> = (0..50).map(|_| phone()).collect();
    wait_until("the source's own to make room", || closed("evicted") == 42);
    wait_for_connections(10);
    let _strangers: Vec<Line> = (0..200).map(stranger).collect();
    wait_until("the others to make room", || closed("evicted") == 42 + 170);
    wait_for_connections(40);

    call_for_help(&mut phone(), &ecscf, "late");
    caller.ping();
    registered.ping();
    edge.stop();
}

#[test]
fn new_callers_from_one_address_outlast_older_connections_from_many() {
    let Some(lab) = Lab::new(&[]) else { return };
    let Some(edge) =
        Edge::start(&lab, one_worker(Wire::Socket), &format!("{NO_PROBES}max_connections = 100\n"))
    else {
        return;
    };
    let _old: Vec<Line> = (0..100).map(stranger).collect();
    wait_for_connections(100);
    let mut callers: Vec<Line> = (0..10).map(|_| phone()).collect();
    let _new: Vec<Line> = (100..150).map(stranger).collect();
    wait_until("room to be made", || closed("evicted") == 60);
    callers.iter_mut().for_each(Line::ping);
    edge.stop();
}

#[test]
fn a_low_limit_on_files_leaves_room_for_the_caller_and_the_core() {
    let Some(lab) = Lab::new(&["prlimit"]) else { return };
    let Some(edge) = tcp_edge(&lab, one_worker(Wire::Socket), "") else { return };
    lab.run(&format!("prlimit --pid {} --nofile=128:128", edge.process.id()));
    wait_until("the limit to show", || metric("sosedge_connections_limit", "") == 64);
    let (ecscf, _strangers) = (listen(ECSCF), (0..300).map(stranger).collect::<Vec<_>>());
    let caller = phone();
    caller.send(&invite(SOS, "help"));
    Line::accept(&ecscf).expect("INVITE urn:service:sos");
    edge.stop();
}

#[test]
fn an_idle_connection_costs_under_8_kib() {
    const CONNECTIONS: usize = 2000;
    raise_file_limit();
    let Some(lab) = Lab::new(&[]) else { return };
    let Some(edge) = Edge::start(&lab, one_worker(Wire::Socket), NO_PROBES) else { return };
    let used = |number| {
        let mut line = stranger(number);
        line.send(&request("OPTIONS", "sip:198.18.0.1", PHONE.at(V4), "x", &"x".repeat(9000)));
        line.expect("SIP/2.0 200");
        line
    };
    let _first: Vec<Line> = (0..100).map(used).collect();
    let before = edge.process.resident_kib();
    let _idle: Vec<Line> = (0..CONNECTIONS).map(used).collect();
    let bytes_each = edge.process.resident_kib().saturating_sub(before) * 1024 / CONNECTIONS as u64;
    println!("{bytes_each} bytes for each idle connection");
    assert!(bytes_each < 8 << 10);
    wait_for_connections(100 + CONNECTIONS as u64);
    edge.stop();
}

#[test]
fn a_wrong_length_or_an_endless_head_ends_its_connection() {
    let Some(lab) = Lab::new(&[]) else { return };
    let Some(edge) = Edge::start(&lab, one_worker(Wire::Socket), NO_PROBES) else { return };
    for length in ["-1", "5\r\nContent-Length: 6", "70000"] {
        let mut line = phone();
        line.send(&invite(BOB, "x").replace("Length: 5", &format!("Length: {length}")));
        assert!(line.read_to_end().starts_with("SIP/2.0 400"), "{length}");
    }
    let mut line = phone();
    line.send(&format!("INVITE {SOS} SIP/2.0\r\n{}", "X: y\r\n".repeat(11_000)));
    assert_eq!((line.read_to_end(), closed("framing")), (String::new(), 4));
    edge.stop();
}

#[test]
fn ten_times_the_junk_on_a_connection() {
    let Some(lab) = Lab::new(&[]) else { return };
    let Some(edge) = Edge::start(&lab, one_worker(Wire::Socket), NO_PROBES) else { return };
    let mut line = phone();
    line.send(&"x\r\nl:0\r\n\r\n".repeat(160));
    line.read_to_end();
    wait_until("the connection to be counted", || closed("framing") == 1);
    wait_until("the junk to be counted", || metric("sosedge_rx_packets_total", "") == 16);
    edge.stop();
}

#[test]
fn unfinished_messages_together_hold_bounded_memory() {
    raise_file_limit();
    let Some(lab) = Lab::new(&[]) else { return };
    let Some(edge) = Edge::start(&lab, one_worker(Wire::Socket), NO_PROBES) else { return };
    let (ecscf, mut caller, whole) = (Peer::at(ECSCF.at(V4)), phone(), invite(SOS, "help"));
    caller.send(&whole[..100]);
    let (before, start) =
        (edge.process.resident_kib(), format!("INVITE {SOS} SIP/2.0\r\nX: {}", "x".repeat(60_000)));
    let _hoarders: Vec<Line> = (0..3000).map(stranger).inspect(|line| line.send(&start)).collect();
    wait_until("most of them to be closed", || closed("memory") > 1800);
    assert!(edge.process.resident_kib() - before < 100 << 10);
    caller.send(&whole[100..]);
    answer(&ecscf, "Call-ID: help", EDGE.at(V4));
    caller.expect("SIP/2.0 200");
    edge.stop();
}

#[test]
fn a_peer_that_never_reads_is_no_longer_read_until_it_does() {
    let Some(lab) = Lab::new(&[]) else { return };
    let Some(edge) = Edge::start(&lab, one_worker(Wire::Socket), NO_PROBES) else { return };
    let (ecscf, mut deaf) = (Peer::at(ECSCF.at(V4)), stranger(0));
    let options = request("OPTIONS", "sip:198.18.0.1", PHONE.at(V4), &"x".repeat(1000), "");
    deaf.socket().set_write_timeout(Some(std::time::Duration::from_secs(1))).unwrap();
    let sent = (0..50_000).take_while(|_| deaf.socket().write_all(options.as_bytes()).is_ok()).count();
    assert!(sent < 50_000);
    call_for_help(&mut phone(), &ecscf, "help");
    (0..sent).for_each(|_| drop(deaf.receive()));
    edge.stop();
}

/// A caller whose large INVITE comes in two parts is heard, while others hold all the memory.
#[track_caller]
fn call_between(hoard: impl Fn(usize) -> Line, hoarders: usize, ecscf: &Peer) {
    let _before: Vec<Line> = (0..hoarders).map(&hoard).collect();
    wait_until("the memory to run out", || closed("memory") > 0);
    let (mut caller, whole) = (phone(), request("INVITE", SOS, PHONE.at(V4), "help", &"x".repeat(9000)));
    caller.send(&whole[..8000]);
    let (evicted, mut after) = (closed("memory"), Vec::new());
    while closed("memory") == evicted {
        assert!(after.len() < hoarders, "nobody makes room");
        after.extend((0..20).map(&hoard));
    }
    caller.send(&whole[8000..]);
    answer(ecscf, "Call-ID: help", EDGE.at(V4));
    caller.expect("SIP/2.0 200");
}

#[test]
fn many_small_unfinished_messages_make_room_for_a_caller_s_larger_one() {
    raise_file_limit();
    let Some(lab) = Lab::new(&[]) else { return };
    if getrlimit(Resource::RLIMIT_NOFILE).unwrap().0 < 19_000 {
        return super::lab::skip("the limit on open files is under 19,000").unwrap_or(());
    }
    let Some(edge) = Edge::start(&lab, one_worker(Wire::Socket), NO_PROBES) else { return };
    let hoard = |number| {
        let line = stranger(number);
        line.send(&"x".repeat(4096));
        line
    };
    call_between(hoard, 16_400, &Peer::at(ECSCF.at(V4)));
    edge.stop();
}

#[test]
fn connections_with_emergency_calls_cannot_take_all_the_memory() {
    raise_file_limit();
    let Some(lab) = Lab::new(&[]) else { return };
    let Some(edge) = Edge::start(&lab, one_worker(Wire::Socket), NO_PROBES) else { return };
    let (ecscf, mut early, calls) = (Peer::at(ECSCF.at(V4)), phone(), std::cell::Cell::new(0));
    call_for_help(&mut early, &ecscf, "early");
    let hoard = |number| {
        let mut line = stranger(number);
        call_for_help(&mut line, &ecscf, &format!("{}.", calls.replace(calls.get() + 1)));
        line.send(&"x".repeat(65_000));
        line
    };
    call_between(hoard, 1100, &ecscf);
    early.ping();
    edge.stop();
}

#[test]
fn routes_to_silent_hosts_of_the_core_do_not_fill_the_table() {
    let Some(lab) = Lab::new(&[]) else { return };
    let more = format!("networks = ['127.0.2.0/24']\n{NO_PROBES}max_connections = 40\n");
    let Some(edge) = Edge::start(&lab, one_worker(Wire::Socket), &more) else { return };
    // Its backlog is full after one connection, and further SYNs get no answer.
    let silent = TcpListener::bind("0.0.0.0:5099").unwrap();
    socket2::SockRef::from(&silent).listen(0).unwrap();
    let (ecscf, core, mut sender) = (Peer::at(ECSCF.at(V4)), Peer::at(CORE.at(V4)), stranger(0));
    sender.send(&invite(BOB, "call"));
    let arrived = answer(&core, "INVITE", EDGE.at(V4));
    let route = format!("Route: {}", headers(&arrived, "Record-Route").next().unwrap());
    for host in 1..=100 {
        let info =
            request("INFO", &format!("sip:127.0.2.{host}:5099;transport=tcp"), PHONE.at(V4), "call", "");
        sender.send(&with(&info.replace("example>\r\n", "example>;tag=2\r\n"), &route));
    }
    sender.expect("SIP/2.0 503");
    call_for_help(&mut phone(), &ecscf, "help");
    sender.ping();
    edge.stop();
}
