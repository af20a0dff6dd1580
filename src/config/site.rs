//! Where a role that uses the host's sockets listens, and whom it trusts.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use super::key::Key;
use super::problem::Result;
use super::{Config, Target, values};
use crate::flow::Flow;
use crate::net::Ip;
use crate::sip::{Transport, Uri};

const MOST_ADDRESSES: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub struct Site {
    /// For UDP and TCP. A flow names one by its place.
    pub addresses: Vec<SocketAddr>,
    pub tls_port: Option<u16>,
    /// With its own addresses, and those of an edge in the same process.
    pub networks: Vec<IpNet>,
}

impl Site {
    pub(super) fn read([listen, tls_port, networks]: [&Key; 3], config: &Config) -> Result<Self> {
        let address = |key: &Key| {
            let address = values::listen(key)?;
            let ip = values::unicast(key, address.ip().to_canonical())?;
            let is_the_edges = config.listeners().iter().any(|own| own.address == address);
            match address.port() {
                0 => Err(key.expected("a port from 1 to 65535")),
                _ if is_the_edges => Err(key.problem("the edge listens here; choose another port")),
                port => Ok(SocketAddr::new(ip, port)),
            }
        };
        let addresses = listen.one_or_more(address)?;
        if !(1..=MOST_ADDRESSES).contains(&addresses.len()) {
            return Err(listen.expected(format!("1 to {MOST_ADDRESSES} addresses, like \"192.0.2.3:5060\"")));
        }
        if tls_port.is_present() && config.tls.is_none() {
            return Err(tls_port.problem("TLS is off; set `certificate` and `key` in [tls]"));
        }
        let port = tls_port.or(addresses[0].port().wrapping_add(1), values::port_number)?;
        if config.tls.is_some() && (port == 0 || addresses.iter().any(|address| address.port() == port)) {
            return Err(tls_port.expected("a port for TLS that plain TCP does not have"));
        }
        let own = addresses.iter().copied().chain(config.listeners().into_iter().map(|edge| edge.address));
        let networks =
            networks.list(values::network)?.into_iter().chain(own.map(|it| it.ip().into())).collect();
        Ok(Self { addresses, tls_port: config.tls.as_ref().map(|_| port), networks })
    }

    pub fn trusts(&self, ip: Ip) -> bool {
        let ip = IpAddr::from(ip);
        ip.is_loopback() || self.networks.iter().any(|network| network.contains(&ip))
    }

    /// Our end of a flow.
    pub fn local(&self, flow: Flow) -> SocketAddr {
        let plain = self.addresses[usize::from(flow.listener) % self.addresses.len()];
        let tls_port = self.tls_port.filter(|_| flow.transport == Transport::Tls);
        SocketAddr::new(plain.ip(), tls_port.unwrap_or(plain.port()))
    }

    /// The flow that reaches a target. Where it can, it has the listener of the flow `beside`.
    pub fn toward(&self, Target { transport, endpoint: remote }: Target, beside: Flow) -> Option<Flow> {
        let is_usable = match transport {
            Transport::Udp | Transport::Tcp => true,
            Transport::Tls => self.tls_port.is_some(),
            Transport::ProtectedUdp | Transport::ProtectedTcp => false,
        };
        let ip = Some(IpAddr::from(remote.ip))
            .filter(|_| is_usable && remote.ip.is_unicast() && remote.port != 0)?;
        let able = (0..).zip(&self.addresses).filter(|(_, own)| own.is_ipv4() == ip.is_ipv4());
        let fit = |(number, own): &(u8, &SocketAddr)| {
            let is_beside = *number == beside.listener;
            (!(is_beside && remote == beside.remote), own.ip().is_loopback() && !ip.is_loopback(), !is_beside)
        };
        able.min_by_key(fit).map(|(listener, _)| Flow { listener, transport, remote })
    }

    /// Whether a URI names us (RFC 3261 §16.4).
    pub fn is_own(&self, uri: &Uri<'_>) -> bool {
        let port = uri.host.port.unwrap_or(uri.transport().unwrap_or_default().default_port());
        let is_at =
            |ip, own: &SocketAddr| own.ip() == ip && (own.port() == port || self.tls_port == Some(port));
        uri.host.ip().is_some_and(|ip| self.addresses.iter().any(|own| is_at(ip, own)))
    }

    /// Puts back what only a restart can change, and says whether that differed.
    pub(super) fn keep_sockets(&mut self, old: &Self) -> bool {
        let differs = (&old.addresses, old.tls_port) != (&self.addresses, self.tls_port);
        (self.addresses, self.tls_port) = (old.addresses.clone(), old.tls_port);
        differs
    }
}
