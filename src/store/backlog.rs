//! The changes that are yet to be written: the latest to each key.

use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{Kind, Row, lock};

/// Of each kind, so that a storm of registrations takes no room from emergency calls.
pub const MOST_WAITING: usize = 1 << 16;
/// The tables can give a value again later, but not a removal.
const MOST_WITH_REMOVALS: usize = 4 * MOST_WAITING;
const MOST_BYTES: usize = 32 << 20;

/// For one writer.
#[derive(Default)]
pub struct Backlog {
    state: Mutex<State>,
    has_lost: AtomicBool,
}

#[derive(Default)]
struct State {
    kinds: BTreeMap<Kind, Waiting>,
    /// The number of the batch that is gathering, and of the first that has not been written.
    gathering: u64,
    unwritten: u64,
    being_written: usize,
}

#[derive(Default)]
struct Waiting {
    rows: HashMap<Vec<u8>, Row>,
    bytes: usize,
}

impl Backlog {
    /// Gives the number of its batch, if there was room.
    pub fn add(&self, mut row: Row) -> Option<u64> {
        let State { kinds, gathering, .. } = &mut *lock(&self.state);
        let Waiting { rows, bytes } = kinds.entry(row.kind).or_default();
        let has_room = match row.value.len() {
            0 => rows.len() < MOST_WITH_REMOVALS,
            _ => rows.len() < MOST_WAITING && *bytes < MOST_BYTES,
        };
        match rows.get_mut(&row.key) {
            Some(other) => {
                if other.stamp <= row.stamp {
                    *bytes = *bytes - other.value.len() + row.value.len();
                    std::mem::swap(other, &mut row);
                }
                other.kept = other.kept.max(row.kept);
            }
            None if has_room => {
                *bytes += row.value.len();
                rows.insert(row.key.clone(), row);
            }
            None => {
                self.note_loss();
                return None;
            }
        }
        Some(*gathering)
    }

    /// Lends all that waits to `write`, and takes it back if that fails.
    pub fn write<E>(&self, write: impl FnOnce(&[Row]) -> Result<(), E>) -> Result<(), E> {
        let mut state = lock(&self.state);
        state.being_written = state.len();
        state.gathering += 1;
        let kinds = std::mem::take(&mut state.kinds);
        drop(state);
        let mut rows: Vec<_> = kinds.into_values().flat_map(|waiting| waiting.rows.into_values()).collect();
        // In this order a batch visits each page of the file once.
        rows.sort_unstable_by(|one, other| (one.kind, &one.key).cmp(&(other.kind, &other.key)));
        let outcome = if rows.is_empty() { Ok(()) } else { write(&rows) };
        rows.into_iter().filter(|_| outcome.is_err()).for_each(|row| _ = self.add(row));
        let mut state = lock(&self.state);
        state.being_written = 0;
        if outcome.is_ok() {
            state.unwritten = state.gathering;
        }
        outcome
    }

    pub fn has_written(&self, batch: u64) -> bool {
        batch < lock(&self.state).unwritten
    }

    pub fn len(&self) -> usize {
        let state = lock(&self.state);
        state.len() + state.being_written
    }

    pub fn note_loss(&self) {
        self.has_lost.store(true, Relaxed);
    }

    /// Whether changes have been lost since this was last asked.
    pub fn take_loss(&self) -> bool {
        self.has_lost.swap(false, Relaxed)
    }
}

impl State {
    fn len(&self) -> usize {
        self.kinds.values().map(|waiting| waiting.rows.len()).sum()
    }
}
