//! A store without threads or files, for tests in virtual time.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use crossbeam::channel::Sender;

use super::{Kind, Progress, Row, Shelf};

/// Stands for a node's disk or, with several shelves, for Redis.
#[derive(Default)]
pub struct Memory {
    pub rows: BTreeMap<(Kind, Vec<u8>), Row>,
    shelves: Vec<(Arc<Progress>, Sender<Row>, VecDeque<Row>)>,
}

impl Memory {
    /// It gets all rows that are here, and those that other shelves write.
    pub fn shelf(&mut self) -> Shelf {
        let progress = Arc::<Progress>::default();
        let (shelf, sender) = Shelf::new(vec![Arc::clone(&progress)], 0);
        self.shelves.push((progress, sender, self.rows.values().cloned().collect()));
        shelf
    }

    /// Writes and hands over what waits. The changes of a shelf that has been dropped are lost, as in a crash.
    pub fn sync(&mut self) {
        self.shelves.retain(|(progress, ..)| Arc::strong_count(progress) > 1);
        for writer in 0..self.shelves.len() {
            let mut rows = Vec::new();
            let Ok(()) = self.shelves[writer].0.backlog.write(|batch| {
                rows.extend_from_slice(batch);
                Ok::<_, std::convert::Infallible>(())
            });
            for row in rows {
                let name = (row.kind, row.key.clone());
                if self.rows.get(&name).is_none_or(|other| other.stamp < row.stamp) {
                    let others = self.shelves.iter_mut().enumerate().filter(|(place, _)| *place != writer);
                    others.for_each(|(_, (.., due))| due.push_back(row.clone()));
                    self.rows.insert(name, row);
                }
            }
        }
        for (_, sender, due) in &mut self.shelves {
            while due.pop_front_if(|row| sender.try_send(row.clone()).is_ok()).is_some() {}
        }
    }

    /// As if changes had found no room.
    pub fn lose_everything(&mut self) {
        self.rows.clear();
        for (progress, ..) in &self.shelves {
            progress.is_up.store(true, std::sync::atomic::Ordering::Relaxed);
            progress.backlog.note_loss();
        }
    }

    /// How many rows of a kind have a value.
    pub fn count(&self, kind: Kind) -> usize {
        self.rows.values().filter(|row| row.kind == kind && !row.value.is_empty()).count()
    }

    /// Adds a row as an earlier release has written it.
    pub fn insert(&mut self, kind: Kind, key: &[u8], value: &str, expires: u64) {
        let row = Row { kind, key: key.into(), value: value.into(), expires, kept: expires, stamp: 1 };
        self.rows.insert((kind, key.into()), row);
    }
}
