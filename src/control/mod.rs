//! The control thread: all that is slow or keeps state. Calls go through without it.

mod associations;
mod call;
mod emergency_rate;
mod health;
mod journal;
mod keys;
mod orphans;
mod post;
mod record;
mod registrar;
mod rx;
mod status;
mod stored;
mod supervisor;
mod throttle;
mod upkeep;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

#[cfg(any(test, fuzzing))]
pub use journal::Event;
pub use keys::{Rotation, fault_in_keys, load_keys, reload_keys, rotate_keys};
pub use record::Record;
#[cfg(test)]
pub use rx::Event as RxEvent;
pub use status::Status;
pub use stored::KINDS;

use crate::config::Config;
use crate::contain::contain;
use crate::diameter::Tcp;
use crate::pipeline::{Context, News, Note, Registered, Shared};
use crate::sip::Parser;
use crate::store::{Row, Shelf};
use crate::telemetry::Counters;
use crate::time::{Clock, Time};
use emergency_rate::EmergencyRate;
use health::Health;
use journal::Journal;
use post::Post;
use registrar::Registrar;
use rx::Rx;
use supervisor::Supervisor;
use throttle::Throttle;

/// Workers make no system call to wake this thread, so it looks for itself.
const REST: Duration = Duration::from_millis(1);
/// From each ring in one step, so that no ring and no timer waits long for another.
const MOST_LETTERS: usize = 128;

pub struct Control {
    shared: Arc<Shared>,
    status: Arc<Status>,
    journal: Journal,
    shelf: Shelf,
    stored_epoch: u32,
    parser: Parser,
    registrar: Registrar,
    supervisor: Supervisor,
    rx: Rx,
    health: Health,
    throttle: Throttle,
    emergency_rate: EmergencyRate,
    /// The proxy's code wants some; nothing that runs here counts in them.
    counters: Counters,
}

impl Control {
    /// Starts the thread that writes the call records, too. It ends when this is dropped.
    pub fn new(shared: Arc<Shared>, config: &Config, shelf: Shelf) -> Self {
        let status = Arc::default();
        Self::with_journal(shared, Journal::start(config, Arc::clone(&status)), status, shelf)
    }

    /// Gives the events to the caller instead of a file.
    #[cfg(any(test, fuzzing))]
    pub fn detached(shared: Arc<Shared>, shelf: Shelf) -> (Self, crossbeam::channel::Receiver<Event>) {
        let status = Arc::default();
        let (journal, events) = Journal::detached(Arc::clone(&status));
        (Self::with_journal(shared, journal, status, shelf), events)
    }

    /// Reaches the PCRFs this way instead of over TCP.
    #[cfg(any(test, fuzzing))]
    pub fn dial_with(&mut self, dial: impl crate::diameter::Dial + 'static) {
        self.rx = Rx::new(Box::new(dial));
    }

    fn with_journal(shared: Arc<Shared>, journal: Journal, status: Arc<Status>, shelf: Shelf) -> Self {
        Self {
            shared,
            status,
            journal,
            shelf,
            stored_epoch: 0,
            parser: Parser::new(),
            registrar: Registrar::default(),
            supervisor: Supervisor::default(),
            rx: Rx::new(Box::new(Tcp)),
            health: Health::default(),
            throttle: Throttle::default(),
            emergency_rate: EmergencyRate::default(),
            counters: Counters::default(),
        }
    }

    pub fn status(&self) -> Arc<Status> {
        Arc::clone(&self.status)
    }

    /// Works until `stop` is set, and then records the calls that are still ringing.
    pub fn run(mut self, clock: impl Clock, stop: &AtomicBool) {
        loop {
            let is_last = stop.load(Relaxed);
            // Loading a large store must not hold up the end.
            if !self.step(clock.now(), SystemTime::now()) || is_last && self.shelf.is_loading() {
                if is_last {
                    break;
                }
                std::thread::sleep(REST);
            }
        }
        self.rx.stop();
        self.supervisor.abandon(&self.journal);
    }

    /// Reads its letters and runs its timers. Says whether more letters are waiting.
    pub fn step(&mut self, now: Time, wall: SystemTime) -> bool {
        let Self {
            shared,
            status,
            journal,
            shelf,
            stored_epoch,
            parser,
            registrar,
            supervisor,
            rx,
            health,
            throttle,
            emergency_rate,
            counters,
        } = self;
        shared.beat(now);
        let policy = Arc::clone(&shared.policy());
        let post =
            &Post { cx: Context { shared, policy: &policy, counters, now }, wall, status, journal, shelf };

        let restore = |row: Row| {
            // A row that ended the process would do so at every start, and on every node.
            contain(|| match row.kind {
                stored::call::KIND => supervisor.restore(post, &row),
                stored::epoch::KIND => stored::epoch::restore(post, &row),
                stored::set::KIND => registrar.keeper.restore(post, &row),
                stored::CALLBACK => Registrar::restore_callback(post, &row),
                _ => registrar.restore(post, &row),
            })
        };
        let mut busy =
            std::iter::from_fn(|| shelf.take()).take(MOST_LETTERS).map(restore).count() == MOST_LETTERS;
        for mailbox in &shared.registrations {
            let mut learn = |Registered { token, sent, news }, bytes: &[u8]| {
                contain(|| match (news, parser.parse(bytes)) {
                    (News::Challenged(set), _) => registrar.keeper.offer(post, set),
                    (News::Accepted { under }, Ok(ok)) => registrar.learn(post, token, under, &ok),
                    (News::Accepted { .. }, Err(_)) => {}
                });
                if !sent {
                    post.send(token.access, token.urgency(), bytes);
                }
            };
            busy |=
                std::iter::from_fn(|| mailbox.take(&mut learn)).take(MOST_LETTERS).count() == MOST_LETTERS;
        }
        let mut read = |note: Note, bytes: &[u8]| {
            contain(|| {
                health.observe(post, &note, bytes);
                registrar.observe(post, &note);
                rx.read(post, supervisor, note, bytes);
            })
        };
        let notes_wait =
            std::iter::from_fn(|| shared.notes.take(&mut read)).take(MOST_LETTERS).count() == MOST_LETTERS;

        // An unread response is no silence.
        if !notes_wait {
            let lost = health.tick(post, |peer| supervisor.waits_for(peer));
            supervisor.tick(post, &lost);
        }
        rx.tick(post, supervisor);
        registrar.tick(post);
        throttle.tick(post);
        emergency_rate.tick(post);
        stored::epoch::save(post, stored_epoch);
        busy || notes_wait
    }
}
