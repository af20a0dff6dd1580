//! All that a reload replaces.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use hyper::Uri as Url;
use tokio_rustls::TlsAcceptor;

use super::answer::Route;
use super::cache::Cache;
use super::client::{self, Client};
use super::data::Data;
use super::tls;
use crate::config::{self, Psap};
use crate::time;

const MOST_ROUTES: usize = 8;

pub struct Setup {
    pub config: config::Lrf,
    pub data: Data,
    pub(super) client: Client,
    pub(super) acceptor: Option<TlsAcceptor>,
    pub(super) cache: Mutex<Cache>,
    pub(super) loaded: u64,
    /// The place in `config.psaps` for each URI.
    psaps: HashMap<String, usize>,
}

impl Setup {
    /// Reads the files. It opens no port and no store.
    pub fn load(config: &config::Lrf) -> Result<Self, String> {
        Ok(Self {
            client: tls::client(config)?.into(),
            acceptor: config
                .tls
                .as_ref()
                .map(|(certificate, key)| tls::server(certificate, key))
                .transpose()?,
            data: Data::load(config)?,
            config: config.clone(),
            cache: Mutex::default(),
            loaded: time::unix_now(),
            psaps: config.psaps.iter().enumerate().map(|(place, psap)| (psap.uri.clone(), place)).collect(),
        })
    }

    /// What loading found, and what takes too long to look for at each start.
    pub fn findings(&self) -> Vec<String> {
        let (config, mut findings) = (&self.config, self.data.warnings.clone());
        findings.extend(config.boundaries.iter().flat_map(|path| self.data.overlaps(path)));
        if config.boundaries.is_none() && config.civic.is_none() && config.lost.is_empty() {
            findings.push(
                "lrf: without `boundaries`, `civic` or `lost`, every call goes to the default PSAP".into(),
            );
        }
        if config.url.as_ref().is_some_and(|url| url.scheme_str() == Some("http"))
            && config.listen.is_some_and(|address| !address.ip().is_loopback())
        {
            findings.push(
                "lrf.listen: callers' locations travel in the clear; set `certificate` and `key`".into(),
            );
        }
        let is_fallback = |uri| {
            config.psaps.iter().any(|it| it.alternates.iter().chain(&it.last_resort).any(|it| it == uri))
        };
        let mapped = self.data.uris();
        for Psap { uri, keys, token, networks, .. } in &config.psaps {
            if config.lost.is_empty() && !mapped.contains(uri.as_str()) && !is_fallback(uri) {
                findings.push(format!(
                    "lrf.psap: no boundary or civic area has the URI {uri}; spell it as they do"
                ));
            }
            if !keys.is_empty() && (config.listen.is_none() || token.is_none() && networks.is_empty()) {
                findings.push(format!(
                    "lrf.psap: {uri} cannot use its keys without `lrf.listen` and a `token` or `networks`"
                ));
            }
        }
        findings
    }

    pub(super) fn psap(&self, uri: &str) -> Option<&Psap> {
        self.psaps.get(uri).map(|&place| &self.config.psaps[place])
    }

    /// Each PSAP with its alternates, and then the first last routing option.
    pub(super) fn routes(&self, uris: &[Arc<str>]) -> Vec<Route> {
        let route = |uri: Arc<str>, last_resort| {
            let max_calls = self.psap(&uri).and_then(|psap| psap.max_calls);
            Route { uri, last_resort, max_calls, key: None }
        };
        let with_alternates = uris.iter().flat_map(|uri| {
            let alternates = self.psap(uri).into_iter().flat_map(|psap| &psap.alternates);
            [Arc::clone(uri)].into_iter().chain(alternates.map(|uri| uri.as_str().into()))
        });
        let last = uris.iter().find_map(|uri| self.psap(uri)?.last_resort.as_deref());
        let mut routes: Vec<Route> = Vec::new();
        for (uri, last_resort) in
            with_alternates.map(|uri| (uri, false)).chain(last.map(|uri| (uri.into(), true)))
        {
            if (last_resort || routes.len() < MOST_ROUTES - 1) && routes.iter().all(|other| other.uri != uri)
            {
                routes.push(route(uri, last_resort));
            }
        }
        routes
    }

    /// A caller's location reference as a URL, if we may fetch it.
    pub(super) fn allowed(&self, reference: &str) -> Option<Url> {
        let url: Url = reference.parse().ok().filter(|url: &Url| url.scheme_str() == Some("https"))?;
        let authority = url.authority().filter(|authority| !authority.as_str().contains('@'))?;
        let is_it = |(host, port): &(String, u16)| {
            authority.host().eq_ignore_ascii_case(host) && client::port_of(&url) == *port
        };
        self.config.location_hosts.iter().any(is_it).then_some(url)
    }
}
