//! The answer for one message.

use crate::emergency::Detection;
use crate::net::Endpoint;
use crate::sip::{Error, Method};
use crate::telemetry::{Class, DropReason};

/// Its texts are the sender's, and may hold anything.
#[derive(Debug, Default)]
pub struct Verdict {
    /// The method and the Request-URI.
    pub request: Option<(String, String)>,
    pub status: Option<(u16, String)>,
    pub call_id: Option<String>,
    pub error: Option<Error>,
    pub emergency: bool,
    pub service: Option<String>,
    /// Why it is an emergency request, or a test of one.
    pub rule: Option<String>,
    /// None if triage dropped it.
    pub class: Option<Class>,
    pub action: Action,
    /// The counter of a message that is not sent on.
    pub reason: Option<DropReason>,
    /// The entry of `emergency.rule` that chose the E-CSCF.
    pub ecscf_rule: Option<usize>,
    /// Why an emergency request got 380.
    pub policy: Option<&'static str>,
}

#[derive(Debug, Default)]
pub enum Action {
    Forward(Endpoint),
    Answer(u16, String),
    #[default]
    Drop,
}

impl Verdict {
    /// Names the service and the rule behind a request's class.
    pub(super) fn explain(&mut self, method: Method, found: Option<Detection<'_>>) {
        self.rule = match found {
            _ if method == Method::Register => self.emergency.then_some("emergency registration"),
            Some(found) => {
                // A probe's test call has the class, and an emergency request that is too large has none.
                self.emergency = !found.is_test();
                self.service = Some(found.urn().to_ascii_lowercase());
                Some(found.rule())
            }
            None => self.emergency.then_some("Call-ID of an emergency call"),
        }
        .map(String::from);
    }
}
