//! Lowers the ordinary rate when the core asks for it, and asks our own senders in turn (RFC 7339).

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::post::Post;
use crate::pipeline::{Context, Demand};
use crate::time::{Time, since_1970};

const PERIOD: Duration = Duration::from_millis(100);
/// Fewer 503s than this part of the requests are about single destinations, not about the core.
const TELLING_REFUSALS: f64 = 0.1;
const FEWEST_REFUSALS: u64 = 3;
/// For each period without them.
const RECOVERY: f64 = 1.05;
/// However the core answers, phones must still be able to register: a rate, and a part of `core.max_rate`.
const LEAST_RATE: f64 = 10.0;
const LEAST_PART: f64 = 0.05;

#[derive(Default)]
pub struct Throttle {
    last: Time,
    /// New ordinary requests a second, smoothed.
    offered: f64,
    /// What the core has lately shown that it can take.
    ceiling: Option<f64>,
    /// The part of their requests that we ask our senders to hold back.
    held_back: f64,
}

impl Throttle {
    pub fn tick(&mut self, post: &Post<'_>) {
        let Context { shared, policy, now, .. } = post.cx;
        if now - self.last < PERIOD {
            return;
        }
        let seconds = (now - std::mem::replace(&mut self.last, now)).as_secs_f64();
        let Demand { offered, sent, refused } = shared.overload.take_demand();
        self.offered += (offered as f64 / seconds - self.offered) / 2.0;
        let configured = policy.config.core.max_rate.map(f64::from);
        let least = configured.map_or(LEAST_RATE, |rate| (rate * LEAST_PART).max(LEAST_RATE).min(rate));

        self.ceiling = if refused >= FEWEST_REFUSALS && refused as f64 > sent as f64 * TELLING_REFUSALS {
            Some((sent.saturating_sub(refused).max(sent / 2) as f64 / seconds).max(least))
        } else {
            self.ceiling
                .map(|rate| rate * RECOVERY)
                .filter(|rate| *rate < configured.unwrap_or(2.0 * self.offered))
        };
        // A hop that is down gets nothing, unless all are.
        let any_is_up = policy.next_hops.iter().any(|peer| !shared.is_down(*peer));
        let in_use = policy.next_hops.iter().filter(|peer| !(any_is_up && shared.is_down(**peer)));
        let asked: Vec<u8> = in_use.map(|peer| shared.overload.asked_by(*peer, now)).collect();
        shared.overload.is_uneven.store(asked.iter().min() != asked.iter().max(), Relaxed);
        let loss = asked.iter().copied().map(f64::from).sum::<f64>() / (100 * asked.len().max(1)) as f64;
        let after_loss = (loss > 0.0)
            .then(|| (self.offered.min(configured.unwrap_or(f64::MAX)) * (1.0 - loss)).max(least));
        let rate = [configured, self.ceiling, after_loss].into_iter().flatten().reduce(f64::min);
        shared.gates.set_core_rate(rate);

        // What is offered has been thinned already, so the old figure is corrected, not replaced.
        let passed =
            (1.0 - self.held_back) * rate.map_or(2.0, |rate| (rate / self.offered.max(1.0)).clamp(0.5, 1.2));
        self.held_back = (1.0 - passed).clamp(0.0, 0.95);
        let unix_millis = since_1970(post.wall).as_millis() as u64;
        shared.overload.ask((self.held_back * 100.0) as u8, unix_millis);
    }
}
