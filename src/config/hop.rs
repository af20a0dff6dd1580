//! A next hop or an E-CSCF: as the file names it, and where that leads.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::key::Key;
use super::problem::Result;
use super::{Config, rules, values};
use crate::flow::Target;
use crate::net::Ip;
use crate::sip::{Transport, Uri};

/// One of the servers that a hop stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Server {
    pub address: SocketAddr,
    pub transport: Transport,
    /// How many SRV priorities come before its own.
    pub tier: u8,
}

impl Server {
    pub fn target(&self) -> Target {
        Target { transport: self.transport, endpoint: self.address.into() }
    }
}

#[derive(Clone, Debug)]
pub struct Hop {
    /// A domain name in lower case; none if the host is an address.
    pub name: Option<String>,
    pub port: Option<u16>,
    pub transport: Option<Transport>,
    /// In order of preference. A name has none until it is resolved.
    pub servers: Vec<Server>,
}

/// Whether the file means the same by both.
impl PartialEq for Hop {
    fn eq(&self, other: &Self) -> bool {
        match self.name {
            Some(_) => (&self.name, self.port, self.transport) == (&other.name, other.port, other.transport),
            None => other.name.is_none() && self.servers == other.servers,
        }
    }
}

impl fmt::Display for Hop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(name) = &self.name else {
            return self.servers.iter().try_for_each(|server| server.target().fmt(f));
        };
        f.write_str(name)?;
        self.port.iter().try_for_each(|port| write!(f, ":{port}"))?;
        self.transport.iter().try_for_each(|it| write!(f, ";transport={}", it.name().to_lowercase()))
    }
}

impl FromStr for Hop {
    type Err = ();

    fn from_str(text: &str) -> std::result::Result<Self, ()> {
        let has_scheme = Uri::scheme(text.as_bytes()).is_some_and(|(scheme, _)| Uri::is_sip(scheme));
        let text = match values::ip(text) {
            Some(IpAddr::V6(ip)) => format!("sip:[{ip}]"),
            Some(IpAddr::V4(ip)) => format!("sip:{ip}"),
            None if has_scheme => text.into(),
            None => format!("sip:{text}"),
        };
        Uri::parse(text.as_bytes()).and_then(|uri| Self::of(&uri)).ok_or(())
    }
}

impl Hop {
    fn of(uri: &Uri<'_>) -> Option<Self> {
        let mut params = uri.params;
        let is_plain = params.all(|param| param.is("transport") || param.is("lr")) && params.is_finished();
        Self::toward(uri).filter(|_| is_plain && uri.user.is_empty() && uri.headers.is_empty())
    }

    /// Where any SIP URI leads, whatever its user and its other parameters.
    pub fn of_uri(uri: &str) -> Option<Self> {
        Self::toward(&Uri::parse(uri.as_bytes())?)
    }

    fn toward(uri: &Uri<'_>) -> Option<Self> {
        let (port, leads_by) = (uri.host.port, uri.transport().filter(|_| uri.host.port != Some(0))?);
        let transport = (uri.secure || uri.params.has("transport")).then_some(leads_by);
        let Some(ip) = uri.host.ip() else {
            return Some(Self { name: Some(domain(uri.host.name)?), port, transport, servers: Vec::new() });
        };
        let address = SocketAddr::new(ip.to_canonical(), port.unwrap_or(leads_by.default_port()));
        Some(Self {
            name: None,
            port,
            transport,
            servers: vec![Server { address, transport: leads_by, tier: 0 }],
        })
    }

    pub(super) fn read(key: &Key) -> Result<Self> {
        let what = "an address, a name or a SIP URI, like \"192.0.2.1:5060\", \"[2001:db8::1]:5060\", \
                    \"sip:192.0.2.1;transport=tcp\" or \"sips:core.example.net\"";
        let hop: Self = key.parsed(what, |text| text.parse().ok())?;
        hop.servers.iter().try_for_each(|server| values::unicast(key, server.address.ip()).map(drop))?;
        Ok(hop)
    }
}

/// RFC 3261 §25.1. The last label starts with a letter, so a mistyped address is no name.
fn domain(host: &[u8]) -> Option<String> {
    let name = std::str::from_utf8(host.strip_suffix(b".").unwrap_or(host)).ok()?;
    let is_name = name.len() <= 253
        && !name.contains(':')
        && name.split('.').all(|label| (1..=63).contains(&label.len()))
        && name.rsplit('.').next()?.starts_with(|first: char| first.is_ascii_alphabetic());
    is_name.then(|| name.to_ascii_lowercase())
}

impl Config {
    pub fn hops(&self) -> impl Iterator<Item = &Hop> {
        self.emergency.ecscf.iter().chain(&self.core.next_hops)
    }

    pub fn hops_mut(&mut self) -> impl Iterator<Item = &mut Hop> {
        self.emergency.ecscf.iter_mut().chain(&mut self.core.next_hops)
    }

    /// Whether a server that a name leads to could have been written into the file.
    pub fn can_reach(&self, server: &Server) -> bool {
        Ip::from(server.address.ip()).is_unicast()
            && !server.transport.is_protected()
            && self.port_of(server.transport).is_some()
            && rules::reachable(self, String::new(), server.address, &mut Vec::new()).is_ok()
    }

    /// The addresses of all E-CSCFs and next hops.
    pub fn peers(&self) -> impl Iterator<Item = SocketAddr> {
        self.hops().flat_map(|hop| &hop.servers).map(|server| server.address)
    }
}
