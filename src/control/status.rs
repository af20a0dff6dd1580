//! What the control thread shows of itself.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use super::journal::Event;
use super::record::{Outcome, Record};
use super::rx;
use crate::pipeline::Shared;
use crate::telemetry::{Counter, Metrics, Sample};
use crate::time::{Clock, Monotonic};

const MOST_OPEN: usize = 1024;
const MOST_CLOSED: usize = 100;

#[derive(Debug, Default)]
pub struct Status {
    /// Normal ones, and emergency ones.
    pub registrations: [Counter; 2],
    pub registrations_refused: Counter,
    pub calls_supervised: Counter,
    pub calls_unsupervised: Counter,
    pub calls_failed: Counter,
    pub failovers: Counter,
    /// The new emergency requests a second that the E-CSCFs were found to take: of all sources, and of loud ones.
    /// Zero while they take all.
    pub found_rates: [Counter; 2],
    /// While the E-CSCFs work off a queue: how many milliseconds even their quickest answer takes.
    pub ecscf_backlog_millis: Counter,
    /// Records for which the writer's ring had no room, and those that the disk did not take.
    pub records_dropped: Counter,
    pub records_unwritten: Counter,
    /// Messages for which the ring to the workers had no room.
    pub unsent: Counter,
    pub rx: rx::Stats,
    pub calls: Mutex<Calls>,
}

/// The latest emergency calls, oldest first.
#[derive(Debug, Default)]
pub struct Calls {
    /// Ringing, or answered and not yet ended by a BYE.
    pub open: VecDeque<Record>,
    pub closed: VecDeque<Record>,
}

impl Status {
    pub(super) fn show(&self, event: Event) {
        let Calls { open, closed } = &mut *self.calls.lock().unwrap_or_else(PoisonError::into_inner);
        let mut take =
            |call| open.iter().rposition(|record| record.call == call).and_then(|place| open.remove(place));
        let (record, is_open) = match event {
            Event::Started(record) => (Some(record), true),
            Event::Settled(record) => {
                take(record.call);
                let is_open = record.outcome == Outcome::Answered && record.method == "INVITE";
                (Some(record), is_open)
            }
            Event::Ended { call } => (take(call), false),
        };
        let (list, most) = if is_open { (open, MOST_OPEN) } else { (closed, MOST_CLOSED) };
        list.extend(record);
        list.drain(..list.len().saturating_sub(most));
    }

    pub fn add_metrics(self: &Arc<Self>, shared: &Arc<Shared>, clock: Monotonic, metrics: &mut Metrics) {
        #[rustfmt::skip]
        metrics.counters_of(self, &[
            ("emergency_failovers", "Emergency requests sent to a further E-CSCF.", |it| it.failovers.get()),
            ("emergency_failed", "Emergency requests that no E-CSCF took.", |it| it.calls_failed.get()),
            ("emergency_unsupervised", "Emergency requests left to the workers alone.", |it| it.calls_unsupervised.get()),
            ("registrations_refused", "Registrations for which the table had no room.", |it| it.registrations_refused.get()),
            ("records_lost", "Call records that were not stored.", |it| it.records_dropped.get() + it.records_unwritten.get()),
            ("control_unsent", "Messages of the control thread that no worker took.", |it| it.unsent.get()),
        ]);
        let status = Arc::clone(self);
        metrics.gauge("emergency_supervised", "Emergency requests under supervision.", move || {
            vec![Sample::new(status.calls_supervised.get())]
        });
        let status = Arc::clone(self);
        metrics.gauge("registrations", "Registrations in the table.", move || {
            let kinds = status.registrations.iter().zip(["normal", "emergency"]);
            kinds.map(|(count, kind)| Sample::new(count.get()).label("kind", kind)).collect()
        });
        let (status, stating) = (Arc::clone(self), Arc::clone(shared));
        metrics.gauge(
            "emergency_rate",
            "Limits on new emergency requests a second; 0 for none.",
            move || {
                let stated = stating.policy().config.emergency.max_rate.unwrap_or(0).into();
                let [all, loud] = status.found_rates.each_ref().map(Counter::get);
                let limits = [("stated", stated), ("found", all), ("found_for_loud", loud)];
                limits.map(|(limit, rate)| Sample::new(rate).label("limit", limit)).into()
            },
        );
        rx::Stats::add_metrics(self, metrics);
        let associations = Arc::clone(&shared.associations);
        metrics.gauge(
            "security_associations",
            "IPsec SAs in the table, four for each authentication.",
            move || vec![Sample::new(4 * associations.len() as u64)],
        );
        let beating = Arc::clone(shared);
        metrics.gauge("control_up", "1 while the control thread runs.", move || {
            vec![Sample::new(beating.control_is_alive(clock.now()).into())]
        });
        let tables = Arc::clone(shared);
        metrics.gauge("table_fill_percent", "How full each table of fixed size is.", move || {
            let percent =
                |(table, fill): (_, f64)| Sample::new((100.0 * fill).round() as u64).label("table", table);
            tables.fill().into_iter().map(percent).collect()
        });
        let shared = Arc::clone(shared);
        metrics.gauge("peer_up", "Whether an E-CSCF or a next hop answers.", move || {
            let policy = shared.policy();
            let roles = [("ecscf", &policy.ecscfs), ("next_hop", &policy.next_hops)];
            let peers =
                roles.into_iter().flat_map(|(role, peers)| peers.iter().map(move |peer| (role, *peer)));
            let sample = |(role, peer)| {
                Some(
                    Sample::new(u64::from(!shared.is_down(peer)))
                        .label("role", role)
                        .label("address", policy.target(peer)?),
                )
            };
            peers.filter_map(sample).collect()
        });
    }
}
