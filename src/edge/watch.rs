//! The main thread's work while the edge runs: pulses, readiness, reloads and the order to stop.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tracing::{error, info, warn};

use super::Ports;
use super::service::{Order, Service};
use super::state::State;
use crate::admin::AdminServer;
use crate::config::{self, Config};
use crate::control;
use crate::ecscf::live::Roles;
use crate::names::Names;
use crate::pipeline::Shared;
use crate::port::anycast::Announcer;
use crate::telemetry::{Counter, Metrics, Pulse, Sample};
use crate::time::{Clock, Monotonic};

const WATCH_EVERY: Duration = Duration::from_millis(100);
const WATCH_WHILE_STARTING: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Starting,
    Well,
    Stalled,
}

/// What a look at the file would not tell: whether it is what runs.
pub struct LastReload {
    failed: Arc<Counter>,
    needs_restart: Arc<Counter>,
}

impl LastReload {
    pub fn new(metrics: &mut Metrics) -> Self {
        let mut flag = |name, help| {
            let flag = Arc::<Counter>::default();
            let shown = Arc::clone(&flag);
            metrics.gauge(name, help, move || vec![Sample::new(shown.get())]);
            flag
        };
        Self {
            failed: flag("reload_failed", "1 if the last reload left the old settings running."),
            needs_restart: flag("restart_needed", "1 while changed keys wait for a restart."),
        }
    }
}

/// What the main thread looks after.
pub(super) struct Edge<'a, P> {
    pub path: &'a Path,
    pub config: Config,
    pub names: Names,
    pub roles: Roles,
    pub state: State,
    pub shared: Arc<Shared>,
    pub ports: &'a P,
    pub announcer: Announcer,
    pub service: Service,
    pub admin: Option<AdminServer>,
    pub pulses: Vec<(String, Pulse)>,
    pub last_reload: LastReload,
    pub health: Health,
}

impl<P: Ports> Edge<'_, P> {
    /// Returns when the edge is to stop: by order, or since a queue that nobody reads loses calls silently.
    pub fn watch(&mut self, clock: Monotonic, thread_lost: impl Fn() -> bool) {
        while !thread_lost() {
            let (is_loaded, was_starting) =
                (self.state.is_ready(clock.now()), self.health == Health::Starting);
            self.take_pulses(clock);
            // `/readyz` takes the pulses itself.
            self.set_ready(is_loaded && self.health != Health::Starting);
            let takes_calls = is_loaded && self.health == Health::Well && !self.state.gives_way();
            self.announcer.set_ready(takes_calls);
            self.shared.nodes.set_serving(takes_calls);
            if was_starting && self.health == Health::Well {
                self.announce_ready();
            }
            if self.names.refresh(&mut self.config) {
                self.apply();
            }
            let pause = if self.health == Health::Starting { WATCH_WHILE_STARTING } else { WATCH_EVERY };
            match self.service.next_order(pause) {
                Some(Order::Stop) => break,
                Some(Order::Reload) => self.reload(),
                None => {}
            }
        }
        self.set_ready(false);
        self.announcer.set_ready(false);
        self.service.announce_stopping();
        info!("stopping");
        // Until the routers or a load balancer have noticed, calls still come here. A second order cuts the wait short.
        let deadline = clock.now() + self.config.workers.drain;
        while clock.now() < deadline && !thread_lost() {
            if let Some(Order::Stop) = self.service.next_order(WATCH_EVERY) {
                break;
            }
            self.service.feed_watchdog();
        }
    }

    fn take_pulses(&mut self, clock: Monotonic) {
        self.pulses.iter_mut().for_each(|(_, pulse)| pulse.take(clock.now()));
        let Some((stalled, _)) = self.pulses.iter().find(|(_, pulse)| !pulse.is_alive()) else {
            match std::mem::replace(&mut self.health, Health::Well) {
                Health::Starting => {}
                Health::Stalled => info!("every thread runs again"),
                Health::Well => self.service.feed_watchdog(),
            }
            return;
        };
        if self.health == Health::Well {
            self.health = Health::Stalled;
            error!("{stalled} has stalled");
        }
    }

    fn announce_ready(&self) {
        self.service.announce_ready();
        let Config { workers, ecscf, lrf, redirect, .. } = &self.config;
        let list = |all: &[SocketAddr]| all.iter().map(ToString::to_string).collect::<Vec<_>>().join(" and ");
        let sip: Vec<_> = self.config.listeners().iter().map(|listener| listener.address).collect();
        let parts = [
            (!sip.is_empty()).then(|| format!("SIP on {}, workers on cores {:?}", list(&sip), workers.cores)),
            ecscf.as_ref().map(|ecscf| format!("E-CSCF on {}", list(&ecscf.site.addresses))),
            lrf.as_ref().map(|_| {
                redirect.as_ref().map_or("LRF".into(), |it| format!("LRF on {}", list(&it.addresses)))
            }),
            self.admin.as_ref().map(|admin| format!("admin on http://{}", admin.address())),
        ];
        info!("ready: {}", parts.into_iter().flatten().collect::<Vec<_>>().join(", "));
    }

    fn set_ready(&self, ready: bool) {
        if let Some(admin) = &self.admin {
            admin.set_ready(ready);
        }
    }

    fn reload(&mut self) {
        self.service.announce_reloading();
        self.admin.iter().for_each(AdminServer::load_token);
        let (keys, outcome) =
            (control::reload_keys(&self.config.state_dir, &self.shared.keys), self.try_reload());
        self.last_reload.failed.set((keys.is_err() || outcome.is_err()).into());
        if let Err(error) = keys {
            error!("the old token keys stay: {error}");
        }
        if let Err(error) = outcome {
            error!("the old settings stay, since the new ones are wrong: {error}");
        }
        self.service.announce_ready();
    }

    fn apply(&self) {
        self.ports.reload(&self.config);
        self.shared.reload(&self.config);
    }

    fn try_reload(&mut self) -> Result<(), config::Error> {
        let new = config::load(self.path)?;
        let fixed = config::needs_restart(&self.config, &new);
        let mut new = config::take_over(&self.config, new)?;
        self.names.follow(&mut new);
        if let Err(error) = config::keeps_its_servers(&self.config, &new) {
            self.service.feed_watchdog();
            self.names.follow(&mut self.config);
            self.apply();
            return Err(error);
        }
        self.config = new;
        self.apply();
        self.roles.reload(&self.config);
        self.config.warnings.iter().for_each(|warning| warn!("{warning}"));
        self.last_reload.needs_restart.set((!fixed.is_empty()).into());
        if !fixed.is_empty() {
            warn!("these keys need a restart, and keep their old values until then: {}", fixed.join(", "));
        }
        info!("reloaded {}", self.path.display());
        Ok(())
    }
}
