//! The running edge: it starts the ports and the threads, and ends them.

#[cfg(feature = "dpdk")]
mod dpdk;
mod log;
mod service;
mod socket;
mod state;
mod threads;
mod watch;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tracing::{info, warn};

use self::log::Log;
use self::service::Service;
use self::state::State;
use self::threads::Crew;
pub use self::threads::make_way_for;
use self::watch::{Edge, Health, LastReload};
use crate::admin::{AdminServer, Mirror};
use crate::config::{self, Config};
use crate::contain;
use crate::control::{self, Control};
use crate::ecscf::live::Roles;
use crate::names::Names;
use crate::pipeline::Shared;
use crate::port::Port;
use crate::port::annex::Annexed;
use crate::port::anycast::Announcer;
use crate::port::stream::{self, Stacks};
use crate::telemetry::{Counters, Latencies, Metrics, Sample};
use crate::time::Monotonic;
use crate::worker::Worker;

/// With the time to close the ports, these two stay within the 5 s that SIGTERM may take.
const WORKERS_PATIENCE: Duration = Duration::from_secs(3);
const CONTROL_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot run on core {0}; set workers.cores to cores that this process may use (`lscpu`)")]
    NoCore(usize),
    #[error(transparent)]
    Bind(#[from] crate::port::socket::BindError),
    #[error("cannot add the anycast addresses: {0}; that needs /dev/net/tun, and root or CAP_NET_ADMIN")]
    Anycast(io::Error),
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

    /// Called a few times a second. It keeps failing once a port is lost for good.
    fn look_after(&self) -> Result<(), Error> {
        Ok(())
    }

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
    let keys = control::load_keys(&config.state_dir, config.cluster.has_others())?;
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
    metrics
        .counter("panics", "Bugs that were tripped, on any thread.", || vec![Sample::new(contain::panics())]);
    let streams = stream::open(&shared, ports.stacks(&config), &counters, &mut metrics)?;
    let (clock, mut workers, mut control) = (Monotonic::start(), Crew::default(), Crew::default());
    let (state, [for_lrf, for_control]) = State::open(&config, &shared, clock, (&mut control, &mut metrics))?;
    let supervisor = Control::new(Arc::clone(&shared), &config, for_control);
    if !config.ports.is_empty() {
        supervisor.status().add_metrics(&shared, clock, &mut metrics);
    }
    let last_reload = LastReload::new(&mut metrics);
    let mut roles = Roles::open(&config, &shared.keys, for_lrf, clock, &mut metrics)?;
    let mirror = Mirror::new(Arc::clone(&shared), clock, &mut metrics);
    let pulses = metrics.pulses().map(|(name, pulse)| (name, pulse.clone())).collect();
    let serve = |listen| AdminServer::start(listen, metrics, Arc::clone(&shared), supervisor.status(), clock);
    let admin = config.admin.as_ref().map(|admin| admin.listen).map(serve).transpose()?;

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
    state.load_for_a_moment();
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

    let mut edge = Edge {
        path,
        announcer: Announcer::new(&config, ports.stacks(&config)),
        config,
        names,
        roles,
        state,
        shared,
        ports: &ports,
        service,
        admin,
        pulses,
        last_reload,
        health: Health::Starting,
    };
    edge.watch(clock, || workers.has_lost_one() || control.has_lost_one() || ports.look_after().is_err());

    // The other threads end last, so that they log and send the calls that the workers drain.
    let outcome = workers.finish(WORKERS_PATIENCE).and(control.finish(CONTROL_PATIENCE));
    // The admin server's metrics keep the ports open.
    drop(edge);
    outcome.and(ports.look_after())?;
    ports.close();
    info!("stopped");
    Ok(())
}
