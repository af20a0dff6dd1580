//! The `socket` driver: kernel UDP sockets, for machines without DPDK or root.

mod bind;
mod outbox;
pub(super) mod sys;
#[cfg(test)]
mod tests;

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

pub use self::bind::BindError;
use self::bind::Bound;
use self::outbox::Outbox;
use self::sys::Inbox;
use super::{Load, Port};
use crate::net::Endpoint;
use crate::pipeline::{BURST, Datagram, Egress, Flow, Urgency};
use crate::telemetry::{Counters, DropReason};
use crate::time::Time;

/// The most that a UDP header can announce, less itself.
const LONGEST_PAYLOAD: usize = 65_535 - 8;

/// Every listener's sockets, one for each worker.
pub struct Sockets {
    listeners: Vec<Vec<Arc<Bound>>>,
}

impl Sockets {
    /// `addresses` are those of `Config::listeners`, in order.
    pub fn bind(addresses: impl IntoIterator<Item = SocketAddr>, workers: usize) -> Result<Self, BindError> {
        let group = |address| Ok(Bound::group(address, workers)?.into_iter().map(Arc::new).collect());
        let sockets = Self { listeners: addresses.into_iter().map(group).collect::<Result<_, _>>()? };
        if sockets.listeners.iter().flatten().any(|bound| bound.is_cramped()) {
            tracing::warn!(
                "the receive buffers are too small to ride out a flood; \
                 run `sysctl net.core.rmem_max=33554432`, or grant CAP_NET_ADMIN"
            );
        }
        Ok(sockets)
    }

    /// One worker's share. `unreachable` hears of each target about which an ICMP error comes.
    pub fn port(
        &self,
        worker: usize,
        counters: Arc<Counters>,
        unreachable: impl Fn(Endpoint) + 'static,
    ) -> SocketPort {
        let sockets: Vec<_> = self.listeners.iter().map(|group| Arc::clone(&group[worker])).collect();
        SocketPort {
            poll_entries: sockets.iter().map(|bound| bound.poll_entry()).collect(),
            reads: vec![BURST; sockets.len()],
            sockets,
            inbox: Inbox::new(LONGEST_PAYLOAD),
            emergencies: Outbox::new(Urgency::Emergency),
            ordinary: Outbox::new(Urgency::Ordinary),
            errors: Inbox::new(0),
            errors_waiting: false,
            unreachable: Box::new(unreachable),
            counters,
        }
    }

    pub(super) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.listeners.iter().flatten().map(|bound| bound.socket.as_raw_fd())
    }

    /// How often Linux found one of this listener's receive buffers full.
    pub fn missed(&self, listener: usize) -> u64 {
        self.listeners[listener].iter().map(|bound| sys::drops(&bound.socket)).sum()
    }
}

pub struct SocketPort {
    /// By listener.
    sockets: Vec<Arc<Bound>>,
    poll_entries: Vec<libc::pollfd>,
    /// How many messages to ask each socket for: fewer while each holds many datagrams.
    reads: Vec<usize>,
    inbox: Box<Inbox>,
    emergencies: Outbox,
    ordinary: Outbox,
    errors: Box<Inbox>,
    errors_waiting: bool,
    unreachable: Box<dyn Fn(Endpoint)>,
    counters: Arc<Counters>,
}

impl SocketPort {
    fn receive_from(&mut self, listener: usize, triage: &mut impl FnMut(&[Datagram<'_>])) -> Load {
        let (bound, asked) = (&self.sockets[listener], self.reads[listener]);
        let messages = match self.inbox.read(&bound.socket, asked, 0) {
            Ok(messages) => messages,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Load::Idle,
            Err(_) => {
                self.errors_waiting = true;
                return Load::Drained;
            }
        };
        let (count, own) = (messages.len(), Endpoint::from(bound.address));
        let mut burst = [Datagram::default(); BURST];
        let (mut filled, mut received) = (0, 0);
        for message in messages {
            let flow = Flow::udp(listener as u8, message.peer);
            let size = message.note.map_or(message.bytes.len(), |size| size as usize).max(1);
            let datagrams = message.bytes.len().div_ceil(size).max(1);
            received += datagrams;
            if !flow.remote.ip.is_unicast() || flow.remote.port == 0 || flow.remote == own {
                self.counters.dropped[DropReason::BadSource as usize].add(datagrams as u64);
                continue;
            }
            // An empty datagram has no chunk.
            for payload in message.bytes.chunks(size).chain([&[][..]]).take(datagrams) {
                burst[filled] = Datagram { flow, payload, ..Datagram::default() };
                filled += 1;
                if filled == BURST {
                    triage(&burst);
                    filled = 0;
                }
            }
        }
        if filled > 0 {
            triage(&burst[..filled]);
        }
        self.counters.rx_packets.add(received as u64);
        self.reads[listener] = (2 * BURST * count / received.max(1)).clamp(2, BURST);
        if count == asked { Load::Backlog } else { Load::Drained }
    }

    /// Reads a burst of ICMP errors from each socket. If more wait, Linux fails the next call again.
    #[cold]
    pub(super) fn read_errors(&mut self) {
        self.errors_waiting = false;
        for bound in &self.sockets {
            let Ok(errors) = self.errors.read(&bound.socket, BURST, libc::MSG_ERRQUEUE) else { continue };
            // "Packet too big" shows a narrow path, not a dead target.
            let dead_ends = errors.filter(|error| error.note != Some(libc::EMSGSIZE as u32));
            dead_ends.for_each(|error| (self.unreachable)(error.peer));
        }
    }

    fn outbox(&mut self, urgency: Urgency) -> &mut Outbox {
        match urgency {
            Urgency::Emergency => &mut self.emergencies,
            Urgency::Ordinary => &mut self.ordinary,
        }
    }
}

impl Egress for SocketPort {
    fn send(&mut self, flow: Flow, payload: &[u8], urgency: Urgency) -> Result<(), DropReason> {
        const IPV4_HEADER: usize = 20;

        let ipv4 = flow.remote.ip.is_v4();
        if self.sockets.get(usize::from(flow.listener)).is_none_or(|bound| bound.address.is_ipv4() != ipv4) {
            return Err(DropReason::NoRoute);
        }
        if payload.len() > LONGEST_PAYLOAD - if ipv4 { IPV4_HEADER } else { 0 } {
            return Err(DropReason::TooLarge);
        }
        if !self.outbox(urgency).has_room(payload.len()) {
            self.flush();
        }
        self.outbox(urgency).push(flow, payload);
        Ok(())
    }
}

impl Port for SocketPort {
    fn receive(&mut self, _: Time, mut triage: impl FnMut(&[Datagram<'_>])) -> Load {
        if self.errors_waiting {
            self.read_errors();
        }
        let loads = (0..self.sockets.len()).map(|listener| self.receive_from(listener, &mut triage));
        loads.max().unwrap_or(Load::Idle)
    }

    fn flush(&mut self) {
        self.errors_waiting |= self.emergencies.flush(&self.sockets, &self.counters);
        self.errors_waiting |= self.ordinary.flush(&self.sockets, &self.counters);
    }

    fn rest(&mut self, limit: Duration) {
        sys::wait(&mut self.poll_entries, limit);
        self.errors_waiting |= self.poll_entries.iter().any(|entry| entry.revents & libc::POLLERR != 0);
    }
}
