//! The log, written by a thread of its own: a journal or a terminal that stops reading must not hold up a
//! failover, a record or the edge's end.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, Sender};

const BACKLOG: usize = 8192;
/// For the last lines at the end.
const FINISH_WITHIN: Duration = Duration::from_millis(500);

/// Dropping it writes what is left.
pub struct Log {
    inlet: Arc<Inlet>,
    /// Closes when the thread ends.
    writing: Receiver<()>,
}

/// Takes one line in each write, and never waits.
struct Inlet {
    /// `None` ends the thread.
    lines: Sender<Option<Vec<u8>>>,
    lost: AtomicU64,
}

impl Log {
    /// From now on, `tracing` and panics go to standard error. The thread inherits the caller's cores and signal mask.
    pub fn start() -> io::Result<Self> {
        let log = Self::to(io::stderr())?;
        tracing_subscriber::fmt().with_writer(Arc::clone(&log.inlet)).with_target(false).init();
        crate::contain::log_panics();
        Ok(log)
    }

    fn to(mut out: impl Write + Send + 'static) -> io::Result<Self> {
        let ((lines, waiting), (alive, writing)) = (channel::bounded(BACKLOG), channel::bounded(0));
        let log = Self { inlet: Arc::new(Inlet { lines, lost: 0.into() }), writing };
        let inlet = Arc::clone(&log.inlet);
        thread::Builder::new().name("log".into()).spawn(move || {
            // A closed standard error must not end the edge, so failed writes are let go.
            while let Ok(Some(line)) = waiting.recv() {
                let _ = out.write_all(&line);
                if waiting.len() <= 1
                    && let lost @ 1.. = inlet.lost.swap(0, Relaxed)
                {
                    let _ =
                        writeln!(out, "{lost} lines of this log were lost, since it was not read in time");
                }
            }
            drop(alive);
        })?;
        Ok(log)
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let deadline = Instant::now() + FINISH_WITHIN;
        let _ = self.inlet.lines.send_deadline(None, deadline);
        let _ = self.writing.recv_deadline(deadline);
    }
}

impl Write for &Inlet {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.lines.try_send(Some(line.into())).is_err() {
            self.lost.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn a_log_that_nobody_reads_holds_nobody_up_and_says_what_it_lost() {
        let (reader, writer) = io::pipe().unwrap();
        let (log, line) = (Log::to(writer).unwrap(), "x".repeat(999) + "\n");
        (0..10 * BACKLOG).for_each(|_| (&*log.inlet).write_all(line.as_bytes()).unwrap());

        let mut lines = BufReader::new(reader).lines().map(Result::unwrap).enumerate();
        let (kept, note) = lines.find(|(_, line)| !line.starts_with('x')).unwrap();
        let lost: usize = note
            .strip_suffix(" lines of this log were lost, since it was not read in time")
            .unwrap()
            .parse()
            .unwrap();
        drop(log);
        assert_eq!(kept + lost + lines.count(), 10 * BACKLOG);
    }
}
