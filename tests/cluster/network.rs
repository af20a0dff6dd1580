//! The cluster of `scripts/cluster`, with the test's thread among the phones.

use std::fs::{self, File};
use std::net::IpAddr;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::lab::edge::{get_from, sum};
use crate::lab::process::Process;
use crate::lab::{Lab, skip, wait_until};

pub const NODES: [u8; 3] = [1, 2, 3];
const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/cluster");
const FILES: &str = "/run/sosedge-cluster";
const NO_TEXT: Option<&str> = None;

/// Three edges are enough for a small machine.
static TURN: Mutex<()> = Mutex::new(());

pub struct Cluster {
    script: Process,
    pub lab: Lab,
    _turn: MutexGuard<'static, ()>,
}

impl Cluster {
    pub fn start() -> Option<Self> {
        if !cfg!(feature = "dpdk") || !fs::exists("/dev/net/tun").unwrap() {
            return skip("a cluster needs DPDK and /dev/net/tun");
        }
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let lab = Lab::new(&["bird", "nft", "redis-server", "sipp", "sysctl"])?;
        // With a /run of its own, the script's names meet nobody else's.
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        mount(NO_TEXT, "/", NO_TEXT, MsFlags::MS_PRIVATE | MsFlags::MS_REC, NO_TEXT).unwrap();
        mount(Some("tmpfs"), "/run", Some("tmpfs"), MsFlags::empty(), NO_TEXT).unwrap();
        let arguments =
            ["--pdeathsig", "TERM", SCRIPT, "--binary", env!("CARGO_BIN_EXE_sosedge"), "--duration", "300"];
        let mut cluster =
            Self { script: Process::start(&lab, "cluster", "setpriv", &arguments), lab, _turn: turn };
        cluster.script.wait_for_output("Three nodes serve");
        setns(File::open("/run/netns/sos-phones").unwrap(), CloneFlags::CLONE_NEWNET).unwrap();
        Some(cluster)
    }

    /// Runs one of the script's commands to a good end, and gives its output.
    #[track_caller]
    pub fn run(&self, command: &str) -> String {
        output(SCRIPT, command)
    }

    /// The nodes in the router's route.
    pub fn announced(&self) -> Vec<u8> {
        nodes_in(&output("ip", "-netns sos-router route show 198.18.0.1"))
    }

    /// The node to which the router takes a host's packets.
    pub fn node_for(&self, host: IpAddr) -> u8 {
        nodes_in(&output("ip", &format!("-netns sos-router route get 198.18.0.1 from {host} iif phones")))[0]
    }

    /// Has the router take the packets that a selector of `ip rule` matches to one node. The last rule wins.
    pub fn steer(&self, selector: &str, node: u8) {
        self.lab
            .run(&format!("ip -netns sos-router route replace 198.18.0.1 via 198.18.1.{node} table {node}"));
        self.lab.run(&format!("ip -netns sos-router rule add {selector} table {node}"));
    }

    #[track_caller]
    pub fn metric(&self, node: u8, name: &str, label: &str) -> u64 {
        sum(&page(node).unwrap(), &format!("sosedge_{name}"), label)
    }

    #[track_caller]
    pub fn wait_for_metric(&self, nodes: &[u8], (name, label): (&str, &str), value: u64) {
        for &node in nodes {
            let what = format!("{name} {label} to be {value} on node {node}");
            wait_until(&what, || self.metric(node, name, label) == value);
        }
    }

    pub fn signal(&self, node: u8, signal: Signal) {
        kill(Pid::from_raw(id_of(node).parse().unwrap()), signal).unwrap();
    }

    pub fn log(&self, name: &str) -> String {
        fs::read_to_string(format!("{FILES}/{name}.log")).unwrap_or_default()
    }

    pub fn runs(&self, node: u8) -> bool {
        runs(&id_of(node))
    }

    /// Ends it as Ctrl-C would, and checks that nothing is left.
    #[track_caller]
    pub fn stop(mut self) {
        let ids = output("ip", "netns pids sos-router") + &output("ip", "netns pids sos-node1");
        self.script.signal(Signal::SIGTERM);
        assert_eq!(self.script.exit_code(), Some(0));
        assert!(output("ip", "netns list").is_empty() && !fs::exists(FILES).unwrap());
        wait_until("the programs to end", || !ids.lines().any(runs));
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        for name in ["router", "redis", "edge1", "edge2", "edge3"] {
            eprintln!("--- {name}");
            let log = self.log(name);
            let lines: Vec<_> = log.lines().filter(|line| !line.contains("emergency call for")).collect();
            eprintln!("{}", lines[lines.len().saturating_sub(30)..].join("\n"));
        }
        for node in NODES {
            let counted =
                |line: &&str| line.contains("_total") && !line.starts_with('#') && !line.ends_with(" 0");
            let page = page(node).unwrap_or_default();
            eprintln!("--- counters {node}\n{}", page.lines().filter(counted).collect::<Vec<_>>().join("\n"));
        }
        let _ = Command::new(SCRIPT).arg("clean").status();
    }
}

fn id_of(node: u8) -> String {
    fs::read_to_string(format!("{FILES}/edge{node}.pid")).unwrap().trim().into()
}

/// A zombie has no namespace.
fn runs(id: &str) -> bool {
    fs::exists(format!("/proc/{id}/ns/net")).unwrap_or(false)
}

fn page(node: u8) -> std::io::Result<String> {
    get_from(&format!("10.9.0.{node}:9060"), "/metrics", "")
}

fn nodes_in(routes: &str) -> Vec<u8> {
    NODES.into_iter().filter(|node| routes.contains(&format!("via 198.18.1.{node} "))).collect()
}

#[track_caller]
fn output(program: &str, arguments: &str) -> String {
    let output = Command::new(program).args(arguments.split(' ')).output().unwrap();
    let [said, errors] = [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
    assert!(output.status.success(), "`{program} {arguments}` failed:\n{said}{errors}");
    said
}
