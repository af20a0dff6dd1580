//! The INVITEs that wait for what the network knows of their callers (`rx.wait_ms`).

use std::time::Duration;

use super::Post;
use super::provided::Provided;
use super::stats::Event;
use crate::control::supervisor::Supervisor;
use crate::pipeline::{Note, Sent, Urgency};
use crate::sip::Parser;
use crate::transaction::{Agenda, T1, TIMEOUT};

/// With `Note::Sent`'s bytes.
pub struct Held {
    pub sent: Sent,
    pub bytes: Vec<u8>,
    /// The AAA has come, and the location has not.
    pub is_answered: bool,
}

/// No call waits for what was late the last time. Calls that do not wait show when it is prompt again.
#[derive(Default)]
pub struct Holds {
    /// By transaction.
    pub invites: Agenda<Held>,
    pub answers_are_late: bool,
    pub locations_are_late: bool,
}

impl Holds {
    pub fn add(&mut self, sent: &Sent, bytes: &[u8], wait: Duration) {
        let held = Held { sent: sent.clone(), bytes: bytes.into(), is_answered: false };
        self.invites.put(sent.transaction, sent.at + wait, held);
    }

    /// One whose time is up.
    pub fn take_late(&mut self, post: &Post<'_>) -> Option<Held> {
        let (_, held) = self.invites.take_due(post.cx.now)?;
        post.status.rx.count(Event::Late);
        *(if held.is_answered { &mut self.locations_are_late } else { &mut self.answers_are_late }) = true;
        Some(held)
    }
}

impl Held {
    /// Does what its worker left undone.
    pub fn release(mut self, post: &Post<'_>, supervisor: &mut Supervisor, provided: Option<&Provided>) {
        let age = post.cx.now - self.sent.at;
        // After so long a stall the caller has given up or got through, and a PSAP would ring for nobody.
        if age >= TIMEOUT {
            return supervisor.read(post, Note::Sent(self.sent), &self.bytes);
        }
        let (mut parser, start) = (Parser::new(), self.sent.dialled_len);
        let amended =
            provided.and_then(|provided| Some(provided.put_into(&parser.parse(&self.bytes[start..]).ok()?)));
        if let Some(request) = amended {
            self.bytes.truncate(start);
            self.bytes.extend(request);
        }
        post.send(self.sent.token.core, Urgency::Emergency, &self.bytes[start..]);
        // Once the phone has repeated it, the workers may have finished the call without us.
        let is_ours = age < T1 || self.sent.token.access.transport.is_stream();
        let forwarded = if is_ours { post.cx.now } else { self.sent.forwarded };
        supervisor.read(post, Note::Sent(Sent { forwarded, ..self.sent }), &self.bytes);
    }
}
