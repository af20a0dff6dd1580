//! The running edge as a host on a network, and as a process under an operator's hand.

pub mod lab;

use std::fs;
use std::net::{IpAddr, UdpSocket};
use std::os::unix::net::UnixDatagram;

use lab::Family::{V4, V6};
use lab::capture::Capture;
use lab::edge::Wire::{Socket, Tap, TwoTaps};
use lab::edge::{Edge, Setup, get, metric};
use lab::peer::Peer;
use lab::process::Process;
use lab::{CORE, ECSCF, EDGE, Host, Lab, PATIENCE, PHONE, wait_for, wait_until};
use nix::sys::signal::Signal;

const SOS: &str = "urn:service:sos";
const FRIEND: &str = "sip:friend@ims.example";

/// Runs `test` against an edge on each of `setups`.
fn with_edges(setups: &[Setup], programs: &[&str], more: &str, test: impl Fn(&Lab, Edge)) {
    for &setup in setups {
        let Some(lab) = Lab::new(programs) else { return };
        println!("{setup:?}");
        if let Some(edge) = Edge::start(&lab, setup, more) {
            test(&lab, edge);
        }
    }
}

#[test]
fn a_20_kb_invite_arrives_with_its_body_unchanged() {
    let setups = [Setup::new(Tap, V4, 1), Setup::new(Tap, V6, 2), Setup::new(Socket, V6, 1)];
    with_edges(&setups, &["tshark"], "", |lab, edge| {
        let (setup, capture) = (edge.setup, Capture::start());
        let (phone, ecscf) = (Peer::at(PHONE.at(setup.family)), Peer::at(ECSCF.at(setup.family)));
        let body: Vec<u8> = (0..20_000u32).map(|index| (index % 251) as u8).collect();
        // The first may leave through the kernel, before the E-CSCF's MAC is known.
        for call_id in ["first-call", "second-call"] {
            phone.send(EDGE.at(setup.family), &phone.request("INVITE", SOS, call_id, &body));
            assert!(ecscf.expect(call_id).ends_with(&[b"\r\n\r\n", &body[..]].concat()));
        }
        edge.stop();
        capture.assert_flawless(lab, setup, 2);
    });
}

#[test]
fn the_edge_answers_ping() {
    with_edges(&[Setup::new(Tap, V4, 1)], &["ping"], "", |lab, edge| {
        for family in [V4, V6] {
            lab.run(&format!("ping -c 1 -w 20 {}", EDGE.at(family).ip()));
        }
        edge.stop();
    });
}

#[test]
fn stun_tells_a_phone_its_address() {
    // The magic cookie and the transaction's id, with which the address is masked (RFC 5389 §15.2).
    const MASK: &[u8; 16] = b"\x21\x12\xa4\x42twelve bytes";

    with_edges(&[Setup::new(Tap, V4, 1), Setup::new(Socket, V4, 1)], &[], "", |_, edge| {
        for family in [V4, V6] {
            let phone = Peer::at(PHONE.at(family));
            phone.send(EDGE.at(family), &[&[0, 1, 0, 0], &MASK[..]].concat());
            let answer = phone.expect("twelve bytes");
            let unmask =
                |bytes: &[u8]| bytes.iter().zip(MASK).map(|(byte, mask)| byte ^ mask).collect::<Vec<_>>();
            let ip = match PHONE.at(family).ip() {
                IpAddr::V4(ip) => ip.octets().to_vec(),
                IpAddr::V6(ip) => ip.octets().to_vec(),
            };
            assert_eq!([&answer[..2], &answer[20..22]], [[1, 1], [0, 0x20]]);
            assert_eq!(unmask(&answer[26..28]), PHONE.port.to_be_bytes());
            assert_eq!(unmask(&answer[28..][..ip.len()]), ip);
        }
        edge.stop();
    });
}

#[test]
fn each_side_sees_only_its_own_port() {
    with_edges(&[Setup::new(TwoTaps, V4, 1)], &[], "", |_, edge| {
        let inside = |host| edge.setup.inside(host).at(V4);
        let (phone, ecscf) = (Peer::at(PHONE.at(V4)), Peer::at(inside(ECSCF)));
        phone.send(EDGE.at(V4), &phone.request("INVITE", SOS, "across", b""));
        ecscf.expect(&format!("Via: SIP/2.0/UDP {}", inside(EDGE).ip()));

        let stranger = Peer::at(inside(Host { port: 6000, ..CORE }));
        stranger.send(inside(EDGE), &stranger.request("INVITE", FRIEND, "astray", b""));
        wait_until("the stranger to be refused", || metric("sosedge_dropped_total", "wrong_side") == 1);
        edge.stop();
    });
}

#[test]
fn a_flood_leaves_no_buffer_and_no_memory_behind() {
    const ROUND: u64 = 20_000;
    const LEEWAY_KIB: u64 = 2048;

    with_edges(&[Setup::new(Tap, V4, 1), Setup::new(Socket, V4, 1)], &[], "max_rate = 500\n", |_, edge| {
        let (phone, ecscf, _core) = (Peer::at(PHONE.at(V4)), Peer::at(ECSCF.at(V4)), Peer::at(CORE.at(V4)));
        let taken =
            || metric("sosedge_rx_packets_total", "") + metric("sosedge_port_missed_packets_total", "");
        let flood = |round: u8| {
            let before = taken();
            let sources: Vec<_> = (0..100).map(|_| Peer::at(Host { port: 0, ..PHONE }.at(V4))).collect();
            for (number, source) in (0..ROUND).zip(sources.iter().cycle()) {
                // Every fourth is in two fragments.
                let body = vec![b'x'; if number % 4 == 0 { 2000 } else { 600 }];
                source.send(
                    EDGE.at(V4),
                    &source.request("INVITE", FRIEND, &format!("{round}-{number}"), &body),
                );
            }
            wait_until("the flood to be read", || taken() >= before + ROUND);
            let call_id = format!("help-{round}");
            phone.send(EDGE.at(V4), &phone.request("INVITE", SOS, &call_id, b""));
            ecscf.expect(&call_id);
            edge.process.resident_kib()
        };
        // The first rounds touch the pages of the fixed tables.
        let [_, _, warm, _, _, last] = [0, 1, 2, 3, 4, 5].map(flood);
        println!("resident: {warm} KiB, then {last} KiB");
        assert!(last <= warm + LEEWAY_KIB && last < 512 << 10);
        assert!(metric("sosedge_dropped_total", "\"shed\"") > 0);
        edge.stop();
    });
}

#[test]
fn sighup_applies_a_good_file_and_survives_a_bad_one() {
    with_edges(&[Setup::new(Socket, V4, 1)], &[], "", |lab, mut edge| {
        let moved = Host { port: 5081, ..ECSCF };
        let (phone, ecscf) = (Peer::at(PHONE.at(V4)), Peer::at(moved.at(V4)));
        let good = edge.setup.config().replace(&ECSCF.at(V4).to_string(), &moved.at(V4).to_string());
        let files = [
            (good.clone(), "reloaded"),
            (good.replace("ecscf", "ecsfc"), "ecsfc"),
            (good + "[sip]\nport = 5999\n", "sip.port"),
        ];
        for (file, said) in files {
            fs::write(lab.path("edge.toml"), file).unwrap();
            edge.process.signal(Signal::SIGHUP);
            edge.process.wait_for_output(said);
            wait_for("a call to reach the new E-CSCF at the old port", || {
                phone.send(EDGE.at(V4), &phone.request("INVITE", SOS, said, b""));
                ecscf.look_for(said)
            });
        }
        edge.stop();
    });
}

#[test]
fn systemd_hears_of_readiness_health_and_the_end() {
    let Some(lab) = Lab::new(&[]) else { return };
    lab.attach("lo", &[EDGE]);
    fs::write(lab.path("edge.toml"), Setup::new(Socket, V4, 1).config()).unwrap();
    let systemd = UnixDatagram::bind(lab.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let script =
        r#"WATCHDOG_PID=$$ WATCHDOG_USEC=900000 NOTIFY_SOCKET=$PWD/notify exec "$0" run --config edge.toml"#;
    let mut edge = Process::start(&lab, "edge", "sh", &["-c", script, env!("CARGO_BIN_EXE_sosedge")]);
    let hear = |state: &str| {
        let mut message = [0; 256];
        wait_until(state, || {
            let len = systemd.recv(&mut message).unwrap();
            message[..len].starts_with(state.as_bytes())
        });
    };
    hear("READY=1");
    assert!(get("/readyz").unwrap().contains(" 200 "));
    hear("WATCHDOG=1");
    edge.signal(Signal::SIGINT);
    hear("STOPPING=1");
    assert_eq!(edge.exit_code(), Some(0));
}

#[test]
fn a_start_that_fails_names_its_remedy() {
    let Some(lab) = Lab::new(&[]) else { return };
    lab.attach("lo", &[EDGE]);
    let _taken = UdpSocket::bind(EDGE.at(V4)).unwrap();
    let socket = Setup::new(Socket, V4, 1).config();
    let device = |device| Setup::new(Tap, V4, 1).config().replace("net_tap0,iface=sos0", device);
    let mut cases = vec![
        (socket.replace("next_hops", "next_hop"), 2, "next_hops"),
        (socket.replace("198.18.0.1", "198.19.0.1"), 1, "an address that this host has"),
        (socket.replace("cores = [", "cores = [1000, "), 1, "workers.cores"),
        (socket, 1, "choose another sip.port"),
    ];
    if cfg!(feature = "dpdk") {
        cases.extend([
            (device("ffff:ff:1f.7"), 1, "dpdk-devbind.py"),
            (device("net_af_packet0,iface=absent0"), 1, "ip link"),
            (device("net_pcap0,rx_pcap=absent.pcap"), 1, "absent.pcap"),
            (device("net_nonesuch0"), 1, "librte-net-nonesuch"),
        ]);
    } else {
        cases.push((device("net_tap0"), 2, "socket"));
    }
    for (config, code, remedy) in cases {
        let mut edge = Edge::launch(&lab, &config);
        assert_eq!(edge.exit_code(), Some(code), "{config}");
        let output = edge.output();
        assert!(output.rsplit_once("error: ").is_some_and(|(_, error)| error.contains(remedy)), "{remedy}");
    }
}
