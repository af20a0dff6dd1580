//! Watching and changing a running edge, with the tools that an operator has.

pub mod lab;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output};

use lab::Family::{V4, V6};
use lab::edge::Wire::{Socket, Tap};
use lab::edge::{Edge, Setup, get, get_from, metric};
use lab::peer::Peer;
use lab::process::Process;
use lab::{CORE, ECSCF, EDGE, Host, Lab, PHONE, wait_for, wait_until};
use nix::sys::signal::Signal;
use serde_json::Value;

const SOSEDGE: &str = env!("CARGO_BIN_EXE_sosedge");
const MONITORING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/monitoring");
const ADMIN: &str = "127.0.0.1:9060";
const SOS: &str = "urn:service:sos";
const FRIEND: &str = "sip:friend@ims.example";
const SECOND_ECSCF: Host = Host { port: 5081, ..ECSCF };

fn start(setup: Setup, programs: &[&str], more: &str) -> Option<(Lab, Edge)> {
    let lab = Lab::new(programs)?;
    let edge = Edge::start(&lab, setup, more)?;
    Some((lab, edge))
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

fn run(lab: &Lab, program: &str, line: &str) -> Output {
    Command::new(program).args(words(line)).current_dir(lab.directory()).output().unwrap()
}

#[track_caller]
fn printed(lab: &Lab, program: &str, line: &str) -> String {
    let output = run(lab, program, line);
    assert!(output.status.success(), "{line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn fails(lab: &Lab, line: &str, status: i32, saying: &str) {
    let output = run(lab, SOSEDGE, line);
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(status) && said.contains(saying), "{line}: {output:?}");
}

/// These fields of each packet, with spaces between them.
fn tshark(lab: &Lab, file: &str, fields: &str) -> Vec<String> {
    let line = format!("-n -r {file} -T fields -e {}", fields.replace(' ', " -e "));
    printed(lab, "tshark", &line)
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect()
}

/// Ten times what the core may get, and emergency calls among it.
fn flood(lab: &Lab, seconds: u32) -> Process {
    lab.run("ip route add local 198.19.0.0/17 dev lo");
    let [edge, core, ecscf, second] = [EDGE, CORE, ECSCF, SECOND_ECSCF].map(|host| host.at(V4));
    let line = format!(
        "flood {edge} --core {core} --ecscf {ecscf} --ecscf {second} --rate 5000 --duration {seconds} \
         --emergency-invites 50 --emergency-calls 50 --ordinary-calls 0 --timeout 20s --json"
    );
    Process::start(lab, "flood", "sh", &["-c", &format!("exec \"$0\" {line} >report.json"), SOSEDGE])
}

fn reload(lab: &Lab, edge: &Edge, file: &str, saying: &str) {
    let before = edge.process.output().matches(saying).count();
    fs::write(lab.path("edge.toml"), file).unwrap();
    edge.process.signal(Signal::SIGHUP);
    wait_until(saying, || edge.process.output().matches(saying).count() > before);
}

fn capture(lab: &Lab, flags: &str) -> Process {
    let mut capture =
        Process::start(lab, "capture", SOSEDGE, &words(&format!("capture -c edge.toml {flags}")));
    capture.wait_for_output("capturing");
    capture
}

#[test]
fn ten_reloads_under_flood_lose_no_emergency_call() {
    for wire in [Tap, Socket] {
        let Some((lab, edge)) = start(Setup::new(wire, V4, 1), &[], "max_rate = 500\n") else { continue };
        let mut flood = flood(&lab, 3);
        let more_calls = || {
            let before = metric("sosedge_emergency_calls_total", "");
            wait_until("further calls", || metric("sosedge_emergency_calls_total", "") >= before + 5);
        };
        for round in 0..10 {
            more_calls();
            // Each time, the calls under way are at an E-CSCF that the new file no longer has.
            let ecscf = format!("['{}']\nnumbers.11{round} = 'sos'", [SECOND_ECSCF, ECSCF][round % 2].at(V4));
            let file = edge.setup.config().replace(&format!("['{}']", ECSCF.at(V4)), &ecscf);
            reload(&lab, &edge, &format!("{file}max_rate = {}\n", 400 + round), "reloaded");
        }
        reload(&lab, &edge, "[[port", "the old settings stay");
        more_calls();

        assert_eq!(flood.exit_code(), Some(0));
        let report: Value = serde_json::from_slice(&fs::read(lab.path("report.json")).unwrap()).unwrap();
        for class in ["emergency_invites", "emergency_calls"] {
            let calls = &report["steps"][0][class];
            println!("{wire:?} {class}: {calls}");
            assert_eq!(["sent", "succeeded", "ended"].map(|count| &calls[count]), [150; 3]);
        }
        // A retransmission could hide a loss from the callers, but not from these.
        assert_eq!(
            ["lost", "failed"].map(|end| metric(&format!("sosedge_emergency_{end}_total"), "")),
            [0, 0]
        );
        assert_eq!(["bad_token", "wrong_side"].map(|reason| metric("sosedge_dropped_total", reason)), [0, 0]);
        assert!(metric("sosedge_shed_total", "unknown") > 0);
        edge.stop();
    }
}

#[test]
fn a_file_that_is_not_what_runs_shows_until_it_is_mended() {
    let Some((lab, edge)) = start(Setup::new(Socket, V4, 1), &[], "") else { return };
    let good = edge.setup.config();
    let shows = |flags: [u64; 2], problem: &str| {
        wait_until(problem, || {
            ["sosedge_reload_failed", "sosedge_restart_needed"].map(|it| metric(it, "")) == flags
        });
        assert!(printed(&lab, SOSEDGE, "status --admin 9060").contains(problem));
    };
    reload(&lab, &edge, &good.replace("ecscf", "ecsfc"), "did you mean");
    shows([1, 0], "the last reload failed");
    fails(&lab, "status -c edge.toml", 2, "--admin");
    reload(&lab, &edge, &format!("{good}[sip]\nport = 5999\n"), "need a restart");
    shows([0, 1], "wait for a restart");
    reload(&lab, &edge, &good, "reloaded");
    shows([0, 0], "sosedge is ready");
    edge.stop();
    fails(&lab, "status -c edge.toml", 1, "is the edge running");
}

#[test]
fn after_sigterm_the_edge_is_not_ready_but_forwards_until_it_has_drained() {
    let Some((lab, mut edge)) = start(Setup::new(Socket, V4, 1), &[], "") else { return };
    let (phone, ecscf) = (Peer::at(PHONE.at(V4)), Peer::at(ECSCF.at(V4)));
    reload(&lab, &edge, &edge.setup.config().replace("[workers]", "[workers]\ndrain = 60"), "reloaded");
    assert!(get("/readyz").unwrap().contains(" 200 "));
    edge.process.signal(Signal::SIGTERM);
    edge.process.wait_for_output("stopping");
    assert!(get("/readyz").unwrap().contains(" 503 ") && get("/healthz").unwrap().contains(" 200 "));
    fails(&lab, "status -c edge.toml", 1, "not ready");
    phone.send(EDGE.at(V4), &phone.request("INVITE", SOS, "at-the-last", b""));
    ecscf.expect("at-the-last");
    // The second SIGTERM ends the wait.
    edge.stop();
}

#[test]
fn callers_show_only_with_the_token_and_their_markup_stays_text() {
    let Some((lab, edge)) = start(Setup::new(Socket, V4, 1), &[], "") else { return };
    let phone = Peer::at(PHONE.at(V4));
    let invite = String::from_utf8(phone.request("INVITE", SOS, "secret-call", b"")).unwrap();
    let from = "\"<img src=x>\u{1b}[2J\u{9b}\u{202e}\" <sip:alice@";
    phone.send(EDGE.at(V4), invite.replacen("<sip:phone@", from, 1).as_bytes());
    wait_until("the call to show", || get("/status").unwrap().contains(SOS));

    let by_anyone = ["/", "/status", "/metrics"].map(|route| get(route).unwrap());
    for shown in
        by_anyone.into_iter().chain([printed(&lab, SOSEDGE, "status --admin 9060"), edge.process.output()])
    {
        for identity in ["alice", "img src", "secret-call", &PHONE.at(V4).ip().to_string()] {
            assert!(!shown.contains(identity), "{identity} in {shown}");
        }
    }
    let path = lab.path("state/admin-token");
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    let token = fs::read_to_string(&path).unwrap();
    let with = |token: &str, route| {
        get_from(ADMIN, route, &format!("Authorization: Bearer {}\r\n", token.trim())).unwrap()
    };
    let page = with(&token, "/");
    assert!(
        page.contains("claims sip:alice@ims.example \"&lt;img src=x&gt;") && !page.contains("<img"),
        "{page}"
    );
    let [text, json] =
        ["", " --json"].map(|flag| printed(&lab, SOSEDGE, &format!("status -c edge.toml{flag}")));
    assert!(text.contains("<img src=x>"), "{text}");
    assert!([page, text, json.clone()].iter().all(|shown| !shown.contains(['\u{1b}', '\u{9b}', '\u{202e}'])));
    assert!(json.contains(r#""name":"<img src=x>\u001b[2J\u009b\u202e""#), "{json}");

    assert!(get("/capture").unwrap().contains(" 401 "));
    assert!(
        with(&token, "/capture?seconds=0").contains(" 400 ")
            && with(&token, "/capture?x=1").contains(" 400 ")
    );
    fs::remove_file(&path).unwrap();
    reload(&lab, &edge, &edge.setup.config(), "reloaded");
    for wrong in [&token, "", &fs::read_to_string(&path).unwrap()[..31]] {
        assert!(["/", "/status", "/capture"].iter().all(|route| with(wrong, route).contains(" 401 ")));
    }

    let mut watch = Process::start(&lab, "watch", SOSEDGE, &words("status -c edge.toml --watch --json"));
    wait_until("a second report", || watch.output().matches("secret-call").count() >= 2);
    edge.stop();
    watch.wait_for_output("no answer");
}

#[test]
fn tshark_reads_captures_of_the_traffic_that_was_chosen() {
    let Some((lab, edge)) = start(Setup::new(Tap, V4, 1), &["tshark"], "[sip]\nprobe_interval = 0\n") else {
        return;
    };
    let [phone, ecscf, core] = [PHONE, ECSCF, CORE].map(|host| Peer::at(host.at(V4)));
    let phone_v6 = Peer::at(PHONE.at(V6));
    let traffic = |round: &str| {
        let (help, chat) = (format!("help-{round}"), format!("chat-{round}"));
        phone.send(EDGE.at(V4), &phone.request("MESSAGE", FRIEND, &chat, b""));
        core.expect(&chat);
        phone.send(EDGE.at(V4), &[0xa5; 100]);
        let spent = String::from_utf8(phone.request("MESSAGE", FRIEND, "spent", b"")).unwrap();
        phone.send(EDGE.at(V4), spent.replace("Max-Forwards: 70", "Max-Forwards: 0").as_bytes());
        phone.expect("483");
        phone_v6.send(EDGE.at(V6), &phone_v6.request("MESSAGE", SOS, &help, &[b'x'; 5000]));
        ecscf.expect(&help);
    };
    let fields = "ip.dst ipv6.dst sip.Call-ID frame.comment _ws.malformed";
    for (name, flags, expected) in [
        ("a", "--emergency", &["fd00:5060::1 help-a class=emergency-new", "198.18.0.3 help-a"][..]),
        (
            "b",
            "--drops",
            &["198.18.0.1 dropped=not_sip", "198.18.0.1 spent dropped=too_many_hops class=unknown"],
        ),
        ("c", "--address 198.18.0.2", &["198.18.0.2 chat-c"]),
    ] {
        let mut capture = capture(&lab, &format!("{flags} --count {} {name}", expected.len()));
        traffic(name);
        assert_eq!(capture.exit_code(), Some(0));
        assert_eq!(tshark(&lab, name, fields), expected);
    }
    assert_eq!(fs::metadata(lab.path("a")).unwrap().permissions().mode() & 0o777, 0o600);
    fails(&lab, "capture -c edge.toml a", 2, "exists");
    fails(&lab, "capture --admin 9060 d", 2, "needs the token");

    // One that its reader leaves makes way for the next.
    let mut first = capture(&lab, "--seconds 600 d");
    fails(&lab, "capture -c edge.toml e", 1, "another capture");
    first.signal(Signal::SIGINT);
    first.exit_code();
    wait_until("the capture to end", || edge.process.output().matches("capture has ended").count() == 4);
    printed(&lab, SOSEDGE, "capture -c edge.toml --seconds 1 e");

    let mut last = capture(&lab, "--megabytes 1 f");
    wait_until("the file to be full", || {
        phone.send(EDGE.at(V4), &[b'x'; 30_000]);
        last.output().contains("captured")
    });
    assert_eq!(last.exit_code(), Some(0));
    assert!((1_000_000..=1 << 20).contains(&fs::metadata(lab.path("f")).unwrap().len()));
    edge.stop();
}

#[test]
fn sngrep_decodes_the_mirror_of_emergency_signalling() {
    let hep = "[hep]\ncollector = '127.0.0.1:9063'\npassword = 'open'\n[sip]\nprobe_interval = 1\n";
    let Some((lab, edge)) = start(Setup::new(Socket, V4, 1), &["sngrep", "tshark"], hep) else { return };
    fs::write(lab.path("sngreprc"), "set eep.listen.pass open\n").unwrap();
    let _sngrep = Process::start(
        &lab,
        "sngrep",
        "sngrep",
        &words("-F -f sngreprc -N -q -L udp:127.0.0.1:9063 -O seen.pcap"),
    );
    wait_until("sngrep to listen", || !printed(&lab, "ss", "-Hlun sport = 9063").is_empty());
    let [phone, ecscf, core] = [PHONE, ECSCF, CORE].map(|host| Peer::at(host.at(V4)));
    ecscf.expect("OPTIONS");
    phone.send(EDGE.at(V4), &phone.request("INVITE", FRIEND, "chat", b""));
    core.expect("chat");
    phone.send(EDGE.at(V4), &phone.request("INVITE", SOS, "help", b""));
    phone.expect("100 Trying");
    edge.stop();
    let written =
        || String::from_utf8_lossy(&fs::read(lab.path("seen.pcap")).unwrap_or_default()).into_owned();
    wait_until("sngrep to write it all", || written().contains("100 Trying"));

    let seen = tshark(
        &lab,
        "seen.pcap",
        "ip.src udp.srcport ip.dst udp.dstport sip.Call-ID sip.Method sip.Status-Code",
    );
    let expected = [
        "198.18.0.10 5062 198.18.0.1 5060 help INVITE",
        "198.18.0.1 5060 198.18.0.3 5080 help INVITE",
        "198.18.0.1 5060 198.18.0.10 5062 help 100",
    ];
    assert!(seen[..2] == expected[..2] && seen.contains(&expected[2].into()), "{seen:#?}");
    assert!(seen.iter().all(|line| line.contains(" help ")), "{seen:#?}");
}

/// The result of an instant query, once Prometheus answers.
fn query(expression: &str) -> Option<Vec<Value>> {
    let encoded: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
    let response = get_from("127.0.0.1:9090", &format!("/api/v1/query?query={encoded}"), "").ok()?;
    let answer: Value = serde_json::from_str(response.split_once("\r\n\r\n")?.1).ok()?;
    assert_ne!(answer["errorType"], "bad_data", "{expression}: {answer}");
    answer["data"]["result"].as_array().cloned()
}

#[test]
fn prometheus_scrapes_the_edge_under_flood_and_every_panel_has_data() {
    let more = "max_rate = 500\n[cluster]\nnodes = { 0 = '127.0.0.1', 1 = '127.0.0.2' }\n";
    let Some((lab, edge)) = start(Setup::new(Tap, V4, 1), &["prometheus", "promtool"], more) else {
        return;
    };
    let config = format!(
        "global: {{ scrape_interval: 250ms, evaluation_interval: 250ms }}\nrule_files: ['{MONITORING}/alerts.yml']\n\
         scrape_configs: [{{ job_name: sosedge, static_configs: [{{ targets: ['{ADMIN}'] }}] }}]\n"
    );
    fs::write(lab.path("prometheus.yml"), config).unwrap();
    let flags = "--config.file=prometheus.yml --storage.tsdb.path=data --web.listen-address=127.0.0.1:9090";
    let _prometheus = Process::start(&lab, "prometheus", "prometheus", &words(flags));
    let has_data =
        |expression: &str| wait_for(expression, || query(expression).filter(|rows| !rows.is_empty()));
    has_data("up == 1");
    let mut flood = flood(&lab, 2);
    has_data("irate(sosedge_shed_total{class='unknown'}[1m]) > 0");
    assert_eq!(flood.exit_code(), Some(0));
    has_data("sosedge_emergency_calls_total >= 200");

    let [dashboard, rules, manual] = ["dashboard.json", "alerts.yml", "../../docs/operating.md"]
        .map(|name| fs::read_to_string(format!("{MONITORING}/{name}")).unwrap());
    let panels: Value = serde_json::from_str(&dashboard).unwrap();
    for target in
        panels["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap())
    {
        let expression = target["expr"].as_str().unwrap().replace("$instance", ".*");
        has_data(&expression.replace("$__range", "1h").replace("$__rate_interval", "1m"));
    }
    let named = dashboard + &rules;
    let names = named.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    names.filter(|name| name.starts_with("sosedge_")).for_each(|name| drop(has_data(name)));

    let page = get("/metrics").unwrap();
    let metrics = page.lines().filter_map(|line| line.strip_prefix("# TYPE sosedge_")?.split(' ').next());
    let reasons =
        page.lines().filter_map(|line| line.strip_prefix("sosedge_dropped_total")?.split('"').nth(1));
    let is_missing =
        |name: &&str| !manual.contains(&format!("`{name}`")) && !manual.contains(&format!("`{name}{{"));
    assert_eq!(metrics.chain(reasons).filter(is_missing).collect::<Vec<_>>(), [""; 0], "not in the manual");
    fs::write(lab.path("metrics"), page.split_once("\r\n\r\n").unwrap().1).unwrap();
    let metrics = fs::File::open(lab.path("metrics")).unwrap();
    assert!(Command::new("promtool").args(["check", "metrics"]).stdin(metrics).status().unwrap().success());

    let phone = Peer::at(PHONE.at(V4));
    let invite = String::from_utf8(phone.request("INVITE", SOS, "lost", b"")).unwrap();
    let alert = "ALERTS{alertname='SosedgeEmergencyLost', alertstate='firing'}";
    assert_eq!(query(alert), Some(Vec::new()));
    phone.send(EDGE.at(V4), invite.replace("Max-Forwards", &"X: y\r\n".repeat(600)).as_bytes());
    has_data(alert);
    edge.stop();
}

#[test]
fn promtool_tests_every_alert() {
    let Some(lab) = Lab::new(&["promtool"]) else { return };
    let [rules, tests] = ["alerts.yml", "alerts.test.yml"].map(|name| {
        fs::copy(format!("{MONITORING}/{name}"), lab.path(name)).unwrap();
        fs::read_to_string(lab.path(name)).unwrap()
    });
    printed(&lab, "promtool", "test rules alerts.test.yml");
    let alerts: Vec<_> = rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    assert_eq!(alerts[0], "SosedgeEmergencyLost");
    assert_eq!(alerts.iter().find(|alert| !tests.contains(&format!("- alertname: {alert}\n"))), None);
}
