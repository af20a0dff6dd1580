//! A worker's side of the streams: its port, with the rings to the stream threads beside it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Doors;
use super::ring::{self, Reader, Writer};
use crate::pipeline::{BURST, Datagram, Egress, Flow, Urgency};
use crate::port::{Load, Port};
use crate::telemetry::{Counters, DropReason};
use crate::time::Time;

/// One worker's ends of the rings.
pub struct Link {
    doors: Arc<Doors>,
    /// By [`Urgency`], from the stream thread that has the worker's number.
    inbound: [Reader; 2],
    /// By stream thread and [`Urgency`], and whether that thread has yet to get something.
    outbound: Vec<([Writer; 2], bool)>,
    unflushed: bool,
    counters: Arc<Counters>,
}

impl Link {
    pub(super) fn new(doors: Arc<Doors>, worker: usize, counters: Arc<Counters>) -> Self {
        let writers = |door: &super::Door| (door.outbound.each_ref().map(|ring| ring.writer()), false);
        Self {
            inbound: doors.all[worker].inbound.each_ref().map(|ring| ring.reader()),
            outbound: doors.all.iter().map(writers).collect(),
            unflushed: false,
            doors,
            counters,
        }
    }

    pub fn beside<P>(self, port: P, core: usize) -> Linked<P> {
        Linked { port, link: self, room: None, core }
    }

    #[inline(never)]
    fn receive(&mut self, mut room: [usize; 2], triage: &mut dyn FnMut(&[Datagram<'_>])) -> Load {
        // Neither the request nor its refusal could leave.
        const ORDINARY: usize = Urgency::Ordinary as usize;
        if self.outbound.iter().any(|(writers, _)| writers[ORDINARY].is_tight()) {
            room[ORDINARY] = 0;
        }
        let mut received = 0;
        for (reader, room) in self.inbound.iter_mut().zip(room) {
            received += reader.take(room.min(BURST), |messages| {
                let mut burst = [Datagram::default(); BURST];
                let count = burst.iter_mut().zip(messages).map(|(place, message)| *place = message).count();
                triage(&burst[..count]);
            });
        }
        self.counters.rx_packets.add(received as u64);
        // What is left can wait, so it is no backlog that forwarding must give way to.
        if received == 0 { Load::Idle } else { Load::Drained }
    }

    #[inline(never)]
    fn send(&mut self, flow: Flow, payload: &[u8], urgency: Urgency) -> Result<(), DropReason> {
        if payload.len() > ring::LONGEST {
            return Err(DropReason::TooLarge);
        }
        let (writers, unflushed) = &mut self.outbound[self.doors.owner(flow.remote.ip)];
        (*unflushed, self.unflushed) = (true, true);
        if !writers[urgency as usize].push(&Datagram { flow, payload, ..Datagram::default() }) {
            return Err([DropReason::EmergencyTxFull, DropReason::TxFull][urgency as usize]);
        }
        self.counters.tx_packets.add(1);
        Ok(())
    }

    #[inline(never)]
    fn flush(&mut self) {
        self.unflushed = false;
        for ((writers, unflushed), door) in self.outbound.iter_mut().zip(&self.doors.all) {
            if *unflushed {
                *unflushed = writers.each_mut().map(Writer::flush).contains(&false);
                self.unflushed |= *unflushed;
                door.knock();
            }
        }
    }
}

/// A port that has streams too.
pub struct Linked<P> {
    port: P,
    link: Link,
    /// None while no message waits.
    room: Option<[usize; 2]>,
    /// The worker's.
    core: usize,
}

impl<P: Port> Egress for Linked<P> {
    #[inline]
    fn send(&mut self, flow: Flow, payload: &[u8], urgency: Urgency) -> Result<(), DropReason> {
        match flow.transport.is_stream() {
            true => self.link.send(flow, payload, urgency),
            false => self.port.send(flow, payload, urgency),
        }
    }
}

impl<P: Port> Port for Linked<P> {
    #[inline]
    fn receive(&mut self, now: Time, mut triage: impl FnMut(&[Datagram<'_>])) -> Load {
        let load = self.port.receive(now, &mut triage);
        self.room.map_or(load, |room| load.max(self.link.receive(room, &mut triage)))
    }

    #[inline]
    fn pace(&mut self, room: impl FnOnce() -> [usize; 2]) {
        self.room = (!self.link.inbound.iter().all(Reader::is_empty)).then(room);
    }

    #[inline]
    fn flush(&mut self) {
        self.port.flush();
        if self.link.unflushed {
            self.link.flush();
        }
    }

    /// Where cores are few, polling would hold up the thread that is to bring the next message.
    #[inline]
    fn pause(&mut self) {
        if self.link.doors.all.iter().any(|door| door.core.load(Relaxed) == self.core) {
            std::thread::yield_now()
        } else {
            self.port.pause()
        }
    }

    fn rest(&mut self, limit: Duration) {
        self.port.rest(limit);
    }
}
