//! Opens ESP: UDP for the pipeline, TCP for the companion (RFC 4303 §3.4).

use std::time::Duration;

use super::{Sorted, Sorter};
use crate::net::esp::{self, Header};
use crate::net::{self, Endpoint, ethernet, ip, tcp, udp};
use crate::pipeline::security::{Neighbours, Role, Set, Stage};
use crate::pipeline::{Datagram, Flow, Gate};
use crate::port::ethernet::reassembly::{Fragment, Key, Kind};
use crate::port::ethernet::{Interface, Listener, Protection};
use crate::sip::Transport;
use crate::telemetry::DropReason;
use crate::time::Time;

/// Setting the keys up costs about as much as so many more bytes would.
pub const SET_UP: usize = 256;
/// What a worker verifies for sets that are past their allowance: 64 MB a second.
const SPARE_UNITS_A_SECOND: f64 = 250_000.0;
/// So many full bursts in a row are more than a sender's batch.
const BEHIND_AFTER: u32 = 8;
const UNIT: usize = 256;
const SPARE_BURST: Duration = Duration::from_millis(2);
/// A phone's next packet has a sequence number at most so far ahead. A forger who cannot see it has to guess.
const LIKELY_GAP: u32 = 16;

/// Bounds the time that one worker spends on cryptography for floods.
///
/// Each set has an allowance, which a forged packet takes away for a while. Past it, and only while the worker
/// falls behind, a set shares what can be spared with all others that are past theirs.
pub struct Spare {
    /// How many bursts in a row have left the queue with a backlog.
    backlog: u32,
    /// For sets that anyone can have, and for those of registered phones.
    gates: [Gate; 2],
}

impl Spare {
    pub fn new() -> Self {
        Self { backlog: 0, gates: [SPARE_UNITS_A_SECOND / 4.0, SPARE_UNITS_A_SECOND].map(Gate::new) }
    }

    #[inline]
    pub fn note_burst(&mut self, is_full: bool) {
        self.backlog = if is_full { self.backlog.saturating_add(1) } else { 0 };
    }

    #[inline]
    pub fn is_behind(&self) -> bool {
        self.backlog >= BEHIND_AFTER
    }

    fn admit(&self, now: Time, set: &Set, is_likely: bool, len: usize) -> bool {
        if set.has_allowance(now) {
            set.charge(now, SET_UP + len);
            return true;
        }
        if !self.is_behind() {
            return true;
        }
        let gate = &self.gates[usize::from(set.is_established())];
        let is_open = gate.is_open(now, if is_likely { 2 * SPARE_BURST } else { SPARE_BURST });
        if is_open {
            (0..(SET_UP + len).div_ceil(UNIT)).for_each(|_| gate.charge(now));
        }
        is_open
    }
}

impl Sorter {
    /// Takes ESP, or a fragment of it. Nothing costly happens before the SPI is known and the packet fresh.
    pub(super) fn esp<'a>(
        &mut self,
        now: Time,
        listener: &Listener,
        link: &ethernet::Header,
        packet: &ip::Packet<'_>,
        room: &mut &'a mut [u8],
    ) -> Sorted<'a> {
        let Protection { associations, .. } = self.protection.as_ref().ok_or(DropReason::NotForUs)?;
        let remote = Endpoint { ip: packet.header.source, port: 0 };
        let mut flow = Flow { listener: listener.index, transport: Transport::ProtectedUdp, remote };
        let (sets, foreign_vlan) = (associations.at(flow, now), link.vlan != listener.vlan);
        let (part, data) = (packet.header.part, packet.payload);
        let len = if part.is_whole() {
            data.len()
        } else {
            let kind = match kind_of(&sets, packet, now) {
                // Another node may have made the SAs a moment ago.
                Err(DropReason::UnknownSpi) if associations.nodes.rings.is_some() => {
                    if part.offset == 0 {
                        Kind::Ordinary
                    } else {
                        Kind::Headless
                    }
                }
                kind => kind?,
            };
            let key =
                Key { source: remote.ip, id: part.id, listener: listener.index, foreign_vlan, is_esp: true };
            match self.reassembly.insert(now, Fragment { key, part, data }, || kind, room, &self.counters)? {
                Some(len) => len,
                None => return Ok(None),
            }
        };

        let sealed = if part.is_whole() { data } else { &room[..len] };
        if !foreign_vlan && self.pass_esp(now, &associations.nodes, (flow, &sets), sealed)? {
            self.counters.passed.add(1);
            return Ok(None);
        }
        let (set, role, sequence) = look_up(&sets, sealed)?;
        let is_likely = sequence.saturating_sub(set.window(role).highest()) <= LIKELY_GAP;
        if !self.spare.admit(now, set, is_likely, len) {
            return Err(DropReason::EspLimit);
        }
        let whole = room.split_off_mut(..len).ok_or(DropReason::TooLarge)?;
        if part.is_whole() {
            whole.copy_from_slice(data);
        }
        let (protocol, payload) = set.keys.open(whole).map_err(|error| {
            set.suspect(now);
            if error == net::Error::Checksum { DropReason::EspAltered } else { DropReason::BadPacket }
        })?;
        if !set.window(role).accept(sequence) {
            return Err(DropReason::EspReplayed);
        }

        let header = ip::Header { protocol, part: ip::Part::default(), ..packet.header };
        let is_carried = protocol == ip::UDP || protocol == tcp::PROTOCOL && role == Role::Server;
        if !is_carried || ports(payload) != Some(set.ports(role)) {
            return Err(DropReason::EspMismatch);
        }
        set.hear(now, sets.all());
        flow.remote.port = set.terms.phone.client.port;
        if protocol == tcp::PROTOCOL {
            return self.pass_segment(now, listener, link, &header, payload).map(|()| None);
        }
        if foreign_vlan {
            self.detours.learn(flow, link);
        }
        let udp::Datagram { payload, unverified, .. } =
            udp::Datagram::parse(&ip::Packet { header, payload })?;
        Ok(Some(Datagram { via_port: 0, flow, payload, unverified, foreign_vlan }))
    }

    fn pass_segment(
        &mut self,
        now: Time,
        listener: &Listener,
        link: &ethernet::Header,
        header: &ip::Header,
        segment: &mut [u8],
    ) -> Result<(), DropReason> {
        let Interface { companion, tables, .. } = &mut self.interfaces[listener.interface];
        if link.vlan != listener.vlan {
            return Err(DropReason::NotForUs);
        }
        tcp::clamp_mss(header, segment, usize::from(tables.load().mtu(header.source)) - esp::MOST_OVERHEAD);
        let len = link.wire_len() + header.wire_len() + segment.len();
        let frame = self.plaintext.get_mut(..len).ok_or(DropReason::TooLarge)?;
        header.emit(link, segment.len(), frame).copy_from_slice(segment);
        companion.offer_protected(now, &ethernet::Frame::parse(frame)?, &mut self.loudness)?;
        self.counters.to_companion.add(1);
        Ok(())
    }

    /// Whether a packet could reach a protected port without ESP (TS 33.203 §7.1).
    pub(super) fn is_unprotected(&self, packet: &ip::Packet<'_>) -> bool {
        let Some(protection) = &self.protection else { return false };
        let ip::Header { protocol, part, destination, .. } = packet.header;
        match protocol {
            ip::ICMP | ip::ICMPV6 => false,
            ip::UDP | tcp::PROTOCOL if part.offset == 0 => {
                ports(packet.payload).is_some_and(|(_, port)| protection.ports.contains(&port))
                    && self.impossible_sources.contains(&destination)
            }
            ip::UDP | tcp::PROTOCOL => false,
            // The kernel would join the fragments, and find the ports behind an extension header.
            _ => !part.is_whole() && !destination.is_v4(),
        }
    }
}

/// The set, and our role in the SA, of a packet that is not a replay.
fn look_up<'a>(sets: &'a Neighbours, packet: &[u8]) -> Result<(&'a Set, Role, u32), DropReason> {
    let Header { spi, sequence } = Header::parse(packet)?;
    let (set, role) = sets.all().find_map(|set| Some((set, set.role(spi)?))).ok_or(DropReason::UnknownSpi)?;
    set.window(role).is_fresh(sequence).then_some((set, role, sequence)).ok_or(DropReason::EspReplayed)
}

/// Where a fragment waits. Only the first has an SPI, so a later one is judged by its address.
fn kind_of(sets: &Neighbours, fragment: &ip::Packet<'_>, now: Time) -> Result<Kind, DropReason> {
    let is_trusted = |set: &Set| set.stage() > Stage::Offered && set.has_allowance(now);
    if fragment.header.part.offset == 0 {
        let (set, ..) = look_up(sets, fragment.payload)?;
        return Ok(if is_trusted(set) { Kind::Protected } else { Kind::Urgent });
    }
    let is_trusted = sets.all().map(is_trusted).max().ok_or(DropReason::UnknownSpi)?;
    Ok(if is_trusted { Kind::Protected } else { Kind::Headless })
}

/// The source and destination with which both UDP and TCP start.
fn ports(payload: &[u8]) -> Option<(u16, u16)> {
    let &[a, b, c, d] = payload.first_chunk()?;
    Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])))
}
