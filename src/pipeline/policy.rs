//! The configuration as workers read it: a snapshot that never changes.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::networks::Networks;
use super::peers::{Peer, Peers};
use super::{Datagram, Flow};
use crate::config::{self, Config, Server, Side, Target};
use crate::emergency::Caller;
use crate::net::{Endpoint, Ip};
use crate::simd;
use crate::sip::{Transport, Uri};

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
    /// The prefixes that it reaches without a router. An anycast address has those of its port.
    links: Vec<IpNet>,
    /// Its port has an anycast address of this family, which speaks in its place.
    has_stand_in: bool,
    /// By [`Transport`], ready for a URI and for a Via.
    in_uri: [Vec<u8>; Transport::ALL.len()],
    in_via: [Vec<u8>; Transport::ALL.len()],
}

impl Listener {
    #[inline]
    fn is_on_link(&self, ip: Ip) -> bool {
        self.links.iter().any(|link| link.contains(&IpAddr::from(ip)))
    }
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
    pub peers: Peers,
    /// The hosts of the listeners as a URI has them, and `sip.names`.
    hosts: Vec<Vec<u8>>,
    /// By [`Transport`].
    ports: [Option<u16>; Transport::ALL.len()],
    /// The peers that are configured with a stream.
    streams: Vec<Target>,
    core_peers: Vec<Endpoint>,
    core_networks: Networks,
    /// The P-Access-Network-Info that the network provides for each access prefix.
    access_info: JointPrefixMap<IpNet, Vec<u8>>,
}

impl Policy {
    pub fn new(config: &Config, earlier: Option<&Self>) -> Self {
        let peers = Peers::new(config, earlier.map(|earlier| &earlier.peers));
        let rule = |rule: &config::Rule| {
            // A rule's own copy of a name is never resolved.
            let own =
                rule.ecscf.iter().filter_map(|own| config.emergency.ecscf.iter().find(|hop| *hop == own));
            let ecscfs = peers.of(own.chain(&config.emergency.ecscf));
            Rule { config: rule.clone(), networks: Networks::new(&rule.networks), ecscfs }
        };
        let provided =
            |(prefix, info): &(IpNet, String)| (*prefix, format!("{info};network-provided").into_bytes());
        let ports = Transport::ALL.map(|transport| config.port_of(transport));
        let listener = |own: config::Listener| {
            let (port, ip) = (&config.ports[own.port], own.address.ip());
            let at = |transport: Transport| SocketAddr::new(ip, ports[transport as usize].unwrap_or(0));
            Listener {
                links: port
                    .addresses
                    .iter()
                    .filter(|it| own.is_anycast || it.addr() == ip)
                    .copied()
                    .collect(),
                has_stand_in: !own.is_anycast && port.anycast.iter().any(|it| it.is_ipv4() == ip.is_ipv4()),
                in_uri: Transport::ALL.map(|it| format!("{}{}", at(it), it.param()).into()),
                in_via: Transport::ALL.map(|it| format!("{} {}", it.name(), at(it)).into()),
                config: own,
            }
        };
        let host = |own: config::Listener| match own.address.ip() {
            IpAddr::V4(ip) => ip.to_string(),
            IpAddr::V6(ip) => format!("[{ip}]"),
        };
        Self {
            hosts: config
                .listeners()
                .into_iter()
                .map(host)
                .chain(config.sip.names.clone())
                .map(Vec::from)
                .collect(),
            listeners: config.listeners().into_iter().map(listener).collect(),
            rules: config.emergency.rules.iter().map(rule).collect(),
            access_info: config.pcscf.access_info.iter().map(provided).collect(),
            next_hops: peers.of(&config.core.next_hops),
            ecscfs: peers.of(&config.emergency.ecscf),
            emergency_access: Networks::new(&config.emergency.access_networks),
            probes: Networks::new(&config.emergency.probes),
            core_networks: Networks::new(&config.core.networks),
            config: config.clone(),
            streams: config
                .hops()
                .flat_map(|hop| &hop.servers)
                .map(Server::target)
                .filter(|it| it.transport.is_stream())
                .collect(),
            core_peers: config.peers().map(Endpoint::from).collect(),
            peers,
            ports,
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
        self.access_info.get_lpm(&IpNet::from(IpAddr::from(ip))).map(|(_, info)| info.as_slice())
    }

    #[inline]
    pub fn target(&self, peer: Peer) -> Option<Target> {
        self.peers.get(peer).map(|entry| entry.target)
    }

    pub fn peer(&self, target: impl Into<Target>) -> Option<Peer> {
        self.peers.find(target.into())
    }

    /// Where a URI leads, if that is in the core. A peer that is configured with a stream gets nothing else.
    #[inline]
    pub fn in_core(&self, uri: &Uri<'_>) -> Option<Target> {
        let target = literal(uri).filter(|target| self.is_core(target.endpoint))?;
        let same = |stream: &&Target| stream.endpoint == target.endpoint;
        Some(self.streams.iter().find(same).copied().unwrap_or(target))
    }

    #[inline]
    pub fn is_core(&self, endpoint: Endpoint) -> bool {
        self.core_peers.contains(&endpoint) || self.core_networks.contains(endpoint.ip)
    }

    /// Whether a connection from this address may turn out to be the core's.
    pub fn is_core_host(&self, ip: Ip) -> bool {
        self.core_peers.iter().any(|peer| peer.ip == ip) || self.core_networks.contains(ip)
    }

    #[inline]
    pub fn origin(&self, datagram: &Datagram<'_>) -> Origin {
        let side = self.side(datagram.flow);
        let is_core = || {
            self.is_core(datagram.flow.remote)
                || datagram.twin().is_some_and(|twin| self.is_core(twin.remote))
        };
        if side != Side::Access && !datagram.foreign_vlan && is_core() {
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

    /// Where our end of a flow listens.
    pub fn address(&self, flow: Flow) -> Option<Endpoint> {
        let ip = self.listeners.get(usize::from(flow.listener))?.config.address.ip().into();
        Some(Endpoint { ip, port: self.ports[flow.transport as usize]? })
    }

    /// Our end of a flow, as a URI has it: `host:port;transport=tcp`.
    #[inline]
    pub fn local(&self, flow: Flow) -> &[u8] {
        self.listeners.get(usize::from(flow.listener)).map_or(&[], |it| &it.in_uri[flow.transport as usize])
    }

    /// Our end of a flow, as a Via has it: `TCP host:port`.
    #[inline]
    pub fn sent_by(&self, flow: Flow) -> &[u8] {
        self.listeners.get(usize::from(flow.listener)).map_or(&[], |it| &it.in_via[flow.transport as usize])
    }

    /// The flow that leads to `target`: from a listener on its link if there is one, and from `beside`'s if
    /// that will do, since one Record-Route is then enough. A port with an anycast address speaks from that, so
    /// that any node can carry on.
    #[inline]
    pub fn toward(&self, target: impl Into<Target>, side: Side, beside: Flow) -> Option<Flow> {
        let Target { transport, endpoint: remote } = target.into();
        self.ports[transport as usize]?;
        let fit = |(number, listener): &(usize, &Listener)| {
            let (on_link, its_side) = (listener.is_on_link(remote.ip), listener.config.side);
            (on_link, its_side == side, *number == usize::from(beside.listener), std::cmp::Reverse(*number))
        };
        let can_reach = |(_, listener): &(usize, &Listener)| {
            listener.config.address.is_ipv4() == remote.ip.is_v4()
                && [side, Side::Both].contains(&listener.config.side)
                && !listener.has_stand_in
        };
        let mut able = self.listeners.iter().enumerate().filter(can_reach);
        let first = able.next()?;
        let (number, _) = able.fold(first, |best, other| std::cmp::max_by_key(best, other, fit));
        Some(Flow { listener: number as u8, transport, remote })
    }

    /// The same flow from an address that this node alone has, for when the answer must come back here.
    pub fn unicast(&self, flow: Flow) -> Flow {
        let shared = self.listeners.get(usize::from(flow.listener)).filter(|it| it.config.is_anycast);
        let Some(config::Listener { port, address, .. }) = shared.map(|it| it.config) else { return flow };
        let own = self.listeners.iter().zip(0..).filter(|(it, _)| {
            it.has_stand_in && it.config.port == port && it.config.address.is_ipv4() == address.is_ipv4()
        });
        let nearest = own.min_by_key(|(it, _)| !it.is_on_link(flow.remote.ip));
        nearest.map_or(flow, |(_, listener)| Flow { listener, ..flow })
    }

    /// Whether a URI names this edge (RFC 3261 §16.4).
    pub fn is_ours(&self, uri: &Uri<'_>) -> bool {
        match literal(uri) {
            Some(target) => self.is_own(target.endpoint),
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

    /// The same at a bounded cost, from the Request-URI on. It may be wrong either way for an odd spelling.
    pub fn may_be_addressed(&self, target: &[u8]) -> bool {
        let Some(rest) = target.strip_prefix(b"sip:").or(target.strip_prefix(b"sips:")) else { return false };
        let starts = |host: &Vec<u8>| {
            let is_whole = matches!(rest.get(host.len()), Some(b':' | b';' | b'>' | ..=b' '));
            is_whole && (rest.starts_with(host) || rest[..host.len()].eq_ignore_ascii_case(host))
        };
        self.hosts.iter().any(starts)
    }

    pub fn is_own(&self, endpoint: Endpoint) -> bool {
        self.ports.contains(&Some(endpoint.port))
            && self.listeners.iter().any(|listener| Ip::from(listener.config.address.ip()) == endpoint.ip)
    }
}

/// Where a URI leads, if that needs no name server.
#[inline]
pub fn literal(uri: &Uri<'_>) -> Option<Target> {
    let (ip, transport) = (Ip::from(uri.host.ip()?), uri.transport()?);
    Some(Target {
        transport,
        endpoint: Endpoint { ip, port: uri.host.port.unwrap_or(transport.default_port()) },
    })
}
