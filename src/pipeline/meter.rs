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
    /// From here on an address or a prefix sends more than a few phones do: about 50 requests a second.
    pub const LOUD: Self = Self(12);

    /// Two lanes for each doubling.
    #[inline]
    pub fn of(count: u16) -> Self {
        Self::FIRST.behind(steps(count).max(1))
    }

    /// The lane that is so many steps louder.
    #[inline]
    pub fn behind(self, steps: u8) -> Self {
        Self(self.0 + steps).min(Self::LOUDEST)
    }
}

/// Twice the logarithm of a count, so that adding steps multiplies counts.
#[inline]
pub fn steps(count: u16) -> u8 {
    // A float holds the logarithm in its exponent, and the next bit says whether half an octave is left over.
    ((f32::from(count.max(1)).to_bits() - 1_f32.to_bits()) >> (f32::MANTISSA_DIGITS - 2)) as u8
}

const WAYS: usize = 8;
/// The low bits of a tag hold a note of the meter's owner.
const NOTE_BITS: u32 = u8::BITS;
const NO_NOTE: u8 = u8::MAX;

/// One cache line, by field, so that all ways are compared at once.
#[derive(Default)]
#[repr(align(64))]
struct Set {
    tags: [u32; WAYS],
    seconds: [u16; WAYS],
    counts: [u16; WAYS],
}

impl Set {
    #[inline(always)]
    fn way_of(&self, key: u64) -> Option<usize> {
        let mut matches = 0u32;
        for (way, other) in self.tags.iter().enumerate() {
            matches |= u32::from(other >> NOTE_BITS == tag(key)) << way;
        }
        (matches != 0).then(|| matches.trailing_zeros() as usize % WAYS)
    }

    #[inline(always)]
    fn count_at(&self, way: usize, second: u16) -> u16 {
        (u32::from(self.counts[way]) >> second.wrapping_sub(self.seconds[way]).min(16)) as u16
    }

    #[inline(always)]
    fn quietest(&self, second: u16) -> usize {
        let mut least = usize::MAX;
        for way in 0..WAYS {
            least = least.min(usize::from(self.count_at(way, second)) * WAYS + way);
        }
        least % WAYS
    }
}

#[inline(always)]
fn tag(key: u64) -> u32 {
    (key >> (32 + NOTE_BITS)) as u32
}

/// Counts that halve every second, so each is between one and two times its key's rate.
///
/// A newcomer takes the place of the quietest key in its set. So ever-new sources cannot make a loud one look
/// quiet, nor a quiet one loud. But keys that crowd one set all look new, so a meter has room for four times
/// the keys that it must tell apart. The low bits of a key choose its set, and the high 24 name it there.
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
        self.charge_noting(key, 1, now, |_| None).0
    }

    /// Counts so many messages, and gives the new count with the key's note. A note lasts until the second ends.
    /// While there is none, `note` is shown the count and may make one, of under 255.
    #[inline(always)]
    pub fn charge_noting(
        &mut self,
        key: u64,
        messages: u16,
        now: Time,
        note: impl FnOnce(u16) -> Option<u8>,
    ) -> (u16, Option<u8>) {
        let second = now.seconds() as u16;
        let set = &mut self.sets[self.place(key)];
        let (way, earlier) = match set.way_of(key) {
            Some(way) if set.seconds[way] == second && set.tags[way] as u8 != NO_NOTE => {
                set.counts[way] = set.counts[way].saturating_add(messages);
                return (set.counts[way], Some(set.tags[way] as u8));
            }
            Some(way) => (way, set.count_at(way, second)),
            None => (set.quietest(second), 0),
        };
        let count = earlier.saturating_add(messages);
        let note = note(count);
        set.tags[way] = tag(key) << NOTE_BITS | u32::from(note.unwrap_or(NO_NOTE));
        (set.seconds[way], set.counts[way]) = (second, count);
        (count, note)
    }

    #[inline]
    pub fn count(&self, key: u64, now: Time) -> u16 {
        let set = &self.sets[self.place(key)];
        set.way_of(key).map_or(0, |way| set.count_at(way, now.seconds() as u16))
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
            meter.charge(1 << 40, start);
            assert_eq!(meter.charge(newcomer << 40, start), 1);
        }
        let after = |seconds: u64| meter.count(1 << 40, Time::from_nanos(seconds * 1_000_000_000));
        assert_eq!([0, 1, 2, 60].map(after), [1000, 500, 250, 0]);
    }
}
