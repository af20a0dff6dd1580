//! A station's TCP and TLS connections.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, ServerConnection};

use super::{Error, Event};
use crate::config::{Site, Tls};
use crate::contain::contain;
use crate::net::Endpoint;
use crate::pipeline::{Flow, Urgency};
use crate::port::stream::{self, Channel, Output, Rest, Scratch};
use crate::sip::{Frame, Framer, Transport};
use crate::time::Time;

/// The longest message and the most connections: of strangers, and of those that we trust or have called.
const LONGEST: [usize; 2] = [64 << 10, 4 << 20];
const MOST_LINES: [usize; 2] = [64, 384];
/// What all connections may hold of unfinished messages, and each of unsent ones.
const MOST_INPUT: usize = 64 << 20;
const MOST_OUTPUT: [usize; 2] = [128 << 10, 1 << 20];
/// For a connection to be made, a message to arrive and output to move.
const MOVE_WITHIN: Duration = Duration::from_secs(10);
const SWEEP_EVERY: Duration = Duration::from_secs(1);
const MOST_NAMES: usize = 4096;
const ACCEPTS_AT_ONCE: usize = 16;

struct Line {
    flow: Flow,
    channel: Channel,
    is_trusted: bool,
    input: Vec<u8>,
    framer: Framer,
    output: Output,
    /// When it last brought a whole message, took output, or had nothing under way.
    moved: Time,
}

/// The names that servers' certificates must have. Only the older half is ever forgotten, since a call
/// connects some time after its servers were named.
#[derive(Default)]
struct Names {
    newer: HashMap<Endpoint, String>,
    older: HashMap<Endpoint, String>,
}

impl Names {
    fn insert(&mut self, server: Endpoint, name: &str) {
        if self.newer.len() >= MOST_NAMES / 2 {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(server, name.into());
    }

    fn get(&self, server: Endpoint) -> Option<&String> {
        self.newer.get(&server).or_else(|| self.older.get(&server))
    }
}

pub struct Lines {
    registry: Registry,
    site: Site,
    tls: Option<Tls>,
    /// Outranks the one in `tls`.
    pub client: Option<Arc<ClientConfig>>,
    pub fault: Option<io::Error>,
    /// Their places are their tokens.
    listeners: Vec<(TcpListener, Flow)>,
    lines: HashMap<Token, Line>,
    by_flow: HashMap<Flow, Token>,
    names: Names,
    next_token: usize,
    /// What may have more to read, and what has something to write.
    readable: BTreeSet<Token>,
    writable: BTreeSet<Token>,
    /// The flows of closed connections, until they are reported.
    closed: Vec<Flow>,
    input_bytes: usize,
    scratch: Scratch,
    now: Time,
    sweep_at: Time,
}

impl Lines {
    pub fn listen(site: &Site, tls: Option<&Tls>, registry: Registry) -> Result<Self, Error> {
        let mut listeners = Vec::new();
        for listener in 0..site.addresses.len() as u8 {
            for transport in [Transport::Tcp].into_iter().chain(site.tls_port.map(|_| Transport::Tls)) {
                let flow = Flow { listener, transport, ..Flow::default() };
                let mut socket = stream::listen(stream::host_socket(site.local(flow)), site.local(flow))?;
                registry.register(&mut socket, Token(listeners.len()), Interest::READABLE)?;
                listeners.push((socket, flow));
            }
        }
        Ok(Self {
            registry,
            site: site.clone(),
            tls: tls.cloned(),
            client: None,
            fault: None,
            next_token: listeners.len(),
            listeners,
            lines: HashMap::new(),
            by_flow: HashMap::new(),
            names: Names::default(),
            readable: BTreeSet::new(),
            writable: BTreeSet::new(),
            closed: Vec::new(),
            input_bytes: 0,
            scratch: Scratch::new(),
            now: Time::default(),
            sweep_at: Time::default(),
        })
    }

    pub fn reload(&mut self, site: &Site, tls: Option<&Tls>) {
        (self.site, self.tls) = (site.clone(), tls.cloned());
    }

    pub fn expect_name(&mut self, server: Endpoint, name: &str) {
        self.names.insert(server, name);
    }

    pub fn has(&self, flow: Flow) -> bool {
        self.by_flow.contains_key(&flow)
    }

    pub fn has_backlog(&self) -> bool {
        !self.readable.is_empty()
    }

    pub fn on_ready(&mut self, token: Token) {
        self.readable.insert(token);
        self.writable.insert(token);
    }

    /// Connects if need be.
    pub fn send(&mut self, flow: Flow, message: &[u8]) -> bool {
        let Some(token) = self.by_flow.get(&flow).copied().or_else(|| self.connect(flow).ok()) else {
            return false;
        };
        let Some(line) = self.lines.get_mut(&token) else { return false };
        let has_room = line.output.len(Urgency::Emergency) < MOST_OUTPUT[usize::from(line.is_trusted)];
        if has_room {
            if !line.is_under_way() {
                line.moved = self.now;
            }
            line.output.push(message, Urgency::Emergency);
            self.writable.insert(token);
        }
        has_room
    }

    pub fn flush(&mut self, now: Time, events: &mut VecDeque<Event>) {
        self.now = now;
        while let Some(token) = self.writable.pop_first() {
            let Some(line) = self.lines.get_mut(&token) else { continue };
            match line.channel.write(&mut line.output) {
                Ok(true) if line.input.is_empty() => line.moved = now,
                Ok(_) => {}
                Err(fault) => self.fail(token, fault),
            }
        }
        if now >= self.sweep_at {
            self.sweep_at = now + SWEEP_EVERY;
            let stuck = self.lines.iter().filter(|(_, it)| it.is_under_way() && now - it.moved > MOVE_WITHIN);
            stuck
                .map(|(token, _)| *token)
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|token| self.close(token));
            // An accept that failed for want of a descriptor gets no second event.
            self.readable.extend((0..self.listeners.len()).map(Token));
        }
        events.extend(self.closed.drain(..).map(Event::Unreachable));
    }

    /// Reads once from each that is ready.
    pub fn read(&mut self, now: Time, events: &mut VecDeque<Event>) {
        for token in std::mem::take(&mut self.readable) {
            let Some(line) = self.lines.get_mut(&token) else {
                self.accept(token);
                continue;
            };
            self.input_bytes -= line.input.capacity();
            let outcome = contain(|| line.read(&mut self.scratch, now, events));
            let outcome = outcome.unwrap_or_else(|| Err(io::Error::other("a panic")));
            self.input_bytes += line.input.capacity();
            match outcome {
                Ok(Rest::Nothing) => {}
                Ok(Rest::More) if self.input_bytes <= MOST_INPUT || line.input.is_empty() => {
                    self.on_ready(token)
                }
                Ok(Rest::More | Rest::End) => self.close(token),
                Err(fault) => self.fail(token, fault),
            }
        }
    }

    fn accept(&mut self, token: Token) {
        for _ in 0..ACCEPTS_AT_ONCE {
            let Some((listener, own)) = self.listeners.get(token.0) else { return };
            let Ok((socket, remote)) = listener.accept() else { return };
            let flow = Flow { remote: remote.into(), ..*own };
            let session = self.tls.as_ref().filter(|_| flow.transport == Transport::Tls);
            let session = session.map(|tls| ServerConnection::new(tls.for_core.clone()).map(Into::into));
            // A connection that cannot be set up is closed, which is all that its peer needs to know.
            if let Ok(session) = session.transpose() {
                let _ = self.add(socket, flow, session, self.site.trusts(flow.remote.ip));
            }
        }
        self.readable.insert(token);
    }

    fn connect(&mut self, flow: Flow) -> io::Result<Token> {
        let session = || -> io::Result<rustls::Connection> {
            let name = match self.names.get(flow.remote) {
                Some(name) => ServerName::try_from(name.clone()).map_err(io::Error::other)?,
                None => IpAddr::from(flow.remote.ip).into(),
            };
            let client = self.client.as_ref().or(self.tls.as_ref().map(|tls| &tls.client));
            Ok(ClientConnection::new(client.ok_or(ErrorKind::Unsupported)?.clone(), name)
                .map_err(io::Error::other)?
                .into())
        };
        let session = (flow.transport == Transport::Tls).then(session).transpose()?;
        let own = self.site.local(flow);
        let socket = stream::connect(stream::host_socket(own)?, own.ip(), flow.remote)?;
        self.add(socket, flow, session, true)
    }

    /// The one of its kind that has been still for longest makes room.
    fn add(
        &mut self,
        mut socket: TcpStream,
        flow: Flow,
        tls: Option<rustls::Connection>,
        is_trusted: bool,
    ) -> io::Result<Token> {
        let alike = || self.lines.iter().filter(|(_, line)| line.is_trusted == is_trusted);
        let is_full = alike().count() >= MOST_LINES[usize::from(is_trusted)];
        let stillest =
            alike().filter(|_| is_full).min_by_key(|(_, line)| line.moved).map(|(token, _)| *token);
        stillest.into_iter().chain(self.by_flow.get(&flow).copied()).for_each(|token| self.close(token));

        let token = Token(self.next_token);
        self.next_token += 1;
        self.registry.register(&mut socket, token, Interest::READABLE | Interest::WRITABLE)?;
        let mut channel = Channel::new(socket);
        tls.into_iter().for_each(|session| channel.start_tls(session));
        let (input, framer, output) = Default::default();
        self.lines.insert(token, Line { flow, channel, is_trusted, input, framer, output, moved: self.now });
        self.by_flow.insert(flow, token);
        Ok(token)
    }

    fn fail(&mut self, token: Token, fault: io::Error) {
        self.fault = Some(fault);
        self.close(token);
    }

    fn close(&mut self, token: Token) {
        if let Some(line) = self.lines.remove(&token) {
            self.input_bytes -= line.input.capacity();
            self.by_flow.remove(&line.flow);
            self.closed.push(line.flow);
        }
    }
}

impl Line {
    fn is_under_way(&self) -> bool {
        !self.input.is_empty() || !self.output.is_empty() || self.channel.is_handshaking()
    }

    fn read(&mut self, scratch: &mut Scratch, now: Time, events: &mut VecDeque<Event>) -> io::Result<Rest> {
        if !self.is_under_way() {
            self.moved = now;
        }
        let (bytes, rest) = self.channel.read(scratch, Scratch::LONGEST_READ)?;
        // The end of the stream may wait behind these bytes, and gets no event of its own.
        let rest = if rest == Rest::Nothing && !bytes.is_empty() { Rest::More } else { rest };
        self.input.extend_from_slice(bytes);
        let mut start = 0;
        loop {
            start += match self.framer.next(&self.input[start..], LONGEST[usize::from(self.is_trusted)]) {
                Frame::Gap { len, pings } => {
                    if pings > 0 && self.output.is_empty() {
                        self.output.push(b"\r\n", Urgency::Emergency);
                    }
                    len
                }
                Frame::Message { len } => {
                    events.push_back(Event::Message(self.flow, self.input[start..start + len].into()));
                    self.moved = now;
                    len
                }
                Frame::Incomplete => break,
                Frame::Broken { head } => {
                    // The head of a call is worth more than nothing.
                    events.push_back(Event::Message(self.flow, self.input[start..start + head].into()));
                    return Err(ErrorKind::InvalidData.into());
                }
            };
        }
        self.input.drain(..start);
        if self.input.is_empty() {
            self.input = Vec::new();
        }
        Ok(rest)
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;

    #[test]
    fn ten_times_the_names_for_tls() {
        let server = |number: usize| Endpoint::from(SocketAddr::from(([192, 0, 2, 1], number as u16)));
        let mut names = Names::default();
        for number in 0..10 * MOST_NAMES {
            names.insert(server(number), &number.to_string());
            assert!(names.newer.len() + names.older.len() <= MOST_NAMES);
            for recent in [0, 1, MOST_NAMES / 2].map(|age| number.saturating_sub(age)) {
                assert_eq!(names.get(server(recent)), Some(&recent.to_string()));
            }
        }
        assert_eq!(names.get(server(0)), None);
    }
}
