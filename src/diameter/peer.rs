//! The connection to one peer: capabilities, watchdog and reconnection (RFC 6733 §5).

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tracing::{info, warn};

use super::dictionary::*;
use super::{Header, Message, Writer};
use crate::time::Time;

/// Tw (RFC 3539 §3.4.1).
const IDLE_FOR: Duration = Duration::from_secs(30);
/// A call cannot wait for Tw, so silence after a request starts the watchdog early.
const SILENT_FOR: Duration = Duration::from_secs(1);
/// For the answer to a watchdog, and to the capabilities.
const PATIENCE: Duration = Duration::from_secs(2);
/// Tc starts short, and doubles with each failure.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// After a peer has said that it is busy or does not want us (§5.4.3).
const UNWANTED_PAUSE: Duration = Duration::from_secs(30);
const REBOOTING: u32 = 0;
/// With this much unsent no new request is taken, and with four times as much the peer is given up.
const BACKLOG: usize = 256 << 10;
const READ_AT_ONCE: usize = 32 << 10;

/// Its reads and writes never wait, also while it is still connecting.
pub trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

pub trait Dial: Send {
    /// Starts a connection, and gives our address on it.
    fn dial(&mut self, address: SocketAddr) -> io::Result<(Box<dyn Stream>, IpAddr)>;
}

/// Who we are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub host: String,
    pub realm: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Closed {
        until: Time,
    },
    WaitCea {
        until: Time,
    },
    /// The watchdog asks when this is `due`.
    Open {
        due: Time,
    },
    WaitDwa {
        until: Time,
    },
}

pub struct Peer {
    pub address: SocketAddr,
    pub origin: Origin,
    state: State,
    stream: Option<Box<dyn Stream>>,
    unread: Vec<u8>,
    unsent: Vec<u8>,
    opened: Time,
    /// Since it last answered anything but its capabilities.
    failures: u32,
    last_id: u32,
}

impl Peer {
    /// `seed` must differ from one start to the next, since identifiers are not to repeat (§3).
    pub fn new(address: SocketAddr, origin: Origin, seed: u32) -> Self {
        Self {
            address,
            origin,
            state: State::Closed { until: Time::default() },
            stream: None,
            unread: Vec::new(),
            unsent: Vec::new(),
            opened: Time::default(),
            failures: 0,
            last_id: seed,
        }
    }

    /// Since when it is open, if it is. That tells one connection from the next.
    pub fn opened(&self) -> Option<Time> {
        matches!(self.state, State::Open { .. } | State::WaitDwa { .. }).then_some(self.opened)
    }

    pub fn takes_requests(&self) -> bool {
        self.opened().is_some() && self.unsent.len() < BACKLOG
    }

    /// Reads, and runs the timers. Gives the messages of the application, one after the other.
    pub fn poll(&mut self, dial: &mut dyn Dial, now: Time) -> Vec<u8> {
        let mut messages = Vec::new();
        if let Err(why) = self.receive(&mut messages, now).and_then(|()| self.tick(dial, now)) {
            self.fail(&why, now);
        }
        messages
    }

    /// Sends a request in a session, and gives the identifier that its answer will have.
    pub fn request(&mut self, command: u32, session: &str, rest: &Writer, now: Time) -> u32 {
        if let State::Open { due } = &mut self.state {
            *due = (now + SILENT_FOR).min(*due);
        }
        let mut avps = Writer::default();
        avps.bytes(SESSION_ID, session).number(AUTH_APPLICATION_ID, RX).append(&self.signed()).append(rest);
        self.ask(command, RX, &avps)
    }

    /// §6.2.
    pub fn answer(&mut self, request: &Message<'_>, code: u32) {
        if self.stream.is_none() {
            return;
        }
        let mut avps = Writer::default();
        request.avps.get(SESSION_ID).into_iter().for_each(|id| _ = avps.bytes(SESSION_ID, id));
        avps.number(RESULT_CODE, code).append(&self.signed());
        request.avps.all(PROXY_INFO).for_each(|info| _ = avps.bytes(PROXY_INFO, info));
        let error = if result::PROTOCOL_ERRORS.contains(&code) { Header::ERROR } else { 0 };
        let flags = request.header.flags & Header::PROXIABLE | error;
        Header { flags, ..request.header }.emit(&avps, &mut self.unsent);
    }

    /// Writes as much as the connection takes now.
    pub fn flush(&mut self, now: Time) {
        if let Err(error) = self.write() {
            self.fail(&error, now);
        }
    }

    /// Says goodbye (§5.4), and does not wait for the answer.
    pub fn leave(mut self) {
        if self.opened().is_some() {
            self.ask(command::DISCONNECT_PEER, 0, self.signed().number(DISCONNECT_CAUSE, REBOOTING));
            let _ = self.write();
        }
    }

    fn signed(&self) -> Writer {
        let mut avps = Writer::default();
        avps.bytes(ORIGIN_HOST, &self.origin.host).bytes(ORIGIN_REALM, &self.origin.realm);
        avps
    }

    fn ask(&mut self, command: u32, application: u32, avps: &Writer) -> u32 {
        self.last_id = self.last_id.wrapping_add(1);
        let flags = Header::REQUEST | if application == RX { Header::PROXIABLE } else { 0 };
        Header { flags, command, application, hop_by_hop: self.last_id, end_to_end: self.last_id }
            .emit(avps, &mut self.unsent);
        self.last_id
    }

    fn write(&mut self) -> io::Result<()> {
        let Some(stream) = self.stream.as_mut().filter(|_| !self.unsent.is_empty()) else { return Ok(()) };
        let written = unless_busy(stream.write(&self.unsent))?;
        self.unsent.drain(..written.unwrap_or(0));
        if self.unsent.len() > 4 * BACKLOG { Err(io::Error::other("it does not read")) } else { Ok(()) }
    }

    fn receive(&mut self, messages: &mut Vec<u8>, now: Time) -> io::Result<()> {
        let Some(stream) = &mut self.stream else { return Ok(()) };
        let mut chunk = [0; READ_AT_ONCE];
        let bytes = match unless_busy(stream.read(&mut chunk))? {
            None => return Ok(()),
            Some(0) => return Err(io::Error::other("it closed the connection")),
            Some(len) => [&self.unread, &chunk[..len]].concat(),
        };
        let mut unread = &bytes[..];
        while let Some((message, rest)) =
            Message::parse(unread).map_err(|_| io::Error::other("what it sent is not Diameter"))?
        {
            if self.hear(&message, now)? {
                messages.extend(&unread[..unread.len() - rest.len()]);
            }
            unread = rest;
        }
        self.unread = unread.into();
        Ok(())
    }

    /// Says whether the message is for the application.
    fn hear(&mut self, message: &Message<'_>, now: Time) -> io::Result<bool> {
        let (header, was_open) = (message.header, self.opened().is_some());
        if !was_open {
            let code = message.result();
            if header.command != command::CAPABILITIES_EXCHANGE || code != result::SUCCESS {
                return Err(io::Error::other(format!("it refused our capabilities with result {code}")));
            }
            info!("PCRF {} is up", self.address);
            self.opened = now;
        }
        self.state = State::Open { due: now + IDLE_FOR };
        match (header.command, header.is_request()) {
            _ if !was_open => {}
            (command::DEVICE_WATCHDOG, true) => self.answer(message, result::SUCCESS),
            (command::DISCONNECT_PEER, true) => {
                self.answer(message, result::SUCCESS);
                self.write()?;
                let is_rebooting = message.avps.number(DISCONNECT_CAUSE) == Some(REBOOTING);
                let kind = if is_rebooting { ErrorKind::Other } else { ErrorKind::ResourceBusy };
                return Err(io::Error::new(kind, "it asked to disconnect"));
            }
            (_, true) if header.application != RX => self.answer(message, result::COMMAND_UNSUPPORTED),
            (_, true) => return Ok(true),
            (_, false) => {
                self.failures = 0;
                return Ok(header.application == RX);
            }
        }
        Ok(false)
    }

    fn tick(&mut self, dial: &mut dyn Dial, now: Time) -> io::Result<()> {
        match self.state {
            State::Closed { until } if until <= now => {
                let (stream, local) = dial.dial(self.address)?;
                (self.stream, self.state) = (Some(stream), State::WaitCea { until: now + PATIENCE });
                self.ask(command::CAPABILITIES_EXCHANGE, 0, &self.capabilities(local));
            }
            State::Open { due } if due <= now => {
                self.state = State::WaitDwa { until: now + PATIENCE };
                self.ask(command::DEVICE_WATCHDOG, 0, &self.signed());
            }
            State::WaitCea { until } | State::WaitDwa { until } if until <= now => {
                return Err(io::Error::other("it does not answer"));
            }
            State::Closed { .. } | State::WaitCea { .. } | State::Open { .. } | State::WaitDwa { .. } => {}
        }
        Ok(())
    }

    /// §5.3.1. It has no Origin-State-Id: calls outlast a restart, and a new value would end their bearers (§8.16).
    fn capabilities(&self, local: IpAddr) -> Writer {
        let address = match local {
            IpAddr::V4(ip) => [&[0, 1], &ip.octets()[..]].concat(),
            IpAddr::V6(ip) => [&[0, 2], &ip.octets()[..]].concat(),
        };
        let mut avps = self.signed();
        avps.bytes(HOST_IP_ADDRESS, address).number(VENDOR_ID, 0).bytes(PRODUCT_NAME, "sosedge");
        avps.number(SUPPORTED_VENDOR_ID, TGPP).number(SUPPORTED_VENDOR_ID, ETSI);
        avps.group(VENDOR_SPECIFIC_APPLICATION_ID, |it| {
            it.number(VENDOR_ID, TGPP).number(AUTH_APPLICATION_ID, RX)
        });
        avps
    }

    fn fail(&mut self, why: &io::Error, now: Time) {
        if self.failures == 0 || self.opened().is_some() {
            warn!("PCRF {} is down: {why}", self.address);
        }
        let pause = match why.kind() {
            ErrorKind::ResourceBusy => UNWANTED_PAUSE,
            _ => LONGEST_PAUSE.min(FIRST_PAUSE.saturating_mul(2u32.saturating_pow(self.failures))),
        };
        self.failures = self.failures.saturating_add(1);
        self.state = State::Closed { until: now + pause };
        (self.stream, self.unread, self.unsent) = (None, Vec::new(), Vec::new());
    }
}

fn unless_busy(outcome: io::Result<usize>) -> io::Result<Option<usize>> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(None),
        outcome => outcome.map(Some),
    }
}
