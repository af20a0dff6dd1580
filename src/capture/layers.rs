//! From an IP packet down to SIP, through fragments and tunnels. No checksum is verified, since a host
//! captures what it sends before its card has filled them in.

use std::hash::{BuildHasher, RandomState};
use std::ops::ControlFlow::{self, Continue};

use super::tcp::Streams;
use super::tunnel::{self, ESP, IP_IN_IP, IPV6_IN_IP, TCP};
use super::{Found, Path, Place, Sink, Stamp, Transport, starts_message};
use crate::net::ip::{self, UDP};
use crate::net::tcp::Segment;
use crate::net::{Endpoint, udp};
use crate::port::ethernet::reassembly::{Fragment, Key, Kind, MAX_LEN, Reassembly};
use crate::telemetry::Counters;
use crate::time::Time;

/// Tunnels within tunnels.
const DEEPEST: u8 = 8;
/// RFC 3948.
const ESP_IN_UDP_PORT: u16 = 4500;

pub struct Layers<'a, 'b> {
    sink: &'a mut Sink<'b>,
    stamp: Stamp,
    /// Made for the first fragment, since it takes 35 MB.
    fragments: Option<Reassembly>,
    hasher: RandomState,
    whole: Vec<u8>,
    counters: Counters,
    streams: Streams,
    encrypted: u64,
}

impl<'a, 'b> Layers<'a, 'b> {
    pub fn new(sink: &'a mut Sink<'b>) -> Self {
        Self {
            sink,
            stamp: Stamp::default(),
            fragments: None,
            hasher: RandomState::new(),
            whole: vec![0; MAX_LEN],
            counters: Counters::default(),
            streams: Streams::default(),
            encrypted: 0,
        }
    }

    pub fn packet(&mut self, stamp: Stamp, bytes: &[u8]) -> ControlFlow<()> {
        self.stamp = stamp;
        match (bytes, u16::try_from(bytes.len())) {
            // A host that leaves segmentation to its card captures IPv4 without its total length.
            ([first @ 0x45..=0x4f, service, 0, 0, rest @ ..], Ok(len)) => {
                self.ip(&[&[*first, *service], &len.to_be_bytes(), rest].concat(), 0)
            }
            _ => self.ip(bytes, 0),
        }
    }

    /// Hands over what still waits, and counts what could not be read.
    pub fn finish(mut self) -> [(u64, &'static str); 3] {
        let _ = self.streams.close_all(self.sink);
        while self.expire_more() {}
        [
            (self.lost_fragments(), "IP fragments whose datagram is not whole"),
            (self.streams.unfinished, "SIP messages over TCP that are not whole"),
            (self.encrypted, "ESP packets that are encrypted"),
        ]
    }

    fn lost_fragments(&self) -> u64 {
        self.counters.dropped.iter().map(|count| count.get()).sum()
    }

    /// Gives up on some of the waiting fragments, and says whether there were any.
    fn expire_more(&mut self) -> bool {
        let before = self.lost_fragments();
        self.fragments.iter_mut().for_each(|it| it.expire(Time::from_nanos(u64::MAX), &self.counters));
        self.lost_fragments() > before
    }

    fn ip(&mut self, bytes: &[u8], depth: u8) -> ControlFlow<()> {
        let Ok(ip::Packet { header, payload }) = ip::Packet::captured(bytes) else { return Continue(()) };
        if header.part.is_whole() {
            return self.payload(&header, header.protocol, payload, depth);
        }
        // The edge's key has no place for these, as it has one protocol and few addresses.
        let id = self.hasher.hash_one((header.destination, header.protocol, header.part.id)) as u32;
        let key = Key { source: header.source, id, ..Key::default() };
        let fragment = Fragment { key, part: header.part, data: payload };
        let now = Time::from_nanos(self.stamp.time.as_nanos().min(i64::MAX as u128) as u64);
        let fragments = self.fragments.get_or_insert_with(Reassembly::new);
        fragments.expire(now, &self.counters);
        match fragments.insert(now, fragment, || Kind::Core, &mut self.whole, &self.counters) {
            Ok(Some(len)) => {
                let whole = self.whole[..len].to_vec();
                self.payload(&header, header.protocol, &whole, depth)
            }
            Ok(None) | Err(_) => Continue(()),
        }
    }

    fn payload(&mut self, ip: &ip::Header, protocol: u8, bytes: &[u8], depth: u8) -> ControlFlow<()> {
        let path = |transport| {
            let ([source, destination], _) = bytes.first_chunk::<4>()?.as_chunks() else { return None };
            Some(Path {
                source: Endpoint { ip: ip.source, port: u16::from_be_bytes(*source) },
                destination: Endpoint { ip: ip.destination, port: u16::from_be_bytes(*destination) },
                transport,
            })
        };
        match protocol {
            _ if depth > DEEPEST => Continue(()),
            IP_IN_IP | IPV6_IN_IP => self.ip(bytes, depth + 1),
            ESP => match tunnel::null_esp(bytes) {
                Some((protocol, inner)) => self.payload(ip, protocol, inner, depth + 1),
                None => {
                    self.encrypted += 1;
                    Continue(())
                }
            },
            UDP => match path(Transport::Udp).zip(bytes.get(udp::HEADER_LEN..)) {
                Some((path, datagram)) => self.udp(ip, path, datagram, depth),
                None => Continue(()),
            },
            TCP => match path(Transport::Tcp)
                .zip(Segment::parse(&ip::Packet { header: *ip, payload: bytes }).ok())
            {
                Some((path, segment)) => self.streams.segment(self.stamp, path, segment, self.sink),
                None => Continue(()),
            },
            _ => Continue(()),
        }
    }

    fn udp(&mut self, ip: &ip::Header, path: Path, datagram: &[u8], depth: u8) -> ControlFlow<()> {
        // IKE shares the port, with zeros in place of the SPI.
        let has_spi = datagram.first_chunk().is_some_and(|spi| *spi != [0; 4]);
        if starts_message(datagram.trim_ascii_start()) {
            (self.sink)(Found { place: Place::Frame(self.stamp, path), bytes: datagram })
        } else if has_spi && [path.source.port, path.destination.port].contains(&ESP_IN_UDP_PORT) {
            self.payload(ip, ESP, datagram, depth + 1)
        } else {
            tunnel::gtp(datagram).map_or(Continue(()), |packet| self.ip(packet, depth + 1))
        }
    }
}
