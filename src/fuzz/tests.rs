//! Each target on its seeds, and on the same mutations of them each time.

use std::panic::catch_unwind;

use super::edge::Edge;
use super::{TARGETS, Target, records, stories};
use crate::pipeline::Flow;

const SEED: u64 = 112;
const MUTATIONS: usize = 300;

/// Knuth's MMIX generator.
struct Random(u64);

impl Random {
    fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % limit
    }

    fn mutate(&mut self, input: &mut Vec<u8>) {
        const SPECIAL: &[u8] = b"\0\xff\r\n \t\"<>,;:=@%\\09";
        let start = self.below(input.len() + 1);
        let range = start..input.len().min(start + 1 + self.below(24));
        let one = start..input.len().min(start + 1);
        match self.below(4) {
            0 => drop(input.splice(one, [self.below(256) as u8])),
            1 => drop(input.splice(one, [SPECIAL[self.below(SPECIAL.len())]])),
            2 => drop(input.drain(range)),
            _ => {
                let (copy, at) = (input[range].to_vec(), self.below(input.len() + 1));
                input.splice(at..at, copy);
            }
        }
    }
}

#[test]
fn every_target_holds_on_its_seeds_and_their_mutations() {
    for &Target { name, check, seeds } in TARGETS {
        let (seeds, mut random) = (seeds(), Random(SEED));
        let mutants = seeds.iter().cycle().take(MUTATIONS).cloned().map(|mut input| {
            (0..=random.below(4)).for_each(|_| random.mutate(&mut input));
            input
        });
        for (number, input) in seeds.iter().cloned().chain(mutants).enumerate() {
            let holds = catch_unwind(|| check(&input)).is_ok();
            assert!(holds, "target {name}, seed {SEED}, input {number}: {}", input.escape_ascii());
        }
    }
}

/// Each of these needs a token, an SA or a failover. Without them the fuzzer would only ever be refused.
#[test]
fn the_stories_get_past_the_edge_s_checks() {
    let mut seen = Vec::new();
    for story in stories::all() {
        Edge::with(story[0], |edge| {
            records(&story[1..]).for_each(|([sender, pause], template)| edge.hear(sender, pause, template));
            let show = |(flow, start): &(Flow, Vec<u8>)| {
                format!("{:?} {} {}", flow.transport, flow.remote, start.escape_ascii())
            };
            seen.extend(edge.log.iter().map(show));
        });
    }
    for expected in [
        "Udp 192.0.2.10:5060 BYE",
        "Tcp 192.0.2.10:40000 BYE",
        "Udp 192.0.2.10:5060 INVITE",
        "Udp [2001:db8::7]:5062 SIP/2.0 200",
        "Udp 198.18.0.4:5080 INVITE",
        "ProtectedUdp 192.0.2.10:6001 SIP/2.0 200",
    ] {
        assert!(seen.iter().any(|line| line.starts_with(expected)), "no {expected} in {seen:#?}");
    }
}
