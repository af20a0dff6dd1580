//! The Debian package and its systemd unit.

pub mod lab;

use std::fs;
use std::path::Path;
use std::process::Command;

use lab::edge::{Setup, Wire};
use lab::peer::Peer;
use lab::process::Process;
use lab::{ECSCF, EDGE, Family, Lab, PHONE, installed, skip};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const BINARY: &str = env!("CARGO_BIN_EXE_sosedge");
const UNIT: &str = include_str!("../deploy/debian/sosedge.service");

/// All that a command printed on its way to a good end.
#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success(), "{said}");
    said
}

fn setting(key: &str) -> &'static str {
    UNIT.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).unwrap()
}

#[test]
fn the_package_has_the_binary_its_drivers_and_its_manual() {
    let Some(()) = installed("dpkg-shlibdeps") else { return };
    let folder = tempfile::tempdir().unwrap();
    let script = Path::new(ROOT).join("scripts/deb");
    let said = run(Command::new(script).args(["--binary", BINARY, "--out", "."]).current_dir(&folder));
    let package = said.lines().next().unwrap();

    let depends = run(Command::new("dpkg-deb").args(["--field", package, "Depends"]));
    for driver in ["librte-eal", "librte-net-tap", "librte-mempool-ring", "librte-bus-pci"] {
        assert_eq!(depends.contains(driver), cfg!(feature = "dpdk"), "{depends}");
    }
    // It fails on a name that is no package, and libdpdk-dev has brought all of these.
    let names = depends.split(',').filter_map(|entry| entry.split_whitespace().next());
    run(Command::new("dpkg-query")
        .args(["--show", "libc6"])
        .args(names.filter(|name| name.starts_with("librte"))));

    let tree = folder.path().join("tree");
    run(Command::new("dpkg-deb").args(["--raw-extract", package]).arg(&tree));
    let read = |path: &str| fs::read_to_string(tree.join(path)).unwrap();
    let config = format!(".{}", read("DEBIAN/conffiles").trim());
    assert_eq!(setting("ExecStart"), format!("/usr/bin/sosedge run --config {}", &config[1..]));
    run(Command::new(tree.join("usr/bin/sosedge")).args(["check", "--config", &config]).current_dir(&tree));
    assert_eq!(read("lib/systemd/system/sosedge.service"), UNIT);
    assert!(read("lib/systemd/system/sosedge-netns@.service").contains("ip netns add"));
    let page = run(Command::new("zcat").arg(tree.join("usr/share/man/man1/sosedge-flood.1.gz")));
    assert!(page.contains(r"\-\-rate"), "{page}");
    let completions = read("usr/share/bash-completion/completions/sosedge");
    assert!(completions.contains("classify") && !completions.contains("generate"));
}

#[test]
fn systemd_has_no_complaint_about_the_unit() {
    let Some(()) = installed("systemd-analyze") else { return };
    let folder = tempfile::tempdir().unwrap();
    let unit = folder.path().join("sosedge.service");
    fs::write(&unit, UNIT.replace("/usr/bin/sosedge", BINARY)).unwrap();
    let namespace = folder.path().join("sosedge-netns@.service");
    fs::write(&namespace, include_str!("../deploy/debian/sosedge-netns@.service")).unwrap();
    // An unknown key or a bad value is only a warning.
    let said = run(Command::new("systemd-analyze").args(["verify", "--man=no"]).args([unit, namespace]));
    assert!(!said.contains("sosedge"), "{said}");
}

#[test]
fn the_units_capabilities_are_enough_for_a_dpdk_port() {
    let can_run = cfg!(feature = "dpdk") && Path::new("/dev/net/tun").exists();
    let Some(lab) = (if can_run { Lab::new(&[]) } else { skip("there is no DPDK or no tap") }) else {
        return;
    };
    fs::write(lab.path("edge.toml"), Setup::new(Wire::Tap, Family::V4, 1).config()).unwrap();
    assert_eq!(setting("AmbientCapabilities"), setting("CapabilityBoundingSet"));
    let kept = setting("AmbientCapabilities").to_lowercase().replace("cap_", "+").replace(' ', ",");
    let bounds = format!("--bounding-set=-all,{kept}");
    // Without CAP_DAC_OVERRIDE, root cannot reach a binary in another user's home.
    run(Command::new("cp").arg(BINARY).arg(lab.path("sosedge")));
    let arguments = [&bounds, "--no-new-privs", "./sosedge", "run", "--config", "edge.toml"];
    let mut edge = Process::start(&lab, "edge", "setpriv", &arguments);
    edge.wait_for_output(" ready");
    lab.attach("sos0", &[ECSCF, PHONE]);

    // This takes ARP, and so the companion.
    let [phone, ecscf] = [PHONE, ECSCF].map(|host| Peer::at(host.at(Family::V4)));
    phone.send(EDGE.at(Family::V4), &phone.request("INVITE", "tel:112", "least", b""));
    ecscf.expect("INVITE urn:service:sos ");
}
