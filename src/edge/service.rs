//! How the edge and its service manager talk: signals in, sd_notify out.

use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use sd_notify::NotifyState;

pub enum Order {
    Reload,
    Stop,
}

pub struct Service {
    signals: SignalFd,
    watchdog: Option<Duration>,
    last_fed: Instant,
}

impl Service {
    /// Call it before any thread is started, so that all of them leave the signals to this.
    pub fn new() -> io::Result<Self> {
        let signals = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]);
        signals.thread_block()?;
        let signals = SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        Ok(Self { signals, watchdog: sd_notify::watchdog_enabled(), last_fed: Instant::now() })
    }

    pub fn next_order(&self, limit: Duration) -> Option<Order> {
        // A wait that fails is only a short one.
        let _ = ppoll(&mut [PollFd::new(self.signals.as_fd(), PollFlags::POLLIN)], Some(limit.into()), None);
        let signal = self.signals.read_signal().ok()??.ssi_signo;
        Some(if signal == Signal::SIGHUP as u32 { Order::Reload } else { Order::Stop })
    }

    pub fn feed_watchdog(&mut self) {
        if self.watchdog.is_some_and(|timeout| self.last_fed.elapsed() >= timeout / 4) {
            self.last_fed = Instant::now();
            notify(&[NotifyState::Watchdog]);
        }
    }

    pub fn announce_ready(&self) {
        notify(&[NotifyState::Ready]);
    }

    pub fn announce_reloading(&self) {
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            notify(&[NotifyState::Reloading, now]);
        }
    }

    pub fn announce_stopping(&self) {
        notify(&[NotifyState::Stopping]);
    }
}

/// Does nothing without a service manager, and calls go on if it does not listen.
fn notify(state: &[NotifyState<'_>]) {
    let _ = sd_notify::notify(state);
}
