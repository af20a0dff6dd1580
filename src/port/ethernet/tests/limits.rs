//! The limits of the stack below SIP, each at ten times its size.

use super::fragments::{flood, fragment};
use super::*;

#[test]
fn ten_times_the_fragments_of_a_datagram_or_its_extension_headers() {
    let mut rig = Rig::new("");
    assert_eq!(rig.receive((0..1280).map(|index| fragment(8 * index, 8, index < 1279))), []);
    assert!(rig.dropped(DropReason::BadFragment) > 1280 - 129);

    const DESTINATION_OPTIONS: u8 = 60;
    let mut frame = frames(&from(PHONE6), SOS, 1500).remove(0);
    let (length, next_header, payload) = (18, 20, 54);
    for _ in 0..80 {
        let extension =
            [std::mem::replace(&mut frame[next_header], DESTINATION_OPTIONS), 0, 0, 0, 0, 0, 0, 0];
        frame.splice(payload..payload, extension);
    }
    let len = (frame.len() - payload) as u16;
    frame[length..][..2].copy_from_slice(&len.to_be_bytes());
    assert_eq!((rig.receive([frame]), rig.dropped(DropReason::BadPacket)), (vec![], 1));
    rig.assert_balanced(0);
}

#[test]
fn ten_times_the_rooms_for_fragments() {
    type Frames = Box<dyn Iterator<Item = Vec<u8>>>;
    let from_core = |id| frames(&Envelope { id, ..from(ECSCF) }, &message(CALL, 2000), 1500).remove(0);
    let floods: [(Frames, usize); 4] = [
        (Box::new(flood(SOS, u32::MAX, &[0])), 8192),
        (Box::new(flood(CALL, u32::MAX, &[1])), 8192),
        (Box::new(flood(CALL, u32::MAX, &[0])), 2048),
        (Box::new((0..).map(from_core)), 2048),
    ];
    for (flood, places) in floods {
        let (mut rig, invite) = (Rig::new(""), message(SOS, 2000));
        assert_eq!(rig.receive(flood.take(10 * places)), []);
        assert!(rig.dropped(DropReason::FragmentEvicted) >= 9 * places as u64);
        assert_eq!(rig.receive(frames(&from(PHONE), &invite, 1500)), [seen(PHONE, &invite)]);
        rig.assert_balanced(1);
    }
}

#[test]
fn ten_times_the_callers_on_foreign_vlans() {
    let (mut rig, mut call) = (Rig::new(NEIGHBORS), from(PHONE));
    call.link.vlan = Vlan::single(Some(77));
    for number in 0..163_840u32 {
        call.source.ip = Ip::v4((0x0a00_0000 + number).to_be_bytes());
        assert_eq!(rig.receive(frames(&call, SOS, 1500)).len(), 1);
        let answer = rig.send(Flow::udp(0, call.source), SOS).unwrap().remove(0);
        assert_eq!(ethernet::Frame::parse(&answer).unwrap().header.vlan, call.link.vlan);
    }
}
