//! Passing responses on: by the token in the top Via, never by a lower one.

use super::reply::offer_overload_control;
use super::trust::Border;
use super::{Handled, Sender, agreement, challenge, hop, register};
use crate::config::Side;
use crate::pipeline::marks::via_token;
use crate::pipeline::store::Ticket;
use crate::pipeline::{Context, Egress, News, Note, Origin, Rank, Registered, Token, calls_for_failover};
use crate::sip::{Essentials, Message, Method, Name, Splice, Via, Write};
use crate::telemetry::DropReason;

/// How long the table knows an answered call's E-CSCF, for a client whose BYE has no token.
const ANSWERED_SECONDS: u32 = 3600;

impl<E: Egress> Sender<'_, E> {
    pub(super) fn response(&mut self, message: &Message<'_>, code: u16, ticket: &Ticket) -> Handled {
        let Context { shared, policy, now, .. } = *self.cx;
        let headers = Essentials::of(message);
        let call = shared.keys.digest(headers.call_id);
        let Some((via, token)) =
            headers.via.and_then(|via| Some((via, via_token(&shared.keys, &via, call)?)))
        else {
            return Handled::Dropped(DropReason::BadToken);
        };
        // A peer may answer from another port than it listens on, or have been removed since it was asked.
        let source = ticket.arrival.flow;
        let from_core = ticket.arrival.origin == Origin::Core
            || !token.from_core
                && source.remote.ip == token.core.remote.ip
                && policy.side(source) != Side::Access;
        if !token.from_core && !from_core {
            return Handled::Dropped(DropReason::WrongSide);
        }
        if token.from_core && !from_core && agreement::is_bypassed(&token, source) {
            return Handled::Dropped(DropReason::Unprotected);
        }
        if token.rank != Rank::Emergency && headers.check(message).is_err() {
            return Handled::Dropped(DropReason::Malformed);
        }
        let method = headers.cseq.map_or(Method::Other, |cseq| Method::of(cseq.method));
        if self.pass_response(
            &token,
            method == Method::Register || code == 503,
            &ticket.arrival,
            message.bytes(),
        ) {
            return Handled::Passed;
        }
        // Only the peer that was asked speaks for itself: a phone's response names that peer too.
        if via.oc
            && !token.from_core
            && let Some(peer) = policy.peer(token.core)
        {
            shared.overload.hear(peer, &via, now);
        }

        let is_ours = message.list(Name::Via).nth(1).is_none();
        if is_ours && token.from_core {
            return Handled::Dropped(DropReason::Malformed);
        }
        let may_be_supervised = matches!(token.rank, Rank::Emergency | Rank::Test)
            && !token.from_core
            && method != Method::Cancel;
        if (is_ours || may_be_supervised)
            && let Some(transaction) = hop::transaction_of(via.branch)
            && !self.supervise(message, code, hop::Hop { token, call, transaction }, is_ours)
        {
            return Handled::Dropped(DropReason::Absorbed);
        }

        if token.rank == Rank::Emergency && policy.config.rx.is_some() {
            self.show_response(message, code, token);
        }

        // Some phones would wait it out before they try another way.
        let ends_emergency_request = may_be_supervised
            && code >= 300
            && hop::transaction_of(via.branch)
                .and_then(|transaction| shared.attempt(transaction, now))
                .is_some();
        let border = Border::new(message, !from_core, !token.from_core, false);
        let target = if token.from_core { token.core } else { token.access };
        // On a stream a wrong length would make a part of this message the start of another.
        let restates_length = target.transport.is_stream()
            && (!message.has(Name::ContentLength)
                || token.rank == Rank::Emergency && headers.check(message).is_err());
        self.write_response(message, &border, ends_emergency_request, restates_length);
        if method == Method::Register && matches!(code, 401 | 407) && token.rank == Rank::Ordinary {
            shared.note_challenge(shared.keys.flow(token.access), now);
        }
        if method == Method::Register && !token.from_core && self.hold_back(message, code, &via, token) {
            return Handled::Forwarded { core_is_busy: false };
        }
        match self.deliver(target, &token) {
            Ok(()) => Handled::Forwarded {
                core_is_busy: code == 503 && token.rank == Rank::Ordinary && !token.from_core,
            },
            Err(reason) => Handled::Dropped(reason),
        }
    }

    /// Shows the control thread a response that concerns it, and says whether the caller is to see it too.
    fn supervise(&self, message: &Message<'_>, code: u16, hop: hop::Hop, is_ours: bool) -> bool {
        let Context { shared, policy, now, .. } = *self.cx;
        let hop::Hop { token, call, transaction } = hop;
        let tell = |relayed| self.note(Note::Response { transaction, token, relayed }, &[message.bytes()]);
        if is_ours {
            tell(false);
            return false;
        }
        let peer = policy.peer(token.core);
        if let Some(peer) = peer {
            shared.acceptance.note_response(transaction, peer, code, now);
        }
        let Some(attempt) = shared.attempt(transaction, now) else { return true };
        let (is_live, is_owned) =
            (attempt.number == token.attempt, attempt.supervised && shared.control_is_alive(now));
        let relayed = match code {
            // The caller may be talking to that PSAP, whichever attempt it was (RFC 3261 §16.7 step 5).
            200..=299 => true,
            100 => is_live && !is_owned,
            _ => is_live && !(is_owned && calls_for_failover(code)),
        };
        if code / 100 == 2
            && let Some(peer) = peer
        {
            shared.set_ecscf(call, (peer, token.rank), now, ANSWERED_SECONDS);
        }
        let told = attempt.supervised && tell(relayed);
        relayed || is_live && !told
    }

    fn write_response(
        &mut self,
        message: &Message<'_>,
        border: &Border,
        cuts_retry_after: bool,
        restates_length: bool,
    ) {
        let edited = border.names().with(Name::Via).with(Name::Broken);
        let edited = if cuts_retry_after { edited.with(Name::RetryAfter) } else { edited };
        let edited = if restates_length { edited.with(Name::ContentLength) } else { edited };
        let mut splice = Splice::new(message.before_body(), self.out);
        let mut vias = 0;
        for header in message.headers().filter(|header| edited.has(header.known())) {
            let next = match (header.known(), vias) {
                (Name::Via, 0) => {
                    let others = Via::split(header.value()).map_or(&[][..], |(_, others)| others);
                    let up_to_others = &header.value()[..header.value().len() - others.len()];
                    splice.cut(if others.is_empty() { header.line() } else { up_to_others });
                    vias = 1 + usize::from(!others.is_empty());
                    others
                }
                (Name::Via, 1) => {
                    vias = 2;
                    header.value()
                }
                (Name::Via, _) => continue,
                _ => {
                    border.filter(&mut splice, header);
                    continue;
                }
            };
            if let Some((next, _)) = Via::split(next) {
                offer_overload_control(&mut splice, &next, &self.cx.shared.overload);
            }
        }
        let out = splice.finish();
        if restates_length {
            out.truncate(out.trim_ascii_end().len());
            out.put("\r\nContent-Length: ").number(message.body().len() as u64).put("\r\n\r\n");
        }
        out.put(message.body());
    }

    /// Gives the response to a REGISTER to the control thread, and says whether that will send it. The next
    /// request may follow at once, so the binding or the SAs must be there first.
    fn hold_back(&mut self, message: &Message<'_>, code: u16, via: &Via<'_>, token: Token) -> bool {
        let Context { shared, counters, now, .. } = *self.cx;
        let (news, announcement) = match code {
            200..=299 if token.registration != register::QUERY => {
                (News::Accepted { under: challenge::under(via) }, 0..0)
            }
            401 if let Some(set) = challenge::set_for(self.cx, message, via, token) => {
                let announcement = challenge::announce(&set, self.out);
                (News::Challenged(set), announcement)
            }
            _ => return false,
        };
        let (mailbox, sent) =
            (&shared.registrations[token.urgency() as usize], !shared.control_is_alive(now));
        // Anyone can be challenged, so challenges may fill only half of the ring.
        let posted = (code != 401 || mailbox.fill() < 0.5)
            && mailbox.post(Registered { token, sent, news }, &[self.out]);
        if !posted {
            counters.control_overflow.add(1);
            // The phone then starts again, and does not wait on SAs that will never be.
            self.out.drain(announcement);
        }
        posted && !sent
    }
}

/// Sends the responses that wait for a control thread which has stalled. It still learns of them later.
pub fn release_registrations(cx: &Context<'_>, egress: &mut impl Egress) {
    for mailbox in &cx.shared.registrations {
        for _ in 0..mailbox.len() {
            mailbox.take(|Registered { token, sent, news }, bytes| {
                if !sent && let Err(reason) = egress.send(token.access, bytes, token.urgency()) {
                    cx.counters.count_drop(reason);
                }
                cx.counters
                    .control_overflow
                    .add(u64::from(!mailbox.post(Registered { token, sent: true, news }, &[bytes])));
            });
        }
    }
}
