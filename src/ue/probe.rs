//! The figures of a standing probe.

use std::fmt;

use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use super::report::{Outcome, Report};

const SETUP_SECONDS: [f64; 11] = [0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0];

pub struct Probe {
    registry: Registry,
    calls: Family<[(&'static str, &'static str); 1], Counter>,
    failures: Gauge,
    last_call: Gauge,
    setup: Histogram,
}

impl Probe {
    pub fn new() -> Self {
        let (calls, failures, last_call) = Default::default();
        let (registry, setup) = (Registry::with_prefix("sosedge_probe"), Histogram::new(SETUP_SECONDS));
        let mut probe = Self { registry, calls, failures, last_call, setup };
        let Self { registry, calls, failures, last_call, setup } = &mut probe;
        registry.register("calls", "Test calls, by how they ended", calls.clone());
        registry.register(
            "consecutive_failures",
            "Test calls that failed since the last good one",
            failures.clone(),
        );
        registry.register("last_call_timestamp_seconds", "When the last test call ended", last_call.clone());
        registry.register("setup_seconds", "From the first message until a PSAP had the call", setup.clone());
        // A counter that appears with its first failure shows no increase.
        Outcome::ALL.into_iter().for_each(|outcome| probe.count(outcome, 0));
        probe
    }

    /// `now` is in seconds since 1970.
    pub fn note(&self, report: &Report, now: u64) {
        self.failures.set(if report.ok { 0 } else { self.failures.get() + 1 });
        self.last_call.set(now as i64);
        report.setup_ms.into_iter().for_each(|ms| self.setup.observe(ms / 1e3));
        report.outcome.into_iter().for_each(|outcome| self.count(outcome, 1));
    }

    pub fn render(&self) -> Result<String, fmt::Error> {
        let mut text = String::new();
        prometheus_text::encode(&mut text, &self.registry).map(|()| text)
    }

    fn count(&self, outcome: Outcome, calls: u64) {
        self.calls.get_or_create(&[("outcome", outcome.label())]).inc_by(calls);
    }
}
