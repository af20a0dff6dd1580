//! An Ethernet port over a NIC in memory, for the targets that send frames.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::net::ethernet::{self, Vlan};
use crate::net::{Endpoint, Envelope, Ip, Mac};
use crate::pipeline::security::Associations;
use crate::pipeline::{Egress, Flow, Urgency};
use crate::port::ethernet::{Attachment, EthernetPort, Hooks, Network};
use crate::port::memory::MemoryNic;
use crate::port::{Load, Port};
use crate::telemetry::Counters;
use crate::time::Time;

const CONFIG: &str = r#"
    core.next_hops = ["198.18.0.2:5070"]
    emergency.ecscf = ["198.18.0.3:5080"]
    sip.max_registrations = 100
    [[port]]
    device = "net_null0"
    addresses = ["198.18.0.1/16", "fd00:5060::1/64"]
    gateways = ["198.18.0.2", "fd00:5060::2"]
    neighbors = { "198.18.0.2" = "02:00:00:00:00:02", "fd00:5060::2" = "02:00:00:00:00:02" }"#;
const OUR_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);

/// From a phone to the edge.
pub fn envelope(is_v4: bool) -> Envelope {
    let ends = if is_v4 {
        ["203.0.113.7:6001", "198.18.0.1:5060"]
    } else {
        ["[2001:db8::7]:6001", "[fd00:5060::1]:5060"]
    };
    let [source, destination] = ends.map(|end| end.parse::<SocketAddr>().unwrap().into());
    let link = ethernet::Header { destination: OUR_MAC, source: Mac([2, 0, 0, 0, 0, 2]), vlan: Vlan::NONE };
    Envelope { link, source, destination, id: 1 }
}

struct Pipeline(Arc<Associations>);

impl Hooks for Pipeline {
    fn looks_urgent(&self, start: &[u8]) -> bool {
        start.starts_with(b"INVITE urn:")
    }

    fn is_registered(&self, _: Ip, _: Time) -> bool {
        false
    }

    fn report_unreachable(&self, _: Endpoint) {}

    fn associations(&self) -> Arc<Associations> {
        Arc::clone(&self.0)
    }
}

pub struct Rig {
    pub associations: Arc<Associations>,
    pub now: Time,
    port: EthernetPort<MemoryNic>,
    counters: Arc<Counters>,
    delivered: u64,
}

impl Rig {
    /// Lends the thread's port, which is too costly to make for each input, and leaves it empty.
    pub fn with(act: impl FnOnce(&mut Self)) {
        thread_local!(static RIG: RefCell<Rig> = RefCell::new(Rig::new()));
        RIG.with_borrow_mut(|rig| {
            act(rig);
            rig.settle();
        });
    }

    fn new() -> Self {
        let config = crate::config::parse(CONFIG, Path::new("/")).unwrap();
        let (associations, counters) = (Arc::new(Associations::new(&config)), Arc::<Counters>::default());
        let hooks = Arc::new(Pipeline(Arc::clone(&associations)));
        let network = Network::without_companions(&config, &[Attachment { nic: 0, mac: OUR_MAC }], hooks);
        let port = network.port(vec![MemoryNic::default()], Arc::clone(&counters));
        Self { associations, now: Time::default(), port, counters, delivered: 0 }
    }

    /// What triage gets of these frames.
    pub fn receive(&mut self, frames: Vec<Vec<u8>>) -> Vec<(Flow, Vec<u8>)> {
        self.port.first_nic().arriving = frames.into();
        let mut seen = Vec::new();
        while Load::Backlog
            == self
                .port
                .receive(self.now, |burst| seen.extend(burst.iter().map(|it| (it.flow, it.payload.into()))))
        {
        }
        self.delivered += seen.len() as u64;
        seen
    }

    pub fn send(&mut self, flow: Flow, payload: &[u8]) -> Vec<Vec<u8>> {
        let _ = self.port.send(flow, payload, Urgency::Ordinary);
        self.port.first_nic().sent.drain(..).map(|(frame, _)| frame).collect()
    }

    /// Lets the waiting fragments expire. Then each packet must have been counted once.
    fn settle(&mut self) {
        self.now += Duration::from_secs(3);
        let counters = Arc::clone(&self.counters);
        let dropped = || counters.dropped.iter().map(|counter| counter.get()).sum::<u64>();
        let mut before = None;
        while before.replace(dropped()) != Some(dropped()) {
            self.receive(Vec::new());
        }
        let Counters { rx_packets, fragments_joined, reassembled, to_companion, .. } = &*counters;
        let used = fragments_joined.get() + to_companion.get() + self.delivered - reassembled.get();
        assert_eq!(rx_packets.get(), dropped() + used, "a packet has vanished, or was counted twice");
    }
}
