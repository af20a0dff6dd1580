//! Service URNs as the LRF compares them (RFC 5031).

pub const SOS: &str = "urn:service:sos";

/// In lower case. A test service is the real one, and NENA's names for a PSAP's area are `sos`.
pub fn normal(text: &str) -> Option<String> {
    let text = text.trim().to_ascii_lowercase();
    let prefixes = ["urn:service:test.", "urn:service:", "urn:emergency:service:", "urn:nena:service:"];
    let labels = prefixes.into_iter().find_map(|prefix| text.strip_prefix(prefix));
    let labels = labels.or(Some(text.as_str()).filter(|text| *text == "sos" || text.starts_with("sos.")))?;
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    match labels {
        "sos.psap" | "responder.psap" => Some(SOS.into()),
        _ => (labels.len() < 256 && labels.split('.').all(is_label)).then(|| format!("urn:service:{labels}")),
    }
}

/// The service, and then each parent.
pub fn lineage(service: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(service), |service| service.rsplit_once('.').map(|(parent, _)| parent))
}

/// How many generations `ancestor` is above `service`.
pub fn distance(service: &str, ancestor: &str) -> Option<usize> {
    lineage(service).position(|it| it == ancestor)
}
