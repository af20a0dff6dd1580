//! `sosedge check`.

use std::io::Write;
use std::path::PathBuf;

use super::Failure;
use crate::config::{self, host::Host};
use crate::{control, ecscf, lrf};

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

pub fn main(args: Args) -> Result<(), Failure> {
    let config = config::load(&args.config).map_err(|error| Failure::Usage(error.to_string()))?;
    let lacks = Host::this().lacks(&config);
    let has_sockets = config.ports.iter().any(|port| port.driver == config::Driver::Socket);
    let lrf = config.lrf.as_ref().map(lrf::Setup::load).transpose().map_err(Failure::Usage)?;
    let misfits = config.ecscf.iter().zip(&lrf).flat_map(|(ecscf, lrf)| ecscf::findings(ecscf, lrf));
    let findings = lrf
        .iter()
        .flat_map(lrf::Setup::findings)
        .chain(misfits)
        .chain(control::fault_in_keys(&config.state_dir, config.cluster.has_others()));
    let warnings: Vec<String> =
        config.warnings.into_iter().chain(lacks.iter().map(ToString::to_string)).chain(findings).collect();
    let verdict = match warnings.len() {
        0 => "is valid, and this host is ready for it".into(),
        1 => "is valid, with 1 warning".into(),
        count => format!("is valid, with {count} warnings"),
    };
    // The exit status is the answer, also for a reader that has closed its pipe.
    for warning in warnings {
        let _ = writeln!(std::io::stderr(), "warning: {warning}\n");
    }
    let _ = writeln!(std::io::stdout(), "{} {verdict}", args.config.display());
    if has_sockets {
        let note = "IPsec needs DPDK: with the socket driver, a phone that requires it can call only in an emergency";
        let _ = writeln!(std::io::stdout(), "{note}");
    }
    Ok(())
}
