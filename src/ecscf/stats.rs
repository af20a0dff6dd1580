//! What the roles count.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use crate::telemetry::{Counter, Metrics, Sample, labels};
use crate::time::Time;

/// Each is a series in the metrics. Further PSAPs are counted under no name.
const MOST_PSAPS: usize = 1024;
const MOST_LINES_A_SECOND: u64 = 100;

labels! {
    /// Every way for a message to end here.
    Loss {
        /// It is no SIP message, or has no Via to answer along.
        Malformed = "malformed",
        /// Its source is not trusted, and it has no token.
        Untrusted = "untrusted",
        /// A new request that is for no emergency service.
        NotEmergency = "not_emergency",
        /// Max-Forwards was 0.
        TooManyHops = "too_many_hops",
        /// It belongs to no transaction, dialog or subscription.
        Stray = "stray",
        /// A table was full.
        Full = "full",
        /// It is too large even without its attachments.
        TooLarge = "too_large",
        /// No socket or connection took it.
        Unsent = "unsent",
        /// It tripped a bug.
        Panic = "panic",
    }
}

labels! {
    /// How a new emergency request ended.
    Outcome {
        /// By a PSAP that was chosen for it.
        Answered = "answered",
        /// By the default PSAP.
        AnsweredByDefault = "answered_by_default",
        /// The redirect server sent its 300.
        Redirected = "redirected",
        /// By the caller.
        Cancelled = "cancelled",
        /// An eCall PSAP took the MSD and declined the call.
        Declined = "declined",
        /// No PSAP took it.
        Failed = "failed",
    }
}

labels! {
    /// Why a call went past a destination.
    Detour {
        /// It did not ring or answer in time.
        Silent = "silent",
        /// It has no address, or brought an ICMP error or no connection.
        Unreachable = "unreachable",
        /// It sent a failure response.
        Refused = "refused",
        /// It has as many calls as it may.
        Full = "full",
    }
}

#[derive(Default)]
pub struct Stats {
    dropped: [Counter; Loss::COUNT],
    requests: [Counter; Outcome::COUNT],
    detours: [Counter; Detour::COUNT],
    pub calls: Counter,
    /// The second of the last line in the log, and how many it has had.
    logged: [Counter; 2],
    /// The admin thread holds it only to copy it.
    answers: Mutex<BTreeMap<Arc<str>, u64>>,
}

impl Stats {
    pub fn lose(&self, loss: Loss) {
        self.dropped[loss as usize].add(1);
    }

    pub fn lost(&self, loss: Loss) -> u64 {
        self.dropped[loss as usize].get()
    }

    pub fn settle(&self, outcome: Outcome) {
        self.requests[outcome as usize].add(1);
    }

    pub fn answered_by(&self, psap: &Arc<str>) {
        let mut answers = self.answers.lock().unwrap_or_else(PoisonError::into_inner);
        let has_room = answers.len() < MOST_PSAPS || answers.contains_key(psap);
        *answers.entry(if has_room { Arc::clone(psap) } else { Arc::default() }).or_default() += 1;
    }

    #[cfg(test)]
    pub fn psaps(&self) -> usize {
        self.answers.lock().unwrap().len()
    }

    /// Whether the log has room for one more request that went as it should.
    pub fn may_log(&self, now: Time) -> bool {
        let ([second, lines], this_second) = (&self.logged, now.seconds().into());
        lines.set(if second.get() == this_second { lines.get() + 1 } else { 1 });
        second.set(this_second);
        lines.get() <= MOST_LINES_A_SECOND
    }

    pub fn detour(&self, detour: Detour) {
        self.detours[detour as usize].add(1);
    }
}

/// Takes each role's name and figures.
pub fn add_metrics(roles: &[(&'static str, Arc<Stats>)], metrics: &mut Metrics) {
    let each = |read: fn(&Stats) -> Vec<Sample>| {
        let roles = roles.to_vec();
        move || {
            let of_role = |(role, stats): &(&'static str, Arc<Stats>)| {
                read(stats).into_iter().map(|sample| sample.label("role", role)).collect::<Vec<_>>()
            };
            roles.iter().flat_map(of_role).collect()
        }
    };
    fn by(name: &'static str, labels: &[&str], counters: &[Counter]) -> Vec<Sample> {
        labels.iter().zip(counters).map(|(label, it)| Sample::new(it.get()).label(name, label)).collect()
    }
    let requests = each(|it| by("outcome", &Outcome::ALL.map(Outcome::label), &it.requests));
    metrics.counter("ecscf_requests", "New emergency requests, by how they ended.", requests);
    let answers = each(|it| {
        let answers = it.answers.lock().unwrap_or_else(PoisonError::into_inner).clone();
        answers
            .into_iter()
            .map(|(psap, count)| Sample::new(count).label("psap", psap.escape_debug()))
            .collect()
    });
    metrics.counter("ecscf_answers", "New emergency requests that each PSAP has answered.", answers);
    let detours = each(|it| by("reason", &Detour::ALL.map(Detour::label), &it.detours));
    metrics.counter("ecscf_detours", "Destinations that a call went past.", detours);
    let dropped = each(|it| by("reason", &Loss::ALL.map(Loss::label), &it.dropped));
    metrics.counter("ecscf_dropped", "Messages that were refused or lost.", dropped);
    metrics.gauge("ecscf_calls", "Calls under way.", each(|it| vec![Sample::new(it.calls.get())]));
}
