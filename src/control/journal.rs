//! Call records and their log lines, on a thread of their own: a slow disk must not hold up a failover.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam::channel::{self, Receiver, Sender};

use super::Status;
use super::record::{Outcome, Record};
use crate::config::Config;
use crate::text::escaped;

const BACKLOG: usize = 8192;
/// The current file, and the older ones with `.1` to `.7`.
const FILES: u64 = 8;
/// Between two batches, so that a busy edge does not wake this thread for every call.
const PAUSE: Duration = Duration::from_millis(20);
/// For the last records at the end.
const FINISH_WITHIN: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub enum Event {
    Started(Record),
    /// It has its outcome, and is stored.
    Settled(Record),
    /// A BYE passed.
    Ended {
        call: u64,
    },
}

pub struct Journal {
    events: Option<Sender<Event>>,
    writer: Option<JoinHandle<()>>,
    status: Arc<Status>,
}

impl Journal {
    pub fn detached(status: Arc<Status>) -> (Self, Receiver<Event>) {
        let (events, receiver) = channel::bounded(BACKLOG);
        (Self { events: Some(events), writer: None, status }, receiver)
    }

    pub fn start(config: &Config, status: Arc<Status>) -> Self {
        let (mut journal, events) = Self::detached(Arc::clone(&status));
        let mut files =
            Files::new(config.state_dir.join("calls.jsonl"), (config.records.megabytes << 20) / FILES);
        let work = move || {
            while let Ok(first) = events.recv() {
                let batch: Vec<Event> = [first].into_iter().chain(events.try_iter().take(BACKLOG)).collect();
                files.store(&batch, &status);
                for event in batch {
                    log(&event);
                    status.show(event);
                }
                thread::sleep(PAUSE);
            }
        };
        let spawned = thread::Builder::new().name("records".into()).spawn(work);
        journal.writer =
            spawned.inspect_err(|error| tracing::error!("calls will not be recorded: {error}")).ok();
        journal
    }

    pub fn write(&self, event: Event) {
        let is_stored = matches!(event, Event::Settled(_));
        if self.events.as_ref().is_none_or(|events| events.try_send(event).is_err()) && is_stored {
            self.status.records_dropped.add(1);
        }
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.events = None;
        let deadline = std::time::Instant::now() + FINISH_WITHIN;
        while self.writer.as_ref().is_some_and(|writer| !writer.is_finished())
            && std::time::Instant::now() < deadline
        {
            thread::sleep(Duration::from_millis(2));
        }
    }
}

fn log(event: &Event) {
    let (Event::Started(record) | Event::Settled(record)) = event else { return };
    let (service, caller) = (record.service.escape_debug(), record.masked_caller());
    let ecscf = record.attempts.last().map_or("", |attempt| &attempt.ecscf);
    match (event, record.outcome) {
        (Event::Started(_), _) => {
            tracing::info!("emergency call for {service} from {caller} sent to {ecscf}")
        }
        (_, Outcome::Failed) => {
            tracing::error!("no E-CSCF took the emergency call for {service} from {caller}")
        }
        (_, Outcome::Redirected) => {
            tracing::warn!(
                "emergency call for {service} from {caller} got 380: {}",
                record.reason.unwrap_or_default()
            );
        }
        _ => {}
    }
}

struct Files {
    path: PathBuf,
    limit: u64,
    /// With its length.
    open: Option<(BufWriter<File>, u64)>,
    is_failing: bool,
}

impl Files {
    fn new(path: PathBuf, limit: u64) -> Self {
        Self { path, limit, open: None, is_failing: false }
    }

    fn store(&mut self, batch: &[Event], status: &Status) {
        let records = || {
            batch
                .iter()
                .filter_map(|event| if let Event::Settled(record) = event { Some(record) } else { None })
        };
        if records().next().is_none() {
            return;
        }
        // The file is opened for each batch, so an operator may move it away at any time.
        let stored =
            records().try_for_each(|record| self.append(escaped(&serde_json::to_string(record)?).as_bytes()));
        let stored = stored.and(self.close());
        if let Err(error) = &stored {
            status.records_unwritten.add(records().count() as u64);
            if !self.is_failing {
                tracing::error!(
                    "cannot write {}: {error}; calls go on without their records",
                    self.path.display()
                );
            }
        }
        self.is_failing = stored.is_err();
    }

    fn append(&mut self, line: &[u8]) -> io::Result<()> {
        let (mut file, mut len) = self.open.take().map_or_else(|| self.reopen(), Ok)?;
        if len > 0 && len + line.len() as u64 >= self.limit {
            file.flush()?;
            self.rotate()?;
            (file, len) = self.reopen()?;
        }
        file.write_all(line)?;
        file.write_all(b"\n")?;
        self.open = Some((file, len + line.len() as u64 + 1));
        Ok(())
    }

    fn close(&mut self) -> io::Result<()> {
        self.open.take().map_or(Ok(()), |(mut file, _)| file.flush())
    }

    fn reopen(&self) -> io::Result<(BufWriter<File>, u64)> {
        let mut file = File::options().read(true).append(true).create(true).mode(0o600).open(&self.path)?;
        let (len, mut last) = (file.metadata()?.len(), [b'\n']);
        file.read_at(&mut last, len.saturating_sub(1))?;
        // A crash or a full disk may have cut the last line short, and it must not spoil the next.
        if last != [b'\n'] {
            file.write_all(b"\n")?;
        }
        Ok((BufWriter::new(file), len))
    }

    fn rotate(&self) -> io::Result<()> {
        let name =
            |age| if age == 0 { self.path.clone() } else { self.path.with_added_extension(format!("{age}")) };
        let existing = (0..FILES - 1).rev().filter(|age| name(*age).exists());
        existing.into_iter().try_for_each(|age| fs::rename(name(age), name(age + 1)))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn files_rotate_and_stay_private() {
        let root = tempfile::tempdir().unwrap();
        let path = root.path().join("calls.jsonl");
        let mut files = Files::new(path.clone(), 10);
        (0..20).for_each(|number| files.append(format!("{number:03}").as_bytes()).unwrap());
        files.close().unwrap();
        let read = |name: &str| fs::read_to_string(root.path().join(name)).unwrap();
        assert_eq!([read("calls.jsonl"), read("calls.jsonl.7")], ["018\n019\n", "004\n005\n"]);
        assert_eq!(fs::read_dir(root.path()).unwrap().count(), 8);
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn a_record_cannot_steer_a_terminal_or_break_its_line() {
        let (file, from) =
            (tempfile::NamedTempFile::new().unwrap(), "sip:\u{9b}2J\u{85}\u{2028}\u{200f}\x7f@a");
        let record = Record { from: Some(from.into()), ..Record::default() };
        Files::new(file.path().into(), 1 << 20).store(&[Event::Settled(record)], &Status::default());
        let line = fs::read_to_string(file.path()).unwrap();
        assert!(line.trim_end().bytes().all(|byte| byte.is_ascii_graphic()), "{line:?}");
        assert_eq!(serde_json::from_str::<serde_json::Value>(&line).unwrap()["from"], from);
    }

    #[test]
    fn a_line_that_was_cut_short_does_not_spoil_the_next() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(file.path(), "{\"cut").unwrap();
        let mut files = Files::new(file.path().into(), 100);
        files.append(b"{}").and_then(|()| files.close()).unwrap();
        assert_eq!(fs::read_to_string(file.path()).unwrap(), "{\"cut\n{}\n");
    }
}
