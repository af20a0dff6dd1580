//! A home network in a namespace of its own, behind a router that translates addresses and ports.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::os::fd::AsRawFd;

use nix::sched::{CloneFlags, setns, unshare};

use super::{Family, Lab, PHONE};

/// Nothing outside can reach it. It appears there as [`PHONE`]'s address, with a random port.
pub const PRIVATE: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::new(10, 0, 0, 2), 5062));

pub struct Nat {
    outside: File,
    inside: File,
}

fn this_namespace() -> File {
    File::open("/proc/thread-self/ns/net").unwrap()
}

impl Nat {
    pub fn new(lab: &Lab) -> Self {
        let outside = this_namespace();
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        let nat = Self { outside, inside: this_namespace() };
        let router = format!("/proc/{}/fd/{}", std::process::id(), nat.outside.as_raw_fd());
        lab.run("ip link set lo up");
        lab.run(&format!("ip link add home0 up type veth peer name nat0 netns {router}"));
        lab.run("ip address add 10.0.0.2/24 dev home0");
        lab.run("ip route add default via 10.0.0.1");

        setns(&nat.outside, CloneFlags::CLONE_NEWNET).unwrap();
        lab.run("ip address add 10.0.0.1/24 dev nat0");
        lab.run("ip link set nat0 up");
        fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap();
        let public = PHONE.at(Family::V4).ip();
        let rules = format!(
            "table ip router {{
                 chain outward {{
                     type nat hook postrouting priority 100;
                     iif nat0 ip protocol udp snat to {public}:20000-29999 random;
                 }}
                 chain inward {{
                     type filter hook postrouting priority 0;
                     oif nat0 ct direction original drop;
                 }}
             }}\n"
        );
        fs::write(lab.path("router.nft"), rules).unwrap();
        lab.run(&format!("nft -f {}", lab.path("router.nft").display()));
        nat
    }

    /// The sockets and programs that `start` makes are in the home network.
    pub fn inside<T>(&self, start: impl FnOnce() -> T) -> T {
        setns(&self.inside, CloneFlags::CLONE_NEWNET).unwrap();
        let started = start();
        setns(&self.outside, CloneFlags::CLONE_NEWNET).unwrap();
        started
    }
}
