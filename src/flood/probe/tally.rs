//! What became of the probes of one class.

use std::time::Duration;

use super::Class;
use super::call::Outcome;
use crate::flood::report::{Calls, Latency};
use crate::time::Time;

/// Durations, to three digits.
pub struct Histogram(hdrhistogram::Histogram<u64>);

impl Default for Histogram {
    fn default() -> Self {
        let an_hour = Duration::from_secs(3600).as_nanos() as u64;
        Self(hdrhistogram::Histogram::new_with_max(an_hour, 3).expect("these bounds are valid"))
    }
}

impl Histogram {
    pub fn record(&mut self, span: Duration) {
        self.0.saturating_record(span.as_nanos() as u64);
    }

    pub fn summary(&self) -> Option<Latency> {
        let at = |quantile| self.0.value_at_quantile(quantile) as f64 / 1e6;
        (!self.0.is_empty()).then(|| Latency {
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            p99_9: at(0.999),
            p99_99: at(0.9999),
            max: at(1.0),
        })
    }
}

#[derive(Default)]
pub struct Tally {
    pub sent: u64,
    /// Those whose fate is known.
    pub closed: u64,
    calls: Calls,
    latency: Histogram,
}

impl Tally {
    pub(super) fn add(&mut self, class: Class, planned: Time, outcome: &Outcome) {
        let success = match class {
            Class::EmergencyInvite => outcome.arrived,
            Class::OrdinaryCall | Class::Registration | Class::Phone => outcome.set_up,
            Class::EmergencyCall | Class::Token => outcome.ended,
        };
        self.closed += 1;
        let calls = &mut self.calls;
        calls.first_try += u64::from(success.is_some_and(|success| success.first_try));
        calls.succeeded += u64::from(success.is_some());
        calls.set_up += u64::from(outcome.set_up.is_some());
        calls.set_up_in_1s +=
            u64::from(outcome.set_up.is_some_and(|it| it.at - planned <= Duration::from_secs(1)));
        calls.ended += u64::from(outcome.ended.is_some());
        calls.refused += u64::from(outcome.refused);
        calls.retransmissions += u64::from(outcome.retransmissions);
        if let Some(arrived) = outcome.arrived {
            self.latency.record(arrived.at - planned);
        }
    }

    pub fn succeeded(&self) -> u64 {
        self.calls.succeeded
    }

    pub fn report(&self) -> Calls {
        Calls { sent: self.sent, latency_ms: self.latency.summary(), ..self.calls }
    }
}
