//! sosedge beside its peers, in one run. docs/performance.md says what each figure means.

mod ecscf;
mod edge;
mod lab;
mod lrf;
mod memif;
mod parse;
mod peers;
mod promise;
mod replay;
mod restart;
mod search;
mod soak;
mod streams;
mod survival;
mod table;
mod tester;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};

use crate::lab::Lab;
use crate::table::Table;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Measures sosedge beside its peers, and exits 1 if a figure misses its mark. Needs root and two cores.
#[derive(Parser)]
#[command(name = "scripts/bench")]
struct Args {
    /// What to measure [default: all but the plot and the soak]
    suites: Vec<Suite>,
    /// How often to repeat each measurement
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=99))]
    rounds: u32,
    /// Where the plot goes
    #[arg(long, default_value = "docs/success.svg")]
    plot: PathBuf,
    #[command(flatten)]
    soak: soak::Soak,
    #[command(flatten)]
    search: search::Search,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Suite {
    /// Shedding each mix, from memory
    Shed,
    /// A genetic search for the frame that is dearest to shed, once
    Search,
    /// Forwarding, from memory and over sockets
    Forward,
    /// Splitting a message
    Parse,
    /// The highest flood that emergency calls survive on net_tap
    Tap,
    /// The same over sockets
    Socket,
    /// Emergency calls under each mix at 250,000 packets a second
    Promise,
    /// Callers under emergency floods from forged addresses, and from one address
    Emergency,
    /// The core's load from 1 to 100 times overload
    Goodput,
    /// The time that an emergency INVITE spends inside the edge
    Latency,
    /// A million sources, a million registrations, two workers
    Scale,
    /// A crash with a million registrations, once
    Restart,
    /// Emergency calls over TCP, TLS and ESP under each of four floods
    Transports,
    /// New callers over TCP under floods of spoofed SYNs
    Syn,
    /// The memory of idle connections, and forwarding over TCP
    Tcp,
    /// Loading a large map and a million cells, and looking up in them
    Lrf,
    /// The calls that the E-CSCF sets up in a second
    Ecscf,
    /// Draw emergency success against flood rate
    Plot,
    /// Every mix in turn for a long time, once: no emergency call is lost, and nothing grows
    Soak,
}

fn main() -> ExitCode {
    let mut table = Table::default();
    let outcome = run(&Args::parse(), &mut table).inspect_err(|error| eprintln!("error: {error}"));
    print!("{table}");
    ExitCode::from(u8::from(outcome.is_err() || !table.holds()))
}

fn run(args: &Args, table: &mut Table) -> Result {
    let lab = Lab::new()?;
    let is_chosen = |suite: &&Suite| match args.suites.as_slice() {
        [] => !matches!(suite, Suite::Plot | Suite::Soak),
        suites => suites.contains(suite),
    };
    // Each round runs everything once, so that a noisy minute spoils one sample of a figure and not all.
    for round in 1..=args.rounds {
        let is_due = |suite: &&Suite| {
            round == 1 || !matches!(suite, Suite::Search | Suite::Restart | Suite::Plot | Suite::Soak)
        };
        for suite in Suite::value_variants().iter().filter(is_chosen).filter(is_due) {
            eprintln!("round {round} of {}: {suite:?}", args.rounds);
            match suite {
                Suite::Shed => replay::shed(&lab, table),
                Suite::Search => args.search.run(&lab, table),
                Suite::Forward => replay::forward(&lab, table),
                Suite::Parse => parse::split(&lab, table),
                Suite::Tap => survival::on_tap(&lab, table),
                Suite::Socket => survival::on_sockets(&lab, table),
                Suite::Promise => promise::under_each_mix(&lab, table),
                Suite::Emergency => promise::under_emergency_floods(&lab, table),
                Suite::Goodput => promise::goodput(&lab, table),
                Suite::Latency => memif::latency(&lab, table),
                Suite::Scale => replay::scale(&lab, table).and_then(|()| memif::registrations(&lab, table)),
                Suite::Restart => restart::after_a_crash(&lab, table),
                Suite::Transports => streams::under_each_flood(&lab, table),
                Suite::Syn => streams::spoofed_syns(&lab, table),
                Suite::Tcp => streams::memory(&lab, table).and_then(|()| streams::forward(&lab, table)),
                Suite::Lrf => lrf::look_ups(&lab, table),
                Suite::Ecscf => ecscf::calls(&lab, table),
                Suite::Plot => survival::plot(&lab, &args.plot),
                Suite::Soak => args.soak.run(&lab, table),
            }?;
        }
    }
    Ok(())
}
