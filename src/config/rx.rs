//! The keys of `[rx]`.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;

use super::key::Key;
use super::problem::Result;
use super::values;
use crate::diameter::Origin;

/// RFC 6733 §2.1.
const DIAMETER_PORT: u16 = 3868;
const MOST_PCRFS: usize = 8;
/// Less than T1, after which the phone's own retransmission would overtake the request.
const LONGEST_WAIT_MS: u64 = 400;
const HIGHEST_PRIORITY: u32 = 15;

#[derive(Clone, Debug, PartialEq)]
pub struct Rx {
    /// At least one, in order of preference.
    pub pcrfs: Vec<SocketAddr>,
    pub origin: Origin,
    pub pcrf_realm: String,
    /// The callers whose bearers the PCRF controls; all, if empty.
    pub networks: Vec<IpNet>,
    pub priority: u32,
    /// For how long an INVITE may wait for the network's location and identities.
    pub wait: Duration,
}

impl Rx {
    pub fn serves(&self, caller: IpAddr) -> bool {
        self.networks.is_empty() || self.networks.iter().any(|network| network.contains(&caller))
    }
}

pub fn section(table: &Key, has_edge: bool) -> Result<Rx> {
    let [pcrfs, host, realm, pcrf_realm, networks, priority, wait_ms] =
        table.table(["pcrfs", "host", "realm", "pcrf_realm", "networks", "priority", "wait_ms"])?;
    if !has_edge {
        return Err(table.problem("only the edge speaks Rx; add a [[port]], or remove this section"));
    }
    let addresses = pcrfs.one_or_more(|key| values::server(key, DIAMETER_PORT))?;
    if !(1..=MOST_PCRFS).contains(&addresses.len()) {
        return Err(pcrfs.expected(format!("1 to {MOST_PCRFS} addresses, like [\"192.0.2.20:3868\"]")));
    }
    let host = name(&host, "this edge's Diameter identity, like \"pcscf.ims.example.net\"")?;
    let a_realm = |key: &Key| name(key, "a Diameter realm, like \"ims.example.net\"");
    let realm = match host.split_once('.') {
        Some((_, domain)) if !realm.is_present() => domain.into(),
        _ => a_realm(&realm)?,
    };
    Ok(Rx {
        pcrfs: addresses,
        pcrf_realm: pcrf_realm.or(realm.clone(), a_realm)?,
        origin: Origin { host, realm },
        networks: networks.list(values::network)?,
        priority: priority.or(HIGHEST_PRIORITY, |key| key.integer(0..=HIGHEST_PRIORITY))?,
        wait: Duration::from_millis(wait_ms.or(0, |key| key.integer(0..=LONGEST_WAIT_MS))?),
    })
}

fn name(key: &Key, what: &str) -> Result<String> {
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    let is_name = |text: &str| text.split('.').all(is_label) && text.parse::<IpAddr>().is_err();
    key.parsed(what, |text| (text.len() <= 253 && is_name(text)).then(|| text.into()))
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use crate::config::parse;

    #[test]
    fn two_keys_are_enough_and_mistakes_are_named() {
        let read = |keys: &str| {
            let edge = "port = [{ addresses = ['198.18.0.1'] }]\nemergency.ecscf = ['198.18.0.3']";
            parse(&format!("{edge}\nrx = {{ {keys} }}"), Path::new(".")).map(|config| config.rx.unwrap())
        };
        let rx = read("pcrfs = '192.0.2.20', host = 'p.ims.example'").unwrap();
        assert_eq!((rx.pcrfs[0].port(), &*rx.pcrf_realm, rx.wait.is_zero()), (3868, "ims.example", true));
        for (keys, key) in [
            ("host = 'p.example'", "rx.pcrfs"),
            ("pcrfs = ['0.0.0.0'], host = 'p.example'", "rx.pcrfs[0]"),
            ("pcrfs = '192.0.2.20'", "rx.host"),
            ("pcrfs = '192.0.2.20', host = 'p;q.example'", "rx.host"),
            ("pcrfs = '192.0.2.20', host = '192.0.2.1'", "rx.host"),
            ("pcrfs = '192.0.2.20', host = 'p'", "rx.realm"),
            ("pcrfs = '192.0.2.20', host = 'p.example', wait_ms = 500", "rx.wait_ms"),
        ] {
            let error = read(keys).unwrap_err().to_string();
            assert!(error.contains(key), "{keys}: {error}");
        }
    }
}
