//! `sosedge flood` against Kamailio over each sender, and its captures as tshark reads them.

pub mod lab;

use std::collections::HashSet;
use std::fs;
use std::io::Read;
use std::net::TcpListener;
use std::path::Path;
use std::process::{Command, Output};

use lab::edge::{Edge, Setup, Wire, metric};
use lab::process::Process;
use lab::{CORE, ECSCF, EDGE, Family, Lab, skip, wait_for, wait_until};
use nix::sys::signal::Signal;
use serde_json::Value;

const SOSEDGE: &str = env!("CARGO_BIN_EXE_sosedge");
const ON_LOOPBACK: &str = "127.0.0.1 --core 127.0.0.2:5070 --ecscf 127.0.0.3:5080";
const GENTLY: &str = "--json --duration 0.3 --rate 300 --hold 20ms --timeout 20s --emergency-invites 30";

fn flood(directory: &Path, flags: &str) -> Output {
    Command::new(SOSEDGE).arg("flood").args(flags.split(' ')).current_dir(directory).output().unwrap()
}

#[track_caller]
fn succeeds(directory: &Path, flags: &str) -> String {
    let output = flood(directory, flags);
    assert!(output.status.success(), "{flags}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn fails(directory: &Path, flags: &str, status: i32, saying: &str) {
    let output = flood(directory, flags);
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(status) && said.contains(saying),
        "{flags}: {}: {said}",
        output.status
    );
}

/// Runs a gentle flood, of which every probe has to run to its end.
#[track_caller]
fn all_calls_complete(lab: &Lab, flags: &str) -> Value {
    let report: Value =
        serde_json::from_str(&succeeds(lab.directory(), &format!("{flags} {GENTLY}"))).unwrap();
    let step = &report["steps"][0];
    for (class, sent) in [("emergency_invites", 9), ("emergency_calls", 3), ("ordinary_calls", 3)] {
        assert_eq!(["sent", "succeeded", "ended"].map(|count| &step[class][count]), [sent; 3], "{report:#}");
    }
    report
}

fn kamailio(lab: &Lab, listen: &str, hops: Option<[&str; 2]>) -> Process {
    kamailio_with(lab, &format!("-D -l udp:{listen}:5060"), hops)
}

fn kamailio_with(lab: &Lab, flags: &str, hops: Option<[&str; 2]>) -> Process {
    let config = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/kamailio.cfg");
    let mut flags = format!("-x tlsf -X tlsf -Y . {flags}");
    if let Some([core, ecscf]) = hops {
        flags += &format!(" -A CORE=\"sip:{core}\" -A ECSCF=\"sip:{ecscf}\"");
    }
    let flags: Vec<_> = ["-f", config].into_iter().chain(flags.split(' ')).collect();
    let process = Process::start(lab, "kamailio", "kamailio", &flags);
    let listeners = flags.iter().filter(|flag| **flag == "-l").count();
    let sockets = || Command::new("ss").arg("-Hltun").output().unwrap().stdout;
    wait_until("Kamailio to listen", || sockets().split(|byte| *byte == b'\n').count() > listeners);
    process
}

#[test]
fn calls_complete_through_kamailio() {
    let Some(lab) = Lab::new(&["kamailio"]) else { return };
    let _kamailio = kamailio(&lab, "127.0.0.1", None);
    let report = all_calls_complete(&lab, &format!("{ON_LOOPBACK} --register 20 --html r.html --label <b>&"));
    assert_eq!((&report["version"], &report["registrations"]["succeeded"]), (&1.into(), &20.into()));
    assert!(report["steps"][0]["core"]["new_requests"].as_u64() > Some(3));
    assert_eq!(report["steps"][0]["ecscf"]["new_requests"], 12);

    let page = fs::read_to_string(lab.path("r.html")).unwrap();
    assert_eq!(page.matches("<svg").count(), 2);
    assert!(
        page.contains("Flood test of &lt;b&gt;&amp;") && !page.contains("src=") && !page.contains("href=")
    );
    fs::write(lab.path("r.json"), report.to_string()).unwrap();
    assert_eq!(succeeds(lab.directory(), "--plot r.json r.json").matches("&lt;b&gt;&amp;").count(), 2);

    // Kamailio follows any Route, so the forgeries show up at the E-CSCF.
    let report = all_calls_complete(&lab, &format!("{ON_LOOPBACK} --mix token,forged-token --gso 4"));
    assert!(report["steps"][0]["ecscf"]["new_requests"].as_u64() > Some(12));
    fails(lab.directory(), &format!("{ON_LOOPBACK} {GENTLY} --max-p99 1us"), 1, "over 1 us");
}

#[test]
fn calls_and_floods_pass_kamailio_over_tcp_and_tls() {
    let Some(lab) = Lab::new(&["kamailio", "openssl"]) else { return };
    lab.make_authority("peer");
    let [pem, key] = ["peer.pem", "peer.key"].map(|name| lab.path(name).display().to_string());
    let listeners = "-l udp:127.0.0.1:5060 -l tcp:127.0.0.1:5060 -l tls:127.0.0.1:5061";
    let flags = format!("-DD {listeners} -A CERTIFICATE=\"{pem}\" -A KEY=\"{key}\"");
    let _kamailio = kamailio_with(&lab, &flags, Some(["127.0.0.2:5070;transport=tcp", "127.0.0.3:5080"]));
    for transport in ["tcp", "tls"] {
        let report =
            all_calls_complete(&lab, &format!("{ON_LOOPBACK} --transport {transport} --tcp --sources 3"));
        let step = &report["steps"][0];
        assert_eq!(step["transports"][transport]["emergency_calls"]["ended"], 3);
        assert!(
            step["connections"]["opened"] == 3 && step["core"]["new_requests"].as_u64() > Some(30),
            "{step:#}"
        );
    }
    let flags = format!(
        "{ON_LOOPBACK} --transport udp,tcp,tls --mix idle,slow --sources 40 --duration 1.5 --timeout 20"
    );
    let table = succeeds(lab.directory(), &flags);
    assert!(
        table.contains("Held 40 connections, of 40 opened") && table.contains("emergency calls, TLS"),
        "{table}"
    );
    fails(lab.directory(), &format!("{ON_LOOPBACK} --transport esp"), 1, "no phone could register");
}

#[test]
fn phones_register_with_ipsec_and_call_through_forgeries_of_their_packets() {
    for family in [Family::V4, Family::V6] {
        let Some(lab) = Lab::new(&[]) else { return };
        let Some(edge) = Edge::start(&lab, Setup::new(Wire::Tap, family, 1), "") else { return };
        let [target, core, ecscf] = [EDGE, CORE, ECSCF].map(|host| host.at(family));
        let flags =
            format!("{target} --i-run-this-target --core {core} --ecscf {ecscf} --emergency-calls 10");
        let report = all_calls_complete(&lab, &format!("{flags} --transport esp --mix esp"));
        assert_eq!(report["ipsec_registrations"]["succeeded"], 1);
        for reason in ["unknown_spi", "esp_altered"] {
            assert!(metric("sosedge_dropped_total", reason) > 0, "{reason}");
        }
        edge.stop();
    }
}

#[test]
fn a_slow_connection_never_ends_its_header_and_comes_back_when_it_is_closed() {
    let Some(lab) = Lab::new(&[]) else { return };
    let target = TcpListener::bind("127.0.0.1:5060").unwrap();
    target.set_nonblocking(true).unwrap();
    let flags = "flood 127.0.0.1 --mix slow --sources 1 --duration 30";
    let _tester = Process::start(&lab, "tester", SOSEDGE, &flags.split(' ').collect::<Vec<_>>());
    for _ in 0..2 {
        let (mut connection, mut text) = (wait_for("a connection", || target.accept().ok()).0, String::new());
        connection.set_nonblocking(true).unwrap();
        wait_until("a second byte", || connection.read_to_string(&mut text).is_err() && text.ends_with("xx"));
        assert!(text.starts_with("INVITE ") && !text.contains("\r\n\r\n"), "{text}");
    }
}

#[test]
fn linux_takes_the_syns_for_real_ones() {
    for (target, sources) in [("127.0.0.1", "198.19.0.0/17"), ("[::1]", "fd00:5061::/32")] {
        let Some(lab) = Lab::new(&[]) else { return };
        // Their answers must be able to leave, and reach nobody.
        lab.run("ip link add near type veth peer name far");
        lab.run("ip link set near arp off up");
        lab.run("ip link set far up");
        lab.run(&format!("ip route add {sources} dev near"));
        fs::write("/proc/sys/net/ipv4/conf/all/route_localnet", "1").unwrap();
        let _listener = TcpListener::bind(format!("{target}:5060")).unwrap();
        let flags = "--mix syn,esp --rate 400 --duration 0.1 --ordinary-calls 0 --emergency-invites 0 --emergency-calls 0";
        succeeds(lab.directory(), &format!("{target} --source-net {sources} {flags}"));
        let half_open = Command::new("ss").args(["-Htn", "state", "syn-recv"]).output().unwrap().stdout;
        assert!(!half_open.is_empty(), "{target}");
    }
}

#[test]
fn calls_complete_over_ipv6() {
    let Some(lab) = Lab::new(&["kamailio"]) else { return };
    let _kamailio = kamailio(&lab, "[::1]", Some(["[::1]:5070", "[::1]:5080"]));
    lab.run("ip -6 route add local fd00:5062::/32 dev lo");
    all_calls_complete(&lab, "::1 --core [::1]:5070 --ecscf [::1]:5080 --caller-net fd00:5062::/32");
}

#[test]
fn raw_fragments_reach_kamailio_whole() {
    let Some(lab) = Lab::new(&["kamailio"]) else { return };
    lab.run("ip link add near type veth peer name far address 02:00:00:00:00:01");
    lab.run("ip link set near up");
    lab.run("ip link set far up");
    lab.run("ip address add 198.18.0.1/15 dev far");
    let _kamailio = kamailio(&lab, "198.18.0.1", Some(["198.18.0.1:5070"; 2]));
    let flags =
        "198.18.0.1 --core 198.18.0.1:5070 --mix fragments --interface near --target-mac 02:00:00:00:00:01";
    let step = &all_calls_complete(&lab, flags)["steps"][0];
    let of_flood = step["core"]["new_requests"].as_u64().unwrap() - 15;
    assert!((1..=step["packets"].as_u64().unwrap() / 2).contains(&of_flood), "{step:#}");
}

#[test]
fn calls_complete_from_a_dpdk_port() {
    for (edge, prefix, tester, callers) in [
        ("198.18.0.1", 24, "198.18.0.2", "198.19.128.0/17"),
        ("[fd00::1]", 64, "[fd00::2]", "fd00:5062::/32"),
    ] {
        let lab = if cfg!(feature = "dpdk") { Lab::new(&["kamailio", "ethtool"]) } else { skip("no DPDK") };
        let Some(lab) = lab else { return };
        let bare = |host: &str| host.replace(['[', ']'], "");
        lab.run("ip link add near type veth peer name far address 02:00:00:00:00:01");
        lab.run("ip link set near arp off addrgenmode none up");
        lab.run("ip link set far up");
        lab.run("ethtool -K far tx off");
        lab.run(&format!("ip address add {}/{prefix} dev far nodad", bare(edge)));
        lab.run(&format!("ip route add {callers} via {}", bare(tester)));
        let [core, ecscf] = [5070, 5080].map(|port| format!("{tester}:{port}"));
        let _kamailio = kamailio(&lab, edge, Some([&core, &ecscf]));
        let port = "--dpdk net_af_packet0,iface=near --target-mac 02:00:00:00:00:01";
        all_calls_complete(
            &lab,
            &format!("{edge} --i-run-this-target --emergency-calls 10 --core {core} --ecscf {ecscf} {port}"),
        );
    }
}

#[test]
fn a_silent_target_misses_the_threshold() {
    let Some(lab) = Lab::new(&[]) else { return };
    let flags = format!("{ON_LOOPBACK} --rate 100 --duration 0.1 --timeout 0.1");
    fails(lab.directory(), &format!("{flags} --min-success 1"), 1, "0.00% at the first try");
    fails(lab.directory(), &format!("{flags} --mix token"), 1, "none could be set up");
    assert!(succeeds(lab.directory(), &flags).contains("No probe arrived"));
}

#[test]
fn ctrl_c_keeps_the_steps_that_were_finished() {
    let Some(lab) = Lab::new(&[]) else { return };
    let flags = "flood 127.0.0.1 --rate 100..200 --steps 100 --duration 0.1 --timeout 0.1 --hold 0";
    let mut tester = Process::start(&lab, "tester", SOSEDGE, &flags.split(' ').collect::<Vec<_>>());
    tester.wait_for_output("%  ");
    tester.signal(Signal::SIGINT);
    assert_eq!(tester.exit_code(), Some(1));
    assert!((1..100).contains(&tester.output().matches("Offered").count()));
}

#[test]
fn wrong_use_is_refused_with_a_remedy() {
    // In a namespace with no way out, in case a guard fails.
    let Some(lab) = Lab::new(&[]) else { return };
    fs::write(lab.path("later.json"), r#"{"version": 2}"#).unwrap();
    for (flags, saying) in [
        ("192.0.2.1", "--i-run-this-target"),
        ("[2001:db8::1]:5060", "--i-run-this-target"),
        ("192.0.2.1 --mix syn", "--i-run-this-target"),
        ("192.0.2.1 --mix idle --transport tls", "--i-run-this-target"),
        ("198.18.0.1 --mix slow --write a.pcap", "need kernel sockets"),
        ("127.0.0.1 --tcp --source-net 198.19.0.0/17", "ip route add local"),
        ("127.0.0.1 --transport esp", "add --core"),
        ("224.0.0.1 --i-run-this-target", "one host"),
        ("127.0.0.1 --duration 0", "at least 1ms"),
        ("127.0.0.1 --core [::1]:5070", "both IPv4 or both IPv6"),
        ("198.18.0.1 --sources 1M", "--source-net"),
        ("127.0.0.1 --caller-net 198.19.128.0/17", "ip route add local"),
        ("127.0.0.1 --min-success 99 --emergency-invites 0 --emergency-calls 0", "there are none"),
        ("127.0.0.1 --template /dev/zero", "at most 65507 bytes"),
        ("127.0.0.1 --replay later.json", "no pcap"),
        ("--plot later.json", "version 2"),
    ] {
        fails(lab.directory(), flags, 2, saying);
    }
}

/// These fields of each SIP message in a capture that has neither a bad checksum nor a malformed part.
fn sound_messages(lab: &Lab, file: &str, fields: &str) -> Vec<String> {
    let checks = "-o udp.check_checksum:TRUE -o ip.check_checksum:TRUE -T fields";
    let filter = "sip && udp.checksum.status == 1 && !(ip.checksum.status == 0) && !_ws.malformed";
    let mut tshark = Command::new("tshark");
    tshark.arg("-r").arg(lab.path(file)).args(checks.split(' ')).args(["-Y", filter]);
    let output = tshark.args(fields.split(' ').flat_map(|field| ["-e", field])).output().unwrap();
    String::from_utf8(output.stdout).unwrap().lines().map(String::from).collect()
}

#[test]
fn every_message_written_is_sound_and_a_transaction_of_its_own() {
    let Some(lab) = Lab::new(&["tshark"]) else { return };
    let mixes = "--mix invite,register,options,bye,response,fragments,emergency --count 80 --sources 1M";
    for target in ["198.18.0.1", "fd00:5060::1"] {
        succeeds(lab.directory(), &format!("{target} {mixes} --write a.pcap"));
        let messages = sound_messages(&lab, "a.pcap", "sip.Call-ID sip.Via.branch ip.src ipv6.src");
        let distinct = |part: fn(&str) -> Option<&str>| {
            messages.iter().map(|line| part(line)).collect::<HashSet<_>>().len()
        };
        assert_eq!(distinct(|line| line.split('\t').next()), 70);
        assert_eq!(distinct(|line| line.split('\t').nth(1)), 70);
        assert_eq!(distinct(|line| line.splitn(3, '\t').last()), 70);

        succeeds(lab.directory(), &format!("{target} --replay a.pcap --count 80 --write b.pcap"));
        let ids = messages.iter().map(|line| line.split('\t').next().unwrap());
        assert_eq!(sound_messages(&lab, "b.pcap", "sip.Call-ID"), ids.collect::<Vec<_>>());
    }
}

#[test]
fn a_template_is_filled_in_for_each_message() {
    let Some(lab) = Lab::new(&["tshark"]) else { return };
    let template = "MESSAGE sip:[target_host] SIP/2.0\nCSeq: [sequence] MESSAGE\nContent-Length: [length]\n\n[source_ip]";
    let untidy = format!("\u{feff}{}", template.replace('\n', " \r"));
    for saved in [template.into(), untidy.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>()] {
        fs::write(lab.path("m.sip"), saved).unwrap();
        succeeds(lab.directory(), "198.18.0.1 --template m.sip --sources 10 --write a.pcap");
        let messages = sound_messages(&lab, "a.pcap", "sip.r-uri sip.CSeq.seq sip.Content-Length");
        assert_eq!(messages[8..], ["sip:198.18.0.1\t18\t10", "sip:198.18.0.1\t19\t11"]);
    }
}
