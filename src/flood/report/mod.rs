//! What a run found. These structures are its JSON, which docs/load-testing.md describes.

mod html;
mod plot;
mod table;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use self::plot::success_plot;
use super::{Plan, Transport};

/// Rises when a field goes away or changes its meaning.
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub version: u32,
    /// What the target is called in plots.
    pub label: String,
    pub target: String,
    pub sender: String,
    pub mix: String,
    pub sources: u32,
    pub registrations: Option<Calls>,
    pub ipsec_registrations: Option<Calls>,
    pub steps: Vec<Step>,
}

/// One rate of flood.
#[derive(Default, Serialize, Deserialize)]
pub struct Step {
    pub rate: u32,
    pub offered_rate: f64,
    pub offered_mbit: f64,
    pub generator_limited: bool,
    pub generator_lag_ms: Option<Latency>,
    pub seconds: f64,
    pub packets: u64,
    pub queue_full: u64,
    pub unread: u64,
    pub core: Option<Hop>,
    pub ecscf: Option<Hop>,
    pub emergency_invites: Calls,
    pub emergency_calls: Calls,
    pub ordinary_calls: Calls,
    #[serde(default)]
    pub transports: BTreeMap<Transport, Classes>,
    pub connections: Option<Connections>,
}

/// The calls over one transport.
#[derive(Serialize, Deserialize)]
pub struct Classes {
    pub emergency_invites: Calls,
    pub emergency_calls: Calls,
    pub ordinary_calls: Calls,
}

/// Those of the flood's sources, when the last probe was placed.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Connections {
    pub open: u64,
    /// Since the start of the run.
    pub opened: u64,
}

/// What the played core or E-CSCF received.
#[derive(Serialize, Deserialize)]
pub struct Hop {
    pub new_request_rate: f64,
    pub message_rate: f64,
    pub new_requests: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Calls {
    pub sent: u64,
    pub first_try: u64,
    pub succeeded: u64,
    pub set_up: u64,
    #[serde(default)]
    pub set_up_in_1s: u64,
    pub ended: u64,
    pub refused: u64,
    pub retransmissions: u64,
    pub latency_ms: Option<Latency>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Latency {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p99_9: f64,
    pub p99_99: f64,
    pub max: f64,
}

impl Calls {
    /// `count` of those sent, in percent.
    pub fn percent(&self, count: u64) -> f64 {
        100.0 * count as f64 / self.sent.max(1) as f64
    }
}

impl Step {
    /// The classes that had probes, the emergency ones first.
    fn classes(&self) -> impl Iterator<Item = (String, &Calls)> {
        self.emergencies().chain(self.class("ordinary calls", &self.ordinary_calls, |of| &of.ordinary_calls))
    }

    fn emergencies(&self) -> impl Iterator<Item = (String, &Calls)> {
        self.class("emergency INVITEs", &self.emergency_invites, |of| &of.emergency_invites)
            .chain(self.class("emergency calls", &self.emergency_calls, |of| &of.emergency_calls))
    }

    /// A class, or its part on each transport unless that is UDP alone.
    fn class<'a>(
        &'a self,
        name: &str,
        all: &'a Calls,
        part: fn(&Classes) -> &Calls,
    ) -> impl Iterator<Item = (String, &'a Calls)> {
        let parts = self.transports.iter().map(|(over, of)| (format!("{name}, {}", over.name()), part(of)));
        let is_plain = self.transports.keys().all(|&over| over == Transport::Udp);
        let rows = if is_plain { vec![(name.into(), all)] } else { parts.collect() };
        rows.into_iter().filter(|(_, calls)| calls.sent > 0)
    }
}

impl Report {
    pub fn new(plan: &Plan, label: String, sender: String) -> Self {
        Self {
            version: VERSION,
            label,
            target: plan.target.to_string(),
            sender,
            mix: plan.traffic.name(),
            sources: plan.sources.count(),
            registrations: None,
            ipsec_registrations: None,
            steps: Vec::new(),
        }
    }

    pub fn from_json(json: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let wrong = |error| format!("not a report of `sosedge flood --json`: {error}");
        match serde_json::from_slice(json).map_err(wrong)? {
            Versioned { version: VERSION } => serde_json::from_slice(json).map_err(wrong),
            Versioned { version } => {
                Err(format!("a report of version {version}; this build reads {VERSION}"))
            }
        }
    }

    pub fn json(&self) -> String {
        serde_json::to_string_pretty(self).expect("a report has only strings as keys") + "\n"
    }

    /// Each way in which the emergency probes fall short: in percent at the first try, and in milliseconds.
    pub fn misses(&self, min_success: Option<f64>, max_p99: Option<f64>) -> Vec<String> {
        let mut misses = Vec::new();
        for step in &self.steps {
            for (name, calls) in step.emergencies() {
                let mut miss =
                    |what| misses.push(format!("{name} at {} packets/s: {what}", grouped(step.rate.into())));
                if let Some(least) =
                    min_success.filter(|&least| calls.percent(calls.first_try) < least - 1e-9)
                {
                    miss(format!(
                        "{} at the first try, under {least}%",
                        table::percent(calls, calls.first_try)
                    ));
                }
                match (max_p99, calls.latency_ms) {
                    (Some(_), None) => miss("none arrived".into()),
                    (Some(most), Some(Latency { p99, .. })) if p99 > most => {
                        miss(format!("p99 is {}, over {}", duration(p99), duration(most)));
                    }
                    _ => {}
                }
            }
        }
        misses
    }
}

/// A whole number with commas: 300,000.
pub fn grouped(number: f64) -> String {
    match number.round() as u64 {
        number @ ..1000 => number.to_string(),
        number => format!("{},{:03}", grouped((number / 1000) as f64), number % 1000),
    }
}

/// Milliseconds, in the unit that suits them.
pub fn duration(ms: f64) -> String {
    match ms {
        ..0.9995 => format!("{:.0} us", ms * 1e3),
        ..99.95 => format!("{ms:.1} ms"),
        ..999.5 => format!("{ms:.0} ms"),
        _ => format!("{:.2} s", ms / 1e3),
    }
}
