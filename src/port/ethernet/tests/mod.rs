//! A port over a NIC in memory, with the clock in the test's hand.

mod fragments;
mod frames;
mod limits;
mod panics;
mod protected;
mod wire;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Mutex, OnceLock};

use super::*;
use crate::net::{Envelope, ethernet};
use crate::port::memory::MemoryNic;
use crate::port::nic::Offload;

const OUR_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
const ROUTER_MAC: Mac = Mac([2, 0, 0, 0, 0, 2]);
const PHONE: &str = "203.0.113.7:5062";
const PHONE6: &str = "[2001:db8::7]:5062";
const ECSCF: &str = "198.18.0.3:5080";
const SOS: &[u8] = b"INVITE urn:service:sos SIP/2.0\r\n";
const CALL: &[u8] = b"INVITE sip:bob@example.com SIP/2.0\r\n";
const NEIGHBORS: &str =
    r#"neighbors = { "198.18.0.2" = "02:00:00:00:00:02", "fd00:5060::2" = "02:00:00:00:00:02" }"#;

/// A port on a router's link, followed by `more`.
fn config(more: &str) -> Config {
    let text = format!(
        r#"
        core.next_hops = ["198.18.0.2:5070"]
        emergency.ecscf = ["{ECSCF}"]
        [[port]]
        device = "net_null0"
        addresses = ["198.18.0.1/16", "fd00:5060::1/64"]
        gateways = ["198.18.0.2", "fd00:5060::2"]
        {more}"#
    );
    crate::config::parse(&text, Path::new("/")).unwrap()
}

fn endpoint(text: &str) -> Endpoint {
    text.parse::<SocketAddr>().unwrap().into()
}

fn flow(remote: &str) -> Flow {
    let remote = endpoint(remote);
    Flow::udp((!remote.ip.is_v4()).into(), remote)
}

/// From `source` to the edge, by way of the router.
fn from(source: &str) -> Envelope {
    let source = endpoint(source);
    Envelope {
        link: ethernet::Header { destination: OUR_MAC, source: ROUTER_MAC, vlan: Vlan::NONE },
        source,
        destination: endpoint(if source.ip.is_v4() { "198.18.0.1:5060" } else { "[fd00:5060::1]:5060" }),
        id: 1,
    }
}

/// `len` bytes that begin with `start`, and in which a misplaced fragment would show.
fn message(start: &[u8], len: usize) -> Vec<u8> {
    start.iter().copied().chain((0..251).cycle()).take(len).collect()
}

fn frames(envelope: &Envelope, payload: &[u8], mtu: usize) -> Vec<Vec<u8>> {
    envelope.pieces(payload, mtu).map(|piece| piece.to_vec()).collect()
}

#[derive(Default)]
struct Pipeline {
    unreachable: Mutex<Vec<Endpoint>>,
    associations: OnceLock<Arc<Associations>>,
}

impl Hooks for Pipeline {
    fn looks_urgent(&self, start: &[u8]) -> bool {
        crate::contain::fault("the hook", start);
        start.starts_with(SOS)
    }

    fn is_registered(&self, _: Ip, _: Time) -> bool {
        false
    }

    fn report_unreachable(&self, remote: Endpoint) {
        self.unreachable.lock().unwrap().push(remote);
    }

    fn associations(&self) -> Arc<Associations> {
        Arc::clone(self.associations.get_or_init(|| Associations::new(&config("")).into()))
    }
}

/// A datagram as the pipeline saw it.
#[derive(Debug, PartialEq)]
struct Seen {
    flow: Flow,
    payload: Vec<u8>,
    intact: bool,
    foreign_vlan: bool,
}

fn seen(remote: &str, payload: &[u8]) -> Seen {
    Seen { flow: flow(remote), payload: payload.into(), intact: true, foreign_vlan: false }
}

struct Rig {
    network: Network,
    port: EthernetPort<MemoryNic>,
    counters: Arc<Counters>,
    now: Time,
}

impl Rig {
    /// All ports share one device, and none has a companion.
    fn new(more: &str) -> Self {
        let config = config(more);
        let attachments = vec![Attachment { nic: 0, mac: OUR_MAC }; config.ports.len()];
        let hooks =
            Pipeline { associations: Arc::new(Associations::new(&config)).into(), ..Pipeline::default() };
        Self::over(Network::without_companions(&config, &attachments, Arc::new(hooks)))
    }

    fn over(network: Network) -> Self {
        let counters = Arc::<Counters>::default();
        let port = network.port(vec![MemoryNic::default()], counters.clone());
        Self { network, port, counters, now: Time::default() }
    }

    fn nic(&mut self) -> &mut MemoryNic {
        self.port.first_nic()
    }

    fn receive(&mut self, frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<Seen> {
        self.nic().arriving.extend(frames);
        let mut all = Vec::new();
        let mut triage = |datagrams: &[Datagram<'_>]| {
            all.extend(datagrams.iter().map(
                |&Datagram { flow, payload, unverified, foreign_vlan, .. }| {
                    let intact = unverified.is_none_or(|sum| sum.with(payload).is_valid());
                    Seen { flow, payload: payload.into(), intact, foreign_vlan }
                },
            ));
        };
        while self.port.receive(self.now, &mut triage) == Load::Backlog {}
        all
    }

    fn send(&mut self, flow: Flow, payload: &[u8]) -> Result<Vec<Vec<u8>>, DropReason> {
        self.port.send(flow, payload, Urgency::Ordinary)?;
        Ok(self.nic().sent.drain(..).map(|(frame, _)| frame).collect())
    }

    fn dropped(&self, reason: DropReason) -> u64 {
        self.counters.dropped[reason as usize].get()
    }

    /// Lets every waiting fragment expire, and checks that each packet received has been counted once.
    fn assert_balanced(&mut self, delivered: u64) {
        self.now += Duration::from_secs(2);
        (0..200).for_each(|_| assert_eq!(self.receive([]), []));
        let Counters { rx_packets, fragments_joined, reassembled, dropped, .. } = &*self.counters;
        let dropped: u64 = dropped.iter().map(|counter| counter.get()).sum();
        assert_eq!(rx_packets.get(), dropped + fragments_joined.get() + delivered - reassembled.get());
    }
}
