//! How connections begin and end, and the limits on how many there are.

use std::io::{self, ErrorKind};
use std::time::Duration;

use mio::Interest;
use mio::net::TcpStream;

use super::{Reactor, TICK};
use crate::net::{Endpoint, Ip};
use crate::pipeline::{Flow, Urgency};
use crate::port::stream::connection::{Connection, Phase, Waits};
use crate::port::stream::most_connections;
use crate::port::stream::table::Id;
use crate::sip::Transport;
use crate::telemetry::CloseReason;

/// From each listener in one turn.
const MOST_ACCEPTS: usize = 32;
const MOST_VENTURES: usize = 128;
const MOST_EVICTED_IN_A_TICK: usize = 256;
const SWEPT_IN_A_TICK: usize = 1 << 15;
/// For the buffers of all connections but the core's, and the least that one thread gets of it.
const MOST_HELD: usize = 64 << 20;
const LEAST_SHARE: usize = 16 << 20;
const EVICT_EVERY: Duration = Duration::from_millis(5);
/// A peer that closes so soon after we wrote may not have read it.
const IN_FLIGHT_FOR: Duration = Duration::from_secs(1);
const COMPLAIN_EVERY: Duration = Duration::from_secs(30);

impl Reactor {
    /// Says whether more can be accepted at once.
    pub(super) fn accept(&mut self) -> bool {
        if let Some((socket, flow)) = self.unplaced.take() {
            self.hand_over(socket, flow);
        }
        for place in 0..self.listeners.len() {
            for _ in 0..MOST_ACCEPTS {
                let listener = &mut self.listeners[place];
                match (listener.is_ready && self.unplaced.is_none()).then(|| listener.socket.accept()) {
                    Some(Ok((socket, remote))) => {
                        let (listener, transport) = (listener.number, listener.transport);
                        self.hand_over(socket, Flow { listener, transport, remote: remote.into() });
                    }
                    Some(Err(error)) if error.kind() == ErrorKind::ConnectionAborted => {}
                    // If the host has run out of something, the next tick tries again.
                    Some(Err(_)) => listener.is_ready = false,
                    None => break,
                }
            }
        }
        self.listeners.rotate_left(usize::from(self.unplaced.is_some()));
        for _ in 0..self.seat.door().arrivals.len() {
            if let Some((socket, flow)) = self.seat.door().arrivals.pop() {
                self.admit(socket, flow);
            }
        }
        self.unplaced.is_none() && self.listeners.iter().any(|listener| listener.is_ready)
    }

    fn hand_over(&mut self, socket: TcpStream, flow: Flow) {
        let owner = self.seat.doors.owner(flow.remote.ip);
        if owner == self.seat.number {
            return self.admit(socket, flow);
        }
        let door = &self.seat.doors.all[owner];
        self.unplaced = door.arrivals.push((socket, flow)).err();
        door.knock();
    }

    fn admit(&mut self, socket: TcpStream, flow: Flow) {
        // The kernel has let it go, or it would not have taken this one.
        if let Some(earlier) = self.table.find(flow, None) {
            self.close(earlier, CloseReason::Reset);
        }
        if !self.make_room(flow.remote.ip) || self.insert(socket, flow, None).is_err() {
            self.count_close(CloseReason::Refused);
        }
    }

    /// Starts a connection. Those to the configured peers need no room: descriptors are kept for them.
    pub(super) fn connect(&mut self, flow: Flow, urgency: Urgency) -> Option<Id> {
        let own = self.policy.listeners.get(usize::from(self.policy.unicast(flow).listener))?.config;
        let is_peer = self.policy.peer(flow).is_some();
        let is_venture = !is_peer && urgency == Urgency::Ordinary;
        if is_venture {
            self.limit_ventures();
        }
        if !is_peer && !self.make_room(flow.remote.ip) {
            return None;
        }
        let socket = self.seat.stacks.connect(&own, flow.remote);
        socket
            .and_then(|socket| self.insert(socket, flow, Some(urgency)))
            .inspect_err(|error| {
                self.count_close(CloseReason::Unreachable);
                self.report_failure(flow, error);
            })
            .ok()
            .inspect(|id| self.ventures.extend(is_venture.then_some(*id)))
    }

    /// A phone's Route can name any number of silent hosts in `core.networks`, so the oldest attempt gives way.
    fn limit_ventures(&mut self) {
        self.ventures.retain(|id| self.table.get(*id).is_some_and(|it| it.phase != Phase::Open));
        if self.ventures.len() > MOST_VENTURES.min(self.most_connections / 8)
            && let Some(oldest) = self.ventures.pop_front()
        {
            self.close(oldest, CloseReason::Unreachable);
        }
    }

    fn insert(&mut self, socket: TcpStream, flow: Flow, made_for: Option<Urgency>) -> io::Result<Id> {
        let own = &self.policy.listeners[usize::from(flow.listener)].config;
        let tracked = self.seat.stacks.track(own, &socket, flow);
        let id = self.table.insert(Connection {
            tracked,
            ..Connection::new(socket, flow, made_for, &self.policy, self.now)
        });
        let connection = self.table.get(id).ok_or(ErrorKind::NotFound)?;
        connection.show_urgency(false, self.now);
        let interest = Interest::READABLE | Interest::WRITABLE;
        if let Err(error) = self.poll.registry().register(&mut connection.channel.socket, id.into(), interest)
        {
            self.table.remove(id);
            return Err(error);
        }
        self.seat.door().tally.open[flow.transport as usize].add(1);
        Ok(id)
    }

    /// A source that has too many gives up one of its own, so even its newest caller gets in.
    fn make_room(&mut self, source: Ip) -> bool {
        let among = if self.table.count_from(source) >= self.policy.config.sip.max_connections_per_source {
            Some(source)
        } else if self.table.len() >= self.most_connections {
            None
        } else {
            return true;
        };
        self.evict(among)
    }

    fn evict(&mut self, among: Option<Ip>) -> bool {
        let victim = self.table.victim(among, &self.seat.shared, self.now);
        victim.inspect(|id| self.close(*id, CloseReason::Evicted)).is_some()
    }

    pub(super) fn finish_connecting(&mut self, id: Id) {
        let Some(connection) = self.table.get(id) else { return };
        if let Ok(Some(error)) | Err(error) = connection.channel.socket.take_error() {
            return self.fail(id, &error);
        }
        connection.phase = Phase::Open;
        if connection.flow.transport == Transport::Tls {
            connection.phase = Phase::Handshaking;
            match super::handshakes::client(&self.policy, connection.flow) {
                Ok(session) => connection.channel.start_tls(session),
                Err(error) => return self.fail(id, &error),
            }
        }
        self.writable.push(id);
    }

    pub(super) fn fail(&mut self, id: Id, error: &io::Error) {
        let Some(connection) = self.table.get(id) else { return };
        let reason = match connection.phase {
            Phase::Connecting => CloseReason::Unreachable,
            Phase::Handshaking => CloseReason::Handshake,
            Phase::Open => CloseReason::Reset,
            Phase::Closing { reason, .. } => reason,
        };
        self.end(id, reason, error);
    }

    pub(super) fn close(&mut self, id: Id, reason: CloseReason) {
        self.end(id, reason, &reason.label());
    }

    /// The one way out of the table.
    fn end(&mut self, id: Id, reason: CloseReason, cause: &dyn std::fmt::Display) {
        let Some(connection) = self.table.remove(id) else { return };
        let Connection { flow, made_for, waits, output, output_since, heard, .. } = connection;
        self.count_close(reason);
        let open = &self.seat.door().tally.open[flow.transport as usize];
        open.set(open.get() - 1);
        if let Some(Waits::Handshake(turn)) = waits {
            self.handshakes.forget(turn, id);
        }
        if made_for.is_none() {
            self.seat.shared.report_closed(flow, self.now);
        }
        // Servers close idle connections, and that says nothing against them.
        let was_idle = output.is_empty() && (heard > output_since || self.now - output_since > IN_FLIGHT_FOR);
        if made_for.is_some() && !(was_idle && matches!(reason, CloseReason::Peer | CloseReason::Unused)) {
            self.report_failure(flow, cause);
        } else if reason == CloseReason::Handshake && self.policy.is_core_host(flow.remote.ip) {
            self.complain("from", flow.remote, cause);
        }
        self.give_up(output);
    }

    fn report_failure(&mut self, flow: Flow, cause: &dyn std::fmt::Display) {
        if self.policy.peer(flow).is_some() {
            self.seat.shared.report_unreachable(flow);
            self.complain("to", flow.remote, cause);
        }
    }

    fn complain(&mut self, way: &str, remote: Endpoint, cause: &dyn std::fmt::Display) {
        if self.now >= self.next_complaint {
            self.next_complaint = self.now + COMPLAIN_EVERY;
            tracing::warn!("a connection {way} {remote} has failed: {}", cause.to_string().escape_debug());
        }
    }

    fn count_close(&self, reason: CloseReason) {
        self.seat.door().tally.closed[reason as usize].add(1);
    }

    pub(super) fn most_held(&self) -> usize {
        (MOST_HELD / self.seat.doors.all.len()).max(LEAST_SHARE)
    }

    /// Closes what holds too much memory or has been too slow.
    pub(super) fn keep_house(&mut self) {
        let now = self.now;
        if self.table.held() > self.most_held() && now >= self.next_eviction {
            self.next_eviction = now + EVICT_EVERY;
            for id in self.table.hoarders(self.most_held() / 8 * 7, now) {
                self.close(id, CloseReason::Memory);
            }
        }
        if now < self.next_tick {
            return;
        }
        self.next_tick = now + TICK;
        self.most_connections = most_connections(&self.policy.config).div_ceil(self.seat.doors.all.len());
        // The limit may have fallen.
        for _ in 0..self.table.len().saturating_sub(self.most_connections).min(MOST_EVICTED_IN_A_TICK) {
            if !self.evict(None) {
                break;
            }
        }
        self.listeners.iter_mut().for_each(|listener| listener.is_ready = true);
        for queue in &mut self.parked {
            queue.retain(|id| self.table.get(*id).is_some());
        }
        for _ in 0..self.table.places().min(SWEPT_IN_A_TICK) {
            self.swept = (self.swept + 1) % self.table.places();
            let Some(id) = self.table.at(self.swept) else { continue };
            let Some(connection) = self.table.get(id) else { continue };
            connection.show_urgency(false, now);
            if let Some(reason) = connection.overdue(now) {
                self.close(id, reason);
            }
        }
    }
}
