//! Packet buffers with exactly one owner, and the pools that they come from.

use std::ffi::CString;
use std::ptr::NonNull;
use std::slice;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::{Eal, Error, eal, sys};

/// One frame's buffer. Dropping it frees it.
#[repr(transparent)]
pub struct Mbuf(NonNull<sys::rte_mbuf>);

// SAFETY: nobody else refers to the buffer, and any thread may return it to its pool.
unsafe impl Send for Mbuf {}

impl Mbuf {
    /// The frame. Of a chained mbuf, which only an oversize frame makes, it is the first part.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: DPDK keeps `data_len` bytes at `data` within the buffer, which lives as long as `self`.
        unsafe { slice::from_raw_parts(self.data(), (*self.field::<u16>(sys::SHIM_MBUF_DATA_LEN)).into()) }
    }

    /// Sets the frame's length and lends its bytes, which are whatever the buffer last held.
    ///
    /// # Panics
    /// If `len` is more than [`Pool::frame_room`].
    #[inline]
    pub fn resize(&mut self, len: usize) -> &mut [u8] {
        // SAFETY: the fields have these types, the assertion keeps the slice within the buffer, pools are
        // made of zeroed pages, and `&mut self` excludes every other reference.
        unsafe {
            let room =
                *self.field::<u16>(sys::SHIM_MBUF_BUF_LEN) - *self.field::<u16>(sys::SHIM_MBUF_DATA_OFF);
            assert!(len <= room.into(), "the frame is longer than its mbuf");
            *self.field::<u16>(sys::SHIM_MBUF_DATA_LEN) = len as u16;
            *self.field::<u32>(sys::SHIM_MBUF_PKT_LEN) = len as u32;
            slice::from_raw_parts_mut(self.data(), len)
        }
    }

    /// Whether the device has verified the UDP or TCP checksum.
    #[inline]
    pub fn checksum_good(&self) -> bool {
        // SAFETY: the field has this type.
        let flags = unsafe { *self.field::<u64>(sys::SHIM_MBUF_OL_FLAGS) };
        // L4_CKSUM_NONE has this bit too: the data is intact, and nobody has filled in the field.
        flags & sys::SHIM_RX_L4_CKSUM_GOOD != 0
    }

    #[inline]
    pub(crate) fn as_ptr(&mut self) -> *mut sys::rte_mbuf {
        self.0.as_ptr()
    }

    /// Starts loading the frame's first two cache lines: its headers and the start of its payload.
    #[inline]
    pub fn prefetch(&self) {
        #[cfg(target_arch = "x86_64")]
        for offset in [0, 64] {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: every x86-64 has SSE, and a prefetch cannot fault.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(self.data().wrapping_add(offset).cast()) }
        }
    }

    #[inline]
    fn data(&self) -> *mut u8 {
        // SAFETY: the fields have these types, and `data_off` lies within the buffer.
        unsafe {
            let buffer = *self.field::<*mut u8>(sys::SHIM_MBUF_BUF_ADDR);
            buffer.add((*self.field::<u16>(sys::SHIM_MBUF_DATA_OFF)).into())
        }
    }

    #[inline]
    fn field<T>(&self, offset: usize) -> *mut T {
        self.0.as_ptr().wrapping_byte_add(offset).cast()
    }
}

impl Drop for Mbuf {
    fn drop(&mut self) {
        // SAFETY: this is the only handle, and its pool is never freed.
        unsafe { sys::rte_pktmbuf_free_bulk(&mut self.0.as_ptr(), 1) }
    }
}

/// Like `batch.clear()`, but with one visit to the pool.
#[inline]
pub fn free_all(batch: &mut Vec<Mbuf>) {
    let count = batch.len() as u32;
    // SAFETY: an Mbuf is laid out as a pointer, and the batch forgets the mbufs before they are freed.
    unsafe {
        batch.set_len(0);
        sys::rte_pktmbuf_free_bulk(batch.as_mut_ptr().cast(), count);
    }
}

/// A fixed number of mbufs. It lasts as long as the process.
#[derive(Clone, Copy)]
pub struct Pool {
    pool: NonNull<sys::rte_mempool>,
    frame_room: u16,
}

// SAFETY: a mempool is made for many producers and consumers.
unsafe impl Send for Pool {}
// SAFETY: as above.
unsafe impl Sync for Pool {}

/// Where a pool's buffers lie.
#[derive(Clone, Copy)]
pub(crate) enum Memory {
    Ordinary,
    /// DPDK's own, on this NUMA node.
    Dma(i32),
}

impl Pool {
    /// Mbufs that each registered thread keeps at hand. Up to half as many again can gather there.
    pub(crate) const CACHE: u32 = 256;

    pub(crate) fn new(eal: &Eal, count: u32, frame_room: u16, memory: Memory) -> Result<Self, Error> {
        static POOLS: AtomicUsize = AtomicUsize::new(0);

        let name = CString::new(format!("pool{}", POOLS.fetch_add(1, Relaxed))).expect("digits are not NUL");
        let room = frame_room.checked_add(sys::SHIM_HEADROOM).ok_or_else(|| {
            eal.failure(
                format!("make buffers of {frame_room} bytes"),
                libc::EINVAL,
                "choose a smaller `framesz=`",
            )
        })?;
        // SAFETY: DPDK runs, and it copies the name.
        let pool = unsafe {
            match memory {
                Memory::Ordinary => sys::shim_pool_without_dma(name.as_ptr(), count, Self::CACHE, room),
                Memory::Dma(node) => {
                    sys::rte_pktmbuf_pool_create(name.as_ptr(), count, Self::CACHE, 0, room, node)
                }
            }
        };
        let errno = eal::errno();
        let remedy = match (errno, memory) {
            (libc::EINVAL, _) => "install DPDK's ring pool driver (`apt search librte-mempool-ring`)",
            (_, Memory::Ordinary) => "free some memory",
            (_, Memory::Dma(_)) => "reserve more hugepages on the device's NUMA node with dpdk-hugepages.py",
        };
        let failure = || eal.failure(format!("make a pool of {count} packet buffers"), errno, remedy);
        NonNull::new(pool).map(|pool| Self { pool, frame_room }).ok_or_else(failure)
    }

    /// Appends `count` empty mbufs to `batch`, or none if the pool has fewer.
    #[inline]
    #[must_use]
    pub fn alloc(self, batch: &mut Vec<Mbuf>, count: u16) -> bool {
        batch.reserve(count.into());
        // SAFETY: there is room for `count` more pointers, and on success each is an mbuf of our own.
        unsafe {
            let spare = batch.spare_capacity_mut().as_mut_ptr().cast();
            let done = sys::shim_alloc_bulk(self.pool.as_ptr(), spare, count.into()) == 0;
            batch.set_len(batch.len() + if done { count.into() } else { 0 });
            done
        }
    }

    /// The longest frame that one of its mbufs holds.
    #[inline]
    pub fn frame_room(self) -> usize {
        self.frame_room.into()
    }

    /// Mbufs that are out of the pool now, those in the device's rings among them.
    pub fn in_use(self) -> usize {
        // SAFETY: the pool is never freed.
        unsafe { sys::rte_mempool_in_use_count(self.pool.as_ptr()) as usize }
    }

    pub(crate) fn as_ptr(self) -> *mut sys::rte_mempool {
        self.pool.as_ptr()
    }
}
