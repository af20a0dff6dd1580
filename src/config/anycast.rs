//! What must hold for `port.anycast`.

use std::net::IpAddr;

use super::problem::{Problem, Result};
use super::rules::{MOST_LISTENERS, family, has_family};
use super::{Config, Driver, Port};

pub fn check(config: &Config, warnings: &mut Vec<Problem>) -> Result<()> {
    let Some(first) = config.ports.iter().position(|port| !port.anycast.is_empty()) else { return Ok(()) };
    addresses(config)?;
    for (index, port) in config.ports.iter().enumerate() {
        warnings.extend(doubt(port).map(|(key, why)| Problem::at(format!("port[{index}].{key}"), why)));
    }
    let lacks = [
        (
            !config.cluster.has_others(),
            "if another node has this address too, emergency calls fail unless `nodes` in [cluster] lists it",
        ),
        (
            config.cluster.redis.is_none(),
            "without `redis` in [cluster], other nodes do not know this one's phones",
        ),
    ];
    for (_, message) in lacks.into_iter().filter(|(is_lacking, _)| *is_lacking) {
        warnings.push(Problem::at(format!("port[{first}].anycast"), message));
    }
    if config.workers.drain.is_zero() {
        let message =
            "at 0 the edge ends before the routers know that it has withdrawn; set it to a few seconds";
        warnings.push(Problem::at("workers.drain", message));
    }
    Ok(())
}

fn addresses(config: &Config) -> Result<()> {
    let links = || config.ports.iter().flat_map(|port| &port.addresses);
    let mut seen: Vec<_> = links().map(|own| own.addr()).collect();
    for (index, port) in config.ports.iter().enumerate() {
        for (place, &address) in port.anycast.iter().enumerate() {
            let wrong = |message: &str| Err(Problem::at(format!("port[{index}].anycast[{place}]"), message));
            if seen.contains(&address) {
                return wrong("the edge has this address already; name each once");
            }
            if seen.len() == MOST_LISTENERS {
                return wrong(&format!("the ports can have at most {MOST_LISTENERS} addresses in all"));
            }
            if !is_routable(address) {
                return wrong("no router forwards to this; expected an address that can be announced");
            }
            if links().any(|link| link.contains(&address)) {
                return wrong(
                    "this is on a port's link, where ARP or ND would choose one node; take one outside it",
                );
            }
            if !has_family(port, address) {
                let family = family(address);
                return wrong(&format!(
                    "the port needs an {family} address of its own too, for probes and connections"
                ));
            }
            seen.push(address);
        }
    }
    Ok(())
}

fn is_routable(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(ip) => !ip.is_loopback() && !ip.is_link_local(),
        IpAddr::V6(ip) => !ip.is_loopback() && !ip.is_unicast_link_local(),
    }
}

/// The key to look at, and why.
fn doubt(port: &Port) -> Option<(&'static str, &'static str)> {
    let is_shared = |own: IpAddr| port.anycast.iter().any(|it| it.is_ipv4() == own.is_ipv4());
    if !port.all_addresses().all(is_shared) {
        Some((
            "addresses",
            "a family here has no `anycast` address, so the calls that use it end with this node",
        ))
    } else if port.driver == Driver::Dpdk && port.namespace.is_none() {
        Some(("anycast", "no routing daemon can announce this; give the port a `namespace` for it to run in"))
    } else {
        None
    }
}
