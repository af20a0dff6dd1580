//! Where the bytes of waiting fragments lie.

use std::ops::Range;

use super::list::{Links, List};
use crate::simd::{Lines, resident};

/// Holds a fragment of a 1,500-byte packet; a jumbo one takes several.
const CHUNK_LEN: usize = 1536;

#[derive(Clone, Copy)]
struct Place {
    /// Of the whole fragment, in its datagram.
    start: u16,
    end: u16,
    /// Where this chunk's part of the fragment begins.
    offset: u16,
}

pub struct Chunks {
    bytes: Box<[Lines<CHUNK_LEN>]>,
    places: Box<[Place]>,
    links: Links,
    /// Last in, first out, so that datagrams which complete keep to memory that is in the cache.
    free: Vec<u16>,
}

/// How many chunks a fragment of `len` bytes takes.
pub fn needed(len: usize) -> u16 {
    len.div_ceil(CHUNK_LEN) as u16
}

impl Chunks {
    pub fn new(count: usize) -> Self {
        Self {
            bytes: resident(count, || Lines([0; CHUNK_LEN])),
            places: resident(count, || Place { start: 0, end: 0, offset: 0 }),
            links: Links::new(count),
            free: (0..count as u16).rev().collect(),
        }
    }

    /// Adds a fragment to a datagram's `list`. The caller has made room. In a flood, most are never read.
    pub fn store(&mut self, list: &mut List, start: u16, data: &[u8], is_flood: bool) {
        let end = start + data.len() as u16;
        for (index, part) in data.chunks(CHUNK_LEN).enumerate() {
            let chunk = self.free.pop().expect("the budgets add up to the number of chunks");
            match &mut self.bytes[usize::from(chunk)] {
                lines if is_flood => lines.write_uncached(part),
                lines => lines.0[..part.len()].copy_from_slice(part),
            }
            self.places[usize::from(chunk)] =
                Place { start, end, offset: start + (index * CHUNK_LEN) as u16 };
            self.links.push(list, chunk);
        }
    }

    /// What each fragment in `list` holds of its datagram.
    pub fn ranges(&self, list: List) -> impl Iterator<Item = Range<u16>> {
        let places = self.links.iter(list).map(|chunk| self.places[usize::from(chunk)]);
        places.filter(|place| place.offset == place.start).map(|place| place.start..place.end)
    }

    /// Copies each fragment in `list` to its place in `datagram`.
    pub fn gather(&self, list: List, datagram: &mut [u8]) {
        for chunk in self.links.iter(list).map(usize::from) {
            let Place { offset, end, .. } = self.places[chunk];
            let len = usize::from(end - offset).min(CHUNK_LEN);
            datagram[offset.into()..][..len].copy_from_slice(&self.bytes[chunk].0[..len]);
        }
    }

    pub fn release(&mut self, list: List) {
        self.free.extend(self.links.iter(list));
    }
}
