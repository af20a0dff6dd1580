//! `sosedge call` against our own chain and against Kamailio, with SIPp as the PSAP.

pub mod lab;

use std::fs;
use std::net::UdpSocket;
use std::process::Command;

use lab::Family::{V4, V6};
use lab::capture::Capture;
use lab::edge::{Edge, Setup, Wire, get_from};
use lab::process::Process;
use lab::sipp::Sipp;
use lab::{CORE, ECSCF, EDGE, Host, Lab, PHONE, wait_until, wait_until_listening};
use nix::sys::signal::Signal;
use serde_json::Value;

const SOSEDGE: &str = env!("CARGO_BIN_EXE_sosedge");
const PSAP: Host = Host { port: 5090, ..ECSCF };
const LOCAL_PSAP: Host = Host { port: 5092, ..ECSCF };
const CORE_TLS: Host = Host { port: 5071, ..CORE };
const PASSWORD: &str = "hunter2";
/// Test set 1 of TS 35.207.
const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
const OP: &str = "cdc202d5123e20f62b6d676ac72cb318";
/// With that set's CK and RES, and the digest of that.
const SECRETS: [&str; 6] = [PASSWORD, K, OP, "b40ba9a3c58b2a05", "a54211d5e3ba50bf", "df9e3062fea3d839"];
/// From dialled digits to the second INVITE.
const DETOUR: &str = "REGISTER INVITE 380 REGISTER INVITE BYE";

/// Runs the phone, whose arguments have no spaces, and gives all that it printed.
#[track_caller]
fn phone(lab: &Lab, arguments: &str, status: i32) -> String {
    let mut command = Command::new(SOSEDGE);
    command.args(["call", "--hold", "100ms", "--timeout", "20s"]).args(arguments.split(' '));
    let output = command.env("SOSEDGE_PASSWORD", PASSWORD).current_dir(lab.directory()).output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(status), "{arguments}\n{said}");
    assert!(!SECRETS.iter().any(|secret| said.contains(secret)), "{said}");
    said
}

/// Places a call that `psap` has to answer. Gives the report, and what the PSAP saw.
#[track_caller]
fn call(lab: &Lab, psap: Host, arguments: &str, status: i32) -> (Value, String) {
    let psap = Sipp::listen(lab, "callee", psap.at(V4), 1);
    let said = phone(lab, &format!("{arguments} --json"), status);
    (serde_json::from_str(said.lines().next().unwrap()).unwrap(), psap.succeed())
}

/// The phone's requests but for ACKs, and the 380s. What comes twice in a row counts once.
fn ladder(report: &Value) -> String {
    let steps = report["steps"].as_array().unwrap().iter();
    let words = steps.filter_map(|step| step["text"].as_str()?.split(' ').next());
    let mut words: Vec<_> = words.filter(|it| ["REGISTER", "INVITE", "380", "BYE"].contains(it)).collect();
    words.dedup();
    words.join(" ")
}

#[track_caller]
fn assert_has(text: &str, pieces: &[&str]) {
    pieces.iter().for_each(|piece| assert!(text.contains(piece), "no {piece} in\n{text}"));
}

fn prepare() -> Option<Lab> {
    let lab = Lab::new(&["kamailio", "sipp", "openssl", "tshark"])?;
    lab.make_authority("ca");
    lab.make_certificate("core", CORE, "ca");
    lab.make_certificate("edge", EDGE, "ca");
    fs::write(lab.path("sim.env"), format!("K={K}\nOP={OP}\n")).unwrap();
    Some(lab)
}

fn kamailio(lab: &Lab) -> Process {
    fs::copy(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/call.cfg"), lab.path("call.cfg")).unwrap();
    let (plain, secure) = (CORE.at(V4), CORE_TLS.at(V4));
    let flags = format!("-DD -Y . -w . -f call.cfg -l udp:{plain} -l tcp:{plain} -l tls:{secure}");
    let kamailio = Process::run(lab, "kamailio", &flags);
    wait_until_listening(secure);
    kamailio
}

/// The edge, the E-CSCF and the LRF, whose map has one area and one cell in it.
fn chain(lab: &Lab) -> Option<Edge> {
    let area = r#"{"type": "Polygon", "coordinates": [[[10, 50], [11, 50], [11, 51], [10, 51], [10, 50]]]}"#;
    let properties = format!(r#"{{"uri": "sip:local@{}"}}"#, LOCAL_PSAP.at(V4));
    let feature = format!(r#"{{"type": "Feature", "properties": {properties}, "geometry": {area}}}"#);
    fs::write(lab.path("map.json"), format!(r#"{{"type": "FeatureCollection", "features": [{feature}]}}"#))
        .unwrap();
    fs::write(lab.path("cells.csv"), "radio,mcc,net,area,cell,lon,lat\nLTE,1,1,1,105217,10.5,50.5\n")
        .unwrap();
    let setup = Setup::new(Wire::Socket, V4, 1);
    let policy = "[emergency]\nunmarked = 'redirect'\nregistration = 'always'\ncountry = 'DE'\n";
    let roles = format!(
        "[tls]\ncertificate = 'edge.pem'\nkey = 'edge.key'\n[lrf]\nboundaries = 'map.json'\ncells = 'cells.csv'\n\
         [ecscf]\nlisten = '{}'\ndefault_psap = 'sip:default@{}'\n",
        ECSCF.at(V4),
        PSAP.at(V4)
    );
    Edge::start_with(lab, setup, &(setup.config().replace("[emergency]\n", policy) + &roles))
}

fn at_edge(more: &str) -> String {
    format!("{} --from {} {more}", EDGE.at(V4).ip(), PHONE.at(V4).ip())
}

#[test]
fn through_our_chain_digits_lead_to_a_380_an_emergency_registration_and_a_second_invite() {
    let Some((lab, _edge)) = prepare().and_then(|lab| chain(&lab).map(|edge| (lab, edge))) else { return };
    let _core = kamailio(&lab);
    for transport in ["udp", "tcp", "tls"] {
        let who = format!("--user {transport}@ims.example --transport {transport} --ca ca.pem");
        let arguments = at_edge(&format!("{who} --live --dial 110 --location 50.5,10.5"));
        let (report, seen) = call(&lab, LOCAL_PSAP, &arguments, 0);
        assert_eq!(ladder(&report), DETOUR, "{report:#}");
        assert_has(&seen, &["INVITE urn:service:sos.police", "P-Asserted-Identity: <tel:+15550123>"]);
    }
    let (report, _) = call(&lab, PSAP, &at_edge("--user sim@ims.example --secrets sim.env"), 0);
    assert_eq!((&report["registration"], &report["ipsec"]), (&"emergency".into(), &Value::Null));
}

#[test]
fn through_our_chain_a_test_call_needs_no_credentials_and_tshark_reads_it() {
    let Some((lab, _edge)) = prepare().and_then(|lab| chain(&lab).map(|edge| (lab, edge))) else { return };
    let capture = Capture::start();
    let (_, seen) = call(&lab, LOCAL_PSAP, &at_edge("--cell 0010100010019B01 --imei 352099001761481"), 0);
    assert_has(&seen, &["INVITE urn:service:test.sos SIP", "urn:gsma:imei:35209900-176148-0"]);
    let (report, seen) = call(&lab, PSAP, &at_edge("--msd 02241A7F --location country=AT,A3=Wien"), 0);
    assert_has(&seen, &["INVITE urn:service:test.sos.ecall SIP", "\x02\x24\x1a\x7f\r\n", "Wien"]);
    assert_eq!(report["msd_acknowledged"], false);

    let psap = Sipp::listen(&lab, "callee", PSAP.at(V4), 1);
    let said = phone(&lab, &format!("{} --from {}", EDGE.at(V6), PHONE.at(V6).ip()), 0);
    assert_has(&said, &["--->  INVITE urn:service:test.sos\n", "<---  200 OK (BYE)\n", "answered after"]);
    psap.succeed();

    let psap = Sipp::listen(&lab, "text", LOCAL_PSAP.at(V4), 1);
    assert_has(&phone(&lab, &at_edge("--text Help --location 50.5,10.5"), 0), &["delivered after"]);
    assert_has(&psap.succeed(), &["MESSAGE urn:service:test.sos SIP", "\r\n\r\nHelp\r\n"]);

    let filter = format!("sip.Method==\"INVITE\" && ip.src=={}", PHONE.at(V4).ip());
    let fields = "-T fields -e frame.protocols -e _ws.malformed -e mime_multipart.header.content-type -r";
    let mut tshark = Command::new("tshark");
    let read = tshark.args(["-Y", &filter]).args(fields.split(' ')).arg(capture.save(&lab)).output().unwrap();
    let read = String::from_utf8_lossy(&read.stdout).to_lowercase();
    assert_has(
        &read,
        &[":sip:sdp", "application/sdp,application/pidf+xml,application/emergencycalldata.ecall.msd"],
    );
    assert!(!read.contains("malformed"), "{read}");
}

#[test]
fn with_kamailio_digits_lead_to_a_380_an_emergency_registration_and_a_second_invite() {
    let Some(lab) = prepare() else { return };
    lab.attach("lo", &[CORE, PSAP]);
    let (_network, core) = (kamailio(&lab), CORE.at(V4));
    let secure = format!("sips:{}", CORE_TLS.at(V4));
    for (user, target) in
        [("a", format!("{core}")), ("b", format!("sip:{core};transport=tcp")), ("c", secure.clone())]
    {
        let arguments =
            format!("{target} --ca ca.pem --user {user}@ims.example --live --dial 112 --unmarked");
        let (report, seen) = call(&lab, PSAP, &arguments, 0);
        assert_eq!(ladder(&report), DETOUR, "{report:#}");
        assert_has(&seen, &["INVITE urn:service:sos.police"]);
    }
    // Its 380 names a real service.
    let (report, seen) = call(&lab, PSAP, &format!("{core} --user d@ims.example --home"), 0);
    assert_eq!(ladder(&report), DETOUR, "{report:#}");
    assert!(seen.contains("INVITE urn:service:test.sos SIP") && !seen.contains("urn:service:sos"));

    fs::write(lab.path("wrong.env"), "PASSWORD=wrong").unwrap();
    let (report, _) = call(&lab, PSAP, &format!("{core} --user e@ims.example --secrets wrong.env"), 1);
    assert_eq!(report["outcome"], "unregistered");
    assert_has(&phone(&lab, &secure, 1), &["unreachable", "certificate"]);
    call(&lab, PSAP, &format!("{secure} --insecure"), 0);
}

#[test]
fn aka_and_ipsec_carry_a_call_through_a_dpdk_port() {
    let Some(lab) = prepare() else { return };
    let setup = Setup::new(Wire::Tap, V4, 1);
    let config = setup.config().replace(&ECSCF.at(V4).to_string(), &PSAP.at(V4).to_string());
    let Some(edge) = Edge::start_with(&lab, setup, &(config + lab::sipp::NO_PROBES)) else { return };
    let _core = kamailio(&lab);
    for family in [V4, V6] {
        let who = "--user sim@ims.example --secrets sim.env --ipsec require --location 50.5,10.5";
        let (report, seen) =
            call(&lab, PSAP, &format!("{} --from {} {who}", EDGE.at(family), PHONE.at(family).ip()), 0);
        assert_eq!(report["ipsec"], "null/aes-gcm");
        assert_eq!(report["steps"].as_array().unwrap().last().unwrap()["protected"], true);
        assert_has(&seen, &["P-Asserted-Identity: <sip:sim@ims.example>"]);
    }
    edge.stop();
}

#[test]
fn without_live_nothing_real_leaves_the_phone() {
    let Some(lab) = Lab::new(&[]) else { return };
    let target = UdpSocket::bind("127.0.0.1:5060").unwrap();
    for dialled in ["112", "9-1-1", "tel:999", "+49110", "5550100", "police", "sos", "URN:service:SOS.fire"] {
        assert_has(&phone(&lab, &format!("127.0.0.1 --dial {dialled}"), 2), &["--live"]);
    }
    for arguments in ["sip:112@127.0.0.1", "urn:service:sos", "127.0.0.1 --live --interval 1m"] {
        phone(&lab, arguments, 2);
    }
    assert_has(&phone(&lab, "127.0.0.1 --interval 1ms", 2), &["at least 1s"]);
    assert_has(&phone(&lab, "127.0.0.1 --from 0.0.0.0", 2), &["--from"]);
    phone(&lab, &format!("127.0.0.1 --user a:{PASSWORD}@ims.example"), 2);
    assert_has(&phone(&lab, "127.0.0.1 --network cs,ps,ems", 1), &["row G", "try the circuit-switched"]);
    target.set_nonblocking(true).unwrap();
    assert!(target.recv(&mut [0]).is_err());
}

#[test]
fn a_standing_probe_sees_the_path_break_and_mend() {
    let Some(lab) = Lab::new(&["sipp", "promtool"]) else { return };
    let psap = || Sipp::listen(&lab, "callee", "127.0.0.1:5090".parse().unwrap(), 1000);
    let arguments = "call 127.0.0.1:5090 --interval 1s --hold 0 --timeout 2s --metrics 127.0.0.1:9061";
    let (first, mut probe) =
        (psap(), Process::start(&lab, "probe", SOSEDGE, &arguments.split(' ').collect::<Vec<_>>()));
    let page = || get_from("127.0.0.1:9061", "/metrics", "").unwrap_or_default();
    let counts = |name: &str| page().lines().any(|line| line.starts_with(name) && !line.ends_with(" 0"));
    wait_until("an answer", || counts("sosedge_probe_calls_total{outcome=\"answered\"}"));
    drop(first);
    wait_until("a failure", || counts("sosedge_probe_calls_total{outcome=\"unreachable\"}"));
    assert!(counts("sosedge_probe_consecutive_failures"));
    let _second = psap();
    wait_until("the recovery", || page().contains("\nsosedge_probe_consecutive_failures 0\n"));

    fs::write(lab.path("metrics"), page().split_once("\r\n\r\n").unwrap().1).unwrap();
    let saved = fs::File::open(lab.path("metrics")).unwrap();
    assert!(Command::new("promtool").args(["check", "metrics"]).stdin(saved).status().unwrap().success());
    probe.signal(Signal::SIGTERM);
    assert_eq!(probe.exit_code(), Some(0));
}
