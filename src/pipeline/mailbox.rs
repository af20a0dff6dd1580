//! Bounded rings between the workers and the control thread. Buffers go round, so nobody allocates.

use crossbeam::queue::ArrayQueue;

use super::Urgency;

const SMALL: usize = 4096;
/// Any datagram, and the Request-URI that it had.
const LARGE: usize = 68 << 10;

struct Letter<T> {
    note: T,
    bytes: Vec<u8>,
}

/// Carries notes, each with a copy of a message.
pub struct Mailbox<T> {
    letters: ArrayQueue<Letter<T>>,
    /// Empty buffers: many small ones, and a few that hold any datagram.
    spare: [ArrayQueue<Vec<u8>>; 2],
}

impl<T> Mailbox<T> {
    pub fn new(letters: usize) -> Self {
        let buffers = |count: usize, size| {
            let spare = ArrayQueue::new(count);
            // Filled with something, so that their pages are resident before a flood needs them.
            (0..count).for_each(|_| drop(spare.push(vec![1; size])));
            spare
        };
        let large = letters.div_ceil(32);
        Self {
            letters: ArrayQueue::new(letters + large),
            spare: [buffers(letters, SMALL), buffers(large, LARGE)],
        }
    }

    /// Copies the parts of a message in, and says whether there was room. It never waits.
    #[must_use]
    pub fn post(&self, note: T, parts: &[&[u8]]) -> bool {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let spare = &self.spare[usize::from(len > SMALL)];
        let Some(mut bytes) = (len <= LARGE).then(|| spare.pop()).flatten() else { return false };
        bytes.clear();
        parts.iter().for_each(|part| bytes.extend_from_slice(part));
        self.letters.push(Letter { note, bytes }).is_ok()
    }

    /// Like `post`, but leaves half of the room to emergencies.
    #[must_use]
    pub fn post_as(&self, urgency: Urgency, note: T, bytes: &[u8]) -> bool {
        (urgency == Urgency::Emergency || self.fill() < 0.5) && self.post(note, &[bytes])
    }

    /// Lends the oldest letter to `read`.
    pub fn take<R>(&self, read: impl FnOnce(T, &[u8]) -> R) -> Option<R> {
        let Letter { note, bytes } = self.letters.pop()?;
        let result = read(note, &bytes);
        drop(self.spare[usize::from(bytes.capacity() > SMALL)].push(bytes));
        Some(result)
    }

    pub fn len(&self) -> usize {
        self.letters.len()
    }

    pub fn fill(&self) -> f64 {
        self.letters.len() as f64 / self.letters.capacity() as f64
    }
}
