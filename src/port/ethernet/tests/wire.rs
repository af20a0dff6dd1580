//! The companion, facing Linux: each test's thread enters a namespace of its own and is the router there.

mod anycast;
mod tcp;

use std::net::UdpSocket;
use std::process::Command;
use std::time::Instant;

use etherparse::{ArpHardwareId, ArpOperation, ArpPacket, EtherType, PacketBuilder};
use nix::sched::{CloneFlags, unshare};
use socket2::{Domain, Protocol, Socket, Type};
use tun_rs::{DeviceBuilder, Layer, SyncDevice};

use super::*;
use crate::net::{Ip, arp, esp};
use crate::time::{Clock, Monotonic};

struct Lab {
    rig: Rig,
    pipeline: Arc<Pipeline>,
    tap: SyncDevice,
    /// The tag that a switch between the edge and the router adds and removes.
    vlan: Vlan,
    clock: Monotonic,
    seen: Vec<Seen>,
    /// Everything that the edge has sent.
    sent: Vec<Vec<u8>>,
}

fn ip(arguments: &str) -> String {
    let output = Command::new("ip").args(arguments.split(' ')).output().unwrap();
    assert!(output.status.success(), "ip {arguments}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn bind(address: &str) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

fn retag(bytes: &[u8], from: Vlan, to: Vlan) -> Vec<u8> {
    let mut frame = ethernet::Frame::parse(bytes).unwrap();
    assert_eq!(std::mem::replace(&mut frame.header.vlan, to), from);
    let mut bytes = vec![0; frame.wire_len()];
    frame.emit(&mut bytes);
    bytes
}

impl Lab {
    fn new(more: &str) -> Option<Self> {
        let tap = unshare(CloneFlags::CLONE_NEWNET).map_err(Into::into).and_then(|()| {
            Command::new("ip").arg("-V").output()?;
            DeviceBuilder::new().name("wire").layer(Layer::L2).mac_addr(ROUTER_MAC.0).mtu(1500).build_sync()
        });
        let tap = tap.map_or_else(
            |error| crate::skip::skip(&format!("this needs root, a tap and `ip`: {error}")),
            Some,
        )?;
        tap.set_nonblocking(true).unwrap();
        ip("link set lo up");
        for address in ["198.18.0.2/24", "198.18.0.3/24", "203.0.113.7/32"] {
            ip(&format!("address add {address} dev wire"));
        }
        for address in ["fd00:5060::2/64", "fd00:5060::9/64", "2001:db8::7/128"] {
            ip(&format!("address add {address} dev wire nodad"));
        }
        let (config, pipeline) = (config(more), Arc::<Pipeline>::default());
        let network = Network::start(&config, &[Attachment { nic: 0, mac: OUR_MAC }], pipeline.clone());
        assert_eq!(network.threads.len(), 1, "the companion did not start");
        let (vlan, clock) = (Vlan::single(config.ports[0].vlan), Monotonic::start());
        Some(Self { rig: Rig::over(network), pipeline, tap, vlan, clock, seen: Vec::new(), sent: Vec::new() })
    }

    /// Carries frames both ways until `done`.
    #[track_caller]
    fn until(&mut self, mut done: impl FnMut(&mut Self) -> bool) {
        let (deadline, mut buffer) = (Instant::now() + Duration::from_secs(20), [0; 2048]);
        while !done(self) {
            assert!(Instant::now() < deadline, "{:?}", self.rig.counters);
            while let Ok(len) = self.tap.recv(&mut buffer) {
                self.rig.nic().arriving.push_back(retag(&buffer[..len], Vlan::NONE, self.vlan));
            }
            self.rig.now = self.clock.now();
            self.seen.extend(self.rig.receive([]));
            for (frame, _) in std::mem::take(&mut self.rig.nic().sent) {
                self.tap.send(&retag(&frame, self.vlan, Vlan::NONE)).unwrap();
                self.sent.push(frame);
            }
            self.rig.port.rest(Duration::from_micros(500));
        }
    }

    fn mac_for(&mut self, remote: &str) -> Option<Mac> {
        self.rig.network.interfaces[0].tables.load().next_hop(endpoint(remote).ip)?.mac
    }

    /// Sends an emergency message once, and waits for it at `remote`, calling `meanwhile` at each turn.
    #[track_caller]
    fn deliver_amid(&mut self, remote: &str, payload: &[u8], mut meanwhile: impl FnMut(&mut Self)) {
        let (socket, mut buffer) = (bind(remote), vec![0; 65_536]);
        self.rig.port.send(flow(remote), payload, Urgency::Emergency).unwrap();
        self.until(|lab| {
            meanwhile(lab);
            socket.peek(&mut []).is_ok()
        });
        let (len, source) = socket.recv_from(&mut buffer).unwrap();
        assert!(&buffer[..len] == payload && Endpoint::from(source) == from(remote).destination);
    }

    #[track_caller]
    fn deliver(&mut self, remote: &str, payload: &[u8]) {
        self.deliver_amid(remote, payload, |_| ());
    }
}

#[test]
fn linux_finds_and_pings_the_edge_and_both_exchange_long_datagrams() {
    for more in ["", "vlan = 30"] {
        let Some(mut lab) = Lab::new(more) else { return };
        let invite = message(SOS, 20_000);
        for (phone, domain, protocol, echo, reply) in [
            (PHONE, Domain::IPV4, Protocol::ICMPV4, [8, 0, 0xf7, 0xff, 0, 0, 0, 0], (20, 0)),
            (PHONE6, Domain::IPV6, Protocol::ICMPV6, [128, 0, 0, 0, 0, 0, 0, 0], (0, 129)),
        ] {
            let edge = SocketAddr::from(from(phone).destination);
            let raw = UdpSocket::from(Socket::new(domain, Type::RAW.nonblocking(), Some(protocol)).unwrap());
            raw.send_to(&echo, (edge.ip(), 0)).unwrap();
            let mut answer = [0xff; 64];
            lab.until(|_| raw.recv(&mut answer).is_ok() && answer[reply.0] == reply.1);

            bind(phone).send_to(&invite, edge).unwrap();
            lab.until(|lab| lab.seen.contains(&seen(phone, &invite)));
            lab.deliver(phone, &invite);
        }
        assert!(!ip("-brief address").contains("198.18.0.1/"), "the host is untouched");
    }
}

#[test]
fn esp_for_an_unknown_neighbour_goes_through_the_kernel() {
    let Some(mut lab) = Lab::new("") else { return };
    ip("address add 198.18.0.9/24 dev wire");
    for (phone, domain) in [("198.18.0.9:6000", Domain::IPV4), ("[fd00:5060::9]:6000", Domain::IPV6)] {
        let (set, invite) = (lab.rig.establish(phone), message(SOS, 3000));
        let raw =
            Socket::new(domain, Type::RAW.nonblocking(), Some(i32::from(esp::PROTOCOL).into())).unwrap();
        let (raw, mut packet) = (UdpSocket::from(raw), [0; 4000]);
        lab.rig.port.send(set.flow, &invite, Urgency::Emergency).unwrap();
        lab.until(|_| raw.peek(&mut []).is_ok());
        let (start, end) = (if domain == Domain::IPV4 { 20 } else { 0 }, raw.recv(&mut packet).unwrap());
        assert!(set.keys.open(&mut packet[start..end]).unwrap().1.ends_with(&invite));
    }
    assert_eq!(lab.rig.counters.via_kernel.get(), 2);
}

#[test]
fn gateways_and_the_core_are_resolved_before_any_call_also_after_a_reload() {
    let Some(mut lab) = Lab::new("") else { return };
    lab.until(|lab| [ECSCF, PHONE, PHONE6].iter().all(|remote| lab.mac_for(remote) == Some(ROUTER_MAC)));
    let (mut config, new) = (config(""), "[fd00:5060::9]:5080");
    config.emergency.ecscf = vec![new.parse().unwrap()];
    lab.rig.network.reload(&config);
    lab.until(|lab| lab.mac_for(new).is_some());
    [ECSCF, PHONE, PHONE6, new].iter().for_each(|remote| lab.deliver(remote, SOS));
    assert_eq!(lab.rig.counters.via_kernel.get(), 0);
}

#[test]
fn the_first_datagram_to_an_unknown_neighbour_goes_through_the_kernel() {
    let Some(mut lab) = Lab::new("") else { return };
    ip("address add 198.18.0.9/24 dev wire");
    for remote in ["198.18.0.9:5060", "[fd00:5060::9]:5060"] {
        lab.deliver(remote, &message(SOS, 20_000));
        lab.until(|lab| lab.mac_for(remote).is_some());
        lab.deliver(remote, SOS);
    }
    assert_eq!(lab.rig.counters.via_kernel.get(), 2);
}

#[test]
fn answers_to_addresses_that_nobody_has_leave_room_for_an_emergency() {
    for urgency in [Urgency::Ordinary, Urgency::Emergency] {
        let Some(mut lab) = Lab::new("") else { return };
        ip("address add 198.18.0.9/24 dev wire");
        let (mut absent, mut refused) = (0..0u64, 0);
        let mut flood = |lab: &mut Lab| {
            absent = absent.end..absent.end + if urgency == Urgency::Ordinary { 100 } else { 2 };
            for host in absent.clone() {
                let ip = Ip::v6((0xfd00_5060 << 96 | 1 << 32 | u128::from(host)).to_be_bytes());
                let flow = Flow::udp(1, Endpoint { ip, port: 5060 });
                refused += u64::from(lab.rig.port.send(flow, b"SIP/2.0 503", urgency).is_err());
            }
            absent.end
        };
        lab.until(|lab| flood(lab) > 2000);
        lab.deliver_amid("198.18.0.9:5060", SOS, |lab| _ = flood(lab));
        let unaccounted = absent.end - refused;
        lab.until(|lab| lab.rig.dropped(DropReason::NoRoute) == unaccounted);
    }
}

#[test]
fn floods_of_arp_and_ping_do_not_cut_off_the_ecscf() {
    let Some(mut lab) = Lab::new("") else { return };
    let start = || PacketBuilder::ethernet2([2, 0, 0, 0, 0, 66], OUR_MAC.0);
    let mut sources = (0x100..0xff00u16).cycle().map(|host| [198, 18, (host >> 8) as u8, host as u8]);
    let mut flood = |lab: &mut Lab| {
        for source in sources.by_ref().take(50) {
            for operation in [ArpOperation::REQUEST, ArpOperation::REPLY] {
                let (kind, mac, mut frame) = (ArpHardwareId::ETHERNET, [2, 0, 0, 0, 0, 66], Vec::new());
                let arp = ArpPacket::new(
                    kind,
                    EtherType::IPV4,
                    operation,
                    &mac,
                    &source,
                    &[0; 6],
                    &[198, 18, 0, 1],
                );
                start().arp(arp.unwrap()).write(&mut frame).unwrap();
                lab.rig.nic().arriving.push_back(frame);
            }
            for source in [source, [198, 18, 0, 4]] {
                let mut frame = Vec::new();
                start()
                    .ipv4(source, [198, 18, 0, 1], 64)
                    .icmpv4_echo_request(1, 1)
                    .write(&mut frame, &[])
                    .unwrap();
                lab.rig.nic().arriving.push_back(frame);
            }
        }
    };
    lab.until(|lab| {
        flood(lab);
        lab.rig.dropped(DropReason::CompanionLimit) > 20_000
    });
    let (mut config, new) = (config(""), "198.18.0.4:5080");
    config.emergency.ecscf = vec![new.parse().unwrap()];
    lab.rig.network.reload(&config);
    ip("address add 198.18.0.4/24 dev wire");
    lab.deliver_amid(new, SOS, &mut flood);
}

#[test]
fn a_closed_port_is_reported() {
    let Some(mut lab) = Lab::new("") else { return };
    for remote in [ECSCF, PHONE6] {
        lab.rig.port.send(flow(remote), SOS, Urgency::Emergency).unwrap();
        lab.until(|lab| lab.pipeline.unreachable.lock().unwrap().contains(&endpoint(remote)));
    }
}

#[test]
fn a_narrow_path_is_honoured() {
    let Some(mut lab) = Lab::new("") else { return };
    ip("link add narrow mtu 1300 up type veth peer name far");
    ip("link set far up");
    ip("route add 2001:db8:1::/64 dev narrow");
    std::fs::write("/proc/sys/net/ipv6/conf/all/forwarding", "1").unwrap();
    let remote = flow("[2001:db8:1::1]:5060");
    lab.until(|lab| {
        lab.rig.port.send(remote, &[0; 1400], Urgency::Emergency).unwrap();
        lab.rig.network.interfaces[0].tables.load().mtu(remote.remote.ip) == 1300
            && lab.mac_for(PHONE6).is_some()
    });
    lab.rig.nic().sent.clear();
    assert_eq!(lab.rig.send(remote, &[0; 1400]).unwrap().len(), 2);
}

#[test]
fn a_named_namespace_takes_routes_from_outside_and_lasts() {
    struct Name(String);
    impl Drop for Name {
        fn drop(&mut self) {
            let _ = Command::new("ip").args(["netns", "delete", &self.0]).output();
        }
    }
    let name = Name(format!("sosedge-test-{}", std::process::id()));
    let more =
        format!("namespace = \"{}\"\nneighbors = {{ \"198.18.0.8\" = \"02:00:00:00:00:08\" }}", name.0);
    let inside = |arguments: &str| ip(&format!("-netns {} {arguments}", name.0));
    for round in 0..2 {
        let Some(mut lab) = Lab::new(&more) else { return };
        assert_eq!(inside("address show lo").contains("192.0.2.77"), round == 1);
        inside("address replace 192.0.2.77/32 dev lo");
        inside("route add 203.0.113.0/24 via 198.18.0.8");
        lab.until(|lab| lab.mac_for(PHONE) == Some(Mac([2, 0, 0, 0, 0, 8])));
        inside("route replace blackhole 203.0.113.0/24");
        lab.until(|lab| lab.rig.port.send(flow(PHONE), SOS, Urgency::Ordinary) == Err(DropReason::NoRoute));
        inside("route delete 203.0.113.0/24");
        lab.until(|lab| lab.mac_for(PHONE) == Some(ROUTER_MAC));

        // A neighbour in use is checked on, though the kernel sees none of its traffic.
        let phone = "198.18.0.9:5060";
        ip("address add 198.18.0.9/24 dev wire");
        lab.deliver(phone, SOS);
        inside("ntable change name arp_cache dev port0 delay_probe 10");
        inside("neighbour replace 198.18.0.9 dev port0 lladdr 02:00:00:00:00:02 nud stale");
        lab.sent.clear();
        let asks = |frame: &Vec<u8>| {
            let arp = arp::Packet::parse(ethernet::Frame::parse(frame).unwrap().payload);
            arp.is_ok_and(|arp| arp.is_request && arp.target == endpoint(phone).ip)
        };
        let _listening = bind(phone);
        lab.until(|lab| {
            lab.rig.port.send(flow(phone), SOS, Urgency::Ordinary).unwrap();
            lab.sent.drain(..).any(|frame| asks(&frame))
        });
    }
}
