//! One edge under every mix in turn, for a long time: no emergency call is lost, and nothing grows.

use std::time::{Duration, Instant};

use crate::Result;
use crate::edge::{Edge, LIMITS, Wire};
use crate::lab::Lab;
use crate::table::{Mark, Table};
use crate::tester::{self, HOPS, ON_TAP, UDP_MIXES};

const OTHER_MIXES: [&str; 5] = ["syn", "spoofed-syn", "esp", "idle", "slow"];
/// Tables of fixed size become resident as they are touched, so the first pass only warms up. The third is held
/// against the second, mix by mix.
const PASSES: usize = 3;
const PROBES: &str =
    "--transport udp,tcp,tls,esp --emergency-invites 200 --emergency-calls 20 --ordinary-calls 20";
/// Connections have to hear their answers, so they come from a network that has a route.
const CONNECTING: &str = "198.18.128.0/17";
/// For the connections of a flood that has ended to close.
const SETTLES_WITHIN: Duration = Duration::from_secs(15);

/// What the edge holds, and by how much that may differ between two passes. A worker takes its mbufs by the burst.
const HOLDINGS: [(&str, f64); 3] = [("resident MiB", 8.0), ("mbufs", 64.0), ("descriptors", 4.0)];

#[derive(clap::Args)]
#[command(next_help_heading = "Soak")]
pub struct Soak {
    /// For how long it floods
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..=10_080))]
    minutes: u32,
    /// The flood's packets a second. Floods of connections hold one for every twenty, up to 10,000
    #[arg(long, default_value_t = 200_000, value_parser = clap::value_parser!(u32).range(20..))]
    rate: u32,
}

/// One mix in one pass.
struct Turn {
    offered: f64,
    calls: f64,
    lost: f64,
    /// Afterwards, in the order of [`HOLDINGS`].
    held: [f64; 3],
}

impl Soak {
    pub fn run(&self, lab: &Lab, table: &mut Table) -> Result {
        // Few records, so that their files rotate too.
        let keys = format!("{LIMITS}\nrecords.megabytes = 16\n{}", lab.certificate()?);
        let mut edge = Edge::start(lab, Wire::Tap, &keys)?;
        lab.run(&format!("ip route add local {CONNECTING} dev lo"))?;
        let mut turns = Vec::from_iter(every_mix().map(|_| Vec::new()));
        for pass in 1..=PASSES {
            for (mix, turns) in every_mix().zip(&mut turns) {
                let turn = self.flood(lab, &edge, mix)?;
                let Turn { calls, lost, held: [mib, mbufs, descriptors], .. } = turn;
                eprintln!(
                    "  pass {pass}, {mix}: {lost} of {calls} emergency calls lost; \
                     {mib:.1} MiB, {mbufs} mbufs, {descriptors} descriptors"
                );
                turns.push(turn);
            }
        }
        print(&turns);
        judge(&turns, table);
        edge.stop_with_every_mbuf()
    }

    fn flood(&self, lab: &Lab, edge: &Edge, mix: &str) -> Result<Turn> {
        let millis = u64::from(self.minutes) * 60_000 / (PASSES * every_mix().count()) as u64;
        let load = match mix {
            "idle" | "slow" => {
                format!("--source-net {CONNECTING} --sources {}", (self.rate / 20).min(10_000))
            }
            _ => format!("--rate {}", self.rate),
        };
        let step =
            tester::run(lab, &format!("{HOPS} {ON_TAP} {PROBES} --mix {mix} {load} --duration {millis}ms"))?;
        let calls = step.get("/emergency_invites/sent") + step.get("/emergency_calls/sent");
        let through = step.get("/emergency_invites/set_up") + step.get("/emergency_calls/succeeded");
        Ok(Turn { offered: step.get("/offered_rate"), calls, lost: calls - through, held: at_rest(edge)? })
    }
}

fn every_mix() -> impl Iterator<Item = &'static str> {
    UDP_MIXES.into_iter().chain(OTHER_MIXES)
}

/// Connections that never close are no error here: they show as descriptors.
fn at_rest(edge: &Edge) -> Result<[f64; 3]> {
    let start = Instant::now();
    loop {
        // Longer than the edge takes to refresh its gauges.
        std::thread::sleep(Duration::from_millis(300));
        if edge.metric("connections{")? == 0.0 || start.elapsed() > SETTLES_WITHIN {
            return Ok([
                edge.process.resident_mib()?,
                edge.metric("mbufs_in_use")?,
                edge.process.descriptors()?,
            ]);
        }
    }
}

fn last_two(turns: &[Turn], holding: usize) -> [f64; 2] {
    [PASSES - 2, PASSES - 1].map(|pass| turns[pass].held[holding])
}

fn judge(mixes: &[Vec<Turn>], table: &mut Table) {
    let all = || mixes.iter().flatten();
    let fewest = all().map(|turn| turn.calls).fold(f64::INFINITY, f64::min);
    table.note("soak: fewest emergency calls in one flood", fewest, Mark::AtLeast(1.0));
    table.note("soak: emergency calls lost", all().map(|turn| turn.lost).sum(), Mark::AtMost(0.0));
    for (holding, (name, tolerance)) in HOLDINGS.into_iter().enumerate() {
        let growth = mixes.iter().map(|turns| last_two(turns, holding)).map(|[before, after]| after - before);
        table.note(
            &format!("soak: most growth, {name}"),
            growth.fold(0.0, f64::max),
            Mark::AtMost(tolerance),
        );
    }
}

/// In Markdown.
fn print(mixes: &[Vec<Turn>]) {
    let names = HOLDINGS.map(|(name, _)| name).join(" | ");
    println!("\n| mix | packets a second | emergency calls | lost | {names} |\n{}|", "|---".repeat(7));
    for (mix, turns) in every_mix().zip(mixes) {
        let sum = |figure: fn(&Turn) -> f64| turns.iter().map(figure).sum::<f64>();
        let offered = sum(|turn| turn.offered) / PASSES as f64;
        let held =
            [0, 1, 2].map(|holding| last_two(turns, holding)).map(|[a, b]| format!("{a:.0} to {b:.0}"));
        let (calls, lost) = (sum(|turn| turn.calls), sum(|turn| turn.lost));
        println!("| {mix} | {offered:.0} | {calls} | {lost} | {} |", held.join(" | "));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(passes: [(f64, [f64; 3]); PASSES]) -> bool {
        let turns = passes.map(|(lost, held)| Turn { offered: 0.0, calls: 100.0, lost, held });
        let mut table = Table::default();
        judge(&[turns.into()], &mut table);
        table.holds()
    }

    #[test]
    fn growth_while_warming_up_is_allowed_and_later_growth_or_one_lost_call_is_not() {
        let (cold, warm) = ([200.0, 100.0, 30.0], [300.0, 200.0, 40.0]);
        assert!(holds([(0.0, cold), (0.0, warm), (0.0, [308.0, 264.0, 44.0])]));
        assert!(!holds([(1.0, cold), (0.0, warm), (0.0, warm)]));
        for grown in [[309.0, 200.0, 40.0], [300.0, 265.0, 40.0], [300.0, 200.0, 45.0]] {
            assert!(!holds([(0.0, cold), (0.0, warm), (0.0, grown)]), "{grown:?}");
        }
    }
}
