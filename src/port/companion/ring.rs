//! A bounded queue of packets between threads, whose buffers are made once and go round.

use crossbeam::queue::ArrayQueue;

struct Pool {
    buffer_len: usize,
    free: ArrayQueue<Box<[u8]>>,
}

struct Parcel<L> {
    label: L,
    pool: usize,
    buffer: Box<[u8]>,
    len: usize,
}

/// Each packet travels with a label of type `L`.
pub struct Ring<L> {
    pools: Vec<Pool>,
    parcels: ArrayQueue<Parcel<L>>,
}

impl<L> Ring<L> {
    /// `pools` says how many buffers there are of which length, the shortest first.
    pub fn new(pools: &[(usize, usize)]) -> Self {
        let pool = |&(count, buffer_len): &(usize, usize)| {
            let free = ArrayQueue::new(count);
            // Not zeros, so that the memory is there before a flood needs it.
            while free.push(vec![0xff; buffer_len].into()).is_ok() {}
            Pool { buffer_len, free }
        };
        let parcels = ArrayQueue::new(pools.iter().map(|(count, _)| count).sum());
        Self { pools: pools.iter().map(pool).collect(), parcels }
    }

    /// Queues `len` bytes that `fill` writes, and says whether there was room.
    #[must_use]
    pub fn push(&self, label: L, len: usize, fill: impl FnOnce(&mut [u8])) -> bool {
        let mut fitting = self.pools.iter().enumerate().filter(|(_, pool)| pool.buffer_len >= len);
        let Some((pool, mut buffer)) = fitting.find_map(|(index, pool)| Some((index, pool.free.pop()?)))
        else {
            return false;
        };
        fill(&mut buffer[..len]);
        self.parcels.push(Parcel { label, pool, buffer, len }).is_ok()
    }

    /// Lends `take` the oldest packet, and says whether there was one.
    #[inline]
    pub fn pop(&self, take: impl FnOnce(L, &[u8])) -> bool {
        // Unlike a pop that finds nothing, this needs no fence.
        if self.parcels.is_empty() {
            return false;
        }
        let Some(Parcel { label, pool, buffer, len }) = self.parcels.pop() else { return false };
        take(label, &buffer[..len]);
        self.pools[pool].free.push(buffer).is_ok()
    }

    pub fn len(&self) -> usize {
        self.parcels.len()
    }

    pub fn capacity(&self) -> usize {
        self.parcels.capacity()
    }

    pub fn has_room(&self) -> bool {
        self.pools.iter().all(|pool| !pool.free.is_empty())
    }
}
