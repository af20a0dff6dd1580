//! Counters and latencies: written by one thread each, read by anyone, and served on the admin port.

mod admin;
mod counters;
mod exposition;
mod labels;
mod latency;
mod metrics;
mod page;
mod pulse;
#[cfg(test)]
mod tests;

pub use admin::AdminServer;
pub use counters::{Counter, Counters};
pub use labels::{Class, DropReason};
pub use latency::{Latencies, Stopwatch};
pub use metrics::{Metrics, Sample};
pub use pulse::Pulse;
