//! Remembers who came on a VLAN that no port names, so that any worker can answer on it.
//!
//! No companion serves such a VLAN, so answers go to the MAC that the request came from.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::net::ethernet::{Header, Vlan};
use crate::net::{Mac, QuickHash};
use crate::pipeline::Flow;
use crate::simd::resident;

const SLOTS: usize = 1 << 14;

/// `check` is the flow's hash mixed with the other two words, so that a slot reads as empty to another
/// flow, and while a worker is half-way through writing it.
#[derive(Default)]
struct Slot {
    check: AtomicU64,
    vlan: AtomicU64,
    mac: AtomicU64,
}

pub struct Detours {
    /// Spares all hashing on networks that have no such traffic.
    in_use: AtomicBool,
    hasher: QuickHash,
    slots: Box<[Slot]>,
}

impl Detours {
    pub fn new() -> Self {
        let slots = resident(SLOTS, Slot::default);
        Self { in_use: AtomicBool::new(false), hasher: QuickHash::default(), slots }
    }

    #[inline]
    pub fn in_use(&self) -> bool {
        self.in_use.load(Relaxed)
    }

    pub fn learn(&self, flow: Flow, link: &Header) {
        let (slot, hash) = self.slot(flow);
        let mut mac = [0; 8];
        mac[..6].copy_from_slice(&link.source.0);
        let mac = u64::from_ne_bytes(mac);
        slot.vlan.store(link.vlan.0, Relaxed);
        slot.mac.store(mac, Relaxed);
        slot.check.store(hash ^ link.vlan.0 ^ mac, Relaxed);
        if !self.in_use() {
            self.in_use.store(true, Relaxed);
        }
    }

    pub fn find(&self, flow: Flow) -> Option<(Vlan, Mac)> {
        let (slot, hash) = self.slot(flow);
        let (vlan, mac) = (slot.vlan.load(Relaxed), slot.mac.load(Relaxed));
        let [mac_octets @ .., _, _] = mac.to_ne_bytes();
        (slot.check.load(Relaxed) == hash ^ vlan ^ mac).then_some((Vlan(vlan), Mac(mac_octets)))
    }

    /// The flow has come on its port's own VLAN.
    pub fn forget(&self, flow: Flow) {
        if self.find(flow).is_some() {
            self.slot(flow).0.check.store(0, Relaxed);
        }
    }

    fn slot(&self, flow: Flow) -> (&Slot, u64) {
        let hash = self.hasher.within(self.hasher.of_host(flow.remote.ip), flow.listener.into());
        (&self.slots[hash as usize % SLOTS], hash)
    }
}
