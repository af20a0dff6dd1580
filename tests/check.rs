//! `sosedge check`, as an operator runs it.

use std::fs;
use std::path::Path;
use std::process::Command;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The exit status, and all that was printed.
fn check(config: &Path) -> (i32, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_sosedge"))
        .arg("check")
        .arg("--config")
        .arg(config)
        .output()
        .unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stderr, output.stdout].concat()).unwrap())
}

/// Also sees to it that `check` makes nothing beside the file.
fn check_text(text: &str) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("edge.toml"), text).unwrap();
    let (status, output) = check(&folder.path().join("edge.toml"));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    (status, output.replace(&format!("{}/", folder.path().display()), ""))
}

const SOCKETS: &str = r#"state_dir = "state"
[[port]]
driver = "socket"
addresses = ["127.0.0.1"]
[core]
next_hops = ["127.0.0.2:5070"]
[emergency]
ecscf = ["127.0.0.3:5080"]
"#;

const ECSCF_ROLE: &str = r#"[ecscf]
listen = "127.0.0.3:5080"
default_psap = "sip:default@127.0.0.9:5090"
"#;

#[test]
fn the_shipped_examples_are_valid() {
    for name in ["laptop", "kamailio", "carrier", "cluster/sosedge", "debian/sosedge"] {
        let (status, output) = check(&Path::new(ROOT).join(format!("deploy/{name}.toml")));
        // Only a warning about the file itself points into it.
        assert!(status == 0 && !output.contains("-->"), "{output}");
    }
}

#[test]
fn one_port_for_both_sides_is_a_warning() {
    let (status, output) = check_text(SOCKETS);
    assert!(status == 0 && output.contains("warning: port[0] has side = \"both\""), "{output}");
}

#[test]
fn what_the_host_lacks_is_a_warning() {
    let card = "[[port]]\ndevice = 'ffff:ff:1f.7'\naddresses = ['192.0.2.1/24']\n[workers]\ncores = [1023]\n\
                [emergency]\necscf = ['192.0.2.3']";
    let (status, output) = check_text(card);
    assert!(
        status == 0 && output.contains("no PCI device ffff:ff:1f.7") && output.contains("no core 1023"),
        "{output}"
    );
    assert_eq!(output.contains("this build has no DPDK"), !cfg!(feature = "dpdk"));
}

#[test]
fn a_wrong_key_exits_2_and_shows_its_place() {
    let expected = "\
error: core.next_hop: unknown key; did you mean `next_hops`?
 --> edge.toml:6:1
  |
6 | next_hop = [\"127.0.0.2:5070\"]
  | ^^^^^^^^
";
    assert_eq!(check_text(&SOCKETS.replace("next_hops", "next_hop")), (2, expected.into()));
}

#[test]
fn the_ecscf_needs_no_port_and_an_edge_beside_it_needs_no_other() {
    let beside = SOCKETS.replace("ecscf = [\"127.0.0.3:5080\"]\n", ECSCF_ROLE);
    assert_eq!([check_text(ECSCF_ROLE).0, check_text(&beside).0], [0, 0]);
    for (psap, why) in [
        ("tel:+15550100", "needs `gateway`"),
        ("sips:psap.example", "TLS is off"),
        ("sip:127.0.0.3:5080", "the E-CSCF itself"),
        ("sip:[::1]", "same family"),
        ("sip:a b@psap.example", "expected a SIP URI"),
    ] {
        let (status, output) = check_text(&ECSCF_ROLE.replace("sip:default@127.0.0.9:5090", psap));
        assert!(status == 2 && output.contains("ecscf.default_psap") && output.contains(why), "{output}");
    }
}

#[test]
fn what_is_no_configuration_exits_2() {
    for (path, why) in [
        ("/nowhere/edge.toml", "No such file"),
        (ROOT, "Is a directory"),
        ("/dev/zero", "larger than 256 KiB"),
        ("/dev/null", "expected a [[port]] section"),
    ] {
        let (status, output) = check(Path::new(path));
        assert!(status == 2 && output.contains(path) && output.contains(why), "{output}");
    }
}
