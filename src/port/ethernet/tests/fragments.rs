//! Reassembly, alone and under floods.

use proptest::prelude::*;

use super::*;
use crate::net::{Ip, ip};

/// 300,000 packets a second.
const FLOOD_PER_MILLISECOND: usize = 300;

pub fn fragment(offset: u16, len: usize, more: bool) -> Vec<u8> {
    let Envelope { link, source, destination, id } = from(PHONE);
    let part = ip::Part { id, offset, more };
    let header = ip::Header { source: source.ip, destination: destination.ip, protocol: ip::UDP, part };
    let mut frame = vec![0; link.wire_len() + header.wire_len() + len];
    header.emit(&link, len, &mut frame);
    frame
}

/// Two-fragment messages that begin with `start`, from so many `sources`. Only the `parts` named are sent.
pub fn flood(start: &[u8], sources: u32, parts: &'static [usize]) -> impl Iterator<Item = Vec<u8>> + use<> {
    let (payload, template) = (message(start, 2000), from(PHONE));
    (0..).flat_map(move |id: u32| {
        let source = Endpoint { ip: Ip::v4((0x0a00_0000 + id % sources).to_be_bytes()), port: 5060 };
        let mut both = frames(&Envelope { source, id, ..template }, &payload, 1500);
        parts.iter().map(move |&part| std::mem::take(&mut both[part]))
    })
}

impl Rig {
    /// Returns how many datagrams the flood completed.
    fn endure(&mut self, flood: &mut impl Iterator<Item = Vec<u8>>, millis: usize) -> u64 {
        let mut millisecond = || {
            self.now += Duration::from_millis(1);
            self.receive(flood.take(FLOOD_PER_MILLISECOND)).len() as u64
        };
        (0..millis).map(|_| millisecond()).sum()
    }
}

/// Sends `frames` through a flood that has filled its room, `gap` milliseconds apart.
fn gets_through(mut flood: impl Iterator<Item = Vec<u8>>, frames: Vec<Vec<u8>>, gap: usize) -> Vec<Seen> {
    let mut rig = Rig::new("");
    let (mut of_flood, mut arrived) = (rig.endure(&mut flood, 40), Vec::new());
    for frame in frames {
        of_flood += rig.endure(&mut flood, gap);
        arrived.extend(rig.receive([frame]));
    }
    rig.assert_balanced(of_flood + arrived.len() as u64);
    arrived
}

fn reversed(mut frames: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    frames.reverse();
    frames
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn fragments_join_in_any_order(
        (phone, payload, shuffled) in (prop_oneof![Just(PHONE), Just(PHONE6)], 9000..=65_507usize, 576..9000usize)
            .prop_flat_map(|(phone, len, mtu)| {
                let payload = message(CALL, len);
                let frames = frames(&from(phone), &payload, mtu);
                (Just(phone), Just(payload), Just(frames).prop_shuffle())
            }),
    ) {
        prop_assert!(Rig::new("").receive(shuffled) == [seen(phone, &payload)]);
    }
}

#[test]
fn a_burst_can_complete_nothing_but_the_longest_datagrams() {
    let (mut rig, payload) = (Rig::new(""), message(SOS, 65_527));
    let mut lasts = Vec::new();
    for id in 0..BURST as u32 {
        let mut frames = frames(&Envelope { id, ..from(PHONE6) }, &payload, 1500);
        lasts.extend(frames.pop());
        assert_eq!(rig.receive(frames), []);
    }
    assert_eq!(rig.receive(lasts).iter().filter(|it| **it == seen(PHONE6, &payload)).count(), BURST);
}

#[test]
fn a_cancel_does_not_overtake_its_fragmented_invite() {
    let invite = message(SOS, 3000);
    let frames = [frames(&from(PHONE), &invite, 1500), frames(&from(PHONE), b"CANCEL", 1500)].concat();
    assert_eq!(Rig::new("").receive(frames), [seen(PHONE, &invite), seen(PHONE, b"CANCEL")]);
}

#[test]
fn a_duplicate_does_no_harm() {
    let (mut rig, invite) = (Rig::new(""), message(SOS, 4000));
    let frames = frames(&from(PHONE), &invite, 1500);
    assert_eq!(rig.receive([0, 0, 1, 2].map(|index| frames[index].clone())), [seen(PHONE, &invite)]);
    assert_eq!(rig.dropped(DropReason::DuplicateFragment), 1);
}

#[test]
fn inconsistent_fragments_end_their_datagram() {
    let too_many: Vec<_> = (0..129).map(|index| (8 * index, 8, true)).collect();
    for (why, fragments) in [
        ("overlap", &[(0, 16, true), (8, 16, false)][..]),
        ("within another", &[(0, 32, true), (8, 8, true)]),
        ("past the last", &[(8, 8, false), (16, 8, true)]),
        ("a last before another", &[(32, 8, true), (8, 8, false)]),
        ("two lasts", &[(32, 8, false), (8, 8, false)]),
        ("too long", &[(65_528, 8, false)]),
        ("no multiple of eight", &[(0, 12, true)]),
        ("empty", &[(8, 0, true)]),
        ("too many", &too_many),
    ] {
        let mut rig = Rig::new("");
        assert_eq!(rig.receive(fragments.iter().map(|&(offset, len, more)| fragment(offset, len, more))), []);
        assert_eq!(rig.dropped(DropReason::BadFragment), fragments.len() as u64, "{why}");
    }
}

#[test]
fn a_fragment_waits_for_two_seconds() {
    for (millis, expired) in [(1999, 0), (2000, 1)] {
        let mut rig = Rig::new("");
        let mut frames = frames(&from(PHONE), &message(SOS, 2000), 1500);
        rig.receive(frames.pop());
        rig.now += Duration::from_millis(millis);
        assert_eq!(rig.receive(frames).len() as u64, 1 - expired);
        assert_eq!(rig.dropped(DropReason::FragmentExpired), expired);
    }
}

#[test]
fn a_foreign_vlan_cannot_add_to_the_cores_datagram() {
    let mut foreign = from(ECSCF);
    foreign.link.vlan = Vlan::single(Some(9));
    let [foreign, own] = [foreign, from(ECSCF)].map(|envelope| frames(&envelope, &[1; 2000], 1500));
    assert_eq!(Rig::new("").receive([foreign[0].clone(), own[1].clone()]), []);
}

#[test]
fn an_emergency_invite_gets_through_every_flood_of_fragments() {
    for parts in [&[0, 1][..], &[1, 0], &[0], &[1]] {
        for sources in [1, 256, u32::MAX] {
            for (len, gap) in [(2000, 20), (21_000, 1)] {
                let invite = message(SOS, len);
                let in_order = frames(&from(PHONE), &invite, 1500);
                for frames in [reversed(in_order.clone()), in_order] {
                    let arrived = gets_through(flood(CALL, sources, parts), frames, gap);
                    assert!(arrived == [seen(PHONE, &invite)], "{len} bytes; {parts:?} from {sources}");
                }
            }
        }
    }
}

#[test]
fn a_slow_caller_outlasts_a_flood_only_with_an_emergency_or_from_the_core() {
    for (source, start, arrives) in [(PHONE, SOS, 1), (ECSCF, CALL, 1), (PHONE, CALL, 0)] {
        let frames = frames(&from(source), &message(start, 2000), 1500);
        assert_eq!(gets_through(flood(CALL, u32::MAX, &[0]), frames, 100).len(), arrives);
    }
}

#[test]
fn a_datagram_is_kept_ahead_once_its_first_fragment_shows_an_emergency() {
    let (mut rig, invite) = (Rig::new(""), message(SOS, 4000));
    let [first, second, last] = frames(&from(PHONE), &invite, 1500).try_into().unwrap();
    rig.receive([last, first]);
    rig.endure(&mut flood(CALL, u32::MAX, &[1]), 100);
    assert_eq!(rig.receive([second]), [seen(PHONE, &invite)]);
}

#[test]
fn sources_that_flood_with_unfinished_emergencies_push_out_only_their_own() {
    for sources in [1, 256] {
        let frames = frames(&from(PHONE), &message(SOS, 2000), 1500);
        assert_eq!(gets_through(flood(SOS, sources, &[0]), frames, 100).len(), 1);
    }
}

#[test]
fn one_pbx_may_have_many_calls_in_pieces_beside_a_flood() {
    let invite = message(SOS, 2000);
    let part = |part: usize| {
        let invite = &invite;
        (0..200).map(move |id| frames(&Envelope { id, ..from(PHONE) }, invite, 1500).swap_remove(part))
    };
    assert_eq!(gets_through(flood(SOS, 1, &[0]), part(0).chain(part(1)).collect(), 0).len(), 200);
}
