//! The roles on their threads, with real sockets, name servers and the built-in LRF.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use crossbeam::channel::{self, Sender};
use mio::Waker;

use super::proxy::Proxy;
use super::redirect::Redirect;
use super::stats::{self, Loss, Stats};
use super::{Cx, Role, World};
use crate::config::{Config, Hop, Server};
use crate::contain::contain;
use crate::lrf::{Answer, Lrf, Query};
use crate::names::Finder;
use crate::pipeline::{BURST, Flow, Keys};
use crate::port::annex::Annex;
use crate::port::station::{Bound, Event, Station};
use crate::sip::{Message, Transport};
use crate::store::Shelf;
use crate::telemetry::{Counters, Metrics};
use crate::time::{Clock, Monotonic, Time};
use crate::transaction::Wire;

const LONGEST_SLEEP: Duration = Duration::from_millis(100);
/// Anyone can send ICMP errors, and each round of them costs a look at every open request.
const UNREACHABLE_EVERY: Duration = Duration::from_millis(10);
const MOST_UNREACHABLE: usize = 64;

/// A thread's name and work.
pub type Job = (&'static str, Box<dyn FnOnce(&AtomicBool) -> io::Result<()> + Send>);

/// The configured roles, as the main thread holds them.
pub struct Roles {
    config: Arc<ArcSwap<Config>>,
    lrf: Option<Arc<Lrf>>,
    keys: Keys,
    clock: Monotonic,
    stats: Vec<(&'static str, Arc<Stats>)>,
    /// For the workers, if an edge and an E-CSCF run together.
    pub annex: Option<Arc<Annex>>,
    pub jobs: Vec<Job>,
}

impl Roles {
    /// Loads the LRF's data and binds all sockets. The `jobs` are for the caller to start.
    pub fn open(
        config: &Config,
        keys: &Keys,
        shelf: Shelf,
        clock: Monotonic,
        metrics: &mut Metrics,
    ) -> io::Result<Self> {
        let lrf = config.lrf.as_ref().map(|lrf| Lrf::start(lrf, shelf));
        let mut roles = Self {
            config: ArcSwap::from_pointee(config.clone()).into(),
            lrf: lrf.transpose().map_err(io::Error::other)?.map(Arc::new),
            keys: keys.clone(),
            clock,
            stats: Vec::new(),
            annex: None,
            jobs: Vec::new(),
        };
        roles.add::<Proxy>(config, "ecscf.listen", !config.ports.is_empty(), metrics)?;
        roles.add::<Redirect>(config, "lrf.sip_listen", false, metrics)?;
        roles.lrf.iter().for_each(|lrf| lrf.metrics(metrics));
        if !roles.stats.is_empty() {
            stats::add_metrics(&roles.stats, metrics);
        }
        Ok(roles)
    }

    pub fn reload(&self, config: &Config) {
        self.config.store(config.clone().into());
        self.lrf.iter().zip(&config.lrf).for_each(|(lrf, settings)| lrf.reload(settings));
    }

    fn add<R: Role>(
        &mut self,
        config: &Config,
        key: &str,
        is_beside_edge: bool,
        metrics: &mut Metrics,
    ) -> io::Result<()> {
        let Some(site) = R::site(config) else { return Ok(()) };
        let bound = Bound::new(site, config.tls.as_ref())
            .map_err(|error| io::Error::other(format!("{key}: {error}").replace("sip.port", "port")))?;
        let annex = is_beside_edge.then(|| {
            let edge = config.listeners().iter().map(|listener| listener.address.into()).collect();
            let own = site.addresses.iter().map(|address| (*address).into()).collect();
            Arc::new(Annex::new(edge, own, Arc::clone(&bound.waker)))
        });
        self.annex = self.annex.take().or(annex.clone());
        let (stats, counters) = (Arc::<Stats>::default(), Arc::<Counters>::default());
        self.stats.push((R::NAME, Arc::clone(&stats)));
        metrics.add_vital(format!("the {} thread", R::NAME), Arc::clone(&counters));
        let (finder, lrf) = (Finder::start(config)?, self.lrf.clone());
        let thread =
            Thread { config: Arc::clone(&self.config), keys: self.keys.clone(), clock: self.clock, counters };
        let job = move |stop: &AtomicBool| {
            let ((answers, inbox), waker) = (channel::unbounded(), Arc::clone(&bound.waker));
            let (station, now) = (bound.open(Arc::clone(&thread.counters)), thread.clock.now());
            thread.run::<R>(Outside { station, annex, finder, lrf, answers, waker, stats, now }, &inbox, stop)
        };
        self.jobs.push((R::NAME, Box::new(job)));
        Ok(())
    }
}

struct Thread {
    config: Arc<ArcSwap<Config>>,
    keys: Keys,
    clock: Monotonic,
    counters: Arc<Counters>,
}

impl Thread {
    fn run<R: Role>(
        &self,
        mut world: Outside,
        answers: &channel::Receiver<(u64, Answer)>,
        stop: &AtomicBool,
    ) -> io::Result<()> {
        let (mut role, stats, annex) = (R::default(), Arc::clone(&world.stats), world.annex.clone());
        let (mut unreachable, mut reported) = (Vec::new(), Time::default());
        let mut config = self.config.load_full();
        world.prepare::<R>(&config);
        while !stop.load(Relaxed) {
            self.counters.turns.add(1);
            let now = self.clock.now();
            let due =
                role.due().into_iter().chain(unreachable.first().map(|_| reported + UNREACHABLE_EVERY)).min();
            let limit = due.map_or(LONGEST_SLEEP, |due| LONGEST_SLEEP.min(due - now));
            match &annex {
                Some(annex) => annex.sleep(limit, |limit| world.station.turn(limit, now)),
                None => world.station.turn(limit, now),
            }?;
            world.now = self.clock.now();
            if !Arc::ptr_eq(&config, &self.config.load()) {
                config = self.config.load_full();
                world.prepare::<R>(&config);
            }
            world.finder.tick(world.now);
            let Some(site) = R::site(&config) else { break };
            let events: Vec<_> = std::iter::from_fn(|| world.station.next_event()).collect();
            let now = world.now;
            let cx =
                &mut Cx { world: &mut world, config: &config, site, keys: &self.keys, stats: &stats, now };
            for event in events {
                match event {
                    Event::Message(flow, bytes) => cx.guard(|cx| role.on_message(cx, flow, &bytes)),
                    Event::Unreachable(flow) if unreachable.contains(&flow) => {}
                    Event::Unreachable(flow) => {
                        unreachable.extend((unreachable.len() < MOST_UNREACHABLE).then_some(flow))
                    }
                }
            }
            if let Some(annex) = &annex {
                let mut take = |flow, bytes: &[u8]| cx.guard(|cx| role.on_message(cx, flow, bytes));
                _ = (0..BURST).all(|_| annex.take_for_ecscf(&mut take));
            }
            answers.try_iter().for_each(|(ticket, answer)| cx.guard(|cx| role.on_routes(cx, ticket, answer)));
            if !unreachable.is_empty() && now - reported >= UNREACHABLE_EVERY {
                cx.guard(|cx| role.on_unreachable(cx, &std::mem::take(&mut unreachable)));
                reported = now;
            }
            cx.guard(|cx| role.tick(cx));
        }
        world.station.turn(Duration::ZERO, world.now)
    }
}

struct Outside {
    station: Station,
    annex: Option<Arc<Annex>>,
    finder: Finder,
    lrf: Option<Arc<Lrf>>,
    answers: Sender<(u64, Answer)>,
    waker: Arc<Waker>,
    stats: Arc<Stats>,
    now: Time,
}

impl Outside {
    /// Takes up a configuration, and resolves its names before a call needs them.
    fn prepare<R: Role>(&mut self, config: &Config) {
        R::site(config).into_iter().for_each(|site| self.station.reload(site, config.tls.as_ref()));
        config.ecscf.iter().flat_map(|ecscf| ecscf.hops()).for_each(|hop| _ = self.servers(&hop));
    }
}

impl Wire for Outside {
    fn send(&mut self, flow: Flow, message: &[u8]) {
        let by_ring = self.annex.as_ref().and_then(|annex| annex.send_to_edge(flow, message));
        if !by_ring.unwrap_or_else(|| self.station.send(flow, message)) {
            self.stats.lose(Loss::Unsent);
        }
    }
}

impl World for Outside {
    fn is_connected(&self, flow: Flow) -> bool {
        self.station.is_connected(flow)
    }

    fn servers(&mut self, hop: &Hop) -> Option<Vec<Server>> {
        let servers = self.finder.servers(hop, self.now)?;
        if let Some(name) = &hop.name {
            let over_tls = servers.iter().filter(|server| server.transport == Transport::Tls);
            over_tls.for_each(|server| self.station.expect_name(server.address.into(), name));
        }
        Some(servers)
    }

    fn route(&mut self, ticket: u64, query: &Query<'_>) -> Option<Answer> {
        let Some(lrf) = &self.lrf else { return Some(Answer::default()) };
        let (answers, waker) = (self.answers.clone(), Arc::clone(&self.waker));
        // Both fail only once the role has ended.
        let later = move |answer| _ = (answers.send((ticket, answer)), waker.wake());
        // A location that trips a bug leaves the call to the default PSAP.
        contain(|| lrf.route(query, later)).unwrap_or(Some(Answer::default()))
    }

    fn answered(&mut self, call_id: &[u8], psap: &str) {
        self.lrf.iter().for_each(|lrf| lrf.answered(call_id, psap));
    }

    fn update(&mut self, call_id: &[u8], request: &Message<'_>) {
        contain(|| self.lrf.iter().for_each(|lrf| lrf.update(call_id, request)));
    }

    fn release(&mut self, call_id: &[u8]) {
        self.lrf.iter().for_each(|lrf| lrf.release(call_id));
    }
}
