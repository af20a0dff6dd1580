//! One queue pair of an Ethernet device, as the worker sees it.

use crate::pipeline::Urgency;
use crate::telemetry::DropReason;

/// A received frame, in one piece.
#[derive(Clone, Copy, Debug, Default)]
pub struct Frame<'a> {
    pub bytes: &'a [u8],
    /// The device has verified the UDP checksum.
    pub checksum_good: bool,
}

/// Where a frame's UDP checksum is left to the device. The field holds the pseudo-header's sum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offload {
    pub l2_len: u8,
    pub l3_len: u8,
    pub ipv6: bool,
}

pub trait Nic {
    /// Lends `take` up to a burst of frames, frees them, and says how many there were.
    fn receive(&mut self, take: impl FnOnce(&[Frame<'_>])) -> usize;

    /// Whether `transmit` accepts an [`Offload`].
    fn offloads_checksum(&self) -> bool;

    /// Queues a frame of `len` bytes, which `fill` writes.
    fn transmit(
        &mut self,
        len: usize,
        urgency: Urgency,
        offload: Option<Offload>,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), DropReason>;

    /// Offers the queued frames to the device, emergencies first, and counts those that it gives up on.
    fn flush(&mut self);
}
