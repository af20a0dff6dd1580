//! What a capture may hold.

use std::net::UdpSocket;

use etherparse::PacketBuilder;

use super::*;

const RAW_IP: u32 = 101;
const CALL: &[u8] = b"INVITE urn:service:sos SIP/2.0\r\nVia: SIP/2.0/UDP 198.51.100.1;branch=z9hG4bK1\r\n\
                      From: <sip:a@b>;tag=1\r\nTo: <urn:service:sos>\r\nCall-ID: 1\r\nCSeq: 1 INVITE\r\n\
                      Content-Length: 0\r\n\r\n";
const ONE_CALL: &str = "1 SIP message: 1 emergency";

fn words(out: &mut dyn Write, words: &[u32]) -> io::Result<()> {
    words.iter().try_for_each(|word| out.write_all(&word.to_le_bytes()))
}

/// These packets, and then one emergency call.
fn pcap(out: &mut dyn Write, packets: impl IntoIterator<Item = Vec<u8>>) -> io::Result<()> {
    words(out, &[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, RAW_IP])?;
    packets.into_iter().chain([udp(CALL)]).try_for_each(|packet| {
        words(out, &[1, 0, packet.len() as u32, packet.len() as u32])?;
        out.write_all(&packet)
    })
}

fn udp(payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([198, 51, 100, 1], [198, 51, 100, 2], 64)
        .udp(5060, 5060)
        .write(&mut packet, payload)
        .unwrap();
    packet
}

fn tcp(stream: usize, sequence: usize, payload: &[u8]) -> Vec<u8> {
    let (mut packet, source) = (Vec::new(), (0x0a00_0000 + stream as u32).to_be_bytes());
    let headers = PacketBuilder::ipv4(source, [198, 51, 100, 2], 64).tcp(5062, 5060, sequence as u32, 1000);
    headers.write(&mut packet, payload).unwrap();
    packet
}

#[test]
fn ten_times_the_blocks_interfaces_tunnels_or_gaps_of_a_capture() {
    let desk = Desk::new();
    let section = |out: &mut dyn Write| words(out, &[0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, !0, !0, 28]);
    let block = |out: &mut dyn Write| {
        section(out).and_then(|()| words(out, &[6, 160 << 20]))?;
        repeat(out, &[0; KIB], 160 * MIB)
    };
    desk.feed("classify -", block, 1, "a block has a wrong length");
    let interfaces =
        |out: &mut dyn Write| section(out).and_then(|()| words(out, &[1, 20, RAW_IP, 0, 20].repeat(10_240)));
    desk.feed("classify -", interfaces, 1, "more than 1024 interfaces");
    let frame = |out: &mut dyn Write| {
        pcap(out, []).and_then(|()| words(out, &[1, 0, 1 << 30, 1 << 30]))?;
        repeat(out, &[0; KIB], 1 << 30)
    };
    desk.feed("classify -", frame, 0, "after frame 1");

    let tunnel = (0..80).fold(udp(CALL), |inner, _| {
        let header =
            etherparse::Ipv4Header::new(inner.len() as u16, 64, 4.into(), [10, 0, 0, 1], [10, 0, 0, 2]);
        [&header.unwrap().to_bytes(), &inner[..]].concat()
    });
    desk.feed("classify -", |out| pcap(out, [tunnel]), 0, ONE_CALL);
    desk.feed("classify -", |out| pcap(out, (0..640).map(|gap| tcp(0, 2 * gap, b"x"))), 0, ONE_CALL);
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_streams_of_a_capture() {
    let desk = Desk::new();
    desk.feed(
        "classify -",
        |out| pcap(out, (0..655_360).map(|stream| tcp(stream, 0, &CALL[..40]))),
        0,
        ONE_CALL,
    );
    let unfinished = [&CALL[..40], &[b'x'; 60_000]].concat();
    let streams = (0..640 * MIB / 60_000).map(|stream| tcp(stream, 0, &unfinished));
    desk.feed("classify -", |out| pcap(out, streams), 0, ONE_CALL);
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_a_capture_to_replay() {
    let (desk, socket) = (Desk { cap: 2 * CAP, ..Desk::new() }, UdpSocket::bind("127.0.0.1:0").unwrap());
    let packets = std::iter::repeat_n(udp(&[CALL, &[b'x'; 60_000]].concat()), 5120 * MIB / 60_000);
    let line = format!("flood {} --replay /dev/stdin", socket.local_addr().unwrap());
    desk.feed(&line, |out| pcap(out, packets), 2, "more than 512 MiB");
}
