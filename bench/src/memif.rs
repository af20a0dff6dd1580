//! Over shared memory, where no system call hides the edge's own time.

use crate::Result;
use crate::edge::{Edge, LIMITS, MAC, Wire};
use crate::lab::Lab;
use crate::table::{Mark, Table};
use crate::tester::{self, HOPS, INVITES_ONLY, NO_PROBES, Step};

fn flood(lab: &Lab, flags: &str) -> Result<Step> {
    let device = format!("--dpdk net_memif0,role=client,rsize=14 --mac 02:00:00:00:00:02 --target-mac {MAC}");
    tester::run(lab, &format!("{HOPS} {device} {flags}"))
}

pub fn latency(lab: &Lab, table: &mut Table) -> Result {
    let edge = Edge::start(lab, Wire::Memif, &format!("{LIMITS}\nworkers.busy_poll = true"))?;
    let step = flood(lab, &format!("{INVITES_ONLY} --rate 2M --duration 4s"))?;
    let mut note = |what, value, mark| table.note(&format!("memif: {what}"), value, mark);
    note("packets a second", step.get("/offered_rate"), Mark::None);
    note("% of emergency INVITEs", step.percent("emergency_invites", "first_try"), Mark::AtLeast(99.9));
    note("their p99 inside the edge, µs", edge.emergency_p99()?, Mark::Under(50.0));
    note(
        "their median from tester to tester, µs",
        1e3 * step.get("/emergency_invites/latency_ms/p50"),
        Mark::None,
    );
    note(
        "their p99 from tester to tester, µs",
        1e3 * step.get("/emergency_invites/latency_ms/p99"),
        Mark::None,
    );
    note("p99 of the tester's own lag, µs", 1e3 * step.get("/generator_lag_ms/p99"), Mark::None);
    Ok(())
}

fn sources(phones: u32) -> String {
    format!("{NO_PROBES} --source-net 100.64.0.0/10 --sources {phones}")
}

/// Says how many have registered. The control thread and the store share the tester's core, so it may take
/// more than one pass.
pub fn register(lab: &Lab, edge: &Edge, phones: u32) -> Result<f64> {
    for _ in 0..4 {
        flood(
            lab,
            &format!("{} --mix register --rate 40k --duration {}ms", sources(phones), 100 + phones / 39),
        )?;
        let registered = edge.metric("registrations{")?;
        if registered >= 0.99 * f64::from(phones) {
            return Ok(registered);
        }
    }
    Err(format!("fewer than 99% of {phones} phones have registered").into())
}

/// One tester cannot keep a worker busy, so this compares the packets for each second of the worker's time.
pub fn registrations(lab: &Lab, table: &mut Table) -> Result {
    let [few, many] = [1000, 1_000_000].map(|phones| {
        let mut edge = Edge::start(lab, Wire::Memif, "")?;
        register(lab, &edge, phones)?;
        edge.reload(lab, Wire::Memif, LIMITS)?;
        let work =
            || Result::Ok([edge.metric("rx_packets_total")?, edge.metric("worker_busy_seconds_total")?]);
        let before = work()?;
        flood(lab, &format!("{} --rate 20M --duration 2s", sources(phones)))?;
        work().map(|after| (after[0] - before[0]) / (after[1] - before[1]))
    });
    table.compare("shed, a million registrations", many?, ("a thousand", few?), Mark::Times(0.5));
    Ok(())
}
