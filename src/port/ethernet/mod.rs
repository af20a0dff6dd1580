//! SIP datagrams in and out of Ethernet frames, for drivers that bypass the kernel.
//!
//! Start one [`Network`] for the edge, and give each worker a [`Network::port`] over its own queues.

mod detours;
pub mod reassembly;
mod receive;
mod send;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::companion::{Companion, Stack, Tables};
use super::nic::Nic;
use super::{Load, Port};
use crate::config::Config;
use crate::net::ethernet::Vlan;
use crate::net::{Endpoint, Ip, Mac};
use crate::pipeline::security::Associations;
use crate::pipeline::{BURST, Datagram, Egress, Flow, Shared, Urgency};
use crate::telemetry::{Counters, DropReason};
use crate::time::Time;
use detours::Detours;
use receive::Receiver;
use send::Sender;

/// What the ports ask of the pipeline, and tell it.
pub trait Hooks: Send + Sync + 'static {
    /// Whether a message that starts with these bytes may belong to an emergency call.
    fn looks_urgent(&self, start: &[u8]) -> bool;

    /// Whether SYNs from this address come before others.
    fn is_registered(&self, source: Ip, now: Time) -> bool;

    /// An ICMP error says that a datagram of ours did not reach `remote`. Anyone can forge that.
    fn report_unreachable(&self, remote: Endpoint);

    fn associations(&self) -> Arc<Associations>;
}

impl Hooks for Shared {
    fn looks_urgent(&self, start: &[u8]) -> bool {
        Shared::looks_urgent(self, start)
    }

    fn is_registered(&self, source: Ip, now: Time) -> bool {
        Shared::is_registered(self, source, now)
    }

    fn report_unreachable(&self, remote: Endpoint) {
        Shared::report_unreachable(self, remote);
    }

    fn associations(&self) -> Arc<Associations> {
        Arc::clone(&self.associations)
    }
}

/// Where a configured port is plugged in.
#[derive(Clone, Copy, Debug)]
pub struct Attachment {
    /// The device's place among each worker's NICs.
    pub nic: usize,
    pub mac: Mac,
}

/// What all workers' ports share. Dropping it ends the companions.
pub struct Network {
    interfaces: Vec<Interface>,
    listeners: Vec<Listener>,
    detours: Arc<Detours>,
    protection: Option<Protection>,
    hooks: Arc<dyn Hooks>,
    threads: Vec<JoinHandle<()>>,
}

/// What IMS IPsec needs, if it is on.
#[derive(Clone)]
struct Protection {
    associations: Arc<Associations>,
    ports: RangeInclusive<u16>,
}

/// A configured port.
#[derive(Clone)]
struct Interface {
    attachment: Attachment,
    vlan: Vlan,
    companion: Arc<Companion>,
    tables: Tables,
}

/// An address of an interface.
#[derive(Clone, Copy)]
struct Listener {
    index: u8,
    interface: usize,
    address: Endpoint,
    vlan: Vlan,
    /// For an anycast address. A switch floods what is meant for a dead node, and the others must not all act on it.
    only_mac: Option<Mac>,
}

impl Network {
    /// Starts a companion for each of `config.ports`; `attachments` has an entry for each too. Where the
    /// host allows no companion this logs a warning, and only static neighbours can be reached.
    ///
    /// The companions' threads inherit the caller's CPU affinity.
    pub fn start(config: &Config, attachments: &[Attachment], hooks: Arc<dyn Hooks>) -> Self {
        let mut network = Self::without_companions(config, attachments, hooks);
        for (index, interface) in network.interfaces.iter().enumerate() {
            let hooks = network.hooks.clone();
            match interface.companion.start(move |remote| hooks.report_unreachable(remote)) {
                Ok(thread) => network.threads.push(thread),
                Err(error) => tracing::warn!(
                    "port[{index}] answers no ARP, ND or ping, and reaches only its static `neighbors`: {error}"
                ),
            }
        }
        network
    }

    pub fn without_companions(config: &Config, attachments: &[Attachment], hooks: Arc<dyn Hooks>) -> Self {
        assert_eq!(config.ports.len(), attachments.len());
        let interface = |(index, &attachment): (usize, &Attachment)| {
            let companion = Arc::new(Companion::new(config, index, attachment.mac));
            let vlan = Vlan::single(config.ports[index].vlan);
            Interface { attachment, vlan, tables: companion.tables(), companion }
        };
        let interfaces: Vec<_> = attachments.iter().enumerate().map(interface).collect();
        let listeners = config.listeners().into_iter().zip(0..=u8::MAX).map(|(listener, index)| Listener {
            index,
            interface: listener.port,
            address: listener.address.into(),
            vlan: interfaces[listener.port].vlan,
            only_mac: listener.is_anycast.then_some(attachments[listener.port].mac),
        });
        let listeners = listeners.collect();
        let protection = config
            .ipsec
            .as_ref()
            .map(|ipsec| Protection { associations: hooks.associations(), ports: ipsec.ports() });
        Self {
            interfaces,
            listeners,
            detours: Arc::new(Detours::new()),
            protection,
            hooks,
            threads: Vec::new(),
        }
    }

    /// Has each companion act as if its kernel took no frame.
    pub fn stall_companions(&self) {
        self.interfaces.iter().for_each(|interface| interface.companion.start_stalled());
    }

    /// One worker's port. Call it on that worker's thread, so that its memory is near its core.
    pub fn port<N: Nic>(&self, nics: Vec<N>, counters: Arc<Counters>) -> EthernetPort<N> {
        let receiver = Receiver::new(self, nics.len(), counters.clone());
        EthernetPort { nics, receiver, sender: Sender::new(self, counters) }
    }

    /// The TCP of `config.ports[port]`, if its companion runs.
    pub fn stack(&self, port: usize) -> Option<Stack> {
        Stack::of(&self.interfaces.get(port)?.companion)
    }

    /// Takes up new next hops, E-CSCFs and core networks. The ports themselves stay as they started.
    pub fn reload(&self, config: &Config) {
        self.interfaces.iter().for_each(|interface| interface.companion.reload(config));
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.interfaces.iter().for_each(|interface| interface.companion.stop());
        for thread in self.threads.drain(..) {
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }
}

/// One worker's queues on all Ethernet devices.
pub struct EthernetPort<N> {
    nics: Vec<N>,
    receiver: Receiver,
    sender: Sender,
}

impl<N> EthernetPort<N> {
    pub fn first_nic(&mut self) -> &mut N {
        &mut self.nics[0]
    }
}

impl<N: Nic> Port for EthernetPort<N> {
    #[inline]
    fn receive(&mut self, now: Time, mut triage: impl FnMut(&[Datagram<'_>])) -> Load {
        self.sender.attend(now, &mut self.nics);
        self.receiver.expire(now);
        let mut most = 0;
        for (index, nic) in self.nics.iter_mut().enumerate() {
            most = most.max(nic.receive(|frames| self.receiver.take(now, index, frames, &mut triage)));
            if !self.receiver.probes().is_empty() {
                self.sender.probe(nic, self.receiver.probes());
            }
        }
        self.receiver.note_burst(most >= BURST);
        match most.max(self.receiver.take_passed(now, &mut triage).min(1)) {
            0 => Load::Idle,
            BURST.. => Load::Backlog,
            _ => Load::Drained,
        }
    }

    fn flush(&mut self) {
        self.nics.iter_mut().for_each(Nic::flush);
    }

    fn rest(&mut self, limit: Duration) {
        std::thread::sleep(limit);
    }
}

impl<N: Nic> Egress for EthernetPort<N> {
    #[inline]
    fn send(&mut self, flow: Flow, payload: &[u8], urgency: Urgency) -> Result<(), DropReason> {
        self.sender.send(&mut self.nics, flow, payload, urgency)
    }
}
