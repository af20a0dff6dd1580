//! A DPDK queue pair as a [`Nic`].

use std::sync::Arc;
use std::time::{Duration, Instant};

use dpdk_sys::{Mbuf, Queue, free_all};

use crate::pipeline::{BURST, Urgency};
use crate::port::nic::{Frame, Nic, Offload};
use crate::telemetry::{Counters, DropReason};

/// Mbufs that only emergencies may use: enough for two datagrams of the greatest length.
const RESERVE: usize = 128;
/// Frames of each urgency that may wait for the device.
const MOST_WAITING: usize = 256;
/// How long frames wait for a device that takes none.
const PATIENCE: Duration = Duration::from_millis(100);
/// Without its checksum (IEEE 802.3 §3.2.8). ARP is shorter, and not every device pads.
const SHORTEST_FRAME: usize = 60;

pub struct DpdkNic {
    queue: Queue,
    offloads_checksum: bool,
    received: Vec<Mbuf>,
    /// Empty mbufs, taken from the pool in bulk. The lowest [`RESERVE`] of them are the reserve.
    spare: Vec<Mbuf>,
    emergencies: Vec<Mbuf>,
    ordinary: Vec<Mbuf>,
    refused_since: Option<Instant>,
    counters: Arc<Counters>,
}

impl DpdkNic {
    pub fn new(queue: Queue, offloads_checksum: bool, counters: Arc<Counters>) -> Self {
        let mut nic = Self {
            queue,
            offloads_checksum,
            received: Vec::with_capacity(BURST),
            spare: Vec::with_capacity(RESERVE + BURST),
            emergencies: Vec::with_capacity(MOST_WAITING),
            ordinary: Vec::with_capacity(MOST_WAITING),
            refused_since: None,
            counters,
        };
        nic.top_up();
        nic
    }

    fn top_up(&mut self) {
        while self.spare.len() <= RESERVE && self.queue.pool().alloc(&mut self.spare, BURST as u16) {}
    }

    fn waiting(&mut self, urgency: Urgency) -> &mut Vec<Mbuf> {
        match urgency {
            Urgency::Emergency => &mut self.emergencies,
            Urgency::Ordinary => &mut self.ordinary,
        }
    }

    fn has_waiting(&self) -> bool {
        !self.emergencies.is_empty() || !self.ordinary.is_empty()
    }

    /// Frames that the device refused wait for the next flush, unless it has taken none for too long.
    #[cold]
    fn note_refusal(&mut self, took_some: bool) {
        let now = Instant::now();
        let since = self.refused_since.filter(|_| !took_some).unwrap_or(now);
        self.refused_since = Some(since);
        if now - since > PATIENCE {
            self.give_up();
        }
    }

    fn give_up(&mut self) {
        for urgency in [Urgency::Emergency, Urgency::Ordinary] {
            let lost = self.waiting(urgency).len() as u64;
            self.counters.dropped[tx_full(urgency) as usize].add(lost);
            free_all(self.waiting(urgency));
        }
        self.refused_since = None;
    }
}

fn tx_full(urgency: Urgency) -> DropReason {
    match urgency {
        Urgency::Emergency => DropReason::EmergencyTxFull,
        Urgency::Ordinary => DropReason::TxFull,
    }
}

impl Nic for DpdkNic {
    #[inline]
    fn receive(&mut self, take: impl FnOnce(&[Frame<'_>])) -> usize {
        // A worker with nothing more to send need not flush again.
        if self.refused_since.is_some() {
            self.flush();
        }
        let count = self.queue.receive(&mut self.received, BURST as u16);
        if count == 0 {
            return 0;
        }
        let mut frames = [Frame::default(); BURST];
        for (frame, mbuf) in frames.iter_mut().zip(&self.received) {
            mbuf.prefetch();
            *frame = Frame { bytes: mbuf.bytes(), checksum_good: mbuf.checksum_good() };
        }
        take(&frames[..count]);
        free_all(&mut self.received);
        count
    }

    fn offloads_checksum(&self) -> bool {
        self.offloads_checksum
    }

    #[inline]
    fn transmit(
        &mut self,
        len: usize,
        urgency: Urgency,
        offload: Option<Offload>,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), DropReason> {
        if len > self.queue.pool().frame_room() {
            return Err(DropReason::TooLarge);
        }
        if self.waiting(urgency).len() == MOST_WAITING {
            self.flush();
            if self.waiting(urgency).len() == MOST_WAITING {
                return Err(tx_full(urgency));
            }
        }
        self.top_up();
        if urgency == Urgency::Ordinary && self.spare.len() <= RESERVE {
            return Err(DropReason::NoBuffer);
        }
        let mut mbuf = self.spare.pop().ok_or(DropReason::NoBuffer)?;
        let (frame, padding) = mbuf.resize(len.max(SHORTEST_FRAME)).split_at_mut(len);
        fill(frame);
        if len < SHORTEST_FRAME {
            padding.fill(0);
        }
        if let Some(Offload { l2_len, l3_len, ipv6 }) = offload {
            self.queue.offload_udp_checksum(&mut mbuf, l2_len, l3_len, ipv6);
        }
        self.waiting(urgency).push(mbuf);
        Ok(())
    }

    fn flush(&mut self) {
        let mut sent = 0;
        if !self.emergencies.is_empty() {
            sent += self.queue.send(&mut self.emergencies);
        }
        // Whatever room the device makes goes to emergencies first.
        if self.emergencies.is_empty() && !self.ordinary.is_empty() {
            sent += self.queue.send(&mut self.ordinary);
        }
        self.counters.tx_packets.add(sent as u64);
        if self.has_waiting() {
            self.note_refusal(sent > 0);
        } else {
            self.refused_since = None;
        }
    }
}

impl Drop for DpdkNic {
    fn drop(&mut self) {
        self.flush();
        self.give_up();
    }
}
