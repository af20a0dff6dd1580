//! How loud each source has been lately.

use crate::simd;
use crate::time::Time;

/// A place in a ring: the louder a source, the higher its lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lane(pub u8);

impl Lane {
    /// For the core side, which is not one source among many, and for the answer to a challenge.
    pub const FIRST: Self = Self(0);
    pub const LOUDEST: Self = Self(31);

    /// Two lanes for each doubling.
    #[inline]
    pub fn of(count: u16) -> Self {
        let doubled = u32::from(count.max(1)) * 2;
        let octave = doubled.ilog2() - 1;
        Self((2 * octave + (doubled >> octave & 1)).max(1) as u8)
    }
}

#[derive(Clone, Copy, Default)]
struct Tally {
    tag: u32,
    second: u16,
    count: u16,
}

impl Tally {
    #[inline]
    fn count_at(self, second: u16) -> u16 {
        self.count.checked_shr(second.wrapping_sub(self.second).into()).unwrap_or(0)
    }
}

/// One cache line.
#[derive(Default)]
#[repr(align(64))]
struct Set([Tally; 8]);

/// Counts that halve every second, so each is between one and two times its key's rate.
///
/// A newcomer takes the place of the quietest key in its set. So ever-new sources cannot make a loud one look
/// quiet, nor a quiet one loud. But keys that crowd one set all look new, so a meter has room for four times
/// the keys that it must tell apart.
pub struct Meter {
    sets: Box<[Set]>,
}

impl Meter {
    pub fn for_keys(keys: usize) -> Self {
        Self { sets: simd::resident((keys / 2).next_power_of_two(), Set::default) }
    }

    #[inline]
    fn place(&self, key: u64) -> usize {
        key as usize & (self.sets.len() - 1)
    }

    #[inline]
    pub fn prefetch(&self, key: u64) {
        simd::prefetch(&self.sets[self.place(key)]);
    }

    /// Counts one message, and gives the new count.
    #[inline(always)]
    pub fn charge(&mut self, key: u64, now: Time) -> u16 {
        self.charge_many(key, 1, now)
    }

    #[inline(always)]
    pub fn charge_many(&mut self, key: u64, messages: u16, now: Time) -> u16 {
        let (tag, second) = ((key >> 32) as u32, now.seconds() as u16);
        let Set(set) = &mut self.sets[self.place(key)];
        let (way, count) = match set.iter().position(|tally| tally.tag == tag) {
            Some(way) => (way, set[way].count_at(second).saturating_add(messages)),
            None => ((0..set.len()).min_by_key(|way| set[*way].count_at(second)).unwrap_or(0), messages),
        };
        set[way] = Tally { tag, second, count };
        count
    }

    #[inline]
    pub fn count(&self, key: u64, now: Time) -> u16 {
        let tally = self.sets[self.place(key)].0.iter().find(|tally| tally.tag == (key >> 32) as u32);
        tally.map_or(0, |tally| tally.count_at(now.seconds() as u16))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lanes_rise_by_half_octaves_and_leave_the_first_to_the_core() {
        let lanes = [0, 1, 2, 3, 4, 5, 6, 8, 1023, 1024, u16::MAX].map(|count| Lane::of(count).0);
        assert_eq!(lanes, [1, 1, 2, 3, 4, 4, 5, 6, 19, 20, 31]);
    }

    #[test]
    fn a_loud_key_keeps_its_count_among_newcomers_and_fades_with_time() {
        let (mut meter, start) = (Meter::for_keys(16), Time::default());
        for newcomer in 2..1002 {
            meter.charge(1 << 32, start);
            assert_eq!(meter.charge(newcomer << 32, start), 1);
        }
        let after = |seconds: u64| meter.count(1 << 32, Time::from_nanos(seconds * 1_000_000_000));
        assert_eq!([0, 1, 2, 60].map(after), [1000, 500, 250, 0]);
    }
}
