//! The headers, held against etherparse in both directions.

use etherparse::{
    Icmpv4Type, Icmpv6Type, IpHeaders, IpNumber, Ipv4Header, Ipv6Extensions, Ipv6Header, Ipv6RawExtHeader,
    PacketBuilder, SlicedPacket, TransportSlice, VlanId, defrag::IpDefragPool, icmpv4,
};
use proptest::collection::vec;
use proptest::prelude::*;

use super::checksum::Sum;
use super::ethernet::{Frame, Vlan};
use super::*;

const SENDER: Mac = Mac([2, 0, 0, 0, 0, 2]);
const RECEIVER: Mac = Mac([2, 0, 0, 0, 0, 1]);

fn envelopes() -> impl Strategy<Value = Envelope> {
    let ips = prop_oneof![any::<[[u8; 4]; 2]>().prop_map(|ips| ips.map(Ip::v4)), {
        any::<[[u8; 16]; 2]>().prop_map(|ips| ips.map(Ip::v6))
    }];
    (ips, any::<[u16; 2]>(), proptest::option::of(1..4095u16), any::<u32>()).prop_map(
        |(ips, ports, vlan, id)| Envelope {
            link: ethernet::Header { destination: RECEIVER, source: SENDER, vlan: Vlan::single(vlan) },
            source: Endpoint { ip: ips[0], port: ports[0] },
            destination: Endpoint { ip: ips[1], port: ports[1] },
            id,
        },
    )
}

fn envelope(source: &str, destination: &str) -> Envelope {
    let endpoint = |text: &str| text.parse::<std::net::SocketAddr>().unwrap().into();
    Envelope { link: Default::default(), source: endpoint(source), destination: endpoint(destination), id: 7 }
}

/// The IP headers of `envelope` with `words` of options, or as many in each of two extension headers.
fn their_ip_headers(envelope: &Envelope, words: usize) -> IpHeaders {
    let (source, destination) = (envelope.source.ip, envelope.destination.ip);
    if let (Some(source), Some(destination)) = (source.as_v4(), destination.as_v4()) {
        let mut header = Ipv4Header::new(0, 64, IpNumber::UDP, source, destination).unwrap();
        header.options = vec![1; 4 * words].as_slice().try_into().unwrap();
        return IpHeaders::Ipv4(header, Default::default());
    }
    let padding =
        || (words > 0).then(|| Ipv6RawExtHeader::new_raw(IpNumber::UDP, &vec![0; 8 * words - 2]).unwrap());
    IpHeaders::Ipv6(
        Ipv6Header { source: source.octets(), destination: destination.octets(), ..Default::default() },
        Ipv6Extensions {
            hop_by_hop_options: padding(),
            destination_options: padding(),
            ..Default::default()
        },
    )
}

/// The UDP header and payload as etherparse writes them.
fn their_udp(envelope: &Envelope, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let builder = PacketBuilder::ip(their_ip_headers(envelope, 0));
    builder.udp(envelope.source.port, envelope.destination.port).write(&mut packet, payload).unwrap();
    packet.split_off(envelope.ip_header_len())
}

fn read(bytes: &[u8]) -> Result<udp::Datagram<'_>, Error> {
    udp::Datagram::parse(&ip::Packet::parse(&Frame::parse(bytes)?)?)
}

proptest! {
    #[test]
    fn reads_what_etherparse_writes(
        envelope in envelopes(), tags in 0..3usize, words in 0..10usize, payload in vec(any::<u8>(), 0..200),
    ) {
        let link = PacketBuilder::ethernet2(SENDER.0, RECEIVER.0);
        let (headers, id) = (their_ip_headers(&envelope, words), |id| VlanId::try_new(id).unwrap());
        let builder = match tags {
            0 => link.ip(headers),
            1 => link.single_vlan(id(7)).ip(headers),
            _ => link.double_vlan(id(7), id(9)).ip(headers),
        };
        let mut bytes = Vec::new();
        builder.udp(envelope.source.port, envelope.destination.port).write(&mut bytes, &payload).unwrap();
        for cut in 0..bytes.len() {
            prop_assert_eq!(read(&bytes[..cut]), Err(Error::Malformed));
        }
        bytes.extend([0xee; 5]);

        let datagram = read(&bytes).unwrap();
        prop_assert_eq!((datagram.source, datagram.destination), (envelope.source, envelope.destination));
        prop_assert_eq!(datagram.payload, &payload);
        prop_assert!(datagram.unverified.unwrap().with(&payload).is_valid());

        let frame = Frame::parse(&bytes).unwrap();
        prop_assert_eq!(frame.header.vlan == Vlan::single(Some(7)), tags == 1);
        let mut again = vec![0; frame.wire_len()];
        frame.emit(&mut again);
        prop_assert_eq!(again, bytes);
    }

    #[test]
    fn etherparse_reassembles_what_we_write(
        envelope in envelopes(), mtu in 68..2000usize, payload in vec(any::<u8>(), 0..5000),
    ) {
        let mut pool = IpDefragPool::<(), ()>::new();
        let mut whole = None;
        for piece in envelope.pieces(&payload, mtu) {
            let bytes = piece.to_vec();
            prop_assert!(whole.is_none() && bytes.len() - envelope.link.wire_len() <= mtu);
            let theirs = SlicedPacket::from_ethernet(&bytes).unwrap();
            let ours = ip::Packet::parse(&Frame::parse(&bytes).unwrap()).unwrap();
            prop_assert_eq!(ours.payload, theirs.ip_payload().unwrap().payload);
            if let Some(ipv4) = theirs.net.as_ref().unwrap().ipv4_ref() {
                let header = ipv4.header().to_header();
                prop_assert_eq!(header.header_checksum, header.calc_header_checksum());
            }
            whole = match &theirs.transport {
                Some(TransportSlice::Udp(udp)) => Some(udp.slice().to_vec()),
                _ => pool.process_sliced_packet(&theirs, (), ()).unwrap().map(|joined| joined.payload),
            };
        }
        prop_assert_eq!(whole, Some(their_udp(&envelope, &payload)));
    }

    #[test]
    fn a_device_can_finish_an_offloaded_checksum(envelope in envelopes(), payload in vec(any::<u8>(), 0..99)) {
        let frame = envelope.offloaded(&payload).to_vec();
        let udp = &frame[envelope.link.wire_len() + envelope.ip_header_len()..];
        let finished = Some(Sum::default().with(udp).finish()).filter(|sum| *sum != [0; 2]);
        prop_assert_eq!(finished.unwrap_or([0xff; 2]), &their_udp(&envelope, &payload)[6..8]);
    }

    #[test]
    fn a_damaged_frame_is_never_read_as_another_datagram(
        envelope in envelopes(), place in any::<prop::sample::Index>(), flip in 1..=255u8,
    ) {
        let mut bytes = envelope.whole(b"OPTIONS sip:edge SIP/2.0").to_vec();
        *place.get_mut(&mut bytes) ^= flip;
        if let Ok(read) = read(&bytes) && read.unverified.is_none_or(|sum| sum.with(read.payload).is_valid()) {
            prop_assert_eq!((read.source, read.destination), (envelope.source, envelope.destination));
            prop_assert_eq!(read.payload, b"OPTIONS sip:edge SIP/2.0");
        }
    }
}

#[test]
fn a_priority_tag_names_no_vlan() {
    let bytes = [&[0; 12][..], &[0x81, 0, 0xa0, 0, 8, 0]].concat();
    let frame = Frame::parse(&bytes).unwrap();
    assert_eq!((frame.header.vlan, frame.ethertype), (Vlan::NONE, ethernet::IPV4));
}

#[test]
fn only_ipv4_may_go_without_a_checksum() {
    let without = |envelope: Envelope| {
        let mut bytes = envelope.whole(b"").to_vec();
        *bytes.last_chunk_mut().unwrap() = [0, 0];
        read(&bytes).map(|datagram| datagram.unverified)
    };
    assert_eq!(without(envelope("192.0.2.1:1", "192.0.2.2:2")), Ok(None));
    assert_eq!(without(envelope("[fd00::1]:1", "[fd00::2]:2")), Err(Error::Checksum));
}

#[test]
fn ipv6_cannot_pose_as_ipv4() {
    let bytes = envelope("192.0.2.1:1", "[fd00::2]:2").whole(b"").to_vec();
    assert_eq!(read(&bytes), Err(Error::MappedAddress));
}

#[test]
fn extension_chains_are_checked() {
    let chained = |first: u8, extensions: &[u8]| {
        let mut bytes = envelope("[fd00::1]:1", "[fd00::2]:2").whole(b"x").to_vec();
        (bytes[19], bytes[20]) = (bytes[19] + extensions.len() as u8, first);
        bytes.splice(54..54, extensions.iter().copied());
        read(&bytes).map(|datagram| datagram.payload.to_vec())
    };
    let then = |next: u8| [next, 0, 0, 0, 0, 0, 0, 0];
    assert_eq!(chained(44, &then(17)), Ok(b"x".to_vec()), "an atomic fragment");
    assert_eq!(chained(43, &then(17)), Ok(b"x".to_vec()), "a route that has ended");
    assert_eq!(chained(43, &[17, 0, 0, 1, 0, 0, 0, 0]), Err(Error::Unsupported));
    assert_eq!(chained(60, &[then(0), then(17)].concat()), Err(Error::Malformed), "hop-by-hop comes first");
    assert_eq!(chained(60, &[then(60).repeat(8), then(17).into()].concat()), Err(Error::Malformed));
}

#[test]
fn icmp_errors_name_the_datagram_that_they_quote() {
    let (v4, v6) = (envelope("192.0.2.1:1", "192.0.2.2:2"), envelope("[fd00::1]:1", "[fd00::2]:2"));
    let quoted = |envelope: &Envelope| envelope.whole(&[0; 900]).to_vec()[14..80].to_vec();
    let quote =
        |envelope: &Envelope| icmp::Quote { source: envelope.source, destination: envelope.destination };
    let start = |envelope| PacketBuilder::ethernet2(SENDER.0, RECEIVER.0).ip(their_ip_headers(envelope, 0));
    let (mut unreachable, mut too_big) = (Vec::new(), Vec::new());
    let port = Icmpv4Type::DestinationUnreachable(icmpv4::DestUnreachableHeader::Port);
    start(&v4).icmpv4(port).write(&mut unreachable, &quoted(&v4)).unwrap();
    start(&v6).icmpv6(Icmpv6Type::PacketTooBig { mtu: 1300 }).write(&mut too_big, &quoted(&v6)).unwrap();

    for (bytes, expected) in [
        (unreachable, icmp::Message::Unreachable(quote(&v4))),
        (too_big, icmp::Message::TooBig { quote: quote(&v6), mtu: 1300 }),
    ] {
        let packet = ip::Packet::parse(&Frame::parse(&bytes).unwrap()).unwrap();
        assert_eq!(icmp::Message::parse(&packet), Some(expected));
        assert!(icmp::is_intact(&packet));
        assert!(!icmp::is_intact(&ip::Packet { payload: &packet.payload[4..], ..packet }));
    }
}
