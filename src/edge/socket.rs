//! The edge on the `socket` driver.

use std::net::SocketAddr;
use std::sync::Arc;

use super::{Error, Ports, Share, add_missed_packets};
use crate::config::Config;
use crate::pipeline::Shared;
use crate::port::anycast::Addresses;
use crate::port::socket::{SocketPort, Sockets};
use crate::telemetry::{Counters, Metrics, Sample};

pub struct SocketPorts {
    sockets: Arc<Sockets>,
    addresses: Vec<SocketAddr>,
    shared: Arc<Shared>,
    _anycast: Option<Addresses>,
}

impl Ports for SocketPorts {
    type Port = SocketPort;

    fn open(config: &Config, shared: &Arc<Shared>) -> Result<Self, Error> {
        let anycast: Vec<_> = config.ports.iter().flat_map(|port| &port.anycast).copied().collect();
        let anycast = Addresses::hold(&anycast).map_err(Error::Anycast)?;
        let addresses: Vec<_> = config.listeners().iter().map(|listener| listener.address).collect();
        let sockets = Sockets::bind(addresses.clone(), config.workers.cores.len())?.into();
        Ok(Self { sockets, addresses, shared: Arc::clone(shared), _anycast: anycast })
    }

    fn share(&mut self, worker: usize, counters: Arc<Counters>) -> Share<SocketPort> {
        let (sockets, shared) = (Arc::clone(&self.sockets), Arc::clone(&self.shared));
        Box::new(move || Ok(sockets.port(worker, counters, move |target| shared.report_unreachable(target))))
    }

    fn add_metrics(&self, metrics: &mut Metrics) {
        let (sockets, addresses) = (Arc::clone(&self.sockets), self.addresses.clone());
        add_missed_packets(metrics, move || {
            let sample = |(listener, address)| Sample::new(sockets.missed(listener)).label("port", address);
            addresses.iter().enumerate().map(sample).collect()
        });
    }
}
