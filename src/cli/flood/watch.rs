//! The person at the terminal, who sees progress and may press Ctrl-C.

use std::cell::Cell;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::cli::Failure;
use crate::flood::Progress;

const BAR_STEPS: u64 = 1000;
/// Where stderr is no terminal, progress is a line this often.
const LINE_EVERY: Duration = Duration::from_secs(2);

pub struct Watch {
    signals: SignalFd,
    interrupted: Cell<bool>,
    bar: ProgressBar,
    last_line: Instant,
}

fn stop_signals() -> SigSet {
    [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().collect()
}

impl Watch {
    /// While it lives, a signal only asks the command to stop. Make it before any thread.
    pub fn start() -> Result<Self, Failure> {
        let signals = stop_signals()
            .thread_block()
            .and_then(|()| {
                SignalFd::with_flags(&stop_signals(), SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)
            })
            .map_err(|error| Failure::Failed(format!("cannot watch for signals: {error}")))?;
        let style = ProgressStyle::with_template("{bar:20} {wide_msg}").expect("a literal template");
        let bar = ProgressBar::new(BAR_STEPS).with_style(style).with_finish(ProgressFinish::AndClear);
        Ok(Self { signals, interrupted: Cell::new(false), bar, last_line: Instant::now() })
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupted.update(|before| before || matches!(self.signals.read_signal(), Ok(Some(_))));
        self.interrupted.get()
    }

    pub fn show(&mut self, Progress { doing, done }: Progress) -> ControlFlow<()> {
        if self.bar.is_hidden() && self.last_line.elapsed() >= LINE_EVERY {
            self.last_line = Instant::now();
            eprintln!("{:3.0}%  {doing}", done * 100.0);
        }
        self.bar.set_position((done * BAR_STEPS as f64) as u64);
        self.bar.set_message(doing);
        if self.is_interrupted() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    pub fn clear(&self) {
        self.bar.finish_and_clear();
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let _ = stop_signals().thread_unblock();
    }
}
