//! Seals what goes to a phone with SAs: UDP from the pipeline, TCP from the companion (RFC 4303 §3.3).

use super::Sender;
use crate::net::ethernet::Frame;
use crate::net::tcp::{self, Segment};
use crate::net::{Endpoint, Envelope, esp, ip};
use crate::pipeline::security::{Role, Set};
use crate::pipeline::{Flow, Urgency};
use crate::port::ethernet::{Listener, Protection};
use crate::port::nic::Nic;
use crate::sip::Transport;
use crate::telemetry::DropReason;

impl Sender {
    /// Requests and responses alike go from our client port to the phone's server port (TS 33.203 §7.1).
    #[inline(never)]
    pub(super) fn send_protected(
        &mut self,
        nics: &mut [impl Nic],
        flow: Flow,
        mut envelope: Envelope,
        payload: &[u8],
        urgency: Urgency,
    ) -> Result<(), DropReason> {
        let sets = self.protection.as_ref().ok_or(DropReason::NoSa)?.associations.at(flow, self.now);
        let set = sets.for_sending().ok_or(DropReason::NoSa)?;
        if payload.len() + esp::MOST_OVERHEAD > envelope.max_payload() {
            return Err(DropReason::TooLarge);
        }
        (envelope.destination.port, envelope.source.port) = set.ports(Role::Client);
        self.seal(set, Role::Client, ip::UDP, &[&envelope.inner_header(payload), payload])?;
        self.send_sealed(nics, flow, envelope, urgency)
    }

    /// Takes a frame of the companion's if it is TCP from a protected port, which never leaves in the clear.
    pub(super) fn send_segment(
        &mut self,
        nics: &mut [impl Nic],
        frame: &Frame<'_>,
        urgency: Urgency,
    ) -> Option<Result<(), DropReason>> {
        let Protection { associations, ports } = self.protection.as_ref()?;
        let packet =
            ip::Packet::parse(frame).ok().filter(|packet| packet.header.protocol == tcp::PROTOCOL)?;
        let segment = Segment::parse(&packet).ok().filter(|segment| ports.contains(&segment.source.port))?;
        let Segment { source, destination, .. } = segment;
        let &Listener { index, interface, .. } =
            self.listeners.iter().find(|it| it.address.ip == source.ip)?;
        let flow = Flow { listener: index, transport: Transport::ProtectedTcp, remote: destination };
        let sets = associations.at(flow, self.now);
        let Some(set) = sets.last_heard().filter(|set| set.edge.server.port == source.port) else {
            return Some(Err(DropReason::NoSa));
        };

        let (mut start, mtu) =
            ([0; tcp::LONGEST_HEADER], self.interfaces[interface].tables.load().mtu(destination.ip));
        let start = &mut start[..packet.payload.len() - segment.payload.len()];
        start.copy_from_slice(&packet.payload[..start.len()]);
        tcp::clamp_mss(&packet.header, start, usize::from(mtu) - esp::MOST_OVERHEAD);
        let envelope = Envelope { link: frame.header, source, destination, id: 0 };
        let sealed = self.seal(set, Role::Server, tcp::PROTOCOL, &[start, segment.payload]);
        Some(sealed.and_then(|()| self.send_sealed(nics, flow, envelope, urgency)))
    }

    fn seal(&mut self, set: &Set, role: Role, protocol: u8, parts: &[&[u8]]) -> Result<(), DropReason> {
        let lease = &self.protection.as_ref().ok_or(DropReason::NoSa)?.associations.lease;
        let header = set.next_header(role, lease).ok_or(DropReason::NoSa)?;
        set.keys.seal(header, lease.next_nonce(), protocol, parts, &mut self.sealed);
        Ok(())
    }

    /// Fragments are made after ESP, not before (RFC 4303 §3.3.4).
    fn send_sealed(
        &mut self,
        nics: &mut [impl Nic],
        flow: Flow,
        mut envelope: Envelope,
        urgency: Urgency,
    ) -> Result<(), DropReason> {
        let interface = self.listeners[usize::from(flow.listener)].interface;
        let Some(mtu) = self.address(interface, flow, &mut envelope.link)? else {
            let portless = |end: Endpoint| Endpoint { port: 0, ..end };
            (envelope.source, envelope.destination) =
                (portless(envelope.source), portless(envelope.destination));
            self.interfaces[interface].companion.send(&envelope, &self.sealed, urgency)?;
            self.counters.via_kernel.add(1);
            return Ok(());
        };
        envelope.id = self.ids.fresh() as u32;
        let nic = &mut nics[self.interfaces[interface].attachment.nic];
        let mut pieces = envelope.pieces_of(esp::PROTOCOL, &self.sealed, mtu.into());
        pieces.try_for_each(|piece| nic.transmit(piece.wire_len(), urgency, None, |to| piece.emit(to)))
    }
}
