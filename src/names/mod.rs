//! Resolving the names of next hops and E-CSCFs, on a thread of its own. No call ever waits for a name server.

mod book;
mod finder;
mod locate;
mod once;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use arc_swap::ArcSwap;
use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use futures_util::future::join_all;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use tracing::{info, warn};

use self::book::{Answer, Book};
pub use self::finder::Finder;
use self::locate::Search;
pub use self::once::resolve;
use crate::config::{Config, Hop, Server};

/// The resolver's cache answers until a record's time is up, so this sends few questions.
const ASK_EVERY: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(1);
const ABSENT_FOR: Duration = Duration::from_secs(60);
/// How long a start or a reload waits for a name that has never been resolved. Half of the watchdog's time.
const FIRST_ANSWER_WITHIN: Duration = Duration::from_millis(2500);

/// A configuration whose names to resolve from now on. The sender is dropped after their first round.
type Order = (Config, Sender<()>);

/// Dropping it ends the thread.
pub struct Names {
    orders: Sender<Order>,
    latest: Arc<ArcSwap<Book>>,
    applied: Arc<Book>,
}

impl Names {
    pub fn start(config: &Config) -> io::Result<Self> {
        let (applied, (orders, inbox)) = (Arc::new(Book::load(&config.state_dir)), channel::unbounded());
        let latest = Arc::new(ArcSwap::new(Arc::clone(&applied)));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let clerk = Clerk { runtime, latest: Arc::clone(&latest), failing: BTreeSet::new() };
        thread::Builder::new().name("names".into()).spawn(move || clerk.run(&inbox))?;
        Ok(Self { orders, latest, applied })
    }

    /// Follows the names of this configuration from now on, and gives them their servers.
    pub fn follow(&mut self, config: &mut Config) {
        let (done, first_round) = channel::bounded(0);
        let _ = self.orders.send((config.clone(), done));
        self.fill(config);
        if config.hops().any(|hop| hop.servers.is_empty()) {
            let _ = first_round.recv_timeout(FIRST_ANSWER_WITHIN);
            self.fill(config);
        }
    }

    /// Takes up new answers, and says whether there were any.
    pub fn refresh(&mut self, config: &mut Config) -> bool {
        let has_news = !Arc::ptr_eq(&self.applied, &self.latest.load());
        if has_news {
            self.fill(config);
        }
        has_news
    }

    fn fill(&mut self, config: &mut Config) {
        self.applied = self.latest.load_full();
        let servers = |hop: &Hop| {
            let known =
                self.applied.answers.get(&hop.to_string()).into_iter().flat_map(|answer| &answer.servers);
            known.copied().filter(|server| config.can_reach(server)).collect()
        };
        let found: Vec<Vec<Server>> = config.hops().map(servers).collect();
        for (hop, servers) in config.hops_mut().zip(found).filter(|(hop, _)| hop.name.is_some()) {
            hop.servers = servers;
        }
    }
}

struct Clerk {
    runtime: tokio::runtime::Runtime,
    latest: Arc<ArcSwap<Book>>,
    /// The hops whose failure has been logged.
    failing: BTreeSet<String>,
}

impl Clerk {
    fn run(mut self, orders: &Receiver<Order>) {
        let mut order = orders.recv().ok();
        while let Some((config, done)) = order.take() {
            let has_names = config.hops().any(|hop| hop.name.is_some());
            let resolver = has_names.then(|| resolver(&config)).and_then(|built| {
                built.inspect_err(|error| warn!("cannot resolve names: {error}; set `sip.name_servers`")).ok()
            });
            let mut done = Some(done);
            order = loop {
                resolver.iter().for_each(|resolver| self.ask(resolver, &config));
                drop(done.take());
                match orders.recv_timeout(ASK_EVERY) {
                    Err(RecvTimeoutError::Timeout) => {}
                    next => break next.ok(),
                }
            };
        }
    }

    fn ask(&mut self, resolver: &TokioResolver, config: &Config) {
        let named = config.hops().filter_map(|hop| Some((hop.name.as_ref()?, hop)));
        let searches = named.map(async |(name, hop)| {
            let search = Search { resolver, has_tls: config.tls.is_some(), trouble: None.into() };
            let mut servers = search.servers(name, hop).await;
            servers.retain(|server| config.can_reach(server));
            (hop.to_string(), servers, search.trouble.take())
        });
        let (found, old) = (self.runtime.block_on(join_all(searches)), self.latest.load_full());
        let mut book = Book::clone(&old);
        // A reload can still be refused, so the names before it keep their answers for a while.
        if book.answers.len() > 2 * found.len().max(64) {
            book.answers.retain(|known, _| found.iter().any(|(hop, ..)| hop == known));
        }
        for (hop, servers, trouble) in found {
            let list =
                servers.iter().map(|server| server.target().to_string()).collect::<Vec<_>>().join(", ");
            if book.enter(&hop, Answer { servers, complete: trouble.is_none() }) {
                if self.failing.remove(&hop) || book.answers.get(&hop) != old.answers.get(&hop) {
                    info!("{hop} is at {list}");
                }
            } else if self.failing.insert(hop.clone()) {
                let why = trouble.unwrap_or("it has no address that the edge can reach".into());
                let then =
                    if old.answers.contains_key(&hop) { "the last answer stays" } else { "it gets no calls" };
                warn!("cannot resolve {hop}, so {then}: {}", why.escape_debug());
            }
        }
        if book != *old {
            self.latest.store(book.clone().into());
            book.save(&config.state_dir)
                .unwrap_or_else(|error| warn!("cannot store the resolved names: {error}"));
        }
    }
}

fn resolver(config: &Config) -> Result<TokioResolver, hickory_resolver::net::NetError> {
    let server = |address: &std::net::SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    let own = ResolverConfig::from_name_servers(config.sip.name_servers.iter().map(server).collect());
    let mut builder = match config.sip.name_servers.is_empty() {
        true => TokioResolver::builder_tokio()?,
        false => TokioResolver::builder_with_config(own, TokioRuntimeProvider::default()),
    };
    let options = builder.options_mut();
    (options.timeout, options.attempts, options.negative_max_ttl) = (TIMEOUT, 1, Some(ABSENT_FOR));
    builder.build()
}
