//! The anycast addresses in the kernel: always usable, and shown to a routing daemon only while the node is ready.
//!
//! Both are done with tun devices, which carry no packets. They go when they are closed, so even a killed edge
//! leaves no address behind.

use std::io;
use std::net::IpAddr;

use tracing::{error, info};
use tun_rs::{DeviceBuilder, SyncDevice};

use super::companion::Netlink;
use super::stream::Stacks;
use crate::config::Config;

/// The kernel puts the first free number in the place of `%d`.
const HOLDING: &str = "sos-hold%d";
const ANNOUNCING: &str = "sos-anycast%d";

/// Addresses that the namespace has for as long as this lives.
pub struct Addresses {
    _device: SyncDevice,
}

impl Addresses {
    /// Lets sockets in this thread's namespace use the addresses, announced or not.
    pub fn hold(addresses: &[IpAddr]) -> io::Result<Option<Self>> {
        (!addresses.is_empty()).then(|| Self::on_device(HOLDING, addresses)).transpose()
    }

    fn on_device(name: &str, addresses: &[IpAddr]) -> io::Result<Self> {
        let device = DeviceBuilder::new().name(name).enable(true).build_sync()?;
        let mut netlink = Netlink::open(device.if_index()?)?;
        addresses.iter().try_for_each(|&address| netlink.add_address(address.into()))?;
        Ok(Self { _device: device })
    }
}

pub struct Announcer {
    stacks: Stacks,
    /// The ports that have anycast addresses, by their place in the configuration.
    ports: Vec<(usize, Vec<IpAddr>)>,
    announced: Option<Vec<Addresses>>,
    has_complained: bool,
}

impl Announcer {
    pub fn new(config: &Config, stacks: Stacks) -> Self {
        let ports = config.ports.iter().map(|port| port.anycast.clone()).enumerate();
        let ports = ports.filter(|(_, addresses)| !addresses.is_empty()).collect();
        Self { stacks, ports, announced: None, has_complained: false }
    }

    /// Announces all addresses or none. After a failure, the next call tries again.
    pub fn set_ready(&mut self, ready: bool) {
        if self.ports.is_empty() || ready == self.announced.is_some() {
            return;
        }
        if self.announced.take().is_some() {
            return info!("the anycast addresses are withdrawn");
        }
        match self.ports.iter().map(|(port, addresses)| self.announce(*port, addresses)).collect() {
            Ok(devices) => {
                (self.announced, self.has_complained) = (Some(devices), false);
                info!("the anycast addresses are announced");
            }
            Err(error) if !std::mem::replace(&mut self.has_complained, true) => {
                error!("the anycast addresses cannot be announced, so no calls come here: {error}");
            }
            Err(_) => {}
        }
    }

    fn announce(&self, port: usize, addresses: &[IpAddr]) -> io::Result<Addresses> {
        let make = || Addresses::on_device(ANNOUNCING, addresses);
        match &self.stacks {
            Stacks::Host => make(),
            Stacks::Companions(stacks) => {
                let missing = || io::Error::other(format!("port[{port}] has no companion"));
                stacks[port].as_ref().ok_or_else(missing)?.visit(make)
            }
        }
    }
}
