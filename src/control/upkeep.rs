//! What a table of buckets needs from its one writer.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::pipeline::Buckets;
use crate::time::Time;

const SWEEP_EVERY: Duration = Duration::from_millis(20);
/// The whole table is swept once a minute.
const SWEEPS: usize = 3000;
/// Far longer than a worker holds a bucket.
const RETIRED_FOR: Duration = Duration::from_millis(200);

pub struct Upkeep<T> {
    /// Kept, so that no worker is the one to free them.
    retired: VecDeque<(Time, Arc<Vec<T>>)>,
    swept: usize,
    next_sweep: Time,
}

impl<T> Default for Upkeep<T> {
    fn default() -> Self {
        Self { retired: VecDeque::new(), swept: 0, next_sweep: Time::default() }
    }
}

impl<T> Upkeep<T> {
    pub fn publish(&mut self, table: &Buckets<T>, place: usize, mut bucket: Vec<T>, now: Time) {
        bucket.shrink_to_fit();
        self.retired.extend(table.replace(place, bucket).map(|old| (now, old)));
    }

    /// Frees old buckets, and says which of the table's it is time to look through.
    pub fn tick(
        &mut self,
        buckets: usize,
        is_empty: bool,
        now: Time,
    ) -> impl Iterator<Item = usize> + use<T> {
        while self.retired.pop_front_if(|(since, _)| now - *since > RETIRED_FOR).is_some() {}
        let start = self.swept;
        if now >= self.next_sweep && !is_empty {
            self.next_sweep = now + SWEEP_EVERY;
            self.swept += buckets.div_ceil(SWEEPS);
        }
        (start..self.swept).map(move |place| place % buckets)
    }
}
