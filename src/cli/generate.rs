//! `sosedge generate`: the man pages and shell completions, for whoever packages the binary.

use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::{Command, CommandFactory};
use clap_complete::Shell;

use super::{Cli, Failure};

#[derive(clap::Args)]
pub struct Args {
    /// A folder that is laid out like /usr/share
    share: PathBuf,
}

pub fn main(Args { share }: Args) -> Result<(), Failure> {
    write(&share).map_err(|why| Failure::Failed(format!("cannot write to {}: {why}", share.display())))
}

fn write(share: &Path) -> io::Result<()> {
    let folder = |name| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    clap_mangen::generate_to(visible(), folder("man/man1")?)?;
    for (shell, place, name) in [
        (Shell::Bash, "bash-completion/completions", "sosedge"),
        (Shell::Fish, "fish/vendor_completions.d", "sosedge.fish"),
        (Shell::Zsh, "zsh/vendor-completions", "_sosedge"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut visible(), "sosedge", &mut script);
        fs::write(folder(place)?.join(name), script)?;
    }
    Ok(())
}

/// Completions would offer hidden commands too.
fn visible() -> Command {
    let all = Cli::command();
    Command::new("sosedge")
        .about(all.get_about().cloned().unwrap_or_default())
        .version(env!("CARGO_PKG_VERSION"))
        .subcommand_required(true)
        .subcommands(all.get_subcommands().filter(|command| !command.is_hide_set()).cloned())
}
