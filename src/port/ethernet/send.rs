//! Builds frames straight in the NIC's buffers.

mod protected;

use std::sync::Arc;

use super::detours::Detours;
use super::{Interface, Listener, Network, Protection};
use crate::contain::contain;
use crate::net::ethernet::{Frame, Header};
use crate::net::{Envelope, Ip, KeyedHash, Mac};
use crate::pipeline::{BURST, Flow, Urgency};
use crate::port::companion::Probe;
use crate::port::nic::{Nic, Offload};
use crate::telemetry::{Counters, DropReason};
use crate::time::Time;

const CACHE_BITS: u32 = 8;
/// A cached path is looked up anew this often, which also tells the companion that it is in use.
const CACHE_SECONDS: u32 = 4;

pub struct Sender {
    listeners: Vec<Listener>,
    interfaces: Vec<Interface>,
    cache: Box<[Path; 1 << CACHE_BITS]>,
    now: Time,
    ids: Ids,
    protection: Option<Protection>,
    /// The latest ESP packet.
    sealed: Vec<u8>,
    detours: Arc<Detours>,
    counters: Arc<Counters>,
}

#[derive(Clone, Copy, Default)]
struct Path {
    key: PathKey,
    mac: Mac,
    mtu: u16,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct PathKey {
    destination: Ip,
    interface: usize,
    version: u32,
    period: u32,
}

impl Sender {
    pub fn new(network: &Network, counters: Arc<Counters>) -> Self {
        Self {
            listeners: network.listeners.clone(),
            interfaces: network.interfaces.clone(),
            cache: Box::new([Path::default(); _]),
            now: Time::default(),
            ids: Ids::default(),
            protection: network.protection.clone(),
            sealed: vec![1; u16::MAX.into()],
            detours: network.detours.clone(),
            counters,
        }
    }

    /// Sends what the companions have to say, and counts what they have lost.
    pub fn attend(&mut self, now: Time, nics: &mut [impl Nic]) {
        self.now = now;
        for interface in 0..self.interfaces.len() {
            if self.interfaces[interface].companion.has_frames() {
                self.relay(interface, nics);
            }
            self.interfaces[interface].companion.count_losses(&self.counters);
        }
    }

    #[inline(never)]
    fn relay(&mut self, interface: usize, nics: &mut [impl Nic]) {
        let Interface { ref companion, attachment, vlan, .. } = self.interfaces[interface];
        let companion = Arc::clone(companion);
        let mut transmit = |urgency, bytes: &[u8]| {
            let sent = Frame::parse(bytes).map_err(DropReason::from).and_then(|mut frame| {
                frame.header.vlan = vlan;
                let sealed = contain(|| self.send_segment(nics, &frame, urgency)).ok_or(DropReason::Panic)?;
                sealed.unwrap_or_else(|| {
                    nics[attachment.nic]
                        .transmit(frame.wire_len(), urgency, None, |buffer| frame.emit(buffer))
                })
            });
            sent.unwrap_or_else(|reason| self.counters.count_drop(reason));
        };
        if (0..BURST).take_while(|_| companion.take_frame(&mut transmit)).count() > 0 {
            nics[attachment.nic].flush();
        }
    }

    /// Each goes back the way that its SYN came, so it needs no route and no neighbour.
    #[inline(never)]
    pub fn probe(&self, nic: &mut impl Nic, probes: &mut Vec<Probe>) {
        for Probe { link, segment } in probes.drain(..) {
            match nic.transmit(segment.frame_len(&link), Urgency::Ordinary, None, |frame| {
                segment.emit_frame(&link, frame)
            }) {
                Ok(()) => self.counters.probes_sent.add(1),
                Err(_) => self.counters.probes_withheld.add(1),
            }
        }
    }

    #[inline]
    pub fn send(
        &mut self,
        nics: &mut [impl Nic],
        flow: Flow,
        payload: &[u8],
        urgency: Urgency,
    ) -> Result<(), DropReason> {
        let same_family = |listener: &&Listener| listener.address.ip.is_v4() == flow.remote.ip.is_v4();
        let listener =
            *self.listeners.get(usize::from(flow.listener)).filter(same_family).ok_or(DropReason::NoRoute)?;
        let attachment = self.interfaces[listener.interface].attachment;
        let mut envelope = Envelope {
            link: Header { destination: Mac::default(), source: attachment.mac, vlan: listener.vlan },
            source: listener.address,
            destination: flow.remote,
            id: self.ids.short(),
        };
        if flow.transport.is_protected() {
            return self.send_protected(nics, flow, envelope, payload, urgency);
        }
        if payload.len() > envelope.max_payload() {
            return Err(DropReason::TooLarge);
        }
        let Some(mtu) = self.address(listener.interface, flow, &mut envelope.link)? else {
            self.interfaces[listener.interface].companion.send(&envelope, payload, urgency)?;
            self.counters.via_kernel.add(1);
            return Ok(());
        };

        let nic = &mut nics[attachment.nic];
        if !envelope.fits(payload, mtu.into()) {
            envelope.id = self.ids.fresh() as u32;
            let mut pieces = envelope.pieces(payload, mtu.into());
            return pieces
                .try_for_each(|piece| nic.transmit(piece.wire_len(), urgency, None, |to| piece.emit(to)));
        }
        let offload = nic.offloads_checksum().then(|| Offload {
            l2_len: envelope.link.wire_len() as u8,
            l3_len: envelope.ip_header_len() as u8,
            ipv6: !flow.remote.ip.is_v4(),
        });
        let piece = if offload.is_some() { envelope.offloaded(payload) } else { envelope.whole(payload) };
        nic.transmit(piece.wire_len(), urgency, offload, |buffer| piece.emit(buffer))
    }

    /// Fills in where the frame goes and returns the path's MTU, or `None` if the neighbour is not known.
    #[inline]
    fn address(
        &mut self,
        interface: usize,
        flow: Flow,
        link: &mut Header,
    ) -> Result<Option<u16>, DropReason> {
        let Interface { companion, tables, .. } = &mut self.interfaces[interface];
        let (table, destination) = (tables.load(), flow.remote.ip);
        if self.detours.in_use()
            && let Some(detour) = self.detours.find(flow).filter(|_| !table.is_core(destination))
        {
            (link.vlan, link.destination) = detour;
            return Ok(Some(table.mtu(destination)));
        }
        let period = self.now.seconds() / CACHE_SECONDS;
        let key = PathKey { destination, interface, version: table.version(), period };
        // Not keyed: a collision costs one look-up and no more.
        let (high, low) = destination.halves();
        let path =
            &mut self.cache[((high ^ low).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - CACHE_BITS)) as usize];
        if path.key != key {
            let hop = table.next_hop(destination).ok_or(DropReason::NoRoute)?;
            let Some(mac) = hop.mac else { return Ok(None) };
            if hop.ip == destination {
                companion.note_use(hop.ip);
            }
            *path = Path { key, mac, mtu: table.mtu(destination) };
        }
        link.destination = path.mac;
        Ok(Some(path.mtu))
    }
}

/// IP identifications that nobody can predict, and so nobody can add a fragment to (RFC 7739 §5.3).
#[derive(Default)]
struct Ids {
    key: KeyedHash,
    counter: u64,
    spare: u64,
}

impl Ids {
    fn fresh(&mut self) -> u64 {
        self.counter += 1;
        self.key.of([self.counter])
    }

    /// Sixteen bits, in case an IPv4 router fragments the packet. One hash yields four.
    #[inline]
    fn short(&mut self) -> u32 {
        self.spare >>= u16::BITS;
        if self.spare == 0 {
            self.spare = self.fresh();
        }
        (self.spare as u16).into()
    }
}
