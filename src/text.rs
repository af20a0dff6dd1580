//! Other people's text: read as they save it (with a byte-order mark, as UTF-16, in a Windows code page), and
//! shown so that it stays text.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decoded text, with its line ends as they were.
pub struct Text {
    pub content: String,
    /// The file was not valid Unicode, so whatever is not ASCII in it may have been misread.
    pub guessed: bool,
}

/// Reads a file of at most `limit` bytes.
pub fn read(path: &Path, limit: u64) -> io::Result<Text> {
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    // A file that tells its length is refused before it takes any memory. A pipe does not.
    if file.metadata()?.len() > limit || file.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        let limit =
            if limit >> 20 > 0 { format!("{} MiB", limit >> 20) } else { format!("{} KiB", limit >> 10) };
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, format!("it is larger than {limit}")));
    }
    // A map may have hundreds of megabytes, so the usual case is not copied.
    if !matches!(bytes[..], [1..=0x7f, 1..=0xff, ..]) {
        return Ok(decode(&bytes));
    }
    Ok(String::from_utf8(bytes)
        .map_or_else(|it| decode(it.as_bytes()), |content| Text { content, guessed: false }))
}

pub fn decode(bytes: &[u8]) -> Text {
    // Our files start with ASCII, which shows UTF-16 by its zero bytes. A byte-order mark overrides this.
    let likely = match bytes {
        [1..=0x7f, 0, ..] => UTF_16LE,
        [0, 1..=0x7f, ..] => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    };
    let (content, encoding, had_errors) = likely.decode(bytes);
    Text { content: content.into_owned(), guessed: had_errors || encoding == WINDOWS_1252 }
}

/// Whether a character could steer a terminal, break a line, or turn the text around it (Unicode's UAX #9).
fn is_unsafe(letter: char) -> bool {
    letter.is_control()
        || matches!(letter, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// With a mark in place of each unsafe character.
pub fn plain(text: &str) -> String {
    text.replace(is_unsafe, "\u{fffd}")
}

/// With each unsafe character spelled as in JSON. JSON itself lets most of them stand, and a line of it means
/// the same after this.
pub fn escaped(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for letter in text.chars() {
        if is_unsafe(letter) { out += &format!("\\u{:04x}", u32::from(letter)) } else { out.push(letter) }
    }
    out
}
