//! The keys of `[lrf]`.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hyper::Uri as Url;
use ipnet::IpNet;

use super::key::Key;
use super::problem::Result;
use super::{Config, Site, values};
use crate::sip::Uri;

const MOST_KEYS: u64 = 200_000;
const SHORTEST_TOKEN: usize = 16;

#[derive(Clone, Debug, PartialEq)]
pub struct Lrf {
    pub boundaries: Option<PathBuf>,
    pub civic: Option<PathBuf>,
    pub cells: Option<PathBuf>,
    pub wifi: Option<PathBuf>,
    pub lines: Option<PathBuf>,
    /// LoST servers, in order of preference.
    pub lost: Vec<Url>,
    /// The access network's location server.
    pub lis: Option<Url>,
    /// The hosts and ports to which a caller's location reference may lead.
    pub location_hosts: Vec<(String, u16)>,
    pub ca: Option<PathBuf>,
    /// For all that one call asks of other servers.
    pub timeout: Duration,
    /// Route on the caller's location only with `Geolocation-Routing: yes` (RFC 6442 §4.2).
    pub require_permission: bool,
    /// In metres, between the edges of the caller's location and of its cell.
    pub mismatch: f64,
    pub cell_wins: bool,
    /// In seconds: how long a record outlives the last sign of its call.
    pub guard: u64,
    pub listen: Option<SocketAddr>,
    /// How others reach `listen`.
    pub url: Option<Url>,
    /// The certificate and the private key of `listen`.
    pub tls: Option<(PathBuf, PathBuf)>,
    pub psaps: Vec<Psap>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Psap {
    pub uri: String,
    pub alternates: Vec<String>,
    pub last_resort: Option<String>,
    pub max_calls: Option<u32>,
    /// Its ESQKs, as E.164 numbers.
    pub keys: Vec<u64>,
    pub token: Option<String>,
    pub networks: Vec<IpNet>,
}

impl Psap {
    /// A SIP or tel URI that can stand in a header as it is. A bare global number is an ESRN.
    pub fn uri(text: &str) -> Option<String> {
        let text = text.strip_prefix('<').and_then(|text| text.strip_suffix('>')).unwrap_or(text);
        let (scheme, rest) = if text.starts_with('+') { ("tel", text) } else { text.split_once(':')? };
        let uri = format!("{}:{rest}", scheme.to_ascii_lowercase());
        let is_safe = |byte: u8| byte.is_ascii_graphic() && !b"<>\"".contains(&byte);
        let well_formed = match uri.strip_prefix("tel:").and_then(|rest| rest.split(';').next()) {
            Some(number) => {
                number.bytes().any(|byte| byte.is_ascii_digit())
                    && number.bytes().all(|byte| byte.is_ascii_digit() || b"+-.()".contains(&byte))
            }
            None => Uri::parse(uri.as_bytes()).is_some_and(|uri| uri.headers.is_empty()),
        };
        (well_formed && uri.len() <= 255 && uri.bytes().all(is_safe)).then_some(uri)
    }
}

#[rustfmt::skip]
pub fn section(table: &Key, base_dir: &Path) -> Result<Option<Lrf>> {
    let [
        boundaries, civic, cells, wifi, lines, lost, lis, location_hosts, ca, timeout_ms, require_permission,
        mismatch_km, mismatch_winner, guard_seconds, listen, url_, certificate, key, psaps, ..
    ] = table.table([
        "boundaries", "civic", "cells", "wifi", "lines", "lost", "lis", "location_hosts", "ca", "timeout_ms",
        "require_permission", "mismatch_km", "mismatch_winner", "guard_seconds", "listen", "url",
        "certificate", "key", "psap", "sip_listen", "sip_tls_port", "sip_networks",
    ])?;
    let file = |key: &Key| key.text("the name of a file").map(|name| base_dir.join(name));
    let has_tls = certificate.is_present() || key.is_present();
    let tls = if has_tls { Some((file(&certificate)?, file(&key)?)) } else { None };
    let address = listen.optional(values::listen)?;
    let url_ = match (url_.optional(url)?, address) {
        (None, None) if !has_tls => None,
        (_, None) => return Err(listen.expected("the address to listen on, like \"127.0.0.1:9070\"")),
        (None, Some(address)) if address.ip().is_unspecified() => {
            return Err(url_.expected("the URL under which PSAPs reach `listen`, since that is a wildcard"));
        }
        (None, Some(address)) => format!("http{}://{address}", if has_tls { "s" } else { "" }).parse().ok(),
        (stated, Some(_)) => stated,
    };
    let (mut uris, mut keys) = Default::default();
    let lrf = Lrf {
        boundaries: boundaries.optional(file)?,
        civic: civic.optional(file)?,
        cells: cells.optional(file)?,
        wifi: wifi.optional(file)?,
        lines: lines.optional(file)?,
        lost: lost.set(url)?,
        lis: lis.optional(url)?,
        location_hosts: location_hosts.set(host)?,
        ca: ca.optional(file)?,
        timeout: Duration::from_millis(timeout_ms.or(1000, |key| key.integer(10..=10_000))?),
        require_permission: require_permission.or(true, Key::boolean)?,
        mismatch: f64::from(mismatch_km.or(35, |key| key.integer(0..=20_000u32))?) * 1000.0,
        cell_wins: mismatch_winner.or(false, |key| key.choice(&[("caller", false), ("cell", true)]))?,
        guard: guard_seconds.or(7200, |key| key.integer(1..=7 * 86_400))?,
        listen: address,
        url: url_,
        tls,
        psaps: psaps.list(|key| psap(key, &mut uris, &mut keys))?,
    };
    Ok(table.is_present().then_some(lrf))
}

/// For a reload: puts back what needs a restart, and names it if it differed.
pub fn keep_listener(old: &Option<Lrf>, new: &mut Option<Lrf>) -> Option<&'static str> {
    match (old, &mut *new) {
        (Some(old), Some(new)) if old.listen != new.listen => {
            (new.listen, new.url, new.tls) = (old.listen, old.url.clone(), old.tls.clone());
            Some("lrf.listen")
        }
        (Some(_), Some(_)) | (None, None) => None,
        _ => {
            new.clone_from(old);
            Some("lrf")
        }
    }
}

/// Where it answers as a SIP redirect server, if it does.
pub fn redirect(table: &Key, config: &Config) -> Result<Option<Site>> {
    let keys = ["sip_listen", "sip_tls_port", "sip_networks"].map(|name| table.child(name));
    keys.iter().any(Key::is_present).then(|| Site::read(keys.each_ref(), config)).transpose()
}

fn psap(table: &Key, uris: &mut HashSet<String>, taken: &mut HashSet<u64>) -> Result<Psap> {
    let [uri_, alternates, last_resort, max_calls, keys, token, networks] =
        table.table(["uri", "alternates", "last_resort", "max_calls", "keys", "token", "networks"])?;
    let uri = |key: &Key| key.parsed("a sip:, sips: or tel: URI", Psap::uri);
    if !uris.insert(uri(&uri_)?) {
        return Err(uri_.problem("this PSAP has a section already; join the two"));
    }
    let secret = |text: &str| (text.len() >= SHORTEST_TOKEN).then(|| text.to_owned());
    Ok(Psap {
        uri: uri(&uri_)?,
        alternates: alternates.set(uri)?,
        last_resort: last_resort.optional(uri)?,
        max_calls: max_calls.optional(|key| key.integer(1..=1_000_000))?,
        keys: keys.list(|key| pool(key, taken))?.concat(),
        token: token.optional(|key| key.parsed(&format!("at least {SHORTEST_TOKEN} characters"), secret))?,
        networks: networks.set(values::network)?,
    })
}

fn pool(key: &Key, taken: &mut HashSet<u64>) -> Result<Vec<u64>> {
    let number = |text: &str| {
        let digits = text.trim().strip_prefix('+')?.replace(['-', ' '], "");
        digits.parse::<u64>().ok().filter(|_| !digits.starts_with(['0', '+']) && digits.len() <= 15)
    };
    let what = "a number with its country code, or a range like \"+12125550100..+12125550199\"";
    let (first, last) = key.parsed(what, |text| {
        let (first, last) = text.split_once("..").unwrap_or((text, text));
        number(first).zip(number(last)).filter(|(first, last)| first <= last)
    })?;
    if last - first + taken.len() as u64 >= MOST_KEYS {
        return Err(key.problem(format!("the pools can have at most {MOST_KEYS} keys in all")));
    }
    match (first..=last).find(|&number| !taken.insert(number)) {
        Some(twice) => Err(key.problem(format!("+{twice} is in another range already; name each key once"))),
        None => Ok((first..=last).collect()),
    }
}

fn url(key: &Key) -> Result<Url> {
    key.parsed("an http: or https: URL without a user name", |text| {
        let url: Url = text.parse().ok()?;
        let is_plain = !url.authority()?.as_str().contains('@') && !text.contains(['<', '>', '"']);
        (is_plain && matches!(url.scheme_str()?, "http" | "https")).then_some(url)
    })
}

fn host(key: &Key) -> Result<(String, u16)> {
    key.parsed("a host with its port unless that is 443, like \"lis.example:8443\"", |text| {
        let host: hyper::http::uri::Authority = text.parse().ok().filter(|_| !text.contains(['@', '*']))?;
        let port = if host.host() == text { 443 } else { host.port_u16()? };
        Some((host.host().to_ascii_lowercase(), port))
    })
}
