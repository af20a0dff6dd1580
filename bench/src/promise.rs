//! What one worker on net_tap keeps to, whatever the flood is made of.

use crate::Result;
use crate::edge::{CORE_RATE, Edge, LIMITS, Wire};
use crate::lab::Lab;
use crate::table::{Mark, Table};
use crate::tester::{self, HOPS, NO_PROBES, ON_TAP, UDP_MIXES};

const PROBES: &str = "--emergency-invites 500 --emergency-calls 20 --ordinary-calls 50";

pub fn under_each_mix(lab: &Lab, table: &mut Table) -> Result {
    let mut edge = Edge::start(lab, Wire::Tap, LIMITS)?;
    let mut memory = Vec::new();
    // Under `spoofed` a caller needs its second try, so that mix has a suite of its own.
    for mix in UDP_MIXES.into_iter().filter(|mix| *mix != "spoofed").chain(["spoofed-syn", "esp"]) {
        // Valid ordinary INVITEs take one turn in twenty, which is still more than the core may have.
        let mixes = format!("{mix},").repeat(19) + "invite";
        let sources = match mix {
            "emergency" => "256",
            "spoofed-syn" => "4M",
            _ => "10k",
        };
        let flood = format!("--mix {mixes} --sources {sources} --rate 250k --duration 4s");
        let step = tester::run(lab, &format!("{HOPS} {ON_TAP} {PROBES} {flood}"))?;
        let mut note = |what, value, mark| table.note(&format!("{mix} flood: {what}"), value, mark);
        note("packets a second", step.get("/offered_rate"), Mark::Within { percent: 2.0, of: 250e3 });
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

/// Emergency floods that look like callers, or come from among them.
pub fn under_emergency_floods(lab: &Lab, table: &mut Table) -> Result {
    const RATE: u32 = 200;
    let run = |keys: &str, flags: String| {
        let _edge = Edge::start(lab, Wire::Tap, keys)?;
        tester::run(lab, &format!("{HOPS} {ON_TAP} --emergency-calls 0 --ordinary-calls 0 {flags}"))
    };
    for (times, callers, mark) in
        [(100, "", Mark::AtLeast(99.0)), (1000, "", Mark::None), (100, " --ignore-options", Mark::None)]
    {
        let flood = format!("--mix spoofed --rate {} --duration 10s", times * RATE);
        let step = run(
            &format!("emergency.max_rate = {RATE}"),
            format!("{flood} --emergency-invites 50 --timeout 2s{callers}"),
        )?;
        let name = format!("spoofed at {times} times the rate{callers}");
        table.note(&format!("{name}: packets a second"), step.get("/offered_rate"), Mark::None);
        table.note(
            &format!("{name}: % of callers in 2 s"),
            step.percent("emergency_invites", "succeeded"),
            mark,
        );
    }
    for (name, keys, flood) in [
        ("on the flooder's address", "emergency.max_rate = 50", "--mix shared-address --rate 2k"),
        ("with no stated rate", "", "--mix one-source --rate 3k --ecscf-rate 200"),
    ] {
        let step = run(keys, format!("{flood} --emergency-invites 4 --duration 5s --timeout 5s"))?;
        table.note(
            &format!("of 20 callers {name}, answered in 5 s"),
            step.get("/emergency_invites/set_up"),
            Mark::AtLeast(20.0),
        );
    }
    Ok(())
}
