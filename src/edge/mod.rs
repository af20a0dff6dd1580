//! The running edge: it starts the ports and the threads, watches them, reloads, and ends them.

#[cfg(feature = "dpdk")]
mod dpdk;
mod log;
mod service;
mod socket;
mod threads;

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tracing::{error, info, warn};

use self::log::Log;
use self::service::{Order, Service};
use self::threads::Crew;
pub use self::threads::make_way_for;
use crate::admin::{AdminServer, Mirror};
use crate::config::{self, Config};
use crate::control::{self, Control};
use crate::ecscf::live::Roles;
use crate::names::Names;
use crate::pipeline::Shared;
use crate::port::Port;
use crate::port::annex::Annexed;
use crate::port::stream::{self, Stacks};
use crate::telemetry::{Counter, Counters, Latencies, Metrics, Pulse, Sample};
use crate::time::{Clock, Monotonic};
use crate::worker::Worker;

const WATCH_EVERY: Duration = Duration::from_millis(100);
const WATCH_WHILE_STARTING: Duration = Duration::from_millis(2);
/// With the time to close the ports, these two stay within the 5 s that SIGTERM may take.
const WORKERS_PATIENCE: Duration = Duration::from_secs(3);
const CONTROL_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot run on core {0}; set workers.cores to cores that this process may use (`lscpu`)")]
    NoCore(usize),
    #[error(transparent)]
    Bind(#[from] crate::port::socket::BindError),
    #[error(transparent)]
    Streams(#[from] stream::Error),
    #[cfg(feature = "dpdk")]
    #[error(transparent)]
    Dpdk(#[from] dpdk_sys::Error),
    #[cfg(not(feature = "dpdk"))]
    #[error("this build has no DPDK; set driver = \"socket\", or build with the default features")]
    NoDpdk,
    #[error("the thread {0} panicked, which is a bug in sosedge; please report the lines above")]
    Panicked(String),
    #[error("the thread {0} did not stop in time")]
    Stuck(String),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    System(#[from] nix::Error),
}

/// Makes one worker's part of the ports. It runs on the worker's thread, so that the memory is near.
type Share<P> = Box<dyn FnOnce() -> Result<P, Error> + Send>;

/// The configured ports, open, on one driver.
trait Ports: Sized {
    type Port: Port + 'static;

    fn open(config: &Config, shared: &Arc<Shared>) -> Result<Self, Error>;

    fn share(&mut self, worker: usize, counters: Arc<Counters>) -> Share<Self::Port>;

    fn stacks(&self, _: &Config) -> Stacks {
        Stacks::Host
    }

    fn add_metrics(&self, metrics: &mut Metrics);

    fn reload(&self, _: &Config) {}

    /// Called when the workers have ended.
    fn close(self) {}
}

fn add_missed_packets(metrics: &mut Metrics, read: impl Fn() -> Vec<Sample> + Send + 'static) {
    metrics.counter("port_missed_packets", "Packets lost before a worker could take them.", read);
}

/// Runs until SIGTERM or SIGINT. `path` is where `config` came from.
pub fn run(path: &Path, config: Config) -> Result<(), Error> {
    // Without a port there is no worker, and only the other roles run.
    match config.ports.first().map_or(config::Driver::Socket, |port| port.driver) {
        config::Driver::Socket => run_on::<socket::SocketPorts>(path, config),
        #[cfg(feature = "dpdk")]
        config::Driver::Dpdk => run_on::<dpdk::DpdkPorts>(path, config),
        #[cfg(not(feature = "dpdk"))]
        config::Driver::Dpdk => Err(Error::NoDpdk),
    }
}

fn run_on<P: Ports>(path: &Path, mut config: Config) -> Result<(), Error> {
    let service = Service::new()?;
    threads::keep_off(&config.workers.cores)?;
    let _log = Log::start()?;
    config.warnings.iter().for_each(|warning| warn!("{warning}"));
    stream::raise_file_limit();
    let most = stream::most_connections(&config);
    if most < config.sip.max_connections {
        info!(
            "the limit on open files leaves room for {most} connections; for more, raise it (`ulimit -n`, LimitNOFILE)"
        );
    }
    let keys = control::load_keys(&config.state_dir)?;
    let mut names = Names::start(&config)?;
    names.follow(&mut config);
    let shared = Shared::new(&config, keys);
    // Freeing its tables takes a look at every thread for every bucket, which would hold up the end for seconds.
    std::mem::forget(Arc::clone(&shared));
    let mut ports = P::open(&config, &shared)?;

    let counters: Vec<Arc<Counters>> = config.workers.cores.iter().map(|_| Arc::default()).collect();
    let mut latencies = Latencies::default();
    let stopwatches: Vec<_> = counters.iter().map(|_| latencies.stopwatch()).collect();
    let mut metrics = Metrics::new(counters.clone(), latencies);
    ports.add_metrics(&mut metrics);
    let streams = stream::open(&shared, ports.stacks(&config), &counters, &mut metrics)?;
    let supervisor = Control::new(Arc::clone(&shared), &config);
    let clock = Monotonic::start();
    if !config.ports.is_empty() {
        supervisor.status().add_metrics(&shared, clock, &mut metrics);
    }
    let last_reload = LastReload::new(&mut metrics);
    let mut roles = Roles::open(&config, &shared.keys, clock, &mut metrics)?;
    let mirror = Mirror::new(Arc::clone(&shared), clock, &mut metrics);
    let serve = |listen| AdminServer::start(listen, metrics, Arc::clone(&shared), supervisor.status(), clock);
    let admin = config.admin.as_ref().map(|admin| admin.listen).map(serve).transpose()?;

    let (mut workers, mut control) = (Crew::default(), Crew::default());
    if !config.ports.is_empty() {
        control.spawn("control".into(), move |stop| {
            supervisor.run(clock, stop);
            Ok(())
        })?;
        control.spawn("mirror".into(), move |stop| {
            mirror.run(stop);
            Ok(())
        })?;
    }
    for (name, job) in roles.jobs.drain(..) {
        control.spawn(name.into(), move |stop| Ok(job(stop)?))?;
    }
    for (index, (stopwatch, (link, reactor))) in stopwatches.into_iter().zip(streams).enumerate() {
        control.spawn(format!("streams-{index}"), move |stop| Ok(reactor.run(clock, stop)?))?;
        let (core, counters, shared) =
            (config.workers.cores[index], Arc::clone(&counters[index]), Arc::clone(&shared));
        let (make_port, annex) = (ports.share(index, Arc::clone(&counters)), roles.annex.clone());
        workers.spawn(format!("worker-{index}"), move |stop| {
            threads::pin(core)?;
            let port = link.beside(make_port()?, core);
            let port = Annexed { port, annex, reads: index == 0, counters: Arc::clone(&counters) };
            Worker::new(shared, counters, stopwatch, port).run(clock, stop);
            Ok(())
        })?;
    }

    let of_workers = counters.into_iter().enumerate().map(|(index, it)| (format!("worker {index}"), it));
    let of_roles = roles.counters.drain(..).map(|(name, it)| (format!("the {name} thread"), it));
    let pulses = of_workers.chain(of_roles).map(|(name, it)| (name, Pulse::new(it))).collect();
    let mut edge = Edge {
        path,
        config,
        names,
        roles,
        shared,
        ports: &ports,
        service,
        admin,
        pulses,
        last_reload,
        health: Health::Starting,
    };
    edge.watch(clock, || workers.has_lost_one() || control.has_lost_one());

    // The other threads end last, so that they log and send the calls that the workers drain.
    let outcome = workers.finish(WORKERS_PATIENCE).and(control.finish(CONTROL_PATIENCE));
    // The admin server's metrics keep the ports open.
    drop(edge);
    outcome?;
    ports.close();
    info!("stopped");
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    Starting,
    Well,
    Stalled,
}

/// What a look at the file would not tell: whether it is what runs.
struct LastReload {
    failed: Arc<Counter>,
    needs_restart: Arc<Counter>,
}

impl LastReload {
    fn new(metrics: &mut Metrics) -> Self {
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
struct Edge<'a, P> {
    path: &'a Path,
    config: Config,
    names: Names,
    roles: Roles,
    shared: Arc<Shared>,
    ports: &'a P,
    service: Service,
    admin: Option<AdminServer>,
    pulses: Vec<(String, Pulse)>,
    last_reload: LastReload,
    health: Health,
}

impl<P: Ports> Edge<'_, P> {
    /// Returns when the edge is to stop: by order, or since a queue that nobody reads loses calls silently.
    fn watch(&mut self, clock: Monotonic, thread_lost: impl Fn() -> bool) {
        while !thread_lost() {
            self.take_pulses(clock);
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
        self.service.announce_stopping();
        info!("stopping");
        // Until a load balancer has seen `/readyz`, calls still come here. A second order cuts the wait short.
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
                Health::Starting => self.announce_ready(),
                Health::Stalled => info!("every worker runs again"),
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
        self.set_ready(true);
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
        let outcome = self.try_reload();
        self.last_reload.failed.set(outcome.is_err().into());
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
