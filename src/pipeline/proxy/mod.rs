//! The stateless proxy (RFC 3261 §16.11), with what a P-CSCF adds to it (TS 24.229 §5.2).

mod agreement;
mod balance;
mod bearer;
mod challenge;
mod emergency;
mod forward;
pub mod hop;
pub mod identity;
mod onward;
mod owner;
pub mod register;
pub mod reply;
mod request;
mod response;
mod route;
mod trust;
mod undelivered;

use std::time::Duration;

pub use response::release_registrations;
pub use undelivered::undelivered;

use super::gate::Gate;
use super::store::Ticket;
use super::{Context, Egress, Note, Origin, Refused, Sent, Urgency, stun};
use crate::sip::{Method, Name, Parser, StartLine, Write};
use crate::telemetry::DropReason;
use reply::{Refusal, Reply};
use request::Request;
use route::Plan;

/// Twice a datagram, and room for all that the edge adds: no message makes the buffer grow.
const LONGEST_OUTPUT: usize = 160 << 10;
/// For each worker, since an error response may go to a forged address.
const ERRORS_A_SECOND: f64 = 2000.0;
const ERROR_BURST: Duration = Duration::from_millis(250);

/// The reason in the record of an emergency request that was shed.
const OVERLOAD: &str = "overload";

/// What became of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Handled {
    Forwarded {
        /// It was the core's 503 to an ordinary request.
        core_is_busy: bool,
    },
    /// It was for the edge itself.
    Answered,
    Dropped(DropReason),
    /// Another node owns it.
    Passed,
    /// It had been shed before it came here.
    AlreadyCounted,
}

impl Handled {
    fn of(sent: Result<(), DropReason>) -> Self {
        sent.map_or_else(Self::Dropped, |()| Self::Forwarded { core_is_busy: false })
    }
}

pub struct Proxy {
    parser: Parser,
    out: Vec<u8>,
    errors: Gate,
}

/// The means to send one message.
struct Sender<'a, E> {
    cx: &'a Context<'a>,
    out: &'a mut Vec<u8>,
    egress: &'a mut E,
    errors: &'a Gate,
}

impl Proxy {
    pub fn new() -> Self {
        Self {
            parser: Parser::preallocated(),
            out: vec![1; LONGEST_OUTPUT],
            errors: Gate::new(ERRORS_A_SECOND),
        }
    }

    pub(super) fn handle(
        &mut self,
        cx: &Context<'_>,
        ticket: &Ticket,
        payload: &[u8],
        egress: &mut impl Egress,
    ) -> Handled {
        self.out.clear();
        let mut sender = Sender { cx, out: &mut self.out, egress, errors: &self.errors };
        if let Some(id) = stun::binding_request(payload) {
            stun::answer(id, ticket.arrival.flow.remote, sender.out);
            let sent = sender.egress.send(ticket.arrival.flow, sender.out, Urgency::Ordinary);
            return sent.map_or_else(Handled::Dropped, |()| Handled::Answered);
        }
        let Ok(message) = self.parser.parse(payload) else { return Handled::Dropped(DropReason::Malformed) };
        match message.start_line() {
            StartLine::Response { code, .. } => sender.response(&message, code, ticket),
            StartLine::Request { method, uri } => {
                let mut request = Request::new(cx, &message, method, uri, ticket);
                request.read_security(cx);
                sender.request(&request)
            }
        }
    }

    /// Answers a request that was shed, unless an earlier copy of it may have been let in.
    pub(super) fn refuse(
        &mut self,
        cx: &Context<'_>,
        ticket: &Ticket,
        payload: &[u8],
        egress: &mut impl Egress,
    ) -> Handled {
        let Ok(message) = self.parser.parse(payload) else { return Handled::AlreadyCounted };
        let StartLine::Request { method, uri } = message.start_line() else { return Handled::AlreadyCounted };
        let mut request = Request::new(cx, &message, method, uri, ticket);
        request.read_security(cx);
        let mut sender = Sender { cx, out: &mut self.out, egress, errors: &self.errors };
        // A request that triage could not decide is answered too.
        let is_emergency = ticket.class.is_emergency()
            || ticket.is_provisional && request.detect(cx).is_some_and(|found| !found.is_test());
        let (ledger, key) = match is_emergency {
            true => (&cx.shared.attempts, request.transaction),
            false => (&cx.shared.admitted, request.call),
        };
        let may_be_in = ledger.get(key, cx.now).is_some() || ledger.is_crowded(key, cx.now);
        if !may_be_in && request.to_tag.is_none() || request.source.transport.is_stream() {
            match request.detect(cx) {
                Some(found) if is_emergency && request.is_initial() => {
                    sender.redirect(&request, Refusal::redirect(found.urn(), OVERLOAD))
                }
                _ if is_emergency => {}
                _ => sender.refuse(&request, Refusal::Overload),
            }
        }
        Handled::AlreadyCounted
    }
}

impl<E: Egress> Sender<'_, E> {
    fn request(&mut self, request: &Request<'_>) -> Handled {
        let cx = self.cx;
        if request.acknowledges_own_answer() {
            if request.class.is_emergency() {
                self.note(Note::Acknowledged { transaction: request.transaction }, &[]);
            }
            return Handled::Dropped(DropReason::OwnAck);
        }
        let bindings = request.bindings(cx);
        let refusal = match route::plan(cx, request, bindings.as_ref()) {
            Ok(Plan::Emergency(call)) => return self.emergency(request, &call),
            Ok(Plan::Forward(route)) if self.pass_request(request, &route) => return Handled::Passed,
            Ok(Plan::Forward(route)) => match self.forward(request, &route) {
                Err(DropReason::TooLarge) => Refusal::TooLarge,
                Err(reason) if !request.class.is_emergency() => return self.give_up(request, reason),
                sent => return Handled::of(sent),
            },
            Ok(Plan::Answer) => {
                self.reply(request).start(200, "OK", self.out).put("Content-Length: 0\r\n\r\n");
                let sent = self.egress.send(request.reply_to, self.out, Urgency::Ordinary);
                return sent.map_or_else(Handled::Dropped, |()| Handled::Answered);
            }
            Err(refusal) => refusal,
        };
        match refusal {
            Refusal::Redirect { .. } => self.redirect(request, refusal),
            _ if request.origin == Origin::Core
                || request.source.transport.is_stream()
                || self.errors.pass(cx.now, ERROR_BURST) =>
            {
                self.refuse(request, refusal)
            }
            _ => {}
        }
        Handled::Dropped(refusal.reason())
    }

    /// Drops an ordinary request. Over UDP its sender will try again; on a stream it has to be told.
    #[cold]
    fn give_up(&mut self, request: &Request<'_>, reason: DropReason) -> Handled {
        if request.source.transport.is_stream() {
            self.refuse(request, Refusal::Overload);
        }
        Handled::Dropped(reason)
    }

    fn reply<'r>(&self, request: &'r Request<'r>) -> Reply<'r>
    where
        Self: 'r,
    {
        Reply {
            cx: *self.cx,
            message: request.message,
            transaction: request.transaction,
            source: Some(request.source),
        }
    }

    fn redirect(&mut self, request: &Request<'_>, refusal: Refusal<'_>) {
        self.refuse(request, refusal);
        if let Refusal::Redirect { urn, reason, .. } = refusal {
            let Request { at, transaction, source, .. } = *request;
            let service_len = urn.len().min(Sent::LONGEST_URI);
            let note = Note::Refused(Refused { at, transaction, source, reason, service_len });
            self.note_unless_busy(note, &[&urn[..service_len], request.message.bytes()], request.is_known());
        }
    }

    fn refuse(&mut self, request: &Request<'_>, refusal: Refusal<'_>) {
        // An ACK is never answered, and without a Via the sender could not match an answer.
        if request.method == Method::Ack || !request.message.has(Name::Via) {
            return;
        }
        self.reply(request).refuse(refusal, request.reply_to, self.out);
        let longest = match refusal {
            _ if request.source.transport.is_stream() => usize::MAX,
            Refusal::Overload => request.message.bytes().len(),
            Refusal::Redirect { reason: OVERLOAD, .. } => request.ticket.longest_answer.into(),
            Refusal::Redirect { .. } if self.is_too_much_for_a_stranger(request) => 0,
            _ => usize::MAX,
        };
        let urgency = if request.class.is_emergency() { Urgency::Emergency } else { Urgency::Ordinary };
        if self.out.len() <= longest && self.egress.send(request.reply_to, self.out, urgency).is_ok() {
            self.cx.counters.refusals.add(1);
        }
    }

    /// An answer that is longer than its request, to an address that may be forged, counts as an error response.
    /// It has more tolerance than the others, so that a malformed flood cannot keep a 380 from a caller.
    fn is_too_much_for_a_stranger(&self, request: &Request<'_>) -> bool {
        self.out.len() > request.message.bytes().len()
            && !(request.ticket.is_proven || request.is_known())
            && !self.errors.pass(self.cx.now, 2 * ERROR_BURST)
    }

    /// Says whether the control thread will get it.
    fn note(&self, note: Note, parts: &[&[u8]]) -> bool {
        self.note_unless_busy(note, parts, true)
    }

    /// Anyone can start an emergency call, so callers who are not `known` may fill only half of the ring.
    fn note_unless_busy(&self, note: Note, parts: &[&[u8]], known: bool) -> bool {
        let notes = &self.cx.shared.notes;
        let posted = (known || notes.fill() < 0.5) && notes.post(note, parts);
        self.cx.counters.control_overflow.add(u64::from(!posted));
        posted
    }
}
