//! What waits to be written on one connection. Emergency messages pass all that has not begun to leave.

use std::collections::VecDeque;

use crate::pipeline::Urgency;

/// Messages are joined up to this size, so that one write takes many.
const CHUNK: usize = 64 << 10;

/// Whole messages.
struct Chunk {
    bytes: Vec<u8>,
    urgency: Urgency,
}

#[derive(Default)]
pub struct Output {
    chunks: VecDeque<Chunk>,
    /// Of the first chunk.
    written: usize,
    /// By [`Urgency`].
    len: [usize; 2],
}

impl Output {
    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn len(&self, urgency: Urgency) -> usize {
        self.len[urgency as usize]
    }

    pub fn push(&mut self, message: &[u8], urgency: Urgency) {
        let begun = usize::from(self.written > 0);
        let place = match urgency {
            Urgency::Emergency => {
                begun + self.chunks.iter().skip(begun).take_while(|chunk| chunk.urgency == urgency).count()
            }
            Urgency::Ordinary => self.chunks.len(),
        };
        self.len[urgency as usize] += message.len();
        match place.checked_sub(1).map(|before| &mut self.chunks[before]) {
            Some(chunk) if chunk.urgency == urgency && chunk.bytes.len() + message.len() <= CHUNK => {
                chunk.bytes.extend_from_slice(message)
            }
            _ => self.chunks.insert(place, Chunk { bytes: message.to_vec(), urgency }),
        }
    }

    /// The next bytes to write.
    pub fn front(&self) -> Option<&[u8]> {
        self.chunks.front().map(|chunk| &chunk.bytes[self.written..])
    }

    pub fn advance(&mut self, written: usize) {
        self.written += written;
        if let Some(chunk) = self.chunks.pop_front_if(|chunk| chunk.bytes.len() == self.written) {
            self.len[chunk.urgency as usize] -= std::mem::take(&mut self.written);
        }
        if self.chunks.is_empty() {
            self.chunks.shrink_to(4);
        }
    }

    /// Each run of messages, with how much of it has been written.
    pub fn into_chunks(self) -> impl Iterator<Item = (Vec<u8>, usize, Urgency)> {
        let written = [self.written].into_iter().chain(std::iter::repeat(0));
        self.chunks.into_iter().zip(written).map(|(chunk, written)| (chunk.bytes, written, chunk.urgency))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn emergencies_pass_in_order_but_never_split_what_has_begun() {
        let mut output = Output::default();
        [b'a', b'b'].into_iter().for_each(|byte| output.push(&[byte; CHUNK], Urgency::Ordinary));
        output.advance(1);
        for (message, urgency) in
            [(b"1", Urgency::Emergency), (b"c", Urgency::Ordinary), (b"2", Urgency::Emergency)]
        {
            output.push(message, urgency);
        }
        let mut written = Vec::new();
        while let Some(bytes) = output.front() {
            written.extend_from_slice(bytes);
            output.advance(bytes.len());
        }
        assert_eq!(written.len(), 2 * CHUNK + 2);
        written.dedup();
        assert_eq!((&written[..], output.len), (&b"a12bc"[..], [0; 2]));
    }
}
