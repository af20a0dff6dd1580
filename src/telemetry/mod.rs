//! Counters and latencies: written by one thread each, read by anyone.

mod counters;
mod labels;
mod latency;

pub use counters::{Counter, Counters};
pub use labels::{Class, DropReason};
pub use latency::{Latencies, Stopwatch};
