//! Decides which frames the kernel gets to see, and how many.

use std::net::Ipv6Addr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::table::Table;
use crate::net::icmp::Message;
use crate::net::{Ip, KeyedHash, arp, ethernet, ip};
use crate::simd::resident;
use crate::time::Time;

/// Sources of one rank are told apart by a keyed hash of this many values.
const SOURCES: usize = 4096;

/// Whom a frame is from. Each rank has limits and a ring of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rank {
    /// A gateway, a next hop or an E-CSCF.
    Hop,
    Core,
    Access,
}

impl Rank {
    pub const COUNT: usize = 3;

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
    Other,
}

impl Purpose {
    const COUNT: usize = 4;

    /// The limits for one source, and for all of a rank.
    const fn limits(self) -> [Limit; 2] {
        match self {
            Self::Question => [Limit::new(50, 32), Limit::new(200, 256)],
            Self::Answer => [Limit::new(100, 32), Limit::new(2000, 256)],
            Self::Error => [Limit::new(100, 32), Limit::new(1000, 64)],
            Self::Other => [Limit::new(1000, 128), Limit::new(4000, 256)],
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
            None => (Self::Other, destination),
        };
        is_ours(about).then_some((source, purpose))
    }
}

const ALL_NODES: Ip = Ip::v6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1).octets());

fn is_link_local(ip: Ip) -> bool {
    Ipv6Addr::from(ip.octets()).is_unicast_link_local()
}

#[derive(Clone, Copy)]
struct Limit {
    interval: u64,
    tolerance: u64,
}

impl Limit {
    const fn new(per_second: u64, burst: u64) -> Self {
        let interval = 1_000_000_000 / per_second;
        Self { interval, tolerance: interval * burst }
    }

    /// When a bucket that is paid up until `paid` would be so after one more frame, if it may have one.
    fn charge(self, paid: &AtomicU64, now: Time) -> Option<u64> {
        Some(paid.load(Relaxed).max(now.nanos()) + self.interval)
            .filter(|&until| until <= now.nanos() + self.tolerance)
    }
}

/// Shared by all workers. A refusal writes nothing, and a race lets one frame too many through.
pub struct Police {
    hasher: KeyedHash,
    sources: [Box<[AtomicU64]>; Rank::COUNT * Purpose::COUNT],
    totals: [AtomicU64; Rank::COUNT * Purpose::COUNT],
}

impl Police {
    pub fn new() -> Self {
        let sources = std::array::from_fn(|_| resident(SOURCES, AtomicU64::default));
        Self { hasher: KeyedHash::default(), sources, totals: Default::default() }
    }

    /// The rank of a frame that is within its limits.
    pub fn admit(
        &self,
        now: Time,
        source: Ip,
        purpose: Purpose,
        link: &ethernet::Header,
        table: &Table,
    ) -> Option<Rank> {
        let rank = Rank::of(source, link, table);
        let lane = rank as usize * Purpose::COUNT + purpose as usize;
        let [each, all] = purpose.limits();
        let total = all.charge(&self.totals[lane], now)?;
        // Neighbours share one /64, and so may the hosts of the core.
        let hash = match (rank, purpose) {
            (Rank::Access, Purpose::Error | Purpose::Other) => self.hasher.of([source.subscriber()]),
            _ => self.hasher.of::<2>(source.halves().into()),
        };
        let own = &self.sources[lane][hash as usize % SOURCES];
        own.store(each.charge(own, now)?, Relaxed);
        self.totals[lane].store(total, Relaxed);
        Some(rank)
    }
}
