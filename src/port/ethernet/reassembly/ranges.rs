//! Which bytes a datagram of many fragments has, in a form that one vector pass checks for an overlap.
//!
//! Walking such a datagram's chunks for each new fragment would let a sender make every fragment dear.

use std::ops::Range;

use super::MAX_FRAGMENTS;

/// From this many fragments on, a datagram has a table.
pub const MANY: u16 = 4;

/// A place that is not in use holds an empty range.
#[derive(Clone)]
struct Table {
    starts: [u16; MAX_FRAGMENTS as usize],
    ends: [u16; MAX_FRAGMENTS as usize],
}

impl Table {
    const EMPTY: Self = Self { starts: [0; _], ends: [0; _] };
}

pub struct Ranges {
    tables: Box<[Table]>,
    free: Vec<u16>,
}

impl Ranges {
    /// For so many waiting fragments.
    pub fn new(fragments: usize) -> Self {
        let count = fragments / usize::from(MANY) + 1;
        Self {
            tables: crate::simd::resident(count, || Table::EMPTY),
            free: (0..count as u16).rev().collect(),
        }
    }

    pub fn open(&mut self, ranges: impl Iterator<Item = Range<u16>>) -> u16 {
        let table = self.free.pop().expect("each table stands for several chunks");
        self.tables[usize::from(table)] = Table::EMPTY;
        (0..).zip(ranges).for_each(|(place, range)| self.set(table, place, &range));
        table
    }

    pub fn set(&mut self, table: u16, place: u16, range: &Range<u16>) {
        let Table { starts, ends } = &mut self.tables[usize::from(table)];
        (starts[usize::from(place)], ends[usize::from(place)]) = (range.start, range.end);
    }

    /// Whether the table has this very range, if it has one that shares a byte with it.
    pub fn overlap(&self, table: u16, range: &Range<u16>) -> Option<bool> {
        let Table { starts, ends } = &self.tables[usize::from(table)];
        let (mut overlaps, mut is_same) = (0u16, 0u16);
        for (start, end) in starts.iter().zip(ends) {
            overlaps |= u16::from((*start < range.end) & (range.start < *end));
            is_same |= u16::from((*start == range.start) & (*end == range.end));
        }
        (overlaps != 0).then_some(is_same != 0)
    }

    pub fn close(&mut self, table: u16) {
        self.free.push(table);
    }
}
