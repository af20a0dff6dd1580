//! Three edges on net_tap behind a BIRD router, with a real Redis, as `scripts/cluster` starts them.

#[path = "cluster/calls.rs"]
mod calls;
pub mod lab;
#[path = "cluster/network.rs"]
mod network;

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use calls::{ANYCAST, CORE, ECSCF, PHONES_PATIENCE, Phone, Server};
use lab::Family::{V4, V6};
use lab::edge::{Edge, Setup, Wire};
use lab::line::{Line, headers};
use lab::peer::Peer;
use lab::process::Process;
use lab::{EDGE, Lab, PHONE, skip, wait_until};
use network::{Cluster, NODES};
use nix::sys::signal::Signal;
use serde_json::Value;

const REGISTRATIONS: (&str, &str) = ("registrations", "normal");
const REDIS_UP: (&str, &str) = ("store_up", "redis");

/// A new phone whose packets the router takes to `node`, and which has registered there.
fn phone_at(cluster: &Cluster, node: u8) -> Phone {
    static NEXT: AtomicU32 = AtomicU32::new(Ipv4Addr::new(198, 19, 200, 1).to_bits());
    let mut addresses = (0..100).map(|_| IpAddr::V4(NEXT.fetch_add(1, Relaxed).into()));
    let phone = Phone::at(addresses.find(|&ip| cluster.node_for(ip) == node).expect("ECMP uses every node"));
    phone.register();
    phone
}

fn without(node: u8) -> Vec<u8> {
    NODES.into_iter().filter(|other| *other != node).collect()
}

/// Phones that call for help again and again, and panic if a call fails.
#[derive(Default)]
struct Callers {
    are_done: AtomicBool,
    calls: [AtomicU32; 6],
}

impl Callers {
    fn call_on(&self, place: usize, phone: &Phone, ecscf: &Server) {
        let mut slowest = Duration::ZERO;
        while !self.are_done.load(Relaxed) {
            let start = Instant::now();
            let call = phone.call(ecscf);
            slowest = slowest.max(start.elapsed());
            match self.calls[place].fetch_add(1, Relaxed) % 2 {
                0 => phone.hang_up(&call, ecscf),
                _ => phone.be_hung_up_on(&call, ecscf),
            }
            thread::sleep(Duration::from_millis(100));
        }
        println!("{} placed {:?} calls; the slowest took {slowest:?}", phone.ip(), self.calls[place]);
    }

    #[track_caller]
    fn wait_for_more(&self) {
        for count in self.calls.each_ref().map(|count| (count, count.load(Relaxed))) {
            wait_until("each phone to call again", || count.0.load(Relaxed) >= count.1 + 2);
        }
    }
}

/// Ends the calling also if the story fails.
struct Until<'a>(&'a Callers);

impl Drop for Until<'_> {
    fn drop(&mut self) {
        self.0.are_done.store(true, Relaxed);
    }
}

#[test]
fn under_flood_no_call_fails_while_a_node_dies_another_is_upgraded_and_redis_is_away() {
    let Some(cluster) = Cluster::start() else { return };
    let (_core, ecscf) = (Server::start(CORE), Server::start(ECSCF));
    let flags = format!(
        "flood {ANYCAST} --rate 4k --duration 200s --emergency-invites 0 --emergency-calls 0 --ordinary-calls 0"
    );
    let flood = Process::start(
        &cluster.lab,
        "flood",
        env!("CARGO_BIN_EXE_sosedge"),
        &flags.split(' ').collect::<Vec<_>>(),
    );
    let shed = |node| cluster.metric(node, "shed_total", "unknown");
    wait_until("every node to shed", || NODES.into_iter().all(|node| shed(node) > 0));

    let callers = Callers::default();
    let phones: Vec<_> = NODES.repeat(2).into_iter().map(|node| phone_at(&cluster, node)).collect();
    thread::scope(|scope| {
        let _until = Until(&callers);
        for (place, phone) in phones.iter().enumerate() {
            let (callers, ecscf) = (&callers, &ecscf);
            scope.spawn(move || callers.call_on(place, phone, ecscf));
        }
        let dead = a_node_dies_with_calls_from_before_a_new_key(&cluster, &ecscf);
        callers.wait_for_more();
        a_node_is_upgraded(&cluster);
        callers.wait_for_more();
        redis_is_cut_off_and_comes_back(&cluster, &ecscf, dead, &callers);
        callers.wait_for_more();
    });
    let before = NODES.map(shed);
    wait_until("the flood to go on", || NODES.into_iter().zip(before).all(|(node, then)| shed(node) > then));
    drop(flood);
    cluster.stop();
}

/// The worst to lose: all of the E-CSCF's answers go there.
fn node_of_the_ecscf(cluster: &Cluster) -> u8 {
    cluster.node_for(ECSCF.parse::<SocketAddr>().unwrap().ip())
}

fn a_node_dies_with_calls_from_before_a_new_key(cluster: &Cluster, ecscf: &Server) -> u8 {
    let doomed = node_of_the_ecscf(cluster);
    let phones = [(); 2].map(|()| phone_at(cluster, doomed));
    let calls = phones.each_ref().map(|phone| phone.call(ecscf));
    cluster.wait_for_metric(&NODES, REGISTRATIONS, 8);
    cluster.run("rotate-key");
    wait_until("the reloads", || {
        NODES.into_iter().all(|node| cluster.log(&format!("edge{node}")).contains("reloaded"))
    });
    cluster.wait_for_metric(&NODES, ("reload_failed", ""), 0);

    cluster.signal(doomed, Signal::SIGKILL);
    let death = Instant::now();
    wait_until("BFD to take the route", || cluster.announced() == without(doomed));
    println!("the route went {:?} after the node", death.elapsed());
    assert!(death.elapsed() < PHONES_PATIENCE);
    phones[0].hang_up(&calls[0], ecscf);
    phones[1].be_hung_up_on(&calls[1], ecscf);
    doomed
}

fn a_node_is_upgraded(cluster: &Cluster) {
    let (node, start) = (node_of_the_ecscf(cluster), Instant::now());
    cluster.signal(node, Signal::SIGTERM);
    wait_until("the node to withdraw", || !cluster.announced().contains(&node));
    println!("the route went {:?} after SIGTERM", start.elapsed());
    assert!(cluster.runs(node), "the route is to go first");
    wait_until("the node to end", || !cluster.runs(node));
    cluster.run(&format!("restart {node}"));
    println!("it was back after {:?}", start.elapsed());
}

fn redis_is_cut_off_and_comes_back(cluster: &Cluster, ecscf: &Server, dead: u8, callers: &Callers) {
    let living = without(dead);
    cluster.run("redis cut");
    let phones: Vec<_> = living.iter().map(|&node| phone_at(cluster, node)).collect();
    cluster.wait_for_metric(&living, REDIS_UP, 0);
    phones.iter().for_each(|phone| phone.hang_up(&phone.call(ecscf), ecscf));
    callers.wait_for_more();
    // Each knows only its own.
    cluster.wait_for_metric(&living, REGISTRATIONS, 9);

    cluster.run("redis mend");
    cluster.wait_for_metric(&living, REDIS_UP, 1);
    cluster.wait_for_metric(&living, REGISTRATIONS, 10);
    // It must know them as soon as it is announced.
    cluster.run(&format!("restart {dead}"));
    for node in [dead].into_iter().chain(living) {
        for phone in &phones {
            cluster.steer(&format!("from {}", phone.ip()), node);
            phone.be_hung_up_on(&phone.call(ecscf), ecscf);
        }
    }
}

#[test]
fn calls_over_tcp_and_ipsec_complete_though_each_party_reaches_another_node() {
    let Some(cluster) = Cluster::start() else { return };
    assert!(cluster.run("call --hold 100ms").contains("the phone hung up"));
    for (selector, node) in [("from 198.19.128.0/17", 1), ("from 198.18.2.0/24", 2), ("ipproto esp", 3)] {
        cluster.steer(selector, node);
    }
    let report = cluster.run(
        "flood --rate 2k --duration 3s --transport udp,tcp,esp --emergency-invites 0 --emergency-calls 15 \
         --ordinary-calls 0 --timeout 8s --json",
    );
    let report: Value = serde_json::from_str(&report).unwrap();
    for transport in ["udp", "tcp", "esp"] {
        let calls = &report["steps"][0]["transports"][transport]["emergency_calls"];
        assert!(
            calls["sent"].as_u64() >= Some(10) && calls["ended"] == calls["sent"],
            "{transport}: {calls}"
        );
    }
    assert!(cluster.metric(2, "cluster_passed_total", "") > 0);
    cluster.stop();
}

#[test]
fn on_sockets_a_draining_node_still_serves_the_anycast_address_and_a_killed_one_leaves_nothing() {
    let Some(lab) = Lab::new(&[]) else { return };
    if !std::fs::exists("/dev/net/tun").unwrap() {
        return skip("there is no /dev/net/tun").unwrap_or_default();
    }
    let (setup, ecscf) = (Setup::new(Wire::Socket, V4, 1), lab::ECSCF.at(V4));
    let config = setup
        .config()
        .replace("[workers]\n", "anycast = ['192.0.2.1', '2001:db8::1']\n[workers]\ndrain = 60\n")
        .replace(&format!("'{ecscf}'"), &format!("'sip:{ecscf};transport=tcp'"));
    let Some(mut edge) = Edge::start_with(&lab, setup, &(config + "[sip]\nprobe_interval = 0")) else {
        return;
    };
    let has = |text| {
        String::from_utf8_lossy(&Command::new("ip").arg("address").output().unwrap().stdout).contains(text)
    };
    wait_until("the announcement", || has("sos-anycast0"));
    edge.process.signal(Signal::SIGTERM);
    wait_until("the withdrawal", || !has("sos-anycast0"));

    let (listener, mut line) = (TcpListener::bind(ecscf).unwrap(), None);
    for (family, anycast, call_id) in [(V4, "192.0.2.1:5060", "four"), (V6, "[2001:db8::1]:5060", "six")] {
        let phone = Peer::at(PHONE.at(family));
        phone.send(anycast.parse().unwrap(), &phone.request("INVITE", "urn:service:sos", call_id, b""));
        let line = line.get_or_insert_with(|| Line::accept(&listener));
        let invite = line.expect("INVITE");
        assert_eq!(line.socket().peer_addr().unwrap().ip(), EDGE.at(V4).ip());
        assert!(
            headers(&invite, "Via").next().unwrap().starts_with("SIP/2.0/TCP 192.0.2.1:5060;"),
            "{invite}"
        );
        assert!(headers(&invite, "Record-Route").next_back().unwrap().contains(anycast), "{invite}");
        line.send(&lab::line::response(&invite, 200));
        phone.expect("SIP/2.0 200");
    }
    edge.process.signal(Signal::SIGKILL);
    assert_eq!(edge.process.exit_code(), None);
    wait_until("the addresses to go", || !has("192.0.2.1") && !has("2001:db8::1"));
}
