//! Frames: each header's parser, the port that sorts them, and reassembly against a known datagram.

use std::cell::RefCell;
use std::time::Duration;

use super::port::{Rig, envelope};
use super::{lies_in, record, records};
use crate::net::checksum::Sum;
use crate::net::{Ip, arp, ethernet, icmp, ip, tcp, udp};
use crate::port::ethernet::reassembly::{Fragment, Key, Kind, MAX_LEN, Reassembly};
use crate::telemetry::Counters;
use crate::time::Time;

/// In a record's first byte: the frame's IP length and checksum are put right.
const MENDED: u8 = 1;
/// The record is no frame, but a list of fragments.
const FRAGMENTS: u8 = 2;

/// Each list of frames makes sense in its order.
pub fn frames() -> Vec<Vec<Vec<u8>>> {
    const INVITE: &[u8] = b"INVITE urn:service:sos SIP/2.0\r\nCall-ID: 1\r\nContent-Length: 4\r\n\r\nv=0\n";
    let mut lists = vec![vec![[&[0xff; 12][..], b"\x08\x06\0\x01\x08\0\x06\x04\0\x01", &[1; 20]].concat()]];
    for (is_v4, icmp, kinds) in [(true, ip::ICMP, [3, 3, 8]), (false, ip::ICMPV6, [1, 2, 135])] {
        let envelope = envelope(is_v4);
        let (source, destination) = (envelope.source, envelope.destination);
        let carry = |protocol, packet: &[u8]| {
            envelope.pieces_of(protocol, packet, 1500).map(|piece| piece.to_vec()).collect::<Vec<_>>()
        };
        let whole = envelope.whole(INVITE).to_vec();
        let datagram = [&envelope.inner_header(INVITE)[..], INVITE].concat();
        lists.extend([68, 96].map(|mtu| envelope.pieces(INVITE, mtu).map(|piece| piece.to_vec()).collect()));
        lists.extend(kinds.map(|kind| carry(icmp, &[&[kind, 4, 0, 0, 0, 0, 5, 0], &whole[14..]].concat())));
        lists.push(carry(0, &[&[ip::UDP, 0, 1, 4, 0, 0, 0, 0][..], &datagram].concat()));
        lists.push(vec![[&whole[..12], b"\x88\xa8\0\x05\x81\0\0\x06", &whole[12..]].concat(), whole]);
        let syn = tcp::Segment {
            source,
            destination,
            flags: tcp::SYN,
            options: b"\x02\x04\x05\xb4",
            ..<_>::default()
        };
        let data =
            |sequence, payload| tcp::Segment { sequence, payload, flags: tcp::ACK, options: &[], ..syn };
        let segments = [syn, data(41, &INVITE[40..]), data(1, &INVITE[..40])];
        lists.push(segments.map(|segment| segment.to_frame(&envelope.link)).into());
    }
    lists
}

pub fn seeds() -> Vec<Vec<u8>> {
    let join = |list: Vec<Vec<u8>>| list.iter().flat_map(|frame| record([MENDED, 0], frame)).collect();
    let fragments = record([FRAGMENTS, 0], b"\x01\x01\x02\0\x03\0\x01\x81\0\0\x01\x20\x01\x81\x01\0\x01\0");
    frames().into_iter().map(join).chain([fragments]).collect()
}

pub fn check(input: &[u8]) {
    let mut frames = Vec::new();
    for ([how, _], bytes) in records(input) {
        match how % 3 {
            FRAGMENTS => check_fragments(bytes),
            MENDED => frames.push(mended(bytes)),
            _ => frames.push(bytes.into()),
        }
    }
    frames.iter().for_each(|frame| _ = check_headers(frame));
    Rig::with(|rig| {
        for (flow, payload) in rig.receive(frames) {
            assert!(payload.len() < input.len() && flow.remote.ip.is_unicast() && flow.remote.port != 0);
            if let [frame] = &rig.send(flow, &payload)[..] {
                let packet = ip::Packet::parse(&ethernet::Frame::parse(frame).unwrap()).unwrap();
                let answer = udp::Datagram::parse(&packet).unwrap();
                assert_eq!((answer.destination, answer.payload), (flow.remote, &payload[..]));
                assert!(answer.unverified.unwrap().with(&payload).is_valid());
            }
        }
    });
}

/// No mutation would get both right.
pub fn mended(bytes: &[u8]) -> Vec<u8> {
    let mut frame = bytes.to_vec();
    let Ok(link) = ethernet::Frame::parse(bytes) else { return frame };
    let (packet, len) = (&mut frame[bytes.len() - link.payload.len()..], link.payload.len());
    match link.ethertype {
        ethernet::IPV4 if len >= 20 => {
            packet[2..4].copy_from_slice(&(len as u16).to_be_bytes());
            packet[10..12].fill(0);
            let checksum = Sum::default().with(&packet[..len.min(4 * usize::from(packet[0] & 15))]).finish();
            packet[10..12].copy_from_slice(&checksum);
        }
        ethernet::IPV6 if len >= 40 => packet[4..6].copy_from_slice(&(len as u16 - 40).to_be_bytes()),
        _ => {}
    }
    frame
}

/// The port reads these only with a kernel behind it.
fn check_headers(bytes: &[u8]) -> Option<()> {
    let frame = ethernet::Frame::parse(bytes).ok()?;
    let mut copy = vec![0; frame.wire_len()];
    frame.emit(&mut copy);
    // A third tag is payload, which the port drops. Written without a priority tag, it would be the second.
    let has_third_tag = matches!(frame.ethertype, 0x8100 | 0x88a8 | 0x9100);
    assert!(has_third_tag || ethernet::Frame::parse(&copy) == Ok(frame));
    assert!(arp::Packet::parse(frame.payload).ok().is_none_or(|arp| arp.sender.is_v4()));

    let packet = ip::Packet::parse(&frame).ok()?;
    assert!(
        lies_in(packet.payload, bytes) && packet.header.source.is_v4() == packet.header.destination.is_v4()
    );
    assert_eq!(ip::Packet::captured(frame.payload), Ok(packet));
    if let Some(icmp::Message::Unreachable(quote) | icmp::Message::TooBig { quote, .. }) =
        icmp::Message::parse(&packet)
    {
        assert_eq!(quote.source.ip.is_v4(), quote.destination.ip.is_v4());
    }

    let segment = tcp::Segment::parse(&packet).ok().filter(|_| packet.header.protocol == tcp::PROTOCOL)?;
    let mut copy = vec![0; segment.wire_len()];
    segment.emit(&mut copy);
    assert_eq!(tcp::Segment::parse(&ip::Packet { payload: &copy, ..packet }), Ok(segment));
    tcp::clamp_mss(&packet.header, &mut copy, 1280);
    assert!(packet.header.pseudo_sum(copy.len() as u16).with(&copy).is_valid());
    Some(())
}

/// Each six bytes cut a piece from a known datagram, for one sender or for many. All that comes out must be right.
fn check_fragments(list: &[u8]) {
    thread_local!(static TABLE: RefCell<(Reassembly, Vec<u8>, Vec<u8>)> =
        RefCell::new((Reassembly::new(), (0..251).cycle().take(3 * MAX_LEN).collect(), vec![0; MAX_LEN])));
    const MOST_INSERTED: usize = 3000;
    let pieces = list.as_chunks().0.iter().flat_map(|&[source, flags, low, high, words, many]| {
        let (offset, more) = (u16::from_le_bytes([low, high]) << 3, flags & 0x80 != 0);
        let len = (8 << (flags >> 4 & 7).saturating_sub(2)) * usize::from(words) + usize::from(many & 7);
        (0..=u32::from(many >> 3).pow(2)).map(move |copy| {
            let (id, other) = if source % 2 == 0 { (copy, 0) } else { (0, copy as u16) };
            let [high, low] = other.to_be_bytes();
            let key = Key { source: Ip::v4([10, source, high, low]), id, ..Key::default() };
            (key, ip::Part { id, offset, more }, len, Kind::ALL[usize::from(flags & 15) % Kind::ALL.len()])
        })
    });
    TABLE.with_borrow_mut(|(table, pattern, whole)| {
        let (counters, mut inserted, mut refused) = (Counters::default(), 0, 0);
        for (key, part, len, kind) in pieces.take(MOST_INSERTED) {
            let datagram = &pattern[(key.source.halves().1 + u64::from(key.id)) as usize % 251..];
            let fragment = Fragment { key, part, data: &datagram[part.offset.into()..][..len] };
            match table.insert(Time::default(), fragment, || kind, whole, &counters) {
                Ok(Some(len)) => assert!(whole[..len] == datagram[..len], "a datagram has another's bytes"),
                Ok(None) => {}
                Err(_) => refused += 1,
            }
            inserted += 1;
        }
        let dropped = || counters.dropped.iter().map(|counter| counter.get()).sum::<u64>();
        while inserted != refused + dropped() + counters.fragments_joined.get() {
            let before = dropped();
            table.expire(Time::default() + Duration::from_secs(3), &counters);
            assert!(dropped() > before, "a fragment has vanished");
        }
    });
}
