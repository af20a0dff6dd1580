//! The pieces of grammar that all headers share (RFC 3261 §25.1).

use crate::simd;

/// A table of the letters, the digits and `others`.
pub const fn alphanumeric_and(others: &[u8]) -> [bool; 256] {
    let mut table = [false; 256];
    let mut at = 0;
    while at < 256 {
        table[at] |= (at as u8).is_ascii_alphanumeric();
        if at < others.len() {
            table[others[at] as usize] = true;
        }
        at += 1;
    }
    table
}

#[inline]
pub fn is_token(byte: u8) -> bool {
    static TOKEN: [bool; 256] = alphanumeric_and(b"-.!%*_+`'~");
    TOKEN[usize::from(byte)]
}

#[inline]
pub fn split_while(text: &[u8], holds: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    text.split_at(text.iter().position(|byte| !holds(*byte)).unwrap_or(text.len()))
}

/// Like `split_while`, and faster on long runs, for a class that has all letters, digits, hyphens and dots.
#[inline(always)]
pub fn split_run(text: &[u8], holds: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    let plain = simd::host_like(text);
    text.split_at(plain + split_while(&text[plain..], holds).0.len())
}

/// What follows `separator`, which may have white space on both sides.
#[inline]
pub fn after(separator: u8, text: &[u8]) -> Option<&[u8]> {
    match text {
        [first, rest @ ..] if *first == separator && matches!(rest, [b'!'..=u8::MAX, ..]) => Some(rest),
        _ => text.trim_ascii_start().strip_prefix(&[separator]).map(<[u8]>::trim_ascii_start),
    }
}

/// Splits after the quoted string that `text` starts with, if it is closed.
#[inline]
pub fn split_quoted(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut at = 1;
    loop {
        at += simd::position(text.get(at..)?, *b"\"\\")?;
        if text[at] == b'"' {
            return Some(text.split_at(at + 1));
        }
        at += 2;
    }
}

/// Decimal digits and nothing else.
#[inline]
pub fn number(text: &[u8]) -> Option<u32> {
    let digit = |value: u32, byte: &u8| value.checked_mul(10)?.checked_add(char::from(*byte).to_digit(10)?);
    text.iter().try_fold(0, digit).filter(|_| !text.is_empty())
}

/// The items of a comma list. Commas inside quotes or angle brackets do not count.
#[inline]
pub fn list(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(value);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = simd::position(text, *b",").and_then(|_| separating_comma(text));
        rest = end.map(|comma| &text[comma + 1..]);
        Some(text[..end.unwrap_or(text.len())].trim_ascii())
    })
}

/// The values, without their quotes, of the parameters called `name` in a challenge or in credentials.
pub fn auth_params<'a>(value: &'a [u8], name: &'static str) -> impl Iterator<Item = &'a [u8]> {
    list(split_while(value, is_token).1).filter_map(move |param| {
        let (own, rest) = split_while(param, is_token);
        match after(b'=', rest).filter(|_| own.eq_ignore_ascii_case(name.as_bytes()))? {
            [b'"', value @ .., b'"'] | value => Some(value),
        }
    })
}

fn separating_comma(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr::memchr3(b',', b'"', b'<', &text[at..])?;
        at += match text[at] {
            b'"' => split_quoted(&text[at..])?.0.len(),
            b'<' => memchr::memchr(b'>', &text[at..])?,
            _ => return Some(at),
        };
    }
}

/// `;name` or `;name=value`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Param<'a> {
    pub name: &'a [u8],
    /// Empty if there is none. Quotes stay.
    pub value: &'a [u8],
    /// All of it, from the semicolon on.
    pub whole: &'a [u8],
}

impl Param<'_> {
    #[inline]
    pub fn is(&self, name: &str) -> bool {
        self.name == name.as_bytes() || self.name.eq_ignore_ascii_case(name.as_bytes())
    }
}

/// A run of parameters. Iteration ends at the first one that is malformed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Params<'a>(pub &'a [u8]);

impl<'a> Params<'a> {
    #[inline]
    pub fn get(mut self, name: &str) -> Option<&'a [u8]> {
        self.find(|param| param.is(name)).map(|param| param.value)
    }

    pub fn has(self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// After iteration: whether it ended because nothing was left.
    pub fn is_finished(self) -> bool {
        self.0.trim_ascii_start().is_empty()
    }
}

impl<'a> Iterator for Params<'a> {
    type Item = Param<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Param<'a>> {
        // Wider than the grammar: phones put addresses, URNs and base64 here without quotes.
        static PLAIN: [bool; 256] = alphanumeric_and(b"-.!%*_+`'~[]/:&$=@()?#<>{}|^\\");
        let (name, rest) = split_run(after(b';', self.0)?, is_token);
        let (value, rest) = match after(b'=', rest) {
            _ if name.is_empty() => return None,
            None => (&rest[..0], rest),
            Some(quoted @ [b'"', ..]) => split_quoted(quoted)?,
            Some(plain) => split_run(plain, |byte| PLAIN[usize::from(byte)]),
        };
        let whole = &self.0[..self.0.len() - rest.len()];
        self.0 = rest;
        Some(Param { name, value, whole })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_in_quotes_and_brackets_do_not_separate() {
        let items: Vec<_> = list(br#""a\",b" <sip:c,d>;e , <f>"#).collect();
        assert_eq!(items, [&br#""a\",b" <sip:c,d>;e"#[..], b"<f>"]);
    }

    #[test]
    fn a_parameter_inside_quotes_is_none() {
        let params = Params(b" ; a = \";sos\"\r\n ;LR;b=[::1]");
        assert_eq!(
            (params.has("sos"), params.has("lr"), params.get("b")),
            (false, true, Some(&b"[::1]"[..]))
        );
    }

    #[test]
    fn numbers_neither_wrap_nor_have_signs() {
        let read = ["0068", "4294967295", "4294967296", "-1", "+1", ""].map(|text| number(text.as_bytes()));
        assert_eq!(read, [Some(68), Some(u32::MAX), None, None, None, None]);
    }
}
