//! The figures of all rounds, and whether they reach their marks.

use std::fmt;

/// What a figure must reach.
#[derive(Clone, Copy)]
pub enum Mark {
    /// So many times the peer, in the median round.
    Times(f64),
    /// The others hold in every round.
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
    Within {
        percent: f64,
        of: f64,
    },
    None,
}

struct Row {
    name: String,
    peer: &'static str,
    mark: Mark,
    ours: Vec<f64>,
    theirs: Vec<f64>,
}

#[derive(Default)]
pub struct Table {
    rows: Vec<Row>,
}

impl Table {
    pub fn note(&mut self, name: &str, ours: f64, mark: Mark) {
        eprintln!("  {name}: {}", figure(ours));
        self.row(name, "", mark).ours.push(ours);
    }

    pub fn compare(&mut self, name: &str, ours: f64, (peer, theirs): (&'static str, f64), mark: Mark) {
        eprintln!("  {name}: {}; {peer}: {}", figure(ours), figure(theirs));
        let row = self.row(name, peer, mark);
        row.ours.push(ours);
        row.theirs.push(theirs);
    }

    pub fn holds(&self) -> bool {
        self.rows.iter().all(Row::holds)
    }

    fn row(&mut self, name: &str, peer: &'static str, mark: Mark) -> &mut Row {
        let place = self.rows.iter().position(|row| row.name == name).unwrap_or_else(|| {
            self.rows.push(Row { name: name.into(), peer, mark, ours: Vec::new(), theirs: Vec::new() });
            self.rows.len() - 1
        });
        &mut self.rows[place]
    }
}

impl Row {
    /// Round by round, so that both sides of a ratio had the same noise.
    fn ratios(&self) -> Vec<f64> {
        self.ours.iter().zip(&self.theirs).map(|(ours, theirs)| ours / theirs).collect()
    }

    fn holds(&self) -> bool {
        let always = |holds: &dyn Fn(f64) -> bool| self.ours.iter().all(|ours| holds(*ours));
        match self.mark {
            Mark::Times(least) => spread(&self.ratios())[1] >= least,
            Mark::AtLeast(least) => always(&|ours| ours >= least),
            Mark::AtMost(most) => always(&|ours| ours <= most),
            Mark::Under(most) => always(&|ours| ours < most),
            Mark::Within { percent, of } => always(&|ours| (ours - of).abs() <= of * percent / 100.0),
            Mark::None => true,
        }
    }
}

/// In Markdown.
impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = |row: &Row| format!("{}{}", row.mark, if row.holds() { "" } else { ": **missed**" });
        let (ratios, others): (Vec<_>, Vec<_>) = self.rows.iter().partition(|row| !row.theirs.is_empty());
        if !ratios.is_empty() {
            writeln!(
                out,
                "\n| a second | sosedge | held against | ratio | must reach |\n|---|---|---|---|---|"
            )?;
        }
        for row in ratios {
            let [ours, theirs, ratio] =
                [&row.ours, &row.theirs, &row.ratios()].map(|samples| summary(samples));
            writeln!(out, "| {} | {ours} | {}: {theirs} | {ratio} | {} |", row.name, row.peer, verdict(row))?;
        }
        if !others.is_empty() {
            writeln!(out, "\n| figure | sosedge | must be |\n|---|---|---|")?;
        }
        for row in others {
            writeln!(out, "| {} | {} | {} |", row.name, summary(&row.ours), verdict(row))?;
        }
        Ok(())
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Times(least) => write!(out, "{least}"),
            Self::AtLeast(least) => write!(out, "at least {least}"),
            Self::AtMost(most) => write!(out, "at most {most}"),
            Self::Under(most) => write!(out, "under {most}"),
            Self::Within { percent, of } => write!(out, "{of} ± {percent}%"),
            Self::None => Ok(()),
        }
    }
}

/// The least, the median and the greatest. Of two middle samples, the lower counts.
pub fn spread(samples: &[f64]) -> [f64; 3] {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    [0, (sorted.len() - 1) / 2, sorted.len() - 1].map(|place| sorted[place])
}

fn summary(samples: &[f64]) -> String {
    match spread(samples).map(figure) {
        [least, median, most] if least == most => median,
        [least, median, most] => format!("{median} ({least} to {most})"),
    }
}

/// Rounded down, so that 99.99% never reads as 100.
fn figure(value: f64) -> String {
    let cut =
        |value: f64, decimals: i32| (value * 10f64.powi(decimals) + 1e-9).floor() / 10f64.powi(decimals);
    match value {
        1e7.. => format!("{}M", cut(value / 1e6, 1)),
        1e6.. => format!("{}M", cut(value / 1e6, 2)),
        1e4.. => format!("{}k", cut(value / 1e3, 0)),
        100.0.. => cut(value, 0).to_string(),
        _ => cut(value, 2).to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_judged_by_its_median_and_a_promise_by_its_worst_round() {
        let mut table = Table::default();
        for ours in [5e6, 9e6, 12.34e6] {
            table.compare("shed", ours, ("testpmd", 10e6), Mark::Times(0.6));
        }
        assert!(table.holds());
        [100.0, 99.899, 100.0].into_iter().for_each(|ours| table.note("arrived", ours, Mark::AtLeast(99.9)));
        assert!(!table.holds());
        let text = table.to_string();
        assert!(
            text.contains("| shed | 9M (5M to 12.3M) | testpmd: 10M | 0.9 (0.5 to 1.23) | 0.6 |"),
            "{text}"
        );
        assert!(text.contains("| arrived | 100 (99.89 to 100) | at least 99.9: **missed** |"), "{text}");
    }
}
