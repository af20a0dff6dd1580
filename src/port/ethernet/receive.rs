//! Sorts received frames: SIP for the pipeline, fragments for reassembly, the rest for the companion.

mod passed;
mod protected;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use self::protected::Spare;
use super::detours::Detours;
use super::reassembly::{self, Fragment, Key, Kind, Reassembly};
use super::{Hooks, Interface, Listener, Network, Protection};
use crate::contain::contain;
use crate::net::ethernet::{self, Vlan};
use crate::net::{self, Ip, esp, ip, udp};
use crate::pipeline::{BURST, Datagram, Flow, Gate, Nodes};
use crate::port::companion::{Desk, Loudness, Probe, Probes};
use crate::port::nic::Frame;
use crate::simd::resident;
use crate::telemetry::{Counters, DropReason};
use crate::time::Time;

pub struct Receiver {
    sorter: Sorter,
    /// Room for the datagrams that one burst completes.
    joined: Box<[u8]>,
    /// In a cluster with IPsec.
    nodes: Option<Arc<Nodes>>,
}

struct Sorter {
    /// By NIC.
    listeners: Vec<Vec<Listener>>,
    interfaces: Vec<Interface>,
    /// Our own addresses and their networks' broadcast addresses.
    impossible_sources: Vec<Ip>,
    reassembly: Reassembly,
    loudness: Loudness,
    probes: Probes,
    protection: Option<Protection>,
    spare: Spare,
    strangers: [Gate; 2],
    /// Room for a frame of TCP that has come out of ESP.
    plaintext: Box<[u8]>,
    detours: Arc<Detours>,
    hooks: Arc<dyn Hooks>,
    counters: Arc<Counters>,
}

/// `None` if the frame was put to another use.
type Sorted<'a> = Result<Option<Datagram<'a>>, DropReason>;

impl Receiver {
    pub fn new(network: &Network, nics: usize, counters: Arc<Counters>) -> Self {
        let mut listeners = vec![Vec::new(); nics];
        for listener in &network.listeners {
            listeners[network.interfaces[listener.interface].attachment.nic].push(*listener);
        }
        let networks = network.interfaces.iter().flat_map(|interface| interface.companion.addresses());
        // RFC 3021: the smallest IPv4 networks have no broadcast address.
        let broadcasts = networks
            .filter(|own| own.addr().is_ipv4() && own.prefix_len() < 31)
            .map(|own| Ip::from(own.broadcast()));
        let sorter = Sorter {
            listeners,
            interfaces: network.interfaces.clone(),
            impossible_sources: network.listeners.iter().map(|it| it.address.ip).chain(broadcasts).collect(),
            reassembly: Reassembly::new(),
            loudness: Loudness::new(),
            probes: Probes::new(),
            protection: network.protection.clone(),
            spare: Spare::new(),
            strangers: [passed::STRANGERS_A_SECOND; 2].map(Gate::new),
            plaintext: resident(reassembly::MAX_LEN, || 0),
            detours: network.detours.clone(),
            hooks: network.hooks.clone(),
            counters,
        };
        let nodes =
            network.protection.as_ref().map(|it| &it.associations.nodes).filter(|it| it.rings.is_some());
        Self { sorter, nodes: nodes.cloned(), joined: resident(BURST * reassembly::MAX_LEN, || 0) }
    }

    #[inline]
    pub fn note_burst(&mut self, is_full: bool) {
        self.sorter.spare.note_burst(is_full);
        self.sorter.probes.note_burst(is_full);
    }

    /// The probes that the last burst's SYNs have drawn.
    #[inline]
    pub fn probes(&mut self) -> &mut Vec<Probe> {
        &mut self.sorter.probes.waiting
    }

    pub fn expire(&mut self, now: Time) {
        self.sorter.reassembly.expire(now, &self.sorter.counters);
    }

    /// Shows `triage` the SIP datagrams in a burst of `frames`, in the order in which they became whole.
    #[inline]
    pub fn take(
        &mut self,
        now: Time,
        nic: usize,
        frames: &[Frame<'_>],
        triage: impl FnOnce(&[Datagram<'_>]),
    ) {
        if frames.is_empty() {
            return;
        }
        let sorter = &mut self.sorter;
        sorter.counters.rx_packets.add(frames.len() as u64);
        let mut room = &mut self.joined[..];
        let mut datagrams = [Datagram::default(); BURST];
        let mut count = 0;
        let mut rest = frames;
        while let Some(frame) = rest.split_off_first() {
            let slot = &mut datagrams[count];
            let filled = contain(|| {
                #[cfg(test)]
                crate::contain::fault("sorting", frame.bytes);

                let filled = sorter.plain(nic, frame).map(|datagram| *slot = datagram).is_some();
                filled || sorter.unusual(now, nic, frame, &mut rest, &mut room, slot)
            });
            match filled {
                Some(filled) => count += usize::from(filled),
                None => sorter.recover(),
            }
        }
        if sorter.detours.in_use() {
            let at_home = datagrams[..count].iter().filter(|datagram| !datagram.foreign_vlan);
            at_home.for_each(|datagram| sorter.detours.forget(datagram.flow));
        }
        if count > 0 {
            triage(&datagrams[..count]);
        }
    }
}

impl Sorter {
    /// The hot path: a whole SIP datagram on its port's VLAN, with nothing wrong.
    #[inline(always)]
    fn plain<'a>(&self, nic: usize, frame: &Frame<'a>) -> Option<Datagram<'a>> {
        let link = ethernet::Frame::parse(frame.bytes).ok()?;
        let packet = ip::Packet::parse(&link).ok()?;
        if packet.header.protocol != ip::UDP || !packet.header.part.is_whole() {
            return None;
        }
        let listener =
            self.listener(nic, link.header.vlan, packet.header.destination).filter(|it| it.takes(&link))?;
        self.datagram(listener, &packet, frame.checksum_good).ok()
    }

    /// Deals with any other frame, and perhaps the next. Says whether that has put a datagram into `slot`.
    #[inline(never)]
    fn unusual<'a>(
        &mut self,
        now: Time,
        nic: usize,
        frame: &Frame<'a>,
        rest: &mut &[Frame<'_>],
        room: &mut &'a mut [u8],
        slot: &mut Datagram<'a>,
    ) -> bool {
        let sorted = ethernet::Frame::parse(frame.bytes).map_err(DropReason::from).and_then(|link| {
            let packet = match ip::Packet::parse(&link) {
                Ok(packet) if matches!(packet.header.protocol, ip::UDP | esp::PROTOCOL) => packet,
                Ok(packet) => return self.pass_on(now, nic, &link, Some(&packet)),
                Err(net::Error::Unsupported) => return self.pass_on(now, nic, &link, None),
                Err(error) => return Err(error.into()),
            };
            match rest.first().and_then(|next| self.pair(nic, (&link, &packet), next, room)) {
                Some(joined) => {
                    rest.split_off_first();
                    joined.map(Some)
                }
                None => self.sort(now, nic, (link, packet), frame.checksum_good, room),
            }
        });
        let sorted = sorted.inspect_err(|&reason| self.counters.count_drop(reason));
        sorted.ok().flatten().map(|datagram| *slot = datagram).is_some()
    }

    /// After a frame's panic.
    #[cold]
    fn recover(&mut self) {
        self.counters.count_drop(DropReason::Panic);
        self.reassembly.recover(&self.counters);
    }

    /// Joins a datagram whose two fragments came one after the other, as most do. They need no table.
    #[inline(always)]
    fn pair<'a>(
        &self,
        nic: usize,
        (link, &first): (&ethernet::Frame<'_>, &ip::Packet<'_>),
        next: &Frame<'_>,
        room: &mut &'a mut [u8],
    ) -> Option<Result<Datagram<'a>, DropReason>> {
        if first.header.protocol != ip::UDP || first.header.part.offset != 0 || !first.header.part.more {
            return None;
        }
        let next_link = ethernet::Frame::parse(next.bytes).ok()?;
        let (part, last) = (first.header.part, ip::Packet::parse(&next_link).ok()?);
        let (cut, len) = (first.payload.len(), first.payload.len() + last.payload.len());
        let wanted =
            ip::Header { part: ip::Part { offset: cut as u16, more: false, ..part }, ..first.header };
        let fits = (1..len).contains(&cut) && len <= reassembly::MAX_LEN;
        if !fits || last.header != wanted || link.header.vlan != next_link.header.vlan {
            return None;
        }
        let listener =
            self.listener(nic, link.header.vlan, first.header.destination).filter(|it| it.takes(link))?;
        let whole = room.split_off_mut(..len)?;
        whole[..cut].copy_from_slice(first.payload);
        whole[cut..].copy_from_slice(last.payload);
        self.counters.fragments_joined.add(2);
        self.counters.reassembled.add(1);
        Some(self.datagram(listener, &ip::Packet { payload: whole, ..first }, false))
    }

    /// For UDP and ESP.
    #[inline(always)]
    fn sort<'a>(
        &mut self,
        now: Time,
        nic: usize,
        (link, packet): (ethernet::Frame<'a>, ip::Packet<'a>),
        checksum_good: bool,
        room: &mut &'a mut [u8],
    ) -> Sorted<'a> {
        let (vlan, destination) = (link.header.vlan, packet.header.destination);
        let listener = self.listener(nic, vlan, destination);
        let Some(&listener) = listener.or_else(|| self.untagged_listener(nic, vlan, destination)) else {
            return self.pass_on(now, nic, &link, Some(&packet));
        };
        if !listener.takes(&link) {
            return Err(DropReason::NotForUs);
        }
        if packet.header.protocol == esp::PROTOCOL {
            return self.esp(now, &listener, &link.header, &packet, room);
        }
        let foreign_vlan = vlan != listener.vlan;
        let datagram = if packet.header.part.is_whole() {
            match self.datagram(&listener, &packet, checksum_good) {
                Err(DropReason::NotForUs) => return self.pass_on(now, nic, &link, Some(&packet)),
                datagram => datagram?,
            }
        } else {
            let Some(payload) = self.join(now, &listener, foreign_vlan, &packet, room)? else {
                return Ok(None);
            };
            self.datagram(&listener, &ip::Packet { payload, ..packet }, false)?
        };
        // Whoever forges a core address there must not draw the core's traffic away.
        if foreign_vlan && !self.interfaces[listener.interface].tables.load().is_core(packet.header.source) {
            self.detours.learn(datagram.flow, &link.header);
        }
        Ok(Some(Datagram { foreign_vlan, ..datagram }))
    }

    #[inline(always)]
    fn listener(&self, nic: usize, vlan: Vlan, ip: Ip) -> Option<&Listener> {
        self.listeners[nic].iter().find(|listener| listener.address.ip == ip && listener.vlan == vlan)
    }

    /// A port without a VLAN takes SIP with any tag that no other port of its device names.
    fn untagged_listener(&self, nic: usize, vlan: Vlan, ip: Ip) -> Option<&Listener> {
        self.listener(nic, Vlan::NONE, ip).filter(|_| self.interface(nic, vlan).is_none())
    }

    fn interface(&self, nic: usize, vlan: Vlan) -> Option<usize> {
        self.interfaces.iter().position(|interface| interface.attachment.nic == nic && interface.vlan == vlan)
    }

    #[inline(always)]
    fn datagram<'a>(
        &self,
        listener: &Listener,
        packet: &ip::Packet<'a>,
        verified: bool,
    ) -> Result<Datagram<'a>, DropReason> {
        let udp = udp::Datagram::parse(packet)?;
        if udp.destination.port != listener.address.port {
            return Err(DropReason::NotForUs);
        }
        if udp.source.port == 0 || !self.is_possible(udp.source.ip) {
            return Err(DropReason::BadSource);
        }
        Ok(Datagram {
            flow: Flow::udp(listener.index, udp.source),
            payload: udp.payload,
            unverified: udp.unverified.filter(|_| !verified),
            via_port: 0,
            foreign_vlan: false,
        })
    }

    /// Whether another host on a network can have this address (RFC 1122 §3.2.1.3, RFC 4291 §2.5.3).
    #[inline(always)]
    fn is_possible(&self, source: Ip) -> bool {
        let is_loopback = match source.as_v4() {
            Some(octets) => Ipv4Addr::from(octets).is_loopback(),
            None => source == Ip::v6(Ipv6Addr::LOCALHOST.octets()),
        };
        source.is_unicast() && !is_loopback && !self.impossible_sources.contains(&source)
    }

    /// Returns the datagram, cut from the front of `room`, that this fragment completes.
    fn join<'a>(
        &mut self,
        now: Time,
        listener: &Listener,
        foreign_vlan: bool,
        packet: &ip::Packet<'_>,
        room: &mut &'a mut [u8],
    ) -> Result<Option<&'a [u8]>, DropReason> {
        let ip::Header { source, part, .. } = packet.header;
        if !self.is_possible(source) {
            return Err(DropReason::BadSource);
        }
        // It runs in the middle of `insert`, where a panic would cost every waiting fragment.
        let start = packet.payload.get(udp::HEADER_LEN..).unwrap_or_default();
        let looks_urgent = || contain(|| self.hooks.looks_urgent(start)).unwrap_or(false);
        let kind = || {
            if !foreign_vlan && self.interfaces[listener.interface].tables.load().is_trusted_core(source) {
                Kind::Core
            } else if part.offset > 0 {
                Kind::Headless
            } else if looks_urgent() {
                Kind::Urgent
            } else {
                Kind::Ordinary
            }
        };
        let key = Key { source, id: part.id, listener: listener.index, foreign_vlan, is_esp: false };
        let fragment = Fragment { key, part, data: packet.payload };
        let len = self.reassembly.insert(now, fragment, kind, room, &self.counters)?;
        Ok(len.and_then(|len| room.split_off_mut(..len)).map(|whole| &*whole))
    }

    fn pass_on(
        &mut self,
        now: Time,
        nic: usize,
        frame: &ethernet::Frame<'_>,
        packet: Option<&ip::Packet<'_>>,
    ) -> Sorted<'static> {
        let index = self.interface(nic, frame.header.vlan).ok_or(DropReason::NotForUs)?;
        if packet.is_some_and(|packet| self.is_unprotected(packet)) {
            return Err(DropReason::Unprotected);
        }
        let Interface { companion, tables, .. } = &mut self.interfaces[index];
        let is_registered = &|source| self.hooks.is_registered(source, now);
        let (loudness, probes, counters) = (&mut self.loudness, &mut self.probes, &*self.counters);
        companion.offer(
            &mut Desk { now, table: tables.load(), loudness, probes, counters, is_registered },
            frame,
            packet,
        )?;
        self.counters.to_companion.add(1);
        Ok(None)
    }
}

impl Listener {
    /// For an address of this node alone any MAC will do: it may be the one that we had before a restart.
    #[inline(always)]
    fn takes(&self, frame: &ethernet::Frame<'_>) -> bool {
        self.only_mac.is_none_or(|mac| mac == frame.header.destination)
    }
}

impl From<net::Error> for DropReason {
    #[inline]
    fn from(error: net::Error) -> Self {
        match error {
            net::Error::Malformed => Self::BadPacket,
            net::Error::Checksum => Self::BadChecksum,
            net::Error::MappedAddress => Self::BadSource,
            net::Error::Unsupported => Self::NotForUs,
        }
    }
}
