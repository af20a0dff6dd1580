//! SIP transactions (RFC 3261 §17), for every role that keeps state. Nothing here does I/O or reads a clock.

mod agenda;
mod client;
mod dialog;
mod repeat;
mod server;

use std::time::Duration;

pub use self::agenda::Agenda;
pub use self::client::{Client, Requests, State, branch_of, write_via};
pub use self::dialog::Dialog;
pub use self::repeat::{Persistence, Repeat};
pub use self::server::{Answers, Incoming, NO_BODY, transaction_id};
use crate::pipeline::Flow;

pub const T1: Duration = Duration::from_millis(500);
pub const T2: Duration = Duration::from_secs(4);
pub const T4: Duration = Duration::from_secs(5);
/// Timers B, F and H.
pub const TIMEOUT: Duration = T1.saturating_mul(64);

/// Takes the messages that transactions send. What it cannot send, it counts.
pub trait Wire {
    fn send(&mut self, flow: Flow, message: &[u8]);
}

impl<F: FnMut(Flow, &[u8])> Wire for F {
    fn send(&mut self, flow: Flow, message: &[u8]) {
        self(flow, message);
    }
}
