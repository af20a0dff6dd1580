//! ESP that ECMP has brought to another node than the owner of its SAs.
//!
//! It is passed on unopened, so that one node has each SA's replay window and sees it come into use.

use std::time::Duration;

use super::{Receiver, Sorter};
use crate::contain::contain;
use crate::net::esp::{self, Header};
use crate::net::{ethernet, ip};
use crate::pipeline::security::{Neighbours, node_of};
use crate::pipeline::{BURST, Content, Datagram, Flow, Nodes, Parcel, Urgency};
use crate::telemetry::DropReason;
use crate::time::Time;

/// For each worker: under SPIs that this node does not know, and as many under SAs that are past their allowance.
pub const STRANGERS_A_SECOND: f64 = 10_000.0;
const STRANGER_BURST: Duration = Duration::from_millis(10);

impl Sorter {
    /// Says whether the packet is another node's, and has gone there.
    pub(super) fn pass_esp(
        &self,
        now: Time,
        nodes: &Nodes,
        (flow, sets): (Flow, &Neighbours),
        packet: &[u8],
    ) -> Result<bool, DropReason> {
        let spi = Header::parse(packet)?.spi;
        let Some(owner) = nodes.owner(node_of(spi)) else { return Ok(false) };
        let urgency = match sets.with_spi(spi) {
            Some(set) if set.has_allowance(now) => {
                set.charge(now, super::protected::SET_UP + packet.len());
                Urgency::Emergency
            }
            set if self.strangers[usize::from(set.is_some())].pass(now, STRANGER_BURST) => Urgency::Ordinary,
            _ => return Err(DropReason::EspLimit),
        };
        let is_passed = nodes.pass(owner, Parcel { content: Content::Esp, flow, urgency }, packet);
        is_passed.then_some(true).ok_or(DropReason::ClusterFull)
    }
}

impl Receiver {
    /// Opens what other nodes have passed to this one, and says how much that was.
    #[inline]
    pub fn take_passed(&mut self, now: Time, triage: &mut impl FnMut(&[Datagram<'_>])) -> usize {
        let Some(nodes) = self.nodes.as_ref() else { return 0 };
        let (sorter, joined) = (&mut self.sorter, &mut self.joined);
        let mut open = |Parcel { flow, .. }, payload: &[u8]| {
            sorter.counters.rx_packets.add(1);
            let opened = contain(|| {
                let mut listeners = sorter.listeners.iter().flatten();
                let listener = *listeners.find(|it| it.index == flow.listener).ok_or(DropReason::NotForUs)?;
                let mac = sorter.interfaces[listener.interface].attachment.mac;
                let link = ethernet::Header { destination: mac, source: mac, vlan: listener.vlan };
                let (source, destination) = (flow.remote.ip, listener.address.ip);
                let header =
                    ip::Header { source, destination, protocol: esp::PROTOCOL, part: ip::Part::default() };
                sorter.esp(now, &listener, &link, &ip::Packet { header, payload }, &mut &mut joined[..])
            });
            match opened.unwrap_or(Err(DropReason::Panic)) {
                Ok(datagram) => triage(datagram.as_slice()),
                Err(reason) => sorter.counters.count_drop(reason),
            }
        };
        let Some(rings) = &nodes.rings else { return 0 };
        std::iter::from_fn(|| rings.esp.take(&mut open)).take(BURST).count()
    }
}
