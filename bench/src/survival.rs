//! How great a flood emergency calls survive.

use std::path::Path;

use crate::Result;
use crate::edge::{Edge, LIMITS, Wire};
use crate::lab::{Lab, TAP};
use crate::peers::{Kamailio, TESTPMD, Testpmd};
use crate::table::{Mark, Table};
use crate::tester::{self, HOPS, INVITES_ONLY, ON_TAP};

pub fn on_tap(lab: &Lab, table: &mut Table) -> Result {
    let theirs = {
        let mut testpmd = Testpmd::start(lab, &format!("net_tap0,iface={TAP}"), "rxonly", 8192)?;
        lab.attach_tap()?;
        lab.run(&format!("ip link set {TAP} txqueuelen 32767"))?;
        // Offering more than it reads slows it, since both ends then fight over the tap's queue.
        ["500k", "750k", "1M", "2M"].into_iter().try_fold(0.0, |best: f64, rate| {
            let _flood = tester::start(lab, &format!("{ON_TAP} --rate {rate}"))?;
            testpmd.rate().map(|rate| best.max(rate))
        })?
    };
    let _edge = Edge::start(lab, Wire::Tap, LIMITS)?;
    let ours = highest(lab, ON_TAP, 1.28 * theirs)?;
    table.compare("flood survived, net_tap", ours, (TESTPMD, theirs), Mark::Times(0.75));
    Ok(())
}

pub fn on_sockets(lab: &Lab, table: &mut Table) -> Result {
    let kamailio = Kamailio::Pipelimit;
    let theirs = kamailio.start(lab).and_then(|_running| highest(lab, in_trains(lab)?, 256e3))?;
    let ours =
        Edge::start(lab, Wire::Socket, LIMITS).and_then(|_running| highest(lab, in_trains(lab)?, 1280e3))?;
    table.compare("flood survived, sockets", ours, (kamailio.name(), theirs), Mark::Times(3.0));
    Ok(())
}

/// Doubles what the tester can offer. Loopback cuts each train up, so the target still reads single datagrams.
fn in_trains(lab: &Lab) -> Result<&'static str> {
    lab.run("ip link set lo gso_max_segs 1").map(|_| "--gso 32")
}

/// The highest rate at which 99.9% arrive at the first try.
fn highest(lab: &Lab, sender: &str, ceiling: f64) -> Result<f64> {
    tester::highest(ceiling, |rate| {
        let flags =
            format!("{HOPS} {INVITES_ONLY} {sender} --rate {rate} --duration 3s --timeout 600ms --hold 10ms");
        let step = tester::run(lab, &flags)?;
        Ok((step.percent("emergency_invites", "first_try") >= 99.9).then_some(step))
    })
}

pub fn plot(lab: &Lab, path: &Path) -> Result {
    let mut files = Vec::new();
    let mut measure = |label: &str, sender: &str| {
        let rates = "--rate 25k,50k,75k,100k,150k,200k,250k,300k,350k,400k --duration 3s --timeout 600ms";
        let report =
            tester::report(lab, &format!("{HOPS} {INVITES_ONLY} {sender} {rates} --label '{label}'"))?;
        files.push(format!("{}.json", files.len()));
        Ok(std::fs::write(lab.path(&files[files.len() - 1]), report)?)
    };
    Edge::start(lab, Wire::Tap, LIMITS).and_then(|_running| measure("sosedge on net_tap", ON_TAP))?;
    for kamailio in [Kamailio::Pipelimit, Kamailio::Stateless] {
        kamailio.start(lab).and_then(|_running| measure(kamailio.name(), in_trains(lab)?))?;
    }
    let svg = lab.run(&format!("'{}' flood --plot {}", lab.sosedge, files.join(" ")))?;
    Ok(std::fs::write(path, svg)?)
}
