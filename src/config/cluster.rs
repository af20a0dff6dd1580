//! The keys of `[cluster]`.

use std::net::SocketAddr;

use redis::{ConnectionAddr, IntoConnectionInfo};

use super::key::Key;
use super::problem::{Problem, Result};
use super::values;

/// An SPI and a block of ESP sequence numbers name their node in four bits.
pub const MOST_NODES: u8 = 16;
const USUAL_PORT: u16 = 5059;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cluster {
    /// The URL of the store that the nodes share. It may hold a password.
    pub redis: Option<String>,
    /// Where each node takes the others' messages, this one included. Empty for a node on its own.
    pub nodes: Vec<(u8, SocketAddr)>,
}

impl Cluster {
    pub fn has_others(&self) -> bool {
        self.nodes.len() > 1
    }

    pub fn address_of(&self, node: u8) -> Option<SocketAddr> {
        self.nodes.iter().find(|(number, _)| *number == node).map(|(_, address)| *address)
    }
}

/// `own` is `sip.node`.
pub fn section(table: &Key, own: u8, has_ipsec: bool) -> Result<Cluster> {
    let [redis, nodes] = table.table(["redis", "nodes"])?;
    let mut cluster = Cluster { redis: redis.optional(url)?, nodes: Vec::new() };
    for (name, key) in nodes.entries()? {
        let number = name.parse().ok().filter(|number| *number < MOST_NODES).ok_or_else(|| {
            key.expected(format!("that node's `sip.node` as the key, from 0 to {}", MOST_NODES - 1))
        })?;
        let address = values::server(&key, USUAL_PORT)?;
        if cluster.nodes.iter().any(|other| other.0 == number || other.1 == address) {
            return Err(key.problem("an earlier node has this number or this address; give each its own"));
        }
        if cluster.nodes.iter().any(|(_, other)| other.is_ipv4() != address.is_ipv4()) {
            return Err(key.expected("an address of the same family as the other nodes'"));
        }
        cluster.nodes.push((number, address));
    }
    if !cluster.nodes.is_empty() && cluster.address_of(own).is_none() {
        return Err(
            nodes.problem(format!("`sip.node` is {own}, which is not among these; list this node too"))
        );
    }
    if has_ipsec && cluster.redis.is_some() && cluster.nodes.is_empty() {
        return Err(nodes.expected("the nodes' addresses, since each SA in Redis needs one owner"));
    }
    Ok(cluster)
}

fn url(key: &Key) -> Result<String> {
    let is_plain = |text: &str| {
        let info = text.into_connection_info();
        info.is_ok_and(|info| matches!(info.addr(), ConnectionAddr::Tcp(..) | ConnectionAddr::Unix(_)))
    };
    let what = "a URL like \"redis://:password@192.0.2.30:6379/0\", without TLS, and with the password percent-encoded";
    // Its line would show the password.
    key.parsed(what, |text| is_plain(text).then(|| text.into()))
        .map_err(|problem| Problem { span: None, ..problem })
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use crate::config::parse;

    #[test]
    fn one_key_is_enough_and_mistakes_are_named() {
        let read = |keys: &str| {
            let edge =
                "port = [{ addresses = ['198.18.0.1'] }]\nemergency.ecscf = ['198.18.0.3']\nsip.node = 1";
            parse(&format!("{edge}\ncluster = {{ {keys} }}"), Path::new(".")).map(|config| config.cluster)
        };
        assert!(read("redis = 'redis://:secret@192.0.2.30/2'").unwrap().nodes.is_empty());
        let cluster = read("nodes = { 1 = '192.0.2.1', 2 = '192.0.2.2:7' }").unwrap();
        assert_eq!(cluster.address_of(1), Some("192.0.2.1:5059".parse().unwrap()));
        for (keys, key) in [
            ("redis = '192.0.2.30:6379'", "cluster.redis"),
            ("redis = 'rediss://192.0.2.30'", "cluster.redis"),
            ("nodes = { 2 = '192.0.2.2' }", "sip.node"),
            ("nodes = { 1 = '192.0.2.1', 16 = '192.0.2.2' }", "cluster.nodes.16"),
            ("nodes = { 1 = '192.0.2.1', 160 = '192.0.2.2' }", "cluster.nodes.160"),
            ("nodes = { 1 = '192.0.2.1', 01 = '192.0.2.2' }", "cluster.nodes.01"),
            ("nodes = { 1 = '192.0.2.1', 2 = '192.0.2.1' }", "cluster.nodes.2"),
            ("nodes = { 1 = '192.0.2.1', 2 = '2001:db8::2' }", "cluster.nodes.2"),
        ] {
            let error = read(keys).unwrap_err().to_string();
            assert!(error.contains(key), "{keys}: {error}");
        }
    }
}
