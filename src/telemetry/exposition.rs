//! The figures in Prometheus's text format.

use std::fmt;

use hdrhistogram::Histogram;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::metrics::{Family, Kind};
use super::{Class, Metrics, Sample};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

const NANOS_PER_SECOND: f64 = 1e9;

/// The upper bounds of the latency buckets, from 1 µs to 1 s.
const BUCKET_MICROS: [u64; 19] = [
    1, 2, 5, 10, 20, 50, 100, 200, 500, 1_000, 2_000, 5_000, 10_000, 20_000, 50_000, 100_000, 200_000,
    500_000, 1_000_000,
];

pub fn render(metrics: &Metrics, ready: bool) -> Result<String, fmt::Error> {
    let gauge = |name, help, sample| Family { kind: Kind::Gauge, name, help, samples: vec![sample] };
    let mut families = metrics.families().0;
    families.extend([
        gauge("ready", "1 while the edge asks for traffic.", Sample::new(ready.into())),
        gauge(
            "build_info",
            "The edge's version.",
            Sample::new(1).label("version", env!("CARGO_PKG_VERSION")),
        ),
    ]);
    let latencies = Class::ALL.map(|class| Buckets::of(metrics.latencies.of(class)));

    let mut registry = Registry::with_prefix("sosedge");
    registry.register_collector(Box::new(Scrape { families, latencies }));
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry)?;
    Ok(text)
}

#[derive(Debug)]
struct Scrape {
    families: Vec<Family>,
    latencies: [Buckets; Class::COUNT],
}

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for Family { kind, name, help, samples } in &self.families {
            let metric_type = if *kind == Kind::Gauge { MetricType::Gauge } else { MetricType::Counter };
            let mut family = encoder.encode_descriptor(name, help, None, metric_type)?;
            for Sample { labels, value } in samples {
                let mut sample = family.encode_family(labels)?;
                let seconds = *value as f64 / NANOS_PER_SECOND;
                match kind {
                    Kind::Counter => sample.encode_counter::<NoLabelSet, _, u64>(value, None)?,
                    Kind::Seconds => sample.encode_counter::<NoLabelSet, _, u64>(&seconds, None)?,
                    Kind::Gauge => sample.encode_gauge(value)?,
                }
            }
        }

        let help = "Time that a forwarded message spent inside the edge.";
        let mut family = encoder.encode_descriptor("latency_seconds", help, None, MetricType::Histogram)?;
        for (class, Buckets { sum, count, buckets }) in Class::ALL.iter().zip(&self.latencies) {
            let labels = [("class", class.label())];
            family.encode_family(&labels)?.encode_histogram::<NoLabelSet>(*sum, *count, buckets, None)?;
        }
        Ok(())
    }
}

/// In seconds. The counts are each bucket's own, not running sums.
#[derive(Debug)]
struct Buckets {
    sum: f64,
    count: u64,
    buckets: [(f64, u64); BUCKET_MICROS.len()],
}

impl Buckets {
    fn of(nanos: &Histogram<u64>) -> Self {
        let mut buckets = BUCKET_MICROS.map(|micros| (micros as f64 / 1e6, 0));
        for step in nanos.iter_recorded() {
            let place = BUCKET_MICROS.partition_point(|micros| micros * 1000 < step.value_iterated_to());
            if let Some((_, count)) = buckets.get_mut(place) {
                *count += step.count_at_value();
            }
        }
        Self { sum: nanos.mean() * nanos.len() as f64 / NANOS_PER_SECOND, count: nanos.len(), buckets }
    }
}
