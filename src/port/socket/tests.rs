//! The driver against plain sockets on loopback.

use std::net::UdpSocket;
use std::sync::mpsc;
use std::time::Instant;

use super::*;

const PATIENCE: Duration = Duration::from_secs(10);

struct Rig {
    sockets: Sockets,
    port: SocketPort,
    address: SocketAddr,
    unreachable: mpsc::Receiver<Endpoint>,
}

impl Rig {
    fn new() -> Self {
        let sockets = Sockets::bind(["127.0.0.1:0".parse().unwrap()], 1).unwrap();
        let (report, unreachable) = mpsc::channel();
        let port = sockets.port(0, Arc::default(), move |target| report.send(target).unwrap());
        Self { address: sockets.listeners[0][0].address, sockets, port, unreachable }
    }

    fn send(&mut self, target: SocketAddr, payload: &[u8], urgency: Urgency) {
        self.port.send(Flow::udp(0, target.into()), payload, urgency).unwrap();
    }

    fn receive_until(&mut self, mut done: impl FnMut(&Self, &[Vec<u8>]) -> bool) -> Vec<Vec<u8>> {
        let (mut payloads, start) = (Vec::new(), Instant::now());
        while !done(self, &payloads) {
            assert!(start.elapsed() < PATIENCE, "only {} datagrams came", payloads.len());
            self.port.rest(Duration::from_millis(10));
            self.port.receive(Time::default(), |burst| {
                assert!(burst.len() <= BURST);
                payloads.extend(burst.iter().map(|datagram| datagram.payload.to_vec()));
            });
        }
        payloads
    }
}

struct Peer(UdpSocket);

impl Peer {
    fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    fn next(&self) -> String {
        let mut buffer = [0; 2048];
        let len = self.0.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..len]).into()
    }
}

#[test]
fn datagrams_of_every_size_arrive_whole() {
    let (mut rig, peer) = (Rig::new(), Peer::new());
    let sent = [vec![], vec![1], vec![2; 1500], vec![3; 65_507]];
    for payload in &sent {
        peer.0.send_to(payload, rig.address).unwrap();
    }
    assert_eq!(rig.receive_until(|_, payloads| payloads.len() == sent.len()), sent);
    assert_eq!(rig.port.counters.rx_packets.get(), 4);
}

#[test]
fn a_train_is_cut_into_its_datagrams_again() {
    let (mut sender, mut receiver) = (Rig::new(), Rig::new());
    let sent: Vec<_> = (0..150).map(|number| vec![number; 900]).collect();
    for payload in &sent {
        sender.send(receiver.address, payload, Urgency::Ordinary);
    }
    sender.port.flush();
    assert_eq!(receiver.receive_until(|_, payloads| payloads.len() == sent.len()), sent);
    assert_eq!(sender.port.counters.tx_packets.get(), 150);
}

#[test]
fn emergencies_go_first_and_only_invites_pass_each_other() {
    let (mut rig, peer) = (Rig::new(), Peer::new());
    for text in ["INVITE a", "INVITE bb", "INVITE c", "CANCEL bb", "ACK d", "INVITE d"] {
        rig.send(peer.address(), text.as_bytes(), Urgency::Ordinary);
    }
    rig.send(peer.address(), b"sos", Urgency::Emergency);
    rig.port.flush();
    let arrived: [String; 7] = std::array::from_fn(|_| peer.next());
    assert_eq!(arrived, ["sos", "INVITE a", "INVITE c", "INVITE bb", "CANCEL bb", "ACK d", "INVITE d"]);
}

#[test]
fn a_dead_target_is_reported_and_costs_no_other_datagram() {
    let (mut rig, peer, dead) = (Rig::new(), Peer::new(), Peer::new());
    // A connected socket takes nothing from strangers, and keeps its port from other tests.
    dead.0.connect(peer.address()).unwrap();
    for text in ["one", "two", "three"] {
        rig.send(dead.address(), b"anyone?", Urgency::Ordinary);
        rig.send(peer.address(), text.as_bytes(), Urgency::Ordinary);
    }
    rig.port.flush();
    assert_eq!([peer.next(), peer.next(), peer.next()], ["one", "two", "three"]);
    rig.receive_until(|rig, _| rig.unreachable.try_recv() == Ok(dead.address().into()));
}

#[test]
fn what_linux_drops_is_counted() {
    let (mut rig, peer) = (Rig::new(), Peer::new());
    rig.port.sockets[0].socket.set_recv_buffer_size(8192).unwrap();
    for _ in 0..100 {
        peer.0.send_to(&[0; 1000], rig.address).unwrap();
    }
    rig.receive_until(|rig, payloads| payloads.len() as u64 + rig.sockets.missed(0) == 100);
    assert!(rig.sockets.missed(0) > 50);
}

#[test]
fn what_cannot_be_sent_is_refused_by_name() {
    let mut rig = Rig::new();
    let mut refusal = |listener, target: &str, len| {
        let remote = target.parse::<SocketAddr>().unwrap().into();
        rig.port.send(Flow::udp(listener, remote), &vec![0; len], Urgency::Emergency).unwrap_err()
    };
    assert_eq!(refusal(0, "127.0.0.1:9", 65_508), DropReason::TooLarge);
    assert_eq!(refusal(0, "[::1]:9", 1), DropReason::NoRoute);
    assert_eq!(refusal(1, "127.0.0.1:9", 1), DropReason::NoRoute);
}

#[test]
fn a_second_edge_cannot_join_the_first_ones_sockets() {
    let first = Sockets::bind(["127.0.0.1:0".parse().unwrap()], 2).unwrap();
    let error = Sockets::bind([first.listeners[0][0].address], 2).err().unwrap();
    assert!(error.to_string().contains("choose another sip.port"), "{error}");
}
