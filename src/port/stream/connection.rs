//! One connection's state, and when it has been too slow.

use std::time::Duration;

use mio::net::TcpStream;

use super::calls::Calls;
use super::channel::Channel;
use super::output::Output;
use crate::pipeline::{Datagram, Flow, Origin, Policy, Shared, Urgency};
use crate::port::Tracked;
use crate::sip::{Framer, Transport};
use crate::telemetry::CloseReason;
use crate::time::Time;

/// Time for one lost SYN.
const CONNECT_WITHIN: Duration = Duration::from_secs(3);
const HANDSHAKE_WITHIN: Duration = Duration::from_secs(10);
/// For a message to arrive, and for a peer to take any of ours. By then its transaction is over (64 × T1).
const MOVE_WITHIN: Duration = Duration::from_secs(32);
/// A connection that we made is closed after this long without a message.
const UNUSED_FOR: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Connecting,
    Handshaking,
    Open,
    /// Nothing more is read, but responses are still written.
    Closing {
        at: Time,
        reason: CloseReason,
    },
}

/// What a connection waits for, while its socket has bytes and is not read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waits {
    /// In one of the reactor's queues.
    Turn,
    /// The same, with its key in that of the handshakes.
    Handshake(super::reactor::Turn),
    /// Its peer is to take its responses before it sends more.
    Reader,
}

pub struct Connection {
    pub channel: Channel,
    pub flow: Flow,
    /// What we made it for; none if we accepted it.
    pub made_for: Option<Urgency>,
    pub phase: Phase,
    pub is_core: bool,
    /// The port that its first request named in Via.
    pub via_port: Option<u16>,
    /// How many of its messages were plainly no SIP.
    pub junk: u8,
    pub tracked: Option<Tracked>,
    pub calls: Calls,

    pub waits: Option<Waits>,
    /// The peer has closed, so even a short read is not the last.
    pub has_hung_up: bool,
    /// What has been read and is not yet with the worker, and since when.
    pub input: Vec<u8>,
    pub input_since: Time,
    pub framer: Framer,
    pub output: Output,
    /// When output last left, or began to wait.
    pub output_since: Time,
    /// When it was opened, or last brought a message or a ping.
    pub heard: Time,
}

impl Connection {
    pub fn new(socket: TcpStream, flow: Flow, made_for: Option<Urgency>, policy: &Policy, now: Time) -> Self {
        let mut connection = Self {
            channel: Channel::new(socket),
            flow,
            made_for,
            phase: match (made_for, flow.transport) {
                (Some(_), _) => Phase::Connecting,
                (None, Transport::Tls) => Phase::Handshaking,
                (None, _) => Phase::Open,
            },
            is_core: false,
            via_port: None,
            junk: 0,
            tracked: None,
            calls: Calls::default(),
            waits: None,
            has_hung_up: false,
            input: Vec::new(),
            input_since: now,
            framer: Framer::default(),
            output: Output::default(),
            output_since: now,
            heard: now,
        };
        connection.find_side(policy);
        connection
    }

    pub fn message<'a>(&self, payload: &'a [u8]) -> Datagram<'a> {
        Datagram { flow: self.flow, via_port: self.via_port.unwrap_or(0), payload, ..Datagram::default() }
    }

    pub fn find_side(&mut self, policy: &Policy) {
        self.is_core = policy.origin(&self.message(&[])) == Origin::Core;
    }

    pub fn is_closing(&self) -> bool {
        matches!(self.phase, Phase::Closing { .. })
    }

    /// Whether it must stay, whoever needs the room.
    pub fn is_protected(&self, now: Time) -> bool {
        self.is_core || self.calls.any(now)
    }

    pub fn is_registered(&self, shared: &Shared, now: Time) -> bool {
        let mut flows = [self.flow].into_iter().chain(self.message(&[]).twin());
        self.flow.transport.is_protected() || flows.any(|flow| shared.has_registration(flow, now))
    }

    /// Has the companion serve it first for as long as it is for emergencies.
    pub fn show_urgency(&mut self, is_calling: bool, now: Time) {
        if let Some(tracked) = &mut self.tracked {
            tracked.set_emergency(
                is_calling || self.made_for == Some(Urgency::Emergency) || self.calls.any(now),
            );
        }
    }

    /// The memory that its peer makes it hold.
    pub fn held(&self) -> usize {
        let output = self.output.len(Urgency::Emergency) + self.output.len(Urgency::Ordinary);
        if self.is_core { 0 } else { self.input.capacity() + output + self.channel.held() }
    }

    /// Says whether it has to be written now. Otherwise it already waits for its socket or its turn.
    pub fn enqueue(&mut self, message: &[u8], urgency: Urgency, now: Time) -> bool {
        let was_empty = self.output.is_empty();
        if was_empty {
            self.output_since = now;
        }
        self.output.push(message, urgency);
        was_empty
    }

    pub fn has_output(&self) -> bool {
        !self.output.is_empty() || self.channel.wants_write()
    }

    pub fn overdue(&self, now: Time) -> Option<CloseReason> {
        let waits_for_us = self.waits == Some(Waits::Turn);
        match self.phase {
            Phase::Connecting => (now - self.heard > CONNECT_WITHIN).then_some(CloseReason::Unreachable),
            Phase::Handshaking => (now - self.heard > HANDSHAKE_WITHIN).then_some(CloseReason::Handshake),
            Phase::Closing { at, reason } => (now >= at).then_some(reason),
            Phase::Open
                if !self.input.is_empty() && !waits_for_us && now - self.input_since > MOVE_WITHIN =>
            {
                Some(CloseReason::SlowSender)
            }
            Phase::Open if self.has_output() && now - self.output_since > MOVE_WITHIN => {
                Some(CloseReason::SlowReader)
            }
            Phase::Open => {
                let is_unused =
                    self.made_for.is_some() && now - self.heard.max(self.output_since) > UNUSED_FOR;
                (is_unused && !self.calls.any(now)).then_some(CloseReason::Unused)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    /// The second in which a connection is closed, and why, if nothing more happens for an hour.
    fn end(
        transport: Transport,
        made_for: Option<Urgency>,
        change: fn(&mut Connection),
    ) -> Option<(u64, CloseReason)> {
        let text = "port = [{ addresses = ['192.0.2.1'] }]\nemergency.ecscf = ['192.0.2.3']";
        let policy = Policy::new(&crate::config::parse(text, ".".as_ref()).unwrap(), None);
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let mut connection = Connection::new(
            socket,
            Flow { transport, ..Flow::default() },
            made_for,
            &policy,
            Time::default(),
        );
        change(&mut connection);
        (0..3600).find_map(|second| {
            Some((second, connection.overdue(Time::default() + Duration::from_secs(second))?))
        })
    }

    #[test]
    fn whatever_is_unfinished_has_a_deadline_and_an_idle_phone_has_none() {
        use {CloseReason::*, Transport::*};
        assert_eq!(end(Tcp, None, |_| ()), None);
        assert_eq!(end(Tls, None, |_| ()), Some((11, Handshake)));
        assert_eq!(end(Tcp, None, |it| it.input.push(b'I')), Some((33, SlowSender)));
        assert_eq!(
            end(Tcp, None, |it| it.output.push(b"SIP/2.0", Urgency::Ordinary)),
            Some((33, SlowReader))
        );
        assert_eq!(end(Tcp, Some(Urgency::Ordinary), |_| ()), Some((4, Unreachable)));
        assert_eq!(end(Tcp, Some(Urgency::Ordinary), |it| it.phase = Phase::Open), Some((601, Unused)));
    }
}
