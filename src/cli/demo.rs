//! `sosedge demo`.

use super::Failure;

#[derive(clap::Args)]
pub struct Args {}

pub fn main(_: Args) -> Result<(), Failure> {
    Err(Failure::Failed("this build has no `demo`".into()))
}
