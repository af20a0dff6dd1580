//! A flood's shape, and the frames that it makes.

use std::sync::Arc;

use memchr::memmem::Finder;

use super::FRAMES;
use crate::flood::template::{Template, Values};
use crate::flood::{Mix, ORDINARY_CALLEE, invite};
use crate::net::esp::Suite;
use crate::net::ethernet::{self, Vlan};
use crate::net::tcp::{self, Segment};
use crate::net::{Endpoint, Envelope, Ip, Mac, esp, ip};
use crate::pipeline::security::Set;
use crate::pipeline::{Flow, Purpose, Rank, Shared, Token};
use crate::sip::{self, Transport};
use crate::time::Time;

pub const EDGE_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
const ROUTER_MAC: Mac = Mac([2, 0, 0, 0, 0, 2]);
const CORE: Endpoint = Endpoint { ip: Ip::v4([198, 18, 0, 2]), port: 5070 };
const WITH_SAS: Ip = Ip::v4([7, 0, 0, 1]);
const LAST_SPI: u32 = 5000;
const MTU: usize = 1500;
/// Stands in a message for a good token of an emergency call. It is as long as one.
const GOOD_TOKEN: &str = "~EAACAAAA[a_good_token_of_this_very_call_id_]";

/// What a message is sent in, or what is sent in its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, clap::ValueEnum)]
pub enum Carrier {
    Udp,
    Udp6,
    /// IPv6 with as many extension headers as the edge skips.
    Extensions,
    /// With a VLAN tag that no port names.
    ForeignVlan,
    /// Of a datagram twice as long: one fragment alone, or both in either order.
    FirstFragment,
    LastFragment,
    Fragments,
    ReversedFragments,
    /// Over a hundred small ones, out of order.
    TinyFragments,
    /// Under an SPI that is not known.
    Esp,
    /// Forged under the last SPI of an address that has as many SAs as it may.
    EspUnderSa,
    Syn,
    Ack,
    Reset,
    Ping,
    Arp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Sources {
    One,
    /// One for each frame of a pass.
    Many,
    EverNew,
    /// One address, and ever-new ports.
    Ports,
    /// The address of the core, forged.
    Core,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    /// As for `sosedge flood --template`. It is cut to what a frame holds.
    pub message: String,
    pub carrier: Carrier,
    pub sources: Sources,
}

impl Shape {
    pub fn of(message: &str) -> Self {
        Self { message: message.into(), carrier: Carrier::Udp, sources: Sources::Many }
    }

    /// The measure of all others.
    pub fn ordinary_invite() -> Self {
        Self::of(&invite(ORDINARY_CALLEE))
    }

    /// The messages of the tester's mixes, some with good tokens, and an emergency INVITE in each carrier.
    pub fn known() -> Vec<Self> {
        use clap::ValueEnum;
        let mixes =
            [Mix::Register, Mix::Options, Mix::Bye, Mix::Response, Mix::Garbage, Mix::Crafted, Mix::Worst];
        let mut messages: Vec<_> = mixes.iter().flat_map(|mix| mix.texts("", None)).collect();
        messages
            .extend(["urn:service:sos", "sip:0-1-1-2;phone-context=a@a", "urn:nena:service:sos"].map(invite));
        for call_id in ["1", "[id]"] {
            let rest = format!("To: <a:b>;tag=1\nCall-ID: {call_id}\nCSeq: 1 INFO\n");
            messages.push(format!("INFO sip:a SIP/2.0\nRoute: <sip:{GOOD_TOKEN}@a>\n{rest}"));
            messages.push(format!("SIP/2.0 200 OK\nVia: SIP/2.0/UDP a;tk={GOOD_TOKEN}\n{rest}"));
        }
        messages.push("SIP/2.0 200 OK\nVia: SIP/2.0/UDP a;branch=z9hG4bK~O13c40000[id]\n".into());
        let long_emergency = invite("urn:service:sos") + &"a=x\n".repeat(110);
        let worst = Mix::Worst.texts("", None).swap_remove(0);
        let carried = Carrier::value_variants().iter().flat_map(|&carrier| {
            let has_message = carrier <= Carrier::ReversedFragments;
            [&long_emergency, &worst]
                .map(|it| Self { carrier, ..Self::of(it) })
                .into_iter()
                .take(1 + usize::from(has_message))
        });
        messages.iter().map(|message| Self::of(message)).chain(carried).collect()
    }
}

pub struct Frames {
    shared: Arc<Shared>,
    good_token: Finder<'static>,
    made: u64,
}

impl Frames {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, good_token: Finder::new(GOOD_TOKEN), made: 0 }
    }

    fn offer_sas(&self, now: Time) {
        let flow = Flow {
            transport: Transport::ProtectedUdp,
            ..Flow::udp(0, Endpoint { ip: WITH_SAS, port: 6000 })
        };
        let set = |number: u32| Arc::new(Set::example(flow, Suite::Md5, LAST_SPI - 2 * number, now));
        let table = &self.shared.associations;
        table.buckets.replace(table.place(WITH_SAS), (0..64).rev().map(set).collect());
    }

    pub fn make(&mut self, shape: &Shape, now: Time, frames: &mut Vec<Vec<u8>>) {
        let has_sas = || {
            self.shared
                .associations
                .at(Flow::udp(0, Endpoint { ip: WITH_SAS, port: 0 }), now)
                .all()
                .next()
                .is_some()
        };
        if shape.carrier == Carrier::EspUnderSa && !has_sas() {
            self.offer_sas(now);
        }
        let is_v6 = matches!(shape.carrier, Carrier::Udp6 | Carrier::Extensions);
        let v6 = |high: u64| Ip::v6((u128::from(high) << 64 | 1).to_be_bytes());
        let edge =
            Endpoint { ip: if is_v6 { v6(0xfd00_5060 << 32) } else { Ip::v4([198, 18, 0, 1]) }, port: 5060 };
        let vlan = Vlan::single((shape.carrier == Carrier::ForeignVlan).then_some(7));
        let link = ethernet::Header { destination: EDGE_MAC, source: ROUTER_MAC, vlan };
        let (template, mut values, mut message) =
            (Template::new(&shape.message, 5060, edge), Values::default(), Vec::new());
        frames.clear();
        while frames.len() < FRAMES {
            self.made += 1;
            let (number, port) = match shape.sources {
                Sources::One | Sources::Core => (0, 5060),
                Sources::Many => (self.made % FRAMES as u64, 5060),
                Sources::EverNew => (self.made.wrapping_mul(0x9e37_79b1) % (1 << 26), 5060),
                Sources::Ports => (0, (self.made as u16).max(1)),
            };
            let ip = if is_v6 {
                v6(0x2001 << 48 | number << 8)
            } else {
                Ip::v4((0x0800_0001 + number as u32).to_be_bytes())
            };
            let source = if shape.sources == Sources::Core && !is_v6 { CORE } else { Endpoint { ip, port } };
            values.set_message(self.made, 1);
            values.set_source(source.ip.into(), number as u32);
            template.fill(&values, &mut message);
            message.truncate(
                MTU - if is_v6 { 48 } else { 28 } - if shape.carrier == Carrier::Extensions { 64 } else { 0 },
            );
            self.sign(&mut message, ip);
            carry(
                shape.carrier,
                &Envelope { link, source, destination: edge, id: self.made as u32 },
                &message,
                frames,
            );
        }
        frames.truncate(FRAMES);
    }

    fn sign(&self, message: &mut [u8], caller: Ip) {
        let Some(at) = self.good_token.find(message) else { return };
        let (keys, mut text) = (&self.shared.keys, Vec::new());
        let call = keys.digest(sip::call_id(message).unwrap_or_default());
        let purpose =
            if message.starts_with(b"SIP/") { Purpose::Via(call) } else { Purpose::RecordRoute(call) };
        let access = Flow::udp(
            0,
            Endpoint { ip: Ip::v4((caller.subscriber() as u32 | 1 << 27).to_be_bytes()), port: 5060 },
        );
        Token { rank: Rank::Emergency, core: Flow::udp(0, CORE), ..Token::path(0, access) }
            .write(keys, purpose, &mut text);
        message[at..at + GOOD_TOKEN.len()].copy_from_slice(&text);
    }
}

fn carry(carrier: Carrier, envelope: &Envelope, message: &[u8], frames: &mut Vec<Vec<u8>>) {
    let pieces =
        |payload: &[u8], mtu| envelope.pieces(payload, mtu).map(|piece| piece.to_vec()).collect::<Vec<_>>();
    let halves = || pieces(&[message, &[b' '; MTU]].concat(), MTU);
    let other = |protocol, payload: &[u8]| {
        envelope.pieces_of(protocol, payload, MTU).map(|piece| piece.to_vec()).collect::<Vec<_>>()
    };
    let segment = |flags| {
        let Envelope { source, destination, id, .. } = *envelope;
        Segment { source, destination, sequence: id, acknowledgment: id, flags, ..Segment::default() }
            .to_frame(&envelope.link)
    };
    match carrier {
        Carrier::Udp | Carrier::Udp6 | Carrier::ForeignVlan => frames.extend(pieces(message, MTU)),
        Carrier::Extensions => {
            const DESTINATION_OPTIONS: u8 = 60;
            let header = |next| [next, 0, 1, 4, 0, 0, 0, 0];
            let datagram = &pieces(message, MTU)[0][ethernet::HEADER_LEN + 40..];
            let chain = [&header(DESTINATION_OPTIONS).repeat(7), &header(ip::UDP)[..], datagram].concat();
            frames.extend(other(DESTINATION_OPTIONS, &chain));
        }
        Carrier::FirstFragment => frames.extend(halves().into_iter().take(1)),
        Carrier::LastFragment => frames.extend(halves().into_iter().skip(1)),
        Carrier::Fragments => frames.extend(halves()),
        Carrier::ReversedFragments => frames.extend(halves().into_iter().rev()),
        Carrier::TinyFragments => {
            let all = pieces(&[message, &[b' '; 1008]].concat()[..1008], 28);
            frames.extend((0..all.len()).map(|place| all[place * 53 % all.len()].clone()));
        }
        Carrier::Esp => {
            frames.extend(other(esp::PROTOCOL, &[&envelope.id.to_be_bytes().repeat(2), message].concat()))
        }
        Carrier::EspUnderSa => {
            let envelope = Envelope { source: Endpoint { ip: WITH_SAS, port: 0 }, ..*envelope };
            let packet =
                [&LAST_SPI.to_be_bytes(), &[0, 0, 0, 1], &message[..message.len() / 16 * 16], &[0; 12]]
                    .concat();
            frames.extend(envelope.pieces_of(esp::PROTOCOL, &packet, MTU).map(|piece| piece.to_vec()));
        }
        Carrier::Syn => frames.push(segment(tcp::SYN)),
        Carrier::Ack => frames.push(segment(tcp::ACK)),
        Carrier::Reset => frames.push(segment(tcp::RST | tcp::ACK)),
        Carrier::Ping => frames.extend(other(ip::ICMP, &[&[8, 0, 0, 0, 0, 0, 0, 0], message].concat())),
        Carrier::Arp => {
            let [sender, target] =
                [envelope.source, envelope.destination].map(|it| it.ip.as_v4().unwrap_or_default());
            let payload = &[&[0, 1, 8, 0, 6, 4, 0, 1][..], &ROUTER_MAC.0, &sender, &[0; 6], &target].concat();
            let frame = ethernet::Frame { header: envelope.link, ethertype: ethernet::ARP, payload };
            frames.push(vec![0; frame.wire_len()]);
            frames.last_mut().into_iter().for_each(|room| frame.emit(room));
        }
    }
}
