//! The other nodes of a cluster as workers see them: which of them live, and the rings that lead to them.

use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::Relaxed};

use super::{Flow, Mailbox, Urgency};
use crate::config::{Config, MOST_NODES};

const LETTERS: usize = 1024;
/// What is left of a datagram between two nodes.
pub const LONGEST_PARCEL: usize = 65_400;

/// What one node passes to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parcel {
    pub content: Content,
    pub flow: Flow,
    pub urgency: Urgency,
}

/// The numbers go over the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// A message as it came, for the owner of its transaction or its call.
    FromAccess = 1,
    FromCore = 2,
    /// A message ready to leave, for the owner of its connection or its SAs.
    Outgoing = 3,
    /// An ESP packet as it came, for the owner of its SAs.
    Esp = 4,
}

pub struct Rings {
    /// With the node that each is for.
    pub leaving: Mailbox<(u8, Parcel)>,
    pub messages: Mailbox<Parcel>,
    pub esp: Mailbox<Parcel>,
}

pub struct Nodes {
    pub own: u8,
    /// A bit for each other node in the configuration.
    listed: u16,
    /// The same for those that serve.
    living: AtomicU16,
    /// The same for all that have since this one started.
    lived: AtomicU16,
    /// The tables are loaded and the workers run, so the others may pass parcels here.
    is_serving: AtomicBool,
    /// Only in a cluster.
    pub rings: Option<Rings>,
}

impl Nodes {
    pub fn new(config: &Config) -> Self {
        let rings = || Rings {
            leaving: Mailbox::new(LETTERS),
            messages: Mailbox::new(LETTERS),
            esp: Mailbox::new(LETTERS),
        };
        let others = config.cluster.nodes.iter().map(|it| it.0).filter(|node| *node != config.sip.node);
        let rings = config.cluster.has_others().then(rings);
        Self {
            own: config.sip.node,
            listed: others.map(|node| 1 << node).sum(),
            living: AtomicU16::new(0),
            lived: AtomicU16::new(0),
            is_serving: rings.is_none().into(),
            rings,
        }
    }

    pub fn is_serving(&self) -> bool {
        self.is_serving.load(Relaxed)
    }

    pub fn set_serving(&self, is_serving: bool) {
        self.is_serving.store(is_serving, Relaxed);
    }

    pub fn set_living(&self, others: u16) {
        self.living.store(others, Relaxed);
        self.lived.fetch_or(others, Relaxed);
    }

    /// Only then is its silence a sign of its death, and not of a firewall.
    pub fn has_lived(&self, node: u8) -> bool {
        node < MOST_NODES && self.lived.load(Relaxed) >> node & 1 == 1
    }

    /// Whether some node may be taking what is ours without being able to pass it here.
    pub fn miss_one(&self) -> bool {
        self.living.load(Relaxed) != self.listed
    }

    pub fn is_living(&self, node: u8) -> bool {
        node < MOST_NODES && self.living.load(Relaxed) >> node & 1 == 1
    }

    /// The node that owns what `node` began, unless that is this one: itself while it lives, and else the next
    /// living one by number. A parcel only ever moves toward `node`, so nodes that disagree make no loop.
    #[inline]
    pub fn owner(&self, node: u8) -> Option<u8> {
        if self.living.load(Relaxed) == 0 || node >= MOST_NODES {
            return None;
        }
        let heirs = (node..node + MOST_NODES).map(|heir| heir % MOST_NODES);
        heirs.take_while(|heir| *heir != self.own).find(|heir| self.is_living(*heir))
    }

    /// Says whether there was room. Ordinary parcels get half of it.
    #[must_use]
    #[inline(never)]
    pub fn pass(&self, to: u8, parcel: Parcel, bytes: &[u8]) -> bool {
        let is_small = |_: &&Rings| bytes.len() <= LONGEST_PARCEL;
        let ring = self.rings.as_ref().filter(is_small).map(|rings| &rings.leaving);
        ring.is_some_and(|ring| ring.post_as(parcel.urgency, (to, parcel), bytes))
    }
}
