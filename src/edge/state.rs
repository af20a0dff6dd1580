//! What the edge has from its last run and from other nodes: the store, the epochs, and the link to the cluster.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tracing::info;

use super::Error;
use super::threads::Crew;
use crate::cluster::{Epochs, Link, Presence};
use crate::config::Config;
use crate::pipeline::Shared;
use crate::store::{Shelf, Store};
use crate::telemetry::Metrics;
use crate::time::{Monotonic, Time};
use crate::{control, lrf};

/// Less than T1, so the calls that wait for it are not repeated.
const MOMENT: Duration = Duration::from_millis(300);
/// A node that cannot finish loading is still better than none.
const LOAD_WITHIN: Duration = Duration::from_secs(30);

pub struct State {
    store: Store,
    shared: Arc<Shared>,
    presence: Option<Arc<Presence>>,
    /// Other nodes can take the calls while this one loads.
    has_stand_ins: bool,
    is_loaded: bool,
}

/// For the LRF and for the control thread.
pub type Shelves = [Shelf; 2];

impl State {
    /// Starts to load. Its threads join `crew`.
    pub fn open(
        config: &Config,
        shared: &Arc<Shared>,
        clock: Monotonic,
        (crew, metrics): (&mut Crew, &mut Metrics),
    ) -> Result<(Self, Shelves), Error> {
        let is_clustered = shared.nodes.rings.is_some();
        let mut presence = None;
        if !config.ports.is_empty() && (config.ipsec.is_some() || is_clustered) {
            let epochs = Epochs::open(&config.state_dir, &shared.associations, is_clustered);
            crew.spawn("epochs".into(), move |stop| {
                epochs.run(clock, stop);
                Ok(())
            })?;
            if let Some(link) = Link::open(config, shared)? {
                link.add_metrics(metrics);
                presence = Some(link.presence());
                crew.spawn("cluster".into(), move |stop| {
                    link.run(clock, stop);
                    Ok(())
                })?;
            }
        }

        let redis = config.cluster.redis.as_deref().map(|url| (url, shared.keys.secret("store")));
        let kinds = [
            if config.lrf.is_some() { &[lrf::KIND][..] } else { &[] },
            if config.ports.is_empty() { &[] } else { &control::KINDS },
        ];
        let (store, shelves) = Store::open(&config.state_dir, redis, kinds)?;
        store.add_metrics(metrics);
        let has_stand_ins = is_clustered || redis.is_some();
        Ok((Self { store, shared: Arc::clone(shared), presence, has_stand_ins, is_loaded: false }, shelves))
    }

    /// Callers who have been repeating their INVITE come first after a crash. Unless the store is large, this
    /// lets them keep their identity.
    pub fn load_for_a_moment(&self) {
        let start = Instant::now();
        while !self.store.is_loaded() && start.elapsed() < MOMENT {
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    pub fn gives_way(&self) -> bool {
        self.presence.iter().any(|presence| presence.gives_way.load(Relaxed))
    }

    /// Whether traffic should be drawn to this node. One on its own is ready while it loads.
    pub fn is_ready(&mut self, now: Time) -> bool {
        let is_done = || {
            self.store.is_loaded()
                && self.presence.iter().all(|presence| presence.has_listened.load(Relaxed))
                && self.shared.associations.lease.wanted().is_none()
        };
        if !self.is_loaded && is_done() {
            self.is_loaded = true;
            info!("the store is loaded");
        }
        self.is_loaded || !self.has_stand_ins || now - Time::default() > LOAD_WITHIN
    }
}
