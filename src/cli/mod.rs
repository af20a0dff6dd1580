//! The command line.

mod call;
mod check;
mod classify;
mod demo;
mod flood;
mod generate;
mod operate;
mod rotate_key;
mod route;
mod run;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// A SIP edge that gets emergency calls through any flood.
#[derive(Parser)]
#[command(name = "sosedge", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the edge in the foreground
    Run(run::Args),
    /// Validate a configuration without touching a device
    Check(check::Args),
    /// Say what the edge makes of each SIP message in a capture or a text file
    Classify(classify::Args),
    /// Say where an emergency call from some place would go, and why
    Route(route::Args),
    /// Show how a running edge is doing
    Status(operate::status::Args),
    /// Write what a running edge receives and sends to a pcapng file
    Capture(operate::capture::Args),
    /// Change the key of the tokens in Via, Record-Route and Path, without breaking calls
    RotateKey(rotate_key::Args),
    /// Place a test call as a phone would, or with --live an emergency call
    Call(Box<call::Args>),
    /// Load-test any SIP edge
    Flood(Box<flood::Args>),
    /// Watch emergency calls get through a flood, with no set-up
    Demo(demo::Args),
    /// Write the man pages and shell completions
    #[command(hide = true)]
    Generate(generate::Args),
}

/// Why a command did not end with status 0.
enum Failure {
    /// It failed, or a threshold was missed: status 1.
    Failed(String),
    /// Wrong use or configuration: status 2.
    Usage(String),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Run(args) => run::main(args),
        Command::Check(args) => check::main(args),
        Command::Classify(args) => classify::main(args),
        Command::Route(args) => route::main(args),
        Command::Status(args) => operate::status::main(args),
        Command::Capture(args) => operate::capture::main(args),
        Command::RotateKey(args) => rotate_key::main(args),
        Command::Call(args) => call::main(*args),
        Command::Flood(args) => flood::main(*args),
        Command::Demo(args) => demo::main(args),
        Command::Generate(args) => generate::main(args),
    };
    let (status, message) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Failed(message)) => (1, message),
        Err(Failure::Usage(message)) => (2, message),
    };
    eprintln!("error: {message}");
    ExitCode::from(status)
}
