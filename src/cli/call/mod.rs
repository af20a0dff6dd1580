//! `sosedge call`.

mod args;

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

pub use self::args::Args;
use super::Failure;
use super::flood::{Watch, failed};
use crate::ue::{Kind, Probe, Report, Step};
use crate::{admin, text, time};

const NAP: Duration = Duration::from_millis(50);

pub fn main(args: Args) -> Result<(), Failure> {
    let (plan, mut handset) = (args.plan().map_err(Failure::Usage)?, args.handset().map_err(Failure::Usage)?);
    let watch = Watch::start()?;
    let mut call = |has_ladder: bool| {
        handset.call(&plan, &mut |steps| {
            steps.iter().filter(|_| has_ladder).for_each(|step| say(&rung(step)));
            if watch.is_interrupted() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })
    };
    let Some(interval) = args.interval else {
        let report = call(!args.json);
        if args.json {
            say(&json(&report)?);
        } else if report.ok {
            say(&summary(&report));
        }
        return if report.ok { Ok(()) } else { Err(Failure::Failed(summary(&report))) };
    };
    let probe = Arc::new(Probe::new());
    if let Some(listen) = args.metrics {
        let probe = Arc::clone(&probe);
        let published = admin::publish(listen, move || probe.render());
        published.map_err(|why| failed(format!("--metrics: cannot listen on {listen}: {why}")))?;
    }
    while !watch.is_interrupted() {
        let (next, report) = (Instant::now() + interval, call(false));
        probe.note(&report, time::unix_now());
        if args.json {
            say(&json(&report)?);
        } else {
            say(&format!("{} {}", humantime::format_rfc3339_seconds(SystemTime::now()), summary(&report)));
            report.steps.iter().filter(|_| !report.ok).for_each(|step| say(&rung(step)));
        }
        while Instant::now() < next && !watch.is_interrupted() {
            std::thread::sleep(NAP.min(next.saturating_duration_since(Instant::now())));
        }
    }
    Ok(())
}

/// A closed pipe must not keep the phone from hanging up.
fn say(line: &str) {
    let _ = writeln!(io::stdout(), "{line}");
}

fn json(report: &Report) -> Result<String, Failure> {
    serde_json::to_string(report).map(|line| text::escaped(&line)).map_err(failed)
}

fn rung(Step { ms, kind, text, protected }: &Step) -> String {
    let arrow = match (kind, protected) {
        (Kind::Sent, false) => "--->",
        (Kind::Sent, true) => "===>",
        (Kind::Received, false) => "<---",
        (Kind::Received, true) => "<===",
        (Kind::Note, _) => "",
    };
    format!("{ms:9.1} ms  {arrow:4}  {text}")
}

fn summary(report: &Report) -> String {
    let outcome = report.outcome.map_or("", |outcome| outcome.label()).replace('_', " ");
    let setup = report.setup_ms.map(|ms| format!(" after {ms:.1} ms")).unwrap_or_default();
    let next =
        report.next_domain.map(|domain| format!("; a phone would now try {domain}")).unwrap_or_default();
    format!("{outcome}{setup}: {}{next}", text::plain(&report.reason))
}
