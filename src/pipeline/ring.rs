//! One class's waiting messages, in lanes by how loud their sources are.
//!
//! The quietest lane is served first and the loudest makes room. That shares capacity fairly among any
//! number of sources at a fixed cost, and limits nobody while there is room.

use super::meter::Lane;
use super::store::{Held, Store};

/// One turn in this many goes round the lanes, so that a loud source is slowed but not silenced.
const ROUND_EVERY: u8 = 8;

#[derive(Clone, Copy, Default)]
struct Ends {
    head: u32,
    tail: u32,
}

pub enum Room {
    Free,
    /// There will be more once this lane has lost a message.
    At(Lane),
    None,
}

pub struct Ring {
    lanes: [Ends; 32],
    /// A bit for each lane that holds a message, and for each that holds several.
    occupied: u32,
    crowded: u32,
    len: usize,
    limit: usize,
    chunks: usize,
    first_chunks: usize,
    budget: usize,
    turn: u8,
    round: u32,
}

impl Ring {
    /// A ring that never holds more than `budget` chunks.
    pub fn new(budget: usize) -> Self {
        let lanes = [Ends::default(); 32];
        Self {
            lanes,
            occupied: 0,
            crowded: 0,
            len: 0,
            limit: budget,
            chunks: 0,
            first_chunks: 0,
            budget,
            turn: 0,
            round: 0,
        }
    }

    /// Sets how many messages are worth keeping, given how fast they can leave.
    pub fn set_limit(&mut self, limit: usize) {
        self.limit = limit;
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// How near it is to shedding.
    pub fn fill_percent(&self) -> u64 {
        (100 * self.len / self.limit.max(1)).max(100 * self.chunks / self.budget).min(100) as u64
    }

    #[inline]
    pub fn quietest(&self) -> Option<Lane> {
        quietest_of(self.occupied)
    }

    #[inline]
    pub fn room(&self, lane: Lane, chunks: usize) -> Room {
        // Nobody can push out of the first lane, so it may fill only half.
        if lane == Lane::FIRST && self.first_chunks + chunks > self.budget / 2 {
            return Room::None;
        }
        // While memory lasts, each lane may keep one message for its turn.
        let fits = self.chunks + chunks <= self.budget;
        if fits && (self.len < self.limit || self.occupied & 1 << lane.0 == 0) {
            return Room::Free;
        }
        let louder = if fits { self.crowded } else { self.occupied } & !1 << lane.0;
        louder.checked_ilog2().map_or(Room::None, |loudest| Room::At(Lane(loudest as u8)))
    }

    #[inline]
    pub fn push(&mut self, store: &mut Store, lane: Lane, held: Held) {
        let (ends, bit) = (&mut self.lanes[usize::from(lane.0 % 32)], 1 << lane.0);
        if self.occupied & bit == 0 {
            ends.head = held.0;
        } else {
            *store.behind(ends.tail) = held.0;
        }
        ends.tail = held.0;
        self.crowded |= self.occupied & bit;
        self.occupied |= bit;
        self.len += 1;
        self.chunks += store.chunks_of(&held);
        self.first_chunks += if lane == Lane::FIRST { store.chunks_of(&held) } else { 0 };
    }

    /// The oldest message of a lane that is not empty.
    pub fn peek(&self, lane: Lane) -> Held {
        Held(self.lanes[usize::from(lane.0 % 32)].head)
    }

    /// Takes the oldest message of a lane that is not empty.
    #[inline]
    pub fn pop(&mut self, store: &mut Store, lane: Lane) -> Held {
        let (ends, bit) = (&mut self.lanes[usize::from(lane.0 % 32)], 1 << lane.0);
        let held = Held(ends.head);
        if ends.head == ends.tail {
            self.occupied &= !bit;
        } else {
            ends.head = *store.behind(ends.head);
        }
        if ends.head == ends.tail {
            self.crowded &= !bit;
        }
        self.len -= 1;
        self.chunks -= store.chunks_of(&held);
        self.first_chunks -= if lane == Lane::FIRST { store.chunks_of(&held) } else { 0 };
        held
    }

    /// The lane to serve in place of the `quietest`. Going round would reorder a source's messages, so it
    /// is only for a lane whose oldest message `is_behind`.
    #[inline]
    pub fn whose_turn(&mut self, quietest: Lane, is_behind: impl Fn(Held) -> bool) -> Lane {
        self.turn = self.turn.wrapping_add(1);
        if !self.turn.is_multiple_of(ROUND_EVERY) {
            return quietest;
        }
        let next = quietest_of(self.occupied & !1 << self.round).unwrap_or(quietest);
        self.round = next.0.into();
        if is_behind(self.peek(next)) { next } else { quietest }
    }
}

#[inline]
fn quietest_of(lanes: u32) -> Option<Lane> {
    (lanes != 0).then(|| Lane(lanes.trailing_zeros() as u8))
}
