//! What is written down about an emergency attempt. The fields are a stored format: see docs/p-cscf.md.

use std::time::Duration;

use serde::Serialize;

use super::post::Post;
use crate::net::Endpoint;
use crate::pipeline::Flow;
use crate::pipeline::marks::{AccessInfo, is_network_provided};
use crate::sip::{Address, Message, Name, StartLine};
use crate::time::Time;

const VERSION: u32 = 1;
const LONGEST_TEXT: usize = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// Sent on, and no final response yet. Never stored.
    #[default]
    Pending,
    Answered,
    /// An E-CSCF's failure response reached the caller.
    Rejected,
    Cancelled,
    /// No E-CSCF took it, and the caller got 380.
    Failed,
    /// It was not sent on, and the caller got 380.
    Redirected,
    /// Sent on, and the edge did not see how it ended.
    Unknown,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Record {
    pub version: u32,
    /// When the request arrived, in UTC.
    pub time: String,
    pub node: u8,
    pub method: String,
    pub service: String,
    /// The Request-URI as it came.
    pub dialled: String,
    pub call_id: String,
    pub source: String,
    /// What the caller claimed.
    pub from: Option<String>,
    /// The display name beside `from`, for the status page.
    #[serde(skip)]
    pub name: Option<String>,
    /// What the network vouches for.
    pub asserted: Vec<String>,
    /// The device, usually as an IMEI URN.
    pub instance: Option<String>,
    pub access_type: Option<String>,
    pub cell: Option<String>,
    pub attempts: Vec<Tried>,
    pub outcome: Outcome,
    /// The final response, and how long after `time` the caller had it.
    pub status: Option<u16>,
    pub after_ms: Option<u64>,
    /// Why the edge redirected it.
    pub reason: Option<&'static str>,
    /// The digest of the Call-ID.
    #[serde(skip)]
    pub call: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Tried {
    pub ecscf: String,
    pub after_ms: u64,
    /// A status code, `silent`, `unreachable` or `cancelled`.
    pub result: Option<String>,
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[..bytes.len().min(LONGEST_TEXT)]).into_owned()
}

impl Record {
    pub fn new(
        post: &Post<'_>,
        at: Time,
        source: Flow,
        request: &Message<'_>,
        dialled: &[u8],
        service: &[u8],
    ) -> Self {
        let call_id = request.value(Name::CallId).unwrap_or_default();
        let contact = request.list(Name::Contact).next().and_then(Address::parse);
        let instance = contact.and_then(|contact| contact.params.get("+sip.instance")).map(text);
        let claimed = request.list(Name::PAccessNetworkInfo).find(|value| !is_network_provided(value));
        let access = post.cx.policy.access_info(source.remote.ip).or(claimed).map(AccessInfo::parse);
        Self {
            version: VERSION,
            time: humantime::format_rfc3339_millis(post.wall - (post.cx.now - at)).to_string(),
            node: post.cx.policy.config.sip.node,
            method: if let StartLine::Request { method, .. } = request.start_line() {
                text(method)
            } else {
                String::new()
            },
            service: text(service),
            dialled: text(dialled),
            call_id: text(call_id),
            source: source.remote.to_string(),
            from: request.value(Name::From).and_then(Address::parse).map(|from| text(from.uri)),
            name: request.value(Name::From).and_then(Address::display_name).map(|name| text(&name)),
            asserted: Vec::new(),
            instance: instance.map(|urn| urn.trim_matches(['"', '<', '>']).into()),
            access_type: access.map(|access| text(access.access_type)),
            cell: access.and_then(|access| access.cell()).map(text),
            attempts: Vec::new(),
            outcome: Outcome::Pending,
            status: None,
            after_ms: None,
            reason: None,
            call: post.cx.shared.keys.digest(call_id),
        }
    }

    /// Only for a request as we sent it: in one as it came, the header is the caller's own word.
    pub fn with_asserted(self, sent: &Message<'_>) -> Self {
        let identities = sent.list(Name::PAssertedIdentity).filter_map(Address::parse).take(2);
        let provided = sent.list(Name::PAccessNetworkInfo).find(|value| is_network_provided(value));
        let (access_type, cell) = match provided.map(AccessInfo::parse) {
            Some(access) => (Some(text(access.access_type)), access.cell().map(text)),
            None => (self.access_type, self.cell),
        };
        Self { asserted: identities.map(|identity| text(identity.uri)).collect(), access_type, cell, ..self }
    }

    pub fn open_attempt(&mut self, ecscf: Endpoint, after: Duration) {
        self.attempts.push(Tried {
            ecscf: ecscf.to_string(),
            after_ms: after.as_millis() as u64,
            result: None,
        });
    }

    pub fn close_attempt(&mut self, number: usize, result: String) {
        if let Some(attempt) = self.attempts.get_mut(number) {
            attempt.result = Some(result);
        }
    }

    pub fn settle(&mut self, outcome: Outcome, status: u16, after: Duration) {
        for attempt in &mut self.attempts {
            attempt.result.get_or_insert_with(|| "cancelled".into());
        }
        (self.outcome, self.status, self.after_ms) = (outcome, Some(status), Some(after.as_millis() as u64));
    }

    /// The caller for a log: the last two characters of its name or number, and nothing that is not plain text.
    pub fn masked_caller(&self) -> String {
        let identity = self.asserted.first().or(self.from.as_ref()).map_or("", String::as_str);
        let user = identity.split(['@', ';']).next().unwrap_or_default();
        let user = user.split_once(':').map_or(user, |(_, user)| user);
        let plain: Vec<char> = user.chars().filter(char::is_ascii_alphanumeric).collect();
        let shown = if plain.len() > 4 { &plain[plain.len() - 2..] } else { &[] };
        format!("***{}", String::from_iter(shown))
    }
}
