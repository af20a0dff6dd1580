//! The Call-ID alone, at a bounded cost.

use crate::simd::{self, Needle, Vectors, Window};

/// Longer ones are rare, and triage has to hash it.
const LONGEST: usize = 96;
/// Lines that only start like a Call-ID, such as Call-Info.
const MOST_NEAR_MISSES: u8 = 2;

/// A line that starts with `ca`, or with `i` and then no letter.
struct LineStart;

impl Needle for LineStart {
    const LEN: usize = 3;

    #[inline(always)]
    fn starts<'a, V: Vectors>(&self, vectors: V, at: impl Fn(usize) -> &'a Window) -> V::Lanes {
        let long = vectors.like(at(1), 0xdf, b'C') & vectors.like(at(2), 0xdf, b'A');
        let compact = vectors.like(at(1), 0xdf, b'I') & vectors.like(at(2), 0xc4, 0);
        vectors.like(at(0), 0xff, b'\n') & (long | compact)
    }
}

/// The value that the parser would give the first Call-ID, or `None` if only the parser can tell.
///
/// Where the parser finds none, this is empty or one from the body.
#[inline]
pub fn call_id(message: &[u8]) -> Option<&[u8]> {
    let mut near_misses = 0;
    let value = simd::find_map(
        message,
        LineStart,
        #[inline(always)]
        |at| match &message[at + 1..] {
            [b'i' | b'I', b':', rest @ ..] => Some(Some(rest)),
            [_, _, b'l' | b'L', b'l' | b'L', b'-', b'i' | b'I', b'd' | b'D', rest @ ..] => {
                Some(rest.strip_prefix(b":"))
            }
            [b'i' | b'I', ..] => Some(None),
            _ => {
                near_misses += 1;
                (near_misses > MOST_NEAR_MISSES).then_some(None)
            }
        },
    );
    let Some(rest) = value else { return Some(&[]) };
    one_word(rest?)
}

/// A header's value, if that is a single word on a single line.
#[inline(always)]
fn one_word(text: &[u8]) -> Option<&[u8]> {
    let text = text.strip_prefix(b" ").unwrap_or(text);
    match text.split_at(simd::visible(&text[..text.len().min(LONGEST)])) {
        (value, [b'\r', b'\n', next, ..] | [b'\n', next, ..]) if !matches!(next, b' ' | b'\t') => Some(value),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::sip::{Name, Parser};

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(4000))]
        #[test]
        fn it_agrees_with_the_parser(
            head in "((Call-ID|cALL-id|i|I|Call-Info|ID|CSeq|)[ \t]{0,2}:?[a-c :]{0,40}(\r\n|\r\n|\n|\r|\r\n\t)){0,6}(i: x)?",
        ) {
            let text = format!("BYE sip:a SIP/2.0\r\n{head}");
            if let Some(value) = Parser::new().parse(text.as_bytes()).unwrap().value(Name::CallId) {
                prop_assert!(call_id(text.as_bytes()).is_none_or(|found| found == value));
            }
        }
    }

    #[test]
    fn the_usual_spellings_need_no_parser() {
        let before =
            "BYE sip:a SIP/2.0\r\nCSeq: 1 BYE\r\nIdentity: x\r\nCall-Info: <a:b>\r\nContact: <a:b>\r\n";
        for line in ["Call-ID: a@b\r\n", "call-id:a@b\r\n", "i: a@b\r\n", "I:a@b\n"] {
            for after in ["\r\n", "To: <a:b>\r\n\r\n"] {
                assert_eq!(call_id([before, line, after].concat().as_bytes()), Some(&b"a@b"[..]), "{line}");
            }
        }
        assert_eq!(call_id(before.as_bytes()), Some(&b""[..]));
    }
}
