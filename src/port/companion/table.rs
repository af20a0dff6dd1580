//! The snapshot of a port's routes and neighbours that workers read.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use crate::config::{self, Config, Side};
use crate::net::{Ip, Mac};
use crate::pipeline::Networks;

/// One way to a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    OnLink,
    Gateway(Ip),
    /// A blackhole.
    Nowhere,
}

#[derive(Default)]
pub struct Routes {
    /// The ways to each prefix, the best first.
    ways: JointPrefixMap<IpNet, Vec<Way>>,
    pub gateways: Vec<Ip>,
    /// The prefixes that have a way on the link. Most floods come from elsewhere, and this shows it cheaply.
    on_link: Networks,
}

impl FromIterator<(IpNet, Way)> for Routes {
    fn from_iter<I: IntoIterator<Item = (IpNet, Way)>>(ways: I) -> Self {
        let (mut routes, mut on_link) = (Self::default(), Vec::new());
        for (prefix, way) in ways {
            on_link.extend((way == Way::OnLink).then_some(prefix));
            routes.ways.entry(prefix.trunc()).or_default().push(way);
            if let Way::Gateway(gateway) = way
                && !routes.gateways.contains(&gateway)
            {
                routes.gateways.push(gateway);
            }
        }
        Self { on_link: Networks::new(&on_link), ..routes }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbor {
    pub mac: Mac,
    pub state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Static,
    Learned,
    /// It has stopped answering, but is a gateway or a hop of the core and so is still worth a try.
    Silent,
}

/// The neighbour to which a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub ip: Ip,
    pub mac: Option<Mac>,
}

#[derive(Clone)]
pub struct Table {
    pub(super) version: u32,
    pub(super) routes: Arc<Routes>,
    pub(super) neighbors: HashMap<Ip, Neighbor>,
    pub(super) path_mtus: HashMap<Ip, u16>,
    /// The next hops and E-CSCFs.
    pub(super) core_hops: Vec<Ip>,
    core_networks: Networks,
    pub(super) faces_core: bool,
    link_mtu: u16,
}

impl Table {
    /// What is known without a kernel.
    pub(super) fn new(config: &Config, port: &config::Port) -> Self {
        let on_link = port.addresses.iter().map(|network| (*network, Way::OnLink));
        let default = |&gateway: &IpAddr| (IpNet::new_assert(gateway, 0), Way::Gateway(gateway.into()));
        let neighbor = |&(ip, mac): &(IpAddr, Mac)| (ip.into(), Neighbor { mac, state: State::Static });
        let mut table = Self {
            version: 1,
            routes: Arc::new(on_link.chain(port.gateways.iter().map(default)).collect()),
            neighbors: port.neighbors.iter().map(neighbor).collect(),
            path_mtus: HashMap::new(),
            core_hops: Vec::new(),
            core_networks: Networks::default(),
            faces_core: port.side != Side::Access,
            link_mtu: port.mtu,
        };
        table.set_core(config);
        table
    }

    pub(super) fn set_core(&mut self, config: &Config) {
        self.core_hops = config.peers().map(|hop| hop.ip().into()).collect();
        self.core_networks = Networks::new(&config.core.networks);
    }

    /// Differs between any two snapshots that a worker can see in a row.
    #[inline]
    pub fn version(&self) -> u32 {
        self.version
    }

    /// Whether the address is one of the core's.
    pub fn is_core(&self, ip: Ip) -> bool {
        self.core_hops.contains(&ip) || self.core_networks.contains(ip)
    }

    /// Whether a packet from this address on this port is from the core.
    pub fn is_trusted_core(&self, ip: Ip) -> bool {
        self.faces_core && self.is_core(ip)
    }

    pub fn mtu(&self, destination: Ip) -> u16 {
        self.path_mtus.get(&destination).map_or(self.link_mtu, |&mtu| mtu.min(self.link_mtu))
    }

    /// Whether the address is on the link, with a MAC that is not known.
    pub fn is_stranger(&self, ip: Ip) -> bool {
        self.routes.on_link.contains(ip) && self.next_hop(ip) == Some(Hop { ip, mac: None })
    }

    /// The first neighbour on the way that answers, or else one that used to, or else the first.
    pub fn next_hop(&self, destination: Ip) -> Option<Hop> {
        let route = self.routes.ways.get_lpm(&IpAddr::from(destination).into());
        // A static neighbour needs no route.
        let direct = || self.neighbors.contains_key(&destination).then_some(&[Way::OnLink][..]);
        let ways = route.map(|(_, ways)| &ways[..]).or_else(direct).filter(|_| destination.is_unicast())?;
        let hops = ways.iter().map_while(|way| match way {
            Way::OnLink => Some(destination),
            Way::Gateway(gateway) => Some(*gateway),
            Way::Nowhere => None,
        });
        let (ip, neighbor) = hops.map(|ip| (ip, self.neighbors.get(&ip))).min_by_key(|(_, neighbor)| {
            (neighbor.is_none(), neighbor.is_some_and(|it| it.state == State::Silent))
        })?;
        Some(Hop { ip, mac: neighbor.map(|neighbor| neighbor.mac) })
    }
}
