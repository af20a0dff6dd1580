//! `sosedge run`.

use std::path::PathBuf;

use super::Failure;
use crate::{config, edge};

#[derive(clap::Args)]
pub struct Args {
    /// The configuration; SIGHUP reads it again
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

pub fn main(args: Args) -> Result<(), Failure> {
    let config = config::load(&args.config).map_err(|error| Failure::Usage(error.to_string()))?;
    edge::run(&args.config, config).map_err(|error| match error {
        #[cfg(not(feature = "dpdk"))]
        edge::Error::NoDpdk => Failure::Usage(error.to_string()),
        _ => Failure::Failed(error.to_string()),
    })
}
