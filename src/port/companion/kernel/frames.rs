//! Carries frames between the workers' rings and the tap.

use std::time::Instant;

use tun_rs::SyncDevice;

use super::{BATCH, Kernel};
use crate::net::icmp::{self, Message};
use crate::net::tcp::{self, Segment};
use crate::net::{Endpoint, esp, ethernet, ip};
use crate::pipeline::Urgency;
use crate::port::companion::Companion;
use crate::port::companion::police::{Purpose, Queue, is_routing};
use crate::time::{Clock, Time};

impl Kernel<'_> {
    /// From the workers to the kernel. Every queue gets a turn, so that no busy connection keeps callers out.
    pub(super) fn deliver_frames(&mut self, now: Instant, unreachable: &impl Fn(Endpoint)) -> usize {
        let Self { companion, .. } = *self;
        let mut serve = |queue: Queue| {
            // Answers to those that may be forged leave half of the way out free.
            let may_go =
                || queue <= Queue::Access || companion.outbound.len() < companion.outbound.capacity() / 2;
            let ring = &companion.inbound[queue as usize];
            let mut deliver = |(), frame: &[u8]| self.deliver(now, queue, frame, unreachable);
            (0..BATCH).take_while(|_| may_go() && ring.pop(&mut deliver)).count()
        };
        Queue::ALL.into_iter().map(&mut serve).sum()
    }

    fn deliver(&mut self, now: Instant, queue: Queue, frame: &[u8], unreachable: &impl Fn(Endpoint)) {
        let packet = ethernet::Frame::parse(frame).and_then(|frame| ip::Packet::parse(&frame)).ok();
        if let Some(source) = packet.map(|packet| packet.header.source)
            && queue == Queue::Stranger
            && !self.neighbors.known.contains_key(&source)
        {
            self.neighbors.refresh(&mut self.netlink, now, source);
            return self.lobby.hold(now, source, frame);
        }
        if packet.is_some_and(|packet| self.would_displace_a_datagram(&packet)) {
            self.neighbors.lost += 1;
            return;
        }
        match packet.and_then(|packet| Message::parse(&packet).filter(|_| icmp::is_intact(&packet))) {
            Some(Message::Unreachable(quote)) if self.sockets.contains_key(&quote.source) => {
                unreachable(quote.destination);
            }
            Some(Message::TooBig { quote, mtu }) if self.sockets.contains_key(&quote.source) => {
                self.narrow_path(now, quote.destination.ip, mtu);
            }
            _ => {}
        }
        write(&self.tap, frame);
    }

    /// The answer to a ping would join the kernel's short queue for a neighbour that is sought, and push
    /// out the oldest there.
    fn would_displace_a_datagram(&self, packet: &ip::Packet<'_>) -> bool {
        let hop = || self.companion.table.load().next_hop(packet.header.source).map(|hop| hop.ip);
        matches!(packet.header.protocol, ip::ICMP | ip::ICMPV6)
            && Message::parse(packet).is_none()
            && hop().is_some_and(|hop| self.neighbors.is_awaited(hop))
    }

    pub(super) fn tend_lobby(&mut self, now: Instant) {
        if self.neighbors.changed {
            self.lobby.release(|ip| self.neighbors.known.contains_key(&ip), |frame| write(&self.tap, frame));
        }
        while let Some((source, is_awaited)) = self.lobby.expire(now) {
            self.neighbors.lost += 1;
            if !is_awaited {
                self.neighbors.abandon(&mut self.netlink, source);
            }
        }
    }

    /// From the kernel to the workers. What finds no room waits in the tap.
    pub(super) fn collect_frames(&mut self) -> usize {
        let (ring, now) = (&self.companion.outbound, self.clock.now());
        let mut collect = || {
            let len = self.tap.recv(&mut self.frame).ok()?;
            let frame = &self.frame[..len];
            let urgency = note_sent(self.companion, now, frame);
            ring.push(urgency, len, |buffer| buffer.copy_from_slice(frame)).then_some(())
        };
        // More than a turn delivers, so that an emergency segment never finds a backlog in the tap.
        (0..2 * Queue::ALL.len() * BATCH).take_while(|_| ring.has_room() && collect().is_some()).count()
    }
}

fn write(tap: &SyncDevice, frame: &[u8]) {
    if let Err(error) = tap.send(frame) {
        tracing::debug!("the companion's tap refused a frame: {error}");
    }
}

/// Besides its own connection, an emergency call can depend on ARP, ND, BGP, BFD and the datagrams that the
/// kernel sends for us.
fn note_sent(companion: &Companion, now: Time, frame: &[u8]) -> Urgency {
    let Ok(frame) = ethernet::Frame::parse(frame) else { return Urgency::Ordinary };
    match ip::Packet::parse(&frame) {
        Ok(packet) if matches!(packet.header.protocol, ip::UDP | esp::PROTOCOL) => Urgency::Emergency,
        Ok(packet) if packet.header.protocol == tcp::PROTOCOL && packet.header.part.offset == 0 => {
            let Ok(segment) = Segment::parse(&packet) else { return Urgency::Ordinary };
            let urgency = companion.connections.note_sent(now, &segment);
            // Anyone can draw a SYN-ACK from the routing daemon.
            let is_bgp = is_routing(&frame, &packet) && !segment.has(tcp::SYN);
            if is_bgp { Urgency::Emergency } else { urgency }
        }
        _ => match Purpose::of(&frame, |_| true) {
            Some((_, Purpose::Question | Purpose::Answer)) => Urgency::Emergency,
            _ => Urgency::Ordinary,
        },
    }
}
