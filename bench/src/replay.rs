//! A worker's own speed: net_pcap replays a flood from memory, as fast as it is taken.

use std::net::UdpSocket;

use crate::Result;
use crate::edge::{Edge, LIMITS, Wire};
use crate::lab::{Lab, rate_of};
use crate::peers::{Kamailio, Testpmd};
use crate::table::{Mark, Table};
use crate::tester::{self, HOPS};

const PACKETS: u32 = 4096;
const MACSWAP: &str = "testpmd macswap";
const UNLIMITED: &str = "workers.ordinary_share = 1";

/// The name of a file with one mix.
pub fn flood_of(lab: &Lab, mix: &str) -> Result<String> {
    let file = format!("{mix}.pcap");
    // A token has to come from an edge with the same key and address.
    let needs_edge = mix.contains("token") && !lab.path(&file).exists();
    let _edge = needs_edge.then(|| Edge::start(lab, Wire::Socket, "")).transpose()?;
    let sources = if mix == "emergency" { 256 } else { PACKETS };
    tester::write(lab, &file, &format!("{HOPS} --mix {mix} --sources {sources} --count {PACKETS}"))?;
    Ok(file)
}

fn rate(lab: &Lab, wire: Wire<'_>, keys: &str, metric: &str) -> Result<f64> {
    let edge = Edge::start(lab, wire, keys)?;
    rate_of(|| edge.metric(metric))
}

fn shedding(lab: &Lab, file: &str, workers: usize) -> Result<f64> {
    rate(lab, Wire::Pcap(file, workers), LIMITS, "rx_packets_total")
}

fn forwarding(lab: &Lab, file: &str, workers: usize) -> Result<f64> {
    rate(lab, Wire::Pcap(file, workers), UNLIMITED, "forwarded_total")
}

pub fn shed(lab: &Lab, table: &mut Table) -> Result {
    let ordinary = flood_of(lab, "invite")?;
    for mix in tester::UDP_MIXES.into_iter().chain(["spoofed-syn"]) {
        let file = flood_of(lab, mix)?;
        let device = format!("net_pcap0,rx_pcap={file},infinite_rx=1");
        let theirs = Testpmd::start(lab, &device, "macswap", 2 * PACKETS)?.rate()?;
        let mark = Mark::Times(if mix == "invite" { 0.6 } else { 0.3 });
        let ours = shedding(lab, &file, 1)?;
        table.compare(&format!("shed, net_pcap: {mix}"), ours, (MACSWAP, theirs), mark);
        if mix != "invite" {
            let invites = ("ordinary INVITEs", shedding(lab, &ordinary, 1)?);
            table.compare(&format!("shed, against INVITEs: {mix}"), ours, invites, Mark::Times(0.334));
        }
    }
    Ok(())
}

pub fn forward(lab: &Lab, table: &mut Table) -> Result {
    let from_memory = forwarding(lab, &flood_of(lab, "invite")?, 1)?;
    let kamailio = Kamailio::Stateless;
    let theirs = (kamailio.name(), kamailio.start(lab).and_then(|_running| reaching_the_core(lab))?);
    let over_sockets =
        Edge::start(lab, Wire::Socket, UNLIMITED).and_then(|_running| reaching_the_core(lab))?;
    table.compare("forward, net_pcap", from_memory, theirs, Mark::Times(30.0));
    table.compare("forward, sockets", over_sockets, theirs, Mark::Times(3.0));
    Ok(())
}

/// The best rate at which INVITEs reach the core's socket under three floods. Nobody reads that socket, so
/// Linux counts them as drops.
fn reaching_the_core(lab: &Lab) -> Result<f64> {
    let _core = UdpSocket::bind("198.18.0.2:5070")?;
    let arrived = || {
        let sockets = std::fs::read_to_string("/proc/thread-self/net/udp")?;
        let line = sockets.lines().find(|line| line.contains(&format!(":{:04X} ", 5070)));
        Ok(line
            .and_then(|line| line.split_whitespace().last())
            .ok_or("the core's socket is gone")?
            .parse()?)
    };
    ["100k", "300k", "1M"].into_iter().try_fold(0.0, |best: f64, rate| {
        let _flood = tester::start(lab, &format!("--rate {rate} --sources {PACKETS}"))?;
        Ok(best.max(rate_of(arrived)?))
    })
}

pub fn scale(lab: &Lab, table: &mut Table) -> Result {
    // Both files have a million packets, so that only the number of sources differs.
    let [few, many] = ["1k", "1M"].map(|sources| {
        let file = format!("{sources}.pcap");
        tester::write(lab, &file, &format!("--sources {sources} --count 1M"))?;
        shedding(lab, &file, 1)
    });
    table.compare("shed, a million sources", many?, ("a thousand", few?), Mark::Times(0.5));

    let file = flood_of(lab, "invite")?;
    let (one, two) = (shedding(lab, &file, 1)?, shedding(lab, &file, 2)?);
    table.compare("shed, two workers", two, ("one", one), Mark::None);
    let (one, two) = (forwarding(lab, &file, 1)?, forwarding(lab, &file, 2)?);
    table.compare("forward, two workers", two, ("one", one), Mark::None);
    Ok(())
}
