//! Whole datagrams, in and out.

use std::collections::HashSet;

use proptest::prelude::*;

use super::*;
use crate::net::{ip, udp};

const CORE_PORT: &str = r#"
    [[port]]
    device = "net_null0"
    vlan = 20
    addresses = ["192.0.2.1/24"]
    neighbors = { "192.0.2.9" = "02:00:00:00:00:09" }"#;

fn frame(envelope: Envelope) -> Vec<u8> {
    envelope.whole(SOS).to_vec()
}

fn tagged(mut envelope: Envelope, vlan: u16) -> Envelope {
    envelope.link.vlan = Vlan::single(Some(vlan));
    envelope
}

fn link(frame: &[u8]) -> ethernet::Header {
    ethernet::Frame::parse(frame).unwrap().header
}

fn packet(frame: &[u8]) -> ip::Packet<'_> {
    ip::Packet::parse(&ethernet::Frame::parse(frame).unwrap()).unwrap()
}

#[test]
fn both_families_reach_their_listeners_without_their_padding() {
    let padded = [frame(from(PHONE)), vec![0xee; 9]].concat();
    assert_eq!(Rig::new("").receive([padded, frame(from(PHONE6))]), [seen(PHONE, SOS), seen(PHONE6, SOS)]);
}

#[test]
fn the_udp_checksum_is_left_to_the_pipeline_unless_the_nic_vouches_for_it() {
    let mut rig = Rig::new("");
    let mut damaged = frame(from(PHONE));
    *damaged.last_mut().unwrap() ^= 1;
    assert!(!rig.receive([damaged.clone()])[0].intact);
    rig.nic().offloads = true;
    assert!(rig.receive([damaged])[0].intact);
}

#[test]
fn sources_that_cannot_be_answered_are_refused() {
    let mut rig = Rig::new("");
    let ipv4 =
        ["0.0.0.0:1", "127.0.0.1:1", "224.0.0.1:1", "255.255.255.255:1", "198.18.255.255:1", "198.18.0.1:1"];
    let others = ["[::]:1", "[::1]:1", "[ff02::1]:1", "[fd00:5060::1]:1", "203.0.113.7:0"];
    assert_eq!(rig.receive(ipv4.into_iter().chain(others).map(from).map(frame)), []);
    assert_eq!(rig.dropped(DropReason::BadSource), 11);
}

#[test]
fn other_addresses_and_ports_are_not_ours() {
    let mut rig = Rig::new("");
    let to = |destination| frame(Envelope { destination: endpoint(destination), ..from(PHONE) });
    assert_eq!(rig.receive([to("198.18.0.9:5060"), to("198.18.0.1:53")]), []);
    assert_eq!(rig.dropped(DropReason::NotForUs), 2);
}

#[test]
fn two_ports_share_a_device_by_their_vlans() {
    let mut rig = Rig::new(CORE_PORT);
    let to_core_port = Envelope { destination: endpoint("192.0.2.1:5060"), ..from("192.0.2.9:5060") };
    let flow = Flow::udp(2, to_core_port.source);
    assert_eq!(rig.receive([frame(tagged(to_core_port, 20))]), [Seen { flow, ..seen(PHONE, SOS) }]);
    assert_eq!(link(&rig.send(flow, SOS).unwrap()[0]).vlan, Vlan::single(Some(20)));

    let strays = [to_core_port, tagged(to_core_port, 21), tagged(from(PHONE), 20)];
    assert_eq!(rig.receive(strays.map(frame)), []);
    assert_eq!(rig.dropped(DropReason::NotForUs), 3);
}

#[test]
fn any_worker_answers_on_a_foreign_vlan_until_the_caller_leaves_it() {
    let mut rig = Rig::new(NEIGHBORS);
    let mut other = rig.network.port(vec![MemoryNic::default()], Arc::default());
    let mut answer = || {
        other.send(flow(PHONE), SOS, Urgency::Emergency).unwrap();
        link(&other.nics[0].sent.pop().unwrap().0)
    };
    let mut call = tagged(from(PHONE), 77);
    call.link.source = Mac([2, 0, 0, 0, 0, 77]);
    assert_eq!(rig.receive([frame(call)]), [Seen { foreign_vlan: true, ..seen(PHONE, SOS) }]);
    assert_eq!(answer(), ethernet::Header { destination: call.link.source, source: OUR_MAC, ..call.link });

    rig.receive([frame(from(PHONE))]);
    assert_eq!(answer(), ethernet::Header { destination: ROUTER_MAC, source: OUR_MAC, vlan: Vlan::NONE });
}

#[test]
fn a_foreign_vlan_cannot_draw_the_cores_traffic() {
    let mut rig = Rig::new(NEIGHBORS);
    assert!(rig.receive([frame(tagged(from("198.18.0.2:5070"), 77))])[0].foreign_vlan);
    assert_eq!(link(&rig.send(flow("198.18.0.2:5070"), SOS).unwrap()[0]).vlan, Vlan::NONE);
}

#[test]
fn static_neighbours_need_no_companion() {
    let mut rig = Rig::new(NEIGHBORS);
    for phone in [PHONE, PHONE6] {
        let sent = rig.send(flow(phone), SOS).unwrap().concat();
        assert_eq!((link(&sent).source, link(&sent).destination), (OUR_MAC, ROUTER_MAC));
        let datagram = udp::Datagram::parse(&packet(&sent)).unwrap();
        assert_eq!((datagram.source, datagram.destination), (from(phone).destination, endpoint(phone)));
        assert!(datagram.payload == SOS && datagram.unverified.unwrap().with(SOS).is_valid());
    }
    assert_eq!(rig.send(flow(ECSCF), SOS), Err(DropReason::NoRoute));
    assert_eq!(rig.send(flow("224.0.0.1:5060"), SOS), Err(DropReason::NoRoute));
    assert_eq!(rig.send(Flow { listener: 0, ..flow(PHONE6) }, SOS), Err(DropReason::NoRoute));
}

#[test]
fn only_whole_datagrams_are_left_to_checksum_offload() {
    let mut rig = Rig::new(&format!("vlan = 5\n{NEIGHBORS}"));
    rig.nic().offloads = true;
    for len in [1452, 1453] {
        rig.port.send(flow(PHONE6), &message(SOS, len), Urgency::Emergency).unwrap();
    }
    let offloads: Vec<_> = rig.nic().sent.iter().map(|(_, offload)| *offload).collect();
    assert_eq!(offloads, [Some(Offload { l2_len: 18, l3_len: 40, ipv6: true }), None, None]);
}

#[test]
fn long_datagrams_leave_within_the_mtu_and_with_scattered_ids() {
    let mut rig = Rig::new(&format!("mtu = 1280\n{NEIGHBORS}"));
    for (phone, longest) in [(PHONE, 65_507), (PHONE6, 65_527)] {
        let sent = rig.send(flow(phone), &message(SOS, longest)).unwrap();
        assert!(sent.iter().all(|frame| frame.len() <= 1280 + ethernet::HEADER_LEN));
        assert_eq!(sent.iter().map(|frame| packet(frame).payload.len()).sum::<usize>(), longest + 8);
        assert_eq!(rig.send(flow(phone), &message(SOS, longest + 1)), Err(DropReason::TooLarge));

        let mut id = || packet(&rig.send(flow(phone), &[0; 2000]).unwrap()[0]).header.part.id;
        let steps: HashSet<_> = (0..100).map(|_| id().wrapping_sub(id())).collect();
        assert!(steps.len() > 90);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(8))]

    #[test]
    fn every_damaged_frame_is_counted_once(damage in prop::collection::vec(any::<(u8, u8, u8)>(), 3000)) {
        let mut rig = Rig::new("");
        let samples = [from(PHONE), from(PHONE6), tagged(from(PHONE6), 9)];
        let samples = samples.map(|it| [frames(&it, SOS, 1500), frames(&it, &[7; 99], 100)].concat()).concat();
        let delivered = rig.receive(damage.into_iter().map(|(sample, place, value)| {
            let mut frame = samples[usize::from(sample) % samples.len()].clone();
            match frame.get_mut(usize::from(place % 128)) {
                Some(byte) => *byte = value,
                None => frame.truncate(value.into()),
            }
            frame
        }));
        rig.assert_balanced(delivered.len() as u64);
    }
}
