use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::config;
use crate::pipeline::Keys;
use crate::telemetry::{Class, Counters, DropReason, Latencies, Pulse, Sample};
use crate::time::Time;

const PATIENCE: Duration = Duration::from_secs(30);

fn start(listen: SocketAddr, metrics: Metrics) -> io::Result<AdminServer> {
    let text = "state_dir = 'absent'\nport = [{ addresses = ['192.0.2.1'] }]\nemergency.ecscf = ['192.0.2.3']\n\
                sip.max_registrations = 1024";
    let config = config::parse(text, tempfile::tempdir().unwrap().path()).unwrap();
    let shared = Shared::new(&config, Keys::new([1; 16], (0, [2; 16]), &[]));
    AdminServer::start(listen, metrics, shared, Arc::default(), Monotonic::start())
}

/// A server for two workers that have both seen traffic.
fn server() -> (AdminServer, [Arc<Counters>; 2]) {
    let workers: [Arc<Counters>; 2] = Default::default();
    let mut latencies = Latencies::default();
    for counters in &workers {
        counters.rx_packets.add(600);
        counters.forwarded[Class::EmergencyNew as usize].add(3);
        counters.shed[Class::Unknown as usize].add(5);
        counters.waiting[Class::Registered as usize].set(7);
        counters.count_drop(DropReason::NotSip);
        counters.count_drop(DropReason::EmergencyShed);
        counters.count_drop_of(Class::EmergencyKnown, DropReason::NoBuffer);
        counters.count_drop_of(Class::EmergencyKnown, DropReason::Absorbed);
        counters.count_drop_of(Class::Established, DropReason::NoBuffer);
        counters.busy_nanos.add(1_500_000_000);
        let mut stopwatch = latencies.stopwatch();
        for nanos in [800, 30_000, 2_000_000_000] {
            stopwatch.record(Class::EmergencyNew, nanos);
        }
        stopwatch.hand_over(Time::default());
    }
    let mut metrics = Metrics::new(workers.clone(), latencies);
    metrics.counter("port_missed_packets", "Missed.", || vec![Sample::new(9).label("port", "<b>\"\n")]);
    metrics.gauge("port_link_up", "Link.", || vec![Sample::new(0).label("port", "<blink>")]);
    let first = Arc::clone(&workers[0]);
    metrics.gauge("mbufs_in_use", "In use.", move || vec![Sample::new(first.rx_packets.get())]);
    (start(SocketAddr::from(([127, 0, 0, 1], 0)), metrics).unwrap(), workers)
}

fn connect(server: &AdminServer) -> TcpStream {
    let stream = TcpStream::connect(server.address()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Everything until the server closes or resets the connection.
fn rest_of(mut stream: TcpStream) -> String {
    let mut response = String::new();
    if let Err(error) = stream.read_to_string(&mut response) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    response
}

fn get(server: &AdminServer, path: &str) -> (u16, String) {
    let mut stream = connect(server);
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: edge\r\n\r\n").as_bytes()).unwrap();
    let response = rest_of(stream);
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
}

fn value(metrics: &str, series: &str) -> f64 {
    let line = metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    line.unwrap_or_else(|| panic!("no {series} in\n{metrics}")).parse().unwrap()
}

#[test]
fn metrics_add_up_the_workers() {
    let (server, workers) = server();
    let (status, text) = get(&server, "/metrics");
    assert_eq!(status, 200);
    for (series, expected) in [
        ("sosedge_rx_packets_total", 1200.0),
        (r#"sosedge_forwarded_total{class="emergency-new"}"#, 6.0),
        (r#"sosedge_forwarded_total{class="unknown"}"#, 0.0),
        (r#"sosedge_dropped_total{reason="not_sip"}"#, 2.0),
        (r#"sosedge_dropped_total{reason="no_buffer"}"#, 4.0),
        (r#"sosedge_emergency_lost_total{reason="no_buffer"}"#, 2.0),
        (r#"sosedge_emergency_lost_total{reason="emergency_shed"}"#, 2.0),
        (r#"sosedge_shed_total{class="unknown"}"#, 10.0),
        (r#"sosedge_waiting{class="registered"}"#, 14.0),
        (r#"sosedge_worker_busy_seconds_total{worker="1"}"#, 1.5),
        (r#"sosedge_latency_seconds_bucket{class="emergency-new",le="1e-06"}"#, 2.0),
        (r#"sosedge_latency_seconds_bucket{class="emergency-new",le="2e-05"}"#, 2.0),
        (r#"sosedge_latency_seconds_bucket{class="emergency-new",le="5e-05"}"#, 4.0),
        (r#"sosedge_latency_seconds_bucket{class="emergency-new",le="+Inf"}"#, 6.0),
        (r#"sosedge_port_missed_packets_total{port="<b>\"\n"}"#, 9.0),
    ] {
        assert_eq!(value(&text, series), expected, "{series}");
    }
    assert!((value(&text, r#"sosedge_latency_seconds_sum{class="emergency-new"}"#) - 4.0).abs() < 0.04);

    workers[0].rx_packets.add(1);
    assert_eq!(value(&get(&server, "/metrics").1, "sosedge_mbufs_in_use"), 601.0);
}

#[test]
fn promtool_accepts_the_metrics() {
    let Some(()) = crate::skip::installed("promtool") else { return };
    let mut promtool =
        Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(get(&server().0, "/metrics").1.as_bytes()).unwrap();
    assert!(promtool.wait().unwrap().success());
}

#[test]
fn the_edge_is_ready_only_with_every_worker_and_the_flag() {
    let (server, workers) = server();
    let probe = |path, turning: &[Arc<Counters>]| {
        turning.iter().for_each(|worker| worker.turns.add(1));
        get(&server, path)
    };
    server.set_ready(true);
    assert_eq!(probe("/healthz", &workers[..1]), (503, "worker 1 is not running\n".into()));
    assert_eq!(probe("/readyz", &workers[..1]).0, 503);
    assert_eq!(probe("/readyz", &workers).0, 200);
    server.set_ready(false);
    assert_eq!(probe("/readyz", &workers).0, 503);
    assert_eq!(probe("/healthz", &workers).0, 200);
}

#[test]
fn a_worker_whose_loop_stops_is_noticed() {
    let counters = Arc::<Counters>::default();
    let mut pulse = Pulse::new(Arc::clone(&counters));
    let mut at = |millis| {
        pulse.take(Time::default() + Duration::from_millis(millis));
        (pulse.is_alive(), pulse.load())
    };
    counters.turns.add(1);
    counters.busy_nanos.add(250_000_000);
    assert_eq!(at(1000), (true, 0.25));
    assert_eq!(at(2900), (true, 0.0));
    assert_eq!(at(3000), (false, 0.0));
    counters.turns.add(1);
    assert_eq!(at(3100), (true, 0.0));
}

#[test]
fn the_page_shows_the_figures_and_keeps_markup_as_text() {
    let (server, _) = server();
    let (status, page) = get(&server, "/");
    assert_eq!(status, 200);
    assert!(page.contains("<li>emergency messages lost in the last 2 minutes: 4</li>"), "{page}");
    assert!(page.contains("&lt;blink&gt; has no link") && !page.contains("<blink>"));
    assert!(!page.contains("//"), "an outside asset: {page}");
    assert_eq!(get(&server, "/elsewhere").0, 404);
}

#[test]
fn the_status_escapes_its_texts_and_forgets_a_call_without_a_bye() {
    let (server, _workers) = server();
    let call = |hours: u64| {
        let time = std::time::SystemTime::now() - Duration::from_secs(3600 * hours);
        let (time, service) = (humantime::format_rfc3339_millis(time).to_string(), format!("{hours}\u{9b}"));
        crate::control::Record { time, service, ..Default::default() }
    };
    server.desk.status.calls.lock().unwrap().open.extend([call(3), call(1)]);
    let json = get(&server, "/status").1;
    assert!(json.contains(r#""open":1,"#) && json.contains(r#""service":"1\u009b""#), "{json}");
}

#[test]
fn the_history_gives_rates_and_forgets_after_two_minutes() {
    let counters = Arc::<Counters>::default();
    let (metrics, mut history) =
        (Metrics::new([Arc::clone(&counters)], Latencies::default()), History::new());
    counters.count_drop(DropReason::EmergencyShed);
    let mut now = Time::default();
    let mut after = |seconds: u64| {
        for _ in 0..10 * seconds {
            now += Duration::from_millis(100);
            counters.rx_packets.add(7);
            history.note(&metrics, now);
        }
        let now = status::history::Reading::of(&metrics, now);
        (history.count(&now, |it| it.received).per_second, history.rise(&now, |it| it.emergency_lost))
    };
    assert_eq!([after(1), after(119), after(1)], [(70, 1), (70, 1), (70, 0)]);
}

#[test]
fn idle_clients_keep_nobody_out_and_are_closed() {
    let (server, _) = server();
    let idle: Vec<TcpStream> = (0..MOST_CONNECTIONS + 8).map(|_| connect(&server)).collect();
    assert_eq!(get(&server, "/metrics").0, 200);
    assert!(idle.into_iter().map(rest_of).all(|response| !response.contains("200")));
}

#[test]
fn an_endless_head_is_refused() {
    let (server, _) = server();
    let mut stream = connect(&server);
    // The server may close before all of it is written.
    let _ =
        stream.write_all(format!("GET /metrics HTTP/1.1\r\nX: {}\r\n\r\n", "x".repeat(100_000)).as_bytes());
    let response = rest_of(stream);
    assert!(response.is_empty() || response.starts_with("HTTP/1.1 431"), "{response}");
}

#[test]
fn a_taken_port_is_a_clear_error() {
    let (server, _) = server();
    let error = start(server.address(), Metrics::new([], Latencies::default())).err().unwrap();
    assert!(error.to_string().starts_with(&format!("admin.listen: cannot listen on {}", server.address())));
}
