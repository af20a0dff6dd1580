//! The whole edge in virtual time: real workers and a real control thread, on a port that has a tap's costs
//! and drops blindly when it is full.

mod cluster;
mod flood;
mod pcrf;
mod peers;
mod port;
mod scene;
mod sip;
mod tests;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crossbeam::channel::Receiver;

use crate::config::{self, Config};
use crate::control::{Control, Event};
use crate::pipeline::{Flow, Keys, Shared};
use crate::store::Shelf;
use crate::telemetry::{Class, Counters, DropReason, Latencies};
use crate::time::{Clock, Time};
use crate::worker::Worker;
use flood::Flood;
use port::{SimClock, SimPort};
use sip::Sip;

const PHONE: &str = "192.0.2.10:5060";
const CORE: &str = "198.18.0.2:5070";
const ECSCF: &str = "198.18.0.3:5080";
const ECSCF_2: &str = "198.18.0.4:5080";

/// Keys that a test's own replace.
const DEFAULTS: [(&str, &str); 5] = [
    ("port", "[{ addresses = ['198.18.0.1', 'fd00:5060::1'] }]"),
    ("core.next_hops", "['198.18.0.2:5070']"),
    ("emergency.ecscf", "['198.18.0.3:5080', '198.18.0.4:5080']"),
    ("sip.max_registrations", "1000"),
    ("sip.probe_interval", "0"),
];

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn config(keys: &str) -> Config {
    let is_replaced = |key| keys.lines().any(|line| line.trim().starts_with(&format!("{key} =")));
    let defaults =
        DEFAULTS.iter().filter(|(key, _)| !is_replaced(key)).map(|(key, value)| format!("{key} = {value}\n"));
    config::parse(&(defaults.collect::<String>() + keys), Path::new(".")).unwrap()
}

type Responder = Box<dyn FnMut(&Sip) -> Vec<Sip>>;

struct Sim {
    config: Config,
    shared: Arc<Shared>,
    workers: Vec<Worker<SimPort>>,
    counters: Arc<Counters>,
    control: Control,
    events: Receiver<Event>,
    control_is_frozen: bool,
    next_control_step: Time,
    clock: SimClock,
    /// The time of day at which it started.
    started: SystemTime,
    /// What has reached each address and was not yet taken.
    inboxes: HashMap<SocketAddr, Vec<Sip>>,
    responders: HashMap<SocketAddr, Responder>,
    flood: Option<Flood>,
    /// The port hands each packet to the next worker, so no test can lean on one worker's memory.
    next_worker: usize,
}

impl Sim {
    /// `keys` is TOML with dotted keys.
    fn new(keys: &str) -> Self {
        Self::with_workers(keys, 2)
    }

    fn with_workers(keys: &str, workers: usize) -> Self {
        Self::start(keys, workers, Shelf::forgetful(), SystemTime::UNIX_EPOCH)
    }

    fn start(keys: &str, workers: usize, shelf: Shelf, started: SystemTime) -> Self {
        let (config, clock, counters) = (config(keys), SimClock::default(), Arc::<Counters>::default());
        let shared = Shared::new(&config, Keys::new([1; 16], (0, [2; 16]), &[]));
        let (control, events) = Control::detached(Arc::clone(&shared), shelf);
        let worker = |_| {
            let port = SimPort::new(clock.clone());
            Worker::new(Arc::clone(&shared), Arc::clone(&counters), Latencies::default().stopwatch(), port)
        };
        Self {
            workers: (0..workers).map(worker).collect(),
            config,
            shared,
            counters,
            control,
            events,
            control_is_frozen: false,
            next_control_step: Time::default(),
            clock,
            started,
            inboxes: HashMap::new(),
            responders: HashMap::new(),
            flood: None,
            next_worker: 0,
        }
    }

    fn now(&self) -> Time {
        self.clock.now()
    }

    fn reload(&mut self, keys: &str) {
        self.config = config(keys);
        self.shared.reload(&self.config);
        self.advance(ms(6));
    }

    /// From now on, whatever reaches `address` gets these answers at once.
    fn answer_at(&mut self, address: &str, responder: impl FnMut(&Sip) -> Vec<Sip> + 'static) {
        self.responders.insert(address.parse().unwrap(), Box::new(responder));
    }

    /// Hands a datagram to the port, on the first listener of its family, and lets no time pass.
    fn inject(&mut self, from: SocketAddr, bytes: Vec<u8>) {
        let listener =
            self.config.listeners().iter().position(|listener| listener.address.is_ipv4() == from.is_ipv4());
        self.inject_on(Flow::udp(listener.unwrap() as u8, from.into()), bytes);
    }

    fn inject_on(&mut self, flow: Flow, bytes: Vec<u8>) {
        self.next_worker = (self.next_worker + 1) % self.workers.len();
        self.workers[self.next_worker].port().arrive(flow, bytes);
    }

    /// Sends a message, and waits long enough for all that follows from it at once.
    fn send(&mut self, from: &str, message: &Sip) {
        self.inject(from.parse().unwrap(), message.bytes.clone());
        self.advance(ms(4));
    }

    /// Sends a message, and gives the one that it causes at `to`.
    #[track_caller]
    fn pass(&mut self, from: &str, message: &Sip, to: &str) -> Sip {
        self.send(from, message);
        self.one(to)
    }

    fn take(&mut self, at: &str) -> Vec<Sip> {
        self.inboxes.remove(&at.parse().unwrap()).unwrap_or_default()
    }

    #[track_caller]
    fn one(&mut self, at: &str) -> Sip {
        let mut messages = self.take(at);
        assert_eq!(
            messages.len(),
            1,
            "at {at}: {messages:#?}; dropped: {:?}; others at {:?}",
            self.drops(),
            self.inboxes.keys()
        );
        messages.remove(0)
    }

    /// The method or status code of each message that has reached an address.
    fn seen(&mut self, at: &str) -> Vec<String> {
        self.take(at).iter().map(|message| message.kind().into()).collect()
    }

    fn forwarded(&self, class: Class) -> u64 {
        self.counters.forwarded[class as usize].get()
    }

    fn dropped(&self, reason: DropReason) -> u64 {
        self.counters.dropped[reason as usize].get()
    }

    fn drops(&self) -> Vec<(DropReason, u64)> {
        DropReason::ALL
            .map(|reason| (reason, self.dropped(reason)))
            .into_iter()
            .filter(|(_, count)| *count > 0)
            .collect()
    }

    /// The call records so far, as they would be stored.
    fn records(&self) -> Vec<serde_json::Value> {
        let stored =
            |event| if let Event::Settled(record) = event { serde_json::to_value(record).ok() } else { None };
        self.events.try_iter().filter_map(stored).collect()
    }

    fn advance(&mut self, span: Duration) {
        let end = self.now() + span;
        while self.now() < end {
            while let Some((flow, bytes)) = self.flood.as_mut().and_then(|flood| flood.next(self.clock.now()))
            {
                self.inject_on(flow, bytes);
            }
            // The control thread has a core of its own, so it takes none of the workers' time.
            if !self.control_is_frozen && self.now() >= self.next_control_step {
                self.next_control_step = self.now() + ms(1);
                while self.control.step(self.now(), self.started + (self.now() - Time::default())) {}
            }
            let mut worked = false;
            for number in 0..self.workers.len() {
                worked |= self.workers[number].turn(&self.clock).is_some();
                for (flow, bytes) in std::mem::take(&mut self.workers[number].port().sent) {
                    self.deliver(flow, bytes);
                }
            }
            if !worked {
                let is_quiet =
                    self.flood.is_none() && self.counters.waiting.iter().all(|count| count.get() == 0);
                self.clock.spend(Duration::from_micros(if is_quiet { 500 } else { 10 }));
            }
        }
    }

    fn deliver(&mut self, flow: Flow, bytes: Vec<u8>) {
        let (to, from) =
            (SocketAddr::from(flow.remote), self.config.listeners()[usize::from(flow.listener)].address);
        if self.flood.as_mut().is_some_and(|flood| flood.claims(to, &bytes)) {
            // An E-CSCF that did not answer would seem to be down.
            if bytes.starts_with(b"INVITE urn:") {
                self.inject_on(flow, Sip::of(bytes).respond(486).bytes);
            }
            return;
        }
        let message = Sip { bytes, at: self.now(), from: Some(from) };
        for answer in self.responders.get_mut(&to).map(|responder| responder(&message)).unwrap_or_default() {
            self.inject_on(flow, answer.bytes);
        }
        self.inboxes.entry(to).or_default().push(message);
    }
}
