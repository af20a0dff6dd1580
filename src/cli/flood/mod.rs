//! `sosedge flood`.

mod args;
mod plan;
mod watch;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

pub use self::args::{Args, count, positive_time, time};
pub use self::plan::plan;
pub use self::watch::Watch;
use super::Failure;
use crate::flood::report::{self, Report};
use crate::flood::{Flood, Mix, Plan, Tester, capture};
use crate::net::{Endpoint, Mac, ip};
use crate::port::sender::{Framer, Kernel, Ports, Raw, Wire, neighbor_mac};
use crate::time::Monotonic;

const MAX_REPORT: u64 = 16 << 20;

pub fn main(args: Args) -> Result<(), Failure> {
    let Some(target) = args.target else { return plot(&args.plot) };
    let plan = plan(&args, target).map_err(Failure::Usage)?;
    if let Some(path) = &args.write {
        return write(&args, &plan, path);
    }
    let html = args.html.as_deref().map(create).transpose()?;
    warn(&plan);
    let (report, outcome) = measure(&args, &plan, &mut Watch::start()?)?;

    if args.json {
        eprint!("{report}");
    }
    print(if args.json { report.json() } else { report.to_string() })?;
    if let Some(mut file) = html {
        file.write_all(report.html().as_bytes())
            .map_err(|cause| failed(format!("cannot write the page: {cause}")))?;
    }
    outcome?;
    match report.misses(args.min_success, args.max_p99.map(|most| most.as_secs_f64() * 1e3)) {
        misses if misses.is_empty() => Ok(()),
        misses => Err(failed(format!("a threshold was missed\n  {}", misses.join("\n  ")))),
    }
}

/// Carries out the plan. Once it has begun there is a report, also if it was cut short.
pub fn measure(
    args: &Args,
    plan: &Plan,
    watch: &mut Watch,
) -> Result<(Report, Result<(), Failure>), Failure> {
    let (mut wire, sender) = open(args, plan)?;
    let mut report = Report::new(plan, args.label.clone().unwrap_or(plan.target.to_string()), sender);
    let outcome = Tester::new(plan, &mut *wire, Monotonic::start(), &mut |progress| watch.show(progress))
        .and_then(|mut tester| tester.run(&mut report));
    watch.clear();
    Ok((report, outcome.map_err(failed)))
}

fn warn(plan: &Plan) {
    let may_hold_emergencies = !matches!(plan.traffic, crate::flood::Traffic::Mixes(_))
        || plan.traffic.mixes().iter().any(|mix| mix.has_emergencies())
        || plan.traffic.needs_token();
    if plan.emergency_invites + plan.emergency_calls > 0 || may_hold_emergencies {
        eprintln!(
            "warning: emergency INVITEs must never reach a live network; {} must lead to none.",
            plan.target
        );
    }
}

/// Pins this thread, and opens the sender. Also says what that is.
fn open(args: &Args, plan: &Plan) -> Result<(Box<dyn Wire>, String), Failure> {
    let cpus = core_affinity::get_core_ids().unwrap_or_default();
    let cpu = args.cpu.or(cpus.last().map(|cpu| cpu.id)).unwrap_or(0);
    if cpu >= libc::CPU_SETSIZE as usize || !core_affinity::set_for_current(core_affinity::CoreId { id: cpu })
    {
        return Err(Failure::Usage(format!("cannot run on CPU {cpu}; choose another --cpu (`lscpu`)")));
    }
    let mut played = [&plan.core[..], &plan.ecscf].concat();
    played.sort();
    played.dedup();
    if let (Some(device), Some(target_mac)) = (&args.dpdk, args.target_mac) {
        let wire = open_dpdk(device, cpu, args.mac, target_mac, &played)?;
        return Ok((wire, format!("DPDK on {device}")));
    }

    let (raw, name) = match &args.interface {
        Some(interface) => {
            (Some(open_raw(interface, plan.target, args.target_mac)?), format!("raw frames on {interface}"))
        }
        None if plan.over_tcp => (None, "kernel TCP".into()),
        None if plan.run > 1 => (None, format!("kernel UDP in trains of {}", plan.run)),
        None => (None, "kernel UDP".into()),
    };
    let kernel = open_kernel(plan, &played, raw).map_err(failed)?;
    if args.write.is_none() && !kernel.may_send_from(plan.sources.nth(0)) {
        return Err(failed(format!(
            "sending from {} needs root or CAP_NET_RAW, or a --source-net of this host's own addresses",
            plan.sources.network()
        )));
    }
    if plan.traffic.has(Mix::Fragments) && !kernel.fragments() {
        eprintln!("note: the way to the target takes these INVITEs whole; fragments need an MTU of 1500.");
    }
    Ok((Box::new(kernel), name))
}

fn open_kernel(plan: &Plan, played: &[Endpoint], raw: Option<Raw>) -> io::Result<Kernel> {
    let mut kernel = Kernel::open(plan.target, played, raw, plan.run as usize)?;
    let protocols: BTreeSet<_> = plan.traffic.mixes().iter().map(|mix| mix.protocol()).collect();
    protocols
        .into_iter()
        .filter(|&it| it != ip::UDP)
        .try_for_each(|protocol| kernel.add_protocol(protocol))?;
    if plan.needs_streams() {
        kernel.add_streams()?;
    }
    if plan.phones() > 0 {
        kernel.add_phones()?;
    }
    Ok(kernel)
}

fn open_raw(interface: &str, target: Endpoint, mac: Option<Mac>) -> Result<Raw, Failure> {
    let unknown = || failed(format!("ARP finds no MAC for {}; give it with --target-mac", target.ip));
    let mac = || mac.or_else(|| neighbor_mac(target));
    Raw::open(interface, mac)
        .map_err(|cause| failed(format!("cannot use {interface}: {cause}")))?
        .ok_or_else(unknown)
}

#[cfg(feature = "dpdk")]
fn open_dpdk(
    device: &str,
    cpu: usize,
    mac: Option<Mac>,
    target: Mac,
    played: &[Endpoint],
) -> Result<Box<dyn Wire>, Failure> {
    Ok(Box::new(crate::port::sender::Dpdk::open(device, cpu, mac, target, played).map_err(failed)?))
}

#[cfg(not(feature = "dpdk"))]
fn open_dpdk(_: &str, _: usize, _: Option<Mac>, _: Mac, _: &[Endpoint]) -> Result<Box<dyn Wire>, Failure> {
    Err(Failure::Usage(
        "this build has no DPDK; build it with the default features, or use --interface".into(),
    ))
}

fn write(args: &Args, plan: &Plan, path: &Path) -> Result<(), Failure> {
    let file = create(path)?;
    let mut flood = if plan.traffic.needs_token() {
        warn(plan);
        let (mut watch, (mut wire, _)) = (Watch::start()?, open(args, plan)?);
        Tester::new(plan, &mut *wire, Monotonic::start(), &mut |progress| watch.show(progress))
            .and_then(|mut tester| tester.flood())
    } else {
        Flood::new(plan, Ports::FIXED.flood, None, Vec::new())
    }
    .map_err(failed)?;
    let framer = Framer::new(
        args.mac.unwrap_or(Mac([2, 0, 0, 0, 0, 2])),
        args.target_mac.unwrap_or(Mac([2, 0, 0, 0, 0, 1])),
    );
    let count = args.count.unwrap_or(plan.sources.count()).into();
    capture::write(file, &mut flood, framer, plan.target, count, plan.rates[0])
        .map_err(|cause| failed(format!("cannot write {}: {cause}", path.display())))
}

fn plot(paths: &[PathBuf]) -> Result<(), Failure> {
    let read = |path: &PathBuf| {
        let mut json = Vec::new();
        let read = File::open(path).and_then(|file| file.take(MAX_REPORT).read_to_end(&mut json));
        let report = read.map_err(|cause| cause.to_string()).and_then(|_| Report::from_json(&json));
        report.map_err(|cause| Failure::Usage(format!("{}: {cause}", path.display())))
    };
    print(report::success_plot(&paths.iter().map(read).collect::<Result<Vec<_>, _>>()?))
}

fn create(path: &Path) -> Result<File, Failure> {
    File::create(path).map_err(|cause| Failure::Usage(format!("cannot write {}: {cause}", path.display())))
}

/// Unlike `print!`, survives a reader that has gone.
pub fn print(text: String) -> Result<(), Failure> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(failed(format!("cannot print: {cause}")))
        }
        _ => Ok(()),
    }
}

pub fn failed(cause: impl Display) -> Failure {
    Failure::Failed(cause.to_string())
}
