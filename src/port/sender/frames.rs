//! Datagrams as Ethernet frames, for the senders that go round the kernel's UDP.

use crate::net::{Endpoint, Envelope, Ip, Mac, Piece, ethernet, ip, udp};
use crate::port::ethernet::reassembly::{Fragment, Key, Kind, MAX_LEN, Reassembly};
use crate::telemetry::Counters;
use crate::time::Time;

pub const MTU: usize = 1500;

pub struct Framer {
    pub link: ethernet::Header,
    id: u32,
}

impl Framer {
    pub fn new(source: Mac, destination: Mac) -> Self {
        Self { link: ethernet::Header { source, destination, ..Default::default() }, id: 0 }
    }

    /// Gives `take` each frame of a datagram, and says how many there were.
    pub fn frames(
        &mut self,
        from: Endpoint,
        to: Endpoint,
        payload: &[u8],
        take: impl FnMut(&Piece<'_>),
    ) -> u64 {
        self.id = self.id.wrapping_add(1);
        let envelope = Envelope { link: self.link, source: from, destination: to, id: self.id };
        envelope.pieces(payload, MTU).inspect(take).count() as u64
    }

    /// The same for a packet of another protocol.
    pub fn packet(
        &mut self,
        from: Ip,
        to: Ip,
        protocol: u8,
        payload: &[u8],
        mut take: impl FnMut(&Piece<'_>),
    ) {
        let [source, destination] = [from, to].map(|ip| Endpoint { ip, port: 0 });
        let envelope = Envelope { link: self.link, source, destination, id: 0 };
        envelope.pieces_of(protocol, payload, MTU).for_each(|piece| take(&piece));
    }
}

/// Finds the datagrams in frames.
pub struct Unframer {
    reassembly: Reassembly,
    whole: Vec<u8>,
    counters: Counters,
}

impl Unframer {
    pub fn new() -> Self {
        Self { reassembly: Reassembly::new(), whole: vec![0; MAX_LEN], counters: Counters::default() }
    }

    /// The datagram that `frame` holds or completes. Stray fragments wait until newer ones need their room.
    pub fn datagram<'a>(&'a mut self, frame: &ethernet::Frame<'a>) -> Option<udp::Datagram<'a>> {
        let mut packet = ip::Packet::parse(frame).ok().filter(|packet| packet.header.protocol == ip::UDP)?;
        let ip::Header { source, part, .. } = packet.header;
        if !part.is_whole() {
            let key = Key { source, id: part.id, ..Key::default() };
            let fragment = Fragment { key, part, data: packet.payload };
            let Self { reassembly, whole, counters } = self;
            let len = reassembly.insert(Time::default(), fragment, || Kind::Core, whole, counters).ok()??;
            packet.payload = &whole[..len];
        }
        udp::Datagram::parse(&packet).ok()
    }
}
