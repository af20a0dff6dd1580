//! Service URNs (RFC 5031 §3).

use super::{Detection, Kind, Screening, strip_prefix_ignoring_case};

pub const SOS: &str = "urn:service:sos";
const TEST_SOS: &str = "urn:service:test.sos";

/// Not RFC 5031 URNs, but sent by real equipment with plain intent.
const SEEN_IN_THE_FIELD: [&str; 3] =
    ["urn:services:sos", "urn:emergency:service:sos", "urn:nena:service:sos"];

/// The grammar sets no limit, but a URN is copied into logs and records.
const LONGEST: usize = 255;

/// A registered sub-service (RFC 5031 §4.2, RFC 8147).
pub struct Service {
    /// With its leading dot.
    pub labels: &'static str,
    urn: &'static str,
    test_urn: &'static str,
}

macro_rules! services {
    ($($labels:literal)*) => {
        &[$(Service {
            labels: $labels,
            urn: concat!("urn:service:sos", $labels),
            test_urn: concat!("urn:service:test.sos", $labels),
        }),*]
    };
}

/// Children come before their parents.
pub const REGISTERED: &[Service] = services! {
    ".ambulance" ".animal-control" ".ecall.automatic" ".ecall.manual" ".ecall" ".fire" ".gas" ".marine"
    ".mountain" ".physician" ".poison" ".police"
};

pub(super) fn classify<'a>(uri: &'a [u8], further_prefixes: &[String]) -> Option<Detection<'a>> {
    if uri == SOS.as_bytes() {
        return Some(Detection { urn: SOS, rule: "service URN", kind: Kind::Urn });
    }
    let (kind, standard, labels) = recognise(uri, further_prefixes)?;
    if standard && uri.len() <= LONGEST && are_labels(labels) {
        let rule = if kind == Kind::TestUrn { "test URN" } else { "service URN" };
        return Some(Detection { urn: str::from_utf8(uri).ok()?, rule, kind });
    }
    let service = REGISTERED.iter().find(|service| after_labels(labels, service.labels).is_some());
    let (urn, rule) = match kind {
        Kind::TestUrn => (service.map_or(TEST_SOS, |service| service.test_urn), "malformed test URN"),
        Kind::Urn | Kind::Dialled => {
            let rule = if standard { "malformed service URN" } else { "non-standard service URN" };
            (service.map_or(SOS, |service| service.urn), rule)
        }
    };
    Some(Detection { urn, rule, kind })
}

pub(super) fn may_match(uri_and_rest: &[u8], further_prefixes: &[String]) -> bool {
    recognise(uri_and_rest, further_prefixes).is_some()
}

#[inline]
pub(super) fn screen(uri_and_rest: &[u8], further_prefixes: &[String]) -> Screening {
    match recognise(uri_and_rest, further_prefixes) {
        Some((Kind::TestUrn, ..)) => Screening::Test,
        Some(_) => Screening::Emergency,
        None => Screening::Ordinary,
    }
}

/// The kind of URN, whether it is spelled as the standard says, and what follows `sos`.
fn recognise<'a>(uri: &'a [u8], further_prefixes: &[String]) -> Option<(Kind, bool, &'a [u8])> {
    strip_prefix_ignoring_case(uri, "urn:")?;
    if let Some(labels) = after_labels(uri, SOS) {
        return Some((Kind::Urn, true, labels));
    }
    if let Some(labels) = after_labels(uri, TEST_SOS) {
        return Some((Kind::TestUrn, true, labels));
    }
    let mut prefixes = SEEN_IN_THE_FIELD.into_iter().chain(further_prefixes.iter().map(String::as_str));
    prefixes.find_map(|prefix| after_labels(uri, prefix)).map(|labels| (Kind::Urn, false, labels))
}

/// What follows `prefix`, if a label ends there. Parameters and a host have no place in a URN, but leave no
/// doubt about the service.
#[inline(always)]
fn after_labels<'a>(text: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let rest = strip_prefix_ignoring_case(text, prefix)?;
    rest.first().is_none_or(|next| b".;?@> \t\r\n".contains(next)).then_some(rest)
}

/// Whether this is any number of well-formed labels, each after a dot.
pub(super) fn are_labels(text: &[u8]) -> bool {
    let is_label = |label: &[u8]| {
        let inner_hyphens_only = !label.starts_with(b"-") && !label.ends_with(b"-");
        let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'-';
        !label.is_empty() && inner_hyphens_only && label.iter().all(allowed)
    };
    match text {
        [] => true,
        [b'.', labels @ ..] => labels.split(|&byte| byte == b'.').all(is_label),
        _ => false,
    }
}
