//! Bounded rings between stream threads and workers. Messages cross in batches, whose buffers go round.

use std::sync::Arc;

use crossbeam::queue::ArrayQueue;

use crate::pipeline::{Datagram, Flow};

/// A batch holds any message, with all that the edge adds to it.
pub const LONGEST: usize = 72 << 10;
const MOST_LETTERS: usize = 256;
const BATCHES: usize = 32;
/// With this many waiting the reader is behind, and the writer fills its batch before it lets go of it.
const BEHIND: usize = 4;

struct Letter {
    flow: Flow,
    via_port: u16,
    bytes: std::ops::Range<usize>,
}

struct Batch {
    bytes: Vec<u8>,
    letters: Vec<Letter>,
}

pub struct Ring {
    full: ArrayQueue<Batch>,
    spare: ArrayQueue<Batch>,
}

impl Ring {
    pub fn new(writers: usize) -> Arc<Self> {
        let [full, spare] = [(); 2].map(|()| ArrayQueue::new(BATCHES + writers));
        let batch =
            || Batch { bytes: Vec::with_capacity(LONGEST), letters: Vec::with_capacity(MOST_LETTERS) };
        while spare.push(batch()).is_ok() {}
        Arc::new(Self { full, spare })
    }

    pub fn writer(self: &Arc<Self>) -> Writer {
        Writer { ring: Arc::clone(self), open: None }
    }

    pub fn reader(self: &Arc<Self>) -> Reader {
        Reader { ring: Arc::clone(self), open: None, taken: 0 }
    }
}

pub struct Writer {
    ring: Arc<Ring>,
    open: Option<Batch>,
}

impl Writer {
    /// Copies a message of up to [`LONGEST`] bytes in, and says whether there was room.
    #[must_use]
    pub fn push(&mut self, &Datagram { flow, via_port, payload, .. }: &Datagram<'_>) -> bool {
        let fits = |it: &Batch| it.letters.len() < MOST_LETTERS && it.bytes.len() + payload.len() <= LONGEST;
        if !self.open.as_ref().is_some_and(fits) {
            self.ship();
            self.open = self.ring.spare.pop();
        }
        let Some(Batch { bytes, letters }) = &mut self.open else { return false };
        letters.push(Letter { flow, via_port, bytes: bytes.len()..bytes.len() + payload.len() });
        bytes.extend_from_slice(payload);
        true
    }

    /// Says whether the reader now has everything. If not, call it again soon.
    pub fn flush(&mut self) -> bool {
        if self.open.is_some() && self.ring.full.len() < BEHIND {
            self.ship();
        }
        self.open.is_none()
    }

    /// Whether a few more batches would fill the ring.
    pub fn is_tight(&self) -> bool {
        self.ring.spare.len() < BATCHES / 4
    }

    fn ship(&mut self) {
        // Each queue has room for all batches.
        drop(self.open.take().map(|batch| self.ring.full.push(batch)));
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.ship();
    }
}

pub struct Reader {
    ring: Arc<Ring>,
    open: Option<Batch>,
    taken: usize,
}

impl Reader {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.open.is_none() && self.ring.full.is_empty()
    }

    /// Lends `read` up to `most` of the oldest messages, and says how many.
    pub fn take(&mut self, most: usize, read: impl FnOnce(&mut dyn Iterator<Item = Datagram<'_>>)) -> usize {
        let Some(mut batch) = self.open.take().or_else(|| self.ring.full.pop()) else { return 0 };
        let count = most.min(batch.letters.len() - self.taken);
        read(&mut batch.letters[self.taken..][..count].iter().map(|letter| Datagram {
            flow: letter.flow,
            via_port: letter.via_port,
            payload: &batch.bytes[letter.bytes.clone()],
            ..Datagram::default()
        }));
        self.taken += count;
        if self.taken < batch.letters.len() {
            self.open = Some(batch);
        } else {
            self.taken = 0;
            batch.bytes.clear();
            batch.letters.clear();
            drop(self.ring.spare.push(batch));
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stalled_reader_finds_thousands_of_messages_in_order_though_each_was_flushed() {
        let ring = Ring::new(1);
        let (mut writer, mut reader) = (ring.writer(), ring.reader());
        let write = |number: &u16| {
            let fits =
                writer.push(&Datagram { payload: &[0; 600], via_port: *number, ..Datagram::default() });
            writer.flush();
            fits
        };
        let written: Vec<u16> = (0..u16::MAX).filter(write).collect();
        let mut read = Vec::new();
        while reader.take(7, |messages| read.extend(messages.map(|message| message.via_port))) > 0 {}
        assert!((3000..4000).contains(&written.len()), "{}", written.len());
        assert_eq!(read, written);
        assert!(writer.push(&Datagram { payload: &[0; LONGEST], ..Datagram::default() }));
    }
}
