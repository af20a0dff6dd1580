//! Time spent inside the edge, per class. Histograms travel between threads, so nobody takes a lock.

use std::sync::Arc;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use hdrhistogram::Histogram;

use super::Class;
use crate::time::Time;

const HAND_OVER_EVERY: Duration = Duration::from_millis(100);
const LONGEST_NANOS: u64 = 10_000_000_000;

type PerClass = Box<[Histogram<u64>; Class::COUNT]>;

fn per_class() -> PerClass {
    let histogram = |_| Histogram::new_with_bounds(1, LONGEST_NANOS, 2).expect("the bounds are constants");
    Box::new(std::array::from_fn(histogram))
}

/// Two sets of histograms exist for each worker: the one it writes, and the one in here.
struct Exchange {
    written: ArrayQueue<PerClass>,
    blank: ArrayQueue<PerClass>,
}

/// A worker's end.
pub struct Stopwatch {
    current: PerClass,
    exchange: Arc<Exchange>,
    next_hand_over: Time,
}

impl Stopwatch {
    pub fn record(&mut self, class: Class, nanos: u64) {
        self.current[class as usize].saturating_record(nanos);
    }

    /// Passes on what was recorded, if it is time and the last set was collected.
    pub fn hand_over(&mut self, now: Time) {
        if now < self.next_hand_over {
            return;
        }
        self.next_hand_over = now + HAND_OVER_EVERY;
        if let Some(blank) = self.exchange.blank.pop() {
            self.exchange.written.force_push(std::mem::replace(&mut self.current, blank));
        }
    }
}

/// The reader's end: the sum over all workers since the start, in nanoseconds.
pub struct Latencies {
    total: PerClass,
    exchanges: Vec<Arc<Exchange>>,
}

impl Default for Latencies {
    fn default() -> Self {
        Self { total: per_class(), exchanges: Vec::new() }
    }
}

impl Latencies {
    /// Makes the end for one more worker.
    pub fn stopwatch(&mut self) -> Stopwatch {
        let exchange = Arc::new(Exchange { written: ArrayQueue::new(1), blank: ArrayQueue::new(1) });
        exchange.blank.force_push(per_class());
        self.exchanges.push(Arc::clone(&exchange));
        Stopwatch { current: per_class(), exchange, next_hand_over: Time::default() }
    }

    /// Adds up what the workers have handed over. Call it a few times a second.
    pub fn collect(&mut self) {
        for exchange in &self.exchanges {
            let Some(mut written) = exchange.written.pop() else { continue };
            for (total, part) in self.total.iter_mut().zip(written.iter_mut()) {
                total.add(&*part).expect("all histograms have the same bounds");
                part.reset();
            }
            exchange.blank.force_push(written);
        }
    }

    pub fn of(&self, class: Class) -> &Histogram<u64> {
        &self.total[class as usize]
    }
}
