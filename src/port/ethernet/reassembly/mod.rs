//! Joins fragments, in any order and in fixed memory (RFC 791 §3.2, RFC 8200 §4.5).
//!
//! A new fragment is never refused for want of room: something older of its own [`Kind`] gives way.

mod budget;
mod chunks;
mod list;
mod ranges;

use std::ops::Range;
use std::time::Duration;

pub use budget::Kind;
use budget::{Budget, Charge};
use chunks::Chunks;
use list::{Links, List};
use ranges::Ranges;

use crate::net::ip::Part;
use crate::net::{Ip, QuickHash};
use crate::simd::prefetch;
use crate::telemetry::{Counters, DropReason};
use crate::time::Time;

/// The longest datagram, with its UDP header.
pub const MAX_LEN: usize = u16::MAX as usize;
/// How long a datagram waits for its next fragment. By then a phone has repeated it (TS 24.229 §7.7).
const PATIENCE: Duration = Duration::from_secs(2);
/// Enough for the longest datagram in packets of 576 bytes.
const MAX_FRAGMENTS: u16 = 128;
const BUCKETS: usize = 1 << 15;
/// Keeps the end of a flood from stalling the worker.
const EXPIRED_AT_ONCE: usize = 64;

/// What the fragments of one datagram have in common.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Key {
    pub source: Ip,
    pub id: u32,
    pub listener: u8,
    pub foreign_vlan: bool,
    pub is_esp: bool,
}

pub struct Fragment<'a> {
    pub key: Key,
    pub part: Part,
    pub data: &'a [u8],
}

/// A datagram of which some fragments have come.
#[derive(Clone, Copy)]
struct Partial {
    key: Key,
    bucket: u16,
    kind: Kind,
    charge: Charge,
    latest: Time,
    pieces: List,
    /// Its place in [`Ranges`], once it has many fragments.
    table: Option<u16>,
    fragments: u16,
    received: u16,
    /// The end of the fragment that reaches furthest.
    end: u16,
    has_last: bool,
}

pub struct Reassembly {
    hasher: QuickHash,
    buckets: Box<[List]>,
    by_key: Links,
    partials: Box<[Partial]>,
    free: Vec<u16>,
    chunks: Chunks,
    ranges: Ranges,
    budgets: [Budget; Kind::ALL.len()],
    /// Still set if a panic has left the tables half changed.
    is_changing: bool,
}

impl Partial {
    fn new(key: Key, bucket: u16, source: u16) -> Self {
        Self {
            key,
            bucket,
            kind: Kind::Headless,
            charge: Charge { source, chunks: 0 },
            latest: Time::default(),
            pieces: List::EMPTY,
            table: None,
            fragments: 0,
            received: 0,
            end: 0,
            has_last: false,
        }
    }

    /// Whether a fragment that overlaps none can belong with the others.
    fn admits(&self, range: &Range<u16>, more: bool) -> bool {
        let within = if self.has_last { more && range.end < self.end } else { more || range.end > self.end };
        within && self.fragments < MAX_FRAGMENTS
    }

    fn note(&mut self, range: &Range<u16>, more: bool) {
        self.fragments += 1;
        self.received += range.end - range.start;
        self.end = self.end.max(range.end);
        self.has_last |= !more;
    }
}

impl Reassembly {
    pub fn new() -> Self {
        // Each waiting datagram holds a chunk; one more has only just begun.
        let chunks = Kind::ALL.map(Kind::chunks).iter().sum();
        let partials = chunks + 1;
        Self {
            hasher: QuickHash::default(),
            buckets: vec![List::EMPTY; BUCKETS].into(),
            by_key: Links::new(partials),
            partials: vec![Partial::new(Key::default(), 0, 0); partials].into(),
            free: (0..partials as u16).rev().collect(),
            chunks: Chunks::new(chunks),
            ranges: Ranges::new(chunks),
            budgets: Kind::ALL.map(|kind| Budget::new(kind, partials)),
            is_changing: false,
        }
    }

    /// Takes a fragment. If it is the one that was missing, writes the datagram to the front of `whole`,
    /// which has room for [`MAX_LEN`], and returns its length.
    ///
    /// `kind` is asked about a datagram's earliest fragment, and again about the one at offset 0.
    #[inline]
    pub fn insert(
        &mut self,
        now: Time,
        fragment: Fragment<'_>,
        kind: impl FnOnce() -> Kind,
        whole: &mut [u8],
        counters: &Counters,
    ) -> Result<Option<usize>, DropReason> {
        self.is_changing = true;
        let outcome = self.place(now, fragment, kind, whole, counters);
        self.is_changing = false;
        outcome
    }

    /// Starts afresh if a panic came in the middle of `insert`, and counts the fragments that waited.
    pub fn recover(&mut self, counters: &Counters) {
        if self.is_changing {
            let fragments = |partial: &Partial| u64::from(partial.fragments);
            let all: u64 = self.partials.iter().map(fragments).sum();
            let gone: u64 =
                self.free.iter().map(|&index| fragments(&self.partials[usize::from(index)])).sum();
            // The caller counts the one that panicked.
            counters.dropped[DropReason::Panic as usize].add(all.saturating_sub(gone + 1));
            *self = Self::new();
        }
    }

    fn place(
        &mut self,
        now: Time,
        Fragment { key, part, data }: Fragment<'_>,
        kind: impl FnOnce() -> Kind,
        whole: &mut [u8],
        counters: &Counters,
    ) -> Result<Option<usize>, DropReason> {
        let end =
            u16::try_from(usize::from(part.offset) + data.len()).map_err(|_| DropReason::BadFragment)?;
        if data.is_empty() || (part.more && !data.len().is_multiple_of(8)) {
            return Err(DropReason::BadFragment);
        }
        let range = part.offset..end;
        let index = self.take_up(key, &range, part.more, counters)?;
        let partial = &mut self.partials[usize::from(index)];
        partial.note(&range, part.more);
        #[cfg(test)]
        crate::contain::fault("reassembly", data);

        if partial.has_last && partial.received == partial.end {
            self.chunks.gather(partial.pieces, whole);
            whole[part.offset.into()..end.into()].copy_from_slice(data);
            counters.fragments_joined.add(partial.fragments.into());
            counters.reassembled.add(1);
            let len = partial.end.into();
            self.release(index);
            return Ok(Some(len));
        }

        if partial.fragments == 1 || part.offset == 0 {
            partial.kind = kind();
        }
        partial.latest = now;
        partial.charge.chunks += chunks::needed(data.len());
        let Partial { kind, charge, .. } = *partial;
        let is_flood = self.make_room(kind, charge, key.source, counters);
        let partial = &mut self.partials[usize::from(index)];
        self.chunks.store(&mut partial.pieces, part.offset, data, is_flood);
        match partial.table {
            Some(table) => self.ranges.set(table, partial.fragments - 1, &range),
            None if partial.fragments == ranges::MANY => {
                partial.table = Some(self.ranges.open(self.chunks.ranges(partial.pieces)))
            }
            None => {}
        }
        self.budgets[kind as usize].add(index, charge);
        Ok(None)
    }

    /// Gives up on datagrams that have waited too long.
    pub fn expire(&mut self, now: Time, counters: &Counters) {
        for kind in Kind::ALL {
            for _ in 0..EXPIRED_AT_ONCE {
                let is_late = |index: &u16| self.partials[usize::from(*index)].latest + PATIENCE <= now;
                let Some(index) = self.budgets[kind as usize].oldest().filter(is_late) else { break };
                self.discard(index, DropReason::FragmentExpired, counters);
            }
        }
    }

    /// Finds or begins a fragment's datagram, and takes it off its budget so that it cannot evict itself.
    fn take_up(
        &mut self,
        key: Key,
        range: &Range<u16>,
        more: bool,
        counters: &Counters,
    ) -> Result<u16, DropReason> {
        let id = u64::from(key.id) << 8 | u64::from(key.listener);
        let bucket = self.hasher.within(self.hasher.of_host(key.source), id) as usize % BUCKETS;
        // A flood's bytes push the tables out of the cache, so all that is needed is asked for at once.
        prefetch(&self.buckets[bucket]);
        let source = self.hasher.of(key.source.subscriber()) as usize % budget::SOURCES;
        self.budgets.iter().for_each(|budget| budget.prefetch(source));
        let same_key = |index: &u16| self.partials[usize::from(*index)].key == key;
        let Some(index) = self.by_key.iter(self.buckets[bucket]).find(same_key) else {
            let index = self.free.pop().expect("there are more partials than chunks");
            self.partials[usize::from(index)] = Partial::new(key, bucket as u16, source as u16);
            self.by_key.push(&mut self.buckets[bucket], index);
            return Ok(index);
        };
        let partial = &self.partials[usize::from(index)];
        let overlaps = |held: &Range<u16>| held.start < range.end && range.start < held.end;
        let is_duplicate = match partial.table {
            Some(table) => self.ranges.overlap(table, range),
            None => self.chunks.ranges(partial.pieces).find(overlaps).map(|held| held == *range),
        };
        match is_duplicate {
            Some(true) => Err(DropReason::DuplicateFragment),
            None if partial.admits(range, more) => {
                self.budgets[partial.kind as usize].remove(index, partial.charge);
                Ok(index)
            }
            // RFC 5722: nobody can tell which of two overlapping fragments is true.
            _ => {
                self.discard(index, DropReason::BadFragment, counters);
                Err(DropReason::BadFragment)
            }
        }
    }

    /// Says whether another datagram had to give way.
    fn make_room(&mut self, kind: Kind, charge: Charge, source: Ip, counters: &Counters) -> bool {
        let mut was_full = false;
        loop {
            let budget = &self.budgets[kind as usize];
            // Two sources can have one hash, and neither shall pay for the other.
            let is_own = |index: &u16| {
                self.partials[usize::from(*index)].key.source.subscriber() == source.subscriber()
            };
            match budget.over_share(charge).filter(is_own).or_else(|| budget.over_capacity(charge)) {
                Some(index) => self.discard(index, DropReason::FragmentEvicted, counters),
                None => return was_full,
            }
            was_full = true;
            self.prefetch_victims(kind);
        }
    }

    /// Under a flood the oldest datagram is the next to go.
    fn prefetch_victims(&self, kind: Kind) {
        let budget = &self.budgets[kind as usize];
        let mut victims = budget.oldest_first().map(|index| &self.partials[usize::from(index)]);
        if let Some(victim) = victims.next() {
            prefetch(&self.buckets[usize::from(victim.bucket)]);
            budget.prefetch(victim.charge.source.into());
        }
        victims.take(1).for_each(prefetch);
    }

    fn discard(&mut self, index: u16, reason: DropReason, counters: &Counters) {
        let partial = &self.partials[usize::from(index)];
        counters.dropped[reason as usize].add(partial.fragments.into());
        self.budgets[partial.kind as usize].remove(index, partial.charge);
        self.release(index);
    }

    fn release(&mut self, index: u16) {
        let partial = &self.partials[usize::from(index)];
        self.by_key.remove(&mut self.buckets[usize::from(partial.bucket)], index);
        self.chunks.release(partial.pieces);
        partial.table.into_iter().for_each(|table| self.ranges.close(table));
        self.free.push(index);
    }
}
