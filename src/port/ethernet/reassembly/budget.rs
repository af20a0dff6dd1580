//! Decides which datagram gives way when there is no room.

use super::list::{Links, List};
use crate::simd::prefetch;

/// Sources are told apart by a keyed hash of this many values.
pub const SOURCES: usize = 8192;
/// The chunks that a source may hold, however many sources there are.
const LEAST_SHARE: usize = 24;

/// Each kind has room of its own, so that a flood of one kind cannot push out another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The first fragment looks like part of an emergency call.
    Urgent,
    Core,
    /// ESP from a phone whose SAs are in good use. Nobody can see what it carries before it is whole.
    Protected,
    /// The first fragment has not come yet, so it may be either of the others.
    Headless,
    Ordinary,
}

impl Kind {
    pub const ALL: [Self; 5] = [Self::Urgent, Self::Core, Self::Protected, Self::Headless, Self::Ordinary];

    /// At 300,000 fragments a second of one kind, 8,192 chunks last 27 ms.
    pub const fn chunks(self) -> usize {
        match self {
            Self::Urgent | Self::Headless => 8192,
            Self::Core | Self::Protected | Self::Ordinary => 2048,
        }
    }
}

/// What a waiting datagram is charged, and to whom.
#[derive(Clone, Copy)]
pub struct Charge {
    pub source: u16,
    pub chunks: u16,
}

#[derive(Clone, Copy)]
struct Share {
    datagrams: List,
    chunks: u16,
}

/// The waiting datagrams of one kind, in the order of their latest fragments.
pub struct Budget {
    capacity: usize,
    used: usize,
    datagrams: List,
    by_age: Links,
    shares: Box<[Share]>,
    by_source: Links,
    active_sources: usize,
}

impl Budget {
    pub fn new(kind: Kind, datagrams: usize) -> Self {
        Self {
            capacity: kind.chunks(),
            used: 0,
            datagrams: List::EMPTY,
            by_age: Links::new(datagrams),
            shares: vec![Share { datagrams: List::EMPTY, chunks: 0 }; SOURCES].into(),
            by_source: Links::new(datagrams),
            active_sources: 0,
        }
    }

    pub fn add(&mut self, datagram: u16, charge: Charge) {
        let share = &mut self.shares[usize::from(charge.source)];
        self.active_sources += usize::from(share.chunks == 0);
        share.chunks += charge.chunks;
        self.used += usize::from(charge.chunks);
        self.by_source.push(&mut share.datagrams, datagram);
        self.by_age.push(&mut self.datagrams, datagram);
    }

    pub fn remove(&mut self, datagram: u16, charge: Charge) {
        let share = &mut self.shares[usize::from(charge.source)];
        share.chunks -= charge.chunks;
        self.active_sources -= usize::from(share.chunks == 0);
        self.used -= usize::from(charge.chunks);
        self.by_source.remove(&mut share.datagrams, datagram);
        self.by_age.remove(&mut self.datagrams, datagram);
    }

    pub fn oldest(&self) -> Option<u16> {
        self.datagrams.first()
    }

    pub fn oldest_first(&self) -> impl Iterator<Item = u16> {
        self.by_age.iter(self.datagrams)
    }

    pub fn prefetch(&self, source: usize) {
        prefetch(&self.shares[source]);
    }

    /// The oldest datagram, if `charge` does not fit.
    pub fn over_capacity(&self, charge: Charge) -> Option<u16> {
        self.oldest().filter(|_| self.used + usize::from(charge.chunks) > self.capacity)
    }

    /// The source's oldest datagram, if `charge` takes it past its share. The sources share half of the
    /// room, so that a few that flood leave the other half to those that are quiet.
    pub fn over_share(&self, charge: Charge) -> Option<u16> {
        let share = self.shares[usize::from(charge.source)];
        let chunks = usize::from(share.chunks + charge.chunks);
        share
            .datagrams
            .first()
            .filter(|_| chunks > LEAST_SHARE && 2 * chunks * self.active_sources > self.capacity)
    }
}
