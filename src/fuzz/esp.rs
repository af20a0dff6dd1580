//! ESP from a phone that has the keys, and from a forger who has not.

use std::collections::HashSet;
use std::sync::Arc;

use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;

use super::port::{Rig, envelope};
use super::{record, records};
use crate::net::esp::{self, Header, Suite, Window};
use crate::net::{Envelope, ip, tcp};
use crate::pipeline::Flow;
use crate::pipeline::security::{Set, Stage};
use crate::sip::Transport;

const SPI: u32 = 1000;
/// In a record's first byte. The second is its sequence number.
const CLIENT_SA: u8 = 1;
const FRAGMENTED: u8 = 2;
const ALTERED: u8 = 4;
/// The record is the whole packet.
const FORGED: u8 = 8;
/// The record has its own padding and trailer, and gets only a header and an ICV.
const UNPADDED: u8 = 16;
const FAR_AHEAD: u8 = 32;

pub fn seeds() -> Vec<Vec<u8>> {
    // The protocol, and then its header, from port 6001 to 6100.
    let udp = b"\x11\x17\x71\x17\xd4\0\x29\0\x01INVITE urn:service:sos SIP/2.0\r\n\n";
    let syn = b"\x06\x17\x71\x17\xd4\0\0\0\x01\0\0\0\0\x60\x02\xff\xff\0\0\0\0\x02\x04\x05\xb4";
    let packets = [
        record([0, 1], udp),
        record([FRAGMENTED, 3], udp),
        record([ALTERED, 2], udp),
        record([0, 4], syn),
        record([UNPADDED, 5], [&udp[1..], b"\x01\x01\x11"].concat()),
        record([FORGED, 0], [&SPI.to_be_bytes()[..], &[7; 64]].concat()),
    ];
    (0..2 * Suite::ALL.len() as u8).map(|choice| [vec![choice], packets.concat()].concat()).collect()
}

pub fn check(input: &[u8]) {
    let Some((&choice, input)) = input.split_first() else { return };
    let (suite, envelope) =
        (Suite::ALL[usize::from(choice / 2) % Suite::ALL.len()], envelope(choice % 2 == 0));
    let flow = Flow { listener: choice % 2, transport: Transport::ProtectedUdp, remote: envelope.source };
    Rig::with(|rig| {
        let set = Arc::new(Set::example(flow, suite, SPI, rig.now));
        if choice < 128 {
            set.advance(Stage::Offered, Stage::InUse);
        }
        rig.associations.buckets.replace(rig.associations.place(flow.remote.ip), vec![Arc::clone(&set)]);
        let (window, mut accepted, mut delivered) = (Window::default(), HashSet::new(), HashSet::new());
        for (id, ([how, sequence], bytes)) in (0..).zip(records(input)) {
            let sequence = u32::from(sequence).wrapping_sub(if how & FAR_AHEAD == 0 { 0 } else { 256 });
            let is_fresh = sequence != 0 && !accepted.contains(&sequence);
            let is_fresh = is_fresh && window.highest().saturating_sub(sequence) <= 32;
            assert_eq!((window.is_fresh(sequence), window.accept(sequence)), (is_fresh, is_fresh));
            accepted.insert(sequence);

            let header = Header { spi: SPI + u32::from(how & CLIENT_SA), sequence };
            let (packet, is_genuine) = packet(&set, header, how, bytes);
            let (envelope, mtu) =
                (Envelope { id, ..envelope }, if how & FRAGMENTED == 0 { 1500 } else { 72 });
            let frames = envelope.pieces_of(esp::PROTOCOL, &packet, mtu).map(|piece| piece.to_vec());
            for (from, payload) in rig.receive(frames.collect()) {
                assert!(is_genuine, "a forged packet is let in");
                assert!(delivered.insert((header.spi, sequence)), "a replayed packet is let in");
                assert!(from == flow && memchr::memmem::find(bytes, &payload).is_some());
                rig.send(flow, &payload);
            }
        }
    });
}

/// With whether its ICV is right.
fn packet(set: &Set, header: Header, how: u8, bytes: &[u8]) -> (Vec<u8>, bool) {
    let mut packet = Vec::new();
    match bytes {
        _ if how & FORGED != 0 => return (bytes.into(), false),
        [protocol, payload @ ..] if how & UNPADDED == 0 => {
            set.keys.seal(header, header.sequence.into(), *protocol, &[payload], &mut packet);
            assert!(packet.len() <= payload.len() + set.keys.suite().most_overhead());
            if ![ip::UDP, tcp::PROTOCOL].contains(protocol) {
                let mut copy = packet.clone();
                assert_eq!(set.keys.open(&mut copy), Ok((*protocol, &mut payload.to_vec()[..])));
            }
        }
        _ => {
            packet = [&header.spi.to_be_bytes(), &header.sequence.to_be_bytes(), bytes].concat();
            let icv = Hmac::<Sha1>::new_from_slice(&[2; 16]).unwrap().chain_update(&packet).finalize();
            packet.extend(&icv.as_bytes()[..12]);
            if set.keys.suite() != Suite::Sha1 {
                assert!(set.keys.suite() == Suite::Sha1Cbc || set.keys.open(&mut packet.clone()).is_err());
            }
        }
    }
    if how & ALTERED != 0 {
        let at = bytes.iter().map(|byte| usize::from(*byte)).sum::<usize>() % (8 * packet.len());
        packet[at / 8] ^= 1 << (at % 8);
    }
    (packet, how & ALTERED == 0)
}
