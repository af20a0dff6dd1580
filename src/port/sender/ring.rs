//! A packet socket's transmit ring (TPACKET_V2): frames are written where Linux reads them.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use socket2::Socket;

use super::Losses;
use crate::port::socket::sys::set_option;

/// Few enough to stay in the cache.
const SLOTS: usize = 256;
const SLOT_LEN: usize = 2048;
const RING_LEN: usize = SLOTS * SLOT_LEN;

// A slot is a tpacket2_hdr, which starts with its status and length, a virtio_net_hdr, and the frame.
const STATUS_LEN: usize = size_of::<u32>();
const VIRTIO: usize = size_of::<libc::tpacket2_hdr>();
const VIRTIO_LEN: usize = 10;
const VIRTIO_HEADER_LEN_FIELD: usize = VIRTIO + 2;
const FRAME: usize = VIRTIO + VIRTIO_LEN;

pub struct Ring {
    socket: Socket,
    memory: NonNull<u8>,
    /// The slot that Linux looks at next, and how many from there on are filled.
    head: usize,
    queued: usize,
    pub losses: Losses,
}

impl Ring {
    pub fn new(socket: Socket) -> io::Result<Self> {
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_VERSION, libc::tpacket_versions::TPACKET_V2 as _)?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1)?;
        let block = 64 << 10;
        let shape = libc::tpacket_req {
            tp_block_size: block,
            tp_block_nr: RING_LEN as u32 / block,
            tp_frame_size: SLOT_LEN as u32,
            tp_frame_nr: SLOTS as u32,
        };
        let (fd, size) = (socket.as_raw_fd(), size_of_val(&shape) as libc::socklen_t);
        // SAFETY: the first call reads `size` bytes of `shape`, and the second maps memory that is new.
        let memory = unsafe {
            match libc::setsockopt(
                fd,
                libc::SOL_PACKET,
                libc::PACKET_TX_RING,
                (&raw const shape).cast(),
                size,
            ) {
                0 => libc::mmap(
                    ptr::null_mut(),
                    RING_LEN,
                    libc::PROT_READ | libc::PROT_WRITE,
                    libc::MAP_SHARED,
                    fd,
                    0,
                ),
                _ => libc::MAP_FAILED,
            }
        };
        let memory = NonNull::new(memory.cast()).filter(|_| memory != libc::MAP_FAILED);
        let memory = memory.ok_or_else(io::Error::last_os_error)?;
        Ok(Self { socket, memory, head: 0, queued: 0, losses: Losses::default() })
    }

    /// Queues a frame of at most the MTU, which `fill` writes.
    pub fn push(&mut self, len: usize, fill: impl FnOnce(&mut [u8])) {
        if self.queued == SLOTS || self.status(self.queued).load(Acquire) != libc::TP_STATUS_AVAILABLE {
            self.losses.unsent += 1;
            return;
        }
        let slot = self.contents(self.queued);
        slot[..4].copy_from_slice(&((VIRTIO_LEN + len) as u32).to_ne_bytes());
        // Calling all of the frame its header has Linux copy it, which is cheaper than lending a page.
        slot[VIRTIO_HEADER_LEN_FIELD - STATUS_LEN..][..2].copy_from_slice(&(len as u16).to_ne_bytes());
        fill(&mut slot[FRAME - STATUS_LEN..][..len]);
        self.status(self.queued).store(libc::TP_STATUS_SEND_REQUEST, Release);
        self.queued += 1;
    }

    /// Offers each frame once.
    pub fn flush(&mut self) -> io::Result<()> {
        while self.queued > 0 {
            let outcome = self.socket.send(&[]);
            let is_taken = |place: &usize| {
                self.status(*place).load(Acquire)
                    & (libc::TP_STATUS_SEND_REQUEST | libc::TP_STATUS_WRONG_FORMAT)
                    == 0
            };
            let taken = (0..self.queued).take_while(is_taken).count();
            (self.head, self.queued) = ((self.head + taken) % SLOTS, self.queued - taken);
            match outcome.as_ref().map_err(io::Error::raw_os_error) {
                Err(Some(libc::ENOBUFS)) if self.queued > 0 => self.losses.queue_full += 1,
                Ok(_) | Err(Some(libc::EAGAIN | libc::EINTR)) if self.queued > 0 => self.losses.unsent += 1,
                _ => return outcome.map(drop),
            }
            // Linux would try this frame again, which gives the flood better odds than a probe has. It
            // cannot skip a slot, so the last frame takes this one's place.
            self.queued -= 1;
            let mut last = [0; SLOT_LEN - STATUS_LEN];
            last.copy_from_slice(self.contents(self.queued));
            self.contents(0).copy_from_slice(&last);
            self.status(self.queued).store(libc::TP_STATUS_AVAILABLE, Release);
        }
        Ok(())
    }

    /// The slot that is `place` after the head.
    fn slot(&self, place: usize) -> *mut u8 {
        self.memory.as_ptr().wrapping_add((self.head + place) % SLOTS * SLOT_LEN)
    }

    fn status(&self, place: usize) -> &AtomicU32 {
        // SAFETY: a slot starts with this aligned word, which lives as long as `self` and is only ever
        // read and written whole.
        unsafe { AtomicU32::from_ptr(self.slot(place).cast()) }
    }

    /// All of a slot but its status. It has to be available or queued.
    fn contents(&mut self, place: usize) -> &mut [u8] {
        // SAFETY: the bytes lie in the mapping. Linux leaves an available slot alone and reads a queued one
        // only during `send`, and `&mut self` excludes that and every other reference.
        unsafe { std::slice::from_raw_parts_mut(self.slot(place).add(STATUS_LEN), SLOT_LEN - STATUS_LEN) }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing borrows from it any more.
        unsafe { libc::munmap(self.memory.as_ptr().cast(), RING_LEN) };
    }
}
