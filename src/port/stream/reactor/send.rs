//! From the workers to the sockets: which connection, and what becomes of a message that has none.

use super::Reactor;
use super::receive::MOST_UNREAD;
use crate::contain::contain;
use crate::net::{Endpoint, Ip};
use crate::pipeline::{Context, Flow, Policy, Urgency, proxy};
use crate::port::stream::connection::{Phase, Waits};
use crate::port::stream::output::Output;
use crate::port::stream::ring::Reader;
use crate::port::stream::table::Id;
use crate::sip::{Address, Frame, Framer, Message, Name, StartLine, Transport, Uri, Via};
use crate::telemetry::DropReason;

/// From each ring in one turn.
const MOST_BATCHES: usize = 16;
/// What may wait on one connection, of each urgency.
const MOST_FOR_CORE: usize = 8 << 20;
const MOST_FOR_ACCESS: usize = 4 << 20;
/// While the thread's buffers are over their limit.
const MOST_WHEN_SHORT: usize = 16 << 10;

impl Reactor {
    pub(super) fn send(&mut self, from_workers: &mut [Reader; 2]) {
        for (reader, urgency) in from_workers.iter_mut().zip([Urgency::Emergency, Urgency::Ordinary]) {
            for _ in 0..MOST_BATCHES {
                let taken = reader.take(usize::MAX, |messages| {
                    for message in messages {
                        if let Err(reason) = self.enqueue(message.flow, message.payload, urgency) {
                            self.bounce(message.payload, urgency, reason);
                        }
                    }
                });
                if taken == 0 {
                    break;
                }
            }
            self.write_all();
        }
    }

    fn enqueue(&mut self, flow: Flow, bytes: &[u8], urgency: Urgency) -> Result<(), DropReason> {
        let id = self.connection_for(flow, bytes, urgency).ok_or(DropReason::NoConnection)?;
        let is_short = self.table.held() > self.most_held();
        let connection = self.table.get(id).ok_or(DropReason::NoConnection)?;
        let most = match (connection.is_core, is_short) {
            (true, _) if connection.phase != Phase::Open && self.ventures.contains(&id) => MOST_UNREAD,
            (true, _) => MOST_FOR_CORE,
            (false, false) => MOST_FOR_ACCESS,
            (false, true) => MOST_WHEN_SHORT,
        };
        if connection.output.len(urgency) > most {
            return Err(DropReason::ConnectionFull);
        }
        if urgency == Urgency::Emergency
            && !(connection.is_core && connection.made_for.is_some())
            && let Some(Ok(())) = contain(|| {
                let message = self.parser.parse(bytes);
                message.map(|message| connection.calls.observe(&self.seat.shared.keys, &message, self.now))
            })
        {
            connection.show_urgency(true, self.now);
        }
        if connection.enqueue(bytes, urgency, self.now) {
            self.writable.push(id);
        }
        self.table.weigh(id, self.now);
        Ok(())
    }

    /// Each peer gets one connection for emergencies and one for the rest, so that neither TCP's buffers nor
    /// the peer's reading can put an emergency behind anything else.
    fn connection_for(&mut self, flow: Flow, bytes: &[u8], urgency: Urgency) -> Option<Id> {
        let is_response = bytes.starts_with(b"SIP/");
        let is_peer = self.policy.peer(flow).is_some();
        if (is_response || !is_peer)
            && let Some(id) = self.table.find(flow, None)
            && (is_response || !self.table.get(id)?.is_closing())
        {
            return Some(id);
        }
        self.table.find(flow, Some(urgency)).or_else(|| {
            let flow = match is_peer {
                true => flow,
                false => {
                    contain(|| listening_end(&self.policy, flow, &self.parser.parse(bytes).ok()?, urgency))??
                }
            };
            self.table.find(flow, Some(urgency)).or_else(|| self.connect(flow, urgency))
        })
    }

    pub(super) fn write_all(&mut self) {
        while let Some(id) = self.writable.pop() {
            let Some(connection) = self.table.get(id).filter(|it| it.phase != Phase::Connecting) else {
                continue;
            };
            if connection.phase == Phase::Handshaking && !connection.channel.has_tls() {
                continue;
            }
            match connection.channel.write(&mut connection.output) {
                Ok(true) => connection.output_since = self.now,
                Ok(false) => {}
                Err(error) => {
                    self.fail(id, &error);
                    continue;
                }
            }
            if connection.waits == Some(Waits::Reader)
                && connection.output.len(Urgency::Ordinary) <= MOST_UNREAD
            {
                self.resume(id);
            }
            self.table.weigh(id, self.now);
        }
    }

    /// Bounces what a closed connection has left unwritten.
    pub(super) fn give_up(&mut self, output: Output) {
        for (bytes, written, urgency) in output.into_chunks() {
            let (mut framer, mut start) = (Framer::default(), 0);
            while let frame @ (Frame::Message { len } | Frame::Gap { len, .. }) =
                framer.next(&bytes[start..], usize::MAX)
            {
                if start + len > written && matches!(frame, Frame::Message { .. }) {
                    self.bounce(&bytes[start..start + len], urgency, DropReason::NoConnection);
                }
                start += len;
            }
        }
    }

    /// Counts a message that cannot be sent, and answers it if it is a request.
    fn bounce(&mut self, bytes: &[u8], urgency: Urgency, reason: DropReason) {
        let (shared, counters) = (&*self.seat.shared, &*self.seat.counters);
        counters.count_drop(reason);
        let cx = Context { shared, policy: &self.policy, counters, now: self.now };
        let answer = || self.parser.parse(bytes).is_ok_and(|message| proxy::undelivered(&cx, &message));
        let is_lost = contain(answer).unwrap_or(true);
        counters.emergency_dropped[reason as usize].add(u64::from(is_lost && urgency == Urgency::Emergency));
    }
}

/// Where the other end of a flow listens, if the message says so and the edge may connect there
/// (RFC 3261 §18.1.1, §18.2.2). That is never at another address.
fn listening_end(policy: &Policy, flow: Flow, message: &Message<'_>, urgency: Urgency) -> Option<Flow> {
    let (host, is_request) = match message.start_line() {
        StartLine::Request { uri, .. } => {
            let next =
                message.list(Name::Route).next().and_then(Address::parse).map_or(uri, |route| route.uri);
            (Uri::parse(next).map(|uri| uri.host), true)
        }
        StartLine::Response { .. } => {
            (message.value(Name::Via).and_then(Via::split).map(|(via, _)| via.sent_by), false)
        }
    };
    let port = host.and_then(|host| host.port).unwrap_or(flow.transport.default_port());
    let named = Flow { remote: Endpoint { port, ..flow.remote }, ..flow };
    let is_there = host.and_then(|host| host.ip()).map(Ip::from) == Some(flow.remote.ip);
    let is_core = |flow: Flow| policy.is_core(flow.remote);
    match flow.transport {
        _ if policy.is_own(named.remote) => None,
        Transport::Tcp | Transport::Tls if is_core(named) && (is_there || !is_request) => Some(named),
        Transport::Tcp | Transport::Tls if is_core(flow) => Some(flow),
        // A phone has no certificate, and an ordinary response is not worth a connection.
        Transport::Tcp if is_there && (is_request || urgency == Urgency::Emergency) => Some(named),
        _ => None,
    }
}
