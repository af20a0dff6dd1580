//! `sosedge run`, wired to the lab's hosts.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::Path;

use nix::sys::signal::Signal;

use super::process::Process;
use super::{CORE, ECSCF, EDGE, Family, Host, Lab, PATIENCE, PHONE, skip};

const ADMIN: &str = "127.0.0.1:9060";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wire {
    Socket,
    Tap,
    /// DPDK's af_packet driver on one end of a veth pair.
    Veth,
    /// A tap for each side, with the core on a network of its own.
    TwoTaps,
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub wire: Wire,
    /// The core's. Phones can use either.
    pub family: Family,
    pub workers: usize,
}

impl Setup {
    pub const fn new(wire: Wire, family: Family, workers: usize) -> Self {
        Self { wire, family, workers }
    }

    /// Where this setup puts a host of the core side.
    pub fn inside(self, host: Host) -> Host {
        Host { network: u8::from(self.wire == Wire::TwoTaps), ..host }
    }

    pub fn config(self) -> String {
        let dpdk = |device: &str, host: Host, side: &str| {
            let addresses = host.prefixes();
            format!(
                "[[port]]\ndriver = 'dpdk'\ndevice = '{device}'\naddresses = {addresses:?}\nside = '{side}'\n"
            )
        };
        let ports = match self.wire {
            Wire::Socket => {
                let addresses = [Family::V4, Family::V6].map(|family| EDGE.at(family).ip().to_string());
                format!("[[port]]\ndriver = 'socket'\naddresses = {addresses:?}\n")
            }
            Wire::Tap => dpdk("net_tap0,iface=sos0", EDGE, "both"),
            Wire::Veth => dpdk("net_af_packet0,iface=inner0", EDGE, "both"),
            Wire::TwoTaps => {
                dpdk("net_tap0,iface=sos0", EDGE, "access")
                    + &dpdk("net_tap1,iface=sos1", self.inside(EDGE), "core")
            }
        };
        let cores: Vec<_> = allowed_cores().into_iter().take(self.workers).collect();
        let [core, ecscf] = [CORE, ECSCF].map(|host| self.inside(host).at(self.family));
        format!(
            "state_dir = 'state'\n{ports}[workers]\ncores = {cores:?}\n[admin]\nlisten = '{ADMIN}'\n\
             [emergency]\necscf = ['{ecscf}']\n[core]\nnext_hops = ['{core}']\n"
        )
    }

    /// Why this machine or build cannot run it.
    fn obstacle(self) -> Option<&'static str> {
        match self.wire {
            _ if allowed_cores().len() < self.workers => Some("there are too few cores"),
            Wire::Socket => None,
            _ if !cfg!(feature = "dpdk") => Some("this build has no DPDK"),
            _ => (!Path::new("/dev/net/tun").exists()).then_some("there is no /dev/net/tun"),
        }
    }
}

fn allowed_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap().iter().map(|core| core.id).collect()
}

pub struct Edge {
    pub process: Process,
    pub setup: Setup,
}

impl Edge {
    /// Starts the edge and waits until it is ready. `more` continues the `[core]` table of its file.
    pub fn start(lab: &Lab, setup: Setup, more: &str) -> Option<Self> {
        Self::start_with(lab, setup, &(setup.config() + more))
    }

    /// The same with a whole file, whose ports are those of `setup`.
    pub fn start_with(lab: &Lab, setup: Setup, config: &str) -> Option<Self> {
        if let Some(why) = setup.obstacle() {
            return skip(why);
        }
        match setup.wire {
            Wire::Socket => lab.attach("lo", &[EDGE, CORE, ECSCF, PHONE]),
            Wire::Veth => {
                lab.run("ip link add sos0 type veth peer name inner0");
                lab.run("ip link set inner0 arp off addrgenmode none up");
                lab.run("ethtool -K sos0 tx off");
            }
            Wire::Tap | Wire::TwoTaps => {}
        }
        if config.contains("[cluster]") {
            std::fs::write(lab.path("edge.toml"), config).unwrap();
            let arguments = ["rotate-key", "--config", "edge.toml"];
            assert_eq!(
                Process::start(lab, "key", env!("CARGO_BIN_EXE_sosedge"), &arguments).exit_code(),
                Some(0)
            );
        }
        let mut process = Self::launch(lab, config);
        process.wait_for_output(" ready");
        match setup.wire {
            Wire::Socket => {}
            Wire::Tap | Wire::Veth => lab.attach("sos0", &[CORE, ECSCF, PHONE]),
            Wire::TwoTaps => {
                lab.attach("sos0", &[PHONE]);
                lab.attach("sos1", &[setup.inside(CORE), setup.inside(ECSCF)]);
            }
        }
        Some(Self { process, setup })
    }

    /// Runs the edge with this file, whatever comes of it.
    pub fn launch(lab: &Lab, config: &str) -> Process {
        std::fs::write(lab.path("edge.toml"), config).unwrap();
        Process::start(lab, "edge", env!("CARGO_BIN_EXE_sosedge"), &["run", "--config", "edge.toml"])
    }

    /// Ends the edge as an operator would, and checks that it has lost no buffer and tripped no bug.
    #[track_caller]
    pub fn stop(mut self) {
        self.process.signal(Signal::SIGTERM);
        assert_eq!(self.process.exit_code(), Some(0));
        assert!(!self.process.output().contains("panicked"));
        assert!(self.setup.wire == Wire::Socket || self.process.output().contains("every mbuf is back"));
    }
}

impl Drop for Edge {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let page = get("/metrics").unwrap_or_default();
            let counted =
                |line: &&str| line.contains("_total") && !line.starts_with('#') && !line.ends_with(" 0");
            eprintln!("--- counters\n{}", page.lines().filter(counted).collect::<Vec<_>>().join("\n"));
        }
    }
}

/// The admin server's whole response.
pub fn get(route: &str) -> io::Result<String> {
    get_from(ADMIN, route, "")
}

/// Each of `headers` ends in CRLF.
pub fn get_from(server: &str, route: &str, headers: &str) -> io::Result<String> {
    let mut stream = TcpStream::connect(server)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("GET {route} HTTP/1.0\r\nHost: {server}\r\n{headers}\r\n").as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response).map(|_| response)
}

/// The sum of the samples of one metric that have `label`, which may be empty.
#[track_caller]
pub fn metric(name: &str, label: &str) -> u64 {
    sum(&get("/metrics").unwrap(), name, label)
}

/// The same on a page of metrics.
#[track_caller]
pub fn sum(page: &str, name: &str, label: &str) -> u64 {
    let is_sample = |line: &&str| line.strip_prefix(name).is_some_and(|rest| rest.starts_with([' ', '{']));
    let samples = page.lines().filter(is_sample).filter(|line| line.contains(label));
    let values = samples.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap());
    values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("there is no {name} with {label}"))
}
