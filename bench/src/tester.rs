//! `sosedge flood`, on the tester's CPU.

use serde_json::Value;

use crate::Result;
use crate::lab::{Lab, Process};

/// Has the tester play the core and the E-CSCF.
pub const HOPS: &str = "--core 198.18.0.2:5070 --ecscf 198.18.0.2:5080";
pub const NO_PROBES: &str = "--emergency-invites 0 --emergency-calls 0 --ordinary-calls 0";
pub const INVITES_ONLY: &str = "--emergency-invites 500 --emergency-calls 0 --ordinary-calls 0";
pub const ON_TAP: &str = "--interface sos0 --target-mac 02:00:00:00:00:01";
pub const UDP_MIXES: [&str; 15] = [
    "invite",
    "register",
    "options",
    "bye",
    "response",
    "garbage",
    "fragments",
    "emergency",
    "token",
    "forged-token",
    "one-source",
    "shared-address",
    "spoofed",
    "crafted",
    "worst",
];

/// What one rate of flood showed. docs/load-testing.md has the fields.
pub struct Step(Value);

impl Step {
    /// A field that is null, as a latency is when nothing arrived, counts as infinite.
    pub fn get(&self, pointer: &str) -> f64 {
        self.0.pointer(pointer).and_then(Value::as_f64).unwrap_or(f64::INFINITY)
    }

    /// One count of a class, in percent of its calls.
    pub fn percent(&self, class: &str, count: &str) -> f64 {
        100.0 * self.get(&format!("/{class}/{count}")) / self.get(&format!("/{class}/sent"))
    }
}

fn command(lab: &Lab, flags: &str) -> String {
    format!("'{}' flood 198.18.0.1 --cpu {} {flags}", lab.sosedge, lab.cpus[1])
}

pub fn report(lab: &Lab, flags: &str) -> Result<String> {
    lab.run(&command(lab, &format!("--json {flags}")))
}

pub fn run(lab: &Lab, flags: &str) -> Result<Step> {
    let mut report: Value = serde_json::from_str(&report(lab, flags)?)?;
    Ok(Step(report["steps"][0].take()))
}

/// Halves its way to the highest rate, really offered, for which `survived` gives a step.
pub fn highest(ceiling: f64, survived: impl Fn(f64) -> Result<Option<Step>>) -> Result<f64> {
    bisect(ceiling, |rate| Ok(survived(rate)?.map(|step| step.get("/offered_rate"))))
}

/// The same for any load. `carried` gives the rate that was reached, if all went well.
pub fn bisect(ceiling: f64, carried: impl Fn(f64) -> Result<Option<f64>>) -> Result<f64> {
    let (mut best, mut low, mut high) = (0.0_f64, 0.0, ceiling);
    for _ in 0..5 {
        let rate = f64::midpoint(low, high).round();
        match carried(rate)? {
            Some(reached) => (best, low) = (best.max(reached), rate),
            None => high = rate,
        }
    }
    Ok(best)
}

/// Floods with no probes until it is dropped, or for ten seconds.
pub fn start(lab: &Lab, flags: &str) -> Result<Process> {
    lab.start("flood", &command(lab, &format!("{NO_PROBES} --duration 10s {flags}")))
}

/// Writes a flood to a file in the lab, unless it is there already.
pub fn write(lab: &Lab, file: &str, flags: &str) -> Result {
    if !lab.path(file).exists() {
        lab.run(&command(lab, &format!("--write {file} {flags}")))?;
    }
    Ok(())
}
