//! The Location Retrieval Function (TS 23.167 §6.2.3): where a caller is, which PSAP answers there, and what
//! that PSAP may ask later.
//!
//! A look-up in the files happens on the asker's thread. What needs another server happens on a thread of the
//! LRF's, under a deadline. No path fails: at worst an answer has no routes, and the default PSAP gets the call.

mod answer;
mod area;
mod cache;
pub mod caller;
mod calls;
mod case;
mod client;
mod data;
mod desk;
mod explain;
mod inquiry;
mod pools;
pub mod protocol;
mod server;
mod service;
mod setup;
mod tally;
#[cfg(test)]
mod tests;
pub mod tls;

pub use answer::{Answer, Query, Route};
pub use calls::KIND;
pub use explain::Explainer;
pub use setup::Setup;

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::net::TcpListener;
use tokio::runtime::{self, Handle};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::Instant;

use crate::config;
use crate::sip::Message;
use crate::store::Shelf;
use crate::telemetry::Metrics;
use crate::time;
use calls::Calls;
use case::Case;
use tally::{Tally, Trouble};

/// So many calls may wait for other servers. Further ones are routed on what is at hand.
const MOST_WAITING: usize = 256;
/// For an answer to reach the asker.
const WAY_BACK: Duration = Duration::from_millis(200);

pub struct Lrf {
    core: Arc<Core>,
    reloads: mpsc::Sender<config::Lrf>,
    turns: Arc<Semaphore>,
    asking: Thread,
    /// Apart from the other, so that its clients cannot delay a call.
    _serving: Option<Thread>,
}

struct Core {
    setup: ArcSwap<Setup>,
    calls: Mutex<Calls>,
    tally: Tally,
}

impl Lrf {
    /// The threads inherit the caller's cores and network namespace.
    pub fn start(config: &config::Lrf, shelf: Shelf) -> Result<Self, String> {
        let setup = Setup::load(config)?;
        let listener = config.listen.map(|address| {
            std::net::TcpListener::bind(address)
                .map_err(|why| format!("lrf.listen: cannot listen on {address}: {why}"))
        });
        Self::launch(setup, listener.transpose()?, shelf)
            .map_err(|why| format!("cannot start the LRF: {why}"))
    }

    fn launch(setup: Setup, listener: Option<std::net::TcpListener>, shelf: Shelf) -> io::Result<Self> {
        report(&setup);
        let calls = Calls::restore(shelf, &setup.config).into();
        let core = Arc::new(Core { setup: ArcSwap::from_pointee(setup), calls, tally: Tally::default() });
        let serve = |listener: std::net::TcpListener| {
            let thread = Thread::start("lrf-server")?;
            listener.set_nonblocking(true)?;
            let listener = thread.handle.block_on(async { TcpListener::from_std(listener) })?;
            thread.handle.spawn(server::serve(listener, Arc::clone(&core)));
            io::Result::Ok(thread)
        };
        let (asking, serving) = (Thread::start("lrf")?, listener.map(serve).transpose()?);
        asking.handle.spawn(guard(Arc::clone(&core)));
        let ((reloads, configs), weak) = (mpsc::channel(), Arc::downgrade(&core));
        thread::Builder::new().name("lrf-loader".into()).spawn(move || load_each(&configs, &weak))?;
        Ok(Self { core, reloads, turns: Semaphore::new(MOST_WAITING).into(), asking, _serving: serving })
    }

    /// Answers at once if it can. If not, it calls `later` once, on its own thread and within `lrf.timeout_ms`.
    pub fn route(&self, query: &Query, later: impl FnOnce(Answer) + Send + 'static) -> Option<Answer> {
        let (id, private, now) = (calls::id_of(query.call), query.private, time::unix_now());
        let sender = calls::sender_of(query.request);
        if let Some(answer) = lock(&self.core.calls).answer(&id, &sender) {
            return Some(answer);
        }
        let mut case = Case::new(self.core.setup.load_full(), query.service, false);
        case.read(query.request);
        let decision =
            match case.step(now).map_err(|need| (need, Arc::clone(&self.turns).try_acquire_owned())) {
                Ok(decision) => decision,
                Err((_, Err(_))) => {
                    self.core.tally.count(Trouble::Busy);
                    case.settle(now)
                }
                Err((need, Ok(turn))) => {
                    let timeout = case.setup.config.timeout.min(query.patience.saturating_sub(WAY_BACK));
                    let (core, deadline) = (Arc::clone(&self.core), Instant::now() + timeout);
                    lock(&core.calls).waiting.insert(id);
                    self.asking.handle.spawn(async move {
                        let decision = case.pursue(need, deadline, &core.tally).await;
                        let mut calls = lock(&core.calls);
                        let is_live = calls.waiting.remove(&id) || calls.has(&id);
                        let caller = (is_live && !private).then_some(case.caller);
                        let answer =
                            calls.open((id, sender), decision, caller, time::unix_now(), &core.tally);
                        if !is_live {
                            calls.release(&id);
                        }
                        drop((calls, turn));
                        later(answer);
                    });
                    return None;
                }
            };
        Some(lock(&self.core.calls).open(
            (id, sender),
            decision,
            (!private).then_some(case.caller),
            now,
            &self.core.tally,
        ))
    }

    /// Takes any new location from a request within the call.
    pub fn update(&self, call: &[u8], request: &Message) {
        let location = caller::location(request).and_then(Result::ok);
        let (id, mut calls) = (calls::id_of(call), lock(&self.core.calls));
        if calls.answer(&id, &calls::sender_of(request)).is_some() {
            calls.touch(&id, location, time::unix_now());
        }
    }

    /// The route with this URI has taken the call.
    pub fn answered(&self, call: &[u8], uri: &str) {
        lock(&self.core.calls).answered(&calls::id_of(call), uri);
    }

    /// The call has ended, or will not be set up.
    pub fn release(&self, call: &[u8]) {
        lock(&self.core.calls).release(&calls::id_of(call));
    }

    /// Returns at once. Calls use the old files until the new ones are loaded, and if those are refused.
    pub fn reload(&self, config: &config::Lrf) {
        let _ = self.reloads.send(config.clone());
    }

    pub fn metrics(&self, metrics: &mut Metrics) {
        tally::register(&self.core, metrics);
    }
}

async fn guard(core: Arc<Core>) {
    loop {
        for _ in 0..50 {
            tokio::time::sleep(Duration::from_millis(20)).await;
            lock(&core.calls).catch_up();
        }
        lock(&core.calls).expire(time::unix_now(), &core.tally);
    }
}

fn load_each(configs: &mpsc::Receiver<config::Lrf>, core: &Weak<Core>) {
    while let Ok(config) = configs.recv() {
        let loaded = Setup::load(&configs.try_iter().last().unwrap_or(config));
        let Some(core) = core.upgrade() else { return };
        match loaded.map(Arc::new) {
            Ok(setup) => {
                lock(&core.calls).configure(&setup.config);
                let old = core.setup.swap(Arc::clone(&setup));
                report(&setup);
                drop(core);
                // Freeing a large map takes a while, which no call should spend.
                while Arc::strong_count(&old) > 1 {
                    thread::sleep(Duration::from_millis(10));
                }
            }
            Err(why) => {
                core.tally.count(Trouble::ReloadFailed);
                tracing::error!("the LRF keeps its old files and settings: {why}");
            }
        }
    }
}

fn report(setup: &Setup) {
    setup.data.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let counts: Vec<_> = setup.data.counts.iter().map(|(file, count)| format!("{file}: {count}")).collect();
    tracing::info!(
        "the LRF has loaded its files ({})",
        if counts.is_empty() { "none".into() } else { counts.join(", ") }
    );
}

/// A runtime on a thread of its own. Dropping it ends its tasks.
struct Thread {
    handle: Handle,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Thread {
    fn start(name: &str) -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let (handle, (stop, stopped)) = (runtime.handle().clone(), oneshot::channel());
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            let _ = runtime.block_on(stopped);
            runtime.shutdown_background();
        })?;
        Ok(Self { handle, running: Some((stop, thread)) })
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // A `later` may hold the last reference to the LRF, and a thread cannot wait for itself.
        if let Some((stop, thread)) =
            self.running.take().filter(|(_, it)| it.thread().id() != thread::current().id())
        {
            drop(stop);
            let _ = thread.join();
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
