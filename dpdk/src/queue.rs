//! One receive queue and one transmit queue of a device.

use std::sync::Arc;

use crate::device::Port;
use crate::{Mbuf, Pool, sys};

/// A queue pair with a pool of its own, so that workers share nothing.
pub struct Queue {
    port: u16,
    index: u16,
    pool: Pool,
    _keeps_open: Arc<Port>,
}

impl Queue {
    pub(crate) fn new(port: Arc<Port>, index: u16, pool: Pool) -> Self {
        Self { port: port.id, index, pool, _keeps_open: port }
    }

    #[inline]
    pub fn pool(&self) -> Pool {
        self.pool
    }

    /// Appends up to `most` frames to `batch`, and says how many. Vector drivers want a multiple of 8.
    #[inline]
    pub fn receive(&mut self, batch: &mut Vec<Mbuf>, most: u16) -> usize {
        batch.reserve(most.into());
        // SAFETY: this is the started queue's only handle, there is room for `most` more pointers, and the
        // driver gives up the mbufs that it writes there.
        unsafe {
            let spare = batch.spare_capacity_mut().as_mut_ptr().cast();
            let count = usize::from(sys::shim_rx_burst(self.port, self.index, spare, most));
            batch.set_len(batch.len() + count);
            count
        }
    }

    /// Leaves a frame's UDP checksum to the device, or fills it in if the driver says that it cannot.
    ///
    /// The frame is a whole datagram, whose checksum field holds the pseudo-header's sum.
    ///
    /// # Panics
    /// If the frame is shorter than its headers say.
    #[inline]
    pub fn offload_udp_checksum(&mut self, mbuf: &mut Mbuf, l2_len: u8, l3_len: u8, ipv6: bool) {
        const UDP_HEADER: usize = 8;
        let packet = &mbuf.bytes()[l2_len.into()..];
        let number = |at: usize| usize::from(u16::from_be_bytes([packet[at], packet[at + 1]]));
        let (header, len) =
            if ipv6 { (40, 40 + number(4)) } else { (usize::from(packet[0] & 15) * 4, number(2)) };
        assert!(
            header >= 20 && header == l3_len.into() && (header + UDP_HEADER..=packet.len()).contains(&len)
        );
        // SAFETY: this is the started queue's only handle, the mbuf is ours, and the lengths that DPDK will
        // go by lie within the frame.
        unsafe { sys::shim_offload_udp_checksum(self.port, self.index, mbuf.as_ptr(), l2_len, l3_len, ipv6) }
    }

    /// Sends from the front of `batch`, and says how many went. What the device refused stays, in order.
    #[inline]
    pub fn send(&mut self, batch: &mut Vec<Mbuf>) -> usize {
        let offered = u16::try_from(batch.len()).unwrap_or(u16::MAX);
        // SAFETY: an Mbuf is laid out as a pointer, and this is the started queue's only handle.
        let sent = unsafe { sys::shim_tx_burst(self.port, self.index, batch.as_mut_ptr().cast(), offered) };
        // The driver frees these.
        batch.drain(..usize::from(sent)).for_each(std::mem::forget);
        sent.into()
    }
}
