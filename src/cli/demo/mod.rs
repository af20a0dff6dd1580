//! `sosedge demo`: an edge and an E-CSCF of its own, a flood, and emergency calls through them to two PSAPs.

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

#[derive(clap::Args)]
pub struct Args {
    /// INVITEs a second in the flood [default: 300k on net_tap, 100k on sockets]
    #[arg(long, value_parser = flood::count)]
    rate: Option<u32>,
    /// For how long to place emergency calls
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
    let probes = "--emergency-invites 500 --emergency-calls 20 --ordinary-calls 0";
    let command = format!(
        "flood {} --rate {rate} --duration {}ms {probes}",
        lab.flood_flags(),
        args.duration.as_millis()
    );
    let flags = FloodCommand::parse_from(command.split(' ')).args;
    let plan = flood::plan(&flags, lab.edge.into()).map_err(failed)?;
    eprintln!(
        "One worker on {}, under {} INVITEs a second:\n  sosedge {command}",
        lab.name,
        grouped(rate.into())
    );

    let (report, outcome) = flood::measure(&flags, &plan, &mut watch)?;
    outcome?;
    let shed = edge.count("sosedge_dropped_total", "reason=\"shed\"").map_err(failed)?;
    let [north, south] = map::uris(lab.psaps).map(|uri| edge.count("sosedge_ecscf_answers_total", &uri));
    let answers = [north.map_err(failed)?, south.map_err(failed)?];
    let step = &report.steps[0];
    flood::print(table(step, shed, answers))?;
    match [step.emergency_invites, step.emergency_calls].map(|calls| calls.sent - calls.succeeded) {
        [0, 0] => flood::print("\nEvery emergency call got through.\n".into()),
        [invites, calls] => Err(failed(format!("{} emergency calls were lost", invites + calls))),
    }
}

fn start(lab: Lab, watch: &Watch) -> Result<(Lab, Edge), String> {
    let edge = Edge::start(&lab, watch)?;
    lab.connect()?;
    Ok((lab, edge))
}

fn table(step: &Step, shed: u64, answers: [u64; 2]) -> String {
    let row = |name: &str, value: String, remark: String| {
        format!("{name:28}{value:>11}   {remark}").trim_end().to_owned() + "\n"
    };
    let count = |name: &str, count: u64, remark| row(name, grouped(count as f64), remark);
    let a_second = |rate| format!("{} a second", grouped(rate));
    let first_try = |calls: &Calls| format!("{} with no retransmission", grouped(calls.first_try as f64));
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
    ];
    if let Some(latency) = invites.latency_ms {
        let tail = format!("p99 {}, max {}", duration(latency.p99), duration(latency.max));
        rows.push(row("  median latency", duration(latency.p50), tail));
    }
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
