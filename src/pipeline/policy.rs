//! The configuration as workers read it: a snapshot that never changes.

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::networks::Networks;
use super::{Datagram, Flow};
use crate::config::{self, Config, Side};
use crate::emergency::Caller;
use crate::net::{Endpoint, Ip};
use crate::simd;
use crate::sip::{DEFAULT_PORT, Uri, Write};

/// A next hop or an E-CSCF. It keeps its number across reloads, so the shared tables can name it in a byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer(pub u8);

/// Which side a packet came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    #[default]
    Access,
    Core,
    /// The access side, on a port for the core only.
    Stray,
}

impl Origin {
    /// Which numbers count as an emergency when they come from here.
    pub fn caller(self, registered: bool) -> Caller {
        if registered || self == Self::Core { Caller::Registered } else { Caller::Unregistered }
    }
}

pub struct Listener {
    pub config: config::Listener,
    /// `host:port`, ready for a Via or a URI.
    pub text: Vec<u8>,
}

/// An entry of `emergency.rule`.
pub struct Rule {
    pub config: config::Rule,
    pub networks: Networks,
    /// Its own, and then all the others.
    pub ecscfs: Vec<Peer>,
}

pub struct Policy {
    pub config: Config,
    pub listeners: Vec<Listener>,
    pub next_hops: Vec<Peer>,
    /// In order of preference.
    pub ecscfs: Vec<Peer>,
    pub emergency_access: Networks,
    pub probes: Networks,
    pub rules: Vec<Rule>,
    /// By number, with those that earlier configurations had.
    peers: Vec<Endpoint>,
    core_peers: Vec<Endpoint>,
    core_networks: Networks,
    /// The P-Access-Network-Info that the network provides for each access prefix.
    access_info: JointPrefixMap<IpNet, Vec<u8>>,
}

impl Policy {
    pub fn new(config: &Config, earlier: Option<&Self>) -> Self {
        let endpoints = config.core.next_hops.iter().chain(&config.emergency.ecscf);
        let core_peers: Vec<Endpoint> = endpoints.map(|&address| address.into()).collect();
        let mut peers = earlier.map_or_else(Vec::new, |earlier| earlier.peers.clone());
        let mut numbers = core_peers.iter().map(|endpoint| number(&mut peers, *endpoint, &core_peers));
        let next_hops = numbers.by_ref().take(config.core.next_hops.len()).flatten().collect();
        let ecscfs: Vec<Peer> = numbers.flatten().collect();
        let rule = |config: &config::Rule| {
            let place =
                |peer: &Peer| config.ecscf.iter().position(|&own| peers[usize::from(peer.0)] == own.into());
            let mut ecscfs = ecscfs.clone();
            ecscfs.sort_by_key(|peer| place(peer).unwrap_or(usize::MAX));
            Rule { config: config.clone(), networks: Networks::new(&config.networks), ecscfs }
        };
        let provided =
            |(prefix, info): &(IpNet, String)| (*prefix, format!("{info};network-provided").into_bytes());
        let listener = |config: config::Listener| Listener {
            text: Vec::new().host_port(config.address.ip(), config.address.port()).clone(),
            config,
        };
        Self {
            listeners: config.listeners().into_iter().map(listener).collect(),
            rules: config.emergency.rules.iter().map(rule).collect(),
            access_info: config.pcscf.access_info.iter().map(provided).collect(),
            next_hops,
            ecscfs,
            emergency_access: Networks::new(&config.emergency.access_networks),
            probes: Networks::new(&config.emergency.probes),
            core_networks: Networks::new(&config.core.networks),
            config: config.clone(),
            peers,
            core_peers,
        }
    }

    /// The E-CSCFs, in the order that a rule or else the configuration prefers.
    pub fn ecscfs_for(&self, rule: Option<usize>) -> &[Peer] {
        rule.and_then(|rule| self.rules.get(rule)).map_or(&self.ecscfs, |rule| &rule.ecscfs)
    }

    #[inline]
    pub fn access_info(&self, ip: Ip) -> Option<&[u8]> {
        if self.config.pcscf.access_info.is_empty() {
            return None;
        }
        self.access_info.get_lpm(&IpNet::from(std::net::IpAddr::from(ip))).map(|(_, info)| info.as_slice())
    }

    pub fn endpoint(&self, peer: Peer) -> Option<Endpoint> {
        self.peers.get(usize::from(peer.0)).copied()
    }

    pub fn peer(&self, endpoint: Endpoint) -> Option<Peer> {
        self.peers.iter().position(|peer| *peer == endpoint).map(|number| Peer(number as u8))
    }

    #[inline]
    pub fn is_core(&self, endpoint: Endpoint) -> bool {
        self.core_peers.contains(&endpoint) || self.core_networks.contains(endpoint.ip)
    }

    #[inline]
    pub fn origin(&self, datagram: &Datagram<'_>) -> Origin {
        let side = self.side(datagram.flow);
        if side != Side::Access && !datagram.foreign_vlan && self.is_core(datagram.flow.remote) {
            Origin::Core
        } else if side == Side::Core {
            Origin::Stray
        } else {
            Origin::Access
        }
    }

    #[inline]
    pub fn side(&self, flow: Flow) -> Side {
        self.listeners.get(usize::from(flow.listener)).map_or(Side::Access, |listener| listener.config.side)
    }

    /// Our end of a flow, as `host:port`.
    #[inline]
    pub fn local(&self, flow: Flow) -> &[u8] {
        self.listeners.get(usize::from(flow.listener)).map_or(&[], |listener| &listener.text)
    }

    /// The flow that leads to `remote`: from a listener on its link if there is one, and from `beside`'s if
    /// that will do, since one Record-Route is then enough.
    #[inline]
    pub fn toward(&self, remote: Endpoint, side: Side, beside: Flow) -> Option<Flow> {
        let fit = |(number, listener): &(usize, &Listener)| {
            let config::Listener { network, side: its_side, .. } = listener.config;
            let on_link = network.contains(&std::net::IpAddr::from(remote.ip));
            (on_link, its_side == side, *number == usize::from(beside.listener), std::cmp::Reverse(*number))
        };
        let can_reach = |(_, listener): &(usize, &Listener)| {
            listener.config.address.is_ipv4() == remote.ip.is_v4()
                && [side, Side::Both].contains(&listener.config.side)
        };
        let mut able = self.listeners.iter().enumerate().filter(can_reach);
        let first = able.next()?;
        let (number, _) = able.fold(first, |best, other| std::cmp::max_by_key(best, other, fit));
        Some(Flow { listener: number as u8, remote })
    }

    /// Whether a URI names this edge (RFC 3261 §16.4).
    pub fn is_ours(&self, uri: &Uri<'_>) -> bool {
        match literal(uri) {
            Some(endpoint) => self.is_own(endpoint),
            None => {
                self.config.sip.names.iter().any(|name| name.as_bytes().eq_ignore_ascii_case(uri.host.name))
            }
        }
    }

    /// Whether a Request-URI means the edge itself, and no user behind it.
    pub fn is_addressed(&self, request_uri: &[u8]) -> bool {
        simd::position(request_uri, *b"@").is_none()
            && Uri::parse(request_uri).is_some_and(|uri| self.is_ours(&uri))
    }

    pub fn is_own(&self, endpoint: Endpoint) -> bool {
        self.listeners.iter().any(|listener| Endpoint::from(listener.config.address) == endpoint)
    }
}

/// Where a URI leads, if that needs no name server.
#[inline]
pub fn literal(uri: &Uri<'_>) -> Option<Endpoint> {
    Some(Endpoint { ip: Ip::from(uri.host.ip()?), port: uri.host.port.unwrap_or(DEFAULT_PORT) })
}

/// Finds or gives a peer's number. Once all are taken, that of a peer no longer `in_use` is given again.
fn number(peers: &mut Vec<Endpoint>, endpoint: Endpoint, in_use: &[Endpoint]) -> Option<Peer> {
    if !peers.contains(&endpoint) {
        if peers.len() <= usize::from(u8::MAX) {
            peers.push(endpoint);
        } else {
            *peers.iter_mut().find(|peer| !in_use.contains(peer))? = endpoint;
        }
    }
    peers.iter().position(|peer| *peer == endpoint).map(|number| Peer(number as u8))
}
