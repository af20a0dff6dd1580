//! A report as one page that needs nothing else.

use super::table::COLUMNS;
use super::{Calls, Latency, Report, Step, plot};

const STYLE: &str = "body{font:15px/1.5 system-ui,sans-serif;max-width:62em;margin:2em auto;padding:0 1em;color:#222}\
    table{border-collapse:collapse;font-variant-numeric:tabular-nums}\
    td,th{padding:.2em .7em;text-align:right;white-space:nowrap;border-bottom:1px solid #ddd}\
    td:first-child{text-align:left}h2{font-size:1em;margin-top:2em}.note{color:#a40}";

const LEGEND: &str = "<b>First try</b>: succeeded with no retransmission. <b>Finally</b>: succeeded with \
    retransmissions allowed. An emergency INVITE succeeds when it arrives, an emergency call when all of it has run, \
    and an ordinary call when it is set up. Latency runs from when an INVITE was due to leave until it arrived.";

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn row(cell: &str, texts: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let cells: String = texts.into_iter().map(|text| format!("<{cell}>{}</{cell}>", text.as_ref())).collect();
    format!("<tr>{cells}</tr>\n")
}

fn section(step: &Step) -> String {
    let rows: String = step.rows().map(|cells| row("td", cells)).collect();
    let notes: String = step.notes().iter().map(|note| format!("<p class=note>{note}</p>\n")).collect();
    format!("<h2>{}</h2>\n<table>\n{}{rows}</table>\n{notes}", step.headline(), row("th", COLUMNS))
}

impl Report {
    pub fn html(&self) -> String {
        let share = |calls: &Calls, count| (calls.sent > 0).then(|| calls.percent(count));
        let first_try = |calls: &Calls| share(calls, calls.first_try);
        let finally = |calls: &Calls| share(calls, calls.succeeded);
        let success = plot::percentages(
            "Success",
            &[
                self.series("emergency INVITEs, first try", |step| first_try(&step.emergency_invites)),
                self.series("emergency INVITEs, finally", |step| finally(&step.emergency_invites)),
                self.series("emergency calls, first try", |step| first_try(&step.emergency_calls)),
                self.series("emergency calls, finally", |step| finally(&step.emergency_calls)),
                self.series("ordinary calls, finally", |step| finally(&step.ordinary_calls)),
            ],
        );
        let quantile = |name, of: fn(Latency) -> f64| {
            self.series(name, |step| step.emergency_invites.latency_ms.map(of))
        };
        let latency = plot::latencies(
            "Latency of emergency INVITEs",
            &[quantile("p50", |at| at.p50), quantile("p99", |at| at.p99), quantile("max", |at| at.max)],
        );
        format!(
            "<!doctype html>\n<html lang=en>\n<meta charset=utf-8>\n<title>Flood test of {label}</title>\n\
             <style>{STYLE}</style>\n<h1>Flood test of {label}</h1>\n<p>{}</p>\n{success}{latency}\
             <p>{LEGEND}</p>\n{}</html>\n",
            escaped(&self.headline()),
            self.steps.iter().map(section).collect::<String>(),
            label = escaped(&self.label),
        )
    }
}
