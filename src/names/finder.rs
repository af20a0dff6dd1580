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

struct Entry {
    servers: Option<Vec<Server>>,
    ask_at: Time,
}

/// Dropping it ends its thread.
pub struct Finder {
    known: HashMap<String, Entry>,
    questions: mpsc::Sender<(String, Hop)>,
    answers: Receiver<(String, Vec<Server>)>,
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
        Ok(Self { known: HashMap::new(), questions, answers })
    }

    /// Never waits. None until the first answer for a name has come.
    pub fn servers(&mut self, hop: &Hop, now: Time) -> Option<Vec<Server>> {
        if hop.name.is_none() {
            return Some(hop.servers.clone());
        }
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
        if self.known.len() >= MOST_NAMES {
            self.known.clear();
        }
        let entry = self.known.entry(hop.to_string()).or_insert(Entry { servers: None, ask_at: now });
        if now >= entry.ask_at && self.questions.try_send((hop.to_string(), hop.clone())).is_ok() {
            entry.ask_at = now + ASK_AGAIN_AFTER;
        }
        entry.servers.clone()
    }
}
