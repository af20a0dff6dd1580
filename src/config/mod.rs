//! The configuration, checked and with its defaults filled in.
//!
//! A new key needs a field here, a line in `sections`, and a row in docs/configuration.md. If it cannot
//! change while the edge runs, it needs a line in `reload` too.

mod anycast;
mod cluster;
mod device;
mod dial_plan;
mod ecscf;
mod hop;
pub mod host;
mod ipsec;
mod key;
mod load;
mod lrf;
mod pcscf;
mod problem;
mod reload;
mod rules;
mod rx;
mod sections;
mod site;
#[cfg(test)]
mod tests;
mod tls;
mod transport;
mod values;

pub use cluster::{Cluster, MOST_NODES};
pub use device::Device;
pub use ecscf::Ecscf;
pub use hop::{Hop, Server};
pub use ipsec::Ipsec;
pub use load::{load, parse};
pub use lrf::{Lrf, Psap};
pub use problem::Error;
pub use reload::{keeps_its_servers, needs_restart, take_over};
pub use rx::Rx;
pub use site::Site;
pub use tls::Tls;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use crate::emergency::DialPlan;
pub use crate::flow::Target;
use crate::net::Mac;

#[derive(Clone, Debug)]
pub struct Config {
    pub state_dir: PathBuf,
    /// All with the same driver. With none, no edge runs.
    pub ports: Vec<Port>,
    pub workers: Workers,
    pub sip: Sip,
    pub tls: Option<Tls>,
    pub core: Core,
    pub emergency: Emergency,
    pub pcscf: Pcscf,
    pub ipsec: Option<Ipsec>,
    pub rx: Option<Rx>,
    pub lrf: Option<Lrf>,
    pub cluster: Cluster,
    pub records: Records,
    pub admin: Option<Admin>,
    pub hep: Option<Hep>,
    pub ecscf: Option<Ecscf>,
    /// The LRF as a SIP redirect server.
    pub redirect: Option<Site>,
    /// What is allowed but may be a mistake, ready to print.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Port {
    pub driver: Driver,
    /// A PCI address or a virtual device with its arguments; empty for sockets. Two ports may name one
    /// device if their VLANs differ.
    pub device: String,
    pub addresses: Vec<IpNet>,
    /// The addresses that all nodes of a cluster share.
    pub anycast: Vec<IpAddr>,
    pub gateways: Vec<IpAddr>,
    pub side: Side,
    pub mac: Option<Mac>,
    pub neighbors: Vec<(IpAddr, Mac)>,
    pub vlan: Option<u16>,
    pub mtu: u16,
    /// A lasting name for the companion's network namespace.
    pub namespace: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    Dpdk,
    Socket,
}

/// Whose traffic a port carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Both,
    Access,
    Core,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Workers {
    pub cores: Vec<usize>,
    /// The part of the time kept for ordinary forwarding while the receive queue never empties.
    pub ordinary_share: f64,
    /// Poll without pause, also when idle.
    pub busy_poll: bool,
    /// For how long they go on after SIGTERM, while `/readyz` sends the traffic elsewhere.
    pub drain: Duration,
    /// Further arguments for DPDK's EAL.
    pub eal_args: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Sip {
    pub port: u16,
    /// This node's number in its tokens.
    pub node: u8,
    /// How many registered flows the table holds.
    pub max_registrations: usize,
    /// How many connections the edge holds, and how many of them one source may have.
    pub max_connections: usize,
    pub max_connections_per_source: usize,
    /// Host names that mean this edge in a Route or a Request-URI.
    pub names: Vec<String>,
    /// For the names of hops; the host's own if empty.
    pub name_servers: Vec<SocketAddr>,
    /// Between two OPTIONS to each E-CSCF and next hop.
    pub probe_interval: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Core {
    /// Empty on an edge that carries emergency calls only.
    pub next_hops: Vec<Hop>,
    /// Send large requests over TCP to the hops that state no transport (RFC 3261 §18.1.1).
    pub large_over_tcp: bool,
    pub networks: Vec<IpNet>,
    pub max_rate: Option<u32>,
}

#[derive(Clone, Debug)]
pub struct Emergency {
    /// In order of preference; at least one if there is a port.
    pub ecscf: Vec<Hop>,
    pub max_rate: Option<u32>,
    pub plan: DialPlan,
    pub unmarked: Unmarked,
    pub anonymous: Anonymous,
    pub access_networks: Vec<IpNet>,
    /// Whose test calls get emergency priority.
    pub probes: Vec<IpNet>,
    pub registration: Registration,
    /// Take an identity with `sos.` before its domain for an emergency one, as Release 7 did.
    pub legacy_identity: bool,
    /// The Resource-Priority that emergency requests get; empty for none.
    pub resource_priority: String,
    /// The seconds after an emergency call in which a call to its caller is a callback.
    pub callback_time: u32,
    /// The first that applies to a call decides.
    pub rules: Vec<Rule>,
}

/// Who must make an emergency registration, though normally registered (TS 23.167 §7.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Registration {
    Optional,
    Roamers,
    Always,
}

/// Chooses the E-CSCFs for some calls, or switches them off. An empty list of conditions always holds.
#[derive(Clone, Debug)]
pub struct Rule {
    pub services: Vec<String>,
    pub networks: Vec<IpNet>,
    pub access_types: Vec<String>,
    pub cells: Vec<String>,
    pub ecscf: Vec<Hop>,
    pub off: bool,
}

#[derive(Clone, Debug)]
pub struct Pcscf {
    /// This network's name in P-Visited-Network-ID and `orig-ioi`.
    pub network: Option<String>,
    /// Users of other domains are roamers. With none, nobody is.
    pub home_domains: Vec<String>,
    pub unregistered: Unregistered,
    /// The P-Access-Network-Info that the network provides for each prefix.
    pub access_info: Vec<(IpNet, String)>,
}

/// What becomes of an ordinary request from a source that is not registered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unregistered {
    Forward,
    Reject,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Records {
    /// For all files together.
    pub megabytes: u64,
}

/// What becomes of a dialled emergency number without an sos URN (TS 23.167 §7.1.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unmarked {
    Forward,
    Redirect,
}

/// What becomes of an emergency request from a caller who is not registered (TS 23.167 §7.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Anonymous {
    Allow,
    Reject,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Admin {
    pub listen: SocketAddr,
}

/// Where emergency signalling is mirrored.
#[derive(Clone, Debug, PartialEq)]
pub struct Hep {
    pub collector: SocketAddr,
    pub id: u32,
    pub password: Option<String>,
}

/// One address on which the edge speaks SIP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listener {
    /// Its place in [`Config::ports`].
    pub port: usize,
    pub address: SocketAddr,
    pub side: Side,
    pub is_anycast: bool,
}

impl Port {
    /// Its own addresses, and the anycast ones.
    pub fn all_addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.addresses.iter().map(IpNet::addr).chain(self.anycast.iter().copied())
    }
}

impl Config {
    /// Every address of every port, at most 32. A flow names its listener by its place in this list, so the
    /// anycast addresses come first: their places must not depend on how many others a node has.
    pub fn listeners(&self) -> Vec<Listener> {
        let mut listeners = Vec::new();
        for (index, port) in self.ports.iter().enumerate() {
            listeners.extend(port.all_addresses().map(|ip| Listener {
                port: index,
                address: SocketAddr::new(ip, self.sip.port),
                side: port.side,
                is_anycast: port.anycast.contains(&ip),
            }));
        }
        listeners.sort_by_key(|listener| !listener.is_anycast);
        listeners
    }
}
