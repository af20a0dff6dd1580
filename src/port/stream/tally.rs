//! What the stream threads count.

use std::sync::Arc;

use super::{Doors, most_connections};
use crate::pipeline::Shared;
use crate::sip::Transport;
use crate::telemetry::{CloseReason, Counter, Metrics, Sample};

const TRANSPORTS: [(Transport, &str); 3] =
    [(Transport::Tcp, "tcp"), (Transport::Tls, "tls"), (Transport::ProtectedTcp, "ipsec")];

#[derive(Default)]
pub struct Tally {
    /// By [`Transport`].
    pub open: [Counter; Transport::ALL.len()],
    /// By [`CloseReason`].
    pub closed: [Counter; CloseReason::COUNT],
}

impl Doors {
    fn sum(&self, pick: impl Fn(&Tally) -> &Counter) -> Sample {
        Sample::new(self.all.iter().map(|door| pick(&door.tally).get()).sum())
    }
}

pub(super) fn add_metrics(doors: &Arc<Doors>, shared: &Arc<Shared>, metrics: &mut Metrics) {
    let open = Arc::clone(doors);
    metrics.gauge("connections", "Open connections.", move || {
        TRANSPORTS
            .map(|(kind, label)| open.sum(|it| &it.open[kind as usize]).label("transport", label))
            .into()
    });
    let closed = Arc::clone(doors);
    metrics.counter("connections_closed", "Connections that have ended or were refused.", move || {
        CloseReason::ALL
            .map(|why| closed.sum(|it| &it.closed[why as usize]).label("reason", why.label()))
            .into()
    });
    let shared = Arc::clone(shared);
    metrics.gauge("connections_limit", "The most connections that the edge holds.", move || {
        vec![Sample::new(most_connections(&shared.policy().config) as u64)]
    });
}
