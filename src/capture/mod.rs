//! Finding SIP messages in captures and in pasted text, in bounded memory.

mod file;
mod layers;
mod link;
pub mod pasted;
mod pcapng;
mod tcp;
mod tunnel;

use std::io::{self, Read};
use std::ops::ControlFlow;
use std::time::Duration;

use flate2::read::MultiGzDecoder;

use crate::net::Endpoint;
use crate::sip::{self, Uri};

/// Text is held whole, since its encoding and its kind show only then.
const LARGEST_TEXT: u64 = 64 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Found<'a> {
    pub place: Place,
    pub bytes: &'a [u8],
}

#[derive(Clone, Copy, Debug)]
pub enum Place {
    /// Where it starts in a text, counted from 1.
    Line(usize),
    /// The frame of a capture that completes it, and the innermost addresses.
    Frame(Stamp, Path),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Stamp {
    /// From 1, as in Wireshark.
    pub number: u64,
    /// Since 1970.
    pub time: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    pub source: Endpoint,
    pub destination: Endpoint,
    pub transport: Transport,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    Udp,
    Tcp,
}

/// Takes each message, and may end the reading.
pub type Sink<'a> = dyn FnMut(Found<'_>) -> ControlFlow<()> + 'a;

/// Reads a capture or a text, gzipped or not. Returns warnings about what it had to leave out.
pub fn read(input: impl Read, sink: &mut Sink<'_>) -> io::Result<Vec<String>> {
    match peek(input)? {
        ([0x1f, 0x8b, ..], input) => {
            let (magic, input) = peek(MultiGzDecoder::new(input))?;
            read_plain(magic, input, sink)
        }
        (magic, input) => read_plain(magic, input, sink),
    }
}

fn read_plain(magic: [u8; 4], input: impl Read, sink: &mut Sink<'_>) -> io::Result<Vec<String>> {
    if let Some(format) = file::Format::of(magic) {
        return file::read(format, input, sink);
    }
    if let [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4] | [0xfd, b'7', b'z', b'X'] | [0x28, 0xb5, 0x2f, 0xfd] = magic
    {
        return Err(io::Error::other("it is an archive; unpack it first"));
    }
    let mut text = Vec::new();
    if input.take(LARGEST_TEXT + 1).read_to_end(&mut text)? as u64 > LARGEST_TEXT {
        let limit = LARGEST_TEXT >> 20;
        return Err(io::Error::other(format!("it is no capture, and a text may have {limit} MiB at most")));
    }
    pasted::read(text, sink).map(|()| Vec::new())
}

/// The first four bytes, padded with zeros, and the input with them put back.
fn peek(mut input: impl Read) -> io::Result<([u8; 4], impl Read)> {
    let mut start = Vec::new();
    input.by_ref().take(4).read_to_end(&mut start)?;
    let magic = std::array::from_fn(|place| start.get(place).copied().unwrap_or(0));
    Ok((magic, io::Cursor::new(start).chain(input)))
}

/// Whether the first line of `bytes` is meant as SIP's, well formed or not. This is stricter than the
/// parser, which would also take HTTP or a line of prose for a faulty request.
fn starts_message(bytes: &[u8]) -> bool {
    let is_version = |word: &[u8]| match word.split_at_checked(4) {
        Some((name, [b'0'..=b'9', b'.', b'0'..=b'9'])) => name.eq_ignore_ascii_case(b"SIP/"),
        _ => false,
    };
    let line = bytes[..memchr::memchr2(b'\r', b'\n', bytes).unwrap_or(bytes.len())].trim_ascii_end();
    let mut words = line.split(|byte| matches!(byte, b' ' | b'\t'));
    match sip::request_target(line) {
        Some((_, [b':', ..])) => false,
        Some((method, target)) => {
            words.next_back().is_some_and(is_version)
                || method.iter().all(u8::is_ascii_uppercase) && is_callable(target)
        }
        None => words.next().is_some_and(is_version),
    }
}

/// Whether `text` starts like a URI that a phone can call.
fn is_callable(text: &[u8]) -> bool {
    Uri::scheme(text).is_some_and(|(scheme, _)| {
        Uri::is_sip(scheme) || scheme.eq_ignore_ascii_case(b"tel") || scheme.eq_ignore_ascii_case(b"urn")
    })
}
