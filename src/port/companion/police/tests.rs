//! One worker and a kernel of a fixed speed, in virtual time.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use etherparse::PacketBuilder;

use super::*;
use crate::net::{Mac, tcp};
use crate::port::companion::{Companion, Tables};
use crate::telemetry::DropReason;

const CONFIG: &str = r#"
    core.next_hops = ["198.18.0.3:5070"]
    emergency.ecscf = ["198.18.0.3:5080"]
    [[port]]
    device = "net_null0"
    addresses = ["198.18.0.1/16"]
    gateways = ["198.18.0.2"]
    neighbors = { "198.18.0.2" = "02:00:00:00:00:02" }"#;
const EDGE: Endpoint = Endpoint { ip: Ip::v4([198, 18, 0, 1]), port: 5060 };
const REGISTERED: [u8; 3] = [203, 0, 113];
/// What the kernel takes from each queue in a millisecond.
const KERNEL_SPEED: usize = 100;

struct Rig {
    companion: Companion,
    tables: Tables,
    loudness: Loudness,
    probes: Probes,
    now: Time,
}

fn endpoint(text: &str) -> Endpoint {
    text.parse::<SocketAddr>().unwrap().into()
}

/// One of the hosts from `first` on.
fn host(first: [u8; 4], number: u32) -> Endpoint {
    Endpoint { ip: Ip::v4((u32::from_be_bytes(first) + number).to_be_bytes()), port: 5062 }
}

/// The same with a prefix for each.
fn spread(first: [u8; 4], number: u32) -> Endpoint {
    host(first, number << 8)
}

fn segment(source: Endpoint, flags: u8, acknowledgment: u32) -> Segment<'static> {
    Segment { source, destination: EDGE, flags, acknowledgment, ..Segment::default() }
}

fn syn(source: Endpoint) -> Segment<'static> {
    segment(source, tcp::SYN, 0)
}

impl Rig {
    fn new() -> Self {
        let config = crate::config::parse(CONFIG, Path::new("/")).unwrap();
        let companion = Companion::new(&config, 0, Mac::default());
        companion.running.store(true, Relaxed);
        Self {
            tables: companion.tables(),
            companion,
            loudness: Loudness::new(),
            probes: Probes::new(),
            now: Time::default(),
        }
    }

    fn offer_frame(&mut self, frame: &[u8]) -> Result<(), DropReason> {
        let is_registered = &|ip: Ip| ip.as_v4().is_some_and(|octets| octets.starts_with(&REGISTERED));
        let (now, table, loudness) = (self.now, self.tables.load(), &mut self.loudness);
        let (probes, counters, frame) =
            (&mut self.probes, &Counters::default(), ethernet::Frame::parse(frame)?);
        let desk = &mut Desk { now, table, loudness, probes, counters, is_registered };
        self.companion.offer(desk, &frame, ip::Packet::parse(&frame).as_ref().ok())
    }

    fn offer(&mut self, segment: Segment<'_>) -> bool {
        self.offer_frame(&segment.to_frame(&ethernet::Header::default())).is_ok()
    }

    /// Where a segment goes, if it goes anywhere.
    fn queue_of(&mut self, segment: Segment<'_>) -> Option<Queue> {
        let before = self.companion.inbound.each_ref().map(|ring| ring.len());
        self.offer(segment);
        Queue::ALL
            .into_iter()
            .find(|&queue| self.companion.inbound[queue as usize].len() > before[queue as usize])
    }

    fn kernel_sends(&self, destination: Endpoint, flags: u8, sequence: u32) -> Urgency {
        let segment = Segment { source: EDGE, destination, flags, sequence, ..Segment::default() };
        self.companion.connections.note_sent(self.now, &segment)
    }

    /// Offers `rate` segments a second for `millis`, and calls `meanwhile` after each millisecond but those of
    /// the first tenth of a second. Says how many segments were let in.
    fn flood(
        &mut self,
        (rate, millis): (u32, u32),
        nth: impl Fn(u32) -> Segment<'static>,
        mut meanwhile: impl FnMut(&mut Self, u32),
    ) -> usize {
        let (each, mut admitted) = (rate / 1000, 0);
        for milli in 0..millis {
            self.now += Duration::from_millis(1);
            for ring in &self.companion.inbound {
                (0..KERNEL_SPEED).for_each(|_| _ = ring.pop(|(), _| ()));
            }
            admitted += (milli * each..(milli + 1) * each).filter(|&number| self.offer(nth(number))).count();
            if milli >= 100 {
                meanwhile(self, milli);
            }
        }
        admitted
    }
}

#[test]
fn each_kind_of_segment_has_its_queue() {
    let mut rig = Rig::new();
    let [core, phone, caller, registered, neighbor] =
        ["198.18.0.3:5080", "192.0.2.1:1", "192.0.2.2:1", "203.0.113.7:9", "198.18.7.7:1"].map(endpoint);
    let [_, _, mut call] = [core, phone, caller].map(|remote| rig.companion.connections.mark(EDGE, remote));
    call.urgency = Urgency::Emergency;
    rig.companion.connections.update(call);
    let ack = |source| segment(source, tcp::ACK, 1);
    for (segment, queue) in [
        (syn(core), Queue::Hop),
        (ack(caller), Queue::Emergency),
        (ack(core), Queue::Trunk),
        (ack(phone), Queue::Established),
        (syn(registered), Queue::RegisteredSyn),
        (syn(caller), Queue::Syn),
        (ack(registered), Queue::Stray),
        (segment(phone, tcp::RST, 0), Queue::Stray),
        (segment(registered, tcp::SYN | tcp::ACK, 0), Queue::Stray),
        (syn(neighbor), Queue::Stranger),
        (ack(neighbor), Queue::Stranger),
    ] {
        assert_eq!(rig.queue_of(segment), Some(queue), "{segment:?}");
    }
    let leaving = [caller, phone].map(|remote| rig.kernel_sends(remote, tcp::ACK, 1));
    assert_eq!(leaving, [Urgency::Emergency, Urgency::Ordinary]);
}

#[test]
fn the_end_of_a_connection_leaves_its_successor_marked() {
    let (mut rig, phone) = (Rig::new(), endpoint("192.0.2.1:5060"));
    let marks = [(); 2].map(|()| rig.companion.connections.mark(EDGE, phone));
    for (mark, queue) in marks.into_iter().zip([Queue::Established, Queue::Stray]) {
        rig.companion.connections.unmark(mark);
        assert_eq!(rig.queue_of(segment(phone, tcp::ACK, 1)), Some(queue));
    }
}

#[test]
fn a_fragment_or_a_torn_header_never_reaches_the_kernel() {
    let (mut rig, link) = (Rig::new(), ethernet::Header::default());
    let mut offer = |more, len| {
        let header = ip::Header {
            part: ip::Part { more, id: 1, offset: 0 },
            ..syn(host([10, 0, 0, 0], 1)).ip_header()
        };
        let mut frame = vec![0; link.wire_len() + header.wire_len() + len];
        header.emit(&link, len, &mut frame).fill(0x50);
        rig.offer_frame(&frame)
    };
    let outcomes = [offer(false, 24), offer(true, 24), offer(false, 19)];
    assert_eq!(outcomes, [Ok(()), Err(DropReason::BadFragment), Err(DropReason::BadPacket)]);
}

#[test]
fn every_quiet_caller_gets_through_syns_from_256_sources_which_cost_the_kernel_little() {
    for first in [[100, 64, 0, 0], [203, 0, 113, 0], [198, 18, 1, 0]] {
        let admitted = Rig::new().flood(
            (200_000, 1200),
            |number| syn(host(first, number % 256)),
            |rig, milli| {
                assert!(rig.offer(syn(spread([10, 0, 0, 1], milli))), "{first:?} at {milli} ms");
                // Strangers on the link have a far lower rate.
                assert!(
                    milli % 50 > 0 || rig.offer(syn(host([198, 18, 8, 0], milli))),
                    "{first:?} at {milli} ms"
                );
            },
        );
        assert!(admitted < 12_000, "{admitted}");
    }
}

#[test]
fn two_hundred_callers_behind_one_address_connect_at_once() {
    let mut rig = Rig::new();
    assert!((1..=200).all(|port| rig.offer(syn(Endpoint { port, ..endpoint("192.0.2.1:1") }))));
}

#[test]
fn ever_new_sources_cost_a_new_caller_nothing_up_to_the_rate_and_a_registered_one_nothing_at_all() {
    for (rate, unregistered_suffer) in [(38_000, false), (200_000, true)] {
        let mut lost = 0;
        let call = |rig: &mut Rig, milli| {
            lost += u32::from(!rig.offer(syn(spread([10, 0, 0, 1], milli))));
            assert!(rig.offer(syn(host([203, 0, 113, 0], milli % 256))));
        };
        let admitted = Rig::new().flood((rate, 500), |number| syn(spread([100, 0, 0, 1], number)), call);
        assert_eq!(lost > 0, unregistered_suffer);
        assert!(admitted <= 20_000 + 4096, "{admitted}");
    }
}

/// What a host answers to an acknowledgment of nothing that it has sent.
fn reset_for(probe: &Probe) -> Segment<'static> {
    Segment { sequence: probe.segment.acknowledgment, ..segment(probe.segment.destination, tcp::RST, 0) }
}

#[test]
fn a_caller_that_answers_its_probe_passes_syns_from_ever_new_sources_at_the_next_try() {
    let (mut repeating, mut refused) = (Vec::new(), 0);
    let call = |rig: &mut Rig, milli| {
        let caller = spread([10, 0, 0, 1], milli);
        rig.probes.waiting.clear();
        if !rig.offer(syn(caller)) {
            let probe = rig.probes.waiting.pop().unwrap();
            assert_eq!((probe.segment.destination, probe.segment.flags), (caller, tcp::ACK));
            assert!(probe.segment.to_frame(&probe.link).len() <= syn(caller).to_frame(&probe.link).len());
            rig.offer(reset_for(&probe));
            repeating.push((milli + 1000, caller));
            refused += 1;
        }
        for (_, caller) in repeating.extract_if(.., |(due, _)| *due == milli) {
            assert_eq!(rig.queue_of(syn(caller)), Some(Queue::ProvenSyn));
        }
    };
    Rig::new().flood((250_000, 1500), |number| syn(spread([32, 0, 0, 1], number)), call);
    assert!(refused > 1000 && repeating.len() < refused, "{refused}");
}

#[test]
fn a_reset_proves_only_the_source_that_was_probed_and_only_for_a_while() {
    let (mut rig, caller, other) = (Rig::new(), endpoint("192.0.2.1:5060"), endpoint("192.0.2.2:5060"));
    while rig.offer(syn(caller)) {}
    let reset = reset_for(&rig.probes.waiting[0]);
    let proven_after = |rig: &mut Rig, reset: Segment<'_>| {
        rig.offer(reset);
        rig.companion.proofs.of(reset.source, rig.now)
    };
    assert_eq!(proven_after(&mut rig, Segment { source: other, ..reset }), None);
    assert_eq!(proven_after(&mut rig, Segment { sequence: reset.sequence ^ 16, ..reset }), None);
    assert_eq!(proven_after(&mut rig, reset), Some(Proven::Flow));
    rig.now += Duration::from_secs(12);
    assert_eq!(proven_after(&mut rig, reset), None);
}

#[test]
fn forged_acks_and_resets_crowd_out_neither_a_connection_nor_a_third_packet() {
    let (mut rig, phone) = (Rig::new(), endpoint("192.0.2.1:5060"));
    rig.companion.connections.mark(EDGE, phone);
    // Its numbers are about to wrap.
    rig.kernel_sends(phone, tcp::ACK, u32::MAX - 500);
    // Half of them know the connection's addresses and ports.
    let forged = |number: u32| {
        let source = if number.is_multiple_of(2) { phone } else { host([100, 64, 0, 0], number) };
        let flags = [tcp::ACK, tcp::RST, tcp::RST | tcp::ACK][number as usize % 3];
        segment(source, flags, number.wrapping_mul(0x9e37_79b9))
    };
    let admitted = rig.flood((200_000, 500), forged, |rig, milli| {
        assert_eq!(rig.queue_of(segment(phone, tcp::ACK, 1000)), Some(Queue::Established));
        let caller = host([10, 0, 0, 0], milli);
        rig.kernel_sends(caller, tcp::SYN | tcp::ACK, milli);
        assert_ne!(rig.queue_of(segment(caller, tcp::ACK, milli)), Some(Queue::Established));
        assert_eq!(rig.queue_of(segment(caller, tcp::ACK, milli + 1)), Some(Queue::Established));
    });
    assert!(admitted < 2500, "{admitted}");
}

#[test]
fn a_connection_that_outruns_the_kernel_leaves_room_for_the_others() {
    let (mut rig, loud) = (Rig::new(), endpoint("192.0.2.1:5060"));
    rig.kernel_sends(loud, tcp::ACK, 1);
    let admitted = rig.flood(
        (200_000, 300),
        |_| segment(loud, tcp::ACK, 1),
        |rig, milli| {
            let frame = syn(host([10, 0, 0, 0], milli)).to_frame(&ethernet::Header::default());
            let frame = ethernet::Frame::parse(&frame).unwrap();
            assert_eq!(rig.companion.offer_protected(rig.now, &frame, &mut rig.loudness), Ok(()));
        },
    );
    assert!(admitted > 290 * KERNEL_SPEED, "the kernel was kept busy: {admitted}");
}

#[test]
fn bgp_and_bfd_get_through_a_flood_in_the_routers_name() {
    let (router, own) = ([198, 18, 0, 2], [198, 18, 0, 1]);
    let frames = |hop_limit| {
        let start = || PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(router, own, hop_limit);
        let (mut bfd, mut bgp) = (Vec::new(), Vec::new());
        start().udp(49152, 3784).write(&mut bfd, &[0; 24]).unwrap();
        start().tcp(40000, 179, 1, 1024).syn().write(&mut bgp, &[]).unwrap();
        [bfd, bgp]
    };
    let (mut rig, real, forged) = (Rig::new(), frames(255), frames(254));
    for _ in 0..100 {
        rig.now += Duration::from_millis(10);
        rig.companion.inbound.iter().for_each(|ring| while ring.pop(|(), _| ()) {});
        let refused = forged.iter().cycle().take(1000).filter(|frame| rig.offer_frame(frame).is_err());
        assert!(refused.count() > 800);
        assert_eq!(real.each_ref().map(|frame| rig.offer_frame(frame)), [Ok(()); 2]);
    }
}

#[test]
fn ten_times_the_rates_of_tcp_for_the_kernel() {
    type Nth = fn(u32) -> Segment<'static>;
    let queues: [(Nth, u32, usize); 4] = [
        (|number| syn(host([100, 64, 0, 0], number)), 80_000, 4096),
        (|number| syn(host([203, 0, 113, 0], number % 256)), 20_000, 4096),
        (|number| segment(host([100, 64, 0, 0], number), tcp::ACK, 1), 4000, 256),
        (|number| syn(host([198, 18, 8, 0], number)), 200, 256),
    ];
    for (nth, rate, burst) in queues {
        let (mut rig, phone) = (Rig::new(), endpoint("192.0.2.1:5060"));
        rig.kernel_sends(phone, tcp::ACK, 1);
        let goes_on = |rig: &mut Rig, _| assert!(rig.offer(segment(phone, tcp::ACK, 1)));
        let admitted = rig.flood((10 * rate, 500), nth, goes_on);
        assert!((1..=rate as usize / 2 + burst).contains(&admitted), "{admitted} at {rate} a second");
    }
}

#[test]
fn ten_times_the_companions_queues_for_connections() {
    type Nth = fn(u32) -> Endpoint;
    let queues: [(Queue, Urgency, Nth); 3] = [
        (Queue::Established, Urgency::Ordinary, |number| spread([10, 0, 0, 1], number)),
        (Queue::Trunk, Urgency::Ordinary, |number| Endpoint {
            port: 1024 + number as u16,
            ..host([198, 18, 0, 3], 0)
        }),
        (Queue::Emergency, Urgency::Emergency, |number| spread([11, 0, 0, 1], number)),
    ];
    // The kernel takes nothing, so each queue is filled while those before it are full.
    let mut rig = Rig::new();
    for (queue, urgency, nth) in queues {
        for number in 0..10 * 2048 {
            let mut mark = rig.companion.connections.mark(EDGE, nth(number));
            mark.urgency = urgency;
            rig.companion.connections.update(mark);
            let frame = segment(nth(number), tcp::ACK, 1).to_frame(&ethernet::Header::default());
            let expected = if number < 2048 { Ok(()) } else { Err(DropReason::CompanionLimit) };
            assert_eq!(rig.offer_frame(&frame), expected, "{queue:?}: {number}");
        }
        assert_eq!(rig.companion.inbound[queue as usize].len(), 2048);
    }
    assert_eq!(rig.queue_of(syn(endpoint("192.0.2.1:5060"))), Some(Queue::Syn));
}

#[test]
fn ten_times_the_rate_of_pings_from_one_source_or_from_all() {
    for (sources, rate, burst) in [(1, 1000, 128), (1000, 4000, 256)] {
        let (mut rig, mut admitted) = (Rig::new(), 0);
        for number in 0..10 * rate {
            rig.now += Duration::from_secs(1) / (10 * rate);
            let (source, mut ping) = ((0x0a00_0001 + number % sources).to_be_bytes(), Vec::new());
            let headers = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(source, [198, 18, 0, 1], 64);
            headers.icmpv4_echo_request(1, 1).write(&mut ping, &[]).unwrap();
            admitted += u32::from(rig.offer_frame(&ping).is_ok());
            rig.companion.inbound.iter().for_each(|ring| while ring.pop(|(), _| ()) {});
        }
        assert!((rate / 2..=rate + burst).contains(&admitted), "{admitted} from {sources}");
    }
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_handshakes_and_connections_that_the_companion_knows() {
    let (mut rig, caller) = (Rig::new(), endpoint("192.0.2.1:5060"));
    for other in (0..10 << 19).map(|number| host([10, 0, 0, 0], number)) {
        rig.kernel_sends(other, tcp::SYN | tcp::ACK, 1);
        rig.kernel_sends(other, tcp::ACK, 2);
        rig.companion.connections.mark(EDGE, other);
    }
    assert!(rig.offer(syn(caller)));
    rig.kernel_sends(caller, tcp::SYN | tcp::ACK, 7);
    assert_eq!(rig.queue_of(segment(caller, tcp::ACK, 8)), Some(Queue::Established));
}
