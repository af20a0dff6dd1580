//! A report in words and tables, the same for the page and for the terminal.

use std::time::Duration;

use indicatif::HumanCount;

use super::{Call, Caller, Count, Peer, Rate, Report};
use crate::text::plain;

const MOST_CALLS: usize = 8;
const LONGEST_CELL: usize = 72;

pub struct Table {
    pub title: String,
    pub head: Vec<&'static str>,
    /// The columns after these hold numbers.
    pub text_columns: usize,
    pub rows: Vec<Vec<String>>,
}

impl Report {
    pub fn state(&self) -> &'static str {
        match (self.ready, self.problems.is_empty()) {
            (true, true) => "ready",
            (true, false) => "ready, with problems",
            (false, _) => "not ready",
        }
    }

    pub fn about(&self) -> String {
        let uptime = humantime::format_duration(Duration::from_secs(self.uptime_seconds));
        format!("node {}, version {}, up for {uptime}", self.node, self.release)
    }

    /// The few figures that matter most, each with its name.
    pub fn headlines(&self) -> [(&'static str, String); 6] {
        let Rate { stated, found, found_for_loud } = self.emergency.rate;
        let for_loud = found_for_loud.map_or(String::new(), |rate| format!("; {} if loud", number(rate)));
        [
            ("emergency calls now", number(self.emergency.open as u64)),
            ("since the start", number(self.emergency.calls)),
            ("taken by no E-CSCF", number(self.emergency.failed)),
            ("emergency messages lost", number(self.emergency.lost)),
            (
                "limit on emergency requests a second",
                stated.into_iter().chain(found).min().map_or("none".into(), number) + &for_loud,
            ),
            ("packets a second", number(self.received.per_second)),
        ]
    }

    pub fn load_table(&self) -> Table {
        let latency = |nanos: Option<u64>| {
            nanos.map_or("-".into(), |nanos| format!("{:.1?}", Duration::from_nanos(nanos)))
        };
        let rows = self.classes.iter().map(|load| {
            let figures =
                [load.forwarded.per_second, load.shed.per_second, load.waiting, load.forwarded.total];
            let latencies = [load.p50_ns, load.p99_ns].map(latency);
            [&[load.class.clone()][..], &figures.map(number), &latencies].concat()
        });
        let head = ["class", "forwarded/s", "shed/s", "waiting", "forwarded", "median", "99%"];
        table("Load by class", &head, 1, rows)
    }

    pub fn call_tables(&self) -> [Table; 2] {
        let emergency = &self.emergency;
        let now = match emergency.open {
            ..=MOST_CALLS => "Emergency calls now".into(),
            open => format!("Emergency calls now: the newest of {open}"),
        };
        [calls(&now, &emergency.now, "answered"), calls("Emergency calls lately", &emergency.lately, "ended")]
    }

    pub fn health_table(&self) -> Table {
        let workers = self.workers.iter().enumerate().map(|(index, worker)| {
            let state =
                if worker.up { format!("{:.0}% busy", worker.load * 100.0) } else { "STALLED".into() };
            vec![format!("worker {index}"), state]
        });
        let peers =
            self.peers.iter().map(|peer| vec![peer.name(), if peer.up { "up" } else { "DOWN" }.into()]);
        table("Health", &["part", "state"], 2, workers.chain(peers))
    }

    pub fn drop_table(&self) -> Table {
        let rows = self.drops.iter().map(|drops| {
            let Count { total, per_second } = drops.packets;
            vec![drops.reason.clone(), number(per_second), number(total)]
        });
        table("Drops", &["reason", "packets/s", "packets"], 1, rows)
    }
}

impl Peer {
    pub fn name(&self) -> String {
        format!("{} {}", if self.role == "ecscf" { "E-CSCF" } else { "next hop" }, self.address)
    }
}

impl Caller {
    /// What the network vouches for comes first, so that no display name can pose as it or push it out of sight.
    fn describe(&self) -> String {
        let identity = match (self.asserted.first(), &self.from) {
            (Some(asserted), _) => asserted.clone(),
            (None, Some(from)) => format!("claims {from}"),
            (None, None) => "unknown".into(),
        };
        self.name.as_ref().map_or(identity.clone(), |name| format!("{identity} \"{name}\""))
    }
}

fn calls(title: &str, calls: &[Call], answered: &str) -> Table {
    let has_callers = calls.iter().any(|call| call.caller.is_some());
    let rows = calls.iter().take(MOST_CALLS).map(|call| {
        let state = match (call.outcome.as_str(), &call.reason, call.status) {
            ("pending", ..) => "calling".into(),
            ("answered", ..) => answered.into(),
            (outcome, Some(reason), _) => format!("{outcome}: {reason}"),
            (outcome, None, Some(status)) => format!("{outcome}: {status}"),
            (outcome, None, None) => outcome.into(),
        };
        let cells = [
            call.time.get(5..19).unwrap_or_default().replace('T', " "),
            call.service.trim_start_matches("urn:service:").into(),
            state,
            call.ecscf.clone().unwrap_or("-".into()),
        ];
        let caller = call.caller.iter().flat_map(|caller| [caller.source.clone(), caller.describe()]);
        cells.into_iter().chain(caller).collect()
    });
    let head = ["began (UTC)", "service", "state", "E-CSCF", "source", "caller"];
    table(title, &head[..if has_callers { 6 } else { 4 }], head.len(), rows)
}

fn table(
    title: &str,
    head: &[&'static str],
    text_columns: usize,
    rows: impl Iterator<Item = Vec<String>>,
) -> Table {
    let cell = |text: &String| {
        let kept: String = plain(text).chars().take(LONGEST_CELL).collect();
        if text.chars().count() > LONGEST_CELL { kept + "…" } else { kept }
    };
    let rows = rows.map(|row| row.iter().map(cell).collect()).collect();
    Table { title: title.into(), head: head.into(), text_columns, rows }
}

fn number(number: u64) -> String {
    HumanCount(number).to_string()
}
