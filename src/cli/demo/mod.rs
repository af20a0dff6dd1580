//! `sosedge demo`: an edge and an E-CSCF of its own, three floods, and emergency calls through them to two PSAPs.

mod edge;
mod lab;
mod map;

use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;

use self::edge::Edge;
use self::lab::Lab;
use super::Failure;
use super::flood::{self, Watch, failed};
use crate::flood::report::{Calls, Step, duration, grouped};

/// The floods that follow the ordinary INVITEs: the mix, what it is, its part of the rate, and the callers a second.
const ATTACKS: [(&str, &str, f64, u32); 2] = [
    ("worst", "of the frames that are dearest to shed", 5.0 / 6.0, 500),
    ("spoofed", "emergency INVITEs from forged addresses", 1.0 / 3.0, 100),
];

#[derive(clap::Args)]
pub struct Args {
    /// INVITEs a second in the first flood; the other two follow from it [default: 300k on net_tap, 100k on sockets]
    #[arg(long, value_parser = flood::count)]
    rate: Option<u32>,
    /// For how long to place emergency calls through each flood
    #[arg(long, value_name = "TIME", value_parser = flood::positive_time, default_value = "5s")]
    duration: Duration,
    /// Become the edge of the demo that started this process
    #[arg(long, hide = true, exclusive = true)]
    edge: Option<PathBuf>,
}

#[derive(Parser)]
struct FloodCommand {
    #[command(flatten)]
    args: flood::Args,
}

pub fn main(args: Args) -> Result<(), Failure> {
    if let Some(config) = &args.edge {
        return Err(edge::become_edge(config));
    }
    let mut watch = Watch::start()?;
    let isolated = lab::isolate();
    let (lab, mut edge) = match isolated.and_then(|()| start(Lab::tap()?, &watch)) {
        Ok(started) => started,
        Err(_) if watch.is_interrupted() => return Err(failed("interrupted")),
        Err(why) => {
            eprintln!("Using kernel sockets instead of DPDK's net_tap: {why}.");
            Lab::sockets().and_then(|lab| start(lab, &watch)).map_err(failed)?
        }
    };

    let rate = args.rate.unwrap_or(lab.usual_rate);
    let mut run = |title: String, flags: String| {
        let (target, millis) = (lab.flood_flags(), args.duration.as_millis());
        let command = format!("flood {target} --duration {millis}ms --ordinary-calls 0 {flags}");
        let flags = FloodCommand::parse_from(command.split(' ')).args;
        let plan = flood::plan(&flags, lab.edge.into()).map_err(failed)?;
        eprintln!("{title}:\n  sosedge {command}");
        let (mut report, outcome) = flood::measure(&flags, &plan, &mut watch)?;
        outcome.map(|()| report.steps.swap_remove(0))
    };
    let lost_in = |step: &Step| {
        [step.emergency_invites, step.emergency_calls]
            .iter()
            .map(|calls| calls.sent - calls.succeeded)
            .sum::<u64>()
    };

    let step = run(
        format!("One worker on {}, under {} INVITEs a second", lab.name, grouped(rate.into())),
        format!("--rate {rate} --emergency-invites 500 --emergency-calls 20"),
    )?;
    let shed = edge.count("sosedge_dropped_total", "reason=\"shed\"").map_err(failed)?;
    let [north, south] = map::uris(lab.psaps).map(|uri| edge.count("sosedge_ecscf_answers_total", &uri));
    flood::print(table(&step, shed, [north.map_err(failed)?, south.map_err(failed)?]))?;
    let mut lost = lost_in(&step);

    for (mix, what, part, callers) in ATTACKS {
        let rate = (f64::from(rate) * part).round();
        let step = run(
            format!("\nThe same worker, under {} {what} a second", grouped(rate)),
            format!("--mix {mix} --rate {rate} --emergency-invites {callers} --emergency-calls 0"),
        )?;
        let proofs = edge.count("sosedge_address_proofs_total", "").map_err(failed)?;
        flood::print(attack_table(&step, mix, proofs))?;
        lost += lost_in(&step);
    }
    match lost {
        0 => flood::print("\nEvery emergency call got through.\n".into()),
        lost => Err(failed(format!("{lost} emergency calls were lost"))),
    }
}

fn start(lab: Lab, watch: &Watch) -> Result<(Lab, Edge), String> {
    let edge = Edge::start(&lab, watch)?;
    lab.connect()?;
    Ok((lab, edge))
}

fn row(name: &str, value: String, remark: String) -> String {
    format!("{name:28}{value:>11}   {remark}").trim_end().to_owned() + "\n"
}

fn count(name: &str, count: u64, remark: String) -> String {
    row(name, grouped(count as f64), remark)
}

fn a_second(rate: f64) -> String {
    format!("{} a second", grouped(rate))
}

fn first_try(calls: &Calls) -> String {
    format!("{} with no retransmission", grouped(calls.first_try as f64))
}

fn latency(calls: &Calls) -> String {
    calls.latency_ms.map_or(String::new(), |latency| {
        let tail = format!("p99 {}, max {}", duration(latency.p99), duration(latency.max));
        row("  median latency", duration(latency.p50), tail)
    })
}

fn attack_table(step: &Step, mix: &str, proofs: u64) -> String {
    let invites = &step.emergency_invites;
    let mut rows = vec![
        "\n".into(),
        count(&format!("{mix} packets offered"), step.packets, a_second(step.offered_rate)),
        count("real callers", invites.sent, String::new()),
        count("  reached a PSAP", invites.succeeded, first_try(invites)),
        latency(invites),
    ];
    if proofs > 0 {
        rows.push(count(
            "  proofs of address",
            proofs,
            "a proof lets the next retransmission go ahead".into(),
        ));
    }
    rows.extend(step.notes().into_iter().map(|note| note + "\n"));
    rows.concat()
}

fn table(step: &Step, shed: u64, answers: [u64; 2]) -> String {
    let (invites, calls) = (&step.emergency_invites, &step.emergency_calls);
    let (passed, passed_rate) =
        step.core.as_ref().map_or((0, 0.0), |core| (core.new_requests, core.new_request_rate));
    let mut rows = vec![
        "\n".into(),
        count("ordinary INVITEs offered", step.packets, a_second(step.offered_rate)),
        count("  shed by the edge", shed, String::new()),
        count(
            "  passed to the core",
            passed,
            format!("{}; its limit is {}", a_second(passed_rate), grouped(lab::CORE_MAX_RATE.into())),
        ),
        count("emergency calls sent", invites.sent, String::new()),
        count("  arrived", invites.succeeded, first_try(invites)),
        latency(invites),
    ];
    rows.push(count(
        "longer emergency calls sent",
        calls.sent,
        "PRACK, UPDATE, re-INVITE, BYE; CANCEL".into(),
    ));
    rows.push(count("  completed", calls.succeeded, first_try(calls)));
    for ((name, place), answers) in map::PSAPS.iter().zip(answers) {
        rows.push(count(&format!("answered by the {name} PSAP"), answers, format!("callers in {place}")));
    }
    rows.extend(step.notes().into_iter().map(|note| note + "\n"));
    rows.concat()
}
