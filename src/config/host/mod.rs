//! What this host lacks for a configuration. It only reads /sys and /proc, and opens no device.

mod card;
#[cfg(test)]
mod tests;

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use nix::unistd::{AccessFlags, access};

use super::{Config, Device, Driver, Port, Side};

const CAP_NET_BIND_SERVICE: (u32, &str) = (10, "cap_net_bind_service");
const CAP_NET_ADMIN: (u32, &str) = (12, "cap_net_admin");
const CAP_NET_RAW: (u32, &str) = (13, "cap_net_raw");
const CAP_SYS_ADMIN: (u32, &str) = (21, "cap_sys_admin");
const GET_TUN: &str = "sudo modprobe tun (in a container: --device /dev/net/tun)";

/// Something that is missing, and how to mend it.
#[derive(Debug, PartialEq)]
pub struct Lack {
    what: String,
    remedy: String,
}

fn lack(what: impl Into<String>, remedy: impl Into<String>) -> Lack {
    Lack { what: what.into(), remedy: remedy.into() }
}

impl fmt::Display for Lack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n  fix: {}", self.what, self.remedy)
    }
}

pub struct Host {
    root: PathBuf,
    has_dpdk: bool,
}

impl Host {
    pub fn this() -> Self {
        Self { root: "/".into(), has_dpdk: cfg!(feature = "dpdk") }
    }

    pub fn lacks(&self, config: &Config) -> Vec<Lack> {
        let mut all = Vec::new();
        all.extend(spoofing(config));
        all.extend(self.cores(&config.workers.cores));
        all.extend(self.privileges(config));
        all.extend(self.state_dir(config));
        for port in &config.ports {
            match port.driver {
                Driver::Dpdk => all.extend(self.dpdk_port(port, config)),
                Driver::Socket => {
                    all.extend(port.addresses.iter().filter_map(|own| self.address(own.addr())));
                    all.extend(self.anycast_on_sockets(port));
                }
            }
        }
        let sites = config.ecscf.iter().map(|ecscf| &ecscf.site).chain(&config.redirect);
        all.extend(sites.flat_map(|site| &site.addresses).filter_map(|own| self.address(own.ip())));
        all.extend(config.cluster.address_of(config.sip.node).and_then(|own| self.address(own.ip())));
        // Ports have most of their needs in common.
        let mut lacks = Vec::new();
        for lack in all {
            if !lacks.contains(&lack) {
                lacks.push(lack);
            }
        }
        lacks
    }

    fn cores(&self, cores: &[usize]) -> Option<Lack> {
        let online = self.read("sys/devices/system/cpu/online")?;
        if let Some(absent) = cores_outside(cores, &online) {
            let what = format!("workers.cores: this host has no core {absent} online");
            return Some(lack(what, format!("choose among {online}; `lscpu -e` lists them")));
        }
        // The process's own mask says nothing: it leaves out isolated cores, to which a thread may still move.
        let allowed = self.read("sys/fs/cgroup/cpuset.cpus.effective")?;
        let what =
            format!("workers.cores: this container may not use core {}", cores_outside(cores, &allowed)?);
        Some(lack(what, format!("choose among {allowed}, or widen its `--cpuset-cpus`")))
    }

    fn privileges(&self, config: &Config) -> Option<Lack> {
        let first_open_port = self.number("proc/sys/net/ipv4/ip_unprivileged_port_start").unwrap_or(1024);
        let is_privileged = |port: u16| (1..first_open_port).contains(&port.into());
        let mut needed = Vec::new();
        if config.ports.iter().any(|port| port.driver == Driver::Dpdk) {
            // The companion is a tap in a network namespace of its own.
            needed.extend([CAP_NET_ADMIN, CAP_SYS_ADMIN]);
        }
        if needed.is_empty() && config.ports.iter().any(|port| !port.anycast.is_empty()) {
            needed.push(CAP_NET_ADMIN);
        }
        if config.ports.iter().any(|port| linux_interface(port).is_some()) {
            needed.push(CAP_NET_RAW);
        }
        if is_privileged(config.sip.port)
            || config.admin.iter().any(|admin| is_privileged(admin.listen.port()))
        {
            needed.push(CAP_NET_BIND_SERVICE);
        }
        let status = self.read("proc/self/status")?;
        let held = status.lines().find_map(|line| line.strip_prefix("CapEff:"))?;
        let held = u64::from_str_radix(held.trim(), 16).ok()?;
        needed.retain(|(bit, _)| held >> bit & 1 == 0);
        let names = needed.iter().map(|(_, name)| *name).collect::<Vec<_>>().join(" ").to_uppercase();
        let remedy = format!("use `sudo sosedge run`, or AmbientCapabilities={names} in a systemd unit");
        (!needed.is_empty()).then(|| lack(format!("this user lacks {names}"), remedy))
    }

    fn state_dir(&self, config: &Config) -> Option<Lack> {
        let path = self.root.join(config.state_dir.strip_prefix("/").ok()?);
        let existing = path.ancestors().find(|path| path.exists())?;
        let shown = config.state_dir.display();
        if !existing.is_dir() {
            return Some(lack(format!("state_dir: a file is in the way of {shown}"), "name a directory"));
        }
        access(existing, AccessFlags::W_OK | AccessFlags::X_OK).err()?;
        let remedy = format!("sudo install -d -m 700 -o \"$USER\" '{shown}'");
        Some(lack(format!("state_dir: this user cannot write to {shown}"), remedy))
    }

    fn dpdk_port(&self, port: &Port, config: &Config) -> Vec<Lack> {
        let mut lacks = Vec::new();
        if !self.has_dpdk {
            let remedy = "`sudo apt install libdpdk-dev libclang-dev` and build with the default features, \
                          or set driver = \"socket\"";
            lacks.push(lack("this build has no DPDK", remedy));
        }
        if !self.exists("dev/net/tun") {
            lacks.push(lack("there is no /dev/net/tun, which every DPDK port needs for ARP and ND", GET_TUN));
        }
        if let Some(name) =
            linux_interface(port).filter(|name| !self.exists(&format!("sys/class/net/{name}")))
        {
            lacks.push(lack(format!("this host has no interface {name}"), "`ip link` lists them"));
        }
        if let Some(Device::Pci(address)) = Device::parse(&port.device) {
            lacks.extend(card::lacks(self, &address, &config.workers));
        }
        lacks
    }

    fn anycast_on_sockets(&self, port: &Port) -> Vec<Lack> {
        let mut lacks = Vec::new();
        if !port.anycast.is_empty() && !self.exists("dev/net/tun") {
            lacks.push(lack("there is no /dev/net/tun, which `anycast` needs", GET_TUN));
        }
        if port.anycast.iter().any(IpAddr::is_ipv4)
            && self.number("proc/sys/net/ipv4/conf/all/arp_announce") == Some(0)
        {
            let what = "this host may ask ARP in the name of the anycast address, which some routers ignore";
            lacks.push(lack(what, "sudo sysctl net.ipv4.conf.all.arp_announce=2"));
        }
        lacks
    }

    /// An address for a socket to bind.
    fn address(&self, address: IpAddr) -> Option<Lack> {
        let known = match address {
            IpAddr::V4(address) => {
                let table = self.read("proc/net/fib_trie")?;
                let leaf =
                    table.split("|-- ").filter(|leaf| leaf.lines().next() == Some(&address.to_string()));
                address.is_loopback() || leaf.into_iter().any(|leaf| leaf.contains("host LOCAL"))
            }
            IpAddr::V6(address) => self
                .read("proc/net/if_inet6")
                .unwrap_or_default()
                .contains(&format!("{:032x} ", address.to_bits())),
        };
        let remedy =
            format!("name one that `ip address` shows, or `sudo ip address add {address} dev INTERFACE`");
        (!known).then(|| lack(format!("this host does not have the address {address}"), remedy))
    }

    fn exists(&self, path: &str) -> bool {
        self.root.join(path).exists()
    }

    fn read(&self, path: &str) -> Option<String> {
        std::fs::read_to_string(self.root.join(path)).ok().map(|text| text.trim().into())
    }

    fn number(&self, path: &str) -> Option<u64> {
        self.read(path)?.parse().ok()
    }
}

fn spoofing(config: &Config) -> Option<Lack> {
    let index = config.ports.iter().position(|port| port.side == Side::Both)?;
    Some(lack(
        format!("port[{index}] has side = \"both\", so whoever forges a core address is trusted as the core"),
        "have the network filter spoofed core addresses, or give the core a port or VLAN with side = \"core\"",
    ))
}

/// The interface that a port shares with Linux.
fn linux_interface(port: &Port) -> Option<&str> {
    let shares = ["net_af_packet", "net_pcap"].iter().any(|driver| port.device.starts_with(driver));
    Device::argument(&port.device, "iface").filter(|_| shares)
}

/// Those of `cores` that are not in a kernel list like `0-3,8`, as such a list.
fn cores_outside(cores: &[usize], list: &str) -> Option<String> {
    let has = |core: usize, range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        matches!((first.parse(), last.parse()), (Ok(first), Ok(last)) if (first..=last).contains(&core))
    };
    let outside = cores.iter().filter(|&&core| !list.split(',').any(|range| has(core, range)));
    Some(outside.map(usize::to_string).collect::<Vec<_>>().join(",")).filter(|list| !list.is_empty())
}
