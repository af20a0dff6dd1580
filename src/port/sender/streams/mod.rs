//! The tester's TCP and TLS connections, on kernel sockets.

mod connection;
mod tls;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

use self::connection::Connection;
pub use self::tls::config as any_certificate;
use crate::net::{Endpoint, Ip};

const EVENTS: usize = 64;
/// A flood's message is refused while its connection has so many bytes waiting.
const MOST_UNSENT: usize = 256 << 10;
/// A source of the flood opens no more connections than one in this time.
const REOPEN_AFTER: Duration = Duration::from_millis(500);

/// Our end, and the other.
type Ends = (Endpoint, Endpoint);

pub struct Streams {
    poll: Poll,
    /// Where the tester plays the core or the E-CSCF.
    listeners: Vec<TcpListener>,
    tls: Arc<rustls::ClientConfig>,
    connections: HashMap<RawFd, Connection>,
    /// Those of the probes and the listeners. A probe's stays here until [`Self::close`], also once it has ended.
    by_ends: HashMap<Ends, RawFd>,
    /// When each source of the flood last opened a connection, and that while it lasts.
    by_source: HashMap<Ip, (Instant, Option<RawFd>)>,
    unflushed: Vec<RawFd>,
    buffer: Box<[u8]>,
    /// How many connections of the flood were ever established, and how many of them have ended.
    opened: u64,
    ended: u64,
    /// The flood's messages that found no room, or no connection.
    pub(super) refused: u64,
}

impl Streams {
    pub fn open(played: &[Endpoint]) -> io::Result<Self> {
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
        let poll = Poll::new()?;
        let listen = |&address: &Endpoint| {
            let mut listener = TcpListener::bind(SocketAddr::from(address)).map_err(|cause| {
                io::Error::other(format!("cannot listen on TCP {address}: {cause} (`ss -ltnp`)"))
            })?;
            let token = Token(listener.as_raw_fd() as usize);
            poll.registry().register(&mut listener, token, Interest::READABLE)?;
            Ok(listener)
        };
        Ok(Self {
            listeners: played.iter().map(listen).collect::<io::Result<_>>()?,
            poll,
            tls: tls::config().map_err(io::Error::other)?,
            connections: HashMap::new(),
            by_ends: HashMap::new(),
            by_source: HashMap::new(),
            unflushed: Vec::new(),
            buffer: vec![0; 1 << 16].into(),
            opened: 0,
            ended: 0,
            refused: 0,
        })
    }

    /// Opens a probe's connection, and gives our end. Only a fault of this host is an error.
    pub fn connect(&mut self, from: Ip, to: Endpoint, tls: bool) -> io::Result<Endpoint> {
        let session = tls.then(|| tls::session(&self.tls, to.ip)).transpose().map_err(io::Error::other)?;
        let (socket, ends) = dial(from, to)?;
        let fd = self.add(Connection::new(socket, ends, session))?;
        self.by_ends.insert(ends, fd);
        Ok(ends.0)
    }

    pub fn close(&mut self, ends: Ends) {
        if let Some(mut connection) = self.by_ends.remove(&ends).and_then(|fd| self.connections.remove(&fd)) {
            connection.say_goodbye();
        }
    }

    /// Queues a message, if a probe or a listener has a connection between these ends.
    pub fn send(&mut self, ends: Ends, message: &[u8]) -> bool {
        self.by_ends.get(&ends).copied().map(|fd| self.queue(fd, message)).is_some()
    }

    /// Queues a message of the flood on its source's connection.
    pub fn flood(&mut self, from: Ip, to: Endpoint, message: &[u8]) -> io::Result<()> {
        self.refused += u64::from(!self.hold(from, to, b"", message)?);
        Ok(())
    }

    /// Queues bytes on the connection of one of the flood's sources, and says whether there was room. If it has
    /// none, it opens one, which starts with `opening`.
    pub fn hold(&mut self, from: Ip, to: Endpoint, opening: &[u8], bytes: &[u8]) -> io::Result<bool> {
        let fd = match self.by_source.get(&from) {
            Some(&(_, Some(fd))) => fd,
            Some((opened, None)) if opened.elapsed() < REOPEN_AFTER => return Ok(false),
            _ => {
                let (socket, ends) = dial(from, to)?;
                let fd = self.add(Connection { of_flood: true, ..Connection::new(socket, ends, None) })?;
                self.by_source.insert(from, (Instant::now(), Some(fd)));
                self.queue(fd, opening);
                fd
            }
        };
        Ok(self.queue(fd, bytes))
    }

    /// How many connections the flood has opened so far, and how many are open.
    pub fn crowd(&self) -> (u64, u64) {
        (self.opened, self.opened - self.ended)
    }

    fn add(&mut self, mut connection: Connection) -> io::Result<RawFd> {
        let (fd, socket) = (connection.socket.as_raw_fd(), &mut connection.socket);
        socket.set_nodelay(true)?;
        self.poll.registry().register(socket, Token(fd as usize), Interest::READABLE | Interest::WRITABLE)?;
        self.connections.insert(fd, connection);
        Ok(fd)
    }

    fn queue(&mut self, fd: RawFd, bytes: &[u8]) -> bool {
        let has_room = |connection: &&mut Connection| connection.unsent.len() < MOST_UNSENT;
        let Some(connection) = self.connections.get_mut(&fd).filter(has_room) else { return false };
        // Otherwise it is in the list already, or waits for the socket to have room.
        if connection.unsent.is_empty() && !bytes.is_empty() {
            self.unflushed.push(fd);
        }
        connection.unsent.extend_from_slice(bytes);
        true
    }

    pub fn flush(&mut self) {
        for fd in self.unflushed.drain(..) {
            // A connection that has failed reports an event too, and is ended then.
            let _ = self.connections.get_mut(&fd).map(Connection::flush);
        }
    }

    /// Shows `take` the sender, receiver and text of messages, and says whether more may be waiting.
    pub fn receive(&mut self, take: &mut dyn FnMut(Endpoint, Endpoint, &[u8])) -> bool {
        let mut events = Events::with_capacity(EVENTS);
        // An interrupted look finds nothing.
        let _ = self.poll.poll(&mut events, Some(Duration::ZERO));
        for event in &events {
            let fd = event.token().0 as RawFd;
            let Some(connection) = self.connections.get_mut(&fd) else {
                while self.accept(fd).is_ok() {}
                continue;
            };
            if connection.of_flood && !event.is_write_closed() {
                self.opened += u64::from(!std::mem::replace(&mut connection.counted, true));
            }
            let has_news = event.is_readable() || event.is_error();
            let read = if has_news { connection.read(&mut self.buffer, take) } else { Ok(()) };
            if read.and_then(|()| connection.flush()).is_err() {
                self.end(fd);
            }
        }
        events.iter().count() == EVENTS
    }

    fn accept(&mut self, fd: RawFd) -> io::Result<()> {
        let listener =
            self.listeners.iter().find(|it| it.as_raw_fd() == fd).ok_or(io::ErrorKind::NotFound)?;
        let (stream, remote) = listener.accept()?;
        let ends = (stream.local_addr()?.into(), remote.into());
        let fd = self.add(Connection { accepted: true, ..Connection::new(stream, ends, None) })?;
        self.by_ends.insert(ends, fd);
        Ok(())
    }

    fn end(&mut self, fd: RawFd) {
        let Some(connection) = self.connections.get(&fd) else { return };
        let (ends, counted) = (connection.ends, connection.counted);
        if connection.of_flood {
            self.connections.remove(&fd);
            self.by_source.entry(ends.0.ip).and_modify(|(_, fd)| *fd = None);
            self.ended += u64::from(counted);
        } else if connection.accepted {
            self.close(ends);
        }
    }
}

/// Readable when [`Streams::receive`] has work.
impl AsRawFd for Streams {
    fn as_raw_fd(&self) -> RawFd {
        self.poll.as_raw_fd()
    }
}

fn dial(from: Ip, to: Endpoint) -> io::Result<(TcpStream, Ends)> {
    let own = SocketAddr::new(from.into(), 0);
    let socket = Socket::new(Domain::for_address(own), Type::STREAM.nonblocking(), None)
        .map_err(|cause| io::Error::other(format!("{cause}; each connection takes a file (`ulimit -Hn`)")))?;
    if own.is_ipv6() {
        // IPv6 will not otherwise bind to an address that is local by a route alone.
        socket.set_freebind_v6(true)?;
    }
    socket.bind(&own.into())?;
    let own = socket.local_addr()?.as_socket().unwrap_or(own);
    // The outcome comes as an event.
    let _ = socket.connect(&SocketAddr::from(to).into());
    Ok((TcpStream::from_std(socket.into()), (own.into(), to)))
}
