//! A table of fixed size that every thread reads and writes without waiting.
//!
//! An entry is one word: part of a keyed digest, a small value, and a deadline. Eight share a cache line.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::simd;
use crate::time::Time;

const WAYS: usize = 8;
const VALUE_BITS: u32 = 12;
const DEADLINE_BITS: u32 = 26;
const TAG_SHIFT: u32 = VALUE_BITS + DEADLINE_BITS;
/// 24 days. Deadlines wrap after two years, and one further off than this is taken to be past.
const LONGEST_SECONDS: u32 = 1 << 21;

#[derive(Default)]
#[repr(align(64))]
struct Bucket([AtomicU64; WAYS]);

#[derive(Clone, Copy)]
struct Entry(u64);

impl Entry {
    fn value(self) -> u16 {
        (self.0 >> DEADLINE_BITS) as u16 % (1 << VALUE_BITS)
    }

    fn seconds_left(self, now: Time) -> u32 {
        let left = (self.0 as u32).wrapping_sub(now.seconds()) % (1 << DEADLINE_BITS);
        if self.0 != 0 && left <= LONGEST_SECONDS { left } else { 0 }
    }
}

/// Keys must be keyed digests, so that no sender can aim at a bucket.
pub struct Ledger {
    buckets: Box<[Bucket]>,
    /// A bit for each bucket that was ever written. It stays in the cache, so a table that is far larger than
    /// its contents costs no miss.
    used: Box<[AtomicU64]>,
}

impl Ledger {
    pub fn new(entries: usize) -> Self {
        let buckets = entries.div_ceil(WAYS).max(1);
        Self {
            buckets: simd::resident(buckets, Bucket::default),
            used: simd::resident(buckets.div_ceil(64), AtomicU64::default),
        }
    }

    /// The top bits of a key, and never zero, which marks an entry that was never used.
    fn tag(key: u64) -> u64 {
        (key >> TAG_SHIFT).max(1)
    }

    #[inline]
    fn place(&self, key: u64) -> usize {
        ((u64::from(key as u32) * self.buckets.len() as u64) >> 32) as usize
    }

    /// The key's bucket, unless that is known to be empty.
    #[inline(always)]
    fn bucket(&self, key: u64) -> Option<&[AtomicU64; WAYS]> {
        let place = self.place(key);
        (self.used[place / 64].load(Relaxed) >> (place % 64) & 1 == 1).then(|| &self.buckets[place].0)
    }

    #[inline(always)]
    fn find(&self, key: u64) -> Option<(&AtomicU64, Entry)> {
        let entries = self.bucket(key)?.iter().map(|slot| (slot, Entry(slot.load(Relaxed))));
        entries
            .take_while(|(_, entry)| entry.0 != 0)
            .find(|(_, entry)| entry.0 >> TAG_SHIFT == Self::tag(key))
    }

    #[inline(always)]
    pub fn prefetch(&self, key: u64) {
        if let Some(bucket) = self.bucket(key) {
            simd::prefetch(bucket);
        }
    }

    #[inline]
    pub fn get(&self, key: u64, now: Time) -> Option<u16> {
        self.find(key).filter(|(_, entry)| entry.seconds_left(now) > 0).map(|(_, entry)| entry.value())
    }

    /// Like `get`, but also after the deadline, for as long as nothing has needed the place.
    #[inline]
    pub fn recall(&self, key: u64) -> Option<u16> {
        self.find(key).map(|(_, entry)| entry.value())
    }

    /// Like `recall`, and adds `step` to the value if there is room for that. Says whether there was.
    #[inline]
    pub fn count(&self, key: u64, step: u16) -> Option<(u16, bool)> {
        let (slot, entry) = self.find(key)?;
        let has_room = entry.value() + step < 1 << VALUE_BITS;
        if has_room {
            // If another thread has just written here, its entry stays.
            let _ = slot.compare_exchange(
                entry.0,
                entry.0 + (u64::from(step) << DEADLINE_BITS),
                Relaxed,
                Relaxed,
            );
        }
        Some((entry.value(), has_room))
    }

    /// Whether `put` would have to push out a live entry; and so, whether it may have pushed out this key.
    pub fn is_crowded(&self, key: u64, now: Time) -> bool {
        self.bucket(key)
            .is_some_and(|bucket| bucket.iter().all(|slot| Entry(slot.load(Relaxed)).seconds_left(now) > 0))
    }

    /// Keeps `value` for at least `seconds`, in the place of whichever entry has the least time left.
    pub fn put(&self, key: u64, value: u16, now: Time, seconds: u32) {
        debug_assert!(value < 1 << VALUE_BITS);
        let deadline =
            now.seconds().wrapping_add(seconds.min(LONGEST_SECONDS - 1) + 1) % (1 << DEADLINE_BITS);
        let entry = Self::tag(key) << TAG_SHIFT | u64::from(value) << DEADLINE_BITS | u64::from(deadline);
        // Among dead entries the oldest goes first, so that `recall` reaches back as far as it can.
        let worth = |slot: &&AtomicU64| {
            (slot.load(Relaxed) as u32).wrapping_sub(now.seconds() + LONGEST_SECONDS + 1)
                % (1 << DEADLINE_BITS)
        };
        let is_free = |slot: &&AtomicU64| matches!(slot.load(Relaxed), other if other == 0 || other >> TAG_SHIFT == Self::tag(key));
        // A bucket fills from the front and `remove` leaves no hole, so an empty place never hides the key.
        let place = self.place(key);
        let bucket = &self.buckets[place].0;
        // Two workers that handle one call need not take its cache line from each other.
        if let Some(slot) = bucket.iter().find(is_free).or_else(|| bucket.iter().min_by_key(worth))
            && slot.load(Relaxed) != entry
        {
            slot.store(entry, Relaxed);
        }
        if self.bucket(key).is_none() {
            self.used[place / 64].fetch_or(1 << (place % 64), Relaxed);
        }
    }

    pub fn remove(&self, key: u64, now: Time) {
        if let Some((slot, _)) = self.find(key) {
            let deadline = now.seconds().wrapping_sub(LONGEST_SECONDS) % (1 << DEADLINE_BITS);
            slot.store(u64::from(deadline.max(1)), Relaxed);
        }
    }

    /// The part of the table that is live, judged by a sample.
    pub fn fill(&self, now: Time) -> f64 {
        let sample = &self.buckets[..self.buckets.len().min(1024)];
        let live = |slot: &&AtomicU64| Entry(slot.load(Relaxed)).seconds_left(now) > 0;
        sample.iter().flat_map(|bucket| &bucket.0).filter(live).count() as f64 / (sample.len() * WAYS) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Time {
        Time::from_nanos(seconds * 1_000_000_000)
    }

    fn key(number: u64) -> u64 {
        number << TAG_SHIFT
    }

    #[test]
    fn an_entry_lives_until_its_deadline_even_when_the_seconds_wrap() {
        for start in [0, (1 << DEADLINE_BITS) - 5] {
            let ledger = Ledger::new(8);
            ledger.put(key(1), 4095, at(start), 10);
            assert_eq!(ledger.get(key(1), at(start + 10)), Some(4095));
            assert_eq!((ledger.get(key(1), at(start + 11)), ledger.recall(key(1))), (None, Some(4095)));
            assert_eq!(ledger.get(key(2), at(start)), None);
        }
    }

    #[test]
    fn a_full_bucket_gives_up_the_entry_with_the_least_time_left() {
        let ledger = Ledger::new(8);
        for number in 1..=8 {
            assert!(!ledger.is_crowded(key(9), at(0)));
            ledger.put(key(number), 0, at(0), if number == 5 { 1 } else { 100 });
        }
        assert!(ledger.is_crowded(key(9), at(0)));
        ledger.put(key(9), 0, at(0), 100);
        assert_eq!((1..=9).filter(|number| ledger.recall(key(*number)).is_none()).collect::<Vec<_>>(), [5]);
    }

    #[test]
    fn a_key_has_one_place() {
        let ledger = Ledger::new(8);
        ledger.put(key(1), 1, at(0), 10);
        ledger.put(key(2), 2, at(0), 10);
        ledger.remove(key(1), at(0));
        ledger.put(key(2), 3, at(0), 10);
        ledger.remove(key(2), at(0));
        assert_eq!((ledger.recall(key(1)), ledger.recall(key(2)), ledger.fill(at(0))), (None, None, 0.0));
    }
}
