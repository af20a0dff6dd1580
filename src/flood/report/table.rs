//! A report in words and columns.

use std::fmt;

use super::{Calls, Connections, Latency, Report, Step, duration, grouped};

pub const COLUMNS: [&str; 12] =
    ["", "sent", "first try", "finally", "ended", "resent", "p50", "p90", "p99", "p99.9", "p99.99", "max"];

/// Rounded down, so that one lost call never reads as 100%.
pub fn percent(calls: &Calls, count: u64) -> String {
    format!("{:.2}%", (count * 10_000 / calls.sent.max(1)) as f64 / 100.0)
}

impl Report {
    pub(super) fn headline(&self) -> String {
        let Self { target, mix, sender, sources, .. } = self;
        let mut line =
            format!("{target}: flood of {mix} from {} source(s), over {sender}", grouped((*sources).into()));
        for (calls, how) in [(self.registrations, ""), (self.ipsec_registrations, " with IPsec")] {
            if let Some(Calls { succeeded, sent, .. }) = calls {
                line += &format!("; {succeeded} of {sent} callers registered{how}");
            }
        }
        line
    }
}

impl Step {
    pub(super) fn headline(&self) -> String {
        let mut line = format!(
            "Offered {} packets/s ({:.0} Mbit/s of SIP) for {:.1} s.",
            grouped(self.offered_rate),
            self.offered_mbit,
            self.seconds
        );
        if let Some(Connections { open, opened }) = self.connections {
            line +=
                &format!(" Held {} connections, of {} opened.", grouped(open as f64), grouped(opened as f64));
        }
        for (name, hop) in [("core", &self.core), ("E-CSCF", &self.ecscf)] {
            if let Some(hop) = hop {
                line += &format!(" The {name} got {} new requests/s.", grouped(hop.new_request_rate));
            }
        }
        line
    }

    /// The cells under [`COLUMNS`].
    pub(super) fn rows(&self) -> impl Iterator<Item = Vec<String>> {
        self.classes().map(|(name, calls)| {
            let latency = calls.latency_ms.map(|Latency { p50, p90, p99, p99_9, p99_99, max }| {
                [p50, p90, p99, p99_9, p99_99, max].map(duration)
            });
            let mut row = vec![name, grouped(calls.sent as f64)];
            row.extend([calls.first_try, calls.succeeded, calls.ended].map(|count| percent(calls, count)));
            row.push(grouped(calls.retransmissions as f64));
            row.extend(latency.unwrap_or_else(|| ["-"; 6].map(String::from)));
            row
        })
    }

    /// What a reader has to know before trusting the figures.
    pub fn notes(&self) -> Vec<String> {
        let count = |count: u64| grouped(count as f64);
        let lag = self.generator_lag_ms.map_or(0.0, |lag| lag.p99);
        let mut notes = Vec::new();
        if self.generator_limited {
            notes.push(format!(
                "The generator was the limit: {} packets/s were asked for.",
                count(self.rate.into())
            ));
        }
        if lag > 1.0 {
            notes.push(format!(
                "The generator sent probes late (p99 {}); the latencies include that.",
                duration(lag)
            ));
        }
        if self.queue_full > 0 {
            notes.push(format!(
                "{} of the packets offered found the device's queue full.",
                count(self.queue_full)
            ));
        }
        if self.unread > 0 {
            notes.push(format!(
                "The tester was too slow to read {} packets, so the target did better than shown.",
                count(self.unread)
            ));
        }
        if self.classes().next().is_some() && self.classes().all(|(_, calls)| calls.latency_ms.is_none()) {
            notes.push("No probe arrived. Does the target run, and send to --core and --ecscf?".into());
        }
        notes
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.headline())?;
        for step in &self.steps {
            writeln!(f, "\n{}", step.headline())?;
            let heading = step.classes().next().map(|_| COLUMNS.map(String::from).to_vec());
            let width = step.classes().map(|(name, _)| name.len()).fold(17, usize::max);
            for row in heading.into_iter().chain(step.rows()) {
                write!(f, "{:width$}", row[0])?;
                for (cell, name) in row.iter().zip(COLUMNS).skip(1) {
                    write!(f, " {cell:>width$}", width = name.len().max(7))?;
                }
                writeln!(f)?;
            }
            step.notes().iter().try_for_each(|note| writeln!(f, "{note}"))?;
        }
        Ok(())
    }
}
