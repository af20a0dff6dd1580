//! What a network card needs of the host, after DPDK's Getting Started Guide for Linux.

use super::{Host, Lack, cores_outside, lack};
use crate::config::Workers;

/// These share the card with Linux, and so need neither rebinding nor an IOMMU.
const BIFURCATED_DRIVERS: [&str; 3] = ["mlx4_core", "mlx5_core", "mana"];
const UIO_DRIVERS: [&str; 2] = ["igb_uio", "uio_pci_generic"];

pub fn lacks(host: &Host, address: &str, workers: &Workers) -> Vec<Lack> {
    let device = format!("sys/bus/pci/devices/{address}");
    // The file says -1 on a host with one node.
    let node = host.number(&format!("{device}/numa_node"));
    let mut lacks = Vec::new();
    if host.exists(&device) {
        lacks.extend(binding(host, &device, address));
    } else {
        lacks.push(lack(
            format!("this host has no PCI device {address}"),
            "`dpdk-devbind.py --status` lists the cards",
        ));
    }
    if !workers.eal_args.iter().any(|argument| argument == "--no-huge") {
        lacks.extend(hugepages(host, node));
    }
    lacks.extend(node.and_then(|node| numa(host, address, node, &workers.cores)));
    lacks.extend(isolation(host, &workers.cores));
    lacks
}

fn binding(host: &Host, device: &str, address: &str) -> Vec<Lack> {
    let link = std::fs::read_link(host.root.join(device).join("driver")).unwrap_or_default();
    let driver = link.file_name().and_then(|name| name.to_str()).unwrap_or("no driver");
    let mut lacks = Vec::new();
    if BIFURCATED_DRIVERS.contains(&driver) || UIO_DRIVERS.contains(&driver) {
        return lacks;
    }
    if driver != "vfio-pci" {
        lacks.push(lack(
            format!("{address} is bound to {driver}, not to vfio-pci"),
            format!("sudo modprobe vfio-pci && sudo dpdk-devbind.py --bind=vfio-pci {address}"),
        ));
    }
    let waived =
        host.read("sys/module/vfio/parameters/enable_unsafe_noiommu_mode").is_some_and(|mode| mode == "Y");
    if !waived && !host.exists(&format!("{device}/iommu_group")) {
        lacks.push(lack(
            format!("{address} is behind no IOMMU, which vfio-pci needs"),
            format!(
                "turn on VT-d or AMD-Vi in the firmware; {}",
                on_kernel_command_line("intel_iommu=on iommu=pt")
            ),
        ));
    }
    lacks
}

fn hugepages(host: &Host, node: Option<u64>) -> Option<Lack> {
    let (folder, place, option) = match node {
        Some(node) => (
            format!("sys/devices/system/node/node{node}/hugepages"),
            format!(" on NUMA node {node}"),
            format!(" --node {node}"),
        ),
        None => ("sys/kernel/mm/hugepages".into(), String::new(), String::new()),
    };
    let sizes = std::fs::read_dir(host.root.join(&folder)).into_iter().flatten().flatten();
    let free = |size: std::fs::DirEntry| {
        host.number(&format!("{folder}/{}/free_hugepages", size.file_name().display()))
    };
    let none_free = sizes.filter_map(free).all(|pages| pages == 0);
    none_free.then(|| {
        lack(
            format!("no hugepages are free{place}"),
            format!("sudo dpdk-hugepages.py --pagesize 2M{option} --setup 1G"),
        )
    })
}

fn numa(host: &Host, address: &str, node: u64, cores: &[usize]) -> Option<Lack> {
    let near = host.read(&format!("sys/devices/system/node/node{node}/cpulist"))?;
    let far = cores_outside(cores, &near)?;
    Some(lack(
        format!("workers.cores: {address} is on NUMA node {node}, and core {far} is not"),
        format!("choose among {near}; `lscpu -e` lists them"),
    ))
}

fn isolation(host: &Host, cores: &[usize]) -> Option<Lack> {
    let shared = cores_outside(cores, &host.read("sys/devices/system/cpu/isolated").unwrap_or_default())?;
    let all = cores_outside(cores, "")?;
    let remedy = if cores.contains(&0) {
        "leave core 0 to Linux: name others, and check again".into()
    } else {
        on_kernel_command_line(&format!("isolcpus={all} nohz_full={all} rcu_nocbs={all}"))
    };
    Some(lack(
        format!("workers.cores: core {shared} is not isolated, so other tasks can hold up a worker"),
        remedy,
    ))
}

fn on_kernel_command_line(parameters: &str) -> String {
    format!(
        "add `{parameters}` to GRUB_CMDLINE_LINUX in /etc/default/grub, run `sudo update-grub`, and reboot"
    )
}
