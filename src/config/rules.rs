//! What must hold between keys. These rules need no file, so a reload can apply them to its result.

use std::net::{IpAddr, SocketAddr};

use super::problem::{Problem, Result};
use super::{Config, Device, Driver, Port, Side};
use crate::sip::Transport;

/// A token names its listener in five bits.
pub const MOST_LISTENERS: usize = 32;
/// The shared tables name a peer in one byte, and must still know those from before a reload.
const MOST_HOPS: usize = 64;
/// With more, net_tap of DPDK 22.11 writes past an array on its stack (`tap_mp_req_on_rxtx`).
const MOST_TAP_QUEUES: usize = 4;
/// RFC 8200 §5.
const LEAST_IPV6_MTU: u16 = 1280;

pub fn check(config: &Config, warnings: &mut Vec<Problem>) -> Result<()> {
    if config.ports.is_empty() {
        return Ok(());
    }
    addresses(config)?;
    super::anycast::check(config, warnings)?;
    super::ipsec::check(config)?;
    for (index, port) in config.ports.iter().enumerate() {
        agrees_with_earlier(index, port, &config.ports[..index])?;
        if port.driver == Driver::Dpdk {
            link(index, port, config.workers.cores.len(), warnings)?;
        }
    }
    if config.ports.iter().all(|port| port.side == Side::Core) {
        return Err(Problem::at(
            "port[0].side",
            "no phone can reach the edge; a port needs \"access\" or \"both\"",
        ));
    }
    if config.port_of(Transport::Tls) == Some(config.sip.port) {
        return Err(Problem::at("tls.port", "`sip.port` has this port for plain TCP; choose another"));
    }
    for (key, hops) in
        [("emergency.ecscf", &config.emergency.ecscf), ("core.next_hops", &config.core.next_hops)]
    {
        if hops.len() > MOST_HOPS {
            return Err(Problem::at(key, format!("there can be at most {MOST_HOPS}")));
        }
        for (index, hop) in hops.iter().enumerate() {
            let key = format!("{key}[{index}]");
            if hop.transport.is_some_and(|transport| config.port_of(transport).is_none()) {
                return Err(Problem::at(key, "TLS is off; set `certificate` and `key` in [tls]"));
            }
            for server in hop.servers.iter().filter(|_| hop.name.is_none()) {
                reachable(config, key.clone(), server.address, warnings)?;
            }
        }
    }
    if config.core.next_hops.is_empty() {
        warnings.push(Problem::at(
            "core.next_hops",
            "there is none, so no phone can register or place an ordinary call",
        ));
    }
    if let Some(index) = config.core.networks.iter().position(|network| network.prefix_len() == 0) {
        let message = "this trusts every sender as the core; list only the core's own prefixes";
        warnings.push(Problem::at(format!("core.networks[{index}]"), message));
    }
    Ok(())
}

fn addresses(config: &Config) -> Result<()> {
    let mut seen = Vec::new();
    for (index, port) in config.ports.iter().enumerate() {
        for (place, network) in port.addresses.iter().enumerate() {
            let wrong =
                |message: &str| Err(Problem::at(format!("port[{index}].addresses[{place}]"), message));
            if seen.contains(&network.addr()) {
                return wrong("the edge has this address already; name each once");
            }
            if seen.len() == MOST_LISTENERS {
                return wrong(&format!("the ports can have at most {MOST_LISTENERS} addresses in all"));
            }
            if port.driver == Driver::Dpdk && network.addr().is_loopback() {
                return wrong("a DPDK port cannot have a loopback address; for one, set driver = \"socket\"");
            }
            seen.push(network.addr());
        }
    }
    Ok(())
}

fn agrees_with_earlier(index: usize, port: &Port, earlier: &[Port]) -> Result<()> {
    let wrong = |key: &str, message: &str| Err(Problem::at(format!("port[{index}].{key}"), message));
    if earlier.iter().any(|other| other.driver != port.driver) {
        return wrong("driver", "all ports must have the same driver");
    }
    let Some(device) = Device::parse(&port.device) else { return Ok(()) };
    for other in earlier.iter().filter(|other| Device::parse(&other.device).as_ref() == Some(&device)) {
        if other.vlan == port.vlan {
            return wrong("device", "an earlier port has this device; give each a `vlan` of its own");
        }
        if other.device != port.device {
            return wrong("device", "ports that share a device must spell it and its arguments alike");
        }
    }
    Ok(())
}

fn link(index: usize, port: &Port, workers: usize, warnings: &mut Vec<Problem>) -> Result<()> {
    if workers > MOST_TAP_QUEUES && Device::parse(&port.device).is_some_and(|device| device.is_tap()) {
        let message =
            format!("net_tap has at most {MOST_TAP_QUEUES} queues, one for each core; list fewer cores");
        return Err(Problem::at("workers.cores", message));
    }
    if port.mtu < LEAST_IPV6_MTU && port.addresses.iter().any(|network| network.addr().is_ipv6()) {
        return Err(Problem::at(
            format!("port[{index}].mtu"),
            format!("IPv6 needs at least {LEAST_IPV6_MTU}"),
        ));
    }
    for (place, &gateway) in port.gateways.iter().enumerate() {
        let problem = |message: String| Problem::at(format!("port[{index}].gateways[{place}]"), message);
        if port.addresses.iter().any(|own| own.addr() == gateway) {
            return Err(problem("this is the port's own address; expected a router's".into()));
        } else if !has_family(port, gateway) {
            warnings
                .push(problem(format!("the port has no {} address, so this is of no use", family(gateway))));
        } else if !is_on_link(port, gateway) {
            return Err(problem(
                "this is not on the port's link; expected one within a prefix of `addresses`".into(),
            ));
        }
    }
    Ok(())
}

pub fn reachable(config: &Config, key: String, hop: SocketAddr, warnings: &mut Vec<Problem>) -> Result<()> {
    let is_own = |port: &Port| port.all_addresses().any(|own| own == hop.ip());
    let is_own_port = Transport::ALL.into_iter().any(|it| config.port_of(it) == Some(hop.port()));
    // A socket shares its address with the host's other programs; a DPDK port has it alone.
    if config.ports.iter().any(|port| is_own(port) && (is_own_port || port.driver == Driver::Dpdk)) {
        return Err(Problem::at(
            key,
            "this is the edge itself; expected the address of the server behind it",
        ));
    }
    let facing_core = |port: &&Port| port.side != Side::Access && has_family(port, hop.ip());
    let ports: Vec<&Port> = config.ports.iter().filter(facing_core).collect();
    let Some(port) = ports.first() else {
        let family = family(hop.ip());
        let message =
            format!("no port can reach this; one with side \"core\" or \"both\" needs an {family} address");
        return Err(Problem::at(key, message));
    };
    // It is reached over a ring.
    if config.ecscf.as_ref().is_some_and(|own| own.site.addresses.contains(&hop)) {
        return Ok(());
    }
    if port.driver == Driver::Dpdk && hop.ip().is_loopback() {
        return Err(Problem::at(
            key,
            "a DPDK port cannot reach the host's loopback; expected an address on its network",
        ));
    }
    if !ports.iter().any(|port| has_route(port, hop.ip())) {
        warnings.push(Problem::at(
            key,
            match port.driver {
                Driver::Dpdk => "no route leads here; add a router to the `gateways` of the core's port",
                Driver::Socket => {
                    "a loopback address cannot send to another host; add another to `addresses`"
                }
            },
        ));
    }
    Ok(())
}

fn has_route(port: &Port, target: IpAddr) -> bool {
    let same_family = |ip: &IpAddr| ip.is_ipv4() == target.is_ipv4();
    match port.driver {
        // A named namespace is there for a routing daemon.
        Driver::Dpdk => {
            is_on_link(port, target) || port.gateways.iter().any(same_family) || port.namespace.is_some()
        }
        Driver::Socket => {
            let mut own = port.addresses.iter().map(|own| own.addr()).filter(same_family);
            target.is_loopback() || own.any(|own| !own.is_loopback())
        }
    }
}

fn is_on_link(port: &Port, ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
        || port.addresses.iter().any(|network| network.contains(&ip))
        || port.neighbors.iter().any(|(neighbor, _)| *neighbor == ip)
}

pub fn has_family(port: &Port, ip: IpAddr) -> bool {
    port.addresses.iter().any(|own| own.addr().is_ipv4() == ip.is_ipv4())
}

pub fn family(ip: IpAddr) -> &'static str {
    if ip.is_ipv4() { "IPv4" } else { "IPv6" }
}
