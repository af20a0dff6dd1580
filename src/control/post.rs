//! The control thread's ways out.

use std::time::SystemTime;

use super::Status;
use super::journal::Journal;
use crate::pipeline::{Context, Flow, Urgency};
use crate::store::Shelf;
use crate::transaction::Wire;

pub struct Post<'a> {
    pub cx: Context<'a>,
    /// The time of day at `cx.now`.
    pub wall: SystemTime,
    pub status: &'a Status,
    pub journal: &'a Journal,
    pub shelf: &'a Shelf,
}

impl Post<'_> {
    /// The way out for an emergency request's transactions.
    pub fn wire(&self) -> impl Wire {
        |flow, bytes: &[u8]| self.send(flow, Urgency::Emergency, bytes)
    }

    /// Leaves a datagram for the next worker that looks.
    pub fn send(&self, flow: Flow, urgency: Urgency, bytes: &[u8]) {
        if !self.cx.shared.outbox.post((flow, urgency), &[bytes]) {
            self.status.unsent.add(1);
        }
    }
}
