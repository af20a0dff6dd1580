//! What the control thread must see of an emergency call to speak for it on Rx. Only with `[rx]`.

use std::sync::atomic::Ordering::Relaxed;

use super::request::Request;
use super::route::Route;
use super::{Sender, hop};
use crate::config::Rx;
use crate::pipeline::{Bearer, Context, Egress, Note, Origin, Token};
use crate::sip::{Essentials, Message, Method};

const SOS: &[u8] = b"urn:service:sos";
/// A longer request may not fit a datagram, which only a worker would notice.
const LONGEST_HELD: usize = 32 << 10;

impl<E: Egress> Sender<'_, E> {
    /// For a new request that has been written.
    #[inline(never)]
    pub(super) fn bearer(
        &self,
        rx: &Rx,
        request: &Request<'_>,
        route: &Route<'_>,
        urn: &[u8],
    ) -> Option<Bearer> {
        let Context { shared, now, .. } = *self.cx;
        let has_one = request.method == Method::Invite
            && request.origin != Origin::Core
            && urn.get(..SOS.len()).is_some_and(|start| start.eq_ignore_ascii_case(SOS))
            && rx.serves(request.source.remote.ip.into());
        let is_held = shared.pcrf_is_worth_waiting_for.load(Relaxed)
            && shared.control_is_alive(now)
            && shared.notes.fill() < 0.25
            && self.out.len() <= LONGEST_HELD;
        has_one.then_some(Bearer { is_held, is_anonymous: route.subscriber.is_none() })
    }

    /// A request after the first, other than BYE.
    #[inline(never)]
    pub(super) fn show_request(&self, request: &Request<'_>, token: Token) {
        if request.to_tag.is_some() && !request.message.body().is_empty() {
            self.show(request.message, token);
        }
    }

    /// A response that is being relayed.
    #[inline(never)]
    pub(super) fn show_response(&self, response: &Message<'_>, code: u16, token: Token) {
        let Context { shared, now, .. } = *self.cx;
        let headers = Essentials::of(response);
        let attempt = headers.via.and_then(|via| shared.attempt(hop::transaction_of(via.branch)?, now));
        let is_shown_anyway = attempt.is_some_and(|attempt| attempt.supervised);
        if code > 100 && !is_shown_anyway && headers.cseq.is_some_and(|cseq| cseq.method != b"REGISTER") {
            self.show(response, token);
        }
    }

    /// Supervision matters more, so half of the ring is left to it.
    fn show(&self, message: &Message<'_>, token: Token) {
        self.note_unless_busy(Note::Passed { token }, &[message.bytes()], false);
    }
}
