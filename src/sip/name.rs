//! The header names that the edge acts on.

use crate::simd::{Vectors, Window};

macro_rules! names {
    ($($variant:ident = $text:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Name {
            $($variant,)*
            Other,
            /// A line that is no header.
            Broken,
        }

        const KNOWN: &[(Name, &str)] = &[$((Name::$variant, $text),)*];
    };
}

names! {
    Via = "Via",
    From = "From",
    To = "To",
    CallId = "Call-ID",
    CSeq = "CSeq",
    MaxForwards = "Max-Forwards",
    ContentLength = "Content-Length",
    Contact = "Contact",
    Expires = "Expires",
    Route = "Route",
    ProxyRequire = "Proxy-Require",
    ServiceRoute = "Service-Route",
    RetryAfter = "Retry-After",
    Authorization = "Authorization",
    WwwAuthenticate = "WWW-Authenticate",
    Priority = "Priority",
    Privacy = "Privacy",
    ResourcePriority = "Resource-Priority",
    PAccessNetworkInfo = "P-Access-Network-Info",
    PAssertedIdentity = "P-Asserted-Identity",
    PAssertedService = "P-Asserted-Service",
    PAssociatedUri = "P-Associated-URI",
    PChargingFunctionAddresses = "P-Charging-Function-Addresses",
    PChargingVector = "P-Charging-Vector",
    PPreferredIdentity = "P-Preferred-Identity",
    PServedUser = "P-Served-User",
    PVisitedNetworkId = "P-Visited-Network-ID",
}

/// RFC 3261 §7.3.3 and the IANA registry.
const COMPACT: &[(u8, &str)] = &[
    (b'v', "Via"),
    (b'f', "From"),
    (b't', "To"),
    (b'i', "Call-ID"),
    (b'l', "Content-Length"),
    (b'm', "Contact"),
    (b'a', "Accept-Contact"),
    (b'b', "Referred-By"),
    (b'c', "Content-Type"),
    (b'd', "Request-Disposition"),
    (b'e', "Content-Encoding"),
    (b'j', "Reject-Contact"),
    (b'k', "Supported"),
    (b'o', "Event"),
    (b'r', "Refer-To"),
    (b's', "Subject"),
    (b'u', "Allow-Events"),
    (b'x', "Session-Expires"),
    (b'y', "Identity"),
];

/// The long form of a compact name; any other name as it is.
pub fn spelled_out(name: &[u8]) -> &[u8] {
    let [letter] = name else { return name };
    COMPACT.iter().find(|(compact, _)| *compact == letter | 0x20).map_or(name, |(_, long)| long.as_bytes())
}

const fn slot(len: usize, first: u8, last: u8) -> usize {
    (len + (first | 0x20) as usize * 2 + (last | 0x20) as usize * 3) % 256
}

/// The one known name that a length, a first and a last letter can stand for.
static CANDIDATES: [Name; 256] = {
    let mut table = [Name::Other; 256];
    let mut index = 0;
    while index < KNOWN.len() {
        let (name, text) = (KNOWN[index].0, KNOWN[index].1.as_bytes());
        let slot = slot(text.len(), text[0], text[text.len() - 1]);
        assert!(matches!(table[slot], Name::Other), "two names share a slot: change the multipliers");
        table[slot] = name;
        index += 1;
    }
    table
};

/// Each name in lower case with its colon. No window is spelled like the zeros of the others.
static SPELLINGS: [Window; Name::COUNT] = {
    let mut table = [[0; 32]; Name::COUNT];
    let mut index = 0;
    while index < KNOWN.len() {
        let text = KNOWN[index].1.as_bytes();
        let mut at = 0;
        while at < text.len() {
            table[index][at] = text[at] | 0x20;
            at += 1;
        }
        table[index][at] = b':';
        index += 1;
    }
    table
};

impl Name {
    pub const COUNT: usize = KNOWN.len() + 2;

    pub fn of(name: &[u8]) -> Self {
        let name = spelled_out(name);
        let (Some(&first), Some(&last)) = (name.first(), name.last()) else { return Self::Other };
        let candidate = CANDIDATES[slot(name.len(), first, last)];
        if name.eq_ignore_ascii_case(candidate.text().as_bytes()) { candidate } else { Self::Other }
    }

    /// Reads a line that starts with a plain name and a colon, and says where that colon is.
    #[inline(always)]
    pub fn starting(line: &Window, vectors: impl Vectors) -> Option<(Self, usize)> {
        let len = vectors.word_like(line).trailing_ones() as usize;
        if len < 2 || *line.get(len)? != b':' {
            return None;
        }
        let candidate = CANDIDATES[slot(len, line[0], line[len - 1])];
        let same = vectors.spelled_like(line, &SPELLINGS[candidate as usize]).trailing_ones() as usize;
        Some((if same > len { candidate } else { Self::Other }, len))
    }

    pub fn text(self) -> &'static str {
        KNOWN.get(self as usize).map_or("", |(_, text)| text)
    }
}

/// A set of names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Names(u32);

impl Names {
    pub const fn of(names: &[Name]) -> Self {
        match names {
            [] => Self(0),
            [first, rest @ ..] => Self::of(rest).with(*first),
        }
    }

    #[must_use]
    pub const fn with(self, name: Name) -> Self {
        const { assert!(Name::COUNT <= u32::BITS as usize) };
        Self(self.0 | 1 << name as u32)
    }

    #[must_use]
    pub const fn and(self, others: Self) -> Self {
        Self(self.0 | others.0)
    }

    #[must_use]
    pub const fn only(self, name: Name) -> Self {
        Self(self.0 & 1 << name as u32)
    }

    pub const fn has(self, name: Name) -> bool {
        self.0 >> name as u32 & 1 != 0
    }

    /// Its known names.
    pub fn iter(self) -> impl Iterator<Item = Name> {
        KNOWN.iter().map(|(name, _)| *name).filter(move |name| self.has(*name))
    }

    /// The first known name that both sets have.
    pub fn shared_with(self, others: Self) -> Option<Name> {
        KNOWN.get((self.0 & others.0).trailing_zeros() as usize).map(|(name, _)| *name)
    }
}
