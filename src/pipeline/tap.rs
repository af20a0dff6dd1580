//! Copies of chosen traffic, for a capture and for the HEP mirror.
//!
//! While nobody listens, a packet costs one look at [`Tap::is_on`]. Otherwise a worker copies at a bounded
//! rate into a bounded ring and never waits, so a listener loses copies before any caller loses a call.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::time::Duration;

use super::gate::Gate;
use super::mailbox::Mailbox;
use super::proxy::{Handled, Proxy};
use super::queue::Queue;
use super::security::blank_keys;
use super::store::Ticket;
use super::{Context, Datagram, Egress, Flow, Urgency};
use crate::net::Ip;
use crate::telemetry::{Class, DropReason, Outlet};
use crate::time::Time;

const LETTERS: usize = 2048;
/// For the whole node, and for each [`Urgency`] apart, so that a flood crowds no emergency call out.
const COPIES_A_SECOND: f64 = 20_000.0;
const BURST: Duration = Duration::from_millis(40);

/// What to copy. A datagram has to meet every condition that is set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Filter {
    pub emergency: bool,
    pub drops: bool,
    /// The sender or the receiver.
    pub address: Option<Ip>,
}

/// What the pipeline knew of a datagram.
#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    pub at: Time,
    pub flow: Flow,
    pub way: Way,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// What triage drops has no class.
    In {
        class: Option<Class>,
        dropped: Option<DropReason>,
    },
    Out(Urgency),
}

impl Way {
    fn urgency(self) -> Urgency {
        match self {
            Self::In { class: Some(class), .. } if class.is_emergency() => Urgency::Emergency,
            Self::In { .. } => Urgency::Ordinary,
            Self::Out(urgency) => urgency,
        }
    }
}

/// One listener's filter and ring. The ring is made for the first listener, and then stays.
struct Line {
    /// The filter, in words that workers can read while the next listener writes them.
    only: AtomicU8,
    address: [AtomicU64; 2],
    gates: [Gate; 2],
    letters: Mailbox<Sighting>,
}

const EMERGENCY: u8 = 1;
const DROPS: u8 = 2;
const ADDRESS: u8 = 4;

impl Line {
    fn new() -> Self {
        Self {
            only: 0.into(),
            address: Default::default(),
            gates: [COPIES_A_SECOND; 2].map(Gate::new),
            letters: Mailbox::new(LETTERS),
        }
    }

    fn set(&self, Filter { emergency, drops, address }: Filter) {
        let (high, low) = address.unwrap_or_default().halves();
        self.address[0].store(high, Relaxed);
        self.address[1].store(low, Relaxed);
        let bit = |is_set, bit| if is_set { bit } else { 0 };
        self.only
            .store(bit(emergency, EMERGENCY) | bit(drops, DROPS) | bit(address.is_some(), ADDRESS), Relaxed);
    }

    fn wants(&self, Sighting { flow, way, .. }: &Sighting) -> bool {
        let only = self.only.load(Relaxed);
        let address = || (self.address[0].load(Relaxed), self.address[1].load(Relaxed));
        (only & EMERGENCY == 0 || way.urgency() == Urgency::Emergency)
            && (only & DROPS == 0 || matches!(way, Way::In { dropped: Some(_), .. }))
            && (only & ADDRESS == 0 || flow.remote.ip.halves() == address())
    }

    /// Says whether there was time and room. Ordinary traffic may fill only half of the ring.
    fn copy(&self, now: Time, sighting: Sighting, payload: &[u8]) -> bool {
        let urgency = sighting.way.urgency();
        self.gates[urgency as usize].pass(now, BURST)
            && (urgency == Urgency::Emergency || self.letters.fill() < 0.5)
            && self.letters.post(sighting, &[payload])
    }
}

/// Aligned, so that `open` shares no cache line with anything that workers write.
#[derive(Default)]
#[repr(align(128))]
pub struct Tap {
    /// A bit for each [`Outlet`] that has a listener.
    open: AtomicU8,
    lines: [OnceLock<Box<Line>>; Outlet::COUNT],
}

/// The listeners' side. Each outlet has one listener at a time.
impl Tap {
    pub fn open(&self, outlet: Outlet, filter: Filter) {
        let line = self.lines[outlet as usize].get_or_init(|| Line::new().into());
        while line.letters.take(|_, _| ()).is_some() {}
        line.set(filter);
        self.open.fetch_or(1 << outlet as u8, Release);
    }

    pub fn close(&self, outlet: Outlet) {
        self.open.fetch_and(!(1 << outlet as u8), AcqRel);
    }

    /// Lends the oldest copy to `read`, without the keys that a challenge holds.
    pub fn take<R>(&self, outlet: Outlet, read: impl FnOnce(Sighting, &[u8]) -> R) -> Option<R> {
        self.lines[outlet as usize].get()?.letters.take(|sighting, bytes| read(sighting, &blank_keys(bytes)))
    }

    #[inline(always)]
    pub(super) fn is_on(&self) -> bool {
        self.open.load(Relaxed) != 0
    }
}

fn show(cx: &Context<'_>, sighting: Sighting, payload: &[u8]) {
    let tap = &cx.shared.tap;
    let open = tap.open.load(Acquire);
    for outlet in Outlet::ALL {
        if open & 1 << outlet as u8 != 0
            && let Some(line) = tap.lines[outlet as usize].get()
            && line.wants(&sighting)
        {
            cx.counters.tap_missed[outlet as usize].add(u64::from(!line.copy(cx.now, sighting, payload)));
        }
    }
}

/// For a datagram that triage gave no class.
#[cold]
pub(super) fn rejected(cx: &Context<'_>, datagram: &Datagram<'_>, reason: DropReason) {
    let way = Way::In { class: None, dropped: Some(reason) };
    show(cx, Sighting { at: cx.now, flow: datagram.flow, way }, datagram.payload);
}

#[cold]
pub(super) fn shed(cx: &Context<'_>, queue: Queue, ticket: &Ticket, payload: &[u8]) {
    received(cx, ticket, Some(queue.shed_reason()), payload);
}

fn received(cx: &Context<'_>, ticket: &Ticket, dropped: Option<DropReason>, payload: &[u8]) {
    let way = Way::In { class: Some(ticket.class), dropped };
    show(cx, Sighting { at: ticket.arrival.at, flow: ticket.arrival.flow, way }, payload);
}

#[cold]
pub(super) fn sent(cx: &Context<'_>, flow: Flow, urgency: Urgency, payload: &[u8]) {
    show(cx, Sighting { at: cx.now, flow, way: Way::Out(urgency) }, payload);
}

/// One worker's copy of what it has just sent. That is shown after its cause, whose fate is known only then.
pub(super) struct Echo(Vec<u8>);

impl Echo {
    pub fn new() -> Self {
        Self(vec![1; u16::MAX.into()])
    }

    /// Has the proxy do its work, and shows what went in and what came out.
    #[cold]
    pub fn watch(
        &mut self,
        cx: &Context<'_>,
        proxy: &mut Proxy,
        (queue, ticket): (Queue, &Ticket),
        payload: &[u8],
        egress: &mut dyn Egress,
    ) -> Handled {
        let mut watched = Watched { cx, egress, bytes: &mut self.0, last: None };
        let handled = match queue {
            Queue::Refused => proxy.refuse(cx, ticket, payload, &mut watched),
            _ => proxy.handle(cx, ticket, payload, &mut watched),
        };
        match handled {
            Handled::Forwarded { .. } | Handled::Answered | Handled::Passed => {
                received(cx, ticket, None, payload)
            }
            Handled::Dropped(reason) => received(cx, ticket, Some(reason), payload),
            Handled::AlreadyCounted => {}
        }
        watched.show_last();
        handled
    }
}

struct Watched<'a> {
    cx: &'a Context<'a>,
    egress: &'a mut dyn Egress,
    bytes: &'a mut Vec<u8>,
    last: Option<(Flow, Urgency)>,
}

impl Watched<'_> {
    fn show_last(&mut self) {
        if let Some((flow, urgency)) = self.last.take() {
            sent(self.cx, flow, urgency, self.bytes);
        }
    }
}

impl Egress for Watched<'_> {
    fn send(&mut self, flow: Flow, payload: &[u8], urgency: Urgency) -> Result<(), DropReason> {
        self.egress.send(flow, payload, urgency)?;
        self.show_last();
        self.last = Some((flow, urgency));
        self.bytes.clear();
        self.bytes.extend_from_slice(payload);
        Ok(())
    }
}
