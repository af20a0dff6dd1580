//! `sosedge demo` gets every emergency call through, and leaves nothing behind.

pub mod lab;

use std::fs;
use std::process::Command;
use std::sync::RwLock;

use lab::process::Process;
use lab::{Lab, skip, wait_until};
use nix::sys::signal::Signal;

const GENTLY: [&str; 2] = ["--rate", "8k"];
/// A demo needs two cores, so one whose calls are counted runs beside no other.
static CORES: RwLock<()> = RwLock::new(());

/// Starts the demo through `wrapper`, with its temporary files where [`leaves_nothing`] looks.
fn demo(lab: &Lab, wrapper: &[&str], duration: &str) -> Process {
    fs::create_dir(lab.path("tmp")).unwrap();
    let tmpdir = format!("TMPDIR={}", lab.path("tmp").display());
    let command = [env!("CARGO_BIN_EXE_sosedge"), "demo", "--duration", duration];
    Process::start(lab, "demo", "env", &[&[tmpdir.as_str()], wrapper, &command, &GENTLY].concat())
}

fn edge_runs(lab: &Lab) -> bool {
    let config = lab.path("tmp/sosedge-demo").display().to_string();
    let command_line = |process: fs::DirEntry| fs::read_to_string(process.path().join("cmdline")).ok();
    fs::read_dir("/proc").unwrap().flatten().filter_map(command_line).any(|line| line.contains(&config))
}

fn leaves_nothing(lab: &Lab) {
    assert!(!edge_runs(lab));
    assert_eq!(fs::read_dir(lab.path("tmp")).unwrap().count(), 0);
    let links = Command::new("ip").args(["-oneline", "link"]).output().unwrap().stdout;
    assert!(!String::from_utf8_lossy(&links).contains("sos0"));
}

#[track_caller]
fn figure(output: &str, name: &str) -> u64 {
    let row = output.lines().find_map(|line| line.trim_start().strip_prefix(name)).unwrap();
    row.split_whitespace().next().unwrap().replace(',', "").parse().unwrap()
}

fn gets_every_call_through(lab: &Lab, wrapper: &[&str], saying: &str) {
    let _alone = CORES.write();
    let mut demo = demo(lab, wrapper, "1s");
    assert_eq!(demo.exit_code(), Some(0));
    let output = demo.output();
    assert!(output.contains(saying));
    assert_eq!([figure(&output, "emergency calls sent"), figure(&output, "arrived")], [500, 500]);
    let [offered, shed, passed] = ["ordinary INVITEs offered", "shed by the edge", "passed to the core"]
        .map(|name| figure(&output, name));
    assert!(passed > 0 && shed + passed <= offered);
    // Two of each three callers are in the north. Of the 20 longer calls, 6 are cancelled.
    let answers = ["north", "south"].map(|psap| figure(&output, &format!("answered by the {psap} PSAP")));
    assert!(answers[0] + answers[1] == 514 && (166..=180).contains(&answers[1]), "{answers:?}");
    for (mix, callers) in [("worst", 500), ("spoofed", 100)] {
        let (_, table) = output.split_once(&format!("{mix} packets offered")).unwrap();
        assert_eq!([figure(table, "real callers"), figure(table, "reached a PSAP")], [callers; 2]);
    }
    leaves_nothing(lab);
}

#[test]
fn every_call_gets_through_on_a_tap() {
    let lab = if cfg!(feature = "dpdk") { Lab::new(&[]) } else { skip("this build has no DPDK") };
    let Some(lab) = lab else { return };
    gets_every_call_through(&lab, &[], "One worker on DPDK's net_tap");
}

#[test]
fn without_privileges_it_uses_sockets_and_says_so() {
    let Some(lab) = Lab::new(&[]) else { return };
    gets_every_call_through(&lab, &["setpriv", "--bounding-set", "-all"], "Using kernel sockets");
}

#[test]
fn ctrl_c_leaves_nothing_behind() {
    let Some(lab) = Lab::new(&[]) else { return };
    let _shared = CORES.read();
    let mut demo = demo(&lab, &[], "25s");
    demo.wait_for_output("One worker on");
    assert!(edge_runs(&lab));
    demo.signal(Signal::SIGINT);
    assert_eq!(demo.exit_code(), Some(1));
    leaves_nothing(&lab);
}

#[test]
fn the_edge_dies_with_the_demo() {
    let Some(lab) = Lab::new(&[]) else { return };
    let _shared = CORES.read();
    let mut demo = demo(&lab, &[], "25s");
    demo.wait_for_output("One worker on");
    assert!(edge_runs(&lab));
    demo.signal(Signal::SIGKILL);
    wait_until("the edge to end", || !edge_runs(&lab));
}
