//! The kinds of value that several keys share.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::IpNet;

use super::key::Key;
use super::problem::Result;
use crate::net::{Ip, Mac};

/// RFC 3261 §19.1.2.
pub const SIP_PORT: u16 = 5060;

pub fn port_number(key: &Key) -> Result<u16> {
    key.integer(1..=u16::MAX)
}

pub fn rate(key: &Key) -> Result<u32> {
    key.integer(1..=100_000_000).map_err(|mut problem| {
        problem.message += "; for no limit, leave the key out";
        problem
    })
}

pub fn ip(text: &str) -> Option<IpAddr> {
    let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    bare.parse().ok().map(|ip: IpAddr| ip.to_canonical())
}

/// Refuses an address that is not one host's.
pub fn unicast(key: &Key, ip: IpAddr) -> Result<IpAddr> {
    if Ip::from(ip).is_unicast() {
        return Ok(ip);
    }
    let kind = if ip.is_unspecified() { "a wildcard" } else { "a multicast or reserved address" };
    Err(key.expected(format!("the address of one host, not {kind}")))
}

pub fn host(key: &Key) -> Result<IpAddr> {
    unicast(key, key.parsed("an IP address, like \"192.0.2.1\"", ip)?)
}

pub fn name_server(key: &Key) -> Result<SocketAddr> {
    const DNS_PORT: u16 = 53;
    server(key, DNS_PORT)
}

/// An address, with a port unless it is the usual one.
pub fn server(key: &Key, usual_port: u16) -> Result<SocketAddr> {
    let parse = |text: &str| text.parse().ok().or_else(|| Some(SocketAddr::new(ip(text)?, usual_port)));
    let what = format!("an IP address, like \"192.0.2.53\" or \"192.0.2.53:{usual_port}\"");
    let server = key.parsed(&what, |text| parse(text).filter(|server| server.port() != 0))?;
    Ok(SocketAddr::new(unicast(key, server.ip().to_canonical())?, server.port()))
}

/// Where a server of ours listens. A port alone is on loopback.
pub fn listen(key: &Key) -> Result<SocketAddr> {
    let on_loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    if key.is_integer() {
        return port_number(key).map(on_loopback);
    }
    key.parsed("an IP address and a port, like \"127.0.0.1:9060\"", |text| {
        let port = text.strip_prefix("localhost:").unwrap_or(text);
        text.parse().ok().or_else(|| port.parse().ok().map(on_loopback))
    })
}

/// An address with the length of its prefix, if one was written.
pub fn prefixed(text: &str) -> Option<(IpAddr, Option<IpNet>)> {
    let Some((address, length)) = text.split_once('/') else { return Some((ip(text)?, None)) };
    let (written, length): (IpAddr, u8) = (address.parse().ok()?, length.parse().ok()?);
    let address = written.to_canonical();
    let mapping_bits = if address == written { 0 } else { 96 };
    Some((address, Some(IpNet::new(address, length.checked_sub(mapping_bits)?).ok()?)))
}

/// A prefix, or one address.
pub fn network(key: &Key) -> Result<IpNet> {
    let (address, network) = key.parsed("a prefix, like \"192.0.2.0/24\" or \"2001:db8::/32\"", prefixed)?;
    Ok(network.map_or(address.into(), |network| network.trunc()))
}

pub fn mac(key: &Key) -> Result<Mac> {
    let is_unicast = |mac: &Mac| mac.0[0] & 1 == 0 && *mac != Mac::default();
    key.parsed("a unicast Ethernet address, like \"02:00:00:00:00:01\"", |text| {
        text.parse().ok().filter(is_unicast)
    })
}
