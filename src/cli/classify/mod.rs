//! `sosedge classify`.

mod print;

use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Read, StdoutLock, Write};
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::Failure;
use crate::capture::{self, Place, pasted};
use crate::classify::{self, DryRun};
use crate::config::{self, Config};
use print::{Entry, Summary, printable};

const EXAMPLES: &str = "\
Examples:
  sosedge classify 112 urn:service:sos.fire sip:alice@example.net
  sosedge classify --config edge.toml invite.txt trace.pcapng.gz
  tcpdump -U -w - port 5060 | sosedge classify --json -";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The configuration file [default: every default, with placeholders for next hops]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print a line of JSON for each message
    #[arg(long)]
    json: bool,
    /// A pcap, pcapng or text file, gzipped or not; - for standard input; or a URI or a number
    #[arg(value_name = "FILE", required = true)]
    inputs: Vec<PathBuf>,
}

struct Session {
    config: Config,
    json: bool,
    out: BufWriter<StdoutLock<'static>>,
    summary: Summary,
}

/// Which end failed.
enum Fault {
    Input(io::Error),
    Output(io::Error),
}

pub fn main(args: Args) -> Result<(), Failure> {
    let config = match &args.config {
        Some(path) => config::load(path).map_err(|error| Failure::Usage(error.to_string()))?,
        None => classify::built_in_config(),
    };
    let is_unknown = |input: &&PathBuf| !is_stdin(input) && !input.exists() && dialled(input).is_none();
    if let Some(input) = args.inputs.iter().find(is_unknown) {
        return Err(Failure::Usage(format!(
            "there is no file {}, nor is that a URI or a number",
            name(input)
        )));
    }
    if args.config.is_none() {
        tell("note: without --config the defaults apply, and the next hops are placeholders");
    }
    let out = BufWriter::new(io::stdout().lock());
    match (Session { config, json: args.json, out, summary: Summary::default() }).run(&args.inputs) {
        Ok(unreadable) if unreadable.is_empty() => Ok(()),
        Ok(unreadable) => Err(Failure::Failed(unreadable.join("\nerror: "))),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        Err(error) => Err(Failure::Failed(format!("cannot write: {error}"))),
    }
}

impl Session {
    /// Returns what is to be said of each input that could not be read.
    fn run(mut self, inputs: &[PathBuf]) -> io::Result<Vec<String>> {
        let mut unreadable = Vec::new();
        for input in inputs {
            match self.input(input) {
                Ok(()) => {}
                Err(Fault::Input(why)) => unreadable.push(format!("cannot read {}: {why}", name(input))),
                Err(Fault::Output(error)) => return Err(error),
            }
        }
        match self.json {
            _ if unreadable.len() == inputs.len() => {}
            true => tell(&self.summary.to_string()),
            false => writeln!(self.out, "{}", self.summary)?,
        }
        self.out.flush().map(|()| unreadable)
    }

    fn input(&mut self, path: &Path) -> Result<(), Fault> {
        if is_stdin(path) {
            return self.stream(path, io::stdin().lock(), None);
        }
        if let Some(invite) = dialled(path).filter(|_| !path.exists()) {
            let mut verdict = DryRun::new(&self.config).judge(None, &invite);
            verdict.call_id = None;
            return self
                .print(&Entry { input: &path.to_string_lossy(), place: None, verdict })
                .map_err(Fault::Output);
        }
        let file = File::open(path).map_err(Fault::Input)?;
        let len = file.metadata().ok().filter(|it| it.is_file()).map(|it| it.len());
        self.stream(path, file, len)
    }

    /// Without a length it may be a live capture, so each answer is shown at once.
    fn stream(&mut self, path: &Path, reader: impl Read, len: Option<u64>) -> Result<(), Fault> {
        let (input, mut edge) = (path.to_string_lossy(), DryRun::new(&self.config));
        let (bar, on_terminal) = (progress(len), io::stdout().is_terminal());
        let mut written = Ok(());
        let warnings = capture::read(bar.wrap_read(reader), &mut |found| {
            let source = if let Place::Frame(_, path) = found.place { Some(path.source) } else { None };
            let entry =
                Entry { input: &input, place: Some(found.place), verdict: edge.judge(source, found.bytes) };
            let mut print = || {
                self.print(&entry)?;
                if on_terminal || len.is_none() { self.out.flush() } else { Ok(()) }
            };
            written = if on_terminal { bar.suspend(print) } else { print() };
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        bar.finish_and_clear();
        written.and_then(|()| self.out.flush()).map_err(Fault::Output)?;
        for warning in warnings.map_err(Fault::Input)? {
            tell(&format!("warning: {}: {}", name(path), printable(&warning)));
        }
        Ok(())
    }

    fn print(&mut self, entry: &Entry<'_>) -> io::Result<()> {
        self.summary.count(&entry.verdict);
        if self.json { writeln!(self.out, "{}", entry.json()) } else { writeln!(self.out, "{entry}") }
    }
}

/// It shows only if standard error is a terminal, and not while someone may be typing there.
fn progress(len: Option<u64>) -> ProgressBar {
    let (bar, template) = match len {
        Some(len) => (ProgressBar::new(len), "{bar:30} {bytes} of {total_bytes}, {eta} left"),
        None if io::stdin().is_terminal() => return ProgressBar::hidden(),
        None => (ProgressBar::no_length(), "{spinner} {bytes}"),
    };
    let style = ProgressStyle::with_template(template).expect("a literal template");
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

fn dialled(argument: &Path) -> Option<Vec<u8>> {
    pasted::invite(0, argument.as_os_str().as_bytes())
}

fn name(path: &Path) -> String {
    if is_stdin(path) { "standard input".into() } else { printable(&path.to_string_lossy()) }
}

/// Unlike `eprintln!`, this does not panic on a closed pipe.
fn tell(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}
