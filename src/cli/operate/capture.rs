//! `sosedge capture`.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use clap::value_parser;
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};
use pcap_file::pcapng::blocks::interface_statistics::InterfaceStatisticsOption::{IsbEndTime, IsbIfDrop};
use pcap_file::pcapng::{Block, PcapNgReader, PcapNgWriter};

use super::Target;
use crate::admin::capture::{MEGABYTES, Order, SECONDS, USUAL_MEGABYTES, USUAL_SECONDS};
use crate::cli::Failure;

const EXAMPLES: &str = "Examples:\n  sosedge capture --emergency calls.pcapng\n  \
sosedge capture --drops --address 192.0.2.7 - | tshark -r - -T fields -e frame.comment -e _ws.col.Info";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The new pcapng file, or - for standard output
    file: PathBuf,
    /// Only the messages of emergency calls and registrations
    #[arg(long)]
    emergency: bool,
    /// Only what the edge drops; each packet's comment gives the reason
    #[arg(long)]
    drops: bool,
    /// Only what comes from this IP address or goes to it
    #[arg(long, value_name = "IP")]
    address: Option<IpAddr>,
    /// Stop after this long; Ctrl-C stops sooner, and leaves a good file
    #[arg(long, value_name = "N", default_value_t = USUAL_SECONDS, value_parser = value_parser!(u64).range(SECONDS))]
    seconds: u64,
    /// Stop at this size
    #[arg(long, value_name = "N", default_value_t = USUAL_MEGABYTES)]
    #[arg(value_parser = value_parser!(u64).range(MEGABYTES))]
    megabytes: u64,
    /// Stop after this many packets
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    count: Option<u32>,
    #[command(flatten)]
    target: Target,
}

#[derive(Default)]
struct Tally {
    packets: u64,
    missed: u64,
    is_whole: bool,
}

pub fn main(args: Args) -> Result<(), Failure> {
    let Args { file, emergency, drops, address, seconds, megabytes, count, target } = args;
    let order = Order { emergency, drops, address, seconds, megabytes, count: count.map(Into::into) };
    let client = target.client()?;
    if let Err(why) = &client.token {
        return Err(Failure::Usage(format!(
            "a capture holds callers' identities, so it needs the token: {why}"
        )));
    }
    let is_piped = file == Path::new("-");
    let mut output = if is_piped { piped() } else { create(&file) }.map_err(Failure::Usage)?;
    let stream = client.get(&format!("/capture?{}", order.query())).map_err(|why| {
        // It is empty, and would be in the way of the next try.
        let _ = (!is_piped).then(|| fs::remove_file(&file));
        Failure::Failed(why)
    })?;
    eprintln!("capturing for up to {seconds} s");

    let Tally { packets, missed, is_whole } = match copy(stream, &mut output) {
        Ok(tally) => tally,
        Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
        Err(error) => return Err(Failure::Failed(format!("cannot write {}: {error}", file.display()))),
    };
    eprintln!("{} packets captured, {} missed", HumanCount(packets), HumanCount(missed));
    if is_whole {
        Ok(())
    } else {
        Err(Failure::Failed("the edge broke the capture off; what came is kept".into()))
    }
}

fn piped() -> Result<Box<dyn Write>, String> {
    match io::stdout().is_terminal() {
        true => Err("pcapng is not for a terminal; name a file, or pipe it into `tshark -r -`".into()),
        false => Ok(Box::new(io::stdout())),
    }
}

fn create(path: &Path) -> Result<Box<dyn Write>, String> {
    match File::options().write(true).create_new(true).mode(0o600).open(path) {
        Ok(file) => Ok(Box::new(file)),
        Err(error) => Err(format!("cannot make {}: {error}", path.display())),
    }
}

/// Writes whole blocks only, so that the file is good whenever this ends.
fn copy(stream: impl Read, output: &mut dyn Write) -> io::Result<Tally> {
    let mut tally = Tally::default();
    let Ok(mut reader) = PcapNgReader::new(stream) else { return Ok(tally) };
    let mut writer = PcapNgWriter::new(Vec::new()).map_err(io::Error::other)?;
    let style = ProgressStyle::with_template("{elapsed} {human_pos} packets").expect("a literal template");
    let progress = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
    while let Some(Ok((block, _))) = reader.next_block() {
        writer.write_block(&block).map_err(io::Error::other)?;
        output.write_all(writer.get_ref())?;
        output.flush()?;
        writer.get_mut().clear();
        match block {
            Block::EnhancedPacket(_) => tally.packets += 1,
            Block::InterfaceStatistics(statistics) => {
                statistics.options.iter().for_each(|option| match option {
                    IsbIfDrop(missed) => tally.missed = *missed,
                    IsbEndTime(_) => tally.is_whole = true,
                    _ => {}
                })
            }
            _ => {}
        }
        progress.set_position(tally.packets);
    }
    Ok(tally)
}
