//! The real binary on a real wire: each test has a network namespace of its own.
//!
//! The namespace belongs to the test's thread, so its sockets and the programs it starts are inside, and
//! all of it goes when the test ends.

pub mod capture;
pub mod edge;
pub mod line;
pub mod nat;
pub mod peer;
mod pki;
pub mod process;
pub mod sipp;
mod skip;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};
use tempfile::TempDir;

pub use skip::{corpus, installed, skip};

/// Long enough for a loaded machine. No test waits this long unless it fails.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

/// A host's number on its network, and its SIP port.
#[derive(Clone, Copy, Debug)]
pub struct Host {
    pub network: u8,
    pub number: u8,
    pub port: u16,
}

pub const EDGE: Host = Host { network: 0, number: 1, port: 5060 };
pub const CORE: Host = Host { network: 0, number: 2, port: 5070 };
pub const ECSCF: Host = Host { network: 0, number: 3, port: 5080 };
pub const PHONE: Host = Host { network: 0, number: 10, port: 5062 };

impl Host {
    pub fn at(self, family: Family) -> SocketAddr {
        let ip: IpAddr = match family {
            Family::V4 => Ipv4Addr::new(198, 18, self.network, self.number).into(),
            Family::V6 => {
                Ipv6Addr::new(0xfd00, 0x5060, self.network.into(), 0, 0, 0, 0, self.number.into()).into()
            }
        };
        SocketAddr::new(ip, self.port)
    }

    /// Both its addresses, each with its prefix length.
    pub fn prefixes(self) -> [String; 2] {
        [format!("{}/24", self.at(Family::V4).ip()), format!("{}/64", self.at(Family::V6).ip())]
    }
}

pub struct Lab {
    directory: TempDir,
}

impl Lab {
    /// Moves this thread into a new namespace, or says why the test is skipped.
    pub fn new(programs: &[&str]) -> Option<Self> {
        programs.iter().copied().chain(["ip", "setpriv"]).try_for_each(installed)?;
        if unshare(CloneFlags::CLONE_NEWNET).is_err() {
            return skip("making a network namespace needs root");
        }
        let lab = Self { directory: tempfile::tempdir().unwrap() };
        lab.run("ip link set lo up");
        Some(lab)
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory().join(name)
    }

    /// Runs a command, whose words have no spaces, to a good end.
    pub fn run(&self, line: &str) {
        let mut words = line.split(' ');
        let output = Command::new(words.next().unwrap()).args(words).output().unwrap();
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(output.status.success(), "`{line}` failed:\n{said}");
    }

    /// Starts baresip at `phone` with one account, and has it run a command.
    pub fn baresip(&self, phone: SocketAddr, account: &str, command: &str) -> process::Process {
        let settings = format!(
            "sip_listen {phone}\nnet_interface {}\nmodule_path /usr/lib/baresip/modules\n\
             module g711.so\nmodule_tmp account.so\nmodule_app menu.so\n",
            phone.ip()
        );
        std::fs::write(self.path("config"), settings).unwrap();
        std::fs::write(self.path("accounts"), format!("{account}\n")).unwrap();
        let only = if phone.is_ipv4() { "-4" } else { "-6" };
        process::Process::start(self, "baresip", "baresip", &[only, "-f", ".", "-e", command])
    }

    /// Gives an interface the addresses of `hosts`.
    pub fn attach(&self, interface: &str, hosts: &[Host]) {
        for [v4, v6] in hosts.iter().map(|host| host.prefixes()) {
            self.run(&format!("ip address replace {v4} dev {interface}"));
            self.run(&format!("ip address replace {v6} dev {interface} nodad"));
        }
        self.run(&format!("ip link set {interface} up"));
    }
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Waits until some program in this thread's namespace has a UDP socket on the address's port.
#[track_caller]
pub fn wait_until_bound(address: SocketAddr) {
    let table = format!("/proc/thread-self/net/udp{}", if address.is_ipv6() { "6" } else { "" });
    let port = format!(":{:04X} ", address.port());
    wait_until(&format!("a socket at {address}"), || {
        std::fs::read_to_string(&table).unwrap().contains(&port)
    });
}

/// The same for a TCP socket that listens.
#[track_caller]
pub fn wait_until_listening(address: SocketAddr) {
    let port = format!("sport = :{}", address.port());
    wait_until(&format!("a listener at {address}"), || {
        !Command::new("ss").args(["-Hltn", &port]).output().unwrap().stdout.is_empty()
    });
}
