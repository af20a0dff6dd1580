//! The edge on the `dpdk` driver.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dpdk_sys::{Device, Lcore, Pool, Queue};
use tracing::{error, info, warn};

use super::{Error, Ports, Share, add_missed_packets};
use crate::config::Config;
use crate::net::Mac;
use crate::pipeline::Shared;
use crate::port::dpdk::{Devices, DpdkNic};
use crate::port::ethernet::{EthernetPort, Network};
use crate::port::stream::Stacks;
use crate::telemetry::{Counters, Metrics, Sample};

const ASK_LINKS_EVERY: Duration = Duration::from_secs(1);

thread_local! {
    /// Keeps a worker's thread known to DPDK until it ends.
    static LCORE: Cell<Option<Lcore>> = const { Cell::new(None) };
}

pub struct DpdkPorts {
    devices: Arc<[Device]>,
    /// By worker, until it takes them.
    queues: Vec<Vec<Queue>>,
    network: Arc<Network>,
    /// By device, whether it had a link when it was last asked.
    links: Vec<Cell<bool>>,
    links_asked: Cell<Instant>,
}

impl Ports for DpdkPorts {
    type Port = EthernetPort<DpdkNic>;

    fn open(config: &Config, shared: &Arc<Shared>) -> Result<Self, Error> {
        let Devices { devices, attachments, queues } = Devices::open(config)?;
        let links: Vec<_> = devices.iter().map(|device| Cell::new(device.link_up())).collect();
        for (device, is_up) in devices.iter().zip(&links) {
            device.warnings().iter().for_each(|warning| warn!("{warning}"));
            let link = if is_up.get() { "up" } else { "not up yet" };
            info!("{} has the MAC {}, and its link is {link}", device.name(), Mac(device.mac()));
        }
        let network = Network::start(config, &attachments, shared.clone()).into();
        Ok(Self { devices: devices.into(), queues, network, links, links_asked: Instant::now().into() })
    }

    fn share(&mut self, worker: usize, counters: Arc<Counters>) -> Share<Self::Port> {
        let (queues, network) = (std::mem::take(&mut self.queues[worker]), Arc::clone(&self.network));
        let devices = Arc::clone(&self.devices);
        Box::new(move || {
            LCORE.set(Some(Lcore::register()?));
            let nic = |(queue, device): (_, &Device)| {
                DpdkNic::new(queue, device.offloads_checksum(), counters.clone())
            };
            Ok(network.port(queues.into_iter().zip(&*devices).map(nic).collect(), counters))
        })
    }

    fn stacks(&self, config: &Config) -> Stacks {
        Stacks::Companions((0..config.ports.len()).map(|port| self.network.stack(port)).collect())
    }

    fn add_metrics(&self, metrics: &mut Metrics) {
        let by_device = |read: fn(&Device) -> u64| {
            let devices = Arc::clone(&self.devices);
            move || {
                devices.iter().map(|device| Sample::new(read(device)).label("port", device.name())).collect()
            }
        };
        add_missed_packets(metrics, by_device(Device::missed));
        let mbufs = by_device(|device| in_use(device.pools()));
        metrics.gauge("mbufs_in_use", "Packet buffers out of the pools.", mbufs);
        metrics.gauge(
            "port_link_up",
            "1 while the device has a link.",
            by_device(|device| device.link_up().into()),
        );
    }

    fn look_after(&self) -> Result<(), Error> {
        if self.links_asked.get().elapsed() >= ASK_LINKS_EVERY {
            self.links_asked.set(Instant::now());
            for (device, is_up) in self.devices.iter().zip(&self.links) {
                match (is_up.replace(device.link_up()), is_up.get()) {
                    (true, false) => warn!("the link of {} is down", device.name()),
                    (false, true) => info!("the link of {} is up", device.name()),
                    _ => {}
                }
            }
        }
        Ok(self.devices.iter().try_for_each(Device::check)?)
    }

    fn reload(&self, config: &Config) {
        self.network.reload(config);
    }

    fn close(self) {
        let pools: Vec<Pool> = self.devices.iter().flat_map(Device::pools).copied().collect();
        // A device gives back the mbufs in its rings as it closes.
        drop(self);
        match in_use(&pools) {
            0 => info!("every mbuf is back in its pool"),
            lost => error!("{lost} mbufs never came back to their pools"),
        }
    }
}

fn in_use(pools: &[Pool]) -> u64 {
    pools.iter().map(|pool| pool.in_use() as u64).sum()
}
