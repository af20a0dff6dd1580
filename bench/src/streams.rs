//! TCP, TLS and ESP: the promise under each flood, and what connections cost.

use std::time::{Duration, Instant};

use crate::Result;
use crate::edge::{Edge, LIMITS, Wire};
use crate::lab::Lab;
use crate::peers::Kamailio;
use crate::table::{Mark, Table};
use crate::tester::{self, HOPS, NO_PROBES, ON_TAP};

const CONNECTIONS: f64 = 10_000.0;
/// The flood's sources have to hear their answers to hold connections.
const ROUTE_TO_SOURCES: &str = "ip route add local 198.19.0.0/17 dev lo";
const FLOODS: [(&str, &str); 4] = [
    ("UDP INVITE", "--mix invite --rate 200k"),
    ("SYN", "--mix syn --sources 256 --rate 200k"),
    ("idle and slow", "--mix idle,slow --sources 10k"),
    ("bad ESP", "--mix esp --rate 200k"),
];

pub fn under_each_flood(lab: &Lab, table: &mut Table) -> Result {
    let keys = format!("{LIMITS}\n{}", lab.certificate()?);
    // 1,200 calls over each transport.
    let probes = "--transport tcp,tls,esp --emergency-invites 450 --emergency-calls 0 --ordinary-calls 0 --duration 8s";
    for (name, flood) in FLOODS {
        let _edge = Edge::start(lab, Wire::Tap, &keys)?;
        let holds_connections = !flood.contains("--rate");
        if holds_connections {
            lab.run(ROUTE_TO_SOURCES)?;
        }
        let step = tester::run(lab, &format!("{HOPS} {ON_TAP} {probes} {flood}"))?;
        let mut note = |what: &str, value, mark| table.note(&format!("{name} flood: {what}"), value, mark);
        match holds_connections {
            true => note(
                "connections held",
                step.get("/connections/open"),
                Mark::Within { percent: 2.0, of: CONNECTIONS },
            ),
            false => {
                note("packets a second", step.get("/offered_rate"), Mark::Within { percent: 2.0, of: 200e3 })
            }
        }
        for transport in ["TCP", "TLS", "ESP"] {
            let class = format!("transports/{}/emergency_invites", transport.to_lowercase());
            let connected = step.percent(&class, "set_up_in_1s");
            note(&format!("% of emergency calls over {transport} in 1 s"), connected, Mark::AtLeast(99.9));
            note(
                &format!("{transport} INVITEs' p99, ms"),
                step.get(&format!("/{class}/latency_ms/p99")),
                Mark::None,
            );
        }
    }
    Ok(())
}

/// A caller survives if its call is answered within 4 s, before any phone gives up.
pub fn spoofed_syns(lab: &Lab, table: &mut Table) -> Result {
    let _edge = Edge::start(lab, Wire::Tap, LIMITS)?;
    let flags = "--mix spoofed-syn --duration 4s --timeout 4s --transport tcp \
                 --emergency-invites 250 --emergency-calls 0 --ordinary-calls 0";
    for rate in [200e3, 250e3] {
        let step = tester::run(lab, &format!("{HOPS} {ON_TAP} {flags} --rate {rate}"))?;
        let mut note = |what, value, mark| table.note(&format!("{rate} spoofed SYNs: {what}"), value, mark);
        note("packets a second", step.get("/offered_rate"), Mark::Within { percent: 2.0, of: rate });
        note("% of new callers in 4 s", step.percent("emergency_invites", "set_up"), Mark::AtLeast(99.9));
        note("% in 1 s", step.percent("emergency_invites", "set_up_in_1s"), Mark::None);
    }
    Ok(())
}

/// Against an edge with room for hardly any, so that memory taken at the start counts too.
pub fn memory(lab: &Lab, table: &mut Table) -> Result {
    let without = Edge::start(lab, Wire::Tap, "sip.max_connections = 64")?.process.resident_mib()?;
    let edge = Edge::start(lab, Wire::Tap, "")?;
    lab.run(ROUTE_TO_SOURCES)?;
    // Each carries an OPTIONS and its answer every 2.5 s.
    let _phones =
        tester::start(lab, &format!("{HOPS} --tcp --mix options --sources {CONNECTIONS} --rate 4k"))?;
    let start = Instant::now();
    while edge.metric("connections{")? < CONNECTIONS {
        if start.elapsed() > Duration::from_secs(9) {
            return Err("the edge did not take all connections".into());
        }
        std::thread::sleep(Duration::from_millis(500));
    }
    let each = (edge.process.resident_mib()? - without) * 1024.0 / CONNECTIONS;
    table.note("KiB for each idle TCP connection", each, Mark::Under(8.0));
    Ok(())
}

pub fn forward(lab: &Lab, table: &mut Table) -> Result {
    let kamailio = Kamailio::Tcp;
    let theirs = kamailio.start(lab).and_then(|_running| reaching_the_core(lab))?;
    let keys = "workers.ordinary_share = 1\ncore.next_hops = ['sip:198.18.0.2:5070;transport=tcp']";
    let edge = Edge::start(lab, Wire::Socket, keys)?;
    // Like all of Kamailio's processes.
    lab.run(&format!("taskset --all-tasks --cpu-list --pid {} {}", lab.cpus[0], edge.process.id()))?;
    table.compare(
        "forward, TCP to TCP",
        reaching_the_core(lab)?,
        (kamailio.name(), theirs),
        Mark::Times(2.0),
    );
    Ok(())
}

/// The best rate at which the played core reads INVITEs, under three floods on eight connections.
fn reaching_the_core(lab: &Lab) -> Result<f64> {
    lab.run(ROUTE_TO_SOURCES)?;
    ["50k", "150k", "400k"].into_iter().try_fold(0.0, |best: f64, rate| {
        let step =
            tester::run(lab, &format!("{HOPS} {NO_PROBES} --tcp --sources 8 --duration 2s --rate {rate}"))?;
        Ok(best.max(step.get("/core/new_request_rate")))
    })
}
