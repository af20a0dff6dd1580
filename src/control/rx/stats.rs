//! Rx's metrics.

use std::sync::Arc;

use crate::control::Status;
use crate::telemetry::{Counter, Metrics, Sample, labels};

labels! {
    /// What can happen to a call's Rx session.
    Event {
        /// An AAR succeeded.
        Granted = "granted",
        /// An AAR failed for good.
        Refused = "refused",
        /// An AAR had no answer in time, lost its connection, or failed for the moment.
        Failed = "failed",
        /// A call began while no PCRF was up.
        Unreachable = "unreachable",
        /// A call began while the table was full.
        NoRoom = "no_room",
        /// An INVITE waited as long as it may.
        Late = "late",
        /// A RAR said that the bearer is lost, or was never set up.
        BearerLost = "bearer_lost",
        /// An ASR ended a session.
        Aborted = "aborted",
        /// An STR was given up.
        Abandoned = "abandoned",
    }
}

#[derive(Debug, Default)]
pub struct Stats {
    pub events: [Counter; Event::COUNT],
    /// Those that are up, and the others.
    pub pcrfs: [Counter; 2],
    /// The calls that are followed, and the sessions whose STR has no answer yet.
    pub sessions: [Counter; 2],
}

impl Stats {
    pub fn count(&self, event: Event) {
        self.events[event as usize].add(1);
    }

    pub fn add_metrics(status: &Arc<Status>, metrics: &mut Metrics) {
        let read = |label, values: Vec<&'static str>, pick: fn(&Self) -> &[Counter]| {
            let status = Arc::clone(status);
            move || {
                let counts = pick(&status.rx).iter().zip(&values);
                counts.map(|(count, value)| Sample::new(count.get()).label(label, value)).collect()
            }
        };
        let events = read("event", Event::ALL.map(Event::label).into(), |it| &it.events);
        metrics.counter("pcrf_events", "What became of requests and sessions on Rx.", events);
        metrics.gauge(
            "pcrfs",
            "PCRFs that are up and down.",
            read("state", vec!["up", "down"], |it| &it.pcrfs),
        );
        let sessions = read("state", vec!["live", "ending"], |it| &it.sessions);
        metrics.gauge(
            "pcrf_sessions",
            "Calls followed for Rx, and sessions whose STR is unanswered.",
            sessions,
        );
    }
}
