//! Several edges behind one address, with one store between them. Each can be killed and started again.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use super::{Sim, Sip, ms};
use crate::store::Memory;
use crate::time::Time;

const STORE_EVERY_MS: u128 = 20;
/// Until the others take a silent node for dead.
const NOTICED_AFTER: Duration = ms(700);
/// Until a node that has started serves.
const LOADED_AFTER: Duration = ms(300);

pub struct Cluster {
    keys: String,
    nodes: Vec<Option<Sim>>,
    /// When each last started or died.
    since: Vec<Duration>,
    pub store: Memory,
    pub store_is_away: bool,
    pub elapsed: Duration,
    epoch: u32,
    /// What the nodes have sent and nobody has taken: the node, the target and the message.
    pub sent: Vec<(usize, SocketAddr, Sip)>,
}

impl Cluster {
    pub fn new(keys: &str, count: usize) -> Self {
        let nodes: Vec<_> = (0..count).map(|node| format!("{node} = '10.9.0.{}'", node + 1)).collect();
        let mut cluster = Self {
            keys: format!(
                "{keys}\ncluster.redis = 'redis://192.0.2.9'\ncluster.nodes = {{ {} }}",
                nodes.join(", ")
            ),
            nodes: (0..count).map(|_| None).collect(),
            since: vec![Duration::ZERO; count],
            store: Memory::default(),
            store_is_away: false,
            elapsed: Duration::ZERO,
            epoch: 0,
            sent: Vec::new(),
        };
        (0..count).for_each(|node| cluster.start(node));
        cluster.advance(LOADED_AFTER + ms(1));
        cluster
    }

    pub fn node(&mut self, node: usize) -> &mut Sim {
        self.nodes[node].as_mut().unwrap()
    }

    pub fn runs(&self, node: usize) -> bool {
        self.nodes[node].is_some()
    }

    /// What it had not yet stored is lost.
    pub fn kill(&mut self, node: usize) {
        (self.nodes[node], self.since[node]) = (None, self.elapsed);
        self.epoch += 1;
    }

    pub fn start(&mut self, node: usize) {
        let (keys, started) = (format!("{}\nsip.node = {node}", self.keys), self.elapsed);
        let mut sim = Sim::start(&keys, 2, self.store.shelf(), SystemTime::UNIX_EPOCH + started);
        self.epoch += 1;
        sim.shared.associations.lease.grant(self.epoch);
        sim.shared.associations.lease.trust_below(u32::MAX);
        // A small store is loaded before the workers start.
        self.store.sync();
        while sim.control.step(sim.now(), sim.started) {}
        (self.nodes[node], self.since[node]) = (Some(sim), started);
    }

    /// The nodes that a router or another node takes for serving.
    pub fn living(&self) -> Vec<usize> {
        let lives = |node: &usize| match (&self.nodes[*node], self.elapsed - self.since[*node]) {
            (Some(_), age) => age >= LOADED_AFTER,
            (None, age) => age < NOTICED_AFTER,
        };
        (0..self.nodes.len()).filter(lives).collect()
    }

    /// Hands a datagram to a node, dead or not.
    pub fn inject(&mut self, node: usize, from: SocketAddr, message: &Sip) {
        self.nodes[node].iter_mut().for_each(|sim| sim.inject(from, message.bytes.clone()));
    }

    pub fn advance(&mut self, span: Duration) {
        (0..span.as_millis()).for_each(|_| self.step());
    }

    fn step(&mut self) {
        self.elapsed += ms(1);
        if !self.store_is_away && self.elapsed.as_millis().is_multiple_of(STORE_EVERY_MS) {
            self.store.sync();
        }
        let (living, mut parcels) = (self.living(), Vec::new());
        for (node, sim) in
            self.nodes.iter_mut().enumerate().filter_map(|(node, it)| Some((node, it.as_mut()?)))
        {
            let nodes = std::sync::Arc::clone(&sim.shared.nodes);
            nodes.set_living(living.iter().filter(|other| **other != node).map(|other| 1 << other).sum());
            nodes.set_serving(living.contains(&node) || nodes.rings.is_none());
            sim.shared.associations.lease.grant(self.epoch);
            sim.advance(Time::default() + (self.elapsed - self.since[node]) - sim.now());
            for (to, messages) in sim.inboxes.drain() {
                self.sent.extend(messages.into_iter().map(|message| (node, to, message)));
            }
            let leaving = || nodes.rings.as_ref()?.leaving.take(|address, bytes| (address, bytes.to_vec()));
            parcels.extend(std::iter::from_fn(leaving));
        }
        for ((to, parcel), bytes) in parcels {
            assert!(self.nodes[usize::from(to)].iter().all(|sim| sim.shared.take_parcel(parcel, &bytes)));
        }
    }
}
