//! No known frame takes many more instructions to shed than an ordinary INVITE.
//!
//! Callgrind counts them, so the bound holds whatever else the machine is doing. `scripts/bench search` measures
//! the time, which also depends on the cache.

pub mod lab;

use std::process::Command;

use clap::ValueEnum;
use sosedge::shedding::{FRAMES, Rig, Shape, Sources};

const MOST_INVITES: f64 = 3.0;
/// Set for the run of this program that Callgrind counts.
const COUNTED: &str = "SOSEDGE_COUNTED_RUN";
/// Enough to fill the largest ring.
const WARM_UP: usize = 5;

/// The ordinary INVITE comes first.
fn shapes() -> Vec<Shape> {
    let from_all = |shape: Shape| {
        Sources::value_variants().iter().map(move |&sources| Shape { sources, ..shape.clone() })
    };
    [Shape::ordinary_invite()].into_iter().chain(Shape::known().into_iter().flat_map(from_all)).collect()
}

/// Callgrind finds this by its name, and writes a file after each call.
#[inline(never)]
fn counted_pass(rig: &mut Rig) {
    rig.receive_pass();
    std::hint::black_box(rig);
}

fn shed_each_shape() {
    let mut rig = Rig::default();
    for shape in shapes() {
        rig.rest();
        rig.load(&shape);
        (0..WARM_UP).for_each(|_| rig.receive_pass());
        rig.load(&shape);
        counted_pass(&mut rig);
    }
}

#[test]
fn the_dearest_frame_takes_at_most_three_times_the_instructions() {
    if std::env::var_os(COUNTED).is_some() {
        return shed_each_shape();
    }
    let Some(()) = lab::installed("valgrind") else { return };
    let folder = tempfile::tempdir().unwrap();
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--callgrind-out-file=counts", "--collect-atstart=no"])
        .args(["--toggle-collect=shedding::counted_pass", "--dump-after=shedding::counted_pass"])
        .arg(std::env::current_exe().unwrap())
        .env(COUNTED, "1")
        .current_dir(folder.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let instructions = |number: usize| {
        let counts = std::fs::read_to_string(folder.path().join(format!("counts.{}", number + 1))).unwrap();
        let total = counts.lines().find_map(|line| line.strip_prefix("totals: ")).unwrap();
        total.parse::<f64>().unwrap() / FRAMES as f64
    };
    let ordinary = instructions(0);
    assert!(ordinary > 100.0, "an INVITE cannot be shed in {ordinary} instructions");
    let mut too_dear = Vec::new();
    for (number, Shape { message, carrier, sources }) in shapes().iter().enumerate() {
        let times = instructions(number) / ordinary;
        let line = format!(
            "{times:.2} times {ordinary:.0}, {carrier:?} from {sources:?}: {:.70}",
            format!("{message:?}")
        );
        println!("{line}");
        too_dear.extend((times > MOST_INVITES).then_some(line));
    }
    assert!(too_dear.is_empty(), "{too_dear:#?}");
}
