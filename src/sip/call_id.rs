//! The Call-ID alone, for a fraction of the cost of parsing.

use super::Name;
use super::parser::unusual_name;
use crate::simd;

/// The value that the parser would give the first Call-ID. Where that finds none, this may find one in the body.
#[inline]
pub fn call_id(message: &[u8]) -> &[u8] {
    // A line feed, and then one of a few letters with `c` and `i` among them.
    const LINE_START: simd::Pattern<2> = [(0xff, b'\n'), (0xd5, b'A')];
    simd::find_map(
        message,
        LINE_START,
        #[inline(always)]
        |at| value_of(&message[at + 1..]),
    )
    .unwrap_or_default()
}

#[inline(always)]
fn value_of(line: &[u8]) -> Option<&[u8]> {
    if let Some(rest) = line.strip_prefix(b"Call-ID: ")
        && let (value @ [_, ..], [b'\r', b'\n', b'!'..=u8::MAX, ..]) = rest.split_at(simd::visible(rest))
    {
        return Some(value);
    }
    unusual_value_of(line)
}

fn unusual_value_of(line: &[u8]) -> Option<&[u8]> {
    let colon = match line {
        [b'c' | b'C', b'a' | b'A', ..] | [b'i' | b'I', ..] => match unusual_name(line) {
            (Name::CallId, colon) => colon,
            _ => return None,
        },
        _ => return None,
    };
    let mut end = colon;
    loop {
        end += simd::position(&line[end..], *b"\r\n").unwrap_or(line.len() - end);
        match line[end..] {
            [b'\r', b'\n', b' ' | b'\t', ..] | [b'\n', b' ' | b'\t', ..] => end += 2,
            [b'\r', b'\n', ..] | [b'\n', ..] | [] => return Some(line[colon + 1..end].trim_ascii()),
            // A bare CR: the parser takes this line for no header.
            _ => return None,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::sip::Parser;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(4000))]
        #[test]
        fn it_agrees_with_the_parser(
            head in "((Call-ID|cALL-id|i|I|Call-Info|ID|CSeq|)[ \t]{0,2}:?[a-c :]{0,40}(\r\n|\r\n|\n|\r|\r\n\t)){0,6}(i: x)?",
        ) {
            let text = format!("BYE sip:a SIP/2.0\r\n{head}");
            if let Some(value) = Parser::new().parse(text.as_bytes()).unwrap().value(Name::CallId) {
                prop_assert_eq!(call_id(text.as_bytes()), value);
            }
        }
    }
}
