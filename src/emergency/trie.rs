//! Every emergency number with every prefix, as a trie: most other numbers leave it within four keys.

use super::dialled::{LONGEST_DIALLED, is_separator, next_decoded};
use super::{Caller, Screening};

/// The keys that a number can hold. A key's symbol is its place here.
const KEYS: &[u8] = b"0123456789+*#";

// The other symbols of triage.
const SEPARATOR: u8 = KEYS.len() as u8;
const MAY_END: u8 = SEPARATOR + 1;
const OTHER: u8 = SEPARATOR + 2;

/// An *opening* is the first symbols of a number, four bits each.
const OPENING_LENGTH: usize = 4;
const OPENINGS: usize = 1 << (4 * OPENING_LENGTH);

/// Triage does not look for `user=dialstring`, so it takes every URI for one.
const SYMBOLS: [u8; 256] = {
    let mut symbols = [OTHER; 256];
    let mut byte = 0;
    while byte < symbols.len() {
        symbols[byte] = match (byte as u8).to_ascii_uppercase() {
            digit @ b'0'..=b'9' => digit - b'0',
            b'+' => 10,
            b'*' | b'E' => 11,
            b'#' | b'F' => 12,
            // Like a separator, an escape shifts the keys after it, so an opening cannot rule it out.
            b'%' => SEPARATOR,
            b'@' | b';' | b':' | b'>' | b' ' | b'\t' | b'\r' | b'\n' | b'P' | b'X' => MAY_END,
            other if is_separator(other) => SEPARATOR,
            _ => OTHER,
        };
        byte += 1;
    }
    symbols
};

/// One cache line.
#[derive(Clone, Debug, Default)]
#[repr(align(64))]
struct Node {
    /// By symbol. 0 is no way on, since nothing leads back to the root.
    next: [u32; KEYS.len()],
    /// The value of the number that ends here, by [`Caller`].
    value: [Option<u16>; 2],
}

#[derive(Clone, Debug)]
pub struct Trie {
    nodes: Vec<Node>,
    /// A bit for each opening that may lead to a number. Each step in the trie waits for the one before,
    /// while the symbols of an opening are looked up side by side.
    openings: Box<[u64; OPENINGS / 64]>,
    /// The keys of the longest number.
    longest: usize,
}

impl Default for Trie {
    fn default() -> Self {
        Self { nodes: vec![Node::default()], openings: Box::new([0; OPENINGS / 64]), longest: 0 }
    }
}

fn symbol(key: u8) -> Option<usize> {
    KEYS.iter().position(|&known| known == key)
}

impl Trie {
    /// Adds a number for these callers. Where they have it already, the earlier value stays.
    pub fn insert(&mut self, number: &str, callers: &[Caller], value: u16) {
        let mut at = 0;
        for symbol in number.bytes().filter_map(symbol) {
            if self.nodes[at].next[symbol] == 0 {
                self.nodes[at].next[symbol] = self.nodes.len() as u32;
                self.nodes.push(Node::default());
            }
            at = self.nodes[at].next[symbol] as usize;
        }
        for &caller in callers {
            self.nodes[at].value[caller as usize].get_or_insert(value);
        }

        self.longest = self.longest.max(number.len());
        let ended = [number.as_bytes(), b"@"].concat();
        self.allow_openings(&ended);
        for length in 0..ended.len().min(OPENING_LENGTH) {
            self.allow_openings(&[&ended[..length], b"-"].concat());
        }
    }

    /// Sets the bits of all openings that agree with `start` as far as it goes.
    fn allow_openings(&mut self, start: &[u8]) {
        let start = &start[..start.len().min(OPENING_LENGTH)];
        let free_bits = 4 * (OPENING_LENGTH - start.len());
        let first = opening(start) << free_bits;
        if !self.allows(first) {
            (first..first + (1 << free_bits)).for_each(|bit| self.openings[bit / 64] |= 1 << (bit % 64));
        }
    }

    #[inline]
    fn allows(&self, opening: usize) -> bool {
        self.openings[opening % OPENINGS / 64] >> (opening % 64) & 1 == 1
    }

    /// The value of the number that is all of `keys`.
    pub fn find(&self, mut keys: impl Iterator<Item = u8>, caller: Caller) -> Option<usize> {
        let end = keys.try_fold(&self.nodes[0], |node, key| self.child(node, symbol(key)?))?;
        end.value[caller as usize].map(usize::from)
    }

    /// Whether the number at the start of `text` may be in here, for any caller.
    #[inline(always)]
    pub fn may_match(&self, text: &[u8]) -> bool {
        self.may_open(text) && self.walk(text)
    }

    /// Follows a number without escapes or dial-string letters for a few bytes. If that is one of the caller's,
    /// `screen_end` judges what comes after it.
    #[inline(always)]
    pub fn screen(
        &self,
        text: &[u8],
        caller: Caller,
        screen_end: impl FnOnce(&[u8]) -> Screening,
    ) -> Screening {
        const MOST_STEPS: usize = 12;
        if !self.may_open(text) {
            return Screening::Ordinary;
        }
        let mut node = &self.nodes[0];
        for at in 0..MOST_STEPS {
            let byte = text.get(at).copied().unwrap_or(b' ');
            match SYMBOLS[usize::from(byte)] {
                OTHER => return Screening::Ordinary,
                MAY_END if node.value[caller as usize].is_none() => return Screening::Ordinary,
                key if key < SEPARATOR => match self.child(node, key.into()) {
                    Some(_) if byte.is_ascii_alphabetic() => break,
                    Some(child) => node = child,
                    None => return Screening::Ordinary,
                },
                _ if byte == b'%' || byte.is_ascii_alphabetic() => break,
                MAY_END => return screen_end(&text[at..]),
                _ => {}
            }
        }
        Screening::Undecided
    }

    #[inline(always)]
    fn may_open(&self, text: &[u8]) -> bool {
        !self.is_too_long(text)
            && text.first_chunk::<OPENING_LENGTH>().is_none_or(|start| self.allows(opening(start)))
    }

    /// A subscriber's number shows itself by seven digits after its first byte.
    #[inline(always)]
    fn is_too_long(&self, text: &[u8]) -> bool {
        const ONES: u64 = u64::MAX / 255;
        let Some(start @ [first, ..]) = text.first_chunk::<8>() else { return false };
        let values = (u64::from_le_bytes(*start) ^ (0x30 * ONES)) >> 8;
        let are_digits = (values | values.wrapping_add(6 * ONES)) & (0xf0 * ONES) == 0;
        are_digits && *first != b'%' && self.longest < 7
    }

    fn walk(&self, mut text: &[u8]) -> bool {
        let mut node = &self.nodes[0];
        for _ in 0..=LONGEST_DIALLED {
            let symbol;
            (symbol, text) = next_symbol(text);
            match symbol {
                ..SEPARATOR => match self.child(node, symbol.into()) {
                    Some(child) => node = child,
                    None => return false,
                },
                SEPARATOR => {}
                MAY_END => return node.value[Caller::Unregistered as usize].is_some(),
                _ => return false,
            }
        }
        false
    }

    #[inline]
    fn child(&self, node: &Node, symbol: usize) -> Option<&Node> {
        match node.next[symbol] {
            0 => None,
            index => self.nodes.get(index as usize),
        }
    }
}

#[inline]
fn opening(start: &[u8]) -> usize {
    start.iter().fold(0, |bits, &byte| bits << 4 | usize::from(SYMBOLS[usize::from(byte)]))
}

fn next_symbol(text: &[u8]) -> (u8, &[u8]) {
    match next_decoded(text) {
        None => (MAY_END, text),
        Some((b'%', rest)) => (OTHER, rest),
        Some((byte, rest)) => (SYMBOLS[usize::from(byte)], rest),
    }
}
