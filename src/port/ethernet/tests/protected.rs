//! ESP under floods. What a phone sees of it is in tests/ipsec.rs.

use std::collections::HashSet;

use super::*;
use crate::net::esp::{self, Suite};
use crate::net::ip;
use crate::pipeline::security::{Role, Set, Stage};
use crate::sip::Transport;

const SPI: u32 = 1000;
const OTHER: &str = "203.0.113.8:6000";

impl Rig {
    fn offer(&self, phone: &str) -> Arc<Set> {
        let flow = Flow { transport: Transport::ProtectedUdp, ..flow(phone) };
        let set = Arc::new(Set::example(flow, Suite::Gcm, SPI, self.now));
        let table = self.network.hooks.associations();
        let place = table.place(flow.remote.ip);
        table.buckets.replace(place, [table.buckets.load(place).all(), std::slice::from_ref(&set)].concat());
        set
    }

    pub(super) fn establish(&self, phone: &str) -> Arc<Set> {
        let set = self.offer(phone);
        set.advance(Stage::Offered, Stage::InUse);
        set
    }

    fn payloads(&mut self, frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<Vec<u8>> {
        self.receive(frames).into_iter().filter(|seen| seen.intact).map(|seen| seen.payload).collect()
    }
}

/// The frames of a message that the phone sends from the port that faces our `role`.
fn sealed(set: &Set, role: Role, sequence: u32, payload: &[u8]) -> Vec<Vec<u8>> {
    let (mut envelope, mut packet) =
        (Envelope { id: sequence, ..from(&set.flow.remote.to_string()) }, Vec::new());
    (envelope.source.port, envelope.destination.port) = set.ports(role);
    let header = esp::Header { spi: SPI + u32::from(role == Role::Client), sequence };
    set.keys.seal(header, sequence.into(), ip::UDP, &[&envelope.inner_header(payload), payload], &mut packet);
    envelope.pieces_of(esp::PROTOCOL, &packet, 1500).map(|piece| piece.to_vec()).collect()
}

fn forged(set: &Set, sequence: u32) -> Vec<u8> {
    let mut frame = sealed(set, Role::Server, sequence, &[0; 1000]).remove(0);
    *frame.last_mut().unwrap() ^= 1;
    frame
}

#[test]
fn both_inbound_sas_give_the_same_flow() {
    let mut rig = Rig::new(NEIGHBORS);
    let set = rig.establish(PHONE6);
    let seen = rig.receive([Role::Server, Role::Client].map(|role| sealed(&set, role, 1, SOS)).concat());
    let flow = Flow { transport: Transport::ProtectedUdp, ..flow("[2001:db8::7]:6001") };
    assert_eq!(seen.iter().map(|seen| seen.flow).collect::<Vec<_>>(), [flow; 2]);
}

#[test]
fn forgeries_get_little_time_from_a_worker_that_is_behind_and_all_it_has_otherwise() {
    let mut rig = Rig::new(NEIGHBORS);
    let (victim, bystander, unanswered) = (rig.establish(PHONE), rig.establish(OTHER), rig.offer(PHONE6));
    let mut flood = [vec![forged(&victim, 1 << 20); 5000], vec![forged(&unanswered, 1); 5000]].concat();
    flood.extend([&victim, &bystander].map(|set| sealed(set, Role::Server, 1, SOS)).concat());
    assert_eq!(rig.payloads(flood), [SOS, SOS]);
    let verified = rig.dropped(DropReason::EspAltered);
    assert!(verified < 500 && rig.dropped(DropReason::EspLimit) == 10_000 - verified, "{verified}");

    for sequence in 2..100 {
        let frames = [vec![forged(&victim, sequence); 100], sealed(&victim, Role::Server, sequence, SOS)];
        assert_eq!(rig.payloads(frames.concat()), [SOS]);
    }
    rig.assert_balanced(100);
}

#[test]
fn a_subscriber_s_own_flood_is_bounded_too() {
    let mut rig = Rig::new(NEIGHBORS);
    let (loud, quiet) = (rig.establish(PHONE), rig.establish(OTHER));
    let flood = (1..3000).flat_map(|sequence| sealed(&loud, Role::Server, sequence, &[0; 1000]));
    let seen = rig.payloads(flood.chain(sealed(&quiet, Role::Server, 1, SOS)));
    assert!(seen.len() < 500 && seen.last().unwrap() == SOS, "{}", seen.len());
}

#[test]
fn a_phone_s_fragments_outlast_any_flood_of_fragments() {
    let mut rig = Rig::new(NEIGHBORS);
    let (set, invite) = (rig.establish(PHONE), message(SOS, 2500));
    let [first, last] = sealed(&set, Role::Server, 1, &invite).try_into().unwrap();
    assert_eq!(rig.receive([last]), []);
    for number in 0..9000 {
        let source = format!("10.0.{}.{}:6000", number >> 8, number & 255);
        let stranger = Set::example(flow(&source), Suite::Gcm, SPI, rig.now);
        let mut flood =
            [frames(&from(&source), &invite, 1500), sealed(&stranger, Role::Server, 1, &invite)].concat();
        flood[1] = frames(&Envelope { id: 2, ..from(&source) }, &invite, 1500).remove(1);
        assert_eq!(rig.receive(flood), []);
    }
    assert!(rig.dropped(DropReason::FragmentEvicted) > 1000);
    assert_eq!(rig.dropped(DropReason::UnknownSpi), 18_000);
    assert_eq!(rig.payloads([first]), [invite]);
    rig.assert_balanced(1);
}

#[test]
fn no_nonce_comes_twice_under_one_key() {
    let mut rig = Rig::new(NEIGHBORS);
    let sets = [PHONE, OTHER].map(|phone| rig.establish(phone));
    let mut second = rig.network.port(vec![MemoryNic::default()], Arc::default());
    for set in sets.iter().cycle().take(20) {
        for port in [&mut rig.port, &mut second] {
            port.send(set.flow, SOS, Urgency::Ordinary).unwrap();
        }
    }
    let sent = rig.port.nics[0].sent.iter().chain(&second.nics[0].sent);
    let (sequences, nonces): (HashSet<_>, HashSet<_>) =
        sent.map(|(frame, _)| (&frame[38..42], &frame[42..50])).unzip();
    assert_eq!((sequences.len(), nonces.len()), (20, 40));
}

#[test]
fn nothing_goes_to_a_phone_without_sas_or_beyond_the_length_of_a_packet() {
    let mut rig = Rig::new(NEIGHBORS);
    let (unanswered, set) = (rig.offer(OTHER), rig.establish(PHONE));
    assert_eq!(rig.send(unanswered.flow, SOS), Err(DropReason::NoSa));
    assert_eq!(rig.send(set.flow, &[0; 65_500]), Err(DropReason::TooLarge));
    assert_eq!(rig.send(set.flow, &[0; 65_450]).unwrap().len(), 45);
}

#[test]
fn fragments_cannot_carry_plaintext_to_a_protected_port() {
    const DESTINATION_OPTIONS: u8 = 60;
    let (mut rig, envelope) = (Rig::new(NEIGHBORS), from(PHONE6));
    let hidden = envelope.pieces_of(DESTINATION_OPTIONS, &[0; 2000], 1500).map(|piece| piece.to_vec());
    assert_eq!((rig.receive(hidden), rig.dropped(DropReason::Unprotected)), (vec![], 2));
}

#[test]
fn ten_times_the_room_for_fragments_of_esp() {
    let (mut rig, invite) = (Rig::new(NEIGHBORS), message(SOS, 2500));
    for number in 0..20_480 {
        let set = rig.establish(&format!("10.0.{}.{}:6000", number >> 8, number & 255));
        assert_eq!(rig.receive([sealed(&set, Role::Server, 1, &invite).remove(0)]), []);
    }
    assert_eq!(rig.dropped(DropReason::FragmentEvicted), 9 * 2048);
    let set = rig.establish(PHONE);
    assert_eq!(rig.payloads(sealed(&set, Role::Server, 1, &invite)), [invite]);
}

#[test]
fn ten_times_the_esp_for_another_node_leaves_room_for_a_known_phone() {
    let mut rig = Rig::new("[sip]\nnode = 1\n[cluster]\nnodes = { 0 = '10.9.0.1', 1 = '10.9.0.2' }");
    let nodes = Arc::clone(&rig.network.hooks.associations().nodes);
    nodes.set_living(1);
    let (known, mut passed) = (rig.establish(PHONE), [0; 2]);
    let stranger = Set::example(flow(OTHER), Suite::Gcm, SPI, rig.now);
    for millisecond in 1..=1000 {
        rig.now += std::time::Duration::from_millis(1);
        let own =
            sealed(&known, Role::Server, millisecond, SOS).into_iter().filter(|_| millisecond % 10 == 0);
        assert_eq!(rig.receive(vec![forged(&stranger, 1); 100].into_iter().chain(own)), []);
        let mut count =
            |(_, parcel): (u8, crate::pipeline::Parcel), _: &[u8]| passed[parcel.urgency as usize] += 1;
        while nodes.rings.as_ref().unwrap().leaving.take(&mut count).is_some() {}
    }
    assert!(passed[0] == 100 && (9_900..=10_200).contains(&passed[1]), "{passed:?}");
    assert_eq!(rig.dropped(DropReason::EspLimit), 100_000 - passed[1]);
}
