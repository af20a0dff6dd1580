//! SIP over TCP (RFC 3261 §18.3), from streams that may lack their start, or any other segment.

use std::collections::HashMap;
use std::ops::ControlFlow::{self, Continue};

use memchr::memchr;

use super::{Found, Path, Place, Sink, Stamp, starts_message};
use crate::net::tcp::{ACK, SYN, Segment};
use crate::sip::{self, Name, Parser};

const MOST_STREAMS: usize = 1 << 16;
const MOST_HELD: usize = 64 << 20;
/// With more segments than this behind a gap, the capture has missed what belongs there.
const MOST_EARLY: usize = 64;
/// A sequence number further off than this belongs to a new connection between the same ports.
const WINDOW: u32 = 1 << 24;
const LONGEST_START_LINE: usize = 4096;
/// One more than the parser takes, so that a longer message is reported as too large.
const LONGEST: usize = 1 << 16;

#[derive(Default)]
pub struct Streams {
    open: HashMap<Path, Stream>,
    /// The bytes in all of them.
    held: usize,
    pub unfinished: u64,
}

/// One direction of a connection.
#[derive(Default)]
struct Stream {
    first: u32,
    next: u32,
    latest: Stamp,
    /// Segments that came before their turn, nearest first.
    early: Vec<(u32, Stamp, Vec<u8>)>,
    /// Starts with a start line, or with a line that may yet become one.
    bytes: Vec<u8>,
    framing: Framing,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Framing {
    #[default]
    Seeking,
    /// No empty line starts before this place.
    Head(usize),
    /// The message has this length.
    Body(usize),
}

/// Where a stream's messages go.
struct Outlet<'a, 'b> {
    path: Path,
    sink: &'a mut Sink<'b>,
    unfinished: &'a mut u64,
}

impl Streams {
    pub fn segment(
        &mut self,
        at: Stamp,
        path: Path,
        mut segment: Segment<'_>,
        sink: &mut Sink<'_>,
    ) -> ControlFlow<()> {
        let back = Path { source: path.destination, destination: path.source, ..path };
        // From here on it is the number of the first byte.
        segment.sequence = segment.sequence.wrapping_add(segment.has(SYN).into());
        if segment.has(ACK) {
            self.with(back, sink, |stream, outlet| stream.received_up_to(segment.acknowledgment, outlet))?;
        }
        if segment.payload.is_empty() && !segment.has(SYN) {
            return Continue(());
        }
        let is_another = |stream: &Stream| match segment.has(SYN) {
            false => distance(stream.next, segment.sequence).unsigned_abs() > WINDOW,
            true => stream.first != segment.sequence,
        };
        if self.open.get(&path).is_some_and(is_another) {
            self.close(path, sink)?;
        }
        let new = || Stream { first: segment.sequence, next: segment.sequence, ..Stream::default() };
        self.open.entry(path).or_insert_with(new).latest = at;
        self.with(path, sink, |stream, outlet| stream.take(at, &segment, outlet))?;
        if self.open.len() > MOST_STREAMS || self.held > MOST_HELD {
            self.close_oldest(self.open.len().div_ceil(2), sink)?;
        }
        Continue(())
    }

    pub fn close_all(&mut self, sink: &mut Sink<'_>) -> ControlFlow<()> {
        self.close_oldest(self.open.len(), sink)
    }

    fn close_oldest(&mut self, count: usize, sink: &mut Sink<'_>) -> ControlFlow<()> {
        let mut paths: Vec<_> =
            self.open.iter().map(|(path, stream)| (stream.latest.number, *path)).collect();
        paths.sort_unstable_by_key(|(latest, _)| *latest);
        paths.into_iter().take(count).try_for_each(|(_, path)| self.close(path, sink))
    }

    fn close(&mut self, path: Path, sink: &mut Sink<'_>) -> ControlFlow<()> {
        let Some(mut stream) = self.open.remove(&path) else { return Continue(()) };
        self.held -= stream.held();
        let mut outlet = Outlet { path, sink, unfinished: &mut self.unfinished };
        while !stream.early.is_empty() {
            stream.skip_gap(&mut outlet)?;
        }
        stream.abandon(&mut outlet);
        Continue(())
    }

    fn with(
        &mut self,
        path: Path,
        sink: &mut Sink<'_>,
        act: impl FnOnce(&mut Stream, &mut Outlet<'_, '_>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let Some(stream) = self.open.get_mut(&path) else { return Continue(()) };
        self.held -= stream.held();
        let flow = act(stream, &mut Outlet { path, sink, unfinished: &mut self.unfinished });
        self.held += stream.held();
        flow
    }
}

fn distance(from: u32, to: u32) -> i32 {
    to.wrapping_sub(from) as i32
}

impl Stream {
    fn held(&self) -> usize {
        self.bytes.capacity() + self.early.iter().map(|(.., data)| data.len()).sum::<usize>()
    }

    fn take(&mut self, at: Stamp, segment: &Segment<'_>, outlet: &mut Outlet<'_, '_>) -> ControlFlow<()> {
        let place = self.early.partition_point(|(other, ..)| distance(*other, segment.sequence) >= 0);
        self.early.insert(place, (segment.sequence, at, segment.payload.to_vec()));
        self.advance(at, outlet)?;
        if self.early.len() > MOST_EARLY { self.skip_gap(outlet) } else { Continue(()) }
    }

    /// What the other end has received will not be sent again, so the capture has missed it.
    fn received_up_to(&mut self, acknowledged: u32, outlet: &mut Outlet<'_, '_>) -> ControlFlow<()> {
        while self.early.first().is_some_and(|(sequence, ..)| distance(*sequence, acknowledged) >= 0) {
            self.skip_gap(outlet)?;
        }
        Continue(())
    }

    fn skip_gap(&mut self, outlet: &mut Outlet<'_, '_>) -> ControlFlow<()> {
        let Some(&(sequence, at, _)) = self.early.first() else { return Continue(()) };
        self.abandon(outlet);
        self.next = sequence;
        self.advance(at, outlet)
    }

    fn abandon(&mut self, outlet: &mut Outlet<'_, '_>) {
        *outlet.unfinished += u64::from(std::mem::take(&mut self.framing) != Framing::Seeking);
        self.bytes.clear();
    }

    /// Takes up the segments whose turn has come, less what was there already.
    fn advance(&mut self, mut at: Stamp, outlet: &mut Outlet<'_, '_>) -> ControlFlow<()> {
        while self.early.first().is_some_and(|(sequence, ..)| distance(*sequence, self.next) >= 0) {
            let (sequence, its_own, data) = self.early.remove(0);
            let new = data.get(distance(sequence, self.next) as usize..).unwrap_or_default();
            self.next = self.next.wrapping_add(new.len() as u32);
            at = if its_own.number > at.number { its_own } else { at };
            // The tail of a message whose start is missing need not end in a line end.
            let may_be_method = self.bytes.iter().all(u8::is_ascii_uppercase);
            if self.framing == Framing::Seeking && !may_be_method && has_whole_start_line(new) {
                self.bytes.clear();
            }
            self.bytes.extend_from_slice(new);
            self.deliver(at, outlet)?;
        }
        Continue(())
    }

    fn deliver(&mut self, at: Stamp, outlet: &mut Outlet<'_, '_>) -> ControlFlow<()> {
        let mut rest = &self.bytes[..];
        loop {
            self.framing = match self.framing {
                Framing::Seeking => match memchr(b'\n', rest) {
                    Some(end) if starts_message(rest) => Framing::Head(end),
                    Some(end) => {
                        rest = &rest[end + 1..];
                        continue;
                    }
                    None => {
                        rest = if rest.len() > LONGEST_START_LINE { &[] } else { rest };
                        break;
                    }
                },
                Framing::Head(searched) => match head_len(rest, searched) {
                    Some(len) => Framing::Body((len + body_len(&rest[..len])).min(LONGEST)),
                    None if rest.len() >= LONGEST => Framing::Body(LONGEST),
                    None => {
                        self.framing = Framing::Head(rest.len().saturating_sub("\n\r".len()));
                        break;
                    }
                },
                Framing::Body(len) => {
                    let Some((bytes, after)) = rest.split_at_checked(len) else { break };
                    (outlet.sink)(Found { place: Place::Frame(at, outlet.path), bytes })?;
                    rest = after;
                    Framing::Seeking
                }
            };
        }
        if rest.len() < self.bytes.len() {
            self.bytes = rest.to_vec();
        }
        Continue(())
    }
}

/// Rather than the second half of one, which has fewer words.
fn has_whole_start_line(bytes: &[u8]) -> bool {
    let line = &bytes[..memchr(b'\n', bytes).unwrap_or(bytes.len())];
    starts_message(line) && memchr::memchr_iter(b' ', line).nth(1).is_some()
}

/// Up to the end of the first empty line after `from`.
fn head_len(bytes: &[u8], from: usize) -> Option<usize> {
    memchr::memchr_iter(b'\n', &bytes[from..]).find_map(|end| match bytes[from + end..] {
        [_, b'\n', ..] => Some(from + end + 2),
        [_, b'\r', b'\n', ..] => Some(from + end + 3),
        _ => None,
    })
}

fn body_len(head: &[u8]) -> usize {
    let mut parser = Parser::new();
    parser.parse(head).ok().and_then(|head| sip::number(head.value(Name::ContentLength)?)).unwrap_or(0)
        as usize
}
