//! The keys for the P-CSCF's procedures: `[pcscf]` and `[[emergency.rule]]`.

use ipnet::IpNet;

use super::key::Key;
use super::problem::Result;
use super::{Hop, Pcscf, Rule, Unregistered, values};
use crate::sip::is_token;

pub fn pcscf(table: &Key) -> Result<Pcscf> {
    let [network, home_domains, unregistered, access_info] =
        table.table(["network", "home_domains", "unregistered", "access_info"])?;
    let for_unregistered = [("forward", Unregistered::Forward), ("reject", Unregistered::Reject)];
    Ok(Pcscf {
        network: network.optional(domain)?,
        home_domains: home_domains.set(domain)?,
        unregistered: unregistered.or(Unregistered::Forward, |key| key.choice(&for_unregistered))?,
        access_info: access_info.entries()?.iter().map(access).collect::<Result<_>>()?,
    })
}

pub fn domain(key: &Key) -> Result<String> {
    token(key, "a domain name, like \"ims.example.net\"")
}

/// Text that can stand in a header as it is.
pub fn token(key: &Key, what: &str) -> Result<String> {
    key.parsed(what, |text| {
        ((1..=253).contains(&text.len()) && text.bytes().all(is_token)).then(|| text.into())
    })
}

fn access((prefix, key): &(&str, Key)) -> Result<(IpNet, String)> {
    let (address, network) =
        values::prefixed(prefix).ok_or_else(|| key.expected("a prefix in quotes as the key"))?;
    let is_one_value = |text: &str| {
        let has_type =
            text.split(';').next().is_some_and(|kind| !kind.is_empty() && kind.bytes().all(is_token));
        let is_plain = text.len() <= 256 && text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
        has_type
            && is_plain
            && text.matches('"').count().is_multiple_of(2)
            && crate::sip::list(text.as_bytes()).count() == 1
    };
    let what = "a P-Access-Network-Info value, like \"ADSL;dsl-location=dslam7\"";
    let info = key
        .parsed(what, |text| is_one_value(text).then(|| text.trim_end_matches(";network-provided").into()))?;
    Ok((network.map_or(address.into(), |network| network.trunc()), info))
}

pub fn rule(table: &Key, all_ecscfs: &[Hop]) -> Result<Rule> {
    let [services, networks, access_types, cells, ecscf, off] =
        table.table(["services", "networks", "access_types", "cells", "ecscf", "off"])?;
    let listed = |key: &Key| {
        let address = Hop::read(key)?;
        all_ecscfs
            .contains(&address)
            .then_some(address)
            .ok_or_else(|| key.expected("one of the entries of `emergency.ecscf`"))
    };
    let rule = Rule {
        services: services.set(service)?,
        networks: networks.list(values::network)?,
        access_types: access_types
            .set(|key| token(key, "the start of an access type, like \"IEEE-802.11\""))?,
        cells: cells.set(|key| token(key, "the start of a cell identity, like \"0010100A1\""))?,
        ecscf: ecscf.set(listed)?,
        off: off.or(false, Key::boolean)?,
    };
    if rule.off != rule.ecscf.is_empty() {
        return Err(table.expected("either `ecscf = [...]` or `off = true`"));
    }
    Ok(rule)
}

fn service(key: &Key) -> Result<String> {
    key.parsed("a service, like \"sos.police\"", |text| {
        let text = text.to_ascii_lowercase();
        let name = text.trim_start_matches("urn:service:");
        let is_label = |label: &str| {
            !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        (name.split('.').next() == Some("sos") && name.split('.').all(is_label)).then(|| name.into())
    })
}
