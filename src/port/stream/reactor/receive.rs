//! From the sockets to the worker. A sender whose messages find no room is not read until they do.

use std::io::{self, ErrorKind};
use std::time::Duration;

use super::Reactor;
use crate::contain::contain;
use crate::pipeline::{Urgency, is_response, looks_urgent};
use crate::port::stream::channel::{Rest, Scratch};
use crate::port::stream::connection::{Phase, Waits};
use crate::port::stream::table::Id;
use crate::sip::{Frame, Name, Via};
use crate::telemetry::{CloseReason, DropReason};

/// What the parser takes.
const LONGEST: usize = u16::MAX as usize;
/// A phone can make the core's response longer than that, which must not cost everyone the connection.
const LONGEST_FROM_CORE: usize = 4 * LONGEST;
/// From each queue in one turn.
const MOST_READS: usize = 32;
/// While this many connections wait, each gets a short read, so that the round stays short.
const CROWD: usize = 64;
const SHORT_READ: usize = 4 << 10;
/// A peer that has left this much unread is not read either.
pub const MOST_UNREAD: usize = 256 << 10;
const MOST_PONGS: usize = 64;
/// No SIP message is shorter.
const SHORTEST: usize = 64;
/// Messages that are too short, or that were parsed here in vain. They cost much for their bytes, so after this
/// many the connection is closed.
const MOST_JUNK: u8 = 16;
/// For the responses to a peer that has closed only its own half, and for the 400 to one that is broken.
const HALF_CLOSED_FOR: Duration = Duration::from_secs(2);
const BROKEN_FOR: Duration = Duration::from_millis(100);

/// Why the rest of a connection's bytes stay.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stop {
    Incomplete,
    RingFull(Urgency),
    Broken,
}

impl Reactor {
    pub(super) fn queue_for_reading(&mut self, id: Id) {
        let Some(connection) = self.table.get(id).filter(|it| it.waits.is_none() && !it.is_closing()) else {
            return;
        };
        if connection.phase == Phase::Handshaking && connection.made_for.is_none() {
            let source = self.seat.shared.keys.source(connection.flow.remote.ip).0;
            connection.waits = Some(Waits::Handshake(self.handshakes.push(id, source, self.now)));
        } else {
            let is_new =
                connection.via_port.is_none() && self.now - connection.heard < Duration::from_secs(1);
            connection.waits = Some(Waits::Turn);
            self.readable[usize::from(!(is_new || connection.is_protected(self.now)))].push_back(id);
        }
    }

    /// Those that have not waited come first, so the senders that fill a ring cannot keep others out of it.
    pub(super) fn receive(&mut self, scratch: &mut Scratch) {
        for queue in 0..self.readable.len() {
            for _ in 0..self.readable[queue].len().min(MOST_READS) {
                if let Some(id) = self.readable[queue].pop_front() {
                    self.read(id, scratch);
                }
            }
        }
        for queue in 0..self.parked.len() {
            while let Some(id) = self.parked[queue].pop_front() {
                match self.take_in(id, &[]) {
                    Some(Stop::RingFull(urgency)) => {
                        self.parked[urgency as usize].push_back(id);
                        break;
                    }
                    Some(Stop::Incomplete) => self.resume(id),
                    Some(Stop::Broken) | None => {}
                }
            }
        }
    }

    pub(super) fn resume(&mut self, id: Id) {
        self.table.get(id).into_iter().for_each(|connection| connection.waits = None);
        self.queue_for_reading(id);
    }

    pub(super) fn read(&mut self, id: Id, scratch: &mut Scratch) {
        let waiting: usize = self.readable.iter().chain(&self.parked).map(|queue| queue.len()).sum();
        let Some(connection) = self.table.get(id) else { return };
        if !connection.is_core && connection.output.len(Urgency::Ordinary) > MOST_UNREAD {
            return connection.waits = Some(Waits::Reader);
        }
        let most = if waiting < CROWD || connection.is_core { Scratch::LONGEST_READ } else { SHORT_READ };
        let read = contain(|| connection.channel.read(scratch, most));
        let (bytes, rest) = match read.unwrap_or_else(|| Err(io::Error::other("a panic"))) {
            Ok(read) => read,
            Err(error) => return self.fail(id, &error),
        };
        if connection.phase == Phase::Handshaking && !connection.channel.is_handshaking() {
            connection.phase = Phase::Open;
        }
        if connection.channel.has_tls() && connection.has_output() {
            self.writable.push(id);
        }
        let (has_hung_up, is_handshaking) = (connection.has_hung_up, connection.phase == Phase::Handshaking);
        connection.waits = None;
        match (self.take_in(id, bytes), rest) {
            (Some(Stop::RingFull(urgency)), _) => self.park(id, urgency, rest == Rest::More),
            (Some(Stop::Incomplete), Rest::End) if is_handshaking => {
                self.fail(id, &ErrorKind::UnexpectedEof.into())
            }
            (Some(Stop::Incomplete), Rest::End) => self.stop_reading(id, CloseReason::Peer, HALF_CLOSED_FOR),
            (Some(Stop::Incomplete), _) if rest == Rest::More || has_hung_up => self.queue_for_reading(id),
            (Some(Stop::Incomplete | Stop::Broken) | None, _) => {}
        }
    }

    fn park(&mut self, id: Id, urgency: Urgency, has_more: bool) {
        let Some(connection) = self.table.get(id) else { return };
        connection.waits = Some(Waits::Turn);
        match has_more && !connection.is_core {
            true => self.parked[urgency as usize].push_back(id),
            false => self.parked[urgency as usize].push_front(id),
        }
    }

    fn stop_reading(&mut self, id: Id, reason: CloseReason, linger: Duration) {
        let Some(connection) = self.table.get(id) else { return };
        let may_want_answers = reason != CloseReason::Peer
            || connection.via_port.is_some() && self.now - connection.heard < linger;
        if connection.made_for.is_some() || !may_want_answers {
            return self.close(id, reason);
        }
        (connection.phase, connection.input) = (Phase::Closing { at: self.now + linger, reason }, Vec::new());
        self.table.weigh(id, self.now);
    }

    /// Hands on the messages in what a connection holds and in `fresh`, and keeps the rest.
    fn take_in(&mut self, id: Id, fresh: &[u8]) -> Option<Stop> {
        let mut input = std::mem::take(&mut self.table.get(id)?.input);
        let is_continued = !input.is_empty();
        if is_continued {
            input.extend_from_slice(fresh);
        }
        let bytes = if is_continued { &input } else { fresh };
        let (used, stop) = self.hand_on(id, bytes)?;
        let connection = self.table.get(id)?;
        if is_continued && used == 0 {
            connection.input = input;
        } else {
            (connection.input, connection.input_since) = (bytes[used..].to_vec(), self.now);
        }
        self.table.weigh(id, self.now);
        if stop == Stop::Broken {
            self.stop_reading(id, CloseReason::Framing, BROKEN_FOR);
        }
        Some(stop)
    }

    /// Says how many of the bytes it has used.
    fn hand_on(&mut self, id: Id, bytes: &[u8]) -> Option<(usize, Stop)> {
        let (connection, mut used) = (self.table.get(id)?, 0);
        loop {
            let longest = if connection.is_core { LONGEST_FROM_CORE } else { LONGEST };
            let Some(frame) = contain(|| connection.framer.next(&bytes[used..], longest)) else {
                return Some((used, Stop::Broken));
            };
            let message = match frame {
                Frame::Incomplete => return Some((used, Stop::Incomplete)),
                Frame::Gap { len, pings } => {
                    used += len;
                    // A server's pong is no ping, and answering it would never end.
                    if pings > 0 && connection.made_for.is_none() {
                        connection.heard = self.now;
                        let pongs = b"\r\n".repeat(pings.min(MOST_PONGS));
                        if connection.output.len(Urgency::Emergency) < SHORT_READ
                            && connection.enqueue(&pongs, Urgency::Emergency, self.now)
                        {
                            self.writable.push(id);
                        }
                    }
                    continue;
                }
                Frame::Message { len } | Frame::Broken { head: len } => &bytes[used..used + len],
            };
            // A message that panics here goes on to the worker, which counts what becomes of it.
            let is_urgent = contain(|| looks_urgent(&self.policy, message)).unwrap_or(false);
            let urgency = if is_urgent { Urgency::Emergency } else { Urgency::Ordinary };
            if matches!(frame, Frame::Broken { .. }) {
                // The worker answers a broken head with 400. An emergency it would send on, for a caller who is gone.
                if !is_urgent && (1..=LONGEST).contains(&message.len()) {
                    let _ = self.to_worker[urgency as usize].push(&connection.message(message));
                }
                return Some((used, Stop::Broken));
            }
            if connection.via_port.is_none() && connection.made_for.is_none() && !is_response(message) {
                let usual_port = connection.flow.transport.default_port();
                let read = || {
                    let via = self.parser.parse(message).ok()?.value(Name::Via).and_then(Via::split);
                    Some(via.map_or(0, |(via, _)| via.sent_by.port.unwrap_or(usual_port)))
                };
                connection.via_port = contain(read).flatten();
                if connection.via_port.is_some() {
                    connection.find_side(&self.policy);
                }
            }
            if message.len() > LONGEST {
                self.seat.counters.count_drop(DropReason::Oversized);
            } else if !self.to_worker[urgency as usize].push(&connection.message(message)) {
                return Some((used, Stop::RingFull(urgency)));
            }
            (used, connection.heard) = (used + message.len(), self.now);
            let is_unread =
                connection.via_port.is_none() && connection.made_for.is_none() && !is_response(message);
            connection.junk += u8::from(!connection.is_core && (is_unread || message.len() < SHORTEST));
            if connection.junk >= MOST_JUNK {
                return Some((used, Stop::Broken));
            }
        }
    }
}
