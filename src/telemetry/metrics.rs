//! The edge's figures and their names. They are read when someone asks, so they cost the workers nothing.

use std::sync::Arc;

use super::{Class, Counter, Counters, DropReason, Latencies, Outlet, Pulse};
use crate::time::Time;

/// One value of a metric.
#[derive(Debug)]
pub struct Sample {
    pub(super) labels: Vec<(&'static str, String)>,
    pub value: u64,
}

impl Sample {
    pub fn new(value: u64) -> Self {
        Self { labels: Vec::new(), value }
    }

    pub fn label(mut self, name: &'static str, value: impl ToString) -> Self {
        self.labels.push((name, value.to_string()));
        self
    }

    /// The value of a label, which is empty if there is none.
    pub fn get(&self, label: &str) -> &str {
        self.labels.iter().find(|(name, _)| *name == label).map_or("", |(_, value)| value)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Counter,
    /// A counter of nanoseconds, shown in seconds.
    Seconds,
    Gauge,
}

/// A metric as it is now.
#[derive(Debug)]
pub(super) struct Family {
    pub kind: Kind,
    pub name: &'static str,
    pub help: &'static str,
    pub samples: Vec<Sample>,
}

/// All metrics as they are now. Their names lack `sosedge_` and `_total` here.
pub struct Families(pub(super) Vec<Family>);

impl Families {
    pub fn samples(&self, name: &'static str) -> impl Iterator<Item = &Sample> {
        self.0.iter().filter(move |family| family.name == name).flat_map(|family| &family.samples)
    }

    pub fn sum(&self, name: &'static str) -> u64 {
        self.samples(name).map(|sample| sample.value).sum()
    }
}

/// The reasons for which an emergency message was lost, rather than turned away by policy or no longer needed.
const LOSSES: [DropReason; 12] = {
    use DropReason::*;
    [
        EmergencyShed,
        EmergencyTxFull,
        NoBuffer,
        NoRoute,
        NoConnection,
        ConnectionFull,
        ClusterFull,
        TooLarge,
        Malformed,
        TooManyHops,
        Unsupported,
        Panic,
    ]
};

/// A name, its help, and how it is read.
type Total<T> = (&'static str, &'static str, fn(&T) -> u64);

type Pick = fn(&Counters) -> &Counter;

/// The workers' counters that have no labels.
#[rustfmt::skip]
const TOTALS: &[(&str, &str, Pick)] = &[
    ("rx_packets", "Packets taken from the receive queues.", |it| &it.rx_packets),
    ("tx_packets", "Packets that a device or socket took.", |it| &it.tx_packets),
    ("emergency_calls", "New emergency calls sent on, without retransmissions.", |it| &it.emergency_calls),
    ("answered", "OPTIONS and STUN requests that the edge answered itself.", |it| &it.answered),
    ("refusals", "Error responses of the edge's own.", |it| &it.refusals),
    ("address_probes", "Probes sent for proof of address.", |it| &it.probes_sent),
    ("address_probes_withheld", "Such probes for which there was no time, or that a limit held back.", |it| &it.probes_withheld),
    ("address_proofs", "Good answers to such probes.", |it| &it.probes_answered),
    ("fragments_joined", "Fragments that became part of a whole datagram.", |it| &it.fragments_joined),
    ("reassembled", "Datagrams made of fragments.", |it| &it.reassembled),
    ("to_companion", "Frames passed to the companion's kernel.", |it| &it.to_companion),
    ("via_kernel", "Datagrams sent through the kernel for want of a neighbour.", |it| &it.via_kernel),
    ("cluster_passed", "Messages and ESP packets passed as they came to the node that owns them.", |it| &it.passed),
    ("control_overflow", "Events for which the control thread had no room.", |it| &it.control_overflow),
];

/// Everything that the admin server shows.
pub struct Metrics {
    pub workers: Vec<Pulse>,
    /// The other threads without which calls are lost, by name.
    vital: Vec<(String, Pulse)>,
    pub latencies: Latencies,
    added: Vec<Box<dyn Fn() -> Family + Send>>,
}

impl Metrics {
    /// Takes each worker's counters, and the reader's end of their stopwatches.
    pub fn new(workers: impl IntoIterator<Item = Arc<Counters>>, latencies: Latencies) -> Self {
        let workers = workers.into_iter().map(Pulse::new).collect();
        Self { workers, vital: Vec::new(), latencies, added: Vec::new() }
    }

    /// Adds `sosedge_<name>_total`. `read` runs on the admin thread at each scrape, and must not block.
    pub fn counter(
        &mut self,
        name: &'static str,
        help: &'static str,
        read: impl Fn() -> Vec<Sample> + Send + 'static,
    ) {
        self.added.push(Box::new(move || Family { kind: Kind::Counter, name, help, samples: read() }));
    }

    /// Adds counters without labels that are all read from `source`.
    pub fn counters_of<T: Send + Sync + 'static>(&mut self, source: &Arc<T>, totals: &[Total<T>]) {
        for &(name, help, read) in totals {
            let source = Arc::clone(source);
            self.counter(name, help, move || vec![Sample::new(read(&source))]);
        }
    }

    /// Adds `sosedge_<name>`, a value that may fall. It is read like a [`counter`](Self::counter).
    pub fn gauge(
        &mut self,
        name: &'static str,
        help: &'static str,
        read: impl Fn() -> Vec<Sample> + Send + 'static,
    ) {
        self.added.push(Box::new(move || Family { kind: Kind::Gauge, name, help, samples: read() }));
    }

    /// Adds a thread whose stall makes the edge unhealthy, as a worker's does. It has to count its `turns`.
    pub fn add_vital(&mut self, name: String, counters: Arc<Counters>) {
        self.vital.push((name, Pulse::new(counters)));
    }

    /// The workers and the other vital threads, by name.
    pub fn pulses(&self) -> impl Iterator<Item = (String, &Pulse)> {
        let workers = self.workers.iter().enumerate().map(|(index, it)| (format!("worker {index}"), it));
        workers.chain(self.vital.iter().map(|(name, it)| (name.clone(), it)))
    }

    pub fn refresh(&mut self, now: Time) {
        self.latencies.collect();
        self.workers.iter_mut().for_each(|worker| worker.take(now));
        self.vital.iter_mut().for_each(|(_, thread)| thread.take(now));
    }

    /// One counter, over all workers.
    pub fn sum(&self, pick: impl Fn(&Counters) -> &Counter) -> u64 {
        self.workers.iter().fold(0, |sum, worker| sum.wrapping_add(pick(&worker.counters).get()))
    }

    pub fn families(&self) -> Families {
        Families(self.breakdowns().into_iter().chain(self.totals()).collect())
    }

    /// The metrics by class, by drop reason and by worker.
    fn breakdowns(&self) -> Vec<Family> {
        let by_class = |pick: fn(&Counters) -> &[Counter; Class::COUNT]| {
            let sample = |class: Class| {
                Sample::new(self.sum(|it| &pick(it)[class as usize])).label("class", class.label())
            };
            Class::ALL.map(sample).into()
        };
        let by_worker = |read: fn(&Pulse) -> u64| {
            let sample = |(index, worker)| Sample::new(read(worker)).label("worker", index);
            self.workers.iter().enumerate().map(sample).collect()
        };
        let by_reason =
            DropReason::ALL.map(|reason| Sample::new(self.dropped(reason)).label("reason", reason.label()));
        let lost =
            LOSSES.map(|reason| Sample::new(self.emergency_lost(reason)).label("reason", reason.label()));
        let ring_fill = Class::ALL.map(|class| {
            let fullest = self.workers.iter().map(|it| it.counters.ring_fill[class as usize].get()).max();
            Sample::new(fullest.unwrap_or(0)).label("class", class.label())
        });
        let tap_missed = Outlet::ALL.map(|outlet| {
            Sample::new(self.sum(|it| &it.tap_missed[outlet as usize])).label("outlet", outlet.label())
        });
        let family = |kind, name, help, samples| Family { kind, name, help, samples };
        vec![
            family(Kind::Counter, "forwarded", "Messages sent on.", by_class(|it| &it.forwarded)),
            family(Kind::Counter, "shed", "Messages dropped for overload.", by_class(|it| &it.shed)),
            family(Kind::Gauge, "waiting", "Messages in the rings now.", by_class(|it| &it.waiting)),
            family(Kind::Gauge, "ring_fill_percent", "How full the fullest ring is.", ring_fill.into()),
            family(Kind::Counter, "emergency_lost", "Emergency messages lost inside the edge.", lost.into()),
            family(
                Kind::Counter,
                "tap_missed",
                "Copies for which there was no time or room.",
                tap_missed.into(),
            ),
            family(Kind::Counter, "dropped", "Packets that ended inside the edge.", by_reason.into()),
            family(
                Kind::Gauge,
                "worker_up",
                "1 while the worker's loop turns.",
                by_worker(|it| it.is_alive().into()),
            ),
            family(
                Kind::Counter,
                "worker_rx_packets",
                "Packets that the worker took.",
                by_worker(|it| it.counters.rx_packets.get()),
            ),
            family(
                Kind::Seconds,
                "worker_busy_seconds",
                "Time that the worker spent on packets.",
                by_worker(|it| it.counters.busy_nanos.get()),
            ),
        ]
    }

    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.sum(|it| &it.dropped[reason as usize])
    }

    fn emergency_lost(&self, reason: DropReason) -> u64 {
        match reason {
            DropReason::EmergencyShed | DropReason::EmergencyTxFull => self.dropped(reason),
            _ => self.sum(|it| &it.emergency_dropped[reason as usize]),
        }
    }

    /// The metrics of the node as a whole, and those that were added.
    fn totals(&self) -> Vec<Family> {
        let total = |&(name, help, pick): &(_, _, Pick)| Family {
            kind: Kind::Counter,
            name,
            help,
            samples: vec![Sample::new(self.sum(pick))],
        };
        TOTALS.iter().map(total).chain(self.added.iter().map(|read| read())).collect()
    }
}
