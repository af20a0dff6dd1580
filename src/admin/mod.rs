//! The admin port, on a thread of its own: metrics, health, the status page and captures.

mod publish;
mod routes;
pub mod status;
mod tap;
#[cfg(test)]
mod tests;
mod token;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;

pub use publish::publish;
pub use tap::capture;
pub use tap::mirror::Mirror;
pub use token::Token;

use crate::control::Status;
use crate::pipeline::Shared;
use crate::telemetry::{Metrics, Outlet};
use crate::time::{Clock, Monotonic};
use status::Report;
use status::history::History;

const MOST_CONNECTIONS: usize = 64;
const LONGEST_HEAD: usize = 16 << 10;
const HEAD_TIMEOUT: Duration = Duration::from_secs(3);
/// A connection carries one request, so this ends one whose client does not read.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
const REFRESH_EVERY: Duration = Duration::from_millis(100);

/// The running server. Dropping it closes the port and ends the thread.
pub struct AdminServer {
    address: SocketAddr,
    desk: Arc<Desk>,
    running: Option<(oneshot::Sender<()>, thread::JoinHandle<()>)>,
}

/// All that the routes can see.
struct Desk {
    /// Only the admin thread locks it.
    figures: Mutex<Figures>,
    shared: Arc<Shared>,
    status: Arc<Status>,
    clock: Monotonic,
    ready: AtomicBool,
    token: ArcSwapOption<Token>,
    /// Held by the one capture that may run.
    capturing: Arc<tokio::sync::Mutex<()>>,
}

struct Figures {
    metrics: Metrics,
    history: History,
}

/// The further time that a connection was granted for a capture. It also keeps its place among the others.
type Lease = OnceLock<Duration>;

impl AdminServer {
    /// Listens at once, not ready yet. The port is in the caller's network namespace and the thread inherits
    /// the caller's cores, so call this from a thread that is not pinned. An error's text names its remedy.
    pub fn start(
        listen: SocketAddr,
        metrics: Metrics,
        shared: Arc<Shared>,
        status: Arc<Status>,
        clock: Monotonic,
    ) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(listen).map_err(|error| cannot_listen(listen, &error))?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = {
            let _context = runtime.enter();
            TcpListener::from_std(listener)?
        };

        let figures = Figures { metrics, history: History::new() }.into();
        let (ready, token, capturing) = Default::default();
        let desk = Arc::new(Desk { figures, shared, status, clock, ready, token, capturing });
        let (stop, stopped) = oneshot::channel();
        let serving = serve(listener, Arc::clone(&desk), stopped);
        let mut server = Self { address, desk, running: None };
        server.load_token();
        server.running = Some((
            stop,
            thread::Builder::new().name("admin".into()).spawn(move || runtime.block_on(serving))?,
        ));
        Ok(server)
    }

    /// Where it listens, with the port that the kernel chose for port 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// What `/readyz` says while the workers are healthy.
    pub fn set_ready(&self, ready: bool) {
        self.desk.ready.store(ready, Relaxed);
    }

    /// Reads the token, or makes one. Calls do not need it, so a failure only keeps the identities hidden.
    pub fn load_token(&self) {
        let path = Token::path(&self.desk.shared.policy().config.state_dir);
        let token = Token::read_or_make(&path).inspect_err(|error| {
            let remedy = "remove it and reload to have a new one made";
            tracing::warn!("nobody can see callers or capture: {}: {error}; {remedy}", path.display());
        });
        self.desk.token.store(token.ok().map(Arc::new));
    }
}

impl Drop for AdminServer {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            // A panic there was printed when it happened.
            let _ = thread.join();
        }
    }
}

fn cannot_listen(listen: SocketAddr, error: &io::Error) -> io::Error {
    let remedy = match error.kind() {
        ErrorKind::AddrInUse => format!("`ss -ltnp sport = :{}` shows who has the port", listen.port()),
        ErrorKind::AddrNotAvailable => "name an address of this host, like 127.0.0.1".into(),
        ErrorKind::PermissionDenied => "name a port above 1023".into(),
        _ => "name another address, or leave the key out".into(),
    };
    io::Error::new(error.kind(), format!("admin.listen: cannot listen on {listen}: {error}; {remedy}"))
}

async fn serve(listener: TcpListener, desk: Arc<Desk>, mut stopped: oneshot::Receiver<()>) {
    let router = routes::router(Arc::clone(&desk));
    let mut connections: VecDeque<(JoinHandle<()>, Arc<Lease>)> = VecDeque::new();
    let mut refresh = tokio::time::interval(REFRESH_EVERY);
    loop {
        tokio::select! {
            _ = &mut stopped => return,
            _ = refresh.tick() => drop(desk.fresh()),
            accepted = listener.accept() => match accepted {
                Ok((stream, _)) => {
                    // The oldest makes room, so that idle clients cannot keep a health probe out.
                    connections.retain(|(task, lease)| !task.is_finished() && lease.get().is_none());
                    if connections.len() == MOST_CONNECTIONS && let Some((oldest, _)) = connections.pop_front() {
                        oldest.abort();
                    }
                    let lease = Arc::default();
                    connections.push_back((tokio::spawn(answer(stream, router.clone(), Arc::clone(&lease))), lease));
                    tokio::task::yield_now().await;
                }
                // With no descriptor free, trying again at once would spin.
                Err(_) => tokio::time::sleep(REFRESH_EVERY).await,
            },
        }
    }
}

async fn answer(stream: TcpStream, router: Router, lease: Arc<Lease>) {
    let service = TowerToHyperService::new(router.layer(Extension(Arc::clone(&lease))));
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(LONGEST_HEAD)
        .keep_alive(false)
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = pin!(connection);
    // A client's fault is its own concern, and logging it would let anyone fill the log.
    if timeout(CONNECTION_TIMEOUT, &mut connection).await.is_err()
        && let Some(&longer) = lease.get()
    {
        let _ = timeout(longer, connection).await;
    }
}

impl Desk {
    fn fresh(&self) -> MutexGuard<'_, Figures> {
        let mut figures = self.figures.lock().unwrap_or_else(PoisonError::into_inner);
        let (Figures { metrics, history }, now) = (&mut *figures, self.clock.now());
        metrics.refresh(now);
        history.note(metrics, now);
        figures
    }

    fn health(&self) -> Result<(), String> {
        let metrics = &self.fresh().metrics;
        let stalled = metrics.pulses().find(|(_, pulse)| !pulse.is_alive());
        stalled.map_or(Ok(()), |(name, _)| Err(name + " is not running"))
    }

    fn readiness(&self) -> Result<(), String> {
        self.health()?;
        if self.ready.load(Relaxed) { Ok(()) } else { Err("starting or stopping".into()) }
    }

    fn report(&self, identities: bool) -> Report {
        status::gather(self, identities)
    }

    fn missed(&self, outlet: Outlet) -> u64 {
        self.fresh().metrics.sum(|it| &it.tap_missed[outlet as usize])
    }
}
