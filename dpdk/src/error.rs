//! What can go wrong while DPDK is set up, each with its remedy.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "\"{0}\" is neither a PCI address like 0000:3b:00.0 nor a virtual device like net_tap0,iface=sos0"
    )]
    BadSpec(String),
    #[error("there is no PCI device {0}; `dpdk-devbind.py --status` lists those that there are")]
    NoPciDevice(String),
    #[error(
        "{address} is bound to {driver}; hand it to DPDK with `modprobe vfio-pci` and \
         `dpdk-devbind.py --bind=vfio-pci {address}`"
    )]
    NotBound { address: String, driver: String },
    #[error("{0} needs hugepages, and none is free; reserve some with `dpdk-hugepages.py --setup 1G`")]
    NoHugepages(String),
    #[error("{device} needs {what}; run as root or grant that, or use the socket driver")]
    Permission { device: String, what: &'static str },
    #[error(
        "{0} needs /dev/net/tun; run `modprobe tun`, or start the container with `--device /dev/net/tun`"
    )]
    NoTun(String),
    #[error("{device} needs the interface \"{name}\", which does not exist; `ip link` lists those that do")]
    NoInterface { device: String, name: String },
    #[error("\"{0}\" cannot name an interface; choose at most 15 letters, digits, dots and dashes")]
    BadInterfaceName(String),
    #[error("the interface {0} is in use already; end the program that has it, or choose another `iface=`")]
    InterfaceTaken(String),
    #[error("DPDK has no driver for {device}; check the name, and install {package}{log}")]
    NoDriver { device: String, package: String, log: String },
    #[error("cannot read the capture {path}: {why}")]
    Capture { path: String, why: String },
    #[error("{device} has {most} queues, not {wanted}; use fewer cores, or give the device more queues")]
    TooManyQueues { device: String, wanted: u16, most: u16 },
    #[error("{device} cannot carry an MTU of {wanted}; set it to {most} or less")]
    Mtu { device: String, wanted: u16, most: u32 },
    #[error("{0} was reset or removed, and only a new start sets it up again")]
    Lost(String),
    #[error("DPDK can be started only once in a process")]
    StartedTwice,
    #[error("cannot {step}: {cause}; {remedy}{log}")]
    Failed { step: String, cause: io::Error, remedy: &'static str, log: String },
}
