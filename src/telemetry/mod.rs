//! Counters and latencies: written by one thread each, and read by anyone.

mod counters;
pub mod exposition;
mod labels;
mod latency;
mod metrics;
mod pulse;

pub(crate) use self::labels::labels;
pub use counters::{ByReason, Counter, Counters};
pub use labels::{Class, CloseReason, DropReason, Outlet};
pub use latency::{Latencies, Stopwatch};
pub use metrics::{Families, Metrics, Sample};
pub use pulse::Pulse;
