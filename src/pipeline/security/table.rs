//! Every phone's SAs, by its address. The control thread adds and removes; workers read without waiting.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{LAST_WORDS, Lease, Set, Stage};
use crate::config::Config;
use crate::net::{Ip, KeyedHash};
use crate::pipeline::bindings::{Buckets, View};
use crate::pipeline::{EMERGENCY_REGISTRATIONS, Flow, Nodes};
use crate::time::Time;

/// Of each kind, normal and emergency, so many challenges can wait for their answers.
pub const MOST_OFFERED: usize = 1 << 16;

pub struct Associations {
    pub buckets: Buckets<Arc<Set>>,
    hasher: KeyedHash,
    len: AtomicUsize,
    /// Up to which length there is room for a normal set, and for an emergency one.
    limits: [usize; 2],
    pub lease: Lease,
    /// Only a set's owner uses it.
    pub nodes: Arc<Nodes>,
}

impl Associations {
    pub fn new(config: &Config) -> Self {
        let phones =
            config.ipsec.as_ref().map_or(1, |_| config.sip.max_registrations + EMERGENCY_REGISTRATIONS);
        // A phone has two sets while it changes from one to the next.
        let normal = 2 * (config.sip.max_registrations + MOST_OFFERED);
        let hasher = KeyedHash::default();
        Self {
            buckets: Buckets::new(phones),
            hasher,
            len: AtomicUsize::new(0),
            limits: [normal, normal + 2 * EMERGENCY_REGISTRATIONS],
            lease: Lease::new(config.sip.node, hasher.of([])),
            nodes: Nodes::new(config).into(),
        }
    }

    pub fn place(&self, ip: Ip) -> usize {
        self.buckets.place(self.hasher.of::<2>(ip.halves().into()))
    }

    /// The sets between a flow's listener and its remote address, whatever its port.
    #[inline]
    pub fn at(&self, flow: Flow, now: Time) -> Neighbours {
        Neighbours { view: self.buckets.load(self.place(flow.remote.ip)), flow, now }
    }

    /// The phone's own name for a flow that has one of its client ports.
    #[inline]
    pub fn canonical(&self, flow: Flow, now: Time) -> Flow {
        if flow.transport.is_protected() { self.look_up(flow, now) } else { flow }
    }

    #[inline(never)]
    fn look_up(&self, flow: Flow, now: Time) -> Flow {
        self.at(flow, now).last_heard().map_or(flow, |set| set.flow)
    }

    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    pub fn set_len(&self, len: usize) {
        self.len.store(len, Relaxed);
    }

    pub fn has_room(&self, emergency: bool) -> bool {
        self.len() < self.limits[usize::from(emergency)]
    }

    pub fn fill(&self) -> f64 {
        self.len() as f64 / self.limits[0] as f64
    }
}

/// The sets at the address of one flow.
pub struct Neighbours {
    view: View<Arc<Set>>,
    flow: Flow,
    now: Time,
}

impl Neighbours {
    #[inline]
    pub fn all(&self) -> impl Iterator<Item = &Set> + Clone {
        let is_here =
            |set: &&Set| (set.flow.remote.ip, set.flow.listener) == (self.flow.remote.ip, self.flow.listener);
        self.view.all().iter().map(Arc::as_ref).filter(is_here).filter(|set| set.is_live(self.now))
    }

    pub fn with_spi(&self, spi: u32) -> Option<&Set> {
        self.all().find(|set| set.role(spi).is_some())
    }

    /// Those under which the flow's messages can have come. They all have one owner.
    pub fn of_client(&self) -> impl Iterator<Item = &Set> {
        self.all().filter(|set| {
            set.terms.phone.client.port == self.flow.remote.port && set.stage() > Stage::Offered
        })
    }

    pub fn last_heard(&self) -> Option<&Set> {
        self.of_client().max_by_key(|set| set.heard())
    }

    /// The set under which to send. A flow with a client port asks for that port's set, as the response to a
    /// REGISTER must. A canonical one gets the set that the phone is sure to have.
    pub fn for_sending(&self) -> Option<&Set> {
        let rank = |set: &&Set| match set.stage() {
            Stage::Old if set.expires() < self.now + LAST_WORDS / 2 => (Stage::Proven, set.heard()),
            stage => (stage, set.heard()),
        };
        let named = self.all().filter(|set| set.flow == self.flow && set.stage() > Stage::Offered);
        self.last_heard().or_else(|| named.max_by_key(rank))
    }

    /// Whether the registrar has accepted this set's owner on its flow.
    pub fn vouches_for(&self, set: &Set) -> bool {
        self.all().any(|other| {
            other.is_established() && (other.flow, other.terms.owner) == (set.flow, set.terms.owner)
        })
    }
}
