//! A flood at a steady rate, and a count of what becomes of it.

use std::collections::HashMap;
use std::net::SocketAddr;

use memchr::memmem;

use super::sip::Sip;
use crate::net::{Endpoint, Ip};
use crate::pipeline::Flow;
use crate::time::Time;

/// Stands in a flood's message wherever each copy is to differ, and marks what comes of it.
pub const NUMBER: &str = "flood0000000000000000";

pub struct Flood {
    message: Vec<u8>,
    numbers: Vec<usize>,
    sources: u64,
    interval_nanos: f64,
    start: Time,
    pub offered: u64,
    /// How many of its requests have reached each address.
    pub arrived: HashMap<SocketAddr, u64>,
    /// The responses that its sources got.
    pub answers: Vec<Sip>,
}

impl Flood {
    pub fn new(message: &Sip, rate: u32, sources: u64, start: Time) -> Self {
        Self {
            numbers: memmem::find_iter(&message.bytes, NUMBER).map(|at| at + "flood".len()).collect(),
            message: message.bytes.clone(),
            sources,
            interval_nanos: 1e9 / f64::from(rate),
            start,
            offered: 0,
            arrived: HashMap::new(),
            answers: Vec::new(),
        }
    }

    pub fn next(&mut self, now: Time) -> Option<(Flow, Vec<u8>)> {
        if self.offered as f64 * self.interval_nanos >= (now - self.start).as_nanos() as f64 {
            return None;
        }
        self.offered += 1;
        for at in &self.numbers {
            self.message[*at..][..16].copy_from_slice(&crate::sip::hex(self.offered));
        }
        let ip = Ip::v4((0x0a00_0000 + (self.offered % self.sources) as u32).to_be_bytes());
        Some((Flow::udp(0, Endpoint { ip, port: 5060 }), self.message.clone()))
    }

    /// Counts a datagram from the edge, if it came of this flood.
    pub fn claims(&mut self, to: SocketAddr, bytes: &[u8]) -> bool {
        let is_ours = memmem::find(bytes, b"flood").is_some();
        if is_ours && bytes.starts_with(b"SIP/2.0") {
            self.answers.push(Sip::of(bytes));
        } else if is_ours {
            *self.arrived.entry(to).or_default() += 1;
        }
        is_ours
    }
}
