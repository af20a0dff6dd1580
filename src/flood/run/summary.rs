//! From the counters at the start and the end of a step to its figures.

use super::Tester;
use crate::flood::probe::{Class, Received};
use crate::flood::report::{self, Connections, Step};
use crate::port::sender::Losses;
use crate::time::{Clock, Time};

/// The counters at one moment.
#[derive(Clone, Copy)]
pub struct Snapshot {
    pub at: Time,
    pub packets: u64,
    bytes: u64,
    losses: Losses,
    core: Received,
    ecscf: Received,
    connections: Connections,
}

impl<C: Clock> Tester<'_, C> {
    pub(super) fn snapshot(&mut self) -> Snapshot {
        let (opened, open) = self.wire.streams().map(|streams| streams.crowd()).unwrap_or_default();
        let losses = self.wire.losses();
        Snapshot {
            at: self.clock.now(),
            packets: self.packets.saturating_sub(losses.unsent),
            bytes: self.bytes,
            losses,
            core: self.probes.at_core,
            ecscf: self.probes.at_ecscf,
            connections: Connections { open, opened },
        }
    }

    /// Rates are taken from `first` to `last`, and totals from `before` until now.
    pub(super) fn summarise(&mut self, rate: u32, [before, first, last]: [Snapshot; 3]) -> Step {
        let after = self.snapshot();
        let seconds = (last.at - first.at).as_secs_f64().max(1e-9);
        let per_second = |first: u64, last: u64| last.saturating_sub(first) as f64 / seconds;
        let offered_rate = per_second(first.packets, last.packets);
        let hop = |of: fn(&Snapshot) -> Received| report::Hop {
            new_request_rate: per_second(of(&first).new_requests, of(&last).new_requests),
            message_rate: per_second(of(&first).messages, of(&last).messages),
            new_requests: of(&after).new_requests - of(&before).new_requests,
        };
        Step {
            rate,
            offered_rate,
            offered_mbit: per_second(first.bytes, last.bytes) * 8e-6,
            generator_limited: (offered_rate + 1.0 / seconds) < 0.98 * f64::from(rate),
            generator_lag_ms: self.lag.summary(),
            seconds,
            packets: after.packets.saturating_sub(before.packets),
            queue_full: after.losses.queue_full - before.losses.queue_full,
            unread: after.losses.unread.saturating_sub(before.losses.unread),
            core: (!self.plan.core.is_empty()).then(|| hop(|snapshot| snapshot.core)),
            ecscf: (!self.plan.ecscf.is_empty()).then(|| hop(|snapshot| snapshot.ecscf)),
            connections: self.plan.sources_connect().then_some(last.connections),
            transports: self.plan.transports.iter().map(|&over| (over, self.probes.report(over))).collect(),
            emergency_invites: self.probes.tally(Class::EmergencyInvite).report(),
            emergency_calls: self.probes.tally(Class::EmergencyCall).report(),
            ordinary_calls: self.probes.tally(Class::OrdinaryCall).report(),
        }
    }
}
