//! The free ESQKs of each PSAP. The one that has rested longest is taken, so that a PSAP that asks late does
//! not get the next caller.

use std::collections::{HashMap, VecDeque};

use crate::config::Psap;

#[derive(Default)]
pub struct Pools {
    free: Vec<(String, VecDeque<u64>)>,
    by_uri: HashMap<String, usize>,
    by_key: HashMap<u64, usize>,
}

impl Pools {
    /// Keeps the order of the keys that were free before.
    pub fn refill(&mut self, psaps: &[Psap], is_taken: impl Fn(u64) -> bool) {
        let old = std::mem::take(self).free.into_iter();
        let turns: HashMap<u64, usize> = old.flat_map(|(_, free)| free).zip(0..).collect();
        for (place, psap) in psaps.iter().filter(|psap| !psap.keys.is_empty()).enumerate() {
            let mut free: Vec<_> = psap.keys.iter().copied().filter(|&key| !is_taken(key)).collect();
            free.sort_by_key(|key| turns.get(key));
            self.free.push((psap.uri.clone(), free.into()));
            self.by_uri.insert(psap.uri.clone(), place);
            self.by_key.extend(psap.keys.iter().map(|&key| (key, place)));
        }
    }

    /// `None` if the PSAP has no pool, and `Some(None)` if that is empty.
    pub fn take(&mut self, psap: &str) -> Option<Option<u64>> {
        Some(self.free[*self.by_uri.get(psap)?].1.pop_front())
    }

    /// Takes out a key that the last run or another node has given to a call.
    pub fn withdraw(&mut self, key: u64) {
        if let Some(&place) = self.by_key.get(&key) {
            self.free[place].1.retain(|free| *free != key);
        }
    }

    pub fn give_back(&mut self, key: u64) {
        if let Some(&place) = self.by_key.get(&key) {
            self.free[place].1.push_back(key);
        }
    }

    pub fn levels(&self) -> impl Iterator<Item = (&str, usize)> {
        self.free.iter().map(|(psap, free)| (psap.as_str(), free.len()))
    }
}

pub fn uri(key: u64) -> String {
    format!("tel:+{key}")
}

/// The number in a tel or SIP URI, or a bare one.
pub fn number(text: &str) -> Option<u64> {
    let user = text.split(['@', ';']).next()?.rsplit(':').next()?;
    user.replace(['+', '-', '.', '(', ')', ' '], "").parse().ok()
}
