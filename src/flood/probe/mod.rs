//! The calls that are placed through the flood, and the core and E-CSCF that take them.

mod agent;
mod call;
mod message;
mod place;
mod security;
mod tally;
mod token;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::net::SocketAddr;
use std::time::Duration;

use memchr::memmem::Finder;

use self::agent::Io;
use self::call::Call;
use self::message::{Message, Start};
pub use self::tally::{Histogram, Tally};
pub use self::token::Token;
use super::report::Classes;
use super::{Plan, Transport};
use crate::net::Endpoint;
use crate::pipeline::Gate;
use crate::port::sender::Wire;
use crate::sip::Parser;
use crate::time::Time;

const REMEMBERED: usize = 1 << 20;
/// The flood's emergency INVITEs a second that are answered, unless the plan says how many. Each takes time.
const USUAL_ECSCF_RATE: u32 = 5000;
const ECSCF_BURST: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    EmergencyInvite,
    EmergencyCall,
    OrdinaryCall,
    Registration,
    /// A registration with IPsec.
    Phone,
    /// The emergency call whose token a flood uses.
    Token,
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
    live: HashMap<u32, Probe>,
    timers: BinaryHeap<Reverse<(Time, u32)>>,
    placed: u32,
    /// The checksums of recent requests.
    seen: Vec<u32>,
    ecscf_capacity: Gate,
    /// By class: of all transports, and of each.
    tallies: [Tally; 6],
    by_transport: HashMap<(Class, Transport), Tally>,
    pub token: Option<Token>,
    pub at_core: Received,
    pub at_ecscf: Received,
}

impl<'a> Probes<'a> {
    pub fn new(plan: &'a Plan, port: u16, mark: u32) -> Self {
        Self {
            plan,
            port,
            mark,
            finder: Finder::new(&format!("{mark:08x}")).into_owned(),
            live: HashMap::new(),
            timers: BinaryHeap::new(),
            placed: 0,
            seen: vec![u32::MAX; REMEMBERED],
            ecscf_capacity: Gate::new(plan.ecscf_rate.unwrap_or(USUAL_ECSCF_RATE).into()),
            tallies: Default::default(),
            by_transport: HashMap::new(),
            token: None,
            at_core: Received::default(),
            at_ecscf: Received::default(),
        }
    }

    pub fn tally(&self, class: Class) -> &Tally {
        &self.tallies[class as usize]
    }

    fn tallies_of(&mut self, class: Class, transport: Transport) -> impl Iterator<Item = &mut Tally> {
        [&mut self.tallies[class as usize], self.by_transport.entry((class, transport)).or_default()]
            .into_iter()
    }

    pub fn report(&self, transport: Transport) -> Classes {
        let of = |class| self.by_transport.get(&(class, transport)).map(Tally::report).unwrap_or_default();
        Classes {
            emergency_invites: of(Class::EmergencyInvite),
            emergency_calls: of(Class::EmergencyCall),
            ordinary_calls: of(Class::OrdinaryCall),
        }
    }

    pub fn clear_tallies(&mut self) {
        self.by_transport.clear();
        self.tallies = Default::default();
    }

    pub fn are_finished(&self) -> bool {
        self.live.is_empty()
    }

    /// Where a call of this class has to arrive.
    fn callees(&self, class: Class) -> &'a [Endpoint] {
        let ordinary = matches!(class, Class::OrdinaryCall | Class::Registration | Class::Phone);
        if ordinary || self.plan.ecscf.is_empty() { &self.plan.core } else { &self.plan.ecscf }
    }

    /// Counts a datagram, and says whether [`Self::handle`] should see it. The target may forward the
    /// whole flood, so this is all that most datagrams cost.
    pub fn count(&mut self, to: Endpoint, payload: &[u8], now: Time) -> bool {
        let is = |start: &[u8]| payload.starts_with(start);
        let of_probe = !is(b"INFO ") && self.finder.find(payload).is_some();
        if self.received_at(to).is_none() {
            return of_probe || is(b"OPTIONS ") && self.plan.callers_answer;
        }
        let for_registrar = is(b"REGISTER ") || is(b"OPTIONS ");
        let continues = is(b"SIP/") || is(b"ACK ") || is(b"CANCEL ") || is(b"INFO ");
        let is_new = (for_registrar || !(of_probe || continues)) && !self.has_seen(payload);
        if let Some(received) = self.received_at(to) {
            received.messages += 1;
            received.new_requests += u64::from(is_new);
        }
        let uri = payload.strip_prefix(b"INVITE ").unwrap_or_default();
        let is_emergency = uri.starts_with(b"urn:") || uri.starts_with(self.plan.dial.as_bytes());
        if is_emergency && (!of_probe || self.plan.ecscf_rate.is_some()) {
            return self.ecscf_capacity.pass(now, ECSCF_BURST);
        }
        of_probe || for_registrar
    }

    /// Most of the flood's requests get no answer, so a target that keeps state sends them again.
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
        let response = |status: &str, headers: &str| {
            format!("SIP/2.0 {status}\r\n{}{headers}Content-Length: 0\r\n\r\n", message.echo())
        };
        if for_callee && (is_request("REGISTER") || is_request("OPTIONS")) {
            let (status, headers) = match security::challenge(&message) {
                Some(challenge) => ("401 Unauthorized", challenge),
                None => ("200 OK", ["Path", "Contact", "Expires"].map(|name| message.lines(name)).concat()),
            };
            return wire.send(to, from, response(status, &headers).as_bytes());
        }
        if is_request("OPTIONS") && self.probe_of(payload).is_none() {
            // The callers share a socket, so only the Request-URI says which of them is asked.
            let asked =
                message.uri().strip_prefix("sip:").and_then(|address| address.parse::<SocketAddr>().ok());
            return asked.into_iter().for_each(|it| {
                wire.send(
                    Endpoint { ip: it.ip().into(), port: self.port },
                    from,
                    response("200 OK", "").as_bytes(),
                )
            });
        }
        if for_callee && is_request("INVITE") && self.finder.find(payload).is_none() {
            return wire.send(to, from, response("486 Busy Here", "").as_bytes());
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
        self.review(id, now, wire);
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
                self.review(id, now, wire);
            }
        }
    }

    /// Closes a probe that has finished or run out of time, and sets the timer of any other.
    fn review(&mut self, id: u32, now: Time, wire: &mut dyn Wire) {
        let Some(probe) = self.live.get_mut(&id) else { return };
        if probe.call.is_finished() || probe.deadline <= now {
            let outcome = probe.call.outcome();
            if probe.class == Class::Token && outcome.ended.is_some() {
                self.token = Some(Token::of(&probe.call));
            }
            let caller = probe.call.caller();
            let (class, planned, transport) = (probe.class, probe.planned, caller.transport);
            if let Some(streams) = wire.streams().filter(|_| transport.is_stream()) {
                streams.close((caller.local, caller.next_hop));
            }
            self.tallies_of(class, transport).for_each(|tally| tally.add(class, planned, &outcome));
            self.live.remove(&id);
            return;
        }
        let wakes = probe.call.next_timer().map_or(probe.deadline, |at| at.min(probe.deadline));
        if std::mem::replace(&mut probe.wakes, wakes) != wakes {
            self.timers.push(Reverse((wakes, id)));
        }
    }
}
