//! The control thread's ways out.

use std::time::SystemTime;

use super::Status;
use super::journal::Journal;
use crate::pipeline::{Context, Flow, Urgency};

pub struct Post<'a> {
    pub cx: Context<'a>,
    /// The time of day at `cx.now`.
    pub wall: SystemTime,
    pub status: &'a Status,
    pub journal: &'a Journal,
}

impl Post<'_> {
    /// Leaves a datagram for the next worker that looks.
    pub fn send(&self, flow: Flow, urgency: Urgency, bytes: &[u8]) {
        if !self.cx.shared.outbox.post((flow, urgency), &[bytes]) {
            self.status.unsent.add(1);
        }
    }
}
