//! What `sosedge check` has to say where the E-CSCF and the LRF's files do not fit together.

use std::collections::BTreeSet;

use super::destination::{Destination, Kind};
use crate::config::{Ecscf, Hop};
use crate::lrf::Setup;
use crate::pipeline::Flow;
use crate::sip::Transport;

const MOST_NAMED: usize = 20;

pub fn findings(ecscf: &Ecscf, lrf: &Setup) -> Vec<String> {
    if !ecscf.lrf.is_empty() {
        return vec!["ecscf.lrf: calls go to this LRF, so [lrf] does not route them".into()];
    }
    let fallbacks = lrf.config.psaps.iter().flat_map(|psap| psap.alternates.iter().chain(&psap.last_resort));
    let uris: BTreeSet<&str> = lrf.data.uris().into_iter().chain(fallbacks.map(String::as_str)).collect();
    let skipped =
        uris.iter().filter_map(|uri| Some(format!("{uri} gets no calls: {}", obstacle(ecscf, uri)?)));
    let own = || ecscf.default_psap.iter().chain(&ecscf.ecall_psap);
    let is_unknown = |uri: &&String| !uris.contains(uri.as_str()) && own().all(|it| **it != ***uri);
    let idle_caps = ecscf.max_calls.keys().filter(is_unknown).filter(|_| lrf.config.lost.is_empty());
    let idle_caps = idle_caps.map(|uri| format!("ecscf.max_calls: no PSAP has the URI {uri}"));
    skipped.take(MOST_NAMED).chain(idle_caps).collect()
}

fn obstacle(ecscf: &Ecscf, uri: &str) -> Option<&'static str> {
    if Destination::new(&uri.into(), Kind::Chosen).is_tel() {
        return ecscf.gateway.is_empty().then_some("a tel URI needs `ecscf.gateway`");
    }
    let Some(hop) = Hop::of_uri(uri) else { return Some("its host, port or transport cannot be used") };
    if hop.transport == Some(Transport::Tls) && ecscf.site.tls_port.is_none() {
        return Some("TLS is off; set `certificate` and `key` in [tls]");
    }
    let is_out_of_reach =
        hop.servers.iter().any(|it| ecscf.site.toward(it.target(), Flow::default()).is_none());
    is_out_of_reach.then_some("no address in `ecscf.listen` can reach it")
}
