//! The emergency calls on one connection, as far as what the edge sends there shows them.
//!
//! What a peer sends earns nothing: only a request that was let in gets a provisional or a good response.

use std::time::Duration;

use crate::pipeline::Keys;
use crate::sip::{CSeq, Message, Method, Name, StartLine};
use crate::time::Time;

/// Longer than Timer C.
const RINGS_FOR: Duration = Duration::from_secs(300);
/// For a call whose BYE went another way.
const LASTS_FOR: Duration = Duration::from_secs(12 * 3600);
/// For the ACK, or the answer to the BYE.
const ENDS_WITHIN: Duration = Duration::from_secs(2);
/// On a busier trunk the calls that end first are forgotten.
const MOST_CALLS: usize = 64;

struct Call {
    digest: u64,
    until: Time,
    is_answered: bool,
}

#[derive(Default)]
pub struct Calls(Vec<Call>);

impl Calls {
    pub fn any(&self, now: Time) -> bool {
        self.0.iter().any(|call| call.until > now)
    }

    /// Notes an emergency message that goes out.
    pub fn observe(&mut self, keys: &Keys, message: &Message<'_>, now: Time) {
        let Some(cseq) = message.value(Name::CSeq).and_then(CSeq::parse) else { return };
        let digest = keys.digest(message.value(Name::CallId).unwrap_or_default());
        let known = self.0.iter().position(|call| call.digest == digest);
        let was_answered = known.is_some_and(|place| self.0[place].is_answered);
        let code = if let StartLine::Response { code, .. } = message.start_line() { code } else { 0 };
        let (span, is_answered) = match (Method::of(cseq.method), code) {
            (Method::Invite, 200..300) | (Method::Ack, _) => (LASTS_FOR, true),
            (Method::Invite, _) if was_answered => return,
            (Method::Invite, ..200) => (RINGS_FOR, false),
            (Method::Invite | Method::Bye, _) if known.is_some() => (ENDS_WITHIN, false),
            _ => return,
        };
        self.0.retain(|call| call.digest != digest && call.until > now);
        let until = now + span;
        self.0.insert(self.0.partition_point(|call| call.until > until), Call { digest, until, is_answered });
        self.0.truncate(MOST_CALLS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sip::Parser;

    /// Whether the connection has a call a minute after these responses.
    fn has_call_after(responses: &[(u16, &str, &str)]) -> bool {
        let (mut calls, keys) = (Calls::default(), Keys::new([1; 16], (0, [2; 16]), &[]));
        for (code, method, id) in responses {
            let text = format!("SIP/2.0 {code} X\r\nCall-ID: {id}\r\nCSeq: 1 {method}\r\n\r\n");
            calls.observe(&keys, &Parser::new().parse(text.as_bytes()).unwrap(), Time::default());
        }
        calls.any(Time::default() + Duration::from_secs(60))
    }

    #[test]
    fn ten_times_the_calls_on_a_connection() {
        let (mut calls, keys) = (Calls::default(), Keys::new([1; 16], (0, [2; 16]), &[]));
        for id in 0..10 * MOST_CALLS {
            let text = format!("SIP/2.0 200 X\r\nCall-ID: {id}\r\nCSeq: 1 INVITE\r\n\r\n");
            calls.observe(&keys, &Parser::new().parse(text.as_bytes()).unwrap(), Time::default());
        }
        assert!(calls.0.len() == MOST_CALLS && calls.any(Time::default()));
    }

    #[test]
    fn a_call_counts_from_its_first_response_to_its_own_end() {
        assert!(has_call_after(&[(100, "INVITE", "a")]));
        assert!(has_call_after(&[(200, "INVITE", "a"), (100, "INVITE", "a"), (491, "INVITE", "a")]));
        assert!(has_call_after(&[(200, "INVITE", "a"), (200, "INVITE", "b"), (200, "BYE", "b")]));
        assert!(!has_call_after(&[(200, "INVITE", "a"), (200, "BYE", "a")]));
        assert!(!has_call_after(&[(180, "INVITE", "a"), (487, "INVITE", "a")]));
        assert!(!has_call_after(&[(380, "INVITE", "a"), (401, "REGISTER", "b")]));
    }
}
