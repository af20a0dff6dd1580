//! IMS IPsec on the wire, against a phone whose ESP is Scapy's, with tshark looking on.

pub mod lab;

use std::path::Path;
use std::process::Command;

use lab::Family::{self, V4, V6};
use lab::capture::Capture;
use lab::edge::{Edge, Setup, Wire, metric};
use lab::process::Process;
use lab::{CORE, ECSCF, EDGE, Lab, PHONE, corpus, skip};

/// Debian's packages are for this one, whichever comes first on the path.
const PYTHON: &str = "/usr/bin/python3";

const GCM: &str = "alg=null;ealg=aes-gcm";
const SHA1_CBC: &str = "alg=hmac-sha-1-96;ealg=aes-cbc";
const MD5_CBC: &str = "alg=hmac-md5-96;ealg=aes-cbc";
const SHA1: &str = "alg=hmac-sha-1-96;ealg=null";
const MD5: &str = "alg=hmac-md5-96";

/// A Security-Client, with SPIs and ports that depend on `number`.
fn offer(number: usize, suites: &[&str]) -> String {
    let [client, server] = [7000 + 10 * number, 7001 + 10 * number];
    let value =
        |suite| format!("ipsec-3gpp;{suite};spi-c={client};spi-s={server};port-c={client};port-s={server}");
    suites.iter().map(value).collect::<Vec<_>>().join(",")
}

struct Stage {
    edge: Edge,
    capture: Capture,
    /// What the phone has printed.
    said: String,
    lab: Lab,
}

impl Stage {
    fn new(family: Family, workers: usize) -> Option<Self> {
        let has_scapy = Command::new(PYTHON).args(["-c", "import cryptography, scapy"]).output();
        if !has_scapy.is_ok_and(|output| output.status.success()) {
            return skip("python3-scapy or python3-cryptography is not installed");
        }
        let lab = Lab::new(&["tshark"])?;
        let edge = Edge::start(&lab, Setup::new(Wire::Tap, family, workers), "[sip]\nprobe_interval = 0")?;
        Some(Self { edge, capture: Capture::start(), said: String::new(), lab })
    }

    #[track_caller]
    fn play(&mut self, story: &str, offer: &str) {
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/ipsec/stories.py");
        let hosts = [EDGE, PHONE, CORE, ECSCF].map(|host| host.at(self.edge.setup.family).ip().to_string());
        let mut arguments = vec!["-B", script.to_str().unwrap(), story, offer];
        arguments.extend(hosts.iter().map(String::as_str));
        let mut phone = Process::start(&self.lab, "phone", PYTHON, &arguments);
        assert_eq!(phone.exit_code(), Some(0));
        self.said += &phone.output();
    }

    fn printed(&self, word: &str) -> impl Iterator<Item = &str> {
        self.said.lines().filter_map(move |line| line.strip_prefix(word)?.strip_prefix(' '))
    }

    /// The method or status of each message that tshark finds inside the edge's ESP, given the keys.
    fn decrypted(self) -> Vec<String> {
        let log = self.edge.process.output();
        assert!(self.printed("key").count() > 0 && !self.printed("key").any(|key| log.contains(key)));
        let mut tshark = Command::new("tshark");
        let checks = [
            "esp.enable_encryption_decode",
            "esp.enable_authentication_check",
            "udp.check_checksum",
            "tcp.check_checksum",
        ];
        let options = checks.iter().map(|check| format!("{check}:TRUE"));
        for option in options.chain(self.printed("sa").map(|row| format!("uat:esp_sa:{row}"))) {
            tshark.args(["-o", &option]);
        }
        self.edge.stop();
        let [v4, v6] = [V4, V6].map(|family| EDGE.at(family).ip());
        tshark.args(["-n", "-Y", &format!("esp && !icmp && !icmpv6 && (ip.src=={v4} || ipv6.src=={v6})")]);
        tshark.args(["-d", "udp.port==6101-6103,sip", "-d", "tcp.port==6100,sip", "-T", "fields"]);
        for field in
            ["esp.icv_good", "udp.checksum.status", "tcp.checksum.status", "sip.Method", "sip.Status-Code"]
        {
            tshark.args(["-e", field]);
        }
        let output = tshark.arg("-r").arg(self.capture.save(&self.lab)).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let mut kinds = Vec::new();
        for packet in String::from_utf8_lossy(&output.stdout).lines() {
            let mut fields = packet.split(['\t', ',']).filter(|field| !["", "100"].contains(field));
            assert!(
                fields.by_ref().take(2).eq(["1", "1"]),
                "tshark finds a wrong ICV or checksum: {packet:?}"
            );
            kinds.extend(fields.map(String::from));
        }
        kinds
    }
}

/// What the phone gets inside ESP in the story `call`.
const CALL: [&str; 6] = ["200", "200", "401", "200", "BYE", "MESSAGE"];

fn calls_112_with_each_suite(family: Family, workers: usize) {
    let Some(mut stage) = Stage::new(family, workers) else { return };
    let suites = [GCM, SHA1_CBC, MD5_CBC, SHA1, MD5];
    for (number, suite) in suites.into_iter().enumerate() {
        stage.play("call", &offer(number, &[suite]));
    }
    assert_eq!(metric("sosedge_forwarded_total", "emergency-new"), 0);
    assert_eq!(stage.decrypted(), CALL.repeat(suites.len()));
}

#[test]
fn a_phone_registers_and_calls_112_with_each_suite_over_ipv4() {
    calls_112_with_each_suite(V4, 2);
}

#[test]
fn a_phone_registers_and_calls_112_with_each_suite_over_ipv6() {
    calls_112_with_each_suite(V6, 1);
}

#[test]
fn a_phone_that_registers_over_tcp_calls_over_tcp_and_udp() {
    for (family, suite) in [(V4, SHA1_CBC), (V6, GCM)] {
        let Some(mut stage) = Stage::new(family, 1) else { return };
        stage.play("tcp", &offer(0, &[suite]));
        assert_eq!(stage.decrypted(), ["200", "200", "BYE", "200", "BYE"]);
    }
}

#[test]
fn replayed_altered_and_downgraded_packets_are_refused_and_counted() {
    let Some(mut stage) = Stage::new(V4, 1) else { return };
    stage.play("faults", &offer(0, &[SHA1_CBC, MD5]));
    let reasons = ["sec_agree", "esp_replayed", "esp_altered", "unknown_spi", "esp_mismatch", "unprotected"];
    assert_eq!(reasons.map(|reason| metric("sosedge_dropped_total", reason)), [2, 1, 1, 1, 1, 2]);
    assert_eq!(stage.decrypted(), ["494", "494", "200", "200"]);
}

#[test]
fn a_handset_s_own_offer_is_accepted() {
    let Some(corpus) = corpus() else { return };
    let Some(mut stage) = Stage::new(V4, 1) else { return };
    let capture = std::fs::read(corpus.join("captures/volte-ipsec-register.pcapng")).unwrap();
    let text = String::from_utf8_lossy(&capture);
    stage.play("call", text.lines().find_map(|line| line.strip_prefix("Security-Client: ")).unwrap());
    assert_eq!(stage.decrypted(), CALL);
}
