//! The parts of a body (RFC 2046 §5.1, RFC 5621).

use memchr::memmem;
use percent_encoding::percent_decode;

use super::text::split_while;
use super::{Message, Params};

const DEEPEST: usize = 4;
const MOST_PARTS: usize = 64;

/// A body, or a part of one, that has no parts itself.
#[derive(Clone, Copy, Debug)]
pub struct Part<'a> {
    content_type: &'a [u8],
    id: &'a [u8],
    pub body: &'a [u8],
    /// From its delimiter up to the next one, so that the others stay well-formed without it.
    pub whole: &'a [u8],
}

impl<'a> Message<'a> {
    pub(crate) fn parts(&self) -> impl Iterator<Item = Part<'a>> + use<'a> {
        let [content_type, id] = ["Content-Type", "Content-ID"].map(|name| self.header(name).unwrap_or(b""));
        let mut parts = Vec::new();
        if !self.body().is_empty() {
            Part { content_type, id, body: self.body(), whole: self.body() }.flatten(DEEPEST, &mut parts);
        }
        parts.into_iter()
    }
}

impl<'a> Part<'a> {
    pub fn is(&self, media_type: &str) -> bool {
        self.media_type().0.eq_ignore_ascii_case(media_type.as_bytes())
    }

    /// Whether a `cid:` URI means this part (RFC 2392 §2).
    pub fn has_id(&self, uri: &[u8]) -> bool {
        let ([b'<', id @ .., b'>'] | id) = self.id;
        uri.split_at_checked("cid:".len()).is_some_and(|(scheme, wanted)| {
            scheme.eq_ignore_ascii_case(b"cid:") && percent_decode(wanted).eq(id.iter().copied())
        })
    }

    fn media_type(&self) -> (&'a [u8], Params<'a>) {
        let (name, params) = split_while(self.content_type, |byte| byte != b';');
        (name.trim_ascii(), Params(params))
    }

    fn boundary(&self) -> Option<&'a [u8]> {
        let (name, params) = self.media_type();
        name.get(.."multipart/".len()).filter(|kind| kind.eq_ignore_ascii_case(b"multipart/"))?;
        let ([b'"', boundary @ .., b'"'] | boundary) = params.get("boundary")?;
        Some(boundary).filter(|boundary| !boundary.is_empty())
    }

    fn flatten(self, depth: usize, parts: &mut Vec<Self>) {
        let Some(boundary) = self.boundary().filter(|_| depth > 0) else { return parts.push(self) };
        let (body, dashes) = (self.body, [b"--", boundary].concat());
        let is_delimiter = |&at: &usize| {
            let rest = &body[at + dashes.len()..];
            (at == 0 || body[at - 1] == b'\n')
                && (rest.starts_with(b"--") || rest.first().is_none_or(u8::is_ascii_whitespace))
        };
        let mut delimiters = memmem::find_iter(body, &dashes).filter(is_delimiter).peekable();
        while let Some(start) = delimiters.next().filter(|_| parts.len() < MOST_PARTS) {
            if body[start + dashes.len()..].starts_with(b"--") {
                break;
            }
            // A missing close delimiter costs nothing.
            Self::read(&body[start..delimiters.peek().copied().unwrap_or(body.len())])
                .flatten(depth - 1, parts);
        }
    }

    fn read(whole: &'a [u8]) -> Self {
        let mut part = Self { content_type: b"", id: b"", body: b"", whole };
        let (mut at, mut lines) = (0, whole.split_inclusive(|&byte| byte == b'\n').peekable());
        while let Some(line) = lines.next() {
            let start = at;
            at += line.len();
            if line.trim_ascii().is_empty() {
                break;
            }
            let is_fold = |line: &&[u8]| matches!(line, [b' ' | b'\t', ..]) && !line.trim_ascii().is_empty();
            while let Some(fold) = lines.next_if(is_fold) {
                at += fold.len();
            }
            let (name, value) = split_while(&whole[start..at], |byte| byte != b':');
            let value = value.get(1..).unwrap_or(b"").trim_ascii();
            if name.trim_ascii().eq_ignore_ascii_case(b"Content-Type") {
                part.content_type = value;
            } else if name.trim_ascii().eq_ignore_ascii_case(b"Content-ID") {
                part.id = value;
            }
        }
        // The line end before a delimiter belongs to the delimiter.
        let ([body @ .., b'\r', b'\n'] | [body @ .., b'\n'] | body) = &whole[at..];
        Self { body, ..part }
    }
}

#[cfg(test)]
mod tests {
    use crate::sip::Parser;

    #[test]
    fn nested_parts_come_in_order_and_byte_for_byte() {
        let bytes =
            b"INVITE urn:service:sos SIP/2.0\r\nc: Multipart/Mixed; boundary=\"b\"\r\n\r\npreamble\r\n\
            --b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n--bb\r\n\r\n\
            --b \r\nContent-Type: multipart/related;\r\n boundary=c\r\n\r\n\
            --c\ncontent-id: <a b@c>\nContent-Type: application/PIDF+xml;charset=utf-8\n\n\0\xff\n--c--\r\n\
            --b--\r\nepilogue";
        let mut parser = Parser::new();
        let parts: Vec<_> = parser.parse(bytes).unwrap().parts().collect();
        assert_eq!(
            parts.iter().map(|part| part.body).collect::<Vec<_>>(),
            [&b"v=0\r\n--bb\r\n"[..], b"\0\xff"]
        );
        assert_eq!(parts[0].whole, b"--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n--bb\r\n\r\n");
        assert!(parts[1].is("application/pidf+xml") && parts[1].has_id(b"CID:a%20b@c"));
        assert!(!parts[0].has_id(b"cid:a%20b@c"));
    }
}
