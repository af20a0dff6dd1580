//! Server transactions (RFC 3261 §17.2).

use super::{Agenda, Persistence, Repeat, T4, TIMEOUT, Wire};
use crate::net::{Endpoint, Ip};
use crate::pipeline::proxy::reply::{own_tag, stamp_via};
use crate::pipeline::{Flow, Keys};
use crate::sip::{Essentials, Message, Method, Name, Splice, StartLine, Via, Write};
use crate::time::Time;

/// Ends a message that has no body.
pub const NO_BODY: &str = "Content-Length: 0\r\n\r\n";
/// Past this, the oldest answers are forgotten early.
const MOST_BYTES: usize = 48 << 20;
const BYTES_FOR_EACH: usize = 256;

/// A request that has come.
pub struct Incoming<'a> {
    pub message: Message<'a>,
    pub essentials: Essentials<'a>,
    pub via: Via<'a>,
    pub method: Method,
    pub uri: &'a [u8],
    pub source: Flow,
    /// The digest of its Call-ID.
    pub call: u64,
    /// An INVITE shares it with its CANCEL, and with the ACK for a failure.
    pub id: u64,
}

impl<'a> Incoming<'a> {
    /// None for a response, and for a request that has no Via to answer along.
    pub fn new(keys: &Keys, message: Message<'a>, source: Flow) -> Option<Self> {
        let StartLine::Request { method, uri } = message.start_line() else { return None };
        let essentials = Essentials::of(&message);
        let (via, call) = (essentials.via?, keys.digest(essentials.call_id));
        let id = transaction_id(keys, call, &essentials, &via, source.remote.ip);
        Some(Self { message, essentials, via, method: Method::of(method), uri, source, call, id })
    }

    pub fn reply_to(&self) -> Flow {
        reply_to(self.source, &self.via)
    }

    /// Its first Via header, which now says where it really came from.
    pub fn write_top_via(&self, out: &mut Vec<u8>) {
        let value = self.message.value(Name::Via).unwrap_or_default();
        let mut splice = Splice::new(value, out.put("Via: "));
        stamp_via(&mut splice, &self.via, self.source.remote, None);
        splice.finish().put("\r\n");
    }

    /// A status line like `200 OK`, and the headers that every response copies (§8.2.6.2).
    pub fn response(&self, status: &str) -> Vec<u8> {
        let mut out = Vec::with_capacity(512);
        self.write_top_via(out.put("SIP/2.0 ").put(status).put("\r\n"));
        let copied = [Name::From, Name::To, Name::CallId, Name::CSeq].map(|name| self.message.first(name));
        for header in self.message.all(Name::Via).skip(1).chain(copied.into_iter().flatten()) {
            out.put(header.known().text()).put(": ").put(header.value());
            if header.known() == Name::To && !status.starts_with("100") && self.essentials.to_tag().is_none()
            {
                out.put(";tag=").put(own_tag(self.id));
            }
            out.put("\r\n");
        }
        out
    }

    /// Answers, and keeps no state (§8.2.7).
    pub fn reply(&self, wire: &mut dyn Wire, status: &str) {
        if self.method != Method::Ack {
            wire.send(self.reply_to(), self.response(status).put(NO_BODY));
        }
    }
}

/// §17.2.3, with more fields for the sake of senders whose branches are not unique. Nobody without the key
/// can predict it, so it is good as a branch.
pub fn transaction_id(keys: &Keys, call: u64, of: &Essentials<'_>, via: &Via<'_>, source: Ip) -> u64 {
    let cseq = of.cseq.map_or(0, |cseq| u64::from(cseq.number));
    let sender =
        keys.digest_in(call ^ cseq ^ u64::from(via.sent_by.port.unwrap_or(0)) << 32, &source.octets());
    keys.digest_in(sender, via.branch)
}

/// Where the responses go (§18.2.2, RFC 3581 §4).
fn reply_to(source: Flow, via: &Via<'_>) -> Flow {
    let port = match via.rport || source.transport.is_stream() {
        true => source.remote.port,
        false => via.sent_by.port.unwrap_or(source.transport.default_port()),
    };
    Flow { remote: Endpoint { port, ..source.remote }, ..source }
}

/// Transactions that have their final response. They take the request's retransmissions, and its ACK.
#[derive(Default)]
pub struct Answers {
    kept: Agenda<Answer>,
    bytes: usize,
}

struct Answer {
    flow: Flow,
    /// Empty for an INVITE's 2xx, which its sender repeats (RFC 6026 §7.1).
    response: Box<[u8]>,
    /// For an INVITE's failure.
    repeat: Option<Repeat>,
    until: Time,
}

impl Answers {
    /// Sends a final response. Unless it waits for an ACK it is kept for T4, in which a request comes four
    /// times; keeping it for 64 × T1 would take six times the memory.
    pub fn send(&mut self, wire: &mut dyn Wire, to: (u64, Method, Flow), response: Vec<u8>, now: Time) {
        let (id, method, flow) = to;
        wire.send(flow, &response);
        let answer = match (method, response.starts_with(b"SIP/2.0 2")) {
            (Method::Invite, true) => Answer { flow, response: [].into(), repeat: None, until: now + T4 },
            (Method::Invite, false) => {
                let repeat = Some(Repeat::new(flow, Persistence::Full, now));
                Answer { flow, response: response.into(), repeat, until: now + TIMEOUT }
            }
            (..) => Answer { flow, response: response.into(), repeat: None, until: now + T4 },
        };
        self.keep(id, answer);
        while self.bytes > MOST_BYTES
            && let Some((_, oldest)) = self.kept.take_first()
        {
            self.bytes -= oldest.size();
        }
    }

    pub fn answer(&mut self, wire: &mut dyn Wire, request: &Incoming<'_>, response: Vec<u8>, now: Time) {
        self.send(wire, (request.id, request.method, request.reply_to()), response, now);
    }

    /// Deals with a request whose transaction is here, and says whether it was one.
    pub fn absorb(&mut self, wire: &mut dyn Wire, request: &Incoming<'_>, now: Time) -> bool {
        let Some(answer) = self.kept.get_mut(request.id) else { return false };
        match (request.method, &mut answer.repeat) {
            (Method::Ack, None) => return false,
            (Method::Ack, Some(repeat)) => {
                repeat.stop();
                answer.until = answer.until.min(now + T4);
            }
            (Method::Cancel, _) => request.reply(wire, "200 OK"),
            _ if answer.response.is_empty() => {}
            _ => wire.send(request.reply_to(), &answer.response),
        }
        true
    }

    pub fn due(&self) -> Option<Time> {
        self.kept.due()
    }

    pub fn tick(&mut self, wire: &mut dyn Wire, now: Time) {
        while let Some((id, mut answer)) = self.kept.take_due(now) {
            self.bytes -= answer.size();
            if now < answer.until {
                if answer.repeat.as_mut().is_some_and(|repeat| repeat.poll(now)) {
                    wire.send(answer.flow, &answer.response);
                }
                self.keep(id, answer);
            }
        }
    }

    fn keep(&mut self, id: u64, answer: Answer) {
        self.bytes += answer.size();
        let due = answer.repeat.as_ref().and_then(Repeat::due).unwrap_or(answer.until);
        self.bytes -= self.kept.put(id, due, answer).map_or(0, |before| before.size());
    }
}

impl Answer {
    fn size(&self) -> usize {
        BYTES_FOR_EACH + self.response.len()
    }
}
