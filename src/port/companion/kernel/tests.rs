//! The limits of the companion's thread, each at ten times its size. The test is that thread, in a namespace of
//! its own, and nobody is on the link.

use std::path::Path;

use super::*;
use crate::net::{Envelope, Mac, ethernet};
use crate::port::companion::OUTBOUND_FRAMES;
use crate::port::companion::table::{Neighbor, State};
use crate::telemetry::{Counters, DropReason};

const CONFIG: &str = r#"
    emergency.ecscf = ["10.0.0.3:5080"]
    [[port]]
    device = "net_null0"
    addresses = ["10.0.0.1/8"]
    neighbors = { "10.0.0.2" = "02:00:00:00:00:02" }"#;
const EDGE: Endpoint = Endpoint { ip: Ip::v4([10, 0, 0, 1]), port: 5060 };
const ECSCF: Ip = Ip::v4([10, 0, 0, 3]);

fn with_kernel(test: impl FnOnce(&mut Kernel<'_>, Instant)) {
    let config = crate::config::parse(CONFIG, Path::new("/")).unwrap();
    let companion = Companion::new(&config, 0, Mac([2, 0, 0, 0, 0, 1]));
    companion.running.store(true, Relaxed);
    let opened = Kernel::open(&companion).map_or_else(|error| crate::skip::skip(&error.to_string()), Some);
    let (Some(mut kernel), now) = (opened, Instant::now()) else { return };
    kernel.tick(now);
    test(&mut kernel, now);
}

fn host(number: usize) -> Ip {
    Ip::v4((0x0a01_0000 + number as u32).to_be_bytes())
}

/// The numbers of the hosts for which Linux has an entry, in order.
fn hosts_in_linux() -> Vec<usize> {
    let table = std::fs::read_to_string("/proc/thread-self/net/arp").unwrap();
    let addresses = table.lines().filter_map(|line| line.split(' ').next()?.parse().ok());
    let number = |address: std::net::Ipv4Addr| (address.to_bits() as usize).checked_sub(0x0a01_0000);
    let mut numbers: Vec<_> = addresses.filter_map(number).collect();
    numbers.sort_unstable();
    numbers
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_neighbours() {
    with_kernel(|kernel, now| {
        let answer = Some(Neighbor { mac: Mac([2, 0, 0, 0, 0, 9]), state: State::Learned });
        for ip in [ECSCF].into_iter().chain((0..163_840).map(host)) {
            kernel.neighbors.update(&mut kernel.netlink, now, ip, answer);
            assert!(kernel.neighbors.known.contains_key(&ip));
        }
        kernel.publish();
        let table = kernel.companion.table.load();
        // The E-CSCF is one of them, and the static neighbour is not.
        assert_eq!((table.neighbors.len(), hosts_in_linux().len()), (16_384 + 1, 16_384 - 1));
        assert_eq!(table.neighbors.get(&ECSCF).copied(), answer);
    });
}

#[test]
fn ten_times_the_searches_for_neighbours() {
    with_kernel(|kernel, now| {
        let counters = Counters::default();
        for number in 0..1280 + 5120 {
            let urgency = if number < 1280 { Urgency::Ordinary } else { Urgency::Emergency };
            let destination = Endpoint { ip: host(number), port: 5060 };
            let envelope = Envelope { link: ethernet::Header::default(), source: EDGE, destination, id: 0 };
            kernel.companion.send(&envelope, b"SIP/2.0 200", urgency).unwrap();
            kernel.send_datagrams(now + Duration::from_micros(number as u64));
        }
        kernel.publish();
        kernel.companion.count_losses(&counters);
        assert_eq!(counters.dropped[DropReason::NoRoute as usize].get(), 9 * (128 + 512));
        // The first ordinary searches go on, and the last for emergencies.
        assert_eq!(hosts_in_linux(), Vec::from_iter((0..128).chain(6400 - 512..6400)));
    });
}

#[test]
fn ten_times_the_path_mtus() {
    with_kernel(|kernel, now| {
        let narrowed = |kernel: &mut Kernel<'_>| {
            kernel.publish();
            kernel.companion.table.load().path_mtus.len()
        };
        (0..10 * MAX_PATH_MTUS).for_each(|number| kernel.narrow_path(now, host(number), 1300));
        kernel.narrow_path(now, ECSCF, 1400);
        assert_eq!(narrowed(kernel), MAX_PATH_MTUS + 1);
        let paths = [host(MAX_PATH_MTUS - 1), host(MAX_PATH_MTUS), ECSCF];
        assert_eq!(paths.map(|ip| kernel.companion.table.load().mtu(ip)), [1300, 1500, 1400]);

        kernel.tick(now + PATH_MTU_LIFETIME + TICK);
        assert_eq!(narrowed(kernel), 0);
    });
}

#[test]
fn ten_times_the_frames_that_the_companion_has_to_send() {
    const IN_THE_TAP: usize = 16_384;
    with_kernel(|kernel, _| {
        let (companion, socket) = (kernel.companion, UdpSocket::bind("10.0.0.1:0").unwrap());
        socket.set_nonblocking(true).unwrap();
        for number in 0..10 * (OUTBOUND_FRAMES + IN_THE_TAP) {
            // Linux may say that it has no more room.
            let _ = socket.send_to(&[*b"a number", (number as u64).to_be_bytes()].concat(), "10.0.0.2:5060");
            kernel.collect_frames();
        }
        assert_eq!(companion.outbound.len(), OUTBOUND_FRAMES);

        let mut numbers = Vec::new();
        let mut note = |_, frame: &[u8]| {
            let (start, number) = frame.split_last_chunk().unwrap();
            numbers.extend(start.ends_with(b"a number").then_some(u64::from_be_bytes(*number)));
        };
        while companion.take_frame(&mut note) {
            kernel.collect_frames();
        }
        // A few frames are ARP.
        let room = OUTBOUND_FRAMES + IN_THE_TAP;
        assert!((room - 100..2 * room).contains(&numbers.len()), "{}", numbers.len());
        assert!(numbers.iter().copied().eq(0..numbers.len() as u64), "they wait in order");
    });
}
