//! Answering a request that was sent on, and then found no connection (RFC 3261 §16.9, RFC 5626 §5.3).

use super::hop;
use super::reply::{Refusal, Reply};
use crate::pipeline::marks::via_token;
use crate::pipeline::{Context, Rank};
use crate::sip::{Essentials, Message, Name, StartLine};

/// Takes a message as the edge wrote it. Says whether it is lost, and not the control thread's to send again.
pub fn undelivered(cx: &Context<'_>, message: &Message<'_>) -> bool {
    let (shared, headers) = (cx.shared, Essentials::of(message));
    let StartLine::Request { method, uri } = message.start_line() else { return true };
    let ours = headers.via.and_then(|via| {
        Some((
            via_token(&shared.keys, &via, shared.keys.digest(headers.call_id))?,
            hop::transaction_of(via.branch)?,
        ))
    });
    let Some((token, transaction)) = ours else { return true };
    let is_supervised = shared.attempt(transaction, cx.now).is_some_and(|attempt| attempt.supervised);
    if message.list(Name::Via).nth(1).is_none() || is_supervised && shared.control_is_alive(cx.now) {
        return false;
    }
    let (sender, refusal) = match token.rank {
        _ if token.from_core => (token.core, Refusal::FlowFailed),
        Rank::Emergency if uri.starts_with(b"urn:") && headers.to_tag().is_none() && method != b"CANCEL" => {
            (token.access, Refusal::Redirect { urn: uri, reason: "", register: false })
        }
        Rank::Emergency => (token.access, Refusal::NoHop),
        Rank::Ordinary | Rank::Priority | Rank::Test => (token.access, Refusal::Overload),
    };
    if method != b"ACK" {
        let mut out = Vec::new();
        Reply { cx: *cx, message, transaction, source: None }.refuse(refusal, sender, &mut out);
        let _ = shared.outbox.post_as(token.urgency(), (sender, token.urgency()), &out);
    }
    true
}
