use std::path::Path;

use proptest::prelude::*;

use super::*;
use crate::emergency::Caller;

const EXAMPLE: &str = r#"state_dir = "state"

[[port]]
driver = "dpdk"
device = "net_tap0,iface=sos0"
addresses = ["198.18.0.1/24", "fd00:5060::1/64"]
gateways = ["198.18.0.2", "fd00:5060::2"]
side = "both"
mac = "02:00:00:00:00:01"
neighbors = { "198.18.0.2" = "02:00:00:00:00:02" }

[workers]
cores = [0]
ordinary_share = 1

[sip]
port = 5060

[core]
next_hops = ["198.18.0.2:5070"]
networks = []
max_rate = 5000

[emergency]
ecscf = ["198.18.0.3:5080"]
max_rate = 2000
country = "DE"
numbers = { "110" = "sos.police" }
roaming_numbers = { "999" = "sos" }
unmarked = "forward"
anonymous = "allow"
access_networks = []

[admin]
listen = "127.0.0.1:9060"
"#;

fn read(text: &str) -> Result<Config, Error> {
    parse(text, Path::new("/etc/sosedge"))
}

/// The example, with `line` in place of the first one that starts with `start`.
fn edited(start: &str, line: &str) -> String {
    let old = EXAMPLE.lines().find(|old| old.starts_with(start)).unwrap();
    EXAMPLE.replacen(old, line, 1)
}

fn with_line(line: &str) -> String {
    edited(&format!("{} ", line.split(' ').next().unwrap()), line)
}

#[test]
fn the_example_reads_as_written() {
    let config = read(EXAMPLE).unwrap();
    assert_eq!(config.warnings, [""; 0]);
    assert_eq!(config.state_dir, Path::new("/etc/sosedge/state"));
    assert_eq!(config.listeners()[1].address.to_string(), "[fd00:5060::1]:5060");
    assert_eq!(config.ports[0].neighbors, [([198, 18, 0, 2].into(), Mac([2, 0, 0, 0, 0, 2]))]);
    assert_eq!(config.workers.ordinary_share, 1.0);
    assert_eq!((config.core.max_rate, config.emergency.max_rate), (Some(5000), Some(2000)));
    assert_eq!(config.emergency.ecscf[0].to_string(), "198.18.0.3:5080");
    let rule = |uri: &'static str| {
        config.emergency.plan.classify(uri.as_bytes(), Caller::Registered).unwrap().rule()
    };
    assert_eq!(rule("tel:+49110"), "local number 110 after prefix +49");
    assert_eq!(rule("tel:999"), "roaming number 999");
}

#[test]
fn an_address_and_an_ecscf_are_enough() {
    let config =
        read("[[port]]\naddresses = ['::ffff:127.0.0.1']\n[emergency]\necscf = ['127.0.0.3']").unwrap();
    assert_eq!((config.ports[0].driver, config.ports[0].side), (Driver::Socket, Side::Both));
    assert_eq!(config.listeners()[0].address.to_string(), "127.0.0.1:5060");
    assert_eq!(config.emergency.ecscf[0].servers[0].address.port(), 5060);
    assert_eq!((config.workers.cores, config.workers.ordinary_share), (vec![0], 0.25));
    assert_eq!((config.core.max_rate, config.admin), (None, None));
}

#[test]
fn ipsec_is_on_with_dpdk_unless_it_has_no_algorithm() {
    let with = |keys: &str| read(&format!("{EXAMPLE}[ipsec]\n{keys}")).map_err(|error| error.to_string());
    assert_eq!(read(EXAMPLE).unwrap().ipsec.unwrap().ports(), 6100..=6103);
    assert_eq!(with("algorithms = []").unwrap().ipsec, None);
    let chosen = with("algorithms = ['HMAC-MD5-96/null', 'aes-gcm']").unwrap().ipsec.unwrap();
    assert_eq!(format!("{:?}", chosen.suites), "[Md5, Gcm]");
    assert!(with("algorithms = ['null']").unwrap_err().contains("\"hmac-sha-1-96/aes-cbc\""));
    assert!(with("port = 5058").unwrap_err().contains("5060 is for SIP"));

    let sockets = "emergency.ecscf = ['127.0.0.3:5080']\nport = [{ addresses = ['127.0.0.1'] }]\n";
    assert_eq!(read(sockets).unwrap().ipsec, None);
    assert!(read(&format!("{sockets}[ipsec]")).unwrap_err().to_string().contains("IPsec needs DPDK"));
}

#[test]
fn the_admin_port_is_on_loopback_unless_told_otherwise() {
    for (listen, address) in
        [("9060", "127.0.0.1:9060"), ("'localhost:1'", "127.0.0.1:1"), ("'[::]:9'", "[::]:9")]
    {
        let config = read(&with_line(&format!("listen = {listen}"))).unwrap();
        assert_eq!(config.admin.unwrap().listen.to_string(), address);
    }
}

#[test]
fn a_wrong_value_is_named_with_its_line_and_what_would_be_right() {
    for (line, key, advice) in [
        ("driver = 'xdp'", "port[0].driver", r#"expected "dpdk" or "socket""#),
        ("device = 'eth0'", "port[0].device", "net_af_packet0,iface=eth0"),
        ("device = 'net_tap0,iface=sixteen-letters!'", "port[0].device", "1 to 15 characters"),
        ("addresses = ['198.18.0.1']", "port[0].addresses[0]", "198.18.0.1/24"),
        ("addresses = ['0.0.0.0/0']", "port[0].addresses[0]", "wildcard"),
        ("addresses = ['198.18.0.1/33']", "port[0].addresses[0]", "an IP address"),
        ("addresses = ['198.18.0.1/24', '198.18.0.1/25']", "port[0].addresses[1]", "already"),
        ("addresses = '198.18.0.1/24'", "port[0].addresses", "square brackets"),
        ("addresses = []", "port[0].addresses", "own addresses"),
        ("gateways = ['10.0.0.1']", "port[0].gateways[0]", "not on the port's link"),
        ("side = 'core'", "port[0].side", "no phone can reach"),
        ("mac = 'ff:ff:ff:ff:ff:ff'", "port[0].mac", "unicast"),
        ("neighbors = { router = '02:00:00:00:00:02' }", "port[0].neighbors.router", "IP address"),
        ("cores = [1, 1]", "workers.cores[1]", "already"),
        ("cores = []", "workers.cores", "1 to 64"),
        ("cores = [0, 1, 2, 3, 4]", "workers.cores", "at most 4 queues"),
        ("ordinary_share = nan", "workers.ordinary_share", "from 0 to 1"),
        ("port = '5060'", "sip.port", "without quotes"),
        ("port = 65536", "sip.port", "1 to 65535"),
        ("max_rate = 0", "core.max_rate", "leave the key out"),
        ("next_hops = ['198.18.0.1:5060']", "core.next_hops[0]", "the edge itself"),
        ("next_hops = ['127.0.0.1:5070']", "core.next_hops[0]", "loopback"),
        ("next_hops = ['198.18.0.256:5060']", "core.next_hops[0]", "an address, a name or a SIP URI"),
        ("next_hops = ['sip:198.18.0.2;transport=sctp']", "core.next_hops[0]", "transport=tcp"),
        ("next_hops = ['sips:198.18.0.2']", "core.next_hops[0]", "TLS is off"),
        ("ecscf = ['224.0.0.1:5060']", "emergency.ecscf[0]", "one host"),
        ("ecscf = []", "emergency.ecscf", "where emergency calls go"),
        ("country = 'UK'", "emergency.country", "\"GB\""),
        ("numbers = { 112 = 'urn:service:counseling' }", "emergency.numbers.112", "no emergency service"),
        ("numbers = { 112 = 'fire' }", "emergency.numbers.112", "\"sos.fire\""),
        ("state_dir = \"a\\u0000b\"", "state_dir", "control characters"),
        ("listen = 127.0.0.1:9060", "not TOML", "addresses go in quotes"),
        ("unmarked = “forward”", "not TOML", "curly quotes"),
    ] {
        let text = with_line(line);
        let number = text.lines().position(|it| it == line).unwrap() + 1;
        let error = read(&text).unwrap_err().to_string();
        assert!(
            error.starts_with(&format!("{key}: ")) && error.lines().next().unwrap().contains(advice),
            "{error}"
        );
        assert!(error.contains(&format!("configuration:{number}:")), "{error}");
    }
}

#[test]
fn a_mistyped_key_gets_a_suggestion() {
    for (start, line, advice) in [
        ("next_hops", "nexthop = []", "did you mean `next_hops`?"),
        ("ecscf", "ECSCF = []", "did you mean `ecscf`?"),
        ("neighbors", "neighbours = {}", "did you mean `neighbors`?"),
        ("[emergency]", "[emergncy]", "did you mean `emergency`?"),
        ("[[port]]", "[[ports]]", "did you mean `port`?"),
        ("[[port]]", "[port]", "write [[port]]"),
        ("listen", "colour = 1", "the keys here are listen"),
    ] {
        let error = read(&edited(start, line)).unwrap_err().to_string();
        assert!(error.contains(advice), "{error}");
    }
}

#[test]
fn ports_must_fit_together() {
    let second = |keys: &str| read(&format!("{EXAMPLE}[[port]]\naddresses = ['10.0.0.1/24']\n{keys}"));
    let error = |keys| second(keys).unwrap_err().to_string();
    assert!(error("driver = 'socket'").starts_with("port[1].driver: "));
    assert!(error("device = 'net_tap0,iface=sos0'").contains("a `vlan` of its own"));
    assert!(error("device = 'net_tap0,iface=sos1'\nvlan = 2").contains("alike"));
    assert_eq!(second("device = 'net_tap0,iface=sos0'\nvlan = 2").unwrap().listeners()[2].port, 1);
}

#[test]
fn an_anycast_address_that_cannot_work_is_refused_and_a_doubtful_one_gets_a_warning() {
    let with = |anycast: &str| read(&edited("side", &format!("anycast = [{anycast}]")));
    for (anycast, advice) in [
        ("'198.18.0.1'", "already"),
        ("'198.18.0.77'", "on a port's link"),
        ("'127.0.0.9'", "no router"),
        ("'fe80::1'", "no router"),
    ] {
        let error = with(anycast).unwrap_err().to_string();
        assert!(error.starts_with("port[0].anycast[0]: ") && error.contains(advice), "{error}");
    }
    let sockets = |ecscf: &str, anycast: &str| {
        let port = format!("[[port]]\naddresses = ['10.0.0.1']\nanycast = ['{anycast}']");
        read(&format!("emergency.ecscf = ['{ecscf}']\n{port}")).unwrap_err().to_string()
    };
    assert!(sockets("10.0.0.3", "2001:db8::1").contains("an IPv6 address of its own"));
    assert!(sockets("192.0.2.1", "192.0.2.1").contains("the edge itself"));

    let warnings = |anycast| with(anycast).unwrap().warnings.join("\n");
    assert!(warnings("'192.0.2.1'").contains("end with this node"));
    let both = warnings("'192.0.2.1', '2001:db8::1'");
    assert!(
        ["`namespace`", "`nodes`", "`redis`", "workers.drain"].iter().all(|it| both.contains(it)),
        "{both}"
    );
}

#[test]
fn a_hop_needs_a_port_of_its_family_on_its_side() {
    let sockets =
        "[[port]]\nside = 'access'\naddresses = ['::1']\n[[port]]\nside = 'core'\naddresses = ['127.0.0.1']";
    let with_ecscf = |ecscf| read(&format!("{sockets}\n[emergency]\necscf = ['{ecscf}']"));
    assert!(with_ecscf("[::1]:5080").unwrap_err().to_string().contains("needs an IPv6 address"));
    assert!(with_ecscf("127.0.0.1:5060").unwrap_err().to_string().contains("the edge itself"));
    assert!(with_ecscf("127.0.0.1:5080").is_ok());
}

#[test]
fn a_hop_is_an_address_a_name_or_a_uri() {
    for (written, meant) in [
        ("2001:db8::1", "[2001:db8::1]:5060"),
        ("SIP:[::ffff:192.0.2.1]:5070;Transport=TCP;lr", "192.0.2.1:5070;transport=tcp"),
        ("sips:192.0.2.1;transport=tcp", "192.0.2.1:5061;transport=tls"),
        ("192.0.2.1;transport=tls", "192.0.2.1:5061;transport=tls"),
        ("Core.Example.NET.:5070", "core.example.net:5070"),
        ("sip:core;transport=udp", "core;transport=udp"),
    ] {
        assert_eq!(written.parse::<Hop>().unwrap().to_string(), meant);
    }
    for wrong in [
        "",
        "10.0.0",
        "a..b",
        "a:0",
        "sip:bob@a",
        "sips:a;transport=udp",
        "a;transprot=tcp",
        "tcp://a",
        "tcp:a:1",
    ] {
        assert_eq!(wrong.parse::<Hop>().ok(), None, "{wrong}");
    }
}

#[test]
fn likely_mistakes_are_warnings() {
    for (text, warning) in [
        (with_line("networks = ['0.0.0.0/0']"), "trusts every sender"),
        (with_line("next_hops = []"), "no phone can register"),
        (with_line("numbers = { 110 = 'sos.polcie' }"), "did you mean \"sos.police\"?"),
        (with_line("country = 'fr'"), "\"17\" = \"sos.police\""),
        (with_line("driver = 'socket'"), "the socket driver ignores this"),
        (with_line("gateways = []").replace("198.18.0.3", "10.0.0.3"), "no route"),
        (
            format!("{EXAMPLE}[ecscf]\nlisten = 5080\ndefault_psap = '192.0.2.9'"),
            "a loopback address cannot send",
        ),
    ] {
        let warnings = read(&text).unwrap().warnings;
        assert!(warnings.first().is_some_and(|first| first.contains(warning)), "{warning}: {warnings:#?}");
    }
    let unregistered = with_line("numbers = { 110 = 'sos.country-specific.de.110', 116 = 'sos.ecall' }");
    assert_eq!(read(&unregistered).unwrap().warnings, [""; 0]);
}

#[test]
fn a_reload_takes_over_only_what_can_change() {
    let old = read(EXAMPLE).unwrap();
    let reloadable = with_line("max_rate = 7").replace("5080", "5081").replace("share = 1", "share = 0.5");
    assert_eq!(needs_restart(&old, &read(&reloadable).unwrap()), [""; 0]);

    let new = read(&reloadable.replace("port = 5060", "port = 5062").replace("sos0", "sos1")).unwrap();
    assert_eq!(needs_restart(&old, &new), ["port", "sip.port"]);
    let running = take_over(&old, new).unwrap();
    assert_eq!((running.sip.port, &running.ports), (5060, &old.ports));
    assert_eq!((running.core.max_rate, running.workers.ordinary_share), (Some(7), 0.5));
    assert_eq!(running.emergency.ecscf[0].servers[0].address.port(), 5081);
}

#[test]
fn a_reload_that_needs_a_new_address_is_refused() {
    let old = read(&with_line("addresses = ['198.18.0.1/24']")).unwrap();
    let error = take_over(&old, read(&with_line("ecscf = ['[fd00:5060::3]:5080']")).unwrap()).unwrap_err();
    assert!(
        error.to_string().contains("needs an IPv6 address (a change to port needs a restart)"),
        "{error}"
    );
}

#[test]
fn every_way_to_save_the_file_reads_the_same() {
    let text = format!("# Notruf für Köln\n{}", with_line("country = 'de'")).replace('\n', "\r\n");
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{text}");
    let windows_1252 = |text: &str| encoding_rs::WINDOWS_1252.encode(text).0.into_owned();
    let folder = tempfile::tempdir().unwrap();
    let load_bytes = |bytes: Vec<u8>| {
        std::fs::write(folder.path().join("edge.toml"), bytes).unwrap();
        load(&folder.path().join("edge.toml"))
    };
    let expected = format!("{:?}", parse(EXAMPLE, folder.path()).unwrap());
    for bytes in [
        marked.clone().into_bytes(),
        text.replace('\n', "").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        utf16(&text, u16::to_be_bytes),
        windows_1252(&text),
    ] {
        assert_eq!(format!("{:?}", load_bytes(bytes).unwrap()), expected);
    }
    let ambiguous = load_bytes(windows_1252(&with_line("state_dir = 'Köln'"))).unwrap_err();
    assert!(ambiguous.to_string().contains("save it as UTF-8"));
}

#[test]
fn deep_nesting_is_refused() {
    for text in ["a = ".to_owned() + &"[".repeat(100_000), "a.".repeat(100_000) + "a = 1"] {
        assert!(read(&text).unwrap_err().to_string().len() < 1000);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]

    #[test]
    fn a_damaged_file_is_read_or_refused_with_its_name(
        place in 0..EXAMPLE.len(),
        cut in 0..40usize,
        junk in r#"[\[\]{}"'=.,#\n\t\x00\x1b é漢0-9a-z-]{0,6}|é{200}"#,
    ) {
        let text = [&EXAMPLE[..place], &junk, EXAMPLE.get(place + cut..).unwrap_or("")].concat();
        match read(&text) {
            Ok(config) => prop_assert!(!config.listeners().is_empty() && !config.emergency.ecscf.is_empty()),
            Err(error) => {
                let error = error.to_string();
                prop_assert!(error.contains("configuration") && !error.contains('\x1b'), "{}", error);
            }
        }
    }
}
