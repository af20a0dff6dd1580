//! PCRFs in memory, which answer at once unless they are told to misbehave.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard};

use crate::diameter::dictionary::*;
use crate::diameter::{Avps, Dial, Header, Message, Stream, Writer, samples};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Mood {
    #[default]
    Well,
    /// It takes connections and bytes, and reads them when it is well again.
    Frozen,
    Dead,
    Garbled,
    /// As a relay does, it answers for the connection but passes nothing on.
    Deaf,
    /// With this result, to each AAR.
    Refusing(u32),
    /// It promises a location and sends none.
    Lost,
}

/// One message.
#[derive(Clone)]
pub struct Heard(Vec<u8>);

impl Heard {
    pub fn message(&self) -> Message<'_> {
        Message::parse(&self.0).unwrap().unwrap().0
    }

    pub fn avps(&self) -> Avps<'_> {
        self.message().avps
    }

    pub fn session(&self) -> String {
        String::from_utf8_lossy(self.avps().get(SESSION_ID).unwrap_or_default()).into()
    }
}

#[derive(Default)]
pub struct State {
    pub mood: Mood,
    pub sessions: BTreeSet<String>,
    pub heard: Vec<Heard>,
    pub connections: usize,
    /// With the connection that each came on.
    unread: VecDeque<(usize, Heard)>,
    unsent: VecDeque<u8>,
}

#[derive(Clone, Default)]
pub struct Pcrf(Arc<Mutex<State>>);

impl Pcrf {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn becomes(&self, mood: Mood) {
        let mut state = self.state();
        state.mood = mood;
        if mood == Mood::Dead {
            state.sessions.clear();
        }
    }

    pub fn sessions(&self) -> Vec<String> {
        self.state().sessions.iter().cloned().collect()
    }

    /// The requests or answers with this command since the last time.
    pub fn take(&self, command: u32) -> Vec<Heard> {
        self.state().heard.extract_if(.., |it| it.message().header.command == command).collect()
    }

    #[track_caller]
    pub fn one(&self, command: u32) -> Heard {
        let mut all = self.take(command);
        assert_eq!(all.len(), 1, "messages with command {command}");
        all.remove(0)
    }
}

impl State {
    pub fn ask(&mut self, command: u32, session: &str, more: &Writer) {
        let (application, mut avps) = (if session.is_empty() { 0 } else { RX }, Writer::default());
        Header { flags: Header::REQUEST, command, application, hop_by_hop: 1, end_to_end: 1 }
            .emit_to(avps.bytes(SESSION_ID, session).append(more), &mut self.unsent);
    }

    /// What waits on old connections is read after the first request of a session on the new one: the worst order.
    fn work(&mut self) {
        let mut unread = Vec::from(std::mem::take(&mut self.unread));
        let is_current = |(connection, _): &(usize, Heard)| *connection == self.connections;
        let is_busy =
            unread.iter().any(is_current) || self.heard.last().is_none_or(|it| it.session().is_empty());
        let old: Vec<_> = unread.extract_if(.., |it| is_busy && !is_current(it)).collect();
        self.unread = old.into();
        for (connection, heard) in unread {
            let before = self.unsent.len();
            if heard.message().header.is_request() {
                self.answer(&heard);
            }
            if connection != self.connections {
                self.unsent.truncate(before);
            }
            self.heard.push(heard);
        }
    }

    fn answer(&mut self, request: &Heard) {
        let (header, session, mut avps) = (request.message().header, request.session(), Writer::default());
        let is_first = request.avps().number(RX_REQUEST_TYPE) == Some(0);
        let code = match (header.command, self.mood) {
            (command::AA | command::SESSION_TERMINATION, Mood::Deaf) => return,
            (command::AA, Mood::Refusing(code)) => code,
            (command::AA, _) if !is_first && !self.sessions.contains(&session) => result::UNKNOWN_SESSION_ID,
            (command::SESSION_TERMINATION, _) if !self.sessions.remove(&session) => {
                result::UNKNOWN_SESSION_ID
            }
            _ => result::SUCCESS,
        };
        let begins = is_first && code == result::SUCCESS;
        avps.bytes(SESSION_ID, &session).number(RESULT_CODE, code).bytes(ORIGIN_HOST, "pcrf.example");
        if begins {
            self.sessions.insert(session.clone());
            samples::grant(&mut avps);
        }
        Header { flags: 0, ..header }.emit_to(&avps, &mut self.unsent);
        if begins && self.mood != Mood::Lost {
            self.ask(command::RE_AUTH, &session, &samples::report());
        }
    }
}

impl Header {
    fn emit_to(self, avps: &Writer, queue: &mut VecDeque<u8>) {
        let mut bytes = Vec::new();
        self.emit(avps, &mut bytes);
        queue.extend(bytes);
    }
}

impl Read for Pcrf {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut state = self.state();
        match state.mood {
            Mood::Dead => return Err(ErrorKind::ConnectionReset.into()),
            Mood::Garbled => return (&b"HTTP/1.1 400 Bad Request\r\n"[..]).read(buffer),
            Mood::Frozen => {}
            Mood::Well | Mood::Deaf | Mood::Refusing(_) | Mood::Lost => state.work(),
        }
        // In pieces, as TCP may.
        let len = buffer.len().min(300);
        if state.unsent.is_empty() {
            Err(ErrorKind::WouldBlock.into())
        } else {
            state.unsent.read(&mut buffer[..len])
        }
    }
}

impl Write for Pcrf {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (mut state, mut unread) = (self.state(), bytes);
        while let Some((_, rest)) = Message::parse(unread).unwrap() {
            let letter = (state.connections, Heard(unread[..unread.len() - rest.len()].into()));
            if !matches!(state.mood, Mood::Dead | Mood::Garbled) {
                state.unread.push_back(letter);
            }
            unread = rest;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The first is at 10.0.0.1.
impl Dial for [Pcrf; 2] {
    fn dial(&mut self, address: SocketAddr) -> io::Result<(Box<dyn Stream>, IpAddr)> {
        let pcrf = &self[usize::from(address.ip() != IpAddr::from([10, 0, 0, 1]))];
        let mut state = pcrf.state();
        state.connections += 1;
        state.unsent.clear();
        Ok((Box::new(pcrf.clone()), [10, 0, 0, 9].into()))
    }
}
