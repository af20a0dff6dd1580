//! A table whose entries each have a time at which they need attention.

use std::collections::{BTreeSet, HashMap};

use crate::time::Time;

pub struct Agenda<T> {
    entries: HashMap<u64, (Time, T)>,
    order: BTreeSet<(Time, u64)>,
}

impl<T> Default for Agenda<T> {
    fn default() -> Self {
        Self { entries: HashMap::new(), order: BTreeSet::new() }
    }
}

impl<T> Agenda<T> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Gives back what had this id before.
    pub fn put(&mut self, id: u64, due: Time, entry: T) -> Option<T> {
        let before = self.entries.insert(id, (due, entry));
        before.iter().for_each(|(due, _)| _ = self.order.remove(&(*due, id)));
        self.order.insert((due, id));
        before.map(|(_, entry)| entry)
    }

    pub fn take(&mut self, id: u64) -> Option<T> {
        let (due, entry) = self.entries.remove(&id)?;
        self.order.remove(&(due, id));
        Some(entry)
    }

    pub fn get(&self, id: u64) -> Option<&T> {
        self.entries.get(&id).map(|(_, entry)| entry)
    }

    pub fn get_mut(&mut self, id: u64) -> Option<&mut T> {
        self.entries.get_mut(&id).map(|(_, entry)| entry)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &T)> {
        self.entries.iter().map(|(id, (_, entry))| (*id, entry))
    }

    pub fn due(&self) -> Option<Time> {
        self.order.first().map(|(due, _)| *due)
    }

    pub fn take_due(&mut self, now: Time) -> Option<(u64, T)> {
        self.due().filter(|due| *due <= now)?;
        self.take_first()
    }

    pub fn take_first(&mut self) -> Option<(u64, T)> {
        let (_, id) = self.order.pop_first()?;
        self.entries.remove(&id).map(|(_, entry)| (id, entry))
    }
}
