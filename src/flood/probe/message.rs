//! A message as the probes read it: as text.

use crate::sip::{self, Address, CSeq, Header, Name, Parser, StartLine};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    Request,
    Response(u16),
}

pub struct Message<'a> {
    pub text: &'a str,
    pub start: Start,
    pub cseq: u32,
    /// That of its CSeq.
    pub method: &'a str,
    parsed: sip::Message<'a>,
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap_or_default()
}

impl<'a> Message<'a> {
    pub fn parse(parser: &'a mut Parser, bytes: &'a [u8]) -> Option<Self> {
        let parsed = parser.parse(bytes).ok()?;
        let cseq = CSeq::parse(parsed.header("CSeq")?)?;
        let start = match parsed.start_line() {
            StartLine::Request { .. } => Start::Request,
            StartLine::Response { code, .. } => Start::Response(code),
        };
        Some(Self { text: text(bytes), start, cseq: cseq.number, method: text(cseq.method), parsed })
    }

    /// Empty in a response.
    pub fn uri(&self) -> &'a str {
        match self.parsed.start_line() {
            StartLine::Request { uri, .. } => text(uri),
            StartLine::Response { .. } => "",
        }
    }

    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &'a str {
        self.parsed.header(name).map_or("", text)
    }

    fn all(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        let known = Name::of(name.as_bytes());
        let is_named = move |header: &Header<'_>| match known {
            Name::Other => header.name().eq_ignore_ascii_case(name.as_bytes()),
            _ => header.known() == known,
        };
        self.parsed.headers().filter(is_named).map(Header::value)
    }

    /// Every header called `name`, for copying.
    pub fn lines(&self, name: &str) -> String {
        self.all(name).map(|value| format!("{name}: {}\r\n", text(value))).collect()
    }

    /// The values in every header called `name`.
    pub fn list(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.all(name).flat_map(sip::list)
    }

    pub fn record_routes(&self) -> Vec<String> {
        self.list("Record-Route").map(|route| text(route).into()).collect()
    }

    pub fn contact(&self) -> Option<&'a str> {
        Some(text(Address::parse(self.parsed.header("Contact")?)?.uri))
    }

    /// To, with the callee's tag if it has none.
    pub fn tagged_to(&self) -> String {
        let to = self.header("To");
        let has_tag = Address::parse(to.as_bytes()).is_some_and(|to| to.tag().is_some());
        format!("{to}{}", if has_tag { "" } else { ";tag=callee" })
    }

    /// The headers that a response copies from this request (RFC 3261 §8.2.6.2, §12.1.1).
    pub fn echo(&self) -> String {
        let copied = ["Via", "Record-Route", "From", "Call-ID", "CSeq"].map(|name| self.lines(name));
        format!("{}To: {}\r\n", copied.concat(), self.tagged_to())
    }
}
