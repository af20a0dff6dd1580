//! `sosedge status`.

use std::io::{self, IsTerminal, Read, Write};
use std::time::Duration;

use console::{Alignment, Term, measure_text_width, pad_str, style, truncate_str};
use serde_json::Value;

use super::{Client, Target};
use crate::admin::status::view::Table;
use crate::admin::status::{Report, VERSION};
use crate::cli::Failure;
use crate::text::{escaped, plain};

const EVERY: Duration = Duration::from_secs(1);
const LONGEST_REPORT: u64 = 4 << 20;
const TO_TOP_LEFT: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";

#[derive(clap::Args)]
#[command(after_help = "Exits with 1 if the edge does not answer or is not ready.")]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// Show it again each second, until Ctrl-C
    #[arg(short, long)]
    watch: bool,
    /// Print each report as one line of JSON
    #[arg(long)]
    json: bool,
}

pub fn main(args: Args) -> Result<(), Failure> {
    let client = args.target.client()?;
    let show = |(report, json): &(Report, String)| {
        if args.json { escaped(json.trim()) } else { text(report, &client) }
    };
    if !args.watch {
        let answer = fetch(&client).map_err(Failure::Failed)?;
        // The exit status is the answer, also for a reader that has closed its pipe.
        let _ = writeln!(io::stdout(), "{}", show(&answer));
        return if answer.0.ready { Ok(()) } else { Err(Failure::Failed("the edge is not ready".into())) };
    }
    let redraws = io::stdout().is_terminal() && !args.json;
    // It outlasts a restart of the edge, and ends when nobody reads any more.
    loop {
        let written = match fetch(&client).map(|answer| show(&answer)) {
            Ok(text) | Err(text) if redraws => redraw(&text),
            Ok(text) => writeln!(io::stdout(), "{text}"),
            Err(why) => writeln!(io::stderr(), "error: {why}"),
        };
        if written.is_err() {
            return Ok(());
        }
        std::thread::sleep(EVERY);
    }
}

fn fetch(client: &Client) -> Result<(Report, String), String> {
    let mut json = String::new();
    client
        .get("/status")?
        .take(LONGEST_REPORT)
        .read_to_string(&mut json)
        .map_err(|error| client.no_answer(&error))?;
    let unreadable = |error: serde_json::Error| {
        format!("{} gives no report: {}", client.address, plain(&error.to_string()))
    };
    let value: Value = serde_json::from_str(&json).map_err(unreadable)?;
    if value["version"].as_u64().is_some_and(|version| version != u64::from(VERSION)) {
        return Err(format!(
            "the edge's report has version {}, and this build reads {VERSION}",
            value["version"]
        ));
    }
    Ok((serde_json::from_value(value).map_err(unreadable)?, json))
}

/// What does not fit the window is left out, since scrolling would push the problems out of sight.
fn redraw(text: &str) -> io::Result<()> {
    let (rows, columns) = Term::stdout().size();
    let lines = text.lines().take(usize::from(rows).saturating_sub(1));
    let line = |line| format!("{CLEAR_LINE}{}\n", truncate_str(line, columns.into(), "…"));
    let mut stdout = io::stdout().lock();
    write!(stdout, "{TO_TOP_LEFT}{}{CLEAR_BELOW}", lines.map(line).collect::<String>())?;
    stdout.flush()
}

fn text(report: &Report, client: &Client) -> String {
    let state = style(report.state()).bold();
    let state = if report.problems.is_empty() { state.green() } else { state.red() };
    let mut lines = vec![format!("sosedge is {state} ({})", plain(&report.about()))];
    lines.extend(report.problems.iter().map(|text| style(format!("  ! {}", plain(text))).red().to_string()));
    let headlines = report.headlines().map(|(name, value)| format!("{name}: {value}"));
    lines.extend([headlines[..3].join(", "), headlines[3..].join(", ")]);

    let [now, lately] = report.call_tables();
    let has_calls = !now.rows.is_empty() || !lately.rows.is_empty();
    for table in [report.load_table(), now, lately, report.health_table(), report.drop_table()] {
        lines.push(String::new());
        lines.extend(draw(&table));
    }
    if has_calls && let Err(why) = &client.token {
        lines.push(format!("\nCallers are shown only with the token: {why}"));
    }
    lines.join("\n")
}

fn draw(Table { title, head, text_columns, rows }: &Table) -> Vec<String> {
    if rows.is_empty() {
        return vec![format!("{}: none", style(title).bold())];
    }
    let head: Vec<String> = head.iter().map(ToString::to_string).collect();
    let width = |column| {
        let cells = rows.iter().chain([&head]).filter_map(|row: &Vec<String>| row.get(column));
        cells.map(|cell: &String| measure_text_width(cell)).max().unwrap_or(0)
    };
    let line = |row: &Vec<String>| {
        let cell = |(column, text): (usize, &String)| {
            let alignment = if column < *text_columns { Alignment::Left } else { Alignment::Right };
            format!("  {}", pad_str(text, width(column), alignment, None))
        };
        row.iter().enumerate().map(cell).collect::<String>().trim_end().to_owned()
    };
    let top = [style(title).bold().to_string(), style(line(&head)).dim().to_string()];
    top.into_iter().chain(rows.iter().map(line)).collect()
}
