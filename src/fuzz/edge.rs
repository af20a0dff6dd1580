//! A worker's pipeline and the control thread in virtual time, with phones, a core and a PCRF around them.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use crossbeam::channel::Receiver;

use super::pipeline::{check_caused, check_sent};
use super::stories::{self, CONFIGS, PCRF, SENDERS};
use crate::control::{Control, Event};
use crate::diameter::dictionary::{RESULT_CODE, RX, SESSION_ID, command, result};
use crate::diameter::{self, Dial, Header, Stream, Writer};
use crate::net::Ip;
use crate::pipeline::{BURST, Datagram, Egress, Flow, Keys, Pipeline, Shared, Urgency};
use crate::sip::{Name, Parser, StartLine, Transport};
use crate::store::Memory;
use crate::telemetry::{DropReason, Latencies};
use crate::time::Time;

/// After a step, in milliseconds: around T1, a stall, the failover, and the life of a transaction.
const PAUSES: [u64; 8] = [0, 6, 300, 600, 1100, 4100, 33_000, 200_000];
/// An edge is too costly to make for each input, so all that an input leaves behind is made to expire. So many
/// inputs take less than the two years after which a ledger's deadlines wrap.
const INPUTS_AN_EDGE: u32 = 2000;
const LONGEST_DATAGRAM: usize = 65_507;

pub struct Sent {
    pub flow: Flow,
    pub bytes: Vec<u8>,
}

impl Egress for Vec<Sent> {
    fn send(&mut self, flow: Flow, payload: &[u8], _: Urgency) -> Result<(), DropReason> {
        if payload.len() > LONGEST_DATAGRAM && !flow.transport.is_stream() {
            return Err(DropReason::TooLarge);
        }
        self.push(Sent { flow, bytes: payload.into() });
        Ok(())
    }
}

pub fn is_core(flow: Flow) -> bool {
    matches!(flow.remote.ip.as_v4(), Some([198, 18, 0, 2..=4]))
}

pub struct Edge {
    shared: Arc<Shared>,
    pipeline: Pipeline,
    control: Control,
    events: Receiver<Event>,
    pcrf: Pcrf,
    now: Time,
    inputs: u32,
    heard: usize,
    /// Where each message of this input went, and how it starts.
    pub log: Vec<(Flow, Vec<u8>)>,
    /// What each `$` and a letter stand for in a message from an address.
    learnt: HashMap<(Ip, u8), Vec<u8>>,
}

impl Edge {
    pub fn with(config: u8, act: impl FnOnce(&mut Self)) {
        thread_local!(static EDGES: RefCell<[Option<Edge>; CONFIGS.len()]> = RefCell::default());
        let config = usize::from(config) % CONFIGS.len();
        let kept = EDGES.with_borrow_mut(|edges| edges[config].take());
        let mut edge = kept.filter(|edge| edge.inputs < INPUTS_AN_EDGE).unwrap_or_else(|| Self::new(config));
        act(&mut edge);
        edge.forget();
        EDGES.with_borrow_mut(|edges| edges[config] = Some(edge));
    }

    fn new(config: usize) -> Self {
        let config =
            crate::config::parse(&[stories::COMMON, CONFIGS[config]].concat(), Path::new("/")).unwrap();
        let shared = Shared::new(&config, Keys::new([1; 16], (0, [2; 16]), &[]));
        let ((mut control, events), pcrf) =
            (Control::detached(Arc::clone(&shared), Memory::default().shelf()), Pcrf::default());
        control.dial_with(pcrf.clone());
        let pipeline = Pipeline::new(Arc::clone(&shared), Arc::default(), Latencies::default().stopwatch());
        let (now, log, learnt) = <_>::default();
        let mut edge =
            Self { shared, pipeline, control, events, pcrf, now, inputs: 0, heard: 0, log, learnt };
        edge.forget();
        edge
    }

    fn forget(&mut self) {
        for millis in [600, 40_000, 400_000, 10_000_000] {
            self.run(millis, true);
        }
        // Each input has a connection of its own to the PCRF.
        self.pcrf.0.lock().unwrap().is_closed = true;
        for millis in [1, 40_000, 1, 1] {
            self.run(millis, true);
        }
        self.learnt.clear();
        self.log.clear();
        (self.inputs, self.heard) = (self.inputs + 1, 0);
    }

    /// One step of a story.
    pub fn hear(&mut self, sender: u8, pause: u8, template: &[u8]) {
        match SENDERS.get(usize::from(sender % (PCRF + 1))) {
            Some(&(address, transport)) => {
                let remote: SocketAddr = address.parse().unwrap();
                self.receive(
                    Flow { listener: remote.is_ipv6().into(), transport, remote: remote.into() },
                    template,
                )
            }
            None => self.pcrf.0.lock().unwrap().say(template),
        }
        let is_stalled = pause & stories::STALLED != 0;
        self.run(0, !is_stalled);
        self.run(PAUSES[usize::from(pause) % PAUSES.len()], !is_stalled);
    }

    fn receive(&mut self, mut flow: Flow, template: &[u8]) {
        if flow.transport.is_protected() {
            // The port's part.
            let sets = self.shared.associations.at(flow, self.now);
            let Some(set) = sets.all().last() else { return };
            set.hear(self.now, sets.all());
            flow.remote.port = set.terms.phone.client.port;
        }
        let bytes =
            stories::fill(template, |letter| self.learnt.get(&(flow.remote.ip, letter)).map_or(&[], |it| it));
        let (got, is_first) = (Sent { flow, bytes }, self.heard == 0);
        if got.bytes.len() > LONGEST_DATAGRAM {
            return;
        }
        self.heard += got.bytes.len();
        let via_port = if flow.transport == Transport::Tcp { 5060 } else { 0 };
        self.pipeline.triage(self.now, &[Datagram { flow, payload: &got.bytes, via_port, ..<_>::default() }]);
        let caused = self.serve();
        if !is_core(flow) {
            caused.iter().for_each(|sent| check_caused(&got, sent));
            // No answer is possible without a Via, or if it would not fit.
            let is_call = got.bytes.starts_with(b"INVITE urn:service:sos ")
                && got.bytes.len() < LONGEST_DATAGRAM - 1000
                && Parser::new().parse(&got.bytes).is_ok_and(|call| call.has(Name::Via));
            let is_owed = is_first && is_call && self.shared.policy().config.rx.is_none();
            assert!(!is_owed || !caused.is_empty(), "an emergency call is neither sent on nor answered");
        }
    }

    fn run(&mut self, millis: u64, has_control: bool) {
        self.now += Duration::from_millis(millis);
        let wall = SystemTime::UNIX_EPOCH + (self.now - Time::default());
        while has_control && self.control.step(self.now, wall) {}
        let mut released = Vec::new();
        self.pipeline.begin_turn(self.now, &mut released);
        released.iter().for_each(|sent| self.note(sent));
        self.serve();
        for event in self.events.try_iter() {
            if let Event::Settled(record) = event {
                serde_json::to_string(&record).unwrap();
            }
        }
    }

    fn serve(&mut self) -> Vec<Sent> {
        let mut all = Vec::new();
        self.pipeline.finish_triage(self.now);
        // Serving one ring can move a message to another.
        let mut serve = |urgency| self.pipeline.serve(self.now, urgency, BURST, &mut all);
        while serve(Urgency::Emergency) + serve(Urgency::Ordinary) > 0 {}
        self.pipeline.flushed(self.now);
        all.iter().for_each(|sent| self.note(sent));
        all
    }

    fn note(&mut self, sent: &Sent) {
        check_sent(sent, self.heard);
        self.log.push((sent.flow, sent.bytes.iter().copied().take(11).collect()));
        let mut parser = Parser::new();
        let Ok(message) = parser.parse(&sent.bytes) else { return };
        let mut learn = |letter, name: &str, values: Vec<&[u8]>| {
            let lines = values.iter().flat_map(|value| [name.as_bytes(), b": ", value, b"\r\n"].concat());
            if !values.is_empty() {
                self.learnt.insert((sent.flow.remote.ip, letter), lines.collect());
            }
        };
        let recorded = message.headers().filter(|header| header.is("Record-Route"));
        let mut routes: Vec<_> = recorded.map(|header| header.value()).collect();
        match message.start_line() {
            StartLine::Request { method: b"ACK", .. } => {}
            StartLine::Request { .. } => {
                learn(b'V', "Via", message.list(Name::Via).collect());
                learn(b'E', "Record-Route", routes.clone());
                learn(b'P', "Route", message.header("Path").into_iter().collect());
            }
            StartLine::Response { .. } => routes.reverse(),
        }
        learn(b'R', "Route", routes);
        learn(b'S', "Security-Verify", message.header("Security-Server").into_iter().collect());
    }
}

#[derive(Clone, Default)]
struct Pcrf(Arc<Mutex<Connection>>);

#[derive(Default)]
struct Connection {
    unsent: VecDeque<u8>,
    is_closed: bool,
    /// Of the edge's last request on Rx.
    hop_by_hop: u32,
    session: Writer,
}

impl Connection {
    /// Gives each message the identifiers that no mutation would guess.
    fn say(&mut self, mut stream: &[u8]) {
        while let Ok(Some((message, rest))) = diameter::Message::parse(stream) {
            let mut bytes = Vec::new();
            Header { hop_by_hop: self.hop_by_hop, ..message.header }.emit(&self.session, &mut bytes);
            bytes.extend(&stream[20..stream.len() - rest.len()]);
            let len = (bytes.len() as u32).to_be_bytes();
            bytes[1..4].copy_from_slice(&len[1..]);
            self.unsent.extend(bytes);
            stream = rest;
        }
        self.unsent.extend(stream);
    }
}

impl Read for Pcrf {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut *self.0.lock().unwrap() {
            Connection { is_closed: true, .. } => Ok(0),
            Connection { unsent, .. } if unsent.is_empty() => Err(ErrorKind::WouldBlock.into()),
            Connection { unsent, .. } => unsent.read(buffer),
        }
    }
}

impl Write for Pcrf {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (connection, mut unread) = (&mut *self.0.lock().unwrap(), bytes);
        while !unread.is_empty() {
            let (message, rest) =
                diameter::Message::parse(unread).unwrap().expect("the edge sends whole messages");
            if message.header.command == command::CAPABILITIES_EXCHANGE && message.header.is_request() {
                let mut avps = Writer::default();
                avps.number(RESULT_CODE, result::SUCCESS);
                connection.unsent.extend(super::diameter::message(0, message.header.command, &avps));
            } else if message.header.application == RX && message.header.is_request() {
                (connection.hop_by_hop, connection.session) = (message.header.hop_by_hop, Writer::default());
                connection.session.bytes(SESSION_ID, message.avps.get(SESSION_ID).unwrap());
            }
            unread = rest;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Dial for Pcrf {
    fn dial(&mut self, _: SocketAddr) -> io::Result<(Box<dyn Stream>, IpAddr)> {
        *self.0.lock().unwrap() = Connection::default();
        Ok((Box::new(self.clone()), [10, 0, 0, 9].into()))
    }
}
