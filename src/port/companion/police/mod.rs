//! Decides which frames the kernel gets to see, and how many.

mod limit;
mod proof;
mod queue;
mod routing;
#[cfg(test)]
mod tests;

use std::net::Ipv6Addr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use limit::Limit;
pub use limit::{Level, Loudness};
pub use proof::{Probe, Probes, Proofs, Proven};
pub use queue::Queue;
pub use routing::is_routing;

use super::connections::Connections;
use super::table::Table;
use crate::net::icmp::Message;
use crate::net::tcp::Segment;
use crate::net::{Endpoint, Ip, QuickHash, arp, ethernet, ip};
use crate::pipeline::Urgency;
use crate::simd::resident;
use crate::telemetry::Counters;
use crate::time::Time;

/// Sources of one rank are told apart by a keyed hash of this many values.
const SOURCES: usize = 4096;

/// Whom a frame is from. Each rank has limits of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rank {
    /// A gateway, a next hop or an E-CSCF.
    Hop,
    Core,
    Access,
}

impl Rank {
    const COUNT: usize = 3;

    fn of(source: Ip, link: &ethernet::Header, table: &Table) -> Self {
        let gateways = &table.routes.gateways;
        let has_this_mac = |gateway| table.neighbors.get(gateway).is_some_and(|it| it.mac == link.source);
        // A router also speaks from its link-local address, and forwards nothing from such an address.
        let is_gateway =
            gateways.contains(&source) || (is_link_local(source) && gateways.iter().any(has_this_mac));
        if is_gateway || (table.faces_core && table.core_hops.contains(&source)) {
            Self::Hop
        } else if table.is_trusted_core(source) {
            Self::Core
        } else {
            Self::Access
        }
    }
}

/// What a frame is for. Each purpose has limits of its own, so that pings cannot crowd out ARP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Purpose {
    /// Asks for our MAC.
    Question,
    /// Gives a neighbour's MAC.
    Answer,
    /// An ICMP error about a UDP datagram.
    Error,
    /// BGP or BFD from the link.
    Routing,
    Other,
}

impl Purpose {
    const COUNT: usize = 5;

    /// The limits for one source, and for all of a rank.
    const fn limits(self) -> [Limit; 2] {
        match self {
            Self::Question => [Limit::new(50, 32), Limit::new(200, 256)],
            Self::Answer => [Limit::new(100, 32), Limit::new(2000, 256)],
            Self::Error => [Limit::new(100, 32), Limit::new(1000, 64)],
            Self::Routing | Self::Other => [Limit::new(1000, 128), Limit::new(4000, 256)],
        }
    }

    /// A frame's source and purpose, if it concerns a host with the addresses that `is_ours` knows.
    pub fn of(frame: &ethernet::Frame<'_>, is_ours: impl Fn(Ip) -> bool) -> Option<(Ip, Self)> {
        if frame.ethertype == ethernet::ARP {
            let arp::Packet { is_request, sender, target } = arp::Packet::parse(frame.payload).ok()?;
            let purpose = if is_request && sender != target { Self::Question } else { Self::Answer };
            // A neighbour announces a new MAC by asking for itself (RFC 5227 §2.3).
            return (is_ours(target) || sender == target).then_some((sender, purpose));
        }
        let packet = ip::Packet::parse(frame).ok()?;
        let ip::Header { source, destination, .. } = packet.header;
        let (purpose, about) = match Message::parse(&packet) {
            Some(Message::Solicitation { target }) => (Self::Question, target),
            Some(Message::Advertisement) if !destination.is_unicast() => return Some((source, Self::Answer)),
            Some(Message::Advertisement) => (Self::Answer, destination),
            Some(Message::Unreachable(_) | Message::TooBig { .. }) => (Self::Error, destination),
            // A switch that snoops on MLD forwards solicitations only to those that answer its queries.
            None if destination == ALL_NODES && is_link_local(source) => return Some((source, Self::Other)),
            None if is_routing(frame, &packet) => (Self::Routing, destination),
            None => (Self::Other, destination),
        };
        is_ours(about).then_some((source, purpose))
    }
}

const ALL_NODES: Ip = Ip::v6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1).octets());

fn is_link_local(ip: Ip) -> bool {
    Ipv6Addr::from(ip.octets()).is_unicast_link_local()
}

/// What a worker knows when it has a frame for the kernel.
pub struct Desk<'a> {
    pub now: Time,
    pub table: &'a Table,
    pub loudness: &'a mut Loudness,
    pub probes: &'a mut Probes,
    pub counters: &'a Counters,
    pub is_registered: &'a dyn Fn(Ip) -> bool,
}

/// Where an admitted frame goes, and how loud its source is there.
pub type Pass = (Queue, Level);

/// Shared by all workers. A refusal writes nothing here, and a race lets one frame too many through.
pub struct Police {
    hasher: QuickHash,
    sources: [Box<[AtomicU64]>; Rank::COUNT * Purpose::COUNT],
    totals: [AtomicU64; Rank::COUNT * Purpose::COUNT],
    queues: [AtomicU64; Queue::ALL.len()],
}

impl Police {
    pub fn new() -> Self {
        let sources = std::array::from_fn(|_| resident(SOURCES, AtomicU64::default));
        Self { hasher: QuickHash::default(), sources, totals: Default::default(), queues: Default::default() }
    }

    pub fn admit_segment(
        &self,
        desk: &mut Desk<'_>,
        (segment, proven): (&Segment<'_>, Option<Proven>),
        purpose: Purpose,
        link: &ethernet::Header,
        connections: &Connections,
    ) -> Option<Pass> {
        let source = segment.source.ip;
        let queue = match (connections.recognise(segment), Rank::of(source, link, desk.table)) {
            (Some(Urgency::Emergency), Rank::Hop | Rank::Core) => {
                return Some((Queue::Emergency, Level::QUIET));
            }
            (Some(Urgency::Ordinary), Rank::Hop | Rank::Core) => return Some((Queue::Trunk, Level::QUIET)),
            (Some(urgency), Rank::Access) => {
                return Some(Self::connected(desk.now, desk.loudness, segment.source, urgency));
            }
            (None, Rank::Hop | Rank::Core) => return self.admit(desk, source, purpose, link),
            (None, Rank::Access) if !segment.opens() => Queue::Stray,
            (None, Rank::Access) if (desk.is_registered)(source) => Queue::RegisteredSyn,
            (None, Rank::Access) => Queue::Syn,
        };
        // Proof only promotes. Proven flows are counted apart, so SYNs forged in their address's name do not
        // make them look loud.
        let promoted =
            proven.and_then(|proven| self.share(desk, (source, proven == Proven::Flow), Queue::ProvenSyn));
        let queue = if desk.table.is_stranger(source) { Queue::Stranger } else { queue };
        promoted.or_else(|| self.share(desk, (source, false), queue))
    }

    /// For a segment from the access side that is not forged.
    pub fn connected(now: Time, loudness: &mut Loudness, source: Endpoint, urgency: Urgency) -> Pass {
        let queue = if urgency == Urgency::Emergency { Queue::Emergency } else { Queue::Established };
        (queue, loudness.charge(now, source, queue as u64, true))
    }

    /// For any other frame.
    pub fn admit(
        &self,
        desk: &mut Desk<'_>,
        source: Ip,
        purpose: Purpose,
        link: &ethernet::Header,
    ) -> Option<Pass> {
        let (now, rank) = (desk.now, Rank::of(source, link, desk.table));
        let purpose =
            if (rank, purpose) == (Rank::Access, Purpose::Routing) { Purpose::Other } else { purpose };
        let lane = rank as usize * Purpose::COUNT + purpose as usize;
        let [each, all] = purpose.limits();
        let total = all.charge(&self.totals[lane], now)?;
        // Neighbours share one /64, and so may the hosts of the core.
        let hash = match (rank, purpose) {
            (Rank::Access, Purpose::Error | Purpose::Other) => self.hasher.of(source.subscriber()),
            _ => self.hasher.of_host(source),
        };
        let own = &self.sources[lane][hash as usize % SOURCES];
        own.store(each.charge(own, now)?, Relaxed);
        self.totals[lane].store(total, Relaxed);
        match rank {
            Rank::Hop => Some((Queue::Hop, Level::QUIET)),
            Rank::Core => Some((Queue::Core, Level::QUIET)),
            Rank::Access if purpose == Purpose::Other && desk.table.is_stranger(source) => {
                self.share(desk, (source, false), Queue::Stranger)
            }
            Rank::Access => Some((Queue::Access, Level::QUIET)),
        }
    }

    /// Anyone can choose a port, so an address is one flow here.
    fn share(&self, desk: &mut Desk<'_>, (ip, is_apart): (Ip, bool), queue: Queue) -> Option<Pass> {
        let (limit, paid) = (queue.limit()?, &self.queues[queue as usize]);
        let (kind, may_pass) =
            (u64::from(is_apart) << 8 | queue as u64, limit.charge(paid, desk.now).is_some());
        let level = desk.loudness.charge(desk.now, Endpoint { ip, port: 0 }, kind, may_pass);
        paid.store(limit.at(level).charge(paid, desk.now)?, Relaxed);
        Some((queue, level))
    }
}
