//! The calls that are placed through the flood, and the core and E-CSCF that take them.

mod agent;
mod call;
mod message;
mod tally;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::time::Duration;

use memchr::memmem::Finder;

use self::agent::{Agent, Io};
use self::call::{Call, End, Script};
use self::message::{Message, Start};
pub use self::tally::{Histogram, Tally};
use super::Plan;
use super::mix::{self, ORDINARY_CALLEE};
use super::template::{Template, Values};
use crate::net::Endpoint;
use crate::port::sender::Wire;
use crate::sip::Parser;
use crate::time::Time;

const REMEMBERED: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    EmergencyInvite,
    EmergencyCall,
    OrdinaryCall,
    Registration,
    /// The emergency call whose token a flood uses.
    Token,
}

/// What a caller learns from an emergency call of its own, as templates.
pub struct Token {
    pub caller: Endpoint,
    /// A request within the call.
    pub request: String,
    /// Messages with the call's Route or Via, and another Call-ID.
    pub forgeries: Vec<String>,
    /// Ends the call; not a template.
    pub bye: String,
}

/// What has reached the core or the E-CSCF.
#[derive(Clone, Copy, Default)]
pub struct Received {
    pub messages: u64,
    /// Requests that belong to no call that the tester has answered, less retransmissions.
    pub new_requests: u64,
}

struct Probe {
    class: Class,
    call: Call,
    planned: Time,
    deadline: Time,
    /// The one entry in `timers` that counts.
    wakes: Time,
}

pub struct Probes<'a> {
    plan: &'a Plan,
    port: u16,
    /// The first half of every probe's id, which stands in its Call-ID and in the caller's name. A
    /// back-to-back user agent changes the one but keeps the other.
    mark: u32,
    finder: Finder<'static>,
    emergency_invite: Template,
    ordinary_invite: Template,
    register: Template,
    live: HashMap<u32, Probe>,
    timers: BinaryHeap<Reverse<(Time, u32)>>,
    placed: u32,
    /// The checksums of recent requests.
    seen: Vec<u32>,
    tallies: [Tally; 5],
    pub token: Option<Token>,
    pub at_core: Received,
    pub at_ecscf: Received,
}

impl<'a> Probes<'a> {
    pub fn new(plan: &'a Plan, port: u16, mark: u32) -> Self {
        let template = |text: &str| Template::new(text, port, plan.target);
        Self {
            plan,
            port,
            mark,
            finder: Finder::new(&format!("{mark:08x}")).into_owned(),
            emergency_invite: template(&mix::invite(&plan.dial)),
            ordinary_invite: template(&mix::invite(ORDINARY_CALLEE)),
            register: template(mix::REGISTER),
            live: HashMap::new(),
            timers: BinaryHeap::new(),
            placed: 0,
            seen: vec![u32::MAX; REMEMBERED],
            tallies: Default::default(),
            token: None,
            at_core: Received::default(),
            at_ecscf: Received::default(),
        }
    }

    pub fn tally(&self, class: Class) -> &Tally {
        &self.tallies[class as usize]
    }

    pub fn clear_tallies(&mut self) {
        self.tallies = Default::default();
    }

    pub fn are_finished(&self) -> bool {
        self.live.is_empty()
    }

    /// Places a call that was due at `planned`.
    pub fn place(&mut self, class: Class, planned: Time, now: Time, wire: &mut dyn Wire) {
        let plan = self.plan;
        let turn = self.tally(class).sent as u32;
        // Ordinary callers count up from the first address, where the registered ones are, and emergency
        // callers down from the last.
        let last = plan.callers.count() - 1;
        let from_the_end = last - self.placed % (last + 1).saturating_sub(plan.register).max(1);
        let (template, number) = match class {
            Class::Registration => (&self.register, turn),
            Class::OrdinaryCall if plan.register > 0 => (&self.ordinary_invite, turn % plan.register),
            Class::OrdinaryCall => (&self.ordinary_invite, turn % (last + 1)),
            Class::EmergencyInvite | Class::EmergencyCall | Class::Token => {
                (&self.emergency_invite, from_the_end)
            }
        };
        let local = Endpoint { ip: plan.callers.nth(number), port: self.port };
        let id = u64::from(self.mark) << 32 | u64::from(self.placed);
        let (mut values, mut request) = (Values::default(), Vec::new());
        values.set_message(id, 1);
        // The flood's subscribers have the numbers below these.
        values.set_source(local.ip.into(), 50_000_000 + number);
        template.fill(&values, &mut request);
        let mut parser = Parser::new();
        let request =
            Message::parse(&mut parser, &request).expect("the probes' own requests are well formed");

        let hold = if class == Class::EmergencyInvite { Duration::ZERO } else { plan.hold };
        let caller = Agent::new(format!("{id:016x}"), local, plan.target);
        let call = Call::place(self.script(class, turn), hold, caller, &request, &mut Io { wire, now });
        let deadline = now + plan.timeout + hold;
        self.live.insert(self.placed, Probe { class, call, planned, deadline, wakes: Time::default() });
        self.tallies[class as usize].sent += 1;
        self.review(self.placed, now);
        self.placed = self.placed.wrapping_add(1);
    }

    fn script(&self, class: Class, turn: u32) -> Script {
        // Only a callee that is played here can be told to hang up, or to let it ring.
        let turn = if self.callees(class).is_empty() { 0 } else { turn as usize };
        match class {
            Class::EmergencyInvite => Script::Plain(End::Caller),
            Class::EmergencyCall => {
                [Script::Whole(End::Caller), Script::Whole(End::Callee), Script::Cancelled][turn % 3]
            }
            Class::OrdinaryCall => Script::Plain([End::Caller, End::Callee][turn % 2]),
            Class::Registration => Script::Register,
            Class::Token => Script::Held,
        }
    }

    /// Where a call of this class has to arrive.
    fn callees(&self, class: Class) -> &'a [Endpoint] {
        let ordinary = matches!(class, Class::OrdinaryCall | Class::Registration);
        if ordinary || self.plan.ecscf.is_empty() { &self.plan.core } else { &self.plan.ecscf }
    }

    /// Counts a datagram, and says whether [`Self::handle`] should see it. The target may forward the
    /// whole flood, so this is all that most datagrams cost.
    pub fn count(&mut self, to: Endpoint, payload: &[u8]) -> bool {
        let is = |start: &[u8]| payload.starts_with(start);
        let of_probe = !is(b"INFO ") && self.finder.find(payload).is_some();
        if self.received_at(to).is_none() {
            return of_probe;
        }
        let for_registrar = is(b"REGISTER ") || is(b"OPTIONS ");
        let continues = is(b"SIP/") || is(b"ACK ") || is(b"CANCEL ") || is(b"INFO ");
        let is_new = (for_registrar || !(of_probe || continues)) && !self.has_seen(payload);
        if let Some(received) = self.received_at(to) {
            received.messages += 1;
            received.new_requests += u64::from(is_new);
        }
        of_probe || for_registrar
    }

    /// The flood's requests get no answer, so a target that keeps state sends them again.
    fn has_seen(&mut self, request: &[u8]) -> bool {
        let mut crc = flate2::Crc::new();
        crc.update(request);
        std::mem::replace(&mut self.seen[crc.sum() as usize % REMEMBERED], crc.sum()) == crc.sum()
    }

    fn received_at(&mut self, to: Endpoint) -> Option<&mut Received> {
        if self.plan.core.contains(&to) {
            Some(&mut self.at_core)
        } else {
            self.plan.ecscf.contains(&to).then_some(&mut self.at_ecscf)
        }
    }

    pub fn handle(&mut self, from: Endpoint, to: Endpoint, payload: &[u8], now: Time, wire: &mut dyn Wire) {
        let mut parser = Parser::new();
        let Some(message) = Message::parse(&mut parser, payload) else { return };
        let for_callee = self.received_at(to).is_some();
        let is_request = |method| message.start == Start::Request && message.method == method;
        if for_callee && (is_request("REGISTER") || is_request("OPTIONS")) {
            let binding = ["Path", "Contact", "Expires"].map(|name| message.lines(name)).concat();
            let ok = format!("SIP/2.0 200 OK\r\n{}{binding}Content-Length: 0\r\n\r\n", message.echo());
            return wire.send(to, from, ok.as_bytes());
        }
        let Some((id, class)) = self.probe_of(payload) else { return };
        let expected_here = self.callees(class).contains(&to);
        let Some(Probe { call, .. }) = self.live.get_mut(&id) else { return };
        let (io, had_arrived) = (&mut Io { wire, now }, call.outcome().arrived.is_some());
        if !for_callee {
            call.at_caller(&message, from, io);
        } else if expected_here || had_arrived {
            call.at_callee(&message, from, to, io);
            if let (false, true, Some(received)) = (had_arrived, is_request("INVITE"), self.received_at(to)) {
                received.new_requests += 1;
            }
        }
        self.review(id, now);
    }

    fn probe_of(&self, payload: &[u8]) -> Option<(u32, Class)> {
        self.finder.find_iter(payload).find_map(|at| {
            let id = u32::from_str_radix(str::from_utf8(payload.get(at + 8..at + 16)?).ok()?, 16).ok()?;
            Some((id, self.live.get(&id)?.class))
        })
    }

    pub fn next_timer(&self) -> Option<Time> {
        self.timers.peek().map(|&Reverse((at, _))| at)
    }

    pub fn run_timers(&mut self, now: Time, wire: &mut dyn Wire) {
        while let Some(&Reverse((at, id))) = self.timers.peek().filter(|timer| timer.0.0 <= now) {
            self.timers.pop();
            if let Some(probe) = self.live.get_mut(&id).filter(|probe| probe.wakes == at) {
                probe.call.on_timer(&mut Io { wire, now });
                self.review(id, now);
            }
        }
    }

    /// Closes a probe that has finished or run out of time, and sets the timer of any other.
    fn review(&mut self, id: u32, now: Time) {
        let Some(probe) = self.live.get_mut(&id) else { return };
        if probe.call.is_finished() || probe.deadline <= now {
            let outcome = probe.call.outcome();
            if probe.class == Class::Token && outcome.ended.is_some() {
                self.token = Some(probe.call.token());
            }
            self.tallies[probe.class as usize].add(probe.class, probe.planned, &outcome);
            self.live.remove(&id);
            return;
        }
        let wakes = probe.call.next_timer().map_or(probe.deadline, |at| at.min(probe.deadline));
        if std::mem::replace(&mut probe.wakes, wakes) != wakes {
            self.timers.push(Reverse((wakes, id)));
        }
    }
}
