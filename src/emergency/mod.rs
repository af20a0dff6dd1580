//! What counts as an emergency: service URNs (RFC 5031) and dialled numbers (TS 24.229 §5.2.10.1).
//!
//! Only the Request-URI decides. It is taken as bytes, and nothing is allocated.
//!
//! ```
//! use sosedge::emergency::{Caller, DialPlan};
//!
//! let plan = DialPlan::builder().country("NO")?.prefix("0")?.build();
//!
//! let fire = plan.classify(b"sip:0110@example.net;user=phone", Caller::Registered).unwrap();
//! assert_eq!(fire.urn(), "urn:service:sos.fire");
//! assert_eq!(fire.rule(), "NO number 110 after prefix 0");
//!
//! assert!(plan.classify(b"tel:1100", Caller::Registered).is_none());
//! # Ok::<(), sosedge::emergency::PlanError>(())
//! ```

mod builder;
pub(crate) mod countries;
mod dialled;
#[cfg(test)]
mod tests;
mod trie;
pub(crate) mod urn;

pub use builder::{Builder, PlanError};

use dialled::{Scheme, UserPart};
use trie::Trie;

/// The numbers and URNs that a network treats as emergencies.
///
/// The default knows the `sos` URNs, 112 and 911, and the numbers of a handset without a SIM.
#[derive(Clone, Debug)]
pub struct DialPlan {
    numbers: Trie,
    /// What the trie's matches point to.
    targets: Vec<Target>,
    /// SIP user names, in lower case.
    aliases: Vec<(String, Target)>,
    /// The operator's further spellings of `urn:service:sos`.
    urn_prefixes: Vec<String>,
}

/// Where a number or an alias leads, and why.
#[derive(Clone, Debug)]
struct Target {
    urn: String,
    rule: String,
}

/// Whether the network knows who is calling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// The request comes from a registered flow.
    Registered,
    /// It may come from a handset without a SIM, for which 000, 08, 110, 118, 119 and 999 are emergency
    /// numbers too (TS 22.101 §10.1.1).
    Unregistered,
}

/// An emergency request, or a test of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Detection<'a> {
    urn: &'a str,
    rule: &'a str,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Urn,
    TestUrn,
    Dialled,
}

/// What triage makes of a Request-URI at a bounded cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Screening {
    Ordinary,
    Emergency,
    Test,
    /// Only [`DialPlan::classify`] can tell.
    Undecided,
}

impl Screening {
    pub(crate) fn of(detection: Option<Detection<'_>>) -> Self {
        detection.map_or(Self::Ordinary, |found| if found.is_test() { Self::Test } else { Self::Emergency })
    }
}

impl<'a> Detection<'a> {
    /// The service URN to send on: the one received if it is well formed, or else the closest registered
    /// one. For a dialled number, the URN that the plan gives it.
    pub fn urn(&self) -> &'a str {
        self.urn
    }

    /// Whether the caller sent a number or an alias, and so may not know that this is an emergency call.
    pub fn is_dialled(&self) -> bool {
        self.kind == Kind::Dialled
    }

    /// Whether this is a test call to `urn:service:test.sos` (RFC 6881 §15), and so no emergency.
    pub fn is_test(&self) -> bool {
        self.kind == Kind::TestUrn
    }

    /// The rule that matched, in words for people. It holds no text of the caller's.
    pub fn rule(&self) -> &'a str {
        self.rule
    }
}

impl Default for DialPlan {
    fn default() -> Self {
        Self::builder().build()
    }
}

impl DialPlan {
    /// Starts from the default plan.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Says whether a request with this Request-URI is an emergency request or a test of one.
    pub fn classify<'a>(&'a self, request_uri: &'a [u8], caller: Caller) -> Option<Detection<'a>> {
        // RFC 3261 §25.1 allows no angle brackets here, but the intent is plain.
        let uri = match request_uri {
            [b'<', uri @ .., b'>'] => uri,
            uri => uri,
        };
        let Some((scheme, rest)) = Scheme::split(uri) else {
            return urn::classify(uri, &self.urn_prefixes);
        };
        let user = UserPart::of(scheme, rest)?;
        let target = match self.numbers.find(user.keys(), caller) {
            Some(index) => &self.targets[index],
            None => &self.aliases.iter().find(|(alias, _)| user.is(alias))?.1,
        };
        Some(Detection { urn: &target.urn, rule: &target.rule, kind: Kind::Dialled })
    }

    /// Quick triage: `false` means that [`classify`](Self::classify) finds nothing, for any caller.
    ///
    /// It takes a message from the start of its Request-URI on, so the end of the URI (a space or a line end)
    /// need not be found first. It reads 200 bytes at most, and seldom more than eight.
    #[inline(always)]
    pub fn may_match(&self, uri_and_rest: &[u8]) -> bool {
        match Scheme::split(uri_and_rest) {
            Some((_, rest)) => self.numbers.may_match(rest) || self.may_be_alias(rest),
            None => uri_and_rest.starts_with(b"<") || urn::may_match(uri_and_rest, &self.urn_prefixes),
        }
    }

    /// Like [`may_match`](Self::may_match), but exact for the usual spellings, and quicker to give up on others.
    /// Angle brackets must be off already.
    #[inline(always)]
    pub(crate) fn screen(&self, uri_and_rest: &[u8], caller: Caller) -> Screening {
        let Some((scheme, rest)) = Scheme::split(uri_and_rest) else {
            return urn::screen(uri_and_rest, &self.urn_prefixes);
        };
        match self.numbers.screen(rest, caller, |after| dialled::screen_end(scheme, after)) {
            Screening::Ordinary if !self.aliases.is_empty() => self.screen_aliases(scheme, rest),
            screening => screening,
        }
    }

    fn screen_aliases(&self, scheme: Scheme, user_and_rest: &[u8]) -> Screening {
        let screen = |(alias, _): &(String, Target)| match strip_prefix_ignoring_case(user_and_rest, alias) {
            Some(after) => dialled::screen_end(scheme, after),
            None if dialled::may_start_with(user_and_rest, alias) => Screening::Undecided,
            None => Screening::Ordinary,
        };
        self.aliases.iter().map(screen).find(|it| *it != Screening::Ordinary).unwrap_or(Screening::Ordinary)
    }

    #[inline]
    fn may_be_alias(&self, user_and_rest: &[u8]) -> bool {
        self.aliases.iter().any(|(alias, _)| dialled::may_start_with(user_and_rest, alias))
    }
}

/// What follows `prefix`, whatever its case.
#[inline(always)]
fn strip_prefix_ignoring_case<'a>(text: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (head, rest) = text.split_at_checked(prefix.len())?;
    (head == prefix.as_bytes() || head.eq_ignore_ascii_case(prefix.as_bytes())).then_some(rest)
}
