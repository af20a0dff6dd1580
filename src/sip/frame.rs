//! Where one message ends on a stream, and the next begins (RFC 3261 §18.3).
//!
//! This needs less of a message than the parser does, so one that is refused there spares its connection.

use super::parser::unusual_name;
use super::{Name, number};
use crate::simd::{self, Needle, Vectors, Window};

/// Lines that start like a Content-Length. No real message has more than a few.
const MOST_LENGTHS: u8 = 8;

/// What the bytes at the front of a stream are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame {
    /// So many bytes between messages, with so many double CRLFs that want an answer (RFC 5626 §4.4.1).
    Gap {
        len: usize,
        pings: usize,
    },
    Message {
        len: usize,
    },
    Incomplete,
    /// A head of this length whose Content-Length is wrong or too large, or with 0 one that never ends.
    /// Nothing after it can be trusted.
    Broken {
        head: usize,
    },
}

/// Remembers how far it has looked, so that a message which trickles in is still read only once.
#[derive(Debug, Default)]
pub struct Framer {
    /// No empty line starts before this place.
    searched: usize,
    /// The length of the message, once its head is whole.
    len: Option<usize>,
    /// A line end has come since the last message or ping.
    half_ping: bool,
}

impl Framer {
    /// After a gap or a message, the next call must get the bytes that follow it.
    #[inline]
    pub fn next(&mut self, bytes: &[u8], longest: usize) -> Frame {
        let gap = simd::blank(bytes);
        if gap > 0 {
            let ends = memchr::memchr_iter(b'\n', &bytes[..gap]).count() + usize::from(self.half_ping);
            self.half_ping = ends % 2 == 1;
            return Frame::Gap { len: gap, pings: ends / 2 };
        }
        let len = match self.len {
            Some(len) => len,
            None => {
                let Some(head) = self.head_len(&bytes[..bytes.len().min(longest)]) else {
                    return if bytes.len() < longest { Frame::Incomplete } else { Frame::Broken { head: 0 } };
                };
                match body_len(bytes.split_at(head)) {
                    Some(body) if body <= longest - head => head + body,
                    _ => return Frame::Broken { head },
                }
            }
        };
        if bytes.len() < len {
            self.len = Some(len);
            return Frame::Incomplete;
        }
        *self = Self::default();
        Frame::Message { len }
    }

    fn head_len(&mut self, bytes: &[u8]) -> Option<usize> {
        let from = std::mem::replace(&mut self.searched, bytes.len().saturating_sub(2));
        let feed = simd::find_map(&bytes[from..], EmptyLine, |at| Some(from + at));
        let end = feed.map(|at| at + if bytes[at + 1] == b'\n' { 2 } else { 3 });
        // The needle has three bytes, so it misses two bare line feeds at the very end.
        end.or(bytes.ends_with(b"\n\n").then_some(bytes.len()))
    }
}

/// A line feed, and then a line end.
struct EmptyLine;

impl Needle for EmptyLine {
    const LEN: usize = 3;

    #[inline(always)]
    fn starts<'a, V: Vectors>(&self, vectors: V, at: impl Fn(usize) -> &'a Window) -> V::Lanes {
        let crlf = vectors.like(at(1), 0xff, b'\r') & vectors.like(at(2), 0xff, b'\n');
        vectors.like(at(0), 0xff, b'\n') & (vectors.like(at(1), 0xff, b'\n') | crlf)
    }
}

/// A line that starts with `c` and has `-le` where Content-Length has it, or starts with `l` and then no letter.
struct LengthLine;

impl Needle for LengthLine {
    const LEN: usize = 11;

    #[inline(always)]
    fn starts<'a, V: Vectors>(&self, vectors: V, at: impl Fn(usize) -> &'a Window) -> V::Lanes {
        let end = vectors.like(at(8), 0xff, b'-')
            & vectors.like(at(9), 0xdf, b'L')
            & vectors.like(at(10), 0xdf, b'E');
        let compact = vectors.like(at(1), 0xdf, b'L') & vectors.like(at(2), 0xc4, 0);
        vectors.like(at(0), 0xff, b'\n') & (vectors.like(at(1), 0xdf, b'C') & end | compact)
    }
}

/// None if a Content-Length is no number, two of them differ, or there are too many (RFC 4475 §3.1.2.3, §3.3.9).
fn body_len((head, rest): (&[u8], &[u8])) -> Option<usize> {
    let (mut stated, mut lines) = (None, 0);
    let mut is_wrong = |at: usize| {
        lines += 1;
        if lines > MOST_LENGTHS {
            return Some(());
        }
        let len = number(content_length(&head[at + 1..])?);
        (len.is_none() || stated.replace(len).is_some_and(|earlier| earlier != len)).then_some(())
    };
    // The needle does not fit into the last bytes, where a compact header does.
    let mut last_lines =
        (head.len().saturating_sub(LengthLine::LEN - 1)..head.len()).filter(|at| head[*at] == b'\n');
    let wrong = simd::find_map(head, LengthLine, &mut is_wrong)
        .or_else(|| last_lines.find_map(|at| content_length(&head[at + 1..]).and_then(|_| is_wrong(at))));
    // The header is mandatory, but a caller who has left it out is still heard.
    let guess = || {
        let line = &rest[..memchr::memchr(b'\n', rest).unwrap_or(0)];
        let is_body = !line.trim_ascii().is_empty() && memchr::memmem::find(line, b"SIP/2.0").is_none();
        if is_body { rest.len() } else { 0 }
    };
    wrong.is_none().then(|| stated.flatten().map_or_else(guess, |len| len as usize))
}

#[inline]
fn content_length(line: &[u8]) -> Option<&[u8]> {
    let may_be = matches!(line, [b'c' | b'C', _, _, _, _, _, _, b'-', b'l' | b'L', ..] | [b'l' | b'L', ..]);
    let (_, colon) = may_be.then(|| unusual_name(line)).filter(|(name, _)| *name == Name::ContentLength)?;
    let value = line[colon + 1..].trim_ascii_start();
    Some(value[..memchr::memchr(b'\n', value).unwrap_or(value.len())].trim_ascii_end())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const LONGEST: usize = 200;

    /// Feeds a stream in pieces. A ping shows as `ping`, and the end of a broken stream as `broken`.
    fn frames(stream: &str, piece: usize) -> Vec<&str> {
        let (mut framer, mut found, mut start) = (Framer::default(), Vec::new(), 0);
        for end in (piece..stream.len()).step_by(piece).chain([stream.len()]) {
            loop {
                start += match framer.next(&stream.as_bytes()[start..end], LONGEST) {
                    Frame::Gap { len, pings } => (len, found.extend(["ping"].repeat(pings))).0,
                    Frame::Message { len } => (len, found.push(&stream[start..start + len])).0,
                    Frame::Incomplete => break,
                    Frame::Broken { .. } => return [found, vec!["broken"]].concat(),
                };
            }
        }
        found
    }

    #[test]
    fn messages_and_pings_are_found_wherever_the_segments_end() {
        let messages = [
            "BYE sip:a SIP/2.0\r\nContent-Length: 6\r\n\r\n\r\n\r\nl:",
            "SIP/2.0 200 OK\nL :\n 2 \ncontent-length: 02\n\nab",
            "ACK sip:a SIP/2.0\r\nLocation: 9\r\nContent-Language: 9\r\nX: l: 9\r\n\r\n",
        ];
        let [a, b, c] = messages;
        let stream = format!("\r\n{a}\r\n\r\n{b}\r\n{c}{a}\r\n\r\n\r\n\r\n");
        for piece in 1..=stream.len() {
            assert_eq!(frames(&stream, piece), [a, "ping", b, c, a, "ping", "ping"], "in pieces of {piece}");
        }
    }

    #[test]
    fn a_body_without_a_length_is_what_came_with_its_head() {
        let invite = "INVITE urn:service:sos SIP/2.0\r\n\r\nv=0\r\ns=-\r\n";
        assert_eq!(frames(invite, LONGEST), [invite]);
    }

    #[test]
    fn a_wrong_length_or_an_endless_head_breaks_the_stream() {
        for header in [
            "l: -1",
            "l:",
            "l: 1 2",
            "l: 1\r\nl: 2",
            "l: 99999999999",
            "l: 200",
            &["l: 0"; 9].join("\n"),
            &"a: b\r\n".repeat(40),
        ] {
            assert_eq!(frames(&format!("BYE sip:a SIP/2.0\r\n{header}\r\n\r\n"), 7), ["broken"], "{header}");
        }
        let longest = format!("BYE sip:a SIP/2.0\r\nl: 171\r\n\r\n{}", "x".repeat(171));
        assert_eq!((longest.len(), frames(&longest, 7)), (LONGEST, vec![&longest[..]]));
    }

    proptest! {
        #[test]
        fn the_parser_finds_the_same_end(stream in "(BYE sip:a SIP/2[.]0\r?\n((l|Content-Length|To)[ ]?: ?[0-9]\r?\n){1,2}\r?\n[a\r\n]{0,9}){1,3}", piece in 1..99usize) {
            for frame in frames(&stream, piece) {
                if let Ok(message) = crate::sip::Parser::new().parse(frame.as_bytes()) {
                    prop_assert_eq!(message.before_body().len() + message.body().len(), frame.len());
                }
            }
        }
    }
}
