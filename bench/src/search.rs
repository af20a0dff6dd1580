//! A genetic search for the frame that is dearest to shed.
//!
//! The fitness of a shape is the time that a whole worker takes for its frames, against the time for ordinary
//! INVITEs just before. The best finds belong in the tester's mix `worst`.

use std::time::{Duration, Instant};

use clap::ValueEnum;
use sosedge::shedding::{Carrier, FRAMES, Rig, Shape, Sources};

use crate::Result;
use crate::lab::Lab;
use crate::table::{Mark, Table};

/// For each carrier, so that the dearest one does not crowd out the search in the others.
const KEPT: usize = 8;
const SHOWN: usize = 10;
const LONGEST: usize = 1500;
/// What triage and the parser look for.
const WORDS: [&str; 44] = [
    "\n",
    " ",
    "\t",
    ";",
    ",",
    ":",
    "@",
    "<",
    ">",
    "\"",
    "=",
    "-",
    "%2d",
    "1",
    "0",
    "x",
    "E",
    "~",
    "~E",
    "~O",
    "sip:",
    "tel:",
    "urn:",
    "urn:service:",
    "sos",
    ";sos",
    "112",
    "tk=",
    "z9hG4bK",
    "\ni:",
    "\nCall-ID: ",
    "\nCa",
    "\nl: 0",
    "\nVia: ",
    "\nContact: ",
    "\nRoute: ",
    "[id]",
    "[target_host]",
    "INVITE ",
    "REGISTER ",
    "OPTIONS ",
    "BYE ",
    "NOTIFY ",
    "SIP/2.0 200 ",
];

#[derive(clap::Args)]
pub struct Search {
    /// For how long to search for the dearest frame
    #[arg(long, default_value_t = 120, value_parser = clap::value_parser!(u64).range(0..=86_400))]
    search_seconds: u64,
    /// Another seed tries other mutations
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Search {
    pub fn run(&self, lab: &Lab, table: &mut Table) -> Result {
        let (mut rig, mut random) = (Rig::default(), fastrand::Rng::with_seed(self.seed));
        let (mut population, mut tried) = (Vec::new(), 0);
        let from_all = |shape: Shape| {
            Sources::value_variants().iter().map(move |&sources| Shape { sources, ..shape.clone() })
        };
        let known: Vec<_> = Shape::known().into_iter().flat_map(from_all).collect();
        lab.run(&format!("taskset --cpu-list --pid {} {}", lab.cpus[0], std::process::id()))?;
        known.iter().for_each(|shape| consider(&mut rig, &mut population, shape.clone()));
        let start = Instant::now();
        while start.elapsed() < Duration::from_secs(self.search_seconds) {
            // Half of the parents are the dearest so far, most of the others any survivor, and some are fresh.
            let [first, second] = [(); 2].map(|()| match random.u8(..8) {
                0 => &known[random.usize(..known.len())],
                1..4 => &population[random.usize(..population.len())].1,
                _ => &population[random.usize(..KEPT)].1,
            });
            let child = breed(first, second, &mut random);
            consider(&mut rig, &mut population, child);
            tried += 1;
        }
        // Those that lead have also been lucky, so they are measured anew.
        let mut finds = Vec::new();
        for (_, shape) in population.drain(..) {
            if finds.iter().filter(|(_, other): &&(f64, Shape)| other.carrier == shape.carrier).count() < 2 {
                finds.push((median(&mut rig, &shape, 9), shape));
            }
        }
        finds.sort_by(|a, b| b.0.total_cmp(&a.0));
        for (times, Shape { message, carrier, sources }) in finds.iter().take(SHOWN) {
            eprintln!("  {times:.2} times, {carrier:?} from {sources:?}: {}", abridged(message));
        }
        table.note("shapes tried", f64::from(tried), Mark::None);
        table.note("ns for an ordinary INVITE", nanos(&mut rig, &Shape::ordinary_invite()), Mark::None);
        table.note("the dearest frame found, in ordinary INVITEs", finds[0].0, Mark::AtMost(3.0));
        lab.run(&format!("taskset --cpu-list --pid {},{} {}", lab.cpus[0], lab.cpus[1], std::process::id()))
            .map(drop)
    }
}

/// Lets a shape into the population, dearest first, if it is among the dearest of its carrier.
fn consider(rig: &mut Rig, population: &mut Vec<(f64, Shape)>, shape: Shape) {
    let rivals: Vec<_> =
        (0..population.len()).filter(|place| population[*place].1.carrier == shape.carrier).collect();
    let last = rivals.get(KEPT - 1).copied();
    let to_beat = last.map_or(0.0, |place| population[place].0);
    if population.iter().any(|(_, other)| *other == shape) || median(rig, &shape, 1) <= to_beat {
        return;
    }
    let times = median(rig, &shape, 3);
    if times > to_beat {
        last.into_iter().for_each(|place| _ = population.remove(place));
        population.insert(population.partition_point(|(other, _)| *other > times), (times, shape));
    }
}

fn median(rig: &mut Rig, shape: &Shape, rounds: usize) -> f64 {
    let ratio = |_| nanos(rig, shape) / nanos(rig, &Shape::ordinary_invite());
    crate::table::spread(&(0..rounds).map(ratio).collect::<Vec<_>>())[1]
}

/// For one frame, once the rings and the rooms for fragments are full.
fn nanos(rig: &mut Rig, shape: &Shape) -> f64 {
    const WARM_UP: usize = 10;
    const MEASURED: usize = 6;
    rig.rest();
    let pass = |_| {
        rig.load(shape);
        rig.time_pass().as_nanos() as f64 / FRAMES as f64
    };
    crate::table::spread(&(0..WARM_UP + MEASURED).map(pass).collect::<Vec<_>>()[WARM_UP..])[1]
}

/// With each long run of one unit as `{unit × count}`.
fn abridged(message: &str) -> String {
    let (mut rest, mut text) = (message, String::new());
    while !rest.is_empty() {
        let repeats = |len: usize| {
            rest.as_bytes()
                .chunks(len)
                .take_while(|unit| rest.as_bytes().starts_with(unit) && unit.len() == len)
                .count()
        };
        let run = (1..=32).map(|len| (len, repeats(len))).find(|(_, count)| *count >= 6);
        let (len, count) = run.unwrap_or((1, 1));
        let unit = rest[..len].escape_debug();
        text += &if count > 1 { format!("{{{unit} × {count}}}") } else { unit.to_string() };
        rest = &rest[len * count..];
    }
    text
}

/// All texts are ASCII, so they can be cut anywhere.
fn breed(first: &Shape, second: &Shape, random: &mut fastrand::Rng) -> Shape {
    let mut child = first.clone();
    for _ in 0..random.u8(1..4) {
        let (text, word) = (&mut child.message, WORDS[random.usize(..WORDS.len())]);
        // The start line and the end decide the most.
        let at =
            [random.usize(..32), random.usize(..=text.len()), text.len().saturating_sub(random.usize(..128))];
        let at = at[random.usize(..3)].min(text.len());
        let span = 1 << random.u32(..10);
        let (end, other) = ((at + random.usize(..span)).min(text.len()), &second.message);
        let from = random.usize(..=other.len());
        match random.u8(..10) {
            0 | 1 => text.insert_str(at, word),
            2 => text.replace_range(at..end, word),
            3 => text.insert_str(at, &word.repeat(random.usize(..span))),
            4 => text.insert_str(at, &text[at..end].repeat(random.usize(..8))),
            5 => text.replace_range(at..end, ""),
            6 => text.insert_str(at, &other[from..(from + span).min(other.len())]),
            7 => text.replace_range(at.., &other[from..]),
            8 => child.carrier = Carrier::value_variants()[random.usize(..Carrier::value_variants().len())],
            _ => child.sources = Sources::value_variants()[random.usize(..Sources::value_variants().len())],
        }
        child.message.truncate(LONGEST);
    }
    child
}
