//! Splitting a message into lines.

use super::message::{Field, Index};
use super::text::is_token;
use super::{Error, Message, Name, StartLine};
use crate::simd::{self, Kernel, Vectors};

/// Holds the places of one message's headers. Keep one and use it again.
#[derive(Debug)]
pub struct Parser {
    index: Index,
}

impl Default for Parser {
    fn default() -> Self {
        Self::new()
    }
}

impl Parser {
    /// A parser that has allocated nothing.
    pub fn new() -> Self {
        Self { index: Index::new() }
    }

    /// A parser that will never allocate again, whatever it is given.
    pub(crate) fn preallocated() -> Self {
        let mut parser = Self::new();
        parser.index.grow();
        parser
    }

    /// Splits one message, as a datagram holds it. Empty lines before it are skipped (RFC 3261 §7.5).
    #[inline]
    pub fn parse<'a>(&'a mut self, bytes: &'a [u8]) -> Result<Message<'a>, Error> {
        let bytes = bytes.trim_ascii_start();
        if bytes.len() > usize::from(u16::MAX) {
            return Err(Error::TooLarge);
        }
        let first_line = loop {
            match simd::dispatch(Split { bytes, index: &mut self.index }) {
                Err(Error::TooLarge) if self.index.grow() => {}
                outcome => break outcome?,
            }
        };
        let (start, fault) = StartLine::parse(&bytes[..first_line])?;
        Ok(Message { bytes, start, start_fault: fault, index: &self.index })
    }
}

struct Split<'a> {
    bytes: &'a [u8],
    index: &'a mut Index,
}

impl Kernel for Split<'_> {
    /// The length of the first line, with its line end.
    type Output = Result<usize, Error>;

    #[inline(always)]
    fn run(self, vectors: impl Vectors) -> Self::Output {
        let Self { bytes, index } = self;
        let mut lines = Lines::new(bytes, vectors);
        let first_line = lines.next_end();
        let (fields, mut count, mut start) = (&mut index.room[..], 0, first_line);
        let body = loop {
            let rest = &bytes[start..];
            let plain = match rest.first_chunk() {
                Some(window) => Name::starting(window, vectors),
                None => None,
            };
            let (name, colon) = match (plain, rest) {
                (Some(plain), _) => plain,
                (None, [b'\r', b'\n', ..]) => break Some(start + 2),
                (None, [b'\n', ..]) => break Some(start + 1),
                (None, []) => break None,
                // A line that starts with white space continues the header (RFC 3261 §7.3.1).
                (None, [b' ' | b'\t', ..]) if count > 0 => {
                    start = lines.next_end();
                    fields[count - 1].end = start as u16;
                    continue;
                }
                (None, _) => unusual_name(rest),
            };
            let end = lines.next_end();
            *fields.get_mut(count).ok_or(Error::TooLarge)? =
                Field { name, start: start as u16, colon: (start + colon) as u16, end: end as u16 };
            (count, start) = (count + 1, end);
        };
        if lines.bare_crs != 0 || bytes.ends_with(b"\r") {
            break_at_bare_crs(bytes, first_line, &mut fields[..count])?;
        }
        index.finish(count, start, body);
        Ok(first_line)
    }
}

/// The next hop might take a bare CR for a line end, and see a header that we did not.
#[cold]
fn break_at_bare_crs(bytes: &[u8], first_line: usize, fields: &mut [Field]) -> Result<(), Error> {
    let has_one = |line: &[u8]| memchr::memchr_iter(b'\r', line).any(|at| line.get(at + 1) != Some(&b'\n'));
    for field in fields.iter_mut().filter(|field| has_one(&bytes[field.start.into()..field.end.into()])) {
        field.name = Name::Broken;
    }
    if has_one(&bytes[..first_line]) { Err(Error::StartLine) } else { Ok(()) }
}

/// Reads a name that is compact, long, near the end, has rare characters, or has space before its colon.
pub(super) fn unusual_name(line: &[u8]) -> (Name, usize) {
    let len = line.iter().take_while(|byte| is_token(**byte)).count();
    let colon = len + line[len..].iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
    if len > 0 && line.get(colon) == Some(&b':') {
        (Name::of(&line[..len]), colon)
    } else {
        (Name::Broken, 0)
    }
}

const BLOCK: usize = 64;

/// Finds line ends a block at a time, so that the search for one does not wait for the last.
struct Lines<'a, V> {
    bytes: &'a [u8],
    vectors: V,
    block: usize,
    /// The block's line feeds that `next_end` has not yet passed.
    feeds: u64,
    /// 1 if the block ends with a CR.
    open_cr: u64,
    /// Not zero if, in the blocks so far, another byte than LF follows a CR.
    bare_crs: u64,
}

impl<'a, V: Vectors> Lines<'a, V> {
    #[inline(always)]
    fn new(bytes: &'a [u8], vectors: V) -> Self {
        let mut lines = Self { bytes, vectors, block: 0, feeds: 0, open_cr: 0, bare_crs: 0 };
        lines.scan();
        lines
    }

    /// The place after the next LF, or the end.
    #[inline(always)]
    fn next_end(&mut self) -> usize {
        while self.feeds == 0 {
            if self.block + BLOCK >= self.bytes.len() {
                return self.bytes.len();
            }
            self.block += BLOCK;
            self.scan();
        }
        let at = self.block + self.feeds.trailing_zeros() as usize;
        self.feeds &= self.feeds - 1;
        at + 1
    }

    #[inline(always)]
    fn scan(&mut self) {
        let rest = &self.bytes[self.block..];
        let mut padded;
        let block: &[u8; BLOCK] = match rest.first_chunk() {
            Some(block) => block,
            None => {
                padded = [0; BLOCK];
                padded[..rest.len()].copy_from_slice(rest);
                &padded
            }
        };
        let (vectors, (halves, _)) = (self.vectors, block.as_chunks());
        let cr =
            u64::from(vectors.equal(&halves[0], b'\r')) | u64::from(vectors.equal(&halves[1], b'\r')) << 32;
        self.feeds =
            u64::from(vectors.equal(&halves[0], b'\n')) | u64::from(vectors.equal(&halves[1], b'\n')) << 32;
        self.bare_crs |= (cr << 1 | self.open_cr) & !self.feeds;
        self.open_cr = cr >> 63;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn names(text: &str) -> Vec<Name> {
        Parser::new().parse(text.as_bytes()).unwrap().headers().map(|header| header.known()).collect()
    }

    #[test]
    fn names_are_known_in_any_case_and_form_and_at_any_distance_from_the_end() {
        for tail in ["", &"x".repeat(40)] {
            let text =
                format!("BYE sip:a SIP/2.0\r\ncALL-id: 1\r\nV: 2\r\nTo \t: 3\r\nTox: 4\r\nTa:\r\n\r\n{tail}");
            assert_eq!(names(&text), [Name::CallId, Name::Via, Name::To, Name::Other, Name::Other]);
        }
    }

    #[test]
    fn a_folded_header_is_one_header() {
        let mut parser = Parser::new();
        let message = parser.parse(b"BYE sip:a SIP/2.0\nSubject: a\r\n\tb \r\nl: 2\n\n\0\xffmore").unwrap();
        assert_eq!(message.header("s"), Some(&b"a\r\n\tb"[..]));
        assert_eq!(message.body(), b"\0\xff");
    }

    #[test]
    fn a_bare_cr_breaks_its_line_wherever_the_blocks_end() {
        for pad in 0..130 {
            let pad = "x".repeat(pad);
            let text =
                format!("BYE sip:a SIP/2.0\r\nTo: {pad}\r\nAb: 1\rP-Asserted-Identity: a\r\nVia: 2\r\n\r\n");
            assert_eq!(names(&text), [Name::To, Name::Broken, Name::Via]);
        }
    }

    #[test]
    fn limits_are_exact() {
        let with = |headers| format!("BYE sip:a SIP/2.0\r\n{}\r\n", "a: b\r\n".repeat(headers));
        assert_eq!(names(&with(512)).len(), 512);
        assert_eq!(Parser::new().parse(with(513).as_bytes()).err(), Some(Error::TooLarge));
        let mut longest = b"BYE sip:a SIP/2.0\r\nTo: ".to_vec();
        longest.resize(65_535, b'x');
        assert_eq!(Parser::new().parse(&longest).unwrap().header("To").map(<[u8]>::len), Some(65_512));
        longest.push(b'x');
        assert_eq!(Parser::new().parse(&longest).err(), Some(Error::TooLarge));
    }

    proptest! {
        #[test]
        fn the_lines_cover_the_message_and_nothing_panics(head in "((Via|t|l|CSeq|x)?[ :]{0,2}[a-c;,<\"\\\\ 1]{0,40}[\r\n]{0,2}){0,12}") {
            let text = format!("BYE sip:a SIP/2.0\r\n{head}");
            let mut parser = Parser::new();
            let message = parser.parse(text.as_bytes()).unwrap();
            let lines: Vec<u8> = message.headers().flat_map(|header| header.line().to_vec()).collect();
            prop_assert!(head.as_bytes().starts_with(&lines));
            prop_assert!(matches!(head.as_bytes()[lines.len()..], [] | [b'\n', ..] | [b'\r', b'\n', ..]));
            prop_assert!(message.validate().is_err());
        }
    }
}
