//! The rings between the workers and an E-CSCF in the same process. A DPDK port has no way to the host's
//! sockets, and with either driver the E-CSCF's answers need not queue behind a flood.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};
use std::time::Duration;

use mio::Waker;

use super::{Load, Port};
use crate::net::Endpoint;
use crate::pipeline::{BURST, Datagram, Egress, Flow, Mailbox, Urgency};
use crate::telemetry::{Counters, DropReason};
use crate::time::Time;

const LETTERS: usize = 1024;

/// One side, and the letters for it. Their flows are as that side sees them.
struct Side {
    /// By listener.
    addresses: Vec<Endpoint>,
    inbox: Mailbox<Flow>,
}

impl Side {
    /// None if the flow leads elsewhere; otherwise whether there was room.
    #[inline]
    fn post(&self, from: &Self, flow: Flow, message: &[u8]) -> Option<bool> {
        let listener = self.addresses.iter().position(|address| *address == flow.remote)? as u8;
        let remote = *from.addresses.get(usize::from(flow.listener))?;
        Some(self.inbox.post(Flow { listener, remote, ..flow }, &[message]))
    }
}

pub struct Annex {
    edge: Side,
    ecscf: Side,
    is_asleep: AtomicBool,
    waker: Arc<Waker>,
}

impl Annex {
    pub fn new(edge: Vec<Endpoint>, ecscf: Vec<Endpoint>, waker: Arc<Waker>) -> Self {
        let side = |addresses| Side { addresses, inbox: Mailbox::new(LETTERS) };
        Self { edge: side(edge), ecscf: side(ecscf), is_asleep: AtomicBool::new(false), waker }
    }

    /// None if the flow does not lead to the edge; otherwise whether there was room.
    pub fn send_to_edge(&self, flow: Flow, message: &[u8]) -> Option<bool> {
        self.edge.post(&self.ecscf, flow, message)
    }

    pub fn take_for_ecscf(&self, read: impl FnOnce(Flow, &[u8])) -> bool {
        self.ecscf.inbox.take(read).is_some()
    }

    /// Runs the E-CSCF's wait, with a limit of zero if a letter is there.
    pub fn sleep<T>(&self, limit: Duration, wait: impl FnOnce(Duration) -> T) -> T {
        self.is_asleep.store(true, SeqCst);
        fence(SeqCst);
        let outcome = wait(if self.ecscf.inbox.len() == 0 { limit } else { Duration::ZERO });
        self.is_asleep.store(false, SeqCst);
        outcome
    }

    #[inline(never)]
    fn send_to_ecscf(&self, flow: Flow, message: &[u8]) -> Option<bool> {
        let is_taken = self.ecscf.post(&self.edge, flow, message)?;
        fence(SeqCst);
        if self.is_asleep.load(SeqCst) && self.is_asleep.swap(false, SeqCst) {
            // It wakes by itself within a tick.
            let _ = self.waker.wake();
        }
        Some(is_taken)
    }

    #[inline(never)]
    fn receive(&self, triage: &mut dyn FnMut(&[Datagram<'_>])) -> u64 {
        let mut read = |flow, payload: &[u8]| triage(&[Datagram { flow, payload, ..Datagram::default() }]);
        (0..BURST).take_while(|_| self.edge.inbox.take(&mut read).is_some()).count() as u64
    }
}

/// A worker's port, with the rings beside it if there are any.
pub struct Annexed<P> {
    pub port: P,
    pub annex: Option<Arc<Annex>>,
    /// Only one worker reads, so that a call's responses stay in order.
    pub reads: bool,
    pub counters: Arc<Counters>,
}

impl<P: Port> Egress for Annexed<P> {
    #[inline]
    fn send(&mut self, flow: Flow, payload: &[u8], urgency: Urgency) -> Result<(), DropReason> {
        match self.annex.as_ref().and_then(|annex| annex.send_to_ecscf(flow, payload)) {
            None => self.port.send(flow, payload, urgency),
            Some(true) => {
                self.counters.tx_packets.add(1);
                Ok(())
            }
            Some(false) => Err([DropReason::EmergencyTxFull, DropReason::TxFull][urgency as usize]),
        }
    }
}

impl<P: Port> Port for Annexed<P> {
    #[inline]
    fn receive(&mut self, now: Time, mut triage: impl FnMut(&[Datagram<'_>])) -> Load {
        let load = self.port.receive(now, &mut triage);
        let Some(annex) = self.annex.as_ref().filter(|_| self.reads) else { return load };
        let received = annex.receive(&mut triage);
        self.counters.rx_packets.add(received);
        if received == 0 { load } else { load.max(Load::Drained) }
    }

    #[inline]
    fn pace(&mut self, room: impl FnOnce() -> [usize; 2]) {
        self.port.pace(room);
    }

    #[inline]
    fn flush(&mut self) {
        self.port.flush();
    }

    fn rest(&mut self, limit: Duration) {
        self.port.rest(limit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ten_times_the_rings_between_the_edge_and_its_ecscf() {
        let [edge, ecscf] = [1, 3].map(|host| std::net::SocketAddr::from(([127, 0, 0, host], 5060)).into());
        let poll = mio::Poll::new().unwrap();
        let annex =
            Annex::new(vec![edge], vec![ecscf], Waker::new(poll.registry(), mio::Token(0)).unwrap().into());
        let taken = |send: &dyn Fn() -> Option<bool>| (0..10 * LETTERS).filter(|_| send().unwrap()).count();
        assert_eq!(taken(&|| annex.send_to_edge(Flow::udp(0, edge), b"x")), LETTERS);
        assert_eq!(taken(&|| annex.send_to_ecscf(Flow::udp(0, ecscf), b"x")), LETTERS);
        assert!(annex.take_for_ecscf(|_, _| ()) && annex.send_to_ecscf(Flow::udp(0, ecscf), b"x").unwrap());
    }
}
