//! What the edge takes from a device and from a name server.

use nix::sys::signal::Signal;

use super::lab::Family::V4;
use super::lab::edge::{Edge, Setup, Wire, metric};
use super::lab::peer::Peer;
use super::lab::process::Process;
use super::lab::sipp::NO_PROBES;
use super::lab::{CORE, ECSCF, EDGE, Lab, PHONE, wait_until, wait_until_listening};
use super::*;

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_receive_queue_of_a_tap() {
    const QUEUE: u64 = 32_767;
    let Some(lab) = Lab::new(&[]) else { return };
    let Some(edge) = Edge::start(&lab, Setup::new(Wire::Tap, V4, 1), NO_PROBES) else { return };
    // A stopped edge answers no ARP. It takes datagrams for any MAC.
    lab.run(&format!("ip neighbour replace {} lladdr 02:00:00:00:00:01 dev sos0", EDGE.at(V4).ip()));
    let (phone, ecscf) = (Peer::at(PHONE.at(V4)), Peer::at(ECSCF.at(V4)));
    let status = format!("/proc/{}/status", edge.process.id());
    edge.process.signal(Signal::SIGSTOP);
    wait_until("the edge to stop", || fs::read_to_string(&status).unwrap().contains("(stopped)"));
    (0..10 * QUEUE).for_each(|_| phone.send(EDGE.at(V4), b"noise"));
    edge.process.signal(Signal::SIGCONT);

    let missed = || metric("sosedge_port_missed_packets_total", "");
    wait_until("each frame to be counted", || {
        missed() + metric("sosedge_rx_packets_total", "") >= 10 * QUEUE
    });
    // Linux sends a few frames of its own.
    assert!(missed().abs_diff(9 * QUEUE) < 1000, "{}", missed());
    phone.send(EDGE.at(V4), &phone.request("INVITE", "urn:service:sos", "help", b""));
    ecscf.expect("Call-ID: help");
    edge.stop();
}

#[test]
fn ten_times_the_servers_of_one_name() {
    const DNS: &str = "127.0.0.1:5353";
    let Some(lab) = Lab::new(&["dnsmasq"]) else { return };
    let records = |number| {
        format!(
            " --host-record=hosts.example,198.18.1.{number} \
             --srv-host=_sip._udp.ports.example,one.example,{port},{number} \
             --srv-host=_sip._udp.both.example,hosts.example,{port},{number}",
            port = 6000 + number
        )
    };
    let flags = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --port=5353 --listen-address=127.0.0.1 \
                 --bind-interfaces --local=/example/ --host-record=one.example,198.18.0.3";
    let _server =
        Process::run(&lab, "dnsmasq", &(flags.to_owned() + &String::from_iter((1..=160).rev().map(records))));
    wait_until_listening(DNS.parse().unwrap());
    let setup = Setup::new(Wire::Socket, V4, 1);
    let config = setup
        .config()
        .replace(&CORE.at(V4).to_string(), "hosts.example:5070', 'ports.example', 'both.example");
    let config = format!("{config}{NO_PROBES}name_servers = ['{DNS}']");
    let Some(mut edge) = Edge::start_with(&lab, setup, &config) else { return };

    let first = |nth: fn(u16) -> String| Vec::from_iter((1..=16).map(nth)).join(", ");
    for (name, servers) in [
        ("hosts.example:5070", first(|number| format!("198.18.1.{number}:5070"))),
        ("ports.example", first(|number| format!("198.18.0.3:{}", 6000 + number))),
        ("both.example", first(|number| format!("198.18.1.{number}:6001"))),
    ] {
        edge.process.wait_for_output(&format!("{name} is at {servers}\n"));
    }
    edge.stop();
}
