//! `sosedge route`.

use std::fmt::Display;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::PathBuf;

use super::Failure;
use crate::config;
use crate::lrf::{Explainer, Route};

const LONGEST_LINE: usize = 64 << 10;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  sosedge route -c sosedge.toml 48.2082,16.3738
  sosedge route -c sosedge.toml --service police country=AT,A3=Wien
  sosedge route -c sosedge.toml '3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=2320100A1001B20C'
  sosedge route -c sosedge.toml invite.sip")]
pub struct Args {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// The service, as a URN or a word like `police` [default: the request's, or sos]
    #[arg(short, long)]
    service: Option<String>,
    /// LATITUDE,LONGITUDE[,RADIUS], an address, a value of P-Access-Network-Info, or a file with a SIP request
    /// or a PIDF-LO. `-` reads a place from each line of the input, and prints a line of routes for it
    #[arg(allow_hyphen_values = true)]
    place: String,
}

pub fn main(args: Args) -> Result<(), Failure> {
    let config = config::load(&args.config).map_err(|error| Failure::Usage(error.to_string()))?;
    let explainer = Explainer::new(config, args.service.as_deref()).map_err(Failure::Usage)?;
    for warning in &explainer.setup.data.warnings {
        eprintln!("warning: {warning}");
    }
    if args.place == "-" {
        return each_line(&explainer);
    }
    let decision = explainer.decide(&args.place, true).map_err(Failure::Usage)?;
    let routes = decision.routes.iter().map(described).chain(["the E-CSCF's default PSAP".into()]);
    let routes: String = routes.zip(1..).map(|(route, turn)| format!("  {turn}. {route}\n")).collect();
    let reasons: String = decision.trail.iter().map(|reason| format!("  {reason}\n")).collect();
    // A reader that has closed its pipe has seen enough.
    let _ =
        write!(io::stdout(), "The call goes to the first of these that answers:\n{routes}Why:\n{reasons}");
    Ok(())
}

fn described(route: &Route) -> String {
    let last = if route.last_resort { ", the last routing option" } else { "" };
    let cap = route.max_calls.map(|calls| format!(", up to {calls} calls at a time")).unwrap_or_default();
    format!("{}{last}{cap}", route.uri)
}

fn each_line(explainer: &Explainer) -> Result<(), Failure> {
    let (mut input, mut output) = (BufReader::new(io::stdin()), BufWriter::new(io::stdout()));
    let mut line = String::new();
    let unreadable = |why: &dyn Display| Failure::Usage(format!("the input: {why}"));
    while input.by_ref().take(LONGEST_LINE as u64 + 1).read_line(&mut line).map_err(|why| unreadable(&why))?
        > 0
    {
        if line.len() > LONGEST_LINE {
            return Err(unreadable(&format_args!(
                "a line has over {} KiB; give one place on each",
                LONGEST_LINE >> 10
            )));
        }
        let place = line.trim_start_matches('\u{feff}').trim();
        let decision = (!place.is_empty()).then(|| explainer.decide(place, false));
        let decision = decision.transpose().map_err(Failure::Usage)?;
        let uris =
            decision.iter().flat_map(|it| it.routes.iter().map(|route| &*route.uri).chain(["default"]));
        let written = writeln!(output, "{}", uris.collect::<Vec<_>>().join(" "));
        if written.and_then(|()| if input.buffer().is_empty() { output.flush() } else { Ok(()) }).is_err() {
            break;
        }
        line.clear();
    }
    Ok(())
}
