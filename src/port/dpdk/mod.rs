//! The `dpdk` driver: any Ethernet device that DPDK has a driver for.

mod nic;
#[cfg(test)]
mod tests;

use dpdk_sys::{Device, DeviceSettings, Eal, Error, Queue};
use ipnet::IpNet;

pub use self::nic::DpdkNic;
use super::ethernet::Attachment;
use crate::config::{self, Config};
use crate::net::Mac;

/// The configured ports' devices, running. Ports on different VLANs may share one.
pub struct Devices {
    pub devices: Vec<Device>,
    /// For each of `config.ports`.
    pub attachments: Vec<Attachment>,
    /// For each worker, its queue on each device.
    pub queues: Vec<Vec<Queue>>,
}

impl Devices {
    /// Starts DPDK, which works once in a process.
    pub fn open(config: &Config) -> Result<Self, Error> {
        let cores = &config.workers.cores;
        let mut specs: Vec<&str> = Vec::new();
        let mut place = |spec| {
            specs.iter().position(|&known| known == spec).unwrap_or_else(|| {
                specs.push(spec);
                specs.len() - 1
            })
        };
        let places: Vec<usize> = config.ports.iter().map(|port| place(&port.device)).collect();

        let eal = Eal::start(&specs, cores[0], &config.workers.eal_args)?;
        let mut devices = Vec::new();
        let mut queues: Vec<Vec<Queue>> = cores.iter().map(|_| Vec::new()).collect();
        for spec in specs {
            let ports: Vec<_> = config.ports.iter().filter(|port| port.device == spec).collect();
            let (device, its_queues) = Device::open(&eal, spec, &settings(&ports, cores.len()))?;
            devices.push(device);
            queues.iter_mut().zip(its_queues).for_each(|(of_worker, queue)| of_worker.push(queue));
        }
        let attachment = |(port, nic): (&config::Port, usize)| Attachment {
            nic,
            mac: port.mac.unwrap_or(Mac(devices[nic].mac())),
        };
        let attachments = config.ports.iter().zip(places).map(attachment).collect();
        Ok(Self { devices, attachments, queues })
    }
}

/// What the ports that share a device need of it.
fn settings(ports: &[&config::Port], workers: usize) -> DeviceSettings {
    let one_mac = ports.iter().all(|port| port.mac == ports[0].mac);
    let ipv6 = |own: &IpNet| if let IpNet::V6(own) = own { Some(own.addr()) } else { None };
    DeviceSettings {
        queues: u16::try_from(workers).unwrap_or(u16::MAX),
        mtu: ports.iter().map(|port| port.mtu).fold(0, u16::max),
        mac: ports[0].mac.filter(|_| one_mac).map(|mac| mac.0),
        promiscuous: !one_mac,
        ipv6: ports.iter().flat_map(|port| &port.addresses).filter_map(ipv6).collect(),
    }
}
