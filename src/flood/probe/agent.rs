//! One end of a call: its dialog, and the retransmissions of RFC 3261 §17.

use std::time::Duration;

use super::message::{Message, Start};
use crate::flood::Transport;
use crate::net::Endpoint;
use crate::port::sender::Wire;
use crate::time::Time;

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);

pub struct Io<'a> {
    pub wire: &'a mut dyn Wire,
    pub now: Time,
}

/// RFC 3261 §12.
#[derive(Clone, Default)]
pub struct Dialog {
    pub call_id: String,
    pub local_party: String,
    pub remote_party: String,
    pub remote_target: String,
    pub routes: Vec<String>,
}

impl Dialog {
    /// A request's line, and the headers that every request has.
    pub fn head(&self, method: &str, cseq: &str, via: &str, branch: &str) -> String {
        let Self { call_id, local_party, remote_party, remote_target, routes } = self;
        let routes: String = routes.iter().map(|route| format!("Route: {route}\r\n")).collect();
        format!(
            "{method} {remote_target} SIP/2.0\r\nVia: {via};branch=z9hG4bK{branch};rport\r\n\
             Max-Forwards: 70\r\n{routes}From: {local_party}\r\nTo: {remote_party}\r\n\
             Call-ID: {call_id}\r\nCSeq: {cseq} {method}\r\n"
        )
    }
}

/// A request that has come, as far as its responses need it.
pub struct Incoming {
    key: Key,
    from: Endpoint,
    echo: String,
}

impl Incoming {
    pub fn new(request: &Message<'_>, from: Endpoint) -> Self {
        Self { key: Key::of(request), from, echo: request.echo() }
    }

    pub fn cseq(&self) -> u32 {
        self.key.cseq
    }
}

/// Names a transaction within one direction of a call.
#[derive(Clone, PartialEq)]
struct Key {
    cseq: u32,
    method: String,
}

impl Key {
    fn new(cseq: u32, method: &str) -> Self {
        Self { cseq, method: method.into() }
    }

    fn of(message: &Message<'_>) -> Self {
        Self::new(message.cseq, message.method)
    }
}

#[derive(PartialEq)]
enum Awaited {
    Response(Key),
    Ack(u32),
    Prack,
}

/// A message that is sent again until the other end shows that it came.
struct Repeat {
    until: Awaited,
    to: Endpoint,
    text: String,
    /// None on a stream, and once a provisional response has stopped Timer A.
    at: Option<Time>,
    interval: Duration,
}

#[derive(Default)]
pub struct Agent {
    pub transport: Transport,
    pub local: Endpoint,
    pub next_hop: Endpoint,
    pub dialog: Dialog,
    pub retransmissions: u32,
    /// Stands in the branch of each request.
    name: String,
    cseq: u32,
    repeats: Vec<Repeat>,
    /// The last response to each request, and the ACK for each final response, in case they come again.
    responses: Vec<(Key, String)>,
    acks: Vec<(u32, String)>,
}

impl Agent {
    pub fn new(name: String, transport: Transport, local: Endpoint, next_hop: Endpoint) -> Self {
        Self { name, transport, local, next_hop, ..Self::default() }
    }

    /// Sends the first request, which is given whole. Its CSeq is 1, and its branch the agent's name.
    pub fn open(&mut self, request: &Message<'_>, io: &mut Io<'_>) {
        self.dialog = Dialog {
            call_id: request.header("Call-ID").into(),
            local_party: request.header("From").into(),
            remote_party: request.header("To").into(),
            remote_target: request.uri().into(),
            routes: Vec::new(),
        };
        self.cseq = 1;
        self.repeat(Awaited::Response(Key::of(request)), self.next_hop, request.text.into(), io);
    }

    pub fn request(&mut self, method: &str, headers: &str, io: &mut Io<'_>) {
        self.cseq += 1;
        let head = self.head(&self.dialog, method, self.cseq, &self.branch(self.cseq));
        let text = self.finish(head + headers, matches!(method, "INVITE" | "UPDATE"));
        self.repeat(Awaited::Response(Key::new(self.cseq, method)), self.next_hop, text, io);
    }

    /// Cancels the first request, whose addressing is `first` (§9.1).
    pub fn cancel(&mut self, first: &Dialog, io: &mut Io<'_>) {
        let text = self.finish(self.head(first, "CANCEL", 1, &self.branch(1)), false);
        self.repeat(Awaited::Response(Key::new(1, "CANCEL")), self.next_hop, text, io);
    }

    /// The ACK for a failure belongs to the INVITE's transaction (§17.1.1.3); that for a 2xx does not.
    pub fn ack(&mut self, cseq: u32, status: u16, io: &mut Io<'_>) {
        let branch = self.branch(cseq) + if status < 300 { "ack" } else { "" };
        let text = self.finish(self.head(&self.dialog, "ACK", cseq, &branch), false);
        io.wire.send(self.local, self.next_hop, text.as_bytes());
        self.acks.push((cseq, text));
    }

    /// A 183 is sent reliably (RFC 3262).
    pub fn respond(&mut self, request: &Incoming, status: u16, reason: &str, io: &mut Io<'_>) {
        let invite = request.key.method == "INVITE";
        let mut head = format!("SIP/2.0 {status} {reason}\r\n{}", request.echo);
        if status == 183 {
            head += "Require: 100rel\r\nRSeq: 1\r\n";
        }
        let offered = invite || request.key.method == "UPDATE";
        let text = self.finish(head, offered && status < 300);
        self.responses.retain(|(key, _)| *key != request.key);
        self.responses.push((request.key.clone(), text.clone()));
        match status {
            183 => self.repeat(Awaited::Prack, request.from, text, io),
            200.. if invite => self.repeat(Awaited::Ack(request.key.cseq), request.from, text, io),
            _ => io.wire.send(self.local, request.from, text.as_bytes()),
        }
    }

    /// Deals with a message that has come before, and says whether this one is news.
    pub fn is_news(&mut self, message: &Message<'_>, from: Endpoint, io: &mut Io<'_>) -> bool {
        let key = Key::of(message);
        match message.start {
            Start::Request if key.method == "ACK" => self.settle(&Awaited::Ack(key.cseq)),
            Start::Request => {
                if let Some((_, response)) = self.responses.iter().find(|(answered, _)| *answered == key) {
                    io.wire.send(self.local, from, response.as_bytes());
                    return false;
                }
                key.method != "PRACK" || self.settle(&Awaited::Prack)
            }
            Start::Response(..200) => {
                let awaited = Awaited::Response(key);
                let repeat = self.repeats.iter_mut().find(|repeat| repeat.until == awaited);
                repeat.filter(|_| message.method == "INVITE").map(|repeat| repeat.at = None).is_some()
            }
            Start::Response(_) => {
                if let Some((_, ack)) = self.acks.iter().find(|ack| Key::new(ack.0, "INVITE") == key) {
                    io.wire.send(self.local, self.next_hop, ack.as_bytes());
                }
                self.settle(&Awaited::Response(key))
            }
        }
    }

    /// Whether everything that it sent has been answered.
    pub fn is_idle(&self) -> bool {
        self.repeats.is_empty()
    }

    pub fn next_timer(&self) -> Option<Time> {
        self.repeats.iter().filter_map(|repeat| repeat.at).min()
    }

    pub fn retransmit(&mut self, io: &mut Io<'_>) {
        for repeat in self.repeats.iter_mut().filter(|repeat| repeat.at.is_some_and(|at| at <= io.now)) {
            io.wire.send(self.local, repeat.to, repeat.text.as_bytes());
            self.retransmissions += 1;
            repeat.interval *= 2;
            if !repeat.text.starts_with("INVITE") && repeat.until != Awaited::Prack {
                repeat.interval = repeat.interval.min(T2);
            }
            repeat.at = Some(io.now + repeat.interval);
        }
    }

    fn repeat(&mut self, until: Awaited, to: Endpoint, text: String, io: &mut Io<'_>) {
        io.wire.send(self.local, to, text.as_bytes());
        // Responses to an INVITE are repeated on any transport, since a later hop may be UDP (§13.3.1.4).
        let is_reliable = self.transport.is_stream() && matches!(until, Awaited::Response(_));
        self.repeats.push(Repeat {
            until,
            to,
            text,
            at: (!is_reliable).then_some(io.now + T1),
            interval: T1,
        });
    }

    fn settle(&mut self, awaited: &Awaited) -> bool {
        self.repeats.extract_if(.., |repeat| repeat.until == *awaited).count() > 0
    }

    fn branch(&self, cseq: u32) -> String {
        if cseq == 1 { self.name.clone() } else { format!("{}.{cseq}", self.name) }
    }

    fn head(&self, dialog: &Dialog, method: &str, cseq: u32, branch: &str) -> String {
        dialog.head(
            method,
            &cseq.to_string(),
            &format!("{} {}", self.transport.protocol(), self.local),
            branch,
        )
    }

    /// Ends a message; one that is part of an offer and answer gets a Contact and a session description.
    fn finish(&self, head: String, session: bool) -> String {
        if !session {
            return head + "Content-Length: 0\r\n\r\n";
        }
        let address = format!("IN IP{} {}", if self.local.ip.is_v4() { 4 } else { 6 }, self.local.ip);
        let sdp = format!(
            "v=0\r\no=- 1 2 {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\n\
             m=audio 49152 RTP/AVP 104\r\na=rtpmap:104 AMR-WB/16000/1\r\n"
        );
        format!(
            "{head}Contact: <sip:probe@{}{}>\r\nContent-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{sdp}",
            self.local,
            self.transport.parameter(),
            sdp.len()
        )
    }
}
