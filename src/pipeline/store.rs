//! Where admitted messages wait: one worker's memory, all of it made at the start.
//!
//! They are copied here, so that the receive queue gets its buffers back at once and no flood can hold them.

use super::keys::Source;
use super::{Arrival, Datagram};
use crate::net::checksum::Sum;
use crate::simd;
use crate::telemetry::Class;

/// Holds a handset's INVITE. An odd number of cache lines, so that chunks do not compete for cache sets.
const CHUNK: usize = 35 * 64;

/// What triage knew about a waiting message.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ticket {
    pub arrival: Arrival,
    pub class: Class,
    /// Who was charged for it.
    pub source: Source,
    /// How many messages its flow had lately sent.
    pub messages: u16,
    /// As in [`Datagram`].
    pub via_port: u16,
    /// A request that starts something.
    pub is_new: bool,
    /// Its address is known not to be forged. For plain UDP that is looked up only where it counts.
    pub is_proven: bool,
    /// Triage has taken its ring on trust, and the parser has yet to confirm that.
    pub is_provisional: bool,
    /// Once its turn has come: it has waited in a loud lane.
    pub is_loud: bool,
    /// Once it is shed: how long the answer may be.
    pub longest_answer: u16,
}

/// One waiting message. Whoever holds it must give it back with `Store::release`.
#[derive(Debug)]
#[must_use]
pub struct Held(pub(super) u32);

#[derive(Clone, Copy)]
struct Slot {
    ticket: Ticket,
    unverified: Option<Sum>,
    len: u32,
    /// The chunk that holds the message's next bytes.
    more: u32,
    /// The next message in the same lane.
    behind: u32,
}

#[repr(align(64))]
struct Chunk([u8; CHUNK]);

pub struct Store {
    chunks: Box<[Chunk]>,
    slots: Box<[Slot]>,
    /// Last in, first out: a worker that keeps up uses the same few chunks, and they stay in its cache.
    free: Vec<u32>,
    /// Where a message of several chunks is put together again.
    gathered: Box<[u8]>,
}

impl Store {
    pub fn new(chunks: usize) -> Self {
        let ticket = Ticket::default();
        Self {
            chunks: simd::resident(chunks, || Chunk([0; CHUNK])),
            slots: simd::resident(chunks, || Slot { ticket, unverified: None, len: 0, more: 0, behind: 0 }),
            free: (0..chunks as u32).rev().collect(),
            gathered: simd::resident(u16::MAX.into(), || 0),
        }
    }

    #[inline]
    pub fn chunks_for(len: usize) -> usize {
        len.div_ceil(CHUNK).max(1)
    }

    /// Copies a datagram in. The rings' budgets add up to the store, so there is room.
    #[inline]
    pub fn hold(&mut self, ticket: Ticket, datagram: &Datagram<'_>) -> Option<Held> {
        let len = datagram.payload.len();
        let left =
            self.free.len().checked_sub(Self::chunks_for(len)).filter(|_| len <= self.gathered.len())?;
        let mut first = 0;
        // From the last part to the first, so that each chunk can name the next.
        for (part, chunk) in self.free.drain(left..).enumerate().rev() {
            let bytes = &datagram.payload[part * CHUNK..len.min((part + 1) * CHUNK)];
            self.chunks[chunk as usize].0[..bytes.len()].copy_from_slice(bytes);
            self.slots[chunk as usize].more = std::mem::replace(&mut first, chunk);
        }
        let slot = &mut self.slots[first as usize];
        (slot.ticket, slot.unverified, slot.len) = (ticket, datagram.unverified, len as u32);
        Some(Held(first))
    }

    #[inline]
    pub fn ticket(&self, held: &Held) -> Ticket {
        self.slots[held.0 as usize].ticket
    }

    #[inline]
    pub fn ticket_mut(&mut self, held: &Held) -> &mut Ticket {
        &mut self.slots[held.0 as usize].ticket
    }

    #[inline]
    pub fn len_of(&self, held: &Held) -> usize {
        self.slots[held.0 as usize].len as usize
    }

    #[inline]
    pub fn chunks_of(&self, held: &Held) -> usize {
        Self::chunks_for(self.len_of(held))
    }

    /// As much of the message as its first chunk holds.
    pub fn beginning(&self, held: &Held) -> &[u8] {
        &self.chunks[held.0 as usize].0[..CHUNK.min(self.slots[held.0 as usize].len as usize)]
    }

    /// The message, unless its checksum is wrong.
    #[inline]
    pub fn verified(&mut self, held: &Held) -> Option<&[u8]> {
        let Slot { unverified, len, .. } = self.slots[held.0 as usize];
        let (first, len) = (held.0 as usize, len as usize);
        if len > CHUNK {
            self.gather(held.0, len);
        }
        let payload = if len <= CHUNK { &self.chunks[first].0[..len] } else { &self.gathered[..len] };
        let is_good = unverified.is_none_or(|sum| sum.with(payload).is_valid());
        self.slots[first].unverified.take_if(|_| is_good);
        is_good.then_some(payload)
    }

    fn gather(&mut self, mut chunk: u32, len: usize) {
        for part in self.gathered[..len].chunks_mut(CHUNK) {
            part.copy_from_slice(&self.chunks[chunk as usize].0[..part.len()]);
            chunk = self.slots[chunk as usize].more;
        }
    }

    #[inline]
    pub fn release(&mut self, held: Held) {
        let mut chunk = held.0;
        for _ in 0..self.chunks_of(&held) {
            self.free.push(chunk);
            chunk = self.slots[chunk as usize].more;
        }
    }

    /// The link by which a ring chains the messages of one lane.
    #[inline]
    pub(super) fn behind(&mut self, message: u32) -> &mut u32 {
        &mut self.slots[message as usize].behind
    }
}
