//! SIP over the host's UDP, TCP and TLS, for a role that has one thread and is no edge.

mod lines;

use std::collections::VecDeque;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{self, Receiver};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};

use self::lines::Lines;
use super::socket::{BindError, SocketPort, Sockets};
use super::{Load, Port};
use crate::config::{Site, Tls};
use crate::net::Endpoint;
use crate::pipeline::{Egress, Flow, Urgency};
use crate::sip::{Name, Parser, Via};
use crate::telemetry::Counters;
use crate::time::Time;

/// For all that needs no telling apart: the UDP sockets, and other threads.
const ANY: Token = Token(usize::MAX);

/// After a burst that emptied the queue. Messages then share their system calls, and wake nobody.
const GATHER_FOR: Duration = Duration::from_micros(100);

pub enum Event {
    Message(Flow, Vec<u8>),
    /// An ICMP error, a connection that has ended, or a message that could not be sent.
    Unreachable(Flow),
}

/// A station whose sockets are bound, and that can still move to its thread.
pub struct Bound {
    poll: Poll,
    sockets: Sockets,
    lines: Lines,
    pub waker: Arc<Waker>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Bound {
    pub fn new(site: &Site, tls: Option<&Tls>) -> Result<Self, Error> {
        let (poll, sockets) = (Poll::new()?, Sockets::bind(site.addresses.iter().copied(), 1)?);
        for descriptor in sockets.descriptors() {
            poll.registry().register(&mut SourceFd(&descriptor), ANY, Interest::READABLE)?;
        }
        let lines = Lines::listen(site, tls, poll.registry().try_clone()?)?;
        Ok(Self { waker: Waker::new(poll.registry(), ANY)?.into(), poll, sockets, lines })
    }

    pub fn open(self, counters: Arc<Counters>) -> Station {
        let (report, unreachable) = channel::unbounded();
        Station {
            udp: self.sockets.port(0, counters, move |target| _ = report.send(target)),
            poll: self.poll,
            ready: Events::with_capacity(256),
            lines: self.lines,
            unreachable,
            events: VecDeque::new(),
            load: Load::Idle,
        }
    }
}

pub struct Station {
    poll: Poll,
    ready: Events,
    udp: SocketPort,
    lines: Lines,
    unreachable: Receiver<Endpoint>,
    events: VecDeque<Event>,
    load: Load,
}

impl Station {
    /// Sends what waits, sleeps until something comes or for `limit`, and reads a burst.
    pub fn turn(&mut self, limit: Duration, now: Time) -> io::Result<()> {
        self.udp.flush();
        self.lines.flush(now, &mut self.events);
        if self.load == Load::Drained && !self.lines.has_backlog() {
            std::thread::sleep(GATHER_FOR.min(limit));
        }
        // Only a read that finds nothing shows that no datagram waits behind an error.
        let is_busy = self.load != Load::Idle || self.lines.has_backlog() || !self.events.is_empty();
        match self.poll.poll(&mut self.ready, Some(if is_busy { Duration::ZERO } else { limit })) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        let mut has_errors = false;
        for event in &self.ready {
            match event.token() {
                ANY => has_errors |= event.is_error(),
                token => self.lines.on_ready(token),
            }
        }
        if has_errors {
            self.udp.read_errors();
        }
        self.load = self.udp.receive(now, |burst| {
            self.events.extend(burst.iter().map(|it| Event::Message(it.flow, it.payload.into())));
        });
        self.events
            .extend(self.unreachable.try_iter().map(|target| Event::Unreachable(Flow::udp(0, target))));
        self.lines.read(now, &mut self.events);
        Ok(())
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Says whether it was taken. It leaves at the next turn.
    #[must_use]
    pub fn send(&mut self, flow: Flow, message: &[u8]) -> bool {
        let is_taken = match flow.transport.is_stream() {
            true if self.is_connected(flow) => self.lines.send(flow, message),
            true => self.lines.send(listening_end(flow, message), message),
            false => self.udp.send(flow, message, Urgency::Emergency).is_ok(),
        };
        self.events.extend((!is_taken).then_some(Event::Unreachable(flow)));
        is_taken
    }

    pub fn is_connected(&self, flow: Flow) -> bool {
        flow.transport.is_stream() && self.lines.has(flow)
    }

    /// Tells it which name the certificate of a server has to have (RFC 5922 §7.3). Otherwise it is the address.
    pub fn expect_name(&mut self, server: Endpoint, name: &str) {
        self.lines.expect_name(server, name);
    }

    /// Makes its own TLS connections with these settings, for which it needs no certificate.
    pub fn connect_with(&mut self, tls: Arc<rustls::ClientConfig>) {
        self.lines.client = Some(tls);
    }

    /// The error that last ended a connection.
    pub fn take_fault(&mut self) -> Option<io::Error> {
        self.lines.fault.take()
    }

    /// Ends a turn when something arrives at a socket that the caller reads.
    pub fn wake_for(&self, socket: &impl AsRawFd) -> io::Result<()> {
        self.poll.registry().register(&mut SourceFd(&socket.as_raw_fd()), ANY, Interest::READABLE)
    }

    /// Takes up new networks and certificates.
    pub fn reload(&mut self, site: &Site, tls: Option<&Tls>) {
        self.lines.reload(site, tls);
    }
}

/// A response whose connection has gone goes to the port in its Via (RFC 3261 §18.2.2).
fn listening_end(flow: Flow, message: &[u8]) -> Flow {
    let mut parser = Parser::new();
    let response = parser.parse(message).ok().filter(|_| message.starts_with(b"SIP/"));
    let via = response.and_then(|response| Via::split(response.value(Name::Via)?));
    let port = via.map(|(via, _)| via.sent_by.port.unwrap_or(flow.transport.default_port()));
    Flow { remote: Endpoint { port: port.unwrap_or(flow.remote.port), ..flow.remote }, ..flow }
}
