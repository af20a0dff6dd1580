use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use super::Host;
use crate::config;

const CARD: &str = "sys/bus/pci/devices/0000:3b:00.0";
const FREE_PAGES: &str = "sys/devices/system/node/node1/hugepages/hugepages-2048kB/free_hugepages";

/// A file tree like that of a two-socket server that is ready for a card.
struct Server {
    tree: tempfile::TempDir,
    has_dpdk: bool,
}

impl Server {
    fn ready() -> Self {
        Self { tree: tempfile::tempdir().unwrap(), has_dpdk: true }
            .with("sys/devices/system/cpu/online", "0-15")
            .with("sys/devices/system/cpu/isolated", "2,8-9")
            .with("sys/devices/system/node/node1/cpulist", "8-15")
            .with("sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages", "1024")
            .with(FREE_PAGES, "512")
            .with(&format!("{CARD}/numa_node"), "1")
            .with(&format!("{CARD}/iommu_group"), "")
            .with("dev/net/tun", "")
            .with("proc/self/status", "Name:\tsosedge\nCapEff:\t000001ffffffffff")
            .with(
                "proc/net/fib_trie",
                "  |-- 192.0.2.10\n     /32 host LOCAL\n  |-- 192.0.2.255\n     /32 link BROADCAST",
            )
            .with("proc/net/if_inet6", "20010db8000000000000000000000001 02 40 00 80 eth0")
            .bound_to("vfio-pci")
    }

    fn with(self, path: &str, content: &str) -> Self {
        let path = self.tree.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{content}\n")).unwrap();
        self
    }

    fn without(self, path: &str) -> Self {
        fs::remove_file(self.tree.path().join(path)).unwrap();
        self
    }

    fn bound_to(self, driver: &str) -> Self {
        let link = self.tree.path().join(CARD).join("driver");
        let _ = fs::remove_file(&link);
        symlink(format!("../../../bus/pci/drivers/{driver}"), link).unwrap();
        self
    }

    /// For a port on each side, with these keys and `[workers]`.
    fn lacks(&self, keys: [&str; 2], workers: &str) -> Vec<String> {
        let [access, core] = keys;
        let text = format!(
            "[[port]]\nside = 'access'\n{access}\n[[port]]\nside = 'core'\n{core}\n[workers]\n{workers}\n\
             [emergency]\necscf = ['192.0.2.3']"
        );
        let host = Host { root: self.tree.path().into(), has_dpdk: self.has_dpdk };
        host.lacks(&config::parse(&text, Path::new("/")).unwrap()).iter().map(ToString::to_string).collect()
    }

    fn lacks_for(&self, device: &str, workers: &str) -> Vec<String> {
        let port = |vlan| format!("device = '{device}'\nvlan = {vlan}\naddresses = ['192.0.2.{vlan}/24']");
        self.lacks([&port(10), &port(20)], workers)
    }

    fn lacks_for_card(&self) -> Vec<String> {
        self.lacks_for("3B:00.0", "cores = [8, 9]")
    }
}

#[track_caller]
fn assert_only(lacks: Vec<String>, words: &str) {
    assert!(matches!(&lacks[..], [lack] if lack.contains(words)), "expected only `{words}` in {lacks:#?}");
}

const NOTHING: [&str; 0] = [];

#[test]
fn a_ready_server_lacks_nothing() {
    assert_eq!(Server::ready().lacks_for_card(), NOTHING);
}

#[test]
fn each_lack_comes_once_and_with_its_remedy() {
    let ready = Server::ready;
    for (server, remedy) in [
        (ready().with(FREE_PAGES, "0"), "dpdk-hugepages.py --pagesize 2M --node 1 --setup 1G"),
        (ready().bound_to("ice"), "dpdk-devbind.py --bind=vfio-pci 0000:3b:00.0"),
        (ready().without(&format!("{CARD}/driver")), "bound to no driver"),
        (ready().without(&format!("{CARD}/iommu_group")), "intel_iommu=on"),
        (ready().with("sys/devices/system/cpu/isolated", "8"), "isolcpus=8,9"),
        (ready().with("sys/devices/system/cpu/online", "0-8"), "no core 9 online\n  fix: choose among 0-8"),
        (ready().with("sys/fs/cgroup/cpuset.cpus.effective", "0-3"), "may not use core 8,9"),
        (ready().without("dev/net/tun"), "modprobe tun"),
        (
            ready().with("proc/self/status", "CapEff:\t0000000000001000"),
            "AmbientCapabilities=CAP_SYS_ADMIN in",
        ),
        (ready().with("var/lib/sosedge", ""), "a file is in the way"),
        (Server { has_dpdk: false, ..ready() }, "this build has no DPDK"),
    ] {
        assert_only(server.lacks_for_card(), remedy);
    }
    assert_only(ready().lacks_for("3b:00.0", "cores = [2, 8]"), "core 2 is not\n  fix: choose among 8-15");
    assert_only(ready().lacks_for("af:00.0", "cores = [8]"), "no PCI device 0000:af:00.0");
    assert_only(ready().lacks_for("net_af_packet0,iface=eth9", ""), "no interface eth9");
}

#[test]
fn what_a_device_does_not_need_is_not_asked_for() {
    let without_iommu = || Server::ready().without(&format!("{CARD}/iommu_group"));
    assert_eq!(without_iommu().bound_to("mlx5_core").lacks_for_card(), NOTHING);
    let waived = without_iommu().with("sys/module/vfio/parameters/enable_unsafe_noiommu_mode", "Y");
    assert_eq!(waived.lacks_for_card(), NOTHING);
    let without_pages = Server::ready().with(FREE_PAGES, "0");
    assert_eq!(without_pages.lacks_for("net_tap0", "cores = [0]"), NOTHING);
    assert_eq!(without_pages.lacks_for("3b:00.0", "cores = [8]\neal_args = ['--no-huge']"), NOTHING);
    assert_eq!(without_pages.with(&format!("{CARD}/numa_node"), "-1").lacks_for_card(), NOTHING);
}

#[test]
fn sockets_need_only_their_addresses() {
    let server = Server { has_dpdk: false, ..Server::ready() }.with("proc/self/status", "CapEff:\t0");
    let lacks =
        |access: &str| server.lacks([&format!("addresses = ['{access}']"), "addresses = ['192.0.2.10']"], "");
    for present in ["127.0.0.5", "2001:db8::1"] {
        assert_eq!(lacks(present), NOTHING);
    }
    for absent in ["192.0.2.1", "192.0.2.255", "2001:db8::2"] {
        assert_only(lacks(absent), &format!("ip address add {absent} "));
    }
}

#[test]
fn of_the_cluster_only_this_node_needs_its_address_here() {
    let ports = ["addresses = ['192.0.2.10']", "addresses = ['127.0.0.1']"];
    let lacks = |nodes| Server::ready().lacks(ports, &format!("[cluster]\nnodes = {{ {nodes} }}"));
    assert_eq!(lacks("0 = '192.0.2.10', 1 = '192.0.2.11'"), NOTHING);
    assert_only(lacks("0 = '192.0.2.11', 1 = '192.0.2.10'"), "ip address add 192.0.2.11 ");
}

#[test]
fn anycast_on_sockets_needs_a_tun_device_and_discreet_arp() {
    let ports = ["addresses = ['192.0.2.10']\nanycast = ['198.51.100.1']", "addresses = ['127.0.0.1']"];
    let ready = Server::ready;
    assert_eq!(ready().lacks(ports, ""), NOTHING);
    for (server, remedy) in [
        (ready().without("dev/net/tun"), "modprobe tun"),
        (ready().with("proc/self/status", "CapEff:\t0"), "AmbientCapabilities=CAP_NET_ADMIN in"),
        (ready().with("proc/sys/net/ipv4/conf/all/arp_announce", "0"), "arp_announce=2"),
    ] {
        assert_only(server.lacks(ports, ""), remedy);
    }
}
