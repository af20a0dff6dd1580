//! What a configuration or a command line may ask for.

use std::net::UdpSocket;

use super::*;

const ECSCF: &str = "emergency.ecscf = ['127.0.0.3']";
const PORT: &str = "port = [{ addresses = ['127.0.0.1'] }]";
const ROLE: &str = "ecscf.listen = '127.0.0.3:5080'\necscf.default_psap = 'sip:a@127.0.0.9'";

fn joined(count: usize, nth: impl Fn(usize) -> String) -> String {
    (1..=count).map(nth).collect::<Vec<_>>().join(",")
}

fn hosts(count: usize) -> String {
    joined(count, |number| format!("'127.1.{}.{}'", number / 200, 1 + number % 200))
}

impl Desk {
    #[track_caller]
    fn refuses(&self, lines: &[&str], words: &str) {
        self.write("edge.toml", lines.join("\n"));
        self.expect("check --config edge.toml", 2, words);
    }
}

#[test]
fn ten_times_each_list_in_a_configuration() {
    let desk = Desk::new();
    let edge = |line: String, words| desk.refuses(&[PORT, ECSCF, &line], words);
    edge(format!("core.networks = [{}]", joined(40_960, |_| "'::'".into())), "at most 4096");
    edge(format!("core.next_hops = [{}]", hosts(640)), "at most 64");
    edge(format!("workers.cores = [{}]", joined(640, |core| core.to_string())), "1 to 64 cores");
    edge(format!("rx = {{ host = 'a.example', pcrfs = [{}] }}", hosts(80)), "1 to 8 addresses");
    for key in ["numbers", "roaming_numbers"] {
        edge(format!("emergency.{key} = {{ {} }}", joined(5000, |number| format!("{number}='sos'"))), "500");
    }
    edge(format!("emergency.aliases = {{ {} }}", joined(160, |number| format!("a{number}='sos'"))), "16");
    for (key, start) in [("prefixes", ""), ("country_codes", ""), ("urn_prefixes", "urn:x:a")] {
        edge(format!("emergency.{key} = [{}]", joined(160, |number| format!("'{start}{number}'"))), "16");
    }
    edge(format!("emergency.numbers = {{ {} = 'sos' }}", "1".repeat(150)), "1 to 15");
    edge(format!("emergency.aliases = {{ {} = 'sos' }}", "a".repeat(640)), "emergency.aliases");
    edge(
        "lrf.psap = [{ uri = 'sip:a@b', token = '0123456789abcdef', keys = ['+12120000000..+12121999999'] }]"
            .into(),
        "at most 200000",
    );

    desk.refuses(&[PORT, &format!("emergency.ecscf = [{}]", hosts(640))], "at most 64");
    desk.refuses(&[ECSCF, &format!("port = [{{ addresses = [{}] }}]", hosts(320))], "at most 32");
    let tap = "port = [{ device = 'net_tap0', addresses = ['198.18.0.1/24'] }]";
    let cores = format!("workers.cores = [{}]", joined(40, |core| core.to_string()));
    desk.refuses(&["emergency.ecscf = ['198.18.0.3']", tap, &cores], "at most 4 queues");
    desk.refuses(
        &[ROLE, &format!("ecscf.ecall_psap = [{}]", joined(40, |it| format!("'sip:{it}@a'")))],
        "at most 4",
    );
    desk.refuses(
        &[&ROLE.replace(
            "'127.0.0.3:5080'",
            &format!("[{}]", joined(80, |host| format!("'127.1.0.{host}:5080'"))),
        )],
        "1 to 8 addresses",
    );
}

#[test]
fn ten_times_each_number_in_a_configuration() {
    let desk = Desk::new();
    for (key, most) in [
        ("sip.max_registrations", 1u64 << 26),
        ("sip.max_connections", 1 << 24),
        ("sip.max_connections_per_source", 1 << 24),
        ("sip.probe_interval", 3600),
        ("core.max_rate", 100_000_000),
        ("emergency.max_rate", 100_000_000),
        ("emergency.callback_time", 86_400),
        ("workers.drain", 60),
        ("records.megabytes", 1 << 20),
        ("lrf.timeout_ms", 10_000),
        ("lrf.guard_seconds", 604_800),
        ("lrf.mismatch_km", 20_000),
    ] {
        desk.refuses(&[PORT, ECSCF, &format!("{key} = {}", 10 * most)], &format!("to {most}"));
    }
    desk.refuses(
        &[PORT, ECSCF, "rx = { host = 'a.example', pcrfs = '127.0.0.4', wait_ms = 4000 }"],
        "to 400",
    );
    desk.refuses(&[PORT, ECSCF, "lrf.psap = [{ uri = 'sip:a@b', max_calls = 10000000 }]"], "to 1000000");
    desk.refuses(
        &[ECSCF, "port = [{ device = 'net_null0', addresses = ['198.18.0.1/24'], mtu = 90000 }]"],
        "to 9000",
    );
}

#[test]
fn ten_times_each_argument() {
    let (desk, socket) = (Desk::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let target = socket.local_addr().unwrap();
    for (flags, words) in [
        ("--rate 1000M", "up to 100M"),
        ("--emergency-invites 500k", "up to 50k"),
        ("--emergency-invites 50k --hold 96s", "500,000 probes"),
        ("--duration 240h", "up to 24h"),
        ("--rate 1..2 --steps 1000", "--steps"),
        ("--gso 320", "--gso"),
    ] {
        desk.expect(&format!("flood {target} {flags}"), 2, words);
    }
    desk.expect(&format!("call {target} --msd {}", "00".repeat(1400)), 2, "140 bytes");
    // One argument cannot have over 128 KiB.
    desk.expect(&format!("call {target} --text {}", "x".repeat(127 * KIB)), 2, "--text");
    desk.expect(&format!("call {target} --cell {}", "x".repeat(5120)), 2, "--cell");
    for flag in ["--seconds 36000", "--megabytes 40960"] {
        desk.expect(&format!("capture --admin {target} {flag} -"), 2, flag.split(' ').next().unwrap());
    }
    socket.set_nonblocking(true).unwrap();
    assert!(socket.recv(&mut [0]).is_err(), "something was sent");
}
