//! The admin server: `/metrics`, `/healthz`, `/readyz` and `/`, on a thread of its own.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse};
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::{Metrics, exposition, page};
use crate::time::{Clock, Monotonic};

pub(super) const MOST_CONNECTIONS: usize = 64;
const LONGEST_HEAD: usize = 16 << 10;
const HEAD_TIMEOUT: Duration = Duration::from_secs(3);
/// A connection carries one request, so this ends one whose client does not read.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
const REFRESH_EVERY: Duration = Duration::from_millis(100);

/// The running server. Dropping it closes the port and ends the thread.
///
/// ```text
/// let mut metrics = Metrics::new(counters, latencies);
/// metrics.gauge("mbufs_in_use", "Buffers out of the pool.", move || vec![Sample::new(pool.in_use())]);
/// let admin = AdminServer::start(listen, metrics)?;
/// admin.set_ready(true);
/// ```
pub struct AdminServer {
    address: SocketAddr,
    shared: Arc<Shared>,
    running: Option<(oneshot::Sender<()>, thread::JoinHandle<()>)>,
}

struct Shared {
    /// Only the admin thread locks it.
    metrics: Mutex<Metrics>,
    clock: Monotonic,
    ready: AtomicBool,
}

impl AdminServer {
    /// Listens at once, not ready yet. The port is in the caller's network namespace and the thread inherits
    /// the caller's cores, so call this from a thread that is not pinned. An error's text names its remedy.
    pub fn start(listen: SocketAddr, metrics: Metrics) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(listen).map_err(|error| cannot_listen(listen, &error))?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = {
            let _context = runtime.enter();
            TcpListener::from_std(listener)?
        };

        let shared =
            Arc::new(Shared { metrics: metrics.into(), clock: Monotonic::start(), ready: false.into() });
        let (stop, stopped) = oneshot::channel();
        let serving = serve(listener, Arc::clone(&shared), stopped);
        let thread = thread::Builder::new().name("admin".into()).spawn(move || runtime.block_on(serving))?;
        Ok(Self { address, shared, running: Some((stop, thread)) })
    }

    /// Where it listens, with the port that the kernel chose for port 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// What `/readyz` says while the workers are healthy.
    pub fn set_ready(&self, ready: bool) {
        self.shared.ready.store(ready, Relaxed);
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

async fn serve(listener: TcpListener, shared: Arc<Shared>, mut stopped: oneshot::Receiver<()>) {
    let router = Router::new()
        .route("/", get(front_page))
        .route("/metrics", get(metrics))
        .route("/healthz", get(healthz))
        .route("/readyz", get(readyz))
        .fallback((StatusCode::NOT_FOUND, "not found; there are /, /metrics, /healthz and /readyz\n"))
        .with_state(Arc::clone(&shared));
    let mut connections: VecDeque<JoinHandle<()>> = VecDeque::new();
    let mut refresh = tokio::time::interval(REFRESH_EVERY);
    loop {
        tokio::select! {
            _ = &mut stopped => return,
            _ = refresh.tick() => drop(shared.fresh_metrics()),
            accepted = listener.accept() => match accepted {
                Ok((stream, _)) => {
                    // The oldest makes room, so that idle clients cannot keep a health probe out.
                    connections.retain(|connection| !connection.is_finished());
                    if connections.len() == MOST_CONNECTIONS && let Some(oldest) = connections.pop_front() {
                        oldest.abort();
                    }
                    connections.push_back(tokio::spawn(answer(stream, router.clone())));
                    tokio::task::yield_now().await;
                }
                // With no descriptor free, trying again at once would spin.
                Err(_) => tokio::time::sleep(REFRESH_EVERY).await,
            },
        }
    }
}

async fn answer(stream: TcpStream, router: Router) {
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(LONGEST_HEAD)
        .keep_alive(false)
        .half_close(true)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    // A client's fault is its own concern, and logging it would let anyone fill the log.
    let _ = tokio::time::timeout(CONNECTION_TIMEOUT, connection).await;
}

impl Shared {
    fn fresh_metrics(&self) -> MutexGuard<'_, Metrics> {
        let mut metrics = self.metrics.lock().unwrap_or_else(PoisonError::into_inner);
        metrics.refresh(self.clock.now());
        metrics
    }

    fn health(&self) -> Result<&'static str, String> {
        match self.fresh_metrics().workers.iter().position(|worker| !worker.is_alive()) {
            Some(index) => Err(format!("worker {index} is not running")),
            None => Ok("ok"),
        }
    }

    fn readiness(&self) -> Result<&'static str, String> {
        self.health()?;
        if self.ready.load(Relaxed) { Ok("ready") } else { Err("starting or stopping".into()) }
    }
}

fn probe(outcome: Result<&str, String>) -> (StatusCode, String) {
    match outcome {
        Ok(text) => (StatusCode::OK, format!("{text}\n")),
        Err(text) => (StatusCode::SERVICE_UNAVAILABLE, format!("{text}\n")),
    }
}

async fn healthz(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    probe(shared.health())
}

async fn readyz(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    probe(shared.readiness())
}

async fn metrics(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    let ready = shared.readiness().is_ok();
    exposition::render(&shared.fresh_metrics(), ready)
        .map(|text| ([(header::CONTENT_TYPE, exposition::CONTENT_TYPE)], text))
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
}

async fn front_page(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    let state = shared.readiness().map_or_else(|why| why, String::from);
    let policy = [(header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'")];
    (policy, Html(page::render(&shared.fresh_metrics(), &state)))
}
