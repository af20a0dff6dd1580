//! A worker's rings and their store: what gets in, what is pushed out, and what is next.

use std::time::Duration;

use super::gate::Gate;
use super::meter::Lane;
use super::queue::Queue;
use super::rates::Gates;
use super::ring::{Ring, Room};
use super::shed::Shedder;
use super::store::{Held, Store, Ticket};
use super::triage::Verdict;
use super::{BURST, Context, Datagram, tap};
use crate::contain::contain;
use crate::telemetry::{Class, Counters, DropReason};
use crate::time::Time;

/// A message that has waited this long has lost its order with others anyway.
const BEHIND: Duration = Duration::from_millis(20);
/// A message that is moved to a louder lane may soon be pushed out by another, which then has to be copied. This
/// bounds how often a flood can make that happen.
const CORRECTIONS_A_SECOND: f64 = 50_000.0;
const CORRECTION_BURST: Duration = Duration::from_millis(10);

pub struct Waiting {
    pub store: Store,
    rings: [Ring; Queue::ALL.len()],
    pub shedder: Shedder,
    corrections: Gate,
}

impl Waiting {
    pub fn new() -> Self {
        Self {
            store: Store::new(Queue::ALL.into_iter().map(Queue::budget).sum()),
            rings: Queue::ALL.map(|queue| Ring::new(queue.budget())),
            shedder: Shedder::new(),
            corrections: Gate::new(CORRECTIONS_A_SECOND),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rings.iter().all(|ring| ring.len() == 0)
    }

    /// Senders on streams wait while the worker is behind, and stop while many are still owed their refusals.
    pub fn room_for_streams(&self) -> usize {
        match self.rings[Queue::FromCore as usize..].iter().any(|ring| ring.len() > BURST) {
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
    pub fn admit(&mut self, cx: &Context<'_>, queue: Queue, verdict: &Verdict, datagram: &Datagram<'_>) {
        let Verdict { lane, class, .. } = *verdict;
        let ticket = || verdict.ticket(cx.now, datagram);
        if self.has_room(queue, lane, datagram) && self.keep(cx, (queue, lane), ticket(), datagram) {
            return;
        }
        count_shed(cx.counters, queue, class);
        if cx.shared.tap.is_on() {
            contain(|| tap::shed(cx, queue, &ticket(), datagram.payload));
        }
        let may_be_answered = datagram.flow.transport.is_stream()
            || verdict.is_new && (queue.is_for_new_emergencies() || self.shedder.has_answers_left(cx.now));
        if may_be_answered {
            self.answer(cx, queue, ticket(), datagram);
        }
    }

    /// For a datagram that has found no room.
    #[inline(never)]
    fn answer(&mut self, cx: &Context<'_>, queue: Queue, ticket: Ticket, datagram: &Datagram<'_>) {
        let len = datagram.payload.len();
        if let Some(longest_answer) = self.shedder.refusal(cx, queue, &ticket, (datagram.payload, len))
            && let Some(lane) = self.place_among_refused(&ticket, Store::chunks_for(len))
        {
            self.keep(cx, (Queue::Refused, lane), Ticket { longest_answer, ..ticket }, datagram);
        }
    }

    /// Says whether it has dealt with the datagram.
    #[inline(never)]
    fn keep(
        &mut self,
        cx: &Context<'_>,
        (queue, lane): (Queue, Lane),
        ticket: Ticket,
        datagram: &Datagram<'_>,
    ) -> bool {
        if !self.make_room(cx, (queue, lane), Store::chunks_for(datagram.payload.len())) {
            return false;
        }
        match self.store.hold(ticket, datagram) {
            Some(held) => self.rings[queue as usize].push(&mut self.store, lane, held),
            None => cx.counters.count_drop(DropReason::TooLarge),
        }
        true
    }

    /// Moves a message to the ring that the parser has found for it, or sheds it.
    pub fn transfer(&mut self, cx: &Context<'_>, (queue, lane): (Queue, Lane), ticket: Ticket, held: Held) {
        *self.store.ticket_mut(&held) = ticket;
        match self.make_room(cx, (queue, lane), self.store.chunks_of(&held)) {
            true => self.rings[queue as usize].push(&mut self.store, lane, held),
            false => self.shed(cx, queue, held),
        }
    }

    /// Pushes louder messages out until so many chunks fit, and says whether they do.
    #[inline]
    fn make_room(&mut self, cx: &Context<'_>, (queue, lane): (Queue, Lane), chunks: usize) -> bool {
        loop {
            match self.rings[queue as usize].room(lane, chunks) {
                Room::Free => return true,
                Room::At(louder) => {
                    let held = self.rings[queue as usize].pop(&mut self.store, louder);
                    self.shed(cx, queue, held);
                }
                Room::None => return false,
            }
        }
    }

    fn shed(&mut self, cx: &Context<'_>, queue: Queue, held: Held) {
        let ticket = self.store.ticket(&held);
        if queue != Queue::Refused {
            count_shed(cx.counters, queue, ticket.class);
            if cx.shared.tap.is_on()
                && let Some(payload) = self.store.verified(&held)
            {
                contain(|| tap::shed(cx, queue, &ticket, payload));
            }
        }
        let message = (self.store.beginning(&held), self.store.len_of(&held));
        if let Some(longest_answer) = self.shedder.refusal(cx, queue, &ticket, message)
            && let Some(lane) = self.place_among_refused(&ticket, self.store.chunks_of(&held))
        {
            self.store.ticket_mut(&held).longest_answer = longest_answer;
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

    /// Whether more waits in a ring than the next batch takes.
    #[inline]
    pub fn has_backlog(&self, queue: Queue) -> bool {
        self.rings[queue as usize].len() > BURST
    }

    #[inline]
    pub fn quietest(&self, queue: Queue) -> Option<Lane> {
        self.rings[queue as usize].quietest()
    }

    /// Whether the oldest message of a lane that is not empty is from a loud source.
    #[inline]
    pub fn is_loud(&self, queue: Queue, lane: Lane) -> bool {
        queue.is_for_new_calls() && is_loud(lane, &self.store.ticket(&self.rings[queue as usize].peek(lane)))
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
        self.store.ticket_mut(&held).is_loud = is_loud(lane, &self.store.ticket(&held));
        Some(held)
    }

    /// Moves a lane's oldest message if its source has since turned out to be loud, and says whether it did.
    /// Every flood starts out looking quiet, and its first messages must not keep the real quiet ones waiting.
    #[inline]
    pub fn correct_lane(
        &mut self,
        queue: Queue,
        lane: Lane,
        now: Time,
        lane_now: impl Fn(&Ticket) -> Lane,
    ) -> bool {
        /// Four times as loud.
        const MARGIN: u8 = 4;
        if !self.corrections.pass(now, CORRECTION_BURST) {
            return false;
        }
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
fn is_loud(lane: Lane, ticket: &Ticket) -> bool {
    /// A phone that repeats its request, gives up and calls again counts no more than this.
    const LOUDEST_PHONE: u16 = 6;
    lane >= Lane::LOUD || ticket.messages > LOUDEST_PHONE
}

#[inline]
fn count_shed(counters: &Counters, queue: Queue, class: Class) {
    counters.shed[class as usize].add(1);
    counters.count_drop(queue.shed_reason());
}
