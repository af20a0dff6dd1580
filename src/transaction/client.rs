//! Client transactions (RFC 3261 §17.1).

use std::net::SocketAddr;
use std::time::Duration;

use super::{Agenda, NO_BODY, Persistence, Repeat, TIMEOUT, Wire};
use crate::pipeline::Flow;
use crate::sip::{self, CSeq, MAGIC_COOKIE, Message, Name, Parser, StartLine, Via, Write};
use crate::time::Time;

/// Between two tries of a server whose connection has failed.
const RECONNECT_AFTER: Duration = Duration::from_millis(100);
/// Past this, a request of our own is sent only once.
const MOST_REQUESTS: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Calling,
    Proceeding,
    Completed,
}

pub struct Client {
    pub flow: Flow,
    pub state: State,
    /// It got a provisional response, whatever followed.
    pub has_proceeded: bool,
    pub is_abandoned: bool,
    /// The request, and later our CANCEL of it.
    request: Vec<u8>,
    is_invite: bool,
    /// While `request` is unanswered.
    repeat: Option<Repeat>,
    persistence: Persistence,
}

impl Client {
    /// `request` has been sent once.
    pub fn new(flow: Flow, request: Vec<u8>, persistence: Persistence, now: Time) -> Self {
        Self {
            flow,
            state: State::Calling,
            has_proceeded: false,
            is_abandoned: false,
            is_invite: request.starts_with(b"INVITE "),
            request,
            repeat: Some(Repeat::new(flow, persistence, now)),
            persistence,
        }
    }

    pub fn start(wire: &mut dyn Wire, flow: Flow, request: Vec<u8>, now: Time) -> Self {
        wire.send(flow, &request);
        Self::new(flow, request, Persistence::Full, now)
    }

    /// Sends the request, for one that was made with `new` before it had been sent.
    pub fn send(&self, wire: &mut dyn Wire) {
        wire.send(self.flow, &self.request);
    }

    pub fn size(&self) -> usize {
        self.request.len()
    }

    /// Whether its answer is still wanted, and still to come.
    pub fn is_live(&self) -> bool {
        !self.is_abandoned && self.state != State::Completed
    }

    pub fn due(&self) -> Option<Time> {
        self.repeat.as_ref()?.due()
    }

    pub fn tick(&mut self, wire: &mut dyn Wire, now: Time) {
        if self.repeat.as_mut().is_some_and(|repeat| repeat.poll(now)) {
            wire.send(self.flow, &self.request);
        }
    }

    /// What was unanswered on a connection that has failed goes once more, on a new one.
    pub fn on_connection_lost(&mut self, now: Time) {
        if let Some(repeat) = self.repeat.as_mut().filter(|repeat| repeat.due().is_none())
            && self.flow.transport.is_stream()
        {
            *repeat = Repeat::once(now + RECONNECT_AFTER);
        }
    }

    /// Gives it up. A CANCEL must wait for a provisional response (§9.1).
    pub fn abandon(&mut self, wire: &mut dyn Wire, now: Time) {
        if !std::mem::replace(&mut self.is_abandoned, true) {
            self.repeat = None;
            if self.state == State::Proceeding {
                self.cancel(wire, now);
            }
        }
    }

    pub fn on_cancel_answered(&mut self) {
        if self.is_abandoned {
            self.repeat = None;
        }
    }

    pub fn on_response(&mut self, wire: &mut dyn Wire, code: u16, now: Time) {
        match (self.state, code) {
            (State::Calling, ..200) => {
                (self.state, self.has_proceeded) = (State::Proceeding, true);
                if self.is_abandoned {
                    self.cancel(wire, now);
                } else if self.is_invite {
                    self.repeat = None;
                }
            }
            (State::Proceeding | State::Completed, ..200) => {}
            (State::Calling | State::Proceeding | State::Completed, 200..) => {
                (self.state, self.repeat) = (State::Completed, None);
            }
        }
    }

    /// Sends the ACK that the failure of an INVITE needs.
    pub fn acknowledge(&self, wire: &mut dyn Wire, failure: &Message<'_>) {
        if let Some(ack) = self.sibling("ACK", failure.value(Name::To)) {
            wire.send(self.flow, &ack);
        }
    }

    fn cancel(&mut self, wire: &mut dyn Wire, now: Time) {
        if let Some(cancel) = self.sibling("CANCEL", None) {
            wire.send(self.flow, &cancel);
            (self.request, self.repeat) = (cancel, Some(Repeat::new(self.flow, self.persistence, now)));
        }
    }

    /// The ACK or CANCEL that belongs to an INVITE (§9.1, §17.1.1.3).
    fn sibling(&self, method: &str, to: Option<&[u8]>) -> Option<Vec<u8>> {
        let mut parser = Parser::new();
        let invite = parser.parse(&self.request).ok().filter(|_| self.is_invite)?;
        let StartLine::Request { uri, .. } = invite.start_line() else { return None };
        let mut out = Vec::new();
        out.put(method).put(" ").put(uri).put(" SIP/2.0\r\nVia: ");
        out.put(Via::split(invite.value(Name::Via)?)?.0.whole).put("\r\n");
        invite.all(Name::Route).for_each(|route| _ = out.put(route.line()));
        out.put("Max-Forwards: 70\r\nFrom: ").put(invite.value(Name::From)?);
        out.put("\r\nTo: ").put(to.or(invite.value(Name::To))?);
        out.put("\r\nCall-ID: ").put(invite.value(Name::CallId)?);
        out.put("\r\nCSeq: ").number(CSeq::parse(invite.value(Name::CSeq)?)?.number.into());
        out.put(" ").put(method).put("\r\n").put(NO_BODY);
        Some(out)
    }
}

/// A Via whose branch names a transaction, and one attempt at it.
pub fn write_via(out: &mut Vec<u8>, flow: Flow, local: SocketAddr, (id, attempt): (u64, usize)) {
    out.put("Via: SIP/2.0/").put(flow.transport.name()).put(" ").host_port(local.ip(), local.port());
    out.put(";branch=").put(MAGIC_COOKIE).hex(id).number(attempt as u64).put("\r\n");
}

/// The transaction and the attempt that a branch of ours names.
pub fn branch_of(branch: &[u8]) -> Option<(u64, usize)> {
    let (id, attempt) = branch.strip_prefix(MAGIC_COOKIE)?.split_at_checked(16)?;
    Some((u64::from_str_radix(str::from_utf8(id).ok()?, 16).ok()?, sip::number(attempt)? as usize))
}

/// A user agent's own requests, other than INVITE. Each has an owner, who hears how it ended.
#[derive(Default)]
pub struct Requests(Agenda<Request>);

struct Request {
    client: Client,
    owner: u64,
    deadline: Time,
}

impl Requests {
    pub fn start(&mut self, wire: &mut dyn Wire, owner: u64, (id, flow, request): Outgoing, now: Time) {
        let client = Client::start(wire, flow, request, now);
        if self.0.len() < MOST_REQUESTS {
            self.keep(id, Request { client, owner, deadline: now + TIMEOUT });
        }
    }

    /// The owner of the request that this response ends.
    pub fn on_response(&mut self, id: u64, code: u16) -> Option<u64> {
        (code >= 200).then(|| self.0.take(id))?.map(|request| request.owner)
    }

    pub fn due(&self) -> Option<Time> {
        self.0.due()
    }

    /// Gives the owners of the requests that have timed out.
    pub fn tick(&mut self, wire: &mut dyn Wire, now: Time) -> Vec<u64> {
        let mut owners = Vec::new();
        while let Some((id, mut request)) = self.0.take_due(now) {
            if now < request.deadline {
                request.client.tick(wire, now);
                self.keep(id, request);
            } else {
                owners.push(request.owner);
            }
        }
        owners
    }

    fn keep(&mut self, id: u64, request: Request) {
        self.0.put(id, request.client.due().unwrap_or(request.deadline), request);
    }
}

/// A request, with the transaction that its branch names and its way out.
pub type Outgoing = (u64, Flow, Vec<u8>);
