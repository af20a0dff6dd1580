//! Each of the edge's limits at ten times its size. docs/limits.md lists them, and `scripts/limits` runs them
//! under a cap on memory and time.

mod messages;
mod rings;
mod tables;

use std::time::Duration;

use super::*;

/// Makes every `phone` a known caller.
const KNOWN: &str = "emergency.access_networks = ['100.64.0.0/10']";

impl Sim {
    /// Hands the port one message after another, `gap` apart, and lets the rings drain. Only the peers that
    /// answer by themselves see what comes of it.
    fn pour(&mut self, gap: Duration, messages: impl Iterator<Item = (String, Sip)>) {
        let start = self.now();
        for (number, (source, message)) in (1..).zip(messages) {
            self.inject(source.parse().unwrap(), message.bytes);
            self.advance(start + gap * number - self.now());
            self.inboxes.clear();
        }
        self.advance(ms(10));
        self.inboxes.clear();
    }

    /// So many emergency calls, each from its own phone, which ring and are never answered.
    fn ring(&mut self, calls: u64, gap: Duration, body: &str) {
        self.answer_at(ECSCF, |invite| vec![invite.respond(180)]);
        let call = |number| (phone(number), Sip::invite(SOS, &phone(number)).with_body(body));
        self.pour(gap, (0..calls).map(call));
        self.responders.clear();
        assert_eq!(self.counters.emergency_calls.get(), calls, "{:?}", self.drops());
    }
}

const fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}
