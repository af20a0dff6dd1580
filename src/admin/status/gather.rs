//! Makes a report from the metrics, their history and the control thread's calls.

use std::collections::VecDeque;
use std::sync::PoisonError;
use std::time::{Duration, SystemTime};

use indicatif::HumanCount;

use super::history::{History, Reading};
use super::{Call, Caller, Drops, Emergency, Load, Peer, Rate, Report, VERSION, Worker};
use crate::admin::{Desk, Figures};
use crate::control::Record;
use crate::telemetry::{Class, DropReason, Families, Sample};
use crate::time::{Clock, time_of_day};

const MOST_CALLS: usize = 50;
/// A phone that goes dead sends no BYE, and its call must not count as open for ever.
const LONGEST_CALL: Duration = Duration::from_secs(2 * 3600);
const NEARLY_FULL_PERCENT: u64 = 80;

pub(in crate::admin) fn gather(desk: &Desk, identities: bool) -> Report {
    let readiness = desk.readiness();
    let Figures { metrics, history } = &*desk.fresh();
    let (families, now) = (metrics.families(), Reading::of(metrics, desk.clock.now()));
    let load = |class: Class| {
        let latency = metrics.latencies.of(class);
        let quantile = |quantile| (!latency.is_empty()).then(|| latency.value_at_quantile(quantile));
        Load {
            class: class.label().into(),
            forwarded: history.count(&now, |it| it.forwarded[class as usize]),
            shed: history.count(&now, |it| it.shed[class as usize]),
            waiting: metrics.sum(|it| &it.waiting[class as usize]),
            p50_ns: quantile(0.5),
            p99_ns: quantile(0.99),
        }
    };
    let drops = |reason: DropReason| Drops {
        reason: reason.label().into(),
        packets: history.count(&now, |it| it.dropped[reason as usize]),
    };
    let peer = |sample: &Sample| Peer {
        role: sample.get("role").into(),
        address: sample.get("address").into(),
        up: sample.value == 1,
    };
    let peers: Vec<Peer> = families.samples("peer_up").map(peer).collect();
    let limit = |name| {
        families
            .samples("emergency_rate")
            .find(|it| it.get("limit") == name && it.value > 0)
            .map(|it| it.value)
    };
    let rate =
        Rate { stated: limit("stated"), found: limit("found"), found_for_loud: limit("found_for_loud") };
    let mut calls = desk.status.calls.lock().unwrap_or_else(PoisonError::into_inner);
    let since =
        humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + time_of_day().saturating_sub(LONGEST_CALL))
            .to_string();
    calls.open.retain(|record| record.time >= since);
    let newest = |records: &VecDeque<Record>| {
        let mut records: Vec<&Record> = records.iter().collect();
        records.sort_by_key(|record| &record.time);
        records.into_iter().rev().take(MOST_CALLS).map(|record| call(record, identities)).collect()
    };
    Report {
        version: VERSION,
        release: env!("CARGO_PKG_VERSION").into(),
        node: desk.shared.policy().config.sip.node,
        uptime_seconds: desk.clock.now().seconds().into(),
        ready: readiness.is_ok(),
        problems: losses(history, &now)
            .chain(readiness.err())
            .chain(overloads(&rate))
            .chain(faults(&families, &peers))
            .collect(),
        received: history.count(&now, |it| it.received),
        classes: Class::ALL.map(load).into(),
        drops: DropReason::ALL.into_iter().map(drops).filter(|drops| drops.packets.total > 0).collect(),
        workers: metrics.workers.iter().map(|it| Worker { up: it.is_alive(), load: it.load() }).collect(),
        peers,
        emergency: Emergency {
            calls: families.sum("emergency_calls"),
            failed: now.emergency_failed,
            lost: now.emergency_lost,
            rate,
            open: calls.open.len(),
            now: newest(&calls.open),
            lately: newest(&calls.closed),
        },
    }
}

fn call(record: &Record, identities: bool) -> Call {
    let caller = || Caller {
        name: record.name.clone(),
        from: record.from.clone(),
        asserted: record.asserted.clone(),
        source: record.source.clone(),
        call_id: record.call_id.clone(),
    };
    Call {
        time: record.time.clone(),
        service: record.service.clone(),
        ecscf: record.attempts.last().map(|attempt| attempt.ecscf.clone()),
        outcome: format!("{:?}", record.outcome).to_lowercase(),
        status: record.status,
        after_ms: record.after_ms,
        reason: record.reason.map(String::from),
        caller: identities.then(caller),
    }
}

fn losses(history: &History, now: &Reading) -> impl Iterator<Item = String> {
    [
        ("emergency messages lost", history.rise(now, |it| it.emergency_lost)),
        ("emergency calls that no E-CSCF took", history.rise(now, |it| it.emergency_failed)),
        (
            "messages shed unparsed, of which some may have been emergencies,",
            history.rise(now, |it| it.dropped.0[DropReason::Unparsed as usize]),
        ),
        ("packets lost unseen at the port", history.rise(now, |it| it.missed)),
    ]
    .into_iter()
    .filter(|(_, count)| *count > 0)
    .map(|(what, count)| format!("{what} in the last 2 minutes: {}", HumanCount(count)))
}

fn overloads(rate: &Rate) -> impl Iterator<Item = String> {
    [("all sources", rate.found), ("loud sources", rate.found_for_loud)].into_iter().filter_map(
        |(whose, rate)| {
            Some(format!(
                "the E-CSCFs are overloaded: emergency requests of {whose} are held to {} a second",
                HumanCount(rate?)
            ))
        },
    )
}

fn faults(families: &Families, peers: &[Peer]) -> Vec<String> {
    let with = |name, value| families.samples(name).filter(move |sample| sample.value == value);
    let say = |name, value, text: &'static str| with(name, value).map(move |_| text.to_owned());
    let full = families.samples("table_fill_percent").filter(|sample| sample.value >= NEARLY_FULL_PERCENT);
    (with("port_link_up", 0).map(|sample| format!("{} has no link", sample.get("port"))))
        .chain(peers.iter().filter(|peer| !peer.up).map(|peer| format!("{} does not answer", peer.name())))
        .chain(say("control_up", 0, "the control thread has stalled: calls go through without failover"))
        .chain(with("store_up", 0).map(|it| format!("{} cannot be used: see the log", it.get("store"))))
        .chain(
            with("cluster_node_up", 0)
                .map(|it| format!("node {} takes no calls, or is not heard", it.get("node"))),
        )
        .chain(full.map(|sample| format!("the table {} is {}% full", sample.get("table"), sample.value)))
        .chain(say("reload_failed", 1, "the last reload failed, so the old settings run: see the log"))
        .chain(say("restart_needed", 1, "some changed keys wait for a restart: see the log"))
        .collect()
}
