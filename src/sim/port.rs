//! A port in memory. Each packet costs virtual time, about as much as on net_tap.

use std::cell::Cell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use crate::pipeline::{BURST, Datagram, Egress, Flow, Urgency};
use crate::port::{Load, Port};
use crate::telemetry::DropReason;
use crate::time::{Clock, Time};

const RECEIVING: Duration = Duration::from_nanos(2200);
const SENDING: Duration = Duration::from_nanos(3000);
const BACKLOG: usize = 4096;
const LONGEST_DATAGRAM: usize = 65_507;

#[derive(Clone, Default)]
pub struct SimClock(Rc<Cell<Time>>);

impl SimClock {
    pub fn spend(&self, span: Duration) {
        self.0.set(self.0.get() + span);
    }
}

impl Clock for SimClock {
    fn now(&self) -> Time {
        self.0.get()
    }
}

pub struct SimPort {
    clock: SimClock,
    queue: VecDeque<(Flow, u16, Vec<u8>)>,
    pub sent: Vec<(Flow, Vec<u8>)>,
    /// Packets that found the queue full.
    pub missed: u64,
    /// For how long the machine holds up the next sending.
    pub stall: Duration,
}

impl SimPort {
    pub fn new(clock: SimClock) -> Self {
        Self { clock, queue: VecDeque::new(), sent: Vec::new(), missed: 0, stall: Duration::ZERO }
    }

    pub fn arrive(&mut self, flow: Flow, bytes: Vec<u8>) {
        self.arrive_on_stream(flow, 0, bytes);
    }

    pub fn arrive_on_stream(&mut self, flow: Flow, via_port: u16, bytes: Vec<u8>) {
        if self.queue.len() < BACKLOG {
            self.queue.push_back((flow, via_port, bytes));
        } else {
            self.missed += 1;
        }
    }
}

impl Egress for SimPort {
    fn send(&mut self, flow: Flow, payload: &[u8], _: Urgency) -> Result<(), DropReason> {
        if payload.len() > LONGEST_DATAGRAM {
            return Err(DropReason::TooLarge);
        }
        self.clock.spend(SENDING + std::mem::take(&mut self.stall));
        self.sent.push((flow, payload.to_vec()));
        Ok(())
    }
}

impl Port for SimPort {
    fn receive(&mut self, _: Time, mut triage: impl FnMut(&[Datagram<'_>])) -> Load {
        let burst: Vec<_> = self.queue.drain(..self.queue.len().min(BURST)).collect();
        self.clock.spend(RECEIVING * burst.len() as u32);
        triage(
            &burst
                .iter()
                .map(|&(flow, via_port, ref payload)| Datagram {
                    flow,
                    via_port,
                    payload,
                    ..Datagram::default()
                })
                .collect::<Vec<_>>(),
        );
        match burst.len() {
            0 => Load::Idle,
            BURST => Load::Backlog,
            _ => Load::Drained,
        }
    }

    fn flush(&mut self) {}

    fn rest(&mut self, limit: Duration) {
        self.clock.spend(limit);
    }
}
