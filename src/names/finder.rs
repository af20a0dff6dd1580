//! Resolving names that only a call brings up, like those of PSAPs. The last good answer stays in use.

use std::collections::HashMap;
use std::time::Duration;
use std::{io, thread};

use crossbeam::channel::{self, Receiver};
use futures_util::StreamExt;
use tokio::sync::mpsc;
use tracing::warn;

use super::locate::Search;
use super::{ASK_EVERY, resolver};
use crate::config::{Config, Hop, Server};
use crate::time::Time;

const MOST_NAMES: usize = 16 << 10;
const MOST_QUESTIONS: usize = 256;
/// In case an answer never comes.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(10);
/// Names that no call asks for are looked up too, the stalest first, so that a rare call finds a fresh answer.
const REFRESH_EVERY: Duration = Duration::from_secs(1);
const REFRESHED_AT_ONCE: usize = 32;

struct Entry {
    hop: Hop,
    servers: Option<Vec<Server>>,
    ask_at: Time,
}

/// Dropping it ends its thread.
pub struct Finder {
    known: HashMap<String, Entry>,
    questions: mpsc::Sender<(String, Hop)>,
    answers: Receiver<(String, Vec<Server>)>,
    refresh_at: Time,
}

impl Finder {
    pub fn start(config: &Config) -> io::Result<Self> {
        let ((questions, mut inbox), (outbox, answers)) =
            (mpsc::channel(MOST_QUESTIONS), channel::unbounded());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (resolver, has_tls) = (resolver(config), config.tls.is_some());
        let work = move || {
            let find = async |(key, hop): (String, Hop)| {
                let servers = match (&resolver, &hop.name) {
                    (Ok(resolver), Some(name)) => {
                        Search { resolver, has_tls, trouble: None.into() }.servers(name, &hop).await
                    }
                    _ => Vec::new(),
                };
                let _ = outbox.send((key, servers));
            };
            let questions = futures_util::stream::poll_fn(|context| inbox.poll_recv(context));
            runtime.block_on(questions.for_each_concurrent(MOST_QUESTIONS, find));
        };
        thread::Builder::new().name("finder".into()).spawn(work)?;
        Ok(Self { known: HashMap::new(), questions, answers, refresh_at: Time::default() })
    }

    /// Never waits. None until the first answer for a name has come.
    pub fn servers(&mut self, hop: &Hop, now: Time) -> Option<Vec<Server>> {
        if hop.name.is_none() {
            return Some(hop.servers.clone());
        }
        self.take_answers(now);
        if self.known.len() >= MOST_NAMES {
            self.known.clear();
        }
        let unknown = || Entry { hop: hop.clone(), servers: None, ask_at: now };
        let entry = self.known.entry(hop.to_string()).or_insert_with(unknown);
        entry.ask_if_due(&self.questions, now);
        entry.servers.clone()
    }

    pub fn tick(&mut self, now: Time) {
        if now < self.refresh_at {
            return;
        }
        self.refresh_at = now + REFRESH_EVERY;
        self.take_answers(now);
        let mut entries: Vec<_> = self.known.values_mut().collect();
        if entries.len() > REFRESHED_AT_ONCE {
            entries.select_nth_unstable_by_key(REFRESHED_AT_ONCE, |entry| entry.ask_at);
        }
        entries.into_iter().take(REFRESHED_AT_ONCE).for_each(|entry| entry.ask_if_due(&self.questions, now));
    }

    fn take_answers(&mut self, now: Time) {
        for (key, servers) in self.answers.try_iter() {
            let Some(entry) = self.known.get_mut(&key) else { continue };
            if servers.is_empty() && entry.servers.is_none() {
                warn!("cannot resolve {key}, so its calls go to the next destination");
            }
            if !servers.is_empty() || entry.servers.is_none() {
                entry.servers = Some(servers);
            }
            entry.ask_at = now + ASK_EVERY;
        }
    }
}

impl Entry {
    fn ask_if_due(&mut self, questions: &mpsc::Sender<(String, Hop)>, now: Time) {
        if now >= self.ask_at && questions.try_send((self.hop.to_string(), self.hop.clone())).is_ok() {
            self.ask_at = now + ASK_AGAIN_AFTER;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sip::Transport;

    #[test]
    fn ten_times_the_names_of_psaps() {
        let ((questions, asked), (_outbox, answers)) = (mpsc::channel(MOST_QUESTIONS), channel::unbounded());
        let mut finder = Finder { known: HashMap::new(), questions, answers, refresh_at: Time::default() };
        for number in 0..10 * MOST_NAMES {
            let hop = Hop::of_uri(&format!("sip:psap{number}.example")).unwrap();
            assert!(finder.servers(&hop, Time::default()).is_none() && finder.known.len() <= MOST_NAMES);
        }
        assert_eq!(asked.len(), MOST_QUESTIONS);
    }

    #[test]
    fn a_name_that_failed_at_the_start_is_known_when_the_first_call_comes() {
        let ((questions, mut asked), (outbox, answers)) = (mpsc::channel(1), channel::unbounded());
        let mut now = Time::default();
        let mut finder = Finder { known: HashMap::new(), questions, answers, refresh_at: now };
        let hop = Hop::of_uri("sip:default@psap.example").unwrap();
        let server =
            Server { address: "192.0.2.9:5060".parse().unwrap(), transport: Transport::Udp, tier: 0 };
        assert!(finder.servers(&hop, now).is_none());
        for servers in [Vec::new(), vec![server]] {
            outbox.send((asked.try_recv().unwrap().0, servers)).unwrap();
            for _ in 0..2 {
                now += ASK_EVERY;
                finder.tick(now);
            }
        }
        assert_eq!(finder.servers(&hop, now).unwrap()[0].address, server.address);
    }
}
