//! Framing on a stream: however the bytes arrive, and as the parser sees it.

use crate::sip::{Frame, Framer, Name, Parser};

/// Short, so that inputs can pass it.
const LONGEST: usize = 2000;

pub fn seeds() -> Vec<Vec<u8>> {
    super::sip::seeds().chunks(3).map(|messages| messages.join(&b"\r\n\r\n"[..])).collect()
}

pub fn check(input: &[u8]) {
    let (whole, mut parser) = (read(input, usize::MAX), Parser::new());
    let mut is_guessed = whole.broken.is_some_and(|head| is_unsized(&mut parser, head));
    for bytes in &whole.messages {
        assert!(bytes.len() <= LONGEST);
        is_guessed |= is_unsized(&mut parser, bytes);
        if let Some(message) = parser.parse(bytes).ok().filter(|message| message.validate().is_ok()) {
            let len = message.before_body().len() + message.body().len();
            assert_eq!(len, bytes.len(), "the parser and the framer end a message at different places");
        }
    }
    for step in [1, 2 + input.len() % 97] {
        let pieces = read(input, step);
        // Without a Content-Length, what has come so far decides.
        assert!(is_guessed || pieces == whole, "it reads differently in pieces of {step}");
    }
}

fn is_unsized(parser: &mut Parser, bytes: &[u8]) -> bool {
    !parser.parse(bytes).is_ok_and(|message| message.has(Name::ContentLength))
}

#[derive(Default, PartialEq)]
struct Reading<'a> {
    messages: Vec<&'a [u8]>,
    pings: usize,
    broken: Option<&'a [u8]>,
}

fn read(stream: &[u8], step: usize) -> Reading<'_> {
    let (mut framer, mut reading, mut used, mut arrived) = (Framer::default(), Reading::default(), 0, 0);
    loop {
        let bytes = &stream[used..arrived];
        match framer.next(bytes, LONGEST) {
            Frame::Gap { len, pings } => (used, reading.pings) = (used + len, reading.pings + pings),
            Frame::Message { len } => {
                reading.messages.push(&bytes[..len]);
                used += len;
            }
            Frame::Incomplete => {
                assert!(bytes.len() < LONGEST, "a connection would hold more than a message");
                if arrived == stream.len() {
                    return reading;
                }
                arrived = stream.len().min(arrived.saturating_add(step));
            }
            Frame::Broken { head } => {
                assert!(head <= bytes.len().min(LONGEST));
                return Reading { broken: Some(&bytes[..head]), ..reading };
            }
        }
    }
}
