//! Datagrams waiting for `sendmmsg`, gathered into trains of one size and target (UDP GSO).

use std::io::{self, ErrorKind, IoSlice};
use std::sync::Arc;

use super::bind::Bound;
use super::sys::{self, Train};
use crate::pipeline::{Flow, Urgency};
use crate::telemetry::{Counters, DropReason};

const MOST_DATAGRAMS: usize = 128;
const MOST_BYTES: usize = 256 << 10;
/// Linux's limits for one send.
const MOST_IN_TRAIN: usize = 64;
const MOST_TRAIN_BYTES: usize = 65_507;

#[derive(Clone, Copy)]
struct Group {
    flow: Flow,
    size: usize,
    count: usize,
    /// Its place among the datagrams once they are sorted by group.
    first: usize,
}

pub struct Outbox {
    urgency: Urgency,
    bytes: Vec<u8>,
    /// For each datagram in `bytes`, its group and its place in that.
    places: Vec<(usize, usize)>,
    groups: Vec<Group>,
    /// Joining a group before this one would overtake a message whose order matters.
    first_open: usize,
    /// The longest datagram that may be in a train. It falls as Linux refuses those beyond a path's MTU.
    longest_in_train: usize,
}

/// Whether such messages may pass each other. A client has only one of them under way in a dialog or
/// registration (RFC 3261 §14.1, §10.2), so two in one burst are strangers or copies.
fn order_is_free(payload: &[u8]) -> bool {
    payload.starts_with(b"INVITE ") || payload.starts_with(b"REGISTER ")
}

impl Outbox {
    pub fn new(urgency: Urgency) -> Self {
        Self {
            urgency,
            bytes: Vec::with_capacity(MOST_BYTES),
            places: Vec::with_capacity(MOST_DATAGRAMS),
            groups: Vec::with_capacity(MOST_DATAGRAMS),
            first_open: 0,
            longest_in_train: MOST_TRAIN_BYTES,
        }
    }

    pub fn has_room(&self, len: usize) -> bool {
        self.places.len() < MOST_DATAGRAMS && self.bytes.len() + len <= MOST_BYTES
    }

    pub fn push(&mut self, flow: Flow, payload: &[u8]) {
        let (size, free) = (payload.len(), order_is_free(payload));
        let from = if free { self.first_open } else { self.groups.len().saturating_sub(1) };
        let takes_it = |group: &Group| {
            (group.size == size && group.flow == flow)
                && (1..=self.longest_in_train).contains(&size)
                && (group.count < MOST_IN_TRAIN && (group.count + 1) * size <= MOST_TRAIN_BYTES)
        };
        let index = self.groups[from..].iter().position(takes_it).map_or(self.groups.len(), |at| from + at);
        if index == self.groups.len() {
            self.groups.push(Group { flow, size, count: 0, first: 0 });
        }
        if !free {
            self.first_open = index;
        }
        self.places.push((index, self.groups[index].count));
        self.groups[index].count += 1;
        self.bytes.extend_from_slice(payload);
    }

    /// Sends or counts as lost everything. Says whether a socket may have an ICMP error to be read.
    pub fn flush(&mut self, sockets: &[Arc<Bound>], counters: &Counters) -> bool {
        if self.places.is_empty() {
            return false;
        }
        self.groups.iter_mut().fold(0, |first, group| {
            group.first = first;
            first + group.count
        });
        let mut sorted = [IoSlice::new(&[]); MOST_DATAGRAMS];
        let mut rest = &self.bytes[..];
        for &(index, place) in &self.places {
            let (payload, after) = rest.split_at(self.groups[index].size);
            (sorted[self.groups[index].first + place], rest) = (IoSlice::new(payload), after);
        }
        let train = |group: &Group| Train {
            target: group.flow.remote,
            datagrams: &sorted[group.first..][..group.count],
        };

        let mut troubled = false;
        let same_socket = |a: &Group, b: &Group| a.flow.listener == b.flow.listener;
        for groups in self.groups.chunk_by(same_socket).flat_map(|run| run.chunks(crate::pipeline::BURST)) {
            let sender = Sender {
                bound: &sockets[usize::from(groups[0].flow.listener)],
                urgency: self.urgency,
                counters,
            };
            let mut next = 0;
            while next < groups.len() {
                let sent = sys::send(&sender.bound.socket, groups[next..].iter().map(train)).unwrap_or(0);
                counters.tx_packets.add(groups[next..][..sent].iter().map(|group| group.count as u64).sum());
                next += sent;
                if let Some(refused) = groups.get(next) {
                    if sender.insist(&train(refused)) == Fate::WentSingly {
                        self.longest_in_train = refused.size - 1;
                    }
                    troubled = true;
                    next += 1;
                }
            }
        }
        self.bytes.clear();
        self.places.clear();
        self.groups.clear();
        self.first_open = 0;
        troubled
    }
}

#[derive(PartialEq, Eq)]
enum Fate {
    Went,
    WentSingly,
    Lost,
}

/// The slow way, for a train that Linux has refused once.
struct Sender<'a> {
    bound: &'a Bound,
    urgency: Urgency,
    counters: &'a Counters,
}

impl Sender<'_> {
    fn insist(&self, train: &Train<'_>) -> Fate {
        let count = train.datagrams.len();
        let Err(error) = self.attempts(train) else {
            self.counters.tx_packets.add(count as u64);
            return Fate::Went;
        };
        if count > 1 && matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EMSGSIZE | libc::EIO)) {
            let singles = train.datagrams.chunks(1).map(|datagrams| Train { datagrams, ..*train });
            let went = singles.filter(|single| self.insist(single) == Fate::Went).count();
            return if went > 0 { Fate::WentSingly } else { Fate::Lost };
        }
        let reason = match (error.raw_os_error(), self.urgency) {
            (Some(libc::EMSGSIZE), _) => DropReason::TooLarge,
            (Some(libc::EAGAIN | libc::ENOBUFS | libc::ENOMEM), Urgency::Emergency) => {
                DropReason::EmergencyTxFull
            }
            (Some(libc::EAGAIN | libc::ENOBUFS | libc::ENOMEM), Urgency::Ordinary) => DropReason::TxFull,
            _ => DropReason::NoRoute,
        };
        self.counters.dropped[reason as usize].add(count as u64);
        Fate::Lost
    }

    /// An ICMP error about any earlier packet fails the next send, once. So one failure proves nothing.
    fn attempts(&self, train: &Train<'_>) -> io::Result<usize> {
        let send = || sys::send(&self.bound.socket, [Train { ..*train }].into_iter());
        let again = |result: io::Result<usize>, _| match result {
            Err(error) if error.kind() != ErrorKind::WouldBlock => send(),
            _ => result,
        };
        match self.urgency {
            Urgency::Emergency => self.bound.with_reserve(|| (0..16).fold(send(), again)),
            Urgency::Ordinary => (0..1).fold(send(), again),
        }
    }
}
