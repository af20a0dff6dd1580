//! One E-CSCF's part in an emergency request: a client transaction (RFC 3261 §17.1).

use std::time::Duration;

use super::post::Post;
use crate::pipeline::proxy::hop::Hop;
use crate::pipeline::{Flow, Peer, Urgency};
use crate::sip::{CSeq, Message, Name, Parser, StartLine, Write};
use crate::time::Time;

pub const T1: Duration = Duration::from_millis(500);
/// Enough for a lossy link; no more, since the far end may be gone or forged.
const MOST_REPEATS: u32 = 3;

/// Between two tries of a server whose connection has failed.
const RECONNECT_AFTER: Duration = Duration::from_millis(100);

/// Sends a message again after T1, and then after twice as long each time.
pub struct Repeat {
    pub bytes: Vec<u8>,
    due: Time,
    count: u32,
}

impl Repeat {
    /// On a stream the timer does not run (RFC 3261 §17.1.1.2).
    pub fn new(bytes: Vec<u8>, flow: Flow, now: Time) -> Self {
        Self { bytes, due: now + T1, count: if flow.transport.is_stream() { MOST_REPEATS } else { 0 } }
    }

    /// Stops the timer. A response to anything but an INVITE is repeated only when the request is.
    pub fn only_on_request(&mut self) {
        self.count = MOST_REPEATS;
    }

    pub fn due(&self) -> Option<Time> {
        (self.count < MOST_REPEATS).then_some(self.due)
    }

    /// The message, if it is time to send it.
    pub fn poll(&mut self, now: Time) -> Option<&[u8]> {
        self.due().filter(|due| now >= *due)?;
        self.count += 1;
        self.due = now + T1 * (1 << self.count);
        Some(&self.bytes)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Calling,
    Proceeding,
    Completed,
}

pub struct Leg {
    pub peer: Peer,
    pub hop: Hop,
    pub state: State,
    /// It sent a provisional response, whatever followed.
    pub has_proceeded: bool,
    /// The request, and later our CANCEL of it, while that is unanswered.
    repeat: Option<Repeat>,
    abandoned: bool,
}

impl Leg {
    /// `request` has been sent once.
    pub fn new(peer: Peer, hop: Hop, request: Vec<u8>, now: Time) -> Self {
        let repeat = Some(Repeat::new(request, hop.token.core, now));
        Self { peer, hop, state: State::Calling, has_proceeded: false, repeat, abandoned: false }
    }

    pub fn due(&self) -> Option<Time> {
        self.repeat.as_ref()?.due()
    }

    pub fn tick(&mut self, post: &Post<'_>) {
        if let Some(bytes) = self.repeat.as_mut().and_then(|repeat| repeat.poll(post.cx.now)) {
            post.send(self.hop.token.core, Urgency::Emergency, bytes);
        }
    }

    /// What was unanswered on a connection that has failed goes once more, on a new one.
    pub fn on_connection_lost(&mut self, now: Time) {
        if let Some(repeat) = self.repeat.as_mut().filter(|repeat| repeat.due().is_none())
            && self.hop.token.core.transport.is_stream()
        {
            (repeat.due, repeat.count) = (now + RECONNECT_AFTER, MOST_REPEATS - 1);
        }
    }

    /// Gives the leg up. A CANCEL must wait for a provisional response (RFC 3261 §9.1).
    pub fn abandon(&mut self, post: &Post<'_>, request: &[u8]) {
        if !std::mem::replace(&mut self.abandoned, true) {
            self.repeat = None;
            if self.state == State::Proceeding {
                self.cancel(post, request);
            }
        }
    }

    pub fn on_cancel_answered(&mut self) {
        if self.abandoned {
            self.repeat = None;
        }
    }

    /// A failure that was not `relayed` is ours to acknowledge.
    pub fn on_response(
        &mut self,
        post: &Post<'_>,
        request: &[u8],
        code: u16,
        response: &Message<'_>,
        relayed: bool,
    ) {
        match (self.state, code) {
            (State::Calling, ..200) => {
                (self.state, self.has_proceeded) = (State::Proceeding, true);
                if self.abandoned {
                    self.cancel(post, request);
                } else if request.starts_with(b"INVITE ") {
                    self.repeat = None;
                }
            }
            (State::Proceeding | State::Completed, ..200) => {}
            (State::Calling | State::Proceeding | State::Completed, 200..) => {
                (self.state, self.repeat) = (State::Completed, None);
                if code >= 300
                    && !relayed
                    && let Some(ack) = self.sibling(post, request, "ACK", response.value(Name::To))
                {
                    post.send(self.hop.token.core, Urgency::Emergency, &ack);
                }
            }
        }
    }

    fn cancel(&mut self, post: &Post<'_>, request: &[u8]) {
        if let Some(cancel) = self.sibling(post, request, "CANCEL", None) {
            post.send(self.hop.token.core, Urgency::Emergency, &cancel);
            self.repeat = Some(Repeat::new(cancel, self.hop.token.core, post.cx.now));
        }
    }

    /// The ACK or CANCEL that belongs to `request`, if that is an INVITE (RFC 3261 §9.1, §17.1.1.3).
    fn sibling(&self, post: &Post<'_>, request: &[u8], method: &str, to: Option<&[u8]>) -> Option<Vec<u8>> {
        let mut parser = Parser::new();
        let invite = parser.parse(request).ok()?;
        let StartLine::Request { method: b"INVITE", uri } = invite.start_line() else { return None };
        let mut out = Vec::new();
        out.put(method).put(" ").put(uri).put(" SIP/2.0\r\n");
        self.hop.toward_ecscf(&post.cx, false, &mut out);
        out.put("Max-Forwards: 70\r\nFrom: ").put(invite.value(Name::From)?);
        out.put("\r\nTo: ")
            .put(to.or(invite.value(Name::To))?)
            .put("\r\nCall-ID: ")
            .put(invite.value(Name::CallId)?);
        out.put("\r\nCSeq: ")
            .number(CSeq::parse(invite.value(Name::CSeq)?)?.number.into())
            .put(" ")
            .put(method);
        out.put("\r\nContent-Length: 0\r\n\r\n");
        Some(out)
    }
}
