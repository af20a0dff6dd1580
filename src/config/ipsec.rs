//! The keys of `[ipsec]`.

use std::ops::RangeInclusive;

use super::key::Key;
use super::problem::{Problem, Result};
use super::{Config, Driver};
use crate::net::esp::Suite;

/// Each authentication takes another (TS 33.203 §7.4), and a phone has at most three sets of SAs (§7.1).
const CLIENT_PORTS: u16 = 3;
const DEFAULT_PORT: u16 = 6100;

#[derive(Clone, Debug, PartialEq)]
pub struct Ipsec {
    /// The protected server port. The protected client ports follow it.
    pub port: u16,
    /// At least one, in order of preference.
    pub suites: Vec<Suite>,
}

impl Ipsec {
    pub fn client_ports(&self) -> RangeInclusive<u16> {
        self.port + 1..=self.port + CLIENT_PORTS
    }

    pub fn ports(&self) -> RangeInclusive<u16> {
        self.port..=self.port + CLIENT_PORTS
    }
}

/// On wherever it can be, unless `algorithms` is empty.
pub fn section(table: &Key, driver: Driver) -> Result<Option<Ipsec>> {
    let [port, algorithms] = table.table(["port", "algorithms"])?;
    let names = Suite::ALL.map(|suite| match suite.names() {
        ("null", ealg) => ealg.into(),
        (alg, ealg) => format!("{alg}/{ealg}"),
    });
    let choices: Vec<_> = names.iter().map(String::as_str).zip(Suite::ALL).collect();
    let ipsec = Ipsec {
        port: port.or(DEFAULT_PORT, |key| key.integer(1..=u16::MAX - CLIENT_PORTS))?,
        suites: algorithms.or(Suite::ALL.into(), |list| list.set(|key| key.choice(&choices)))?,
    };
    match driver {
        _ if ipsec.suites.is_empty() => Ok(None),
        Driver::Dpdk => Ok(Some(ipsec)),
        Driver::Socket if table.is_present() => {
            Err(table.problem("IPsec needs DPDK; give the ports driver = \"dpdk\", or remove this section"))
        }
        Driver::Socket => Ok(None),
    }
}

/// A protected port takes nothing unprotected (TS 33.203 §7.1).
pub fn check(config: &Config) -> Result<()> {
    let Some(ports) = config.ipsec.as_ref().map(Ipsec::ports) else { return Ok(()) };
    let Some(taken) = [config.sip.port, 5060, 5061]
        .into_iter()
        .chain(config.tls.as_ref().map(|tls| tls.port))
        .find(|port| ports.contains(port))
    else {
        return Ok(());
    };
    let (first, last) = ports.into_inner();
    let message =
        format!("IPsec takes ports {first} to {last}, but {taken} is for SIP without it; choose another");
    Err(Problem::at("ipsec.port", message))
}
