//! The SIP side of a call that has an Rx session: its media, and every way in which it can end.

use std::time::Duration;

use super::media::Media;
use crate::pipeline::proxy::hop::transaction_of;
use crate::pipeline::{Attempt, Context, Sent, Token};
use crate::sip::{Essentials, Message, StartLine};
use crate::time::Time;

/// Longer than a transaction lasts.
const UNANSWERED_FOR: Duration = Duration::from_secs(40);
/// For a call whose BYE never comes. Too soon would take the bearer from a caller who is still talking.
pub const SILENT_FOR: Duration = Duration::from_secs(6 * 3600);
const MOST_CALLEES: usize = 8;

pub struct Dialog {
    /// The INVITE's.
    pub transaction: u64,
    pub media: Media,
    /// The digests of the tags of those who have answered, and whether each is still there.
    callees: Vec<(u64, bool)>,
    has_response: bool,
    has_ended: bool,
    last_heard: Time,
}

impl Dialog {
    pub fn new(sent: &Sent, invite: &Message<'_>) -> Self {
        Self {
            transaction: sent.transaction,
            media: Media::new(invite),
            callees: Vec::new(),
            has_response: false,
            has_ended: false,
            last_heard: sent.at,
        }
    }

    pub fn is_answered(&self) -> bool {
        !self.callees.is_empty()
    }

    /// `token` is that of the request, or of the one that is answered.
    pub fn see(&mut self, cx: &Context<'_>, message: &Message<'_>, token: Token) {
        let headers = Essentials::of(message);
        let Some(cseq) = headers.cseq else { return };
        let code =
            if let StartLine::Response { code, .. } = message.start_line() { Some(code) } else { None };
        let tag = if token.from_core { headers.from.and_then(|from| from.tag()) } else { headers.to_tag() };
        let callee = cx.shared.keys.digest(tag.unwrap_or_default());
        let is_first = headers.via.and_then(|via| transaction_of(via.branch)) == Some(self.transaction);
        self.last_heard = cx.now;
        self.has_response |= code.is_some();

        let is_new = self.callees.iter().all(|(known, _)| *known != callee);
        match (cseq.method, code) {
            (b"INVITE", Some(200..300)) if is_new && self.callees.len() < MOST_CALLEES => {
                self.callees.push((callee, true));
            }
            (b"INVITE", Some(300..)) if is_first => self.has_ended |= !self.is_answered(),
            // RFC 3261 §12.2.1.2. A phone that two PSAPs have answered hangs up on one only.
            (b"BYE", _) | (b"INVITE" | b"UPDATE", Some(408 | 481)) => {
                self.callees
                    .iter_mut()
                    .for_each(|(it, is_there)| *is_there &= tag.is_some() && *it != callee);
                self.has_ended |= (self.is_answered() || cseq.method == b"BYE")
                    && self.callees.iter().all(|(_, is_there)| !is_there);
            }
            _ => {}
        }
        // The media are those of the first to answer who is still there.
        if self.callees.iter().find(|(_, is_there)| *is_there).is_none_or(|(first, _)| *first == callee) {
            self.media.see(message, cseq, token.from_core == code.is_some());
        }
    }

    pub fn is_over(&mut self, cx: &Context<'_>, call: u64) -> bool {
        let silence = cx.now - self.last_heard;
        if !self.has_response && silence >= UNANSWERED_FOR {
            // A worker that relays a 2xx renews this entry, even when it has no room to tell us.
            self.has_response = cx.shared.emergency_calls.get(call, cx.now).is_some();
            self.has_ended |= !self.has_response;
        }
        let is_answered_by_us = !self.is_answered()
            && cx.shared.attempt(self.transaction, cx.now).is_some_and(|it| it.number == Attempt::OVER);
        self.has_ended || is_answered_by_us || silence >= SILENT_FOR
    }
}
