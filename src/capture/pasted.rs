//! SIP as people paste it, and what they dial.

use std::io;
use std::iter::Peekable;

use super::{Found, Place, Sink, is_callable, starts_message};
use crate::sip::{self, Name, Parser};
use crate::text;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const NO_BREAK_SPACE: &[u8] = "\u{a0}".as_bytes();
const FENCE: &[u8] = b"```";

/// Finds the messages among other lines. A text without any is a list of URIs and numbers, or else one
/// message with a broken first line.
pub fn read(bytes: Vec<u8>, sink: &mut Sink<'_>) -> io::Result<()> {
    let text = decode(bytes);
    let lines = || (1..).zip(text.split_inclusive(|byte| *byte == b'\n'));
    let filled = || lines().filter(|(_, line)| !matches!(content(line), [] | FENCE));
    let mut hand_over = |line, bytes: &[u8]| sink(Found { place: Place::Line(line), bytes });

    let Some((first, _)) = filled().next() else { return Err(io::Error::other("it is empty")) };
    if lines().any(|(_, line)| starts_message(content(line))) {
        let mut lines = lines().peekable();
        while let Some((number, line)) = lines.find(|(_, line)| starts_message(content(line))) {
            if hand_over(number, &message(line, &mut lines)).is_break() {
                break;
            }
        }
    } else if text.contains(&0) {
        return Err(io::Error::other("it is neither pcap, pcapng nor text"));
    } else if filled().find(|(_, line)| !is_comment(line)).is_some_and(|(_, line)| invite(0, line).is_some())
    {
        let _ = filled().filter(|(_, line)| !is_comment(line)).try_for_each(|(number, line)| {
            hand_over(number, &invite(number, line).unwrap_or_else(|| content(line).to_vec()))
        });
    } else {
        let _ = hand_over(first, &text);
    }
    Ok(())
}

/// `#31#112` is no comment, but a way to dial.
fn is_comment(line: &[u8]) -> bool {
    matches!(content(line), [b'#'] | [b'#', b' ', ..])
}

/// The INVITE of a phone that calls `dialled`, if that is a URI or a number. Each `call` is another call.
pub fn invite(call: usize, dialled: &[u8]) -> Option<Vec<u8>> {
    let dialled = str::from_utf8(content(dialled)).ok()?.trim_matches(['<', '>', '"']);
    let is_key = |key: char| key.is_ascii_digit() || "+*#-.() ".contains(key);
    let uri = if is_callable(dialled.as_bytes()) && !dialled.contains(char::is_control) {
        dialled.into()
    } else if dialled.contains(|key: char| key.is_ascii_digit()) && dialled.chars().all(is_key) {
        format!("tel:{}", dialled.replace(' ', "").replace('#', "%23"))
    } else {
        return None;
    };
    let invite = format!(
        "INVITE {uri} SIP/2.0\r\nVia: SIP/2.0/UDP phone.invalid;branch=z9hG4bK{call};rport\r\n\
         Max-Forwards: 70\r\nFrom: <sip:caller@phone.invalid>;tag={call}\r\nTo: <{uri}>\r\n\
         Call-ID: {call}@phone.invalid\r\nCSeq: 1 INVITE\r\nContent-Length: 0\r\n\r\n"
    );
    Some(invite.into_bytes())
}

/// SIP is bytes, and a body may be binary, so only UTF-16 is decoded.
fn decode(mut bytes: Vec<u8>) -> Vec<u8> {
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [1..=0x7f, 0, ..] | [0, 1..=0x7f, ..] = bytes[..] {
        bytes = text::decode(&bytes).content.into_bytes();
    }
    if !bytes.trim_ascii_end().contains(&b'\n') {
        bytes.iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
    }
    bytes
}

/// Takes at most `most` bytes of indentation, or of an e-mail's quoting, from a line.
fn outdent(line: &[u8], most: usize) -> &[u8] {
    let margins = [b" ", b"\t", b">", NO_BREAK_SPACE, BYTE_ORDER_MARK];
    let mut rest = line;
    while line.len() - rest.len() < most
        && let Some(shorter) = margins.iter().find_map(|margin| rest.strip_prefix(*margin))
    {
        rest = shorter;
    }
    rest
}

fn content(line: &[u8]) -> &[u8] {
    outdent(line, usize::MAX).trim_ascii_end()
}

/// Makes the message that starts with `start` what it was on the wire.
fn message<'a>(
    start: &[u8],
    lines: &mut Peekable<impl Iterator<Item = (usize, &'a [u8])> + Clone>,
) -> Vec<u8> {
    // The first header cannot be a fold, and shows the margin also where copying began at the first word.
    let margin = lines.peek().map_or(0, |(_, line)| line.len() - outdent(line, usize::MAX).len());
    let ends_it = |line: &[u8]| content(line) == FENCE || starts_message(content(line));
    let headers =
        lines.clone().map(|(_, line)| line).take_while(|line| !content(line).is_empty() && !ends_it(line));
    let is_verbatim = margin == 0 && is_as_sent(start, headers);
    let put = |out: &mut Vec<u8>, line: &[u8]| {
        let line = outdent(line, margin);
        if is_verbatim && line.ends_with(b"\n") {
            return out.extend(line);
        }
        out.extend(
            line.iter()
                .take(line.len() - line.iter().rev().take_while(|byte| b"\r\n".contains(byte)).count()),
        );
        out.extend(b"\r\n");
    };

    let mut out = Vec::new();
    put(&mut out, if is_verbatim { outdent(start, usize::MAX) } else { content(start) });
    while let Some((_, line)) = lines.next_if(|(_, line)| !ends_it(line))
        && !content(line).is_empty()
    {
        put(&mut out, line);
    }
    out.extend(b"\r\n");

    let (body_len, may_hold_sip) = announced_body(&out);
    let end = body_len.map_or(usize::MAX, |len| out.len() + len);
    while out.len() < end
        && let Some((_, line)) =
            lines.next_if(|(_, line)| may_hold_sip && body_len.is_some() || !ends_it(line))
    {
        put(&mut out, line);
    }
    out
}

/// A head with the wire's line ends is taken as it is, with its faults and a binary body. One whose every
/// line ends in a blank was copied from a terminal.
fn is_as_sent<'a>(start: &[u8], mut headers: impl Iterator<Item = &'a [u8]> + Clone) -> bool {
    let has_crlf = |line: &[u8]| line.ends_with(b"\r\n") && !line.ends_with(b"\r\r\n");
    let is_padded = |line: &[u8]| matches!(line, [.., b' ' | b'\t', b'\r', b'\n']);
    has_crlf(start)
        && headers.clone().all(|line| has_crlf(line) || !line.ends_with(b"\n"))
        && !(is_padded(start) && headers.all(is_padded))
}

/// The Content-Length, and whether a start line may be part of the body (RFC 3420).
fn announced_body(head: &[u8]) -> (Option<usize>, bool) {
    let mut parser = Parser::new();
    let Ok(head) = parser.parse(head) else { return (None, false) };
    let kind = head.header("Content-Type").unwrap_or_default().to_ascii_lowercase();
    let len = head.value(Name::ContentLength).and_then(sip::number);
    (len.map(|len| len as usize), kind.starts_with(b"message/"))
}
