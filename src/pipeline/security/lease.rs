//! ESP sequence numbers and nonces that no other run and no other node has used (RFC 4303 §3.3.3, RFC 4106 §3.1).
//!
//! A node writes an *epoch* to its disk before it uses it. An epoch leases it one block of numbers in every SA:
//!
//! | bits | |
//! |---|---|
//! | 11 | epochs since the SA was made |
//! | 4 | the node, counted from the one that made the SA |
//! | 17 | the packet |
//!
//! So blocks of two nodes never overlap, whatever they know of each other. The epoch rises at each start and
//! whenever a node comes or goes, so whoever takes an SA over sends from a higher block, which the phone accepts.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::config::MOST_NODES;

const PACKET_BITS: u32 = 17;
const NODE_BITS: u32 = MOST_NODES.ilog2();
/// For so many epochs an SA has blocks.
pub const EPOCHS: u32 = 1 << (32 - NODE_BITS - PACKET_BITS);
const SPI_NODE_SHIFT: u32 = 26;
const COUNT_BITS: u32 = 40;

/// An SPI that names the node which made it. It is even, never reserved, and positive for a phone that reads it
/// with a sign. A few more may be added to it.
pub fn spi_of(node: u8, random: u32) -> u32 {
    1 << 30 | u32::from(node % MOST_NODES) << SPI_NODE_SHIFT | random >> 8 << 1
}

pub fn node_of(spi: u32) -> u8 {
    (spi >> SPI_NODE_SHIFT) as u8 % MOST_NODES
}

pub struct Lease {
    node: u8,
    epoch: AtomicU32,
    /// The epoch that is yet to be written.
    wanted: AtomicU32,
    /// SAs from earlier epochs than this may be taken over from the store.
    trusted_below: AtomicU32,
    is_running_out: AtomicBool,
    /// One count for all SAs, so that no nonce comes twice even if a CK does.
    sealed: AtomicU64,
}

impl Lease {
    /// `random` keeps the nonces of two runs apart even if the disk has lost an epoch.
    pub fn new(node: u8, random: u64) -> Self {
        let (epoch, wanted, trusted_below, is_running_out) = Default::default();
        Self { node: node % MOST_NODES, epoch, wanted, trusted_below, is_running_out, sealed: random.into() }
    }

    pub fn epoch(&self) -> u32 {
        self.epoch.load(Relaxed)
    }

    pub fn ask_for(&self, epoch: u32) {
        self.wanted.fetch_max(epoch, Relaxed);
    }

    pub fn ask_for_next(&self) {
        self.ask_for(self.wanted.load(Relaxed).saturating_add(1));
    }

    /// The epoch that has been asked for, until it is granted.
    pub fn wanted(&self) -> Option<u32> {
        Some(self.wanted.load(Relaxed)).filter(|wanted| *wanted > self.epoch())
    }

    /// Call it once the epoch is on the disk.
    pub fn grant(&self, epoch: u32) {
        self.epoch.fetch_max(epoch, Relaxed);
    }

    pub fn trust_below(&self, epoch: u32) {
        self.trusted_below.store(epoch, Relaxed);
    }

    /// Whether there are unused blocks for a stored SA that was made in the epoch `born`.
    pub fn covers(&self, born: u32) -> bool {
        born < self.trusted_below.load(Relaxed) && self.epoch().saturating_sub(born) < EPOCHS
    }

    /// Whether an SA has used half of its block since this was last asked.
    pub fn take_running_out(&self) -> bool {
        self.is_running_out.swap(false, Relaxed)
    }

    /// The next number of an SA that was made in the epoch `born`. `last` is 0 until this run has used it.
    pub fn next_sequence(&self, last: &AtomicU32, born: u32, spi: u32) -> Option<u32> {
        let lane = u32::from(self.node.wrapping_sub(node_of(spi)) % MOST_NODES);
        let age = self.epoch().checked_sub(born).filter(|age| *age < EPOCHS);
        let start = age.map(|age| (age << NODE_BITS | lane) << PACKET_BITS);
        let after = |last: u32| {
            let next = start.max((last > 0).then_some(last))?.checked_add(1)?;
            (!next.is_multiple_of(1 << PACKET_BITS)).then_some(next)
        };
        let next = after(last.fetch_update(Relaxed, Relaxed, after).ok()?)?;
        if next % (1 << PACKET_BITS) == 1 << (PACKET_BITS - 1) {
            self.is_running_out.store(true, Relaxed);
        }
        Some(next)
    }

    /// The top bit keeps it far from where a phone starts to count.
    pub fn next_nonce(&self) -> u64 {
        let block = (u64::from(self.epoch()) << NODE_BITS | u64::from(self.node)) << COUNT_BITS;
        1 << 63 | block | (self.sealed.fetch_add(1, Relaxed) % (1 << COUNT_BITS))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    const BORN: u32 = 7;

    fn lease(node: u8, epoch: u32) -> Lease {
        let lease = Lease::new(node, 0);
        lease.grant(epoch);
        lease
    }

    #[test]
    fn no_two_runs_or_nodes_share_a_number_or_a_nonce_and_later_ones_are_higher() {
        let (spi, mut numbers, mut nonces) = (spi_of(5, u32::MAX) + 5, Vec::new(), HashSet::new());
        for epoch in [BORN, BORN + 1, BORN + EPOCHS - 1] {
            for node in (5..MOST_NODES).chain(0..5) {
                let (lease, last) = (lease(node, epoch), AtomicU32::new(0));
                numbers.extend((0..10 << PACKET_BITS).filter_map(|_| lease.next_sequence(&last, BORN, spi)));
                assert!((0..100).all(|_| nonces.insert(lease.next_nonce())));
            }
        }
        assert_eq!((numbers[0], numbers.last(), numbers.len()), (1, Some(&u32::MAX), 48 * 131_071));
        assert!(numbers.is_sorted_by(|one, next| one < next));
    }

    #[test]
    fn half_a_block_asks_for_the_next_and_an_sa_outside_the_lease_gets_none() {
        let (lease, last) = (lease(0, BORN), AtomicU32::new(65_534));
        for is_half in [false, true, false] {
            lease.next_sequence(&last, BORN, 0);
            assert_eq!(lease.take_running_out(), is_half);
        }
        lease.grant(BORN + 1);
        assert_eq!(lease.next_sequence(&last, BORN, 0), Some(1 << 21 | 1));
        assert_eq!(lease.next_sequence(&AtomicU32::new(0), BORN + 2, 0), None);
        for age in [EPOCHS, 10 * EPOCHS] {
            lease.grant(BORN + age);
            assert_eq!(lease.next_sequence(&AtomicU32::new(0), BORN, 0), None);
        }
        assert_eq!(lease.next_sequence(&last, BORN, 0), Some(1 << 21 | 2));
    }
}
