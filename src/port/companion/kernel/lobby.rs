//! Holds the frames of strangers on the link until they have proved to exist.
//!
//! Otherwise the kernel would seek a neighbour for each answer to a forged address, and for each repeat of a
//! SYN-ACK, in a table of 1,024 entries that it shares with the host.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::net::Ip;

/// Time for the kernel to ask twice.
const PATIENCE: Duration = Duration::from_millis(450);

struct Guest {
    source: Ip,
    came: Instant,
    frame: Box<[u8]>,
}

/// The workers' limit on strangers bounds it.
#[derive(Default)]
pub struct Lobby(VecDeque<Guest>);

impl Lobby {
    pub fn hold(&mut self, now: Instant, source: Ip, frame: &[u8]) {
        self.0.push_back(Guest { source, came: now, frame: frame.into() });
    }

    /// Gives `deliver` the frames of those that are known by now.
    pub fn release(&mut self, is_known: impl Fn(Ip) -> bool, mut deliver: impl FnMut(&[u8])) {
        self.0.retain(|guest| is_known(guest.source).then(|| deliver(&guest.frame)).is_none());
    }

    /// Drops a frame that has waited in vain. Gives its source, and whether a later frame still waits for that.
    pub fn expire(&mut self, now: Instant) -> Option<(Ip, bool)> {
        let Guest { source, .. } = self.0.pop_front_if(|guest| now - guest.came > PATIENCE)?;
        Some((source, self.0.iter().any(|guest| guest.source == source)))
    }
}
