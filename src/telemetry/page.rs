//! The figures as a page for people. It has no script and no outside assets.

use std::time::Duration;

use indicatif::HumanCount;

use super::{Class, DropReason, Metrics};

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="refresh" content="2">
<title>sosedge</title>
<style>
:root { color-scheme: light dark; font: 15px/1.5 system-ui, sans-serif }
body { max-width: 56rem; margin: 2rem auto; padding: 0 1rem }
h2 { font-size: 1.1rem; margin: 2rem 0 .3rem }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .5rem; border-bottom: 1px solid #8884; text-align: right }
tr > :first-child { padding-left: 0; text-align: left }
</style>
"#;

pub fn render(metrics: &Metrics, state: &str) -> String {
    let version = env!("CARGO_PKG_VERSION");
    let top = format!(
        "<h1>sosedge: {state}</h1>\n<p>Version {version}. Counts and latencies are since the start. \
         <a href=\"metrics\">Metrics</a></p>\n"
    );
    [HEAD.into(), top, classes(metrics), drops(metrics), workers(metrics), totals(metrics)].concat()
}

fn classes(metrics: &Metrics) -> String {
    let row = |class: Class| {
        let latency = metrics.latencies.of(class);
        let quantile = |quantile| match latency.len() {
            0 => "–".into(),
            _ => format!("{:.1?}", Duration::from_nanos(latency.value_at_quantile(quantile))),
        };
        [
            class.label().into(),
            count(metrics.sum(|it| &it.forwarded[class as usize])),
            count(metrics.sum(|it| &it.shed[class as usize])),
            count(metrics.sum(|it| &it.waiting[class as usize])),
            quantile(0.5),
            quantile(0.99),
            quantile(1.0),
        ]
    };
    table(
        "Traffic",
        ["class", "forwarded", "shed", "waiting", "median", "99%", "longest"],
        Class::ALL.map(row),
    )
}

fn drops(metrics: &Metrics) -> String {
    let counted = DropReason::ALL.into_iter().map(|reason| (reason, metrics.dropped(reason)));
    let rows = counted
        .filter(|(_, packets)| *packets > 0)
        .map(|(reason, packets)| [reason.label().into(), count(packets)]);
    table("Drops", ["reason", "packets"], rows)
}

fn workers(metrics: &Metrics) -> String {
    let rows = metrics.workers.iter().enumerate().map(|(index, worker)| {
        [
            index.to_string(),
            if worker.is_alive() { "running" } else { "stalled" }.into(),
            format!("{:.0}%", worker.load() * 100.0),
            count(worker.counters.rx_packets.get()),
        ]
    });
    table("Workers", ["worker", "state", "load", "packets"], rows)
}

fn totals(metrics: &Metrics) -> String {
    let mut rows = Vec::new();
    for family in metrics.totals() {
        for sample in family.samples {
            let labels: String =
                sample.labels.iter().map(|(name, value)| format!(", {name} {value}")).collect();
            rows.push([format!("{}{labels}", family.help.trim_end_matches('.')), count(sample.value)]);
        }
    }
    table("Node", ["figure", "value"], rows)
}

fn count(number: u64) -> String {
    HumanCount(number).to_string()
}

fn table<const N: usize>(
    title: &str,
    head: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let escaped = |text: String| text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let row = |cells: [String; N]| format!("<tr><td>{}</td></tr>\n", cells.map(escaped).join("</td><td>"));
    let rows: String = rows.into_iter().map(row).collect();
    if rows.is_empty() {
        return format!("<h2>{title}</h2>\n<p>None.</p>\n");
    }
    format!("<h2>{title}</h2>\n<table>\n<tr><th>{}</th></tr>\n{rows}</table>\n", head.join("</th><th>"))
}
