//! One request that is being proxied: its response context (RFC 3261 §16.7).

use std::collections::HashSet;
use std::time::Duration;

use super::Cx;
use super::calls::Calls;
use super::edit::{self, Screen};
use crate::pipeline::Flow;
use crate::sip::{Message, Method, Parser, Write};
use crate::time::Time;
use crate::transaction::{Answers, Client, Incoming, NO_BODY, State, T4, TIMEOUT};

/// Timer C. A PSAP's queue starts it afresh with each provisional response.
pub const RINGS_FOR: Duration = Duration::from_secs(600);

/// What all requests share.
#[derive(Default)]
pub struct Books {
    pub calls: Calls,
    pub answers: Answers,
    /// The servers that let the last call down, and have not been heard since.
    pub down: HashSet<Flow>,
}

pub struct Relay {
    pub id: u64,
    pub call: u64,
    pub method: Method,
    source: Flow,
    pub reply_to: Flow,
    /// With the Vias that it came with.
    request: Vec<u8>,
    /// For a retransmission of the request.
    provisional: Vec<u8>,
    pub clients: Vec<Client>,
    /// For the responses.
    pub screen: Screen,
    pub is_answered: bool,
    /// Before the answer, when to give up waiting. After it, when to forget the loose ends.
    pub deadline: Time,
}

impl Relay {
    pub fn new(cx: &mut Cx<'_>, incoming: &Incoming<'_>, request: Vec<u8>, screen: Screen) -> Self {
        let mut provisional = Vec::new();
        if incoming.method == Method::Invite {
            provisional = incoming.response("100 Trying");
            cx.world.send(incoming.reply_to(), provisional.put(NO_BODY));
        }
        Self {
            id: incoming.id,
            call: incoming.call,
            method: incoming.method,
            source: incoming.source,
            reply_to: incoming.reply_to(),
            request,
            provisional,
            clients: Vec::new(),
            screen,
            is_answered: false,
            deadline: cx.now + TIMEOUT,
        }
    }

    pub fn size(&self) -> usize {
        1024 + self.request.len()
            + self.provisional.len()
            + self.clients.iter().map(Client::size).sum::<usize>()
    }

    pub fn request<'a>(&'a self, cx: &Cx<'_>, parser: &'a mut Parser) -> Option<Incoming<'a>> {
        Incoming::new(cx.keys, parser.parse(&self.request).ok()?, self.source)
    }

    /// When `tick` is next needed; never, once all is done.
    pub fn due(&self, now: Time) -> Option<Time> {
        let is_done = self.is_answered
            && (now >= self.deadline
                || matches!(&self.clients[..], [only] if only.state == State::Completed && self.request.is_empty()));
        self.clients.iter().filter_map(Client::due).chain([self.deadline]).min().filter(|_| !is_done)
    }

    /// Says whether the wait for an answer has run out.
    pub fn tick(&mut self, cx: &mut Cx<'_>) -> bool {
        self.clients.iter_mut().for_each(|client| client.tick(cx.world, cx.now));
        !self.is_answered && cx.now >= self.deadline
    }

    /// The request has come again, perhaps on a new connection.
    pub fn on_repeat(&mut self, cx: &mut Cx<'_>, request: &Incoming<'_>) {
        self.reply_to = request.reply_to();
        if !self.is_answered && !self.provisional.is_empty() {
            cx.world.send(self.reply_to, &self.provisional);
        }
    }

    /// Does the client transaction's part. Says whether the response is news to a request that still waits.
    pub fn take_in(&mut self, cx: &mut Cx<'_>, attempt: usize, code: u16, response: &Message<'_>) -> bool {
        let client = &mut self.clients[attempt];
        let was_live = client.is_live();
        client.on_response(cx.world, code, cx.now);
        if code >= 300 {
            client.acknowledge(cx.world, response);
        }
        was_live && !self.is_answered
    }

    /// Passes a response on. Every 2xx to an INVITE goes, since only the caller can end its dialog.
    pub fn forward(
        &mut self,
        cx: &mut Cx<'_>,
        books: &mut Books,
        code: u16,
        response: &Message<'_>,
        number: Option<&str>,
    ) {
        let response = edit::backward(cx, response, self.screen, number);
        match code {
            ..200 => {
                cx.world.send(self.reply_to, &response);
                self.provisional = response;
            }
            200..300 if self.is_answered && self.method == Method::Invite => {
                cx.world.send(self.reply_to, &response)
            }
            _ if self.is_answered => {}
            _ => self.answer(cx, books, response),
        }
    }

    /// Ends the request with a failure of our own.
    pub fn refuse(&mut self, cx: &mut Cx<'_>, books: &mut Books, status: &str) {
        let response = self.request(cx, &mut Parser::new()).map(|request| request.response(status));
        self.answer(cx, books, [&response.unwrap_or_default(), NO_BODY.as_bytes()].concat());
    }

    pub fn answer(&mut self, cx: &mut Cx<'_>, books: &mut Books, response: Vec<u8>) {
        // A failure to an INVITE may come again, and want its ACK again.
        if self.method != Method::Invite || response.starts_with(b"SIP/2.0 2") {
            self.request = Vec::new();
        }
        books.answers.send(cx.world, (self.id, self.method, self.reply_to), response, cx.now);
        self.clients.iter_mut().for_each(|client| client.abandon(cx.world, cx.now));
        let is_open = self.clients.iter().any(|client| client.state != State::Completed);
        (self.is_answered, self.deadline) = (true, cx.now + if is_open { TIMEOUT } else { T4 });
    }

    /// For a request inside a dialog, which has one next hop.
    pub fn on_response(&mut self, cx: &mut Cx<'_>, books: &mut Books, code: u16, response: &Message<'_>) {
        let is_news = self.take_in(cx, 0, code, response);
        if is_news && code < 200 && self.method == Method::Invite {
            self.deadline = cx.now + RINGS_FOR;
        }
        match code {
            100 => {}
            // Or the caller would take this E-CSCF for unavailable (§16.7 step 6).
            503 if !self.is_answered => self.refuse(cx, books, "500 Server Internal Error"),
            _ if is_news || code >= 200 => self.forward(cx, books, code, response, None),
            _ => {}
        }
    }

    /// The next hop has the last word on a cancelled re-INVITE, since its 2xx may be on the way.
    pub fn on_cancel(&mut self, cx: &mut Cx<'_>) {
        if !self.is_answered {
            self.clients.iter_mut().for_each(|client| client.abandon(cx.world, cx.now));
            self.deadline = self.deadline.min(cx.now + TIMEOUT);
        }
    }
}
