//! `[ecscf]`.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use super::key::Key;
use super::problem::{Problem, Result};
use super::{Config, Hop, Site};
use crate::flow::Flow;
use crate::sip::Uri;

/// For each list of URIs.
const MOST_URIS: usize = 4;

/// Its lists of URIs are in order of preference.
#[derive(Clone, Debug)]
pub struct Ecscf {
    pub site: Site,
    /// At least one.
    pub default_psap: Vec<Arc<str>>,
    pub ecall_psap: Vec<Arc<str>>,
    /// BGCFs or MGCFs, for tel URIs.
    pub gateway: Vec<Arc<str>>,
    /// Outside LRFs. With none, the built-in one is asked.
    pub lrf: Vec<Arc<str>>,
    /// By the PSAP's URI.
    pub max_calls: HashMap<String, u32>,
    /// Empty: callers without credentials get no callback number.
    pub callback_prefix: String,
    pub allows_privacy: bool,
}

impl Ecscf {
    /// The hops that its SIP URIs lead to.
    pub fn hops(&self) -> impl Iterator<Item = Hop> {
        let uris = [&self.default_psap, &self.ecall_psap, &self.gateway, &self.lrf].into_iter().flatten();
        uris.filter_map(|uri| Hop::of_uri(uri))
    }
}

pub fn section(table: &Key, config: &Config, warnings: &mut Vec<Problem>) -> Result<Option<Ecscf>> {
    let [listen, tls_port, networks, default_psap, ecall_psap, gateway, lrf, max_calls, prefix, privacy] =
        table.table([
            "listen",
            "tls_port",
            "networks",
            "default_psap",
            "ecall_psap",
            "gateway",
            "lrf",
            "max_calls",
            "callback_prefix",
            "privacy",
        ])?;
    if !table.is_present() {
        return Ok(None);
    }
    let site = Site::read([&listen, &tls_port, &networks], config)?;
    let mut uris = |list: &Key, takes_numbers: bool| {
        let uris = list.one_or_more(|key| match takes_numbers.then(|| number(key)).flatten() {
            Some(_) if !gateway.is_present() => {
                Err(key.problem("a tel URI needs `gateway`: a BGCF or an MGCF"))
            }
            Some(number) => Ok(number),
            None => server(key, &site, warnings),
        })?;
        if uris.len() > MOST_URIS { Err(list.expected(format!("at most {MOST_URIS}"))) } else { Ok(uris) }
    };
    let cap = |(uri, key): (&str, Key)| match Uri::scheme(uri.as_bytes()) {
        Some(_) => Ok((uri.into(), key.integer(0..=u32::MAX)?)),
        None => Err(key.expected("a PSAP's URI in quotes as the key")),
    };
    let digits =
        |text: &str| (text.len() <= 8 && text.bytes().all(|it| it.is_ascii_digit())).then(|| text.into());
    let ecscf = Ecscf {
        default_psap: uris(&default_psap, true)?,
        ecall_psap: uris(&ecall_psap, true)?,
        gateway: uris(&gateway, false)?,
        lrf: uris(&lrf, false)?,
        max_calls: max_calls.entries()?.into_iter().map(cap).collect::<Result<_>>()?,
        callback_prefix: prefix
            .or("911".into(), |key| key.parsed("up to 8 digits, or \"\" for none", digits))?,
        allows_privacy: privacy.or(false, |key| key.choice(&[("ignore", false), ("allow", true)]))?,
        site,
    };
    if ecscf.default_psap.is_empty() {
        return Err(
            default_psap.expected("where a call goes that has no other way, like \"sip:psap@192.0.2.9\"")
        );
    }
    Ok(Some(ecscf))
}

/// An edge sends to the E-CSCF beside it unless it is told otherwise. Without a port there is no edge.
pub fn fit_edge(config: &mut Config) -> Result<()> {
    if config.ports.is_empty() {
        (config.workers.cores, config.sip.max_registrations) = (Vec::new(), 1);
        (config.emergency.ecscf, config.core.next_hops) = (Vec::new(), Vec::new());
    } else if config.emergency.ecscf.is_empty() {
        let has_family =
            |own: &&SocketAddr| config.listeners().iter().any(|it| it.address.is_ipv4() == own.is_ipv4());
        let own = config.ecscf.iter().flat_map(|ecscf| &ecscf.site.addresses).find(has_family);
        let missing =
            "missing; expected where emergency calls go, like ecscf = [\"192.0.2.3:5060\"] in [emergency]";
        let hop = own.and_then(|own| own.to_string().parse().ok());
        config.emergency.ecscf.push(hop.ok_or_else(|| Problem::at("emergency.ecscf", missing))?);
    }
    Ok(())
}

fn is_plain(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_graphic() && !b"<>\"?".contains(&byte))
}

fn number(key: &Key) -> Option<Arc<str>> {
    let text = key.text("").ok()?;
    (text.strip_prefix("tel:")?.contains(|it: char| it.is_ascii_digit()) && is_plain(text))
        .then(|| text.into())
}

fn server(key: &Key, site: &Site, warnings: &mut Vec<Problem>) -> Result<Arc<str>> {
    let what = "a SIP URI, like \"sip:psap@192.0.2.9:5060\" or \"sips:esinet.example\"";
    let (uri, hop) = key.parsed(what, |text| {
        let has_scheme = Uri::scheme(text.as_bytes()).is_some_and(|(it, _)| Uri::is_sip(it) || it == b"tel");
        let uri = if has_scheme { text.into() } else { format!("sip:{text}") };
        Hop::of_uri(&uri).filter(|_| is_plain(&uri)).map(|hop| (uri, hop))
    })?;
    if hop.transport == Some(crate::sip::Transport::Tls) && site.tls_port.is_none() {
        return Err(key.problem("TLS is off; set `certificate` and `key` in [tls]"));
    }
    if Uri::parse(uri.as_bytes()).is_some_and(|uri| site.is_own(&uri)) {
        return Err(key.problem("this is the E-CSCF itself; expected the server behind it"));
    }
    for server in &hop.servers {
        let Some(flow) = site.toward(server.target(), Flow::default()) else {
            return Err(key.problem("no address in `listen` can reach this; it needs one of the same family"));
        };
        if site.local(flow).ip().is_loopback() && !server.address.ip().is_loopback() {
            warnings
                .push(key.problem("a loopback address cannot send to another host; add another to `listen`"));
        }
    }
    Ok(uri.into())
}
