//! An attacker, phones that repeat their requests, and an E-CSCF of limited speed, around one edge.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::{CORE, ECSCF, Sim, Sip, ms};
use crate::time::Time;

/// When a phone sends an INVITE that gets no answer, in milliseconds (RFC 3261 §17.1.1.2).
pub const SENT_AFTER: [u64; 5] = [0, 500, 1500, 3500, 7500];
/// Marks the attacker's messages.
const FORGED: &str = "forged";

/// What an E-CSCF does with the INVITEs that are past its speed.
#[derive(Clone, Copy, Debug)]
pub enum Overload {
    Drops,
    Refuses,
    /// In a queue that holds five seconds of work.
    Queues,
}

pub struct Caller {
    source: SocketAddr,
    request: Sip,
    start: Time,
    copies: usize,
    answers_probes: bool,
    has_heard: bool,
    /// How long its request took to reach the E-CSCF or the core.
    pub arrived: Option<Duration>,
    /// Its final response, and how long that took.
    pub outcome: Option<(String, Duration)>,
}

/// Gives the source and the bytes of the message with this number.
type Attack = Box<dyn FnMut(u64) -> (String, Vec<u8>)>;

pub struct Scene {
    pub sim: Sim,
    /// By Call-ID.
    pub callers: HashMap<String, Caller>,
    /// The Call-IDs of the callers who may still repeat their request.
    repeating: Vec<String>,
    /// With its messages a second, and how many it has sent.
    attack: Option<(Attack, u64, u64)>,
    /// The attacker's sources receive what is sent to them, and answer probes.
    pub attacker_answers: bool,
    /// For each of the attacker's addresses: the bytes that the edge has got from it, and has sent to it.
    /// The responses to calls that were let in do not count.
    pub bytes: HashMap<IpAddr, [usize; 2]>,
    /// The INVITEs that the E-CSCF takes in a second.
    pub speed: (f64, Overload),
    ecscf_credit: f64,
    ecscf_queue: VecDeque<Sip>,
    /// The INVITEs that the E-CSCF has taken.
    pub taken: u64,
    millis: u64,
    start: Time,
}

/// An INVITE of a phone's size, which the E-CSCF refuses.
pub fn forged(uri: &str, source: &str, call: u64) -> Vec<u8> {
    format!(
        "INVITE {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {source};branch=z9hG4bK{call};rport\r\nMax-Forwards: 70\r\n\
         From: <sip:x@a>;tag=1\r\nTo: <{uri}>\r\nCall-ID: {FORGED}{call}\r\nCSeq: 1 INVITE\r\n\
         Contact: <sip:x@{source}>\r\nContent-Length: 600\r\n\r\n{:600}",
        ""
    )
    .into()
}

impl Scene {
    pub fn new(keys: &str) -> Self {
        let mut sim = Sim::with_workers(&format!("emergency.ecscf = ['{ECSCF}']\n{keys}"), 1);
        sim.advance(ms(1));
        Self {
            start: sim.now(),
            sim,
            callers: HashMap::new(),
            repeating: Vec::new(),
            attack: None,
            attacker_answers: false,
            bytes: HashMap::new(),
            speed: (1e6, Overload::Drops),
            ecscf_credit: 0.0,
            ecscf_queue: VecDeque::new(),
            taken: 0,
            millis: 0,
        }
    }

    pub fn attack(&mut self, rate: u64, attack: impl FnMut(u64) -> (String, Vec<u8>) + 'static) {
        self.attack = Some((Box::new(attack), rate, 0));
    }

    pub fn call(&mut self, source: &str, request: Sip, answers_probes: bool) {
        let (source, start, call_id) =
            (source.parse().unwrap(), self.sim.now(), request.header("Call-ID").to_owned());
        let caller = Caller {
            source,
            request,
            start,
            copies: 0,
            answers_probes,
            has_heard: false,
            arrived: None,
            outcome: None,
        };
        self.repeating.push(call_id.clone());
        self.callers.insert(call_id, caller);
    }

    /// What became of each caller who had no 200 within this time.
    pub fn late(&self, limit: Duration) -> Vec<String> {
        let is_late =
            |it: &&Caller| !it.outcome.as_ref().is_some_and(|(code, took)| code == "200" && *took <= limit);
        let story = |it: &Caller| format!("{} at {:?}: {:?}", it.source, it.start - self.start, it.outcome);
        self.callers.values().filter(is_late).map(story).collect()
    }

    pub fn run(&mut self, millis: u64) {
        for _ in 0..millis {
            self.millis += 1;
            // Neither side is always the first at a ring that has just got room.
            let mut turns = [Self::send_attack, Self::send_requests];
            turns.rotate_left(self.millis.count_ones() as usize % 2);
            turns.into_iter().for_each(|send| send(self));
            self.sim.advance(self.start + ms(self.millis) - self.sim.now());
            let mut inboxes: Vec<_> = self.sim.inboxes.drain().collect();
            inboxes.sort_by_key(|(address, _)| *address);
            let (speed, _) = self.speed;
            self.ecscf_credit = (self.ecscf_credit + speed / 1000.0).min(1.0 + speed / 20.0);
            for (to, messages) in inboxes {
                messages.into_iter().for_each(|message| self.deliver(to, message));
            }
            while self.ecscf_credit >= 1.0
                && let Some(invite) = self.ecscf_queue.pop_front()
            {
                self.take(&invite);
            }
        }
    }

    fn send_attack(&mut self) {
        let Some((attack, rate, sent)) = &mut self.attack else { return };
        for _ in 0..*rate * self.millis / 1000 - *rate * (self.millis - 1) / 1000 {
            let (source, bytes) = attack(*sent);
            let source: SocketAddr = source.parse().unwrap();
            self.bytes.entry(source.ip()).or_default()[0] += bytes.len();
            self.sim.inject(source, bytes);
            *sent += 1;
        }
    }

    fn send_requests(&mut self) {
        self.repeating.retain(|call_id| {
            let caller = self.callers.get_mut(call_id).unwrap();
            let Some(due) = SENT_AFTER.get(caller.copies).filter(|_| !caller.has_heard) else { return false };
            if self.sim.now() >= caller.start + ms(*due) {
                caller.copies += 1;
                self.sim.inject(caller.source, caller.request.bytes.clone());
            }
            true
        });
    }

    fn deliver(&mut self, to: SocketAddr, message: Sip) {
        let [core, ecscf]: [SocketAddr; 2] = [CORE, ECSCF].map(|hop| hop.parse().unwrap());
        let caller = self.callers.get_mut(message.all("Call-ID").first().copied().unwrap_or_default());
        if to == core || to == ecscf {
            let is_callers = caller.map(|it| it.arrived.get_or_insert(message.at - it.start)).is_some();
            match message.kind() {
                "INVITE" if to == ecscf => self.offer_to_ecscf(message),
                "REGISTER" if is_callers => self.sim.inject(core, message.respond(200).bytes),
                _ => {}
            }
        } else if let Some(caller) = caller {
            caller.has_heard = true;
            if !message.kind().starts_with('1') {
                caller.outcome.get_or_insert((message.kind().into(), message.at - caller.start));
            }
        } else {
            let at_source = self.repeating.iter().map(|id| &self.callers[id]).find(|it| it.source == to);
            if message.kind() == "OPTIONS" && at_source.map_or(self.attacker_answers, |it| it.answers_probes)
            {
                self.sim.inject(to, message.respond(405).bytes);
            }
            if let Some(bytes) =
                self.bytes.get_mut(&to.ip()).filter(|_| !["100", "486"].contains(&message.kind()))
            {
                bytes[1] += message.bytes.len();
            }
        }
    }

    fn offer_to_ecscf(&mut self, invite: Sip) {
        match self.speed {
            (speed, Overload::Queues) if (self.ecscf_queue.len() as f64) < 5.0 * speed => {
                self.ecscf_queue.push_back(invite);
            }
            (_, Overload::Drops | Overload::Refuses) if self.ecscf_credit >= 1.0 => self.take(&invite),
            (_, Overload::Refuses) => self.sim.inject(ECSCF.parse().unwrap(), invite.respond(503).bytes),
            _ => {}
        }
    }

    fn take(&mut self, invite: &Sip) {
        (self.ecscf_credit, self.taken) = (self.ecscf_credit - 1.0, self.taken + 1);
        let code = if invite.text().contains(FORGED) { 486 } else { 200 };
        self.sim.inject(ECSCF.parse().unwrap(), invite.respond(code).bytes);
    }
}
