//! The LRF's counters. No location and no number is in them, or in the log.

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use hyper::Uri as Url;

use super::{Core, Setup, lock};
use crate::location::Source;
use crate::telemetry::{Metrics, Sample};
use crate::{text, time};

/// In seconds, for each kind of server.
const LOG_EVERY: u64 = 60;

#[derive(Clone, Copy)]
pub enum Server {
    Reference,
    Lis,
    Lost,
}
const SERVERS: [&str; 3] = ["reference", "lis", "lost"];

/// What a call or a PSAP had to go without.
#[derive(Clone, Copy)]
pub enum Trouble {
    Mismatch,
    PoolEmpty,
    RecordsFull,
    Busy,
    GuardTimer,
    Unauthorised,
    ReloadFailed,
}
const TROUBLES: [&str; 7] =
    ["mismatch", "pool_empty", "records_full", "busy", "guard_timer", "unauthorised", "reload_failed"];

#[derive(Default)]
pub struct Tally {
    routed: [AtomicU64; Source::ALL.len()],
    queries: [AtomicU64; SERVERS.len()],
    failures: [AtomicU64; SERVERS.len()],
    logged: [AtomicU64; SERVERS.len()],
    pub(super) troubles: [AtomicU64; TROUBLES.len()],
}

impl Tally {
    pub fn routed(&self, source: Source) {
        self.routed[source as usize].fetch_add(1, Relaxed);
    }

    pub fn count(&self, trouble: Trouble) {
        self.troubles[trouble as usize].fetch_add(1, Relaxed);
    }

    pub fn asked(&self, server: Server, url: &Url, failure: Option<impl Display>) {
        let (place, now) = (server as usize, time::unix_now());
        self.queries[place].fetch_add(1, Relaxed);
        let Some(why) = failure else { return };
        self.failures[place].fetch_add(1, Relaxed);
        if self.logged[place].load(Relaxed).abs_diff(now) >= LOG_EVERY {
            self.logged[place].store(now, Relaxed);
            // The path of a location URI is a secret.
            let host = url.authority().map_or("", |authority| authority.as_str());
            tracing::warn!("LRF: asking {host} ({}): {}", SERVERS[place], text::plain(&why.to_string()));
        }
    }
}

pub(super) fn register(core: &Arc<Core>, metrics: &mut Metrics) {
    // The figures must not keep the LRF's data in memory.
    let reading = |read: fn(&Core) -> Vec<Sample>| {
        let core: Weak<Core> = Arc::downgrade(core);
        move || core.upgrade().map(|core| read(&core)).unwrap_or_default()
    };
    let help = "Calls that the LRF routed, by the source of the location that chose the PSAP.";
    metrics.counter(
        "lrf_calls",
        help,
        reading(|it| by("source", Source::ALL.map(Source::label), &it.tally.routed)),
    );
    let help = "Queries of the LRF to other servers.";
    metrics.counter("lrf_queries", help, reading(|it| by("server", SERVERS, &it.tally.queries)));
    let help = "Those of the queries that failed.";
    metrics.counter("lrf_query_failures", help, reading(|it| by("server", SERVERS, &it.tally.failures)));
    let help = "What went wrong in the LRF without failing a call.";
    metrics.counter("lrf_troubles", help, reading(|it| by("reason", TROUBLES, &it.tally.troubles)));
    let help = "Calls of which the LRF has a record.";
    metrics.gauge("lrf_records", help, reading(|it| vec![Sample::new(lock(&it.calls).count() as u64)]));
    metrics.gauge(
        "lrf_free_keys",
        "ESQKs that no call has.",
        reading(|it| {
            let calls = lock(&it.calls);
            calls.pools.levels().map(|(psap, free)| Sample::new(free as u64).label("psap", psap)).collect()
        }),
    );
    metrics.gauge("lrf_entries", "Features and rows in use.", reading(|it| entries(&it.setup.load())));
}

fn entries(setup: &Setup) -> Vec<Sample> {
    setup.data.counts.iter().map(|&(file, count)| Sample::new(count as u64).label("file", file)).collect()
}

fn by<const N: usize>(label: &'static str, names: [&str; N], counts: &[AtomicU64; N]) -> Vec<Sample> {
    names
        .iter()
        .zip(counts)
        .map(|(name, count)| Sample::new(count.load(Relaxed)).label(label, name))
        .collect()
}
