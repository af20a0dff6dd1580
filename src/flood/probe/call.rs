//! A call, played at both ends. Each end acts only on what reaches it.

use std::time::Duration;

use super::agent::{Agent, Dialog, Incoming, Io};
use super::message::{Message, Start};
use super::security;
use crate::flood::Transport;
use crate::net::Endpoint;
use crate::sip::Parser;
use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Caller,
    Callee,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Script {
    /// REGISTER, 200.
    Register,
    /// REGISTER, 401, and inside ESP another REGISTER and its 200.
    Agree,
    /// INVITE, 200, ACK, and BYE from the end named.
    Plain(End),
    /// INVITE, 183, PRACK, UPDATE, 200, ACK, re-INVITE, and BYE from the end named.
    Whole(End),
    /// INVITE, 183, PRACK, CANCEL, 487, ACK.
    Cancelled,
    /// INVITE, 200, ACK, and an OPTIONS from the callee. Both ends then leave the call as it is.
    Held,
}

/// Something that a call got to.
#[derive(Clone, Copy, Debug)]
pub struct Milestone {
    pub at: Time,
    /// Nothing had been sent twice until then.
    pub first_try: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    /// The first request reached the callee.
    pub arrived: Option<Milestone>,
    /// The caller got the final response that the script expects.
    pub set_up: Option<Milestone>,
    /// The script ran to its end.
    pub ended: Option<Milestone>,
    /// A request got a failure response.
    pub refused: bool,
    pub retransmissions: u32,
}

pub struct Call {
    script: Script,
    hold: Duration,
    caller: Agent,
    /// How the first request was addressed.
    first: Dialog,
    /// The first request, if the script needs it again.
    register: String,
    /// With the INVITE that reached it.
    callee: Option<(Agent, Incoming)>,
    pracked: bool,
    hang_up: Option<(End, Time)>,
    /// The script has nothing more to send.
    over: bool,
    /// The Via headers of the callee's request, as the caller got them.
    pub vias: String,
    outcome: Outcome,
}

impl Call {
    pub fn place(
        script: Script,
        hold: Duration,
        mut caller: Agent,
        request: &Message<'_>,
        io: &mut Io<'_>,
    ) -> Self {
        caller.open(request, io);
        Self {
            script,
            hold,
            first: caller.dialog.clone(),
            caller,
            register: if script == Script::Agree { request.text.into() } else { String::new() },
            callee: None,
            pracked: false,
            hang_up: None,
            over: false,
            vias: String::new(),
            outcome: Outcome::default(),
        }
    }

    pub fn caller(&self) -> &Agent {
        &self.caller
    }

    pub fn outcome(&self) -> Outcome {
        let by_callee = self.callee.as_ref().map_or(0, |(callee, _)| callee.retransmissions);
        Outcome { retransmissions: self.caller.retransmissions + by_callee, ..self.outcome }
    }

    pub fn is_finished(&self) -> bool {
        self.outcome.ended.is_some() || self.outcome.refused
    }

    pub fn next_timer(&self) -> Option<Time> {
        let of_callee = self.callee.as_ref().and_then(|(callee, _)| callee.next_timer());
        [self.caller.next_timer(), of_callee, self.hang_up.map(|(_, at)| at)].into_iter().flatten().min()
    }

    pub fn on_timer(&mut self, io: &mut Io<'_>) {
        self.caller.retransmit(io);
        if let Some((callee, _)) = &mut self.callee {
            callee.retransmit(io);
        }
        match (self.hang_up.take_if(|(_, at)| *at <= io.now), &mut self.callee) {
            (Some((End::Caller, _)), _) => self.caller.request("BYE", "", io),
            (Some((End::Callee, _)), Some((callee, _))) => callee.request("BYE", "", io),
            (Some((End::Callee, _)), None) | (None, _) => {}
        }
    }

    pub fn at_caller(&mut self, message: &Message<'_>, from: Endpoint, io: &mut Io<'_>) {
        if !self.caller.is_news(message, from, io) {
            return;
        }
        match message.start {
            Start::Request => {
                self.caller.respond(&Incoming::new(message, from), 200, "OK", io);
                self.vias = message.lines("Via");
            }
            Start::Response(100) => {}
            Start::Response(401) if message.cseq == 1 && self.script == Script::Agree => {
                let mut parser = Parser::new();
                let first = Message::parse(&mut parser, self.register.as_bytes());
                self.outcome.refused =
                    first.and_then(|first| security::answer(&mut self.caller, &first, message, io)).is_none();
            }
            Start::Response(status)
                if message.method == "REGISTER" || message.cseq == 1 && message.method != "CANCEL" =>
            {
                self.first_response(message, status, io);
            }
            Start::Response(status) => self.later_response(message, status, io),
        }
        self.note_end(io.now);
    }

    fn first_response(&mut self, response: &Message<'_>, status: u16, io: &mut Io<'_>) {
        let milestone = self.milestone(io.now);
        let dialog = &mut self.caller.dialog;
        if status < 300 {
            // Where the callee is not played here, its answer is the only sign of arrival.
            self.outcome.arrived.get_or_insert(milestone);
            dialog.remote_target = response.contact().unwrap_or(&dialog.remote_target).into();
            dialog.routes = response.record_routes().into_iter().rev().collect();
        } else {
            *dialog = self.first.clone();
        }
        dialog.remote_party = response.header("To").into();
        if status >= 200 && response.method == "INVITE" {
            self.caller.ack(1, status, io);
        }
        match (status, self.script) {
            (..200, _) => {
                let rseq = response.header("RSeq");
                if !rseq.is_empty() && !std::mem::replace(&mut self.pracked, true) {
                    self.caller.request("PRACK", &format!("RAck: {rseq} 1 INVITE\r\n"), io);
                }
                return;
            }
            // A core that does not challenge leaves the phone without keys.
            (..300, Script::Agree) if response.cseq == 1 => return self.outcome.refused = true,
            (..300, Script::Register | Script::Agree) | (487, Script::Cancelled) => self.over = true,
            (..300, Script::Held) => self.over = self.callee.is_none(),
            (..300, Script::Whole(_)) => self.caller.request("INVITE", "", io),
            (..300, Script::Plain(End::Callee)) => {}
            (..300, Script::Plain(End::Caller) | Script::Cancelled) => {
                self.hang_up = Some((End::Caller, io.now + self.hold));
            }
            _ => return self.outcome.refused = true,
        }
        self.outcome.set_up = Some(milestone);
    }

    fn later_response(&mut self, response: &Message<'_>, status: u16, io: &mut Io<'_>) {
        if status >= 200 && response.method == "INVITE" {
            self.caller.ack(response.cseq, status, io);
        }
        match (status, response.method, self.script) {
            (..200, ..) => {}
            (300.., ..) => self.outcome.refused = true,
            (_, "PRACK", Script::Cancelled) => self.caller.cancel(&self.first, io),
            (_, "PRACK", Script::Whole(_)) => self.caller.request("UPDATE", "", io),
            (_, "INVITE", Script::Whole(End::Caller)) => {
                self.hang_up = Some((End::Caller, io.now + self.hold))
            }
            (_, "BYE", _) => self.over = true,
            _ => {}
        }
    }

    /// A message for the callee, which listens at `local`.
    pub fn at_callee(&mut self, message: &Message<'_>, from: Endpoint, local: Endpoint, io: &mut Io<'_>) {
        let Some((callee, invite)) = &mut self.callee else {
            if message.start == Start::Request && message.method == "INVITE" {
                self.answer(message, from, local, io);
            }
            return;
        };
        if !callee.is_news(message, from, io) {
            return;
        }
        if message.start == Start::Request && message.method != "ACK" {
            callee.respond(&Incoming::new(message, from), 200, "OK", io);
        }
        match (message.start, message.method, self.script) {
            (Start::Response(300..), ..) => self.outcome.refused = true,
            (Start::Response(_), ..) => self.over = true,
            (_, "UPDATE", Script::Whole(_)) => callee.respond(invite, 200, "OK", io),
            (_, "CANCEL", _) => callee.respond(invite, 487, "Request Terminated", io),
            (_, "ACK", Script::Held) => callee.request("OPTIONS", "", io),
            (_, "ACK", Script::Whole(_)) if message.cseq == invite.cseq() => {}
            (_, "ACK", Script::Plain(End::Callee) | Script::Whole(End::Callee)) => {
                self.hang_up = Some((End::Callee, io.now + self.hold));
            }
            _ => {}
        }
        self.note_end(io.now);
    }

    fn answer(&mut self, request: &Message<'_>, from: Endpoint, local: Endpoint, io: &mut Io<'_>) {
        self.outcome.arrived = Some(self.milestone(io.now));
        let dialog = Dialog {
            call_id: request.header("Call-ID").into(),
            local_party: request.tagged_to(),
            remote_party: request.header("From").into(),
            remote_target: request.contact().unwrap_or_default().into(),
            routes: request.record_routes(),
        };
        // A proxy that records no route leaves the call (RFC 3261 §12.2.1.1).
        let direct =
            dialog.routes.is_empty() && dialog.remote_target.contains(&self.caller.local.to_string());
        let next_hop = if direct { self.caller.local } else { from };
        let on_tcp = request.header("Via").starts_with(Transport::Tcp.protocol()) && !direct;
        let transport = if on_tcp { Transport::Tcp } else { Transport::Udp };
        let mut callee = Agent::new(format!("{}b", self.first.call_id), transport, local, next_hop);
        callee.dialog = dialog;
        let invite = Incoming::new(request, from);
        match self.script {
            Script::Whole(_) | Script::Cancelled => callee.respond(&invite, 183, "Session Progress", io),
            Script::Register | Script::Agree | Script::Plain(_) | Script::Held => {
                callee.respond(&invite, 200, "OK", io)
            }
        }
        self.callee = Some((callee, invite));
    }

    fn note_end(&mut self, now: Time) {
        if self.over
            && self.caller.is_idle()
            && self.callee.as_ref().is_none_or(|(callee, _)| callee.is_idle())
        {
            self.outcome.ended = Some(self.milestone(now));
        }
    }

    fn milestone(&self, at: Time) -> Milestone {
        Milestone { at, first_try: self.outcome().retransmissions == 0 }
    }
}
