//! One thread's connections: by flow, by source, and which of them makes room.

use std::cmp::Reverse;
use std::collections::HashMap;

use slab::Slab;
use smallvec::SmallVec;

use super::connection::Connection;
use crate::net::{Ip, KeyedHash};
use crate::pipeline::{Flow, Shared, Urgency};
use crate::time::Time;

/// The worst of this many is evicted, which is nearly as good as the worst of all and has a fixed cost.
const SAMPLE: usize = 32;
/// Each doubling of a source's connections beyond this many counts against them.
const FEW: usize = 16;

/// Names a connection, and none that later takes its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    place: u32,
    serial: u32,
}

impl From<Id> for mio::Token {
    fn from(id: Id) -> Self {
        Self((id.place as usize) << 32 | id.serial as usize)
    }
}

impl From<mio::Token> for Id {
    fn from(token: mio::Token) -> Self {
        Self { place: (token.0 >> 32) as u32, serial: token.0 as u32 }
    }
}

struct Entry {
    connection: Connection,
    serial: u32,
    /// Its place in its source's list.
    in_source: usize,
    /// Its part of `Table::held`, and when that was last nothing.
    held: usize,
    held_since: Time,
}

#[derive(Default)]
pub struct Table {
    entries: Slab<Entry>,
    by_flow: HashMap<(Flow, Option<Urgency>), Id>,
    by_source: HashMap<u64, SmallVec<[u32; 4]>>,
    /// The memory in all buffers.
    held: usize,
    serial: u32,
    dice: KeyedHash,
}

impl Table {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn held(&self) -> usize {
        self.held
    }

    pub fn count_from(&self, source: Ip) -> usize {
        self.places_of(source).len()
    }

    fn places_of(&self, source: Ip) -> &[u32] {
        self.by_source.get(&source.subscriber()).map_or(&[], |places| places)
    }

    pub fn find(&self, flow: Flow, made_for: Option<Urgency>) -> Option<Id> {
        self.by_flow.get(&(flow, made_for)).copied()
    }

    pub fn get(&mut self, id: Id) -> Option<&mut Connection> {
        self.entry(id).map(|entry| &mut entry.connection)
    }

    fn entry(&mut self, id: Id) -> Option<&mut Entry> {
        self.entries.get_mut(id.place as usize).filter(|entry| entry.serial == id.serial)
    }

    pub fn insert(&mut self, connection: Connection) -> Id {
        self.serial = self.serial.wrapping_add(1);
        let id = Id { place: self.entries.vacant_key() as u32, serial: self.serial };
        self.by_flow.insert((connection.flow, connection.made_for), id);
        let places = self.by_source.entry(connection.flow.remote.ip.subscriber()).or_default();
        let (in_source, held_since) = (places.len(), connection.heard);
        self.entries.insert(Entry { connection, serial: id.serial, in_source, held: 0, held_since });
        places.push(id.place);
        id
    }

    pub fn remove(&mut self, id: Id) -> Option<Connection> {
        self.entry(id)?;
        let Entry { connection, in_source, held, .. } = self.entries.remove(id.place as usize);
        self.held -= held;
        if self.find(connection.flow, connection.made_for) == Some(id) {
            self.by_flow.remove(&(connection.flow, connection.made_for));
        }
        let source = connection.flow.remote.ip.subscriber();
        let places = self.by_source.get_mut(&source)?;
        places.swap_remove(in_source);
        if let Some(moved) = places.get(in_source) {
            self.entries[*moved as usize].in_source = in_source;
        } else if places.is_empty() {
            self.by_source.remove(&source);
        } else if places.capacity() > 4 * places.len() {
            places.shrink_to_fit();
        }
        Some(connection)
    }

    /// Takes up a change in what a connection holds.
    pub fn weigh(&mut self, id: Id, now: Time) {
        if let Some(entry) = self.entry(id) {
            let held = entry.connection.held();
            let before = std::mem::replace(&mut entry.held, held);
            if before == 0 {
                entry.held_since = now;
            }
            self.held = self.held + held - before;
        }
    }

    /// One more than the highest place that a connection can have.
    pub fn places(&self) -> usize {
        self.entries.capacity()
    }

    pub fn at(&self, place: usize) -> Option<Id> {
        self.entries.get(place).map(|entry| Id { place: place as u32, serial: entry.serial })
    }

    /// The connection that is to make room, among one source's or among all. Unregistered ones go first, and
    /// of those the longest silent. A crowded source's silence counts for more, but a caller may be in that crowd.
    pub fn victim(&self, among: Option<Ip>, shared: &Shared, now: Time) -> Option<Id> {
        let own = among.map(|source| self.places_of(source));
        let count = own.map_or(self.places(), <[u32]>::len);
        let candidate = |number: usize| {
            let place = own.map_or(number, |places| places[number] as usize);
            let connection = &self.entries.get(place)?.connection;
            (!connection.is_protected(now)).then_some((place, connection))
        };
        let worth = |(_, it): &(usize, &Connection)| {
            let crowd = (self.count_from(it.flow.remote.ip) / FEW).max(1).ilog2() + 1;
            (!it.is_closing(), it.is_registered(shared, now), Reverse((now - it.heard) * crowd))
        };
        // A prime, so that it visits every place once. Neighbours are of an age, so it must not stay among them.
        const STRIDE: usize = 2_654_435_761;
        let start = self.dice.of([now.nanos(), self.serial.into()]) as u32 as usize;
        let shuffled = (0..count).map(|step| (start + step * STRIDE) % count);
        self.at(shuffled.filter_map(candidate).take(SAMPLE).min_by_key(worth)?.0)
    }

    /// The connections without which the rest hold no more than `most`: the largest first, and of equals the
    /// longest stuck. Anyone can start an emergency call, so those with one are spared only up to half of it.
    pub fn hoarders(&self, most: usize, now: Time) -> Vec<Id> {
        let mut entries: Vec<_> = self.entries.iter().filter(|(_, it)| it.held > 0).collect();
        entries
            .sort_unstable_by_key(|(_, it)| (Reverse(it.held >> 15), it.held_since.max(it.connection.heard)));
        let for_calls = |it: &Entry| if it.connection.is_protected(now) { it.held } else { 0 };
        let (mut held, mut spared) = (self.held, entries.iter().map(|(_, it)| for_calls(it)).sum::<usize>());
        entries.retain(|(_, it)| {
            let goes = held > most && (for_calls(it) == 0 || spared > most / 2);
            if goes {
                (held, spared) = (held - it.held, spared - for_calls(it));
            }
            goes
        });
        entries.into_iter().filter_map(|(place, _)| self.at(place)).collect()
    }
}
