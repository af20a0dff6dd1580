//! What one worker on net_tap keeps to, whatever the flood is made of.

use crate::Result;
use crate::edge::{CORE_RATE, Edge, LIMITS, Wire};
use crate::lab::Lab;
use crate::table::{Mark, Table};
use crate::tester::{self, HOPS, NO_PROBES, ON_TAP};

const PROBES: &str = "--emergency-invites 500 --emergency-calls 20 --ordinary-calls 50";
const MIXES: [&str; 8] =
    ["invite", "register", "bye", "response", "garbage", "fragments", "emergency", "token"];

pub fn under_each_mix(lab: &Lab, table: &mut Table) -> Result {
    let mut edge = Edge::start(lab, Wire::Tap, LIMITS)?;
    let mut memory = Vec::new();
    for mix in MIXES {
        // Valid ordinary INVITEs take one turn in twenty, which is still more than the core may have.
        let mixes = format!("{mix},").repeat(19) + "invite";
        let sources = if mix == "emergency" { 256 } else { 10_000 };
        let flood = format!("--mix {mixes} --sources {sources} --rate 300k --duration 4s");
        let step = tester::run(lab, &format!("{HOPS} {ON_TAP} {PROBES} {flood}"))?;
        let mut note = |what, value, mark| table.note(&format!("{mix} flood: {what}"), value, mark);
        note("packets a second", step.get("/offered_rate"), Mark::Within { percent: 2.0, of: 300e3 });
        note("% of emergency INVITEs", step.percent("emergency_invites", "first_try"), Mark::AtLeast(99.9));
        note("their median, µs", 1e3 * step.get("/emergency_invites/latency_ms/p50"), Mark::Under(1000.0));
        note(
            "% of whole emergency calls",
            step.percent("emergency_calls", "first_try"),
            Mark::AtLeast(100.0),
        );
        let ended = 100.0 * step.get("/ordinary_calls/ended") / step.get("/ordinary_calls/set_up");
        note("% of ordinary calls ended", ended, Mark::AtLeast(100.0));
        note(
            "the core's rate",
            step.get("/core/new_request_rate"),
            Mark::Within { percent: 10.0, of: CORE_RATE },
        );
        memory.push(edge.process.resident_mib()?);
    }
    table.note("resident MiB after the first flood", memory[0], Mark::Under(512.0));
    table.note("resident MiB after the last", memory[memory.len() - 1], Mark::Under(512.0));
    edge.stop_with_every_mbuf()
}

pub fn goodput(lab: &Lab, table: &mut Table) -> Result {
    const RATE: u32 = 3000;
    let _edge = Edge::start(lab, Wire::Tap, &format!("core.max_rate = {RATE}"))?;
    for overload in [1, 3, 10, 30, 100] {
        let flags = format!("{HOPS} {ON_TAP} {NO_PROBES} --rate {} --duration 2s", RATE * overload);
        let rate = tester::run(lab, &flags)?.get("/core/new_request_rate");
        let mark = Mark::Within { percent: 10.0, of: RATE.into() };
        table.note(&format!("the core's rate at {overload} times its limit"), rate, mark);
    }
    Ok(())
}
