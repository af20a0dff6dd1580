//! A NIC in memory, for tests and for fuzzing.

use std::collections::VecDeque;

use super::nic::{Frame, Nic, Offload};
use crate::pipeline::{BURST, Urgency};
use crate::telemetry::DropReason;

#[derive(Default)]
pub struct MemoryNic {
    pub arriving: VecDeque<Vec<u8>>,
    pub sent: Vec<(Vec<u8>, Option<Offload>)>,
    pub offloads: bool,
}

impl Nic for MemoryNic {
    fn receive(&mut self, take: impl FnOnce(&[Frame<'_>])) -> usize {
        let burst: Vec<_> = self.arriving.drain(..self.arriving.len().min(BURST)).collect();
        take(&burst.iter().map(|bytes| Frame { bytes, checksum_good: self.offloads }).collect::<Vec<_>>());
        burst.len()
    }

    fn offloads_checksum(&self) -> bool {
        self.offloads
    }

    fn transmit(
        &mut self,
        len: usize,
        _: Urgency,
        offload: Option<Offload>,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), DropReason> {
        let mut frame = vec![0xee; len];
        fill(&mut frame);
        self.sent.push((frame, offload));
        Ok(())
    }

    fn flush(&mut self) {}
}
