//! Every emergency number with every prefix, as a trie: most other numbers leave it within three keys.

use super::Caller;
use super::dialled::{is_separator, next_decoded};

/// The keys that a number can hold. A key's symbol is its place here.
const KEYS: &[u8] = b"0123456789+*#";

// The other symbols of triage.
const SEPARATOR: u8 = KEYS.len() as u8;
const ESCAPE: u8 = SEPARATOR + 1;
const MAY_END: u8 = SEPARATOR + 2;
const OTHER: u8 = SEPARATOR + 3;

/// Triage reads this many characters, and leaves a longer run of separators to the full rules.
const TRIAGE_STEPS: usize = 40;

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
            b'%' => ESCAPE,
            b'@' | b';' | b':' | b' ' | b'\r' | b'\n' | b'P' | b'X' => MAY_END,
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
}

impl Default for Trie {
    fn default() -> Self {
        Self { nodes: vec![Node::default()] }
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
    }

    /// The value of the number that is all of `keys`.
    pub fn find(&self, mut keys: impl Iterator<Item = u8>, caller: Caller) -> Option<usize> {
        let end = keys.try_fold(&self.nodes[0], |node, key| self.child(node, symbol(key)?))?;
        end.value[caller as usize].map(usize::from)
    }

    /// Whether the number at the start of `text` may be in here, for any caller.
    #[inline]
    pub fn may_match(&self, mut text: &[u8]) -> bool {
        let mut node = &self.nodes[0];
        for _ in 0..TRIAGE_STEPS {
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
        true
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
fn next_symbol(text: &[u8]) -> (u8, &[u8]) {
    let Some((&byte, rest)) = text.split_first() else { return (MAY_END, text) };
    match SYMBOLS[usize::from(byte)] {
        ESCAPE => next_decoded(text).map_or((OTHER, rest), |(byte, rest)| (SYMBOLS[usize::from(byte)], rest)),
        symbol => (symbol, rest),
    }
}
