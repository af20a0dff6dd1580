//! What became of a call. The names of its fields are those of the JSON, so they never change.

use serde::{Serialize, Serializer};

use super::domain::{Domain, Selection};
use crate::telemetry::labels;

labels! {
    Outcome {
        /// A PSAP answered, and the call was ended.
        Answered = "answered",
        /// The text was taken, or a PSAP took the MSD and declined the call.
        Delivered = "delivered",
        /// The call got through, but only without credentials, since the registration failed.
        Unregistered = "unregistered",
        /// A PSAP answered, but the BYE failed.
        Unreleased = "unreleased",
        /// A failure response, or a 380 that leaves nothing to try here.
        Refused = "refused",
        /// No final response came in time.
        Timeout = "timeout",
        /// No address, no connection, or an ICMP error.
        Unreachable = "unreachable",
        /// A phone would not make this attempt in this IMS.
        OtherDomain = "other_domain",
        /// The user gave up.
        Interrupted = "interrupted",
    }
}

impl Serialize for Outcome {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(self.label())
    }
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub ok: bool,
    /// None while the call lasts.
    pub outcome: Option<Outcome>,
    pub reason: String,
    /// The Request-URI of the last INVITE or MESSAGE, and its final response.
    pub uri: Option<String>,
    pub status: Option<u16>,
    /// What that request was sent under: `normal` or `emergency`, and the algorithms.
    pub registration: Option<&'static str>,
    pub ipsec: Option<String>,
    pub domain: Option<Selection>,
    /// Where a phone would go from here.
    pub next_domain: Option<Domain>,
    pub msd_acknowledged: Option<bool>,
    /// From the first message until a PSAP had the call.
    pub setup_ms: Option<f64>,
    pub steps: Vec<Step>,
}

/// It holds no header and no body, and so no credentials.
#[derive(Debug, Serialize)]
pub struct Step {
    pub ms: f64,
    pub kind: Kind,
    pub text: String,
    pub protected: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Sent,
    Received,
    Note,
}

/// An outcome, and the reason in words.
pub type End = (Outcome, String);

impl Report {
    pub fn end(&mut self, (outcome, reason): End) {
        self.ok = matches!(outcome, Outcome::Answered | Outcome::Delivered);
        (self.outcome, self.reason) = (Some(outcome), reason);
    }
}
