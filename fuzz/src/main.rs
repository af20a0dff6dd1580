//! One binary for all targets, since linking takes long. `SOSEDGE_FUZZ` names the target, whose seeds are first
//! written into the folder `SOSEDGE_FUZZ_SEEDS`. Without a name, it lists the targets.

#![no_main]

use std::sync::LazyLock;
use std::{env, fs, process};

use sosedge::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("SOSEDGE_FUZZ").ok();
    TARGETS.iter().find(|target| Some(target.name) == name.as_deref()).unwrap_or_else(|| {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(if name.is_some() { 2 } else { 0 })
    })
});

fn write_seeds() {
    let seeds = (TARGET.seeds)();
    let Ok(folder) = env::var("SOSEDGE_FUZZ_SEEDS") else { return };
    for (number, seed) in seeds.iter().enumerate() {
        fs::write(format!("{folder}/seed-{number}"), seed).expect("cannot write a seed");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| (TARGET.check)(input));
