//! A worker's rings and their store: what gets in, what is pushed out, and what is next.

use std::time::Duration;

use super::meter::Lane;
use super::queue::{Gates, Queue};
use super::ring::{Ring, Room};
use super::shed::Shedder;
use super::store::{Held, Store, Ticket};
use super::triage::Verdict;
use super::{BURST, Context, Datagram, tap};
use crate::contain::contain;
use crate::telemetry::{Class, Counters, DropReason};

/// A message that has waited this long has lost its order with others anyway.
const BEHIND: Duration = Duration::from_millis(20);

/// Over 1,000 emergency requests a second from one source. No phone is behind those, to be told of another way.
const SURELY_A_FLOOD: Lane = Lane(22);

pub struct Waiting {
    pub store: Store,
    rings: [Ring; Queue::ALL.len()],
    shedder: Shedder,
}

impl Waiting {
    pub fn new() -> Self {
        Self {
            store: Store::new(Queue::ALL.into_iter().map(Queue::budget).sum()),
            rings: Queue::ALL.map(|queue| Ring::new(queue.budget())),
            shedder: Shedder::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rings.iter().all(|ring| ring.len() == 0)
    }

    /// Senders on streams wait while the worker is behind, and stop while many are still owed their refusals.
    pub fn room_for_streams(&self) -> usize {
        match self.rings[Queue::ORDINARY].iter().any(|ring| ring.len() > BURST) {
            _ if self.rings[Queue::Refused as usize].len() > 4 * BURST => 0,
            true => BURST / 8,
            false => BURST,
        }
    }

    pub fn set_limits(&mut self, gates: &Gates) {
        for queue in Queue::ALL {
            self.rings[queue as usize].set_limit(gates.limit(queue));
        }
    }

    pub fn publish(&self, counters: &Counters) {
        for class in Class::ALL {
            let rings = Queue::ALL.into_iter().filter(|queue| queue.class() == class);
            let fill = rings.clone().map(|queue| self.rings[queue as usize].fill_percent()).max();
            counters.ring_fill[class as usize].set(fill.unwrap_or(0));
            counters.waiting[class as usize]
                .set(rings.map(|queue| self.rings[queue as usize].len() as u64).sum());
        }
    }

    #[inline(always)]
    pub fn has_room(&self, queue: Queue, lane: Lane, datagram: &Datagram<'_>) -> bool {
        !matches!(
            self.rings[queue as usize].room(lane, Store::chunks_for(datagram.payload.len())),
            Room::None
        )
    }

    #[inline(always)]
    pub fn admit(&mut self, cx: &Context<'_>, verdict: &Verdict, datagram: &Datagram<'_>) {
        let Verdict { queue, lane, class, .. } = *verdict;
        let ticket = || verdict.ticket(cx.now, datagram.flow);
        if self.has_room(queue, lane, datagram) && self.keep(cx, (queue, lane), ticket(), datagram) {
            return;
        }
        count_shed(cx.counters, class);
        if cx.shared.tap.is_on() {
            contain(|| tap::shed(cx, &ticket(), datagram.payload));
        }
        let on_stream = datagram.flow.transport.is_stream();
        let may_be_answered = match class.is_emergency() {
            true => verdict.is_new && lane < SURELY_A_FLOOD,
            false => verdict.is_new && self.shedder.has_answers_left(cx.now) || on_stream,
        };
        if may_be_answered
            && self.shedder.answers(queue, &ticket(), datagram.payload, cx.now)
            && let Some(lane) = self.place_among_refused(&ticket(), Store::chunks_for(datagram.payload.len()))
        {
            self.keep(cx, (Queue::Refused, lane), ticket(), datagram);
        }
    }

    /// Pushes louder messages out until this one fits. Says whether that has dealt with it.
    #[inline(never)]
    fn keep(
        &mut self,
        cx: &Context<'_>,
        (queue, lane): (Queue, Lane),
        ticket: Ticket,
        datagram: &Datagram<'_>,
    ) -> bool {
        loop {
            match self.rings[queue as usize].room(lane, Store::chunks_for(datagram.payload.len())) {
                Room::Free => break,
                Room::At(louder) => {
                    let held = self.rings[queue as usize].pop(&mut self.store, louder);
                    self.shed(cx, queue, held);
                }
                Room::None => return false,
            }
        }
        match self.store.hold(ticket, datagram) {
            Some(held) => self.rings[queue as usize].push(&mut self.store, lane, held),
            None => cx.counters.count_drop(DropReason::TooLarge),
        }
        true
    }

    fn shed(&mut self, cx: &Context<'_>, queue: Queue, held: Held) {
        let ticket = self.store.ticket(&held);
        if queue != Queue::Refused {
            count_shed(cx.counters, ticket.class);
            if cx.shared.tap.is_on()
                && let Some(payload) = self.store.verified(&held)
            {
                contain(|| tap::shed(cx, &ticket, payload));
            }
        }
        if self.shedder.answers(queue, &ticket, self.store.beginning(&held), cx.now)
            && let Some(lane) = self.place_among_refused(&ticket, self.store.chunks_of(&held))
        {
            self.rings[Queue::Refused as usize].push(&mut self.store, lane, held);
        } else {
            self.store.release(held);
        }
    }

    /// The 380s leave before the 503s.
    fn place_among_refused(&self, ticket: &Ticket, chunks: usize) -> Option<Lane> {
        let lane = Lane(if ticket.class.is_emergency() { 1 } else { 2 });
        matches!(self.rings[Queue::Refused as usize].room(lane, chunks), Room::Free).then_some(lane)
    }

    #[inline]
    pub fn quietest(&self, queue: Queue) -> Option<Lane> {
        self.rings[queue as usize].quietest()
    }

    /// Takes the message whose turn it is. One that has waited too long is shed instead.
    #[inline]
    pub fn next(&mut self, cx: &Context<'_>, queue: Queue, quietest: Lane) -> Option<Held> {
        let ring = &mut self.rings[queue as usize];
        let waited = |store: &Store, held: &Held| cx.now - store.ticket(held).arrival.at;
        let lane = ring.whose_turn(quietest, |oldest| waited(&self.store, &oldest) > BEHIND);
        let held = ring.pop(&mut self.store, lane);
        if queue != Queue::Refused && waited(&self.store, &held) > queue.patience() {
            self.shed(cx, queue, held);
            return None;
        }
        Some(held)
    }

    /// Moves a lane's oldest message if its source has since turned out to be loud, and says whether it did.
    /// Every flood starts out looking quiet, and its first messages must not keep the real quiet ones waiting.
    #[inline]
    pub fn correct_lane(&mut self, queue: Queue, lane: Lane, lane_now: impl Fn(&Ticket) -> Lane) -> bool {
        /// Four times as loud.
        const MARGIN: u8 = 4;
        let ring = &mut self.rings[queue as usize];
        let due = lane_now(&self.store.ticket(&ring.peek(lane)));
        let moves = lane != Lane::FIRST && due.0 >= lane.0 + MARGIN;
        if moves {
            let held = ring.pop(&mut self.store, lane);
            ring.push(&mut self.store, due, held);
        }
        moves
    }
}

#[inline]
fn count_shed(counters: &Counters, class: Class) {
    counters.shed[class as usize].add(1);
    counters.count_drop(if class.is_emergency() { DropReason::EmergencyShed } else { DropReason::Shed });
}
