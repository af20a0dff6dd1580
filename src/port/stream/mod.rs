//! SIP over TCP and TLS, with either driver.
//!
//! Each worker has a stream thread, which owns the sockets of a part of the remote addresses. It frames
//! messages and hands them to its worker, which triages them like datagrams. Any worker hands output back.

mod calls;
mod channel;
mod connection;
mod link;
mod listen;
mod output;
mod reactor;
mod ring;
mod table;
mod tally;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst, fence};

use crossbeam::queue::ArrayQueue;
use crossbeam::utils::CachePadded;
use mio::net::TcpStream;
use mio::{Poll, Waker};

pub(super) use self::channel::{Channel, Rest, Scratch};
pub use self::link::Link;
pub use self::listen::{Stacks, most_connections, raise_file_limit};
pub(super) use self::listen::{connect, host_socket, listen};
pub(super) use self::output::Output;
pub use self::reactor::Reactor;
use self::ring::Ring;
use self::tally::Tally;
use super::socket::BindError;
use crate::net::{Ip, KeyedHash};
use crate::pipeline::{Flow, Shared};
use crate::telemetry::{Counters, Metrics};

/// Accepted connections on their way to the thread that owns their source.
const MOST_ARRIVALS: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error("cannot start the stream threads: {0}")]
    Io(#[from] io::Error),
}

/// All that others may touch of one stream thread.
struct Door {
    /// To its worker, and from all workers. Both by `Urgency`.
    inbound: [Arc<Ring>; 2],
    outbound: [Arc<Ring>; 2],
    arrivals: ArrayQueue<(TcpStream, Flow)>,
    is_asleep: AtomicBool,
    /// Where it last ran, if it has connections.
    core: CachePadded<AtomicUsize>,
    waker: Waker,
    tally: Tally,
}

impl Door {
    /// Makes a system call only if the thread sleeps, and then only once.
    fn knock(&self) {
        fence(SeqCst);
        if self.is_asleep.load(SeqCst) && self.is_asleep.swap(false, SeqCst) {
            // It wakes by itself within a tick.
            let _ = self.waker.wake();
        }
    }
}

struct Doors {
    all: Vec<Door>,
    hasher: KeyedHash,
}

impl Doors {
    /// One thread has all of a source's connections, so its limits need no lock.
    fn owner(&self, remote: Ip) -> usize {
        self.hasher.of([remote.subscriber()]) as usize % self.all.len()
    }
}

/// Listens on every stream transport that is on. Gives each worker, by its counters, a link and a stream thread.
pub fn open(
    shared: &Arc<Shared>,
    stacks: Stacks,
    workers: &[Arc<Counters>],
    metrics: &mut Metrics,
) -> Result<Vec<(Link, Reactor)>, Error> {
    let polls = workers.iter().map(|_| Poll::new()).collect::<io::Result<Vec<_>>>()?;
    let door = |poll: &Poll| {
        Ok(Door {
            inbound: [1; 2].map(Ring::new),
            outbound: [workers.len(); 2].map(Ring::new),
            arrivals: ArrayQueue::new(MOST_ARRIVALS),
            is_asleep: AtomicBool::new(false),
            core: AtomicUsize::new(usize::MAX).into(),
            waker: Waker::new(poll.registry(), reactor::KNOCK)?,
            tally: Tally::default(),
        })
    };
    let all = polls.iter().map(door).collect::<io::Result<_>>()?;
    let doors = Arc::new(Doors { all, hasher: KeyedHash::default() });
    tally::add_metrics(&doors, shared, metrics);
    let mut listeners = stacks.listen(&shared.policy().config)?;
    let pair = |(number, (poll, counters)): (usize, (Poll, &Arc<Counters>))| {
        let pulse = Arc::<Counters>::default();
        metrics.add_vital(format!("stream thread {number}"), Arc::clone(&pulse));
        let seat = reactor::Seat {
            pulse,
            number,
            doors: Arc::clone(&doors),
            shared: Arc::clone(shared),
            counters: Arc::clone(counters),
            stacks: stacks.clone(),
        };
        let reactor = Reactor::new(seat, poll, std::mem::take(&mut listeners))?;
        Ok((Link::new(Arc::clone(&doors), number, Arc::clone(counters)), reactor))
    };
    polls.into_iter().zip(workers).enumerate().map(pair).collect()
}
