//! One Rx session, and the STRs that are owed (TS 29.214 §4.4.4).

use std::net::SocketAddr;
use std::time::Duration;

use super::dialog::SILENT_FOR;
use super::stats::{Event, Stats};
use super::{MOST_AT_ONCE, MOST_CALLS, Pcrfs};
use crate::diameter::dictionary::*;
use crate::diameter::{Message, Writer};
use crate::time::Time;
use crate::transaction::Agenda;

pub const ANSWER_WITHIN: Duration = Duration::from_secs(4);
/// Values of Termination-Cause.
pub const LOGOUT: u32 = 1;
pub const ADMINISTRATIVE: u32 = 4;

const MOST_ENDINGS: usize = 32 << 10;
const LOOK_EVERY: Duration = Duration::from_secs(1);
const LONGEST_ECHO: usize = 255;
const MOST_CLASSES: usize = 4;

/// What a Session-Id of ours says after our name (RFC 6733 §8.8).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id {
    /// It starts at the time of day, in its high half.
    pub number: u64,
    /// The digest of the Call-ID.
    pub call: u64,
}

impl Id {
    pub fn of(message: &Message<'_>) -> Option<Self> {
        let mut parts = str::from_utf8(message.avps.get(SESSION_ID)?).ok()?.split(';').skip(1);
        let mut half = || parts.next()?.parse::<u32>().ok().map(u64::from);
        let number = half()? << 32 | half()?;
        Some(Self { number, call: u64::from_str_radix(parts.next()?, 16).ok()? })
    }
}

pub struct Session {
    pub id: Id,
    pub name: String,
    pub pcrf: SocketAddr,
    /// When it began, and when the connection of its last AAR had.
    pub since: Time,
    pub connection: Option<Time>,
    /// What each request repeats: where it is to go, and what the PCRF wants to see again.
    pub echo: Writer,
    pub is_granted: bool,
    /// The AAR that has no answer yet, and when it was sent.
    pub asked: Option<(u32, Time)>,
}

impl Session {
    pub fn new(id: Id, host: &str, pcrf: SocketAddr, realm: &str, now: Time) -> Self {
        let mut echo = Writer::default();
        echo.bytes(DESTINATION_REALM, realm);
        let name = format!("{host};{};{};{:016x}", id.number >> 32, id.number as u32, id.call);
        Self { id, name, pcrf, since: now, connection: None, echo, is_granted: false, asked: None }
    }

    /// From now on a relay must choose the PCRF that gave this answer.
    pub fn grant(&mut self, answer: &Message<'_>) {
        if std::mem::replace(&mut self.is_granted, true) {
            return;
        }
        let host = answer.avps.get(ORIGIN_HOST).map(|host| (DESTINATION_HOST, host));
        let classes = answer.avps.all(CLASS).take(MOST_CLASSES).map(|class| (CLASS, class));
        for (code, data) in host.into_iter().chain(classes).filter(|(_, data)| data.len() <= LONGEST_ECHO) {
            self.echo.bytes(code, data);
        }
    }
}

/// Waits 1 s after the first failure, and twice as long after each further one up to 16 s.
pub fn pause(failures: u32) -> Duration {
    Duration::from_secs(1 << failures.saturating_sub(1).min(4))
}

struct Ending {
    session: Session,
    cause: u32,
    tries: u32,
    until: Time,
}

/// The sessions that a PCRF may still have, though we are done with them.
#[derive(Default)]
pub struct Endings(Agenda<Ending>);

impl Endings {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn has(&self, id: Id) -> bool {
        self.0.get(id.number).is_some()
    }

    pub fn add(&mut self, session: Session, cause: u32, stats: &Stats, now: Time) {
        // Each try at a PCRF that is deaf leaves one, and those must not crowd out the sessions that surely exist.
        if self.len() >= MOST_ENDINGS - if session.is_granted { 0 } else { MOST_CALLS } {
            return stats.count(Event::Abandoned);
        }
        // An STR that overtook its AAR would leave the session behind.
        let due = session.asked.map_or(now, |(_, at)| at + ANSWER_WITHIN);
        self.0.put(session.id.number, due, Ending { session, cause, tries: 0, until: now + SILENT_FOR });
    }

    /// An answer in a session that no call has. Says whether the session is known here.
    pub fn hear(&mut self, id: Id, answer: &Message<'_>, now: Time) -> bool {
        let Some(mut ending) = self.0.take(id.number) else { return false };
        let (code, session) = (answer.result(), &mut ending.session);
        let is_final = result::SUCCESSES.contains(&code) || result::PERMANENT_FAILURES.contains(&code);
        let due = match answer.header.command {
            command::AA => {
                session.asked = None;
                if result::SUCCESSES.contains(&code) {
                    session.grant(answer);
                }
                now
            }
            // A PCRF that wakes up may read the STR on its new connection before the AAR on its old one.
            _ if code == result::UNKNOWN_SESSION_ID && session.asked.take().is_some() => now + ANSWER_WITHIN,
            _ if is_final => return true,
            _ => now + pause(ending.tries),
        };
        self.0.put(id.number, due, ending);
        true
    }

    pub fn tick(&mut self, pcrfs: &mut Pcrfs, stats: &Stats, now: Time) {
        for _ in 0..MOST_AT_ONCE {
            let Some((number, mut ending)) = self.0.take_due(now) else { break };
            let Some(pcrf) = pcrfs.at(ending.session.pcrf).filter(|_| now < ending.until) else {
                stats.count(Event::Abandoned);
                continue;
            };
            let mut wait = LOOK_EVERY;
            if pcrf.takes_requests() {
                let mut avps = ending.session.echo.clone();
                avps.number(TERMINATION_CAUSE, ending.cause);
                pcrf.request(command::SESSION_TERMINATION, &ending.session.name, &avps, now);
                ending.tries += 1;
                wait = ANSWER_WITHIN.max(pause(ending.tries));
            }
            self.0.put(number, now + wait, ending);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tries_without_an_answer_leave_room_for_the_str_of_a_granted_session() {
        let (mut endings, stats, now) = (Endings::default(), Stats::default(), Time::default());
        let id = |number| Id { number: number as u64, call: 0 };
        let session = |number| Session::new(id(number), "p", ([10, 0, 0, 1], 3868).into(), "r", now);
        (0..10 * MOST_ENDINGS).for_each(|number| endings.add(session(number), LOGOUT, &stats, now));
        endings.add(Session { is_granted: true, ..session(10 * MOST_ENDINGS) }, LOGOUT, &stats, now);
        assert!(endings.has(id(10 * MOST_ENDINGS)));
        assert_eq!(stats.events[Event::Abandoned as usize].get(), (9 * MOST_ENDINGS + MOST_CALLS) as u64);
    }
}
