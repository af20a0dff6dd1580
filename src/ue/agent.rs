//! What a phone's registrations and calls share: its addresses, its transactions and the ladder.

use std::net::SocketAddr;

use super::report::{Kind, Report, Step};
use crate::pipeline::{Flow, Keys};
use crate::port::sender::Agreement;
use crate::sip::{self, CSeq, Essentials, Message, Name, Parser, StartLine, Write};
use crate::text;
use crate::time::Time;
use crate::transaction::{Answers, Client, Dialog, Incoming, NO_BODY, State, Wire, branch_of};

/// So that a network that never stops talking fills no memory.
const MOST_STEPS: usize = 500;
const LONGEST_STEP: usize = 200;

/// Where the phone is attached.
#[derive(Clone, Copy)]
pub struct Attachment {
    pub local: SocketAddr,
    pub pcscf: Flow,
    pub media_port: u16,
    /// The first of the ports that it may use inside ESP, or why it cannot send that.
    pub protected_ports: Result<u16, &'static str>,
}

pub enum Output {
    Send(Flow, Vec<u8>),
    /// What goes to this flow from now on goes inside ESP.
    Protect(Flow, Agreement),
}

/// How requests leave: in the clear, or under one registration's SAs.
#[derive(Clone)]
pub struct Way {
    pub flow: Flow,
    pub local: SocketAddr,
    /// The headers of the security agreement.
    pub verify: Vec<u8>,
}

impl Way {
    /// The start of a Contact, whose URI is still open.
    pub fn contact(&self) -> String {
        format!("Contact: <sip:{}{}", self.local, self.flow.transport.param())
    }
}

#[derive(Default)]
pub struct Log {
    pub outputs: Vec<Output>,
    pub report: Report,
    pub now: Time,
    start: Time,
}

impl Log {
    pub fn ms(&self) -> f64 {
        (self.now - self.start).as_micros() as f64 / 1e3
    }

    pub fn note(&mut self, text: impl AsRef<str>) {
        self.step(Kind::Note, text.as_ref(), false);
    }

    pub fn message(&mut self, kind: Kind, flow: Flow, message: &Message<'_>) {
        self.step(kind, &headline(message), flow.transport.is_protected());
    }

    fn step(&mut self, kind: Kind, text: &str, protected: bool) {
        if self.report.steps.len() < MOST_STEPS {
            self.report.steps.push(Step { ms: self.ms(), kind, text: shown(text), protected });
        }
    }
}

impl Wire for Log {
    fn send(&mut self, flow: Flow, bytes: &[u8]) {
        if let Ok(message) = Parser::new().parse(bytes) {
            self.message(Kind::Sent, flow, &message);
        }
        self.outputs.push(Output::Send(flow, bytes.into()));
    }
}

/// Like `INVITE urn:service:sos`, or `200 OK (INVITE)`.
pub fn headline(message: &Message<'_>) -> String {
    let mut line = Vec::new();
    match message.start_line() {
        StartLine::Request { method, uri } => line.put(method).put(" ").put(uri),
        StartLine::Response { code, reason } => {
            let method = message.value(Name::CSeq).and_then(CSeq::parse).map(|cseq| cseq.method);
            line.number(code.into()).put(" ").put(reason).put(" (").put(method.unwrap_or_default()).put(")")
        }
    };
    shown(&String::from_utf8_lossy(&line))
}

/// The network's words, fit for a terminal.
pub fn shown(words: &str) -> String {
    text::plain(words).chars().take(LONGEST_STEP).collect()
}

pub struct Agent {
    pub attachment: Attachment,
    pub log: Log,
    pub keys: Keys,
    clients: Vec<(u64, Client)>,
    answers: Answers,
    drawn: u64,
}

impl Agent {
    /// All its names and numbers follow from `seed`.
    pub fn new(attachment: Attachment, seed: [u8; 16], now: Time) -> Self {
        let (log, keys) = (Log { now, start: now, ..Log::default() }, Keys::new(seed, (0, seed), &[]));
        Self { attachment, log, keys, clients: Vec::new(), answers: Answers::default(), drawn: 0 }
    }

    pub fn random(&mut self) -> u64 {
        self.drawn += 1;
        self.keys.digest(&self.drawn.to_be_bytes())
    }

    pub fn word(&mut self) -> String {
        sip::hex(self.random()).map(char::from).iter().collect()
    }

    pub fn plain_way(&self) -> Way {
        Way { flow: self.attachment.pcscf, local: self.attachment.local, verify: Vec::new() }
    }

    /// For requests to `uri`, with a new Call-ID and tag.
    pub fn dialog(&mut self, way: &Way, from: &str, to: &str, uri: &str) -> Dialog {
        Dialog {
            flow: way.flow,
            call_id: (self.word() + &self.word()).into(),
            local: format!("{from};tag={}", self.word()).into(),
            remote: format!("<{to}>").into(),
            target: uri.into(),
            ..Dialog::default()
        }
    }

    /// Starts a transaction and names it. `rest` is the further headers and the body.
    pub fn request(&mut self, way: &Way, dialog: &mut Dialog, method: &str, rest: &[u8]) -> u64 {
        (dialog.flow, dialog.cseq) = (way.flow, dialog.cseq + 1);
        let (id, flow, mut request) = dialog.head(&self.keys, method, way.local);
        request
            .put(&way.verify)
            .put(concat!("User-Agent: sosedge/", env!("CARGO_PKG_VERSION"), "\r\n"))
            .put(rest);
        let now = self.log.now;
        self.clients.push((id, Client::start(&mut self.log, flow, request, now)));
        id
    }

    /// The ACK of a 2xx, which is no transaction (RFC 3261 §13.2.2.4).
    pub fn acknowledge(&mut self, way: &Way, dialog: &Dialog) {
        let (_, flow, mut ack) = dialog.head(&self.keys, "ACK", way.local);
        self.log.send(flow, ack.put(NO_BODY));
    }

    /// Stops repeating a request, and cancels it if that can be done.
    pub fn abandon(&mut self, id: u64) {
        let now = self.log.now;
        for (_, client) in self.clients.iter_mut().filter(|(own, _)| *own == id) {
            client.abandon(&mut self.log, now);
        }
    }

    pub fn has_proceeded(&self, id: u64) -> bool {
        self.clients.iter().any(|(own, client)| *own == id && client.has_proceeded)
    }

    /// The transaction whose owner has to see this response.
    pub fn on_response(&mut self, code: u16, response: &Message<'_>) -> Option<u64> {
        let Essentials { via, cseq, .. } = Essentials::of(response);
        let ((id, _), method, now) = (branch_of(via?.branch)?, cseq?.method, self.log.now);
        let (_, client) = self.clients.iter_mut().find(|(own, _)| *own == id)?;
        if method == b"CANCEL" {
            client.on_cancel_answered();
            return None;
        }
        let is_news = client.state != State::Completed || method == b"INVITE" && (200..300).contains(&code);
        client.on_response(&mut self.log, code, now);
        if code >= 300 {
            client.acknowledge(&mut self.log, response);
        }
        is_news.then_some(id)
    }

    /// Whether the request has been dealt with before.
    pub fn absorb(&mut self, request: &Incoming<'_>) -> bool {
        let now = self.log.now;
        self.answers.absorb(&mut self.log, request, now)
    }

    pub fn answer(&mut self, request: &Incoming<'_>, status: &str) {
        let (mut response, now) = (request.response(status), self.log.now);
        response.put(NO_BODY);
        self.answers.answer(&mut self.log, request, response, now);
    }

    pub fn due(&self) -> Option<Time> {
        self.clients.iter().filter_map(|(_, client)| client.due()).chain(self.answers.due()).min()
    }

    pub fn tick(&mut self) {
        let now = self.log.now;
        self.clients.iter_mut().for_each(|(_, client)| client.tick(&mut self.log, now));
        self.answers.tick(&mut self.log, now);
    }
}
