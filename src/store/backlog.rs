//! The changes that are yet to be written: the latest to each key.

use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{Kind, Row, lock};

/// Of each kind, so that a storm of registrations takes no room from emergency calls.
pub const MOST_WAITING: usize = 1 << 16;
const MOST_BYTES: usize = 32 << 20;

#[derive(Default)]
pub struct Backlog {
    kinds: Mutex<BTreeMap<Kind, Waiting>>,
    has_overflowed: AtomicBool,
}

#[derive(Default)]
struct Waiting {
    rows: HashMap<Vec<u8>, Row>,
    bytes: usize,
}

impl Backlog {
    /// Says whether there was room.
    #[must_use]
    pub fn add(&self, row: Row) -> bool {
        let mut kinds = lock(&self.kinds);
        let Waiting { rows, bytes } = kinds.entry(row.kind).or_default();
        let replaced = match rows.get(&row.key) {
            Some(other) if other.stamp > row.stamp => return true,
            Some(other) => other.value.len(),
            None if rows.len() < MOST_WAITING && *bytes < MOST_BYTES => 0,
            None => {
                self.has_overflowed.store(true, Relaxed);
                return false;
            }
        };
        *bytes = *bytes - replaced + row.value.len();
        rows.insert(row.key.clone(), row);
        true
    }

    pub fn take(&self) -> Vec<Row> {
        let kinds = std::mem::take(&mut *lock(&self.kinds));
        kinds.into_values().flat_map(|waiting| waiting.rows.into_values()).collect()
    }

    pub fn len(&self) -> usize {
        lock(&self.kinds).values().map(|waiting| waiting.rows.len()).sum()
    }

    /// Whether a change has found no room since this was last asked.
    pub fn take_overflow(&self) -> bool {
        self.has_overflowed.swap(false, Relaxed)
    }
}
