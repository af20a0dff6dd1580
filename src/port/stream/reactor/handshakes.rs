//! TLS handshakes cost a hundred messages each, so they take turns: the quietest source first.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use rustls::pki_types::ServerName;
use rustls::{ClientConnection, ServerConnection};

use super::Reactor;
use crate::pipeline::{Flow, Lane, Meter, Policy};
use crate::port::stream::channel::Scratch;
use crate::port::stream::table::Id;
use crate::time::{Clock, Time};

/// In one turn of the loop, or half as long as its other work took. That is how long they can hold up a message.
const SLICE: Duration = Duration::from_micros(500);
/// Sources from this lane on, about ten handshakes a second, share half of the time.
const LOUD: Lane = Lane(10);

/// Among equals the newest goes first: when not all can be served, the oldest have given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Turn(Lane, Reverse<Time>);

pub struct Handshakes {
    waiting: BTreeSet<(Turn, Id)>,
    loudness: Meter,
    loud_from: Time,
}

impl Handshakes {
    pub fn new() -> Self {
        Self { waiting: BTreeSet::new(), loudness: Meter::for_keys(1 << 15), loud_from: Time::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Queues the next step of a handshake, and charges its source's digest for it.
    pub fn push(&mut self, id: Id, source: u64, now: Time) -> Turn {
        let turn = Turn(Lane::of(self.loudness.charge(source, now)), Reverse(now));
        self.waiting.insert((turn, id));
        turn
    }

    pub fn forget(&mut self, turn: Turn, id: Id) {
        self.waiting.remove(&(turn, id));
    }

    fn is_due(&self, now: Time) -> bool {
        self.waiting.first().is_some_and(|(Turn(lane, _), _)| *lane < LOUD || now >= self.loud_from)
    }
}

impl Reactor {
    /// Says whether more are due.
    pub(super) fn shake_hands(&mut self, scratch: &mut Scratch, clock: &impl Clock) -> bool {
        if !self.handshakes.is_due(self.now) {
            return false;
        }
        let start = clock.now();
        let (mut now, mut was_loud) = (start, false);
        let slice = SLICE.max((start - self.now) / 2);
        while now - start < slice
            && self.handshakes.is_due(now)
            && let Some((Turn(lane, _), id)) = self.handshakes.waiting.pop_first()
        {
            self.shake_hand(id, scratch);
            (now, was_loud) = (clock.now(), was_loud || lane >= LOUD);
        }
        if was_loud {
            self.handshakes.loud_from = now + (now - start);
        }
        self.handshakes.is_due(now)
    }

    fn shake_hand(&mut self, id: Id, scratch: &mut Scratch) {
        let Some(connection) = self.table.get(id) else { return };
        connection.waits = None;
        // Not before the first bytes, so that a silent connection costs no more than a plain one.
        if !connection.channel.has_tls() {
            let session = match connection.has_hung_up {
                true => Err(io::ErrorKind::UnexpectedEof.into()),
                false => server(&self.policy, connection.flow),
            };
            match session {
                Ok(session) => connection.channel.start_tls(session),
                Err(error) => return self.fail(id, &error),
            }
        }
        self.read(id, scratch);
    }
}

fn server(policy: &Policy, flow: Flow) -> io::Result<ServerConnection> {
    let tls = policy.config.tls.as_ref().ok_or(io::ErrorKind::Unsupported)?;
    let is_core = policy.side(flow) != crate::config::Side::Access && policy.is_core_host(flow.remote.ip);
    ServerConnection::new(if is_core { &tls.for_core } else { &tls.for_access }.clone())
        .map_err(io::Error::other)
}

/// The certificate has to name the domain that the hop was configured with (RFC 5922 §7.3), or else its address.
pub fn client(policy: &Policy, flow: Flow) -> io::Result<ClientConnection> {
    let tls = policy.config.tls.as_ref().ok_or(io::ErrorKind::Unsupported)?;
    let name = match policy.peer(flow).and_then(|peer| policy.peers.get(peer)?.name.clone()) {
        Some(name) => ServerName::try_from(name).map_err(io::Error::other)?,
        None => IpAddr::from(flow.remote.ip).into(),
    };
    ClientConnection::new(tls.client.clone(), name).map_err(io::Error::other)
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::path::Path;
    use std::sync::Arc;

    use super::*;
    use crate::pipeline::{Keys, Shared};
    use crate::port::stream::{Stacks, open};
    use crate::telemetry::{Counters, Latencies, Metrics};

    /// What each handshake costs here, so that half of a second is time for 5,000.
    const COST: Duration = Duration::from_micros(100);

    /// It is read once after each handshake.
    struct Stepping(Cell<Time>);

    impl Clock for Stepping {
        fn now(&self) -> Time {
            self.0.replace(self.0.get() + COST)
        }
    }

    /// One that listens nowhere.
    fn reactor() -> Reactor {
        let text = "port = [{ addresses = ['192.0.2.1'] }]\nemergency.ecscf = ['192.0.2.3']\n\
                    sip.max_registrations = 1024";
        let config = crate::config::parse(text, Path::new("/")).unwrap();
        let shared = Shared::new(&config, Keys::new([1; 16], (0, [2; 16]), &[]));
        let workers = [Arc::<Counters>::default()];
        let mut metrics = Metrics::new(workers.clone(), Latencies::default());
        open(&shared, Stacks::Companions(Vec::new()), &workers, &mut metrics).unwrap().remove(0).1
    }

    /// A turn of the loop whose other work takes `busy`. Says how many handshakes it has served.
    fn turn(reactor: &mut Reactor, busy: Duration) -> usize {
        let before = reactor.handshakes.waiting.len();
        reactor.shake_hands(&mut Scratch::new(), &Stepping(Cell::new(reactor.now + busy)));
        let served = before - reactor.handshakes.waiting.len();
        reactor.now += busy + COST * served.max(1) as u32;
        served
    }

    #[test]
    fn ten_times_the_handshakes_that_there_is_time_for() {
        let (mut reactor, mut ids) = (reactor(), (0..).map(|number| Id::from(mio::Token(number))));
        let mut offer = |reactor: &mut Reactor, source: u64| {
            let id = ids.next().unwrap();
            (reactor.handshakes.push(id, source.wrapping_mul(0x9e37_79b9_7f4a_7c15), reactor.now), id)
        };
        // Quiet sources get a slice of an idle thread's turn, and a third of a busy one's.
        for (busy, room) in [(Duration::ZERO, 5), (100 * COST, 50)] {
            (0..10 * room).for_each(|source| _ = offer(&mut reactor, 2 + source as u64));
            assert_eq!(turn(&mut reactor, busy), room);
            reactor.handshakes.waiting.clear();
        }

        // Two loud sources share half of a second, and a quiet one is served in its first turn.
        let (start, mut offered, mut served) = (reactor.now, 0, 0);
        for caller in 1000.. {
            let elapsed = reactor.now - start;
            if elapsed >= Duration::from_secs(1) {
                break;
            }
            while offered < elapsed.as_micros() as u64 / 20 {
                offer(&mut reactor, offered % 2);
                offered += 1;
            }
            let quiet = (caller % 500 == 0).then(|| offer(&mut reactor, caller));
            served += turn(&mut reactor, Duration::ZERO);
            assert!(quiet.is_none_or(|it| !reactor.handshakes.waiting.contains(&it)));
        }
        assert!((4900..5100).contains(&served), "{served} of {offered}");
    }

    #[test]
    fn a_quiet_source_passes_a_loud_one_that_came_before_and_after() {
        let (mut handshakes, id) = (Handshakes::new(), |number| Id::from(mio::Token(number)));
        let (loud, quiet) = (0x1234_5678_9abc_def0, 0x0fed_cba9_8765_4321);
        for number in 0..1000 {
            handshakes.push(
                id(number),
                if number == 500 { quiet } else { loud },
                Time::from_nanos(number as u64),
            );
        }
        assert_eq!(handshakes.waiting.first().unwrap().1, id(500));
        assert!(handshakes.waiting.last().unwrap().0.0 >= LOUD);
    }
}
