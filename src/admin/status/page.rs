//! A report as a page. All of it is drawn here; its script only fetches it again.

use indicatif::HumanCount;

use super::Report;
use super::history::{self, History};
use super::view::Table;
use crate::telemetry::Class;

const FRAME: &str = include_str!("page.html");
pub const SCRIPT: &str = include_str!("page.js");
const PLOT_HEIGHT: f64 = 20.0;

pub fn render(report: &Report, history: &History) -> String {
    let mood = match report.ready {
        true if report.problems.is_empty() => "good",
        true | false => "bad",
    };
    let problems: String = report.problems.iter().map(|text| format!("<li>{}</li>", escape(text))).collect();
    let headlines = report.headlines().map(|(name, value)| format!("<p><b>{value}</b>{name}</p>")).concat();
    let plots = Class::ALL.map(|class| plot(history, class));
    let main = [
        format!(
            "<h1>sosedge <span class=\"{mood}\">{}</span> <small>{}</small></h1>\n",
            report.state(),
            report.about()
        ),
        format!("<ul>{problems}</ul>\n<div class=\"headlines\">{headlines}</div>\n"),
        table(&report.load_table(), &plots),
        report.call_tables().map(|calls| table(&calls, &[])).concat(),
        format!(
            "<div class=\"pair\">{}{}</div>",
            table(&report.health_table(), &[]),
            table(&report.drop_table(), &[])
        ),
    ];
    FRAME.replace("<main></main>", &format!("<main>\n{}</main>", main.concat()))
}

/// What was forwarded in each second, and on top of that what was shed.
fn plot(history: &History, class: Class) -> String {
    let forwarded: Vec<u64> = history.rates(|it| it.forwarded[class as usize]).collect();
    let offered: Vec<u64> =
        history.rates(|it| it.forwarded[class as usize] + it.shed[class as usize]).collect();
    let (peak, width) = (offered.iter().copied().max().unwrap_or(0), history::SECONDS);
    let area = |style, rates: &[u64]| {
        let height = |rate: &u64| PLOT_HEIGHT * (1.0 - *rate as f64 / peak.max(1) as f64);
        let steps: String = rates.iter().rev().map(|rate| format!("V{:.1}h-1", height(rate))).collect();
        format!("<path class=\"{style}\" d=\"M{width} {PLOT_HEIGHT}{steps}V{PLOT_HEIGHT}z\"/>")
    };
    format!(
        "<svg viewBox=\"0 0 {width} {PLOT_HEIGHT}\" preserveAspectRatio=\"none\" role=\"img\">\
         <title>up to {} a second</title>{}{}</svg>",
        HumanCount(peak),
        area("shed", &offered),
        area("forwarded", &forwarded),
    )
}

/// `plots` has one for each row, or none.
fn table(Table { title, head, text_columns, rows }: &Table, plots: &[String]) -> String {
    if rows.is_empty() {
        return format!("<section><h2>{title}</h2><p class=\"none\">None.</p></section>\n");
    }
    let line = |tag, cells: &mut dyn Iterator<Item = &str>, last: Option<&str>| {
        let cell = |(column, text)| {
            let class = if column < *text_columns { "" } else { " class=\"number\"" };
            format!("<{tag}{class}>{}</{tag}>", escape(text))
        };
        let last = last.map(|markup| format!("<{tag} class=\"plot\">{markup}</{tag}>")).unwrap_or_default();
        format!("<tr>{}{last}</tr>\n", cells.enumerate().map(cell).collect::<String>())
    };
    let legend = "2 minutes: <i class=\"forwarded\">forwarded</i>, <i class=\"shed\">shed</i>";
    let head = line("th", &mut head.iter().copied(), plots.first().map(|_| legend));
    let row = |(index, row): (usize, &Vec<String>)| {
        line("td", &mut row.iter().map(String::as_str), plots.get(index).map(String::as_str))
    };
    let rows: String = rows.iter().enumerate().map(row).collect();
    format!("<section><h2>{title}</h2><table>\n{head}{rows}</table></section>\n")
}

/// For the text between tags. No attribute holds any text but ours.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
