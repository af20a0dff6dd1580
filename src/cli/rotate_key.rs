//! `sosedge rotate-key`.

use std::io::Write;
use std::path::PathBuf;

use super::Failure;
use crate::config;
use crate::control::{self, Rotation};

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// How many earlier keys stay accepted, for the calls and registrations that hold them
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(0..=13))]
    keep: u8,
}

pub fn main(args: Args) -> Result<(), Failure> {
    let config = config::load(&args.config).map_err(|error| Failure::Usage(error.to_string()))?;
    let (path, rotation) =
        control::rotate_keys(&config.state_dir, config.cluster.has_others(), args.keep.into())
            .map_err(|error| Failure::Failed(error.to_string()))?;
    let done = match rotation {
        Rotation::Made => "is new".into(),
        Rotation::Staged => "now accepts a new key; run this again later to start using it".into(),
        Rotation::Using(id) => format!("now has key {id} for new tokens"),
    };
    let next = match rotation {
        Rotation::Made => "start or restart each edge",
        Rotation::Staged | Rotation::Using(_) => "reload each edge (SIGHUP) before you rotate again",
    };
    let _ =
        writeln!(std::io::stdout(), "{} {done}.\nCopy it to any other nodes, and {next}.", path.display());
    Ok(())
}
