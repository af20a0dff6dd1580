//! A stream thread's loop. Each turn does a bounded part of every kind of work, so none can starve another.

mod handshakes;
mod lifecycle;
mod receive;
mod send;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};
use std::time::Duration;

use mio::event::Event;
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};
use nix::sched::sched_getcpu;

use self::handshakes::Handshakes;
pub use self::handshakes::Turn;
use super::channel::Scratch;
use super::connection::Phase;
use super::listen::{Listener, Stacks};
use super::ring::{Reader, Writer};
use super::table::{Id, Table};
use super::{Door, Doors};
use crate::pipeline::{Flow, Policy, Shared};
use crate::sip::Parser;
use crate::telemetry::Counters;
use crate::time::{Clock, Time};

/// Neither is any connection's token.
pub const KNOCK: Token = Token(usize::MAX);
const LISTENER: Token = Token(usize::MAX - 1);

const TICK: Duration = Duration::from_millis(100);
/// Workers make no system call to say that a ring has room again, so the thread looks for itself.
const RETRY: Duration = Duration::from_millis(1);
const MOST_EVENTS: usize = 1024;

/// What a stream thread has in common with others.
pub(super) struct Seat {
    pub number: usize,
    pub doors: Arc<Doors>,
    pub shared: Arc<Shared>,
    /// Its worker's. It writes only the drops that no worker counts.
    pub counters: Arc<Counters>,
    /// Its own, for its turns alone.
    pub pulse: Arc<Counters>,
    pub stacks: Stacks,
}

impl Seat {
    fn door(&self) -> &Door {
        &self.doors.all[self.number]
    }
}

pub struct Reactor {
    seat: Seat,
    poll: Poll,
    policy: Arc<Policy>,
    now: Time,
    /// Only the first thread has any.
    listeners: Vec<Listener>,
    /// A connection whose thread had no room for it. The kernel's backlog holds the next ones meanwhile.
    unplaced: Option<(TcpStream, Flow)>,
    table: Table,
    /// This thread's part of the limit.
    most_connections: usize,
    /// Connections that are being made for ordinary messages, to others than the configured peers.
    ventures: VecDeque<Id>,

    /// Connections with bytes to read: the core's, those with an emergency call and new ones; and the rest.
    readable: [VecDeque<Id>; 2],
    /// Connections with a message for which the ring of each `Urgency` had no room.
    parked: [VecDeque<Id>; 2],
    handshakes: Handshakes,
    /// Connections that have got output in this turn.
    writable: Vec<Id>,
    to_worker: [Writer; 2],

    parser: Parser,
    next_tick: Time,
    next_eviction: Time,
    next_complaint: Time,
    swept: usize,
}

impl Reactor {
    pub(super) fn new(seat: Seat, poll: Poll, mut listeners: Vec<Listener>) -> io::Result<Self> {
        for listener in &mut listeners {
            poll.registry().register(&mut listener.socket, LISTENER, Interest::READABLE)?;
        }
        let policy = Arc::clone(&seat.shared.policy());
        Ok(Self {
            to_worker: seat.door().inbound.each_ref().map(|ring| ring.writer()),
            seat,
            poll,
            policy,
            now: Time::default(),
            listeners,
            unplaced: None,
            table: Table::default(),
            most_connections: 0,
            ventures: VecDeque::new(),
            readable: Default::default(),
            parked: Default::default(),
            handshakes: Handshakes::new(),
            writable: Vec::new(),
            parser: Parser::new(),
            next_tick: Time::default(),
            next_eviction: Time::default(),
            next_complaint: Time::default(),
            swept: 0,
        })
    }

    /// Works until `stop` is set, and then writes what the workers have left.
    pub fn run(mut self, clock: impl Clock, stop: &AtomicBool) -> io::Result<()> {
        let (mut events, mut scratch) = (Events::with_capacity(MOST_EVENTS), Scratch::new());
        let mut from_workers = self.seat.door().outbound.each_ref().map(|ring| ring.reader());
        let mut pause = Duration::ZERO;
        while !stop.load(Relaxed) || !from_workers.iter().all(Reader::is_empty) {
            self.wait(&mut events, pause, &from_workers)?;
            self.seat.pulse.turns.add(1);
            self.now = clock.now();
            self.policy = Arc::clone(&self.seat.shared.policy());
            self.keep_house();
            events.iter().for_each(|event| self.notice(event));
            self.send(&mut from_workers);
            self.receive(&mut scratch);
            let has_more = self.accept() | self.shake_hands(&mut scratch, &clock);
            self.write_all();
            let is_held_up = self.to_worker.each_mut().map(Writer::flush).contains(&false)
                || self.parked.iter().any(|queue| !queue.is_empty())
                || !self.handshakes.is_empty()
                || self.unplaced.is_some();
            pause = match (has_more || self.readable.iter().any(|queue| !queue.is_empty()), is_held_up) {
                (true, _) => Duration::ZERO,
                (false, true) => RETRY,
                (false, false) => TICK,
            };
        }
        Ok(())
    }

    fn wait(&mut self, events: &mut Events, pause: Duration, from_workers: &[Reader]) -> io::Result<()> {
        let door = self.seat.door();
        let core = sched_getcpu().ok().filter(|_| self.table.len() > 0).unwrap_or(usize::MAX);
        if door.core.load(Relaxed) != core {
            door.core.store(core, Relaxed);
        }
        door.is_asleep.store(!pause.is_zero(), SeqCst);
        // Whoever adds work after this look will see the flag, and knock.
        fence(SeqCst);
        let has_work = !door.arrivals.is_empty() || !from_workers.iter().all(Reader::is_empty);
        let outcome = self.poll.poll(events, Some(if has_work { Duration::ZERO } else { pause }));
        door.is_asleep.store(false, Relaxed);
        outcome.or_else(|error| if error.kind() == io::ErrorKind::Interrupted { Ok(()) } else { Err(error) })
    }

    fn notice(&mut self, event: &Event) {
        if event.token() == LISTENER {
            return self.listeners.iter_mut().for_each(|listener| listener.is_ready = true);
        }
        let id = Id::from(event.token());
        let Some(connection) = self.table.get(id) else { return };
        connection.has_hung_up |= event.is_read_closed() || event.is_error();
        let has_input = event.is_readable() || connection.has_hung_up;
        if connection.phase == Phase::Connecting {
            self.finish_connecting(id);
        } else if event.is_writable() && connection.has_output() {
            self.writable.push(id);
        }
        if has_input {
            self.queue_for_reading(id);
        }
    }
}
