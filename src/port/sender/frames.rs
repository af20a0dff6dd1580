//! Datagrams as Ethernet frames, for the senders that go round the kernel's UDP.

use std::io;

use crate::net::{Endpoint, Envelope, Mac, Piece, ethernet, ip, udp};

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
}

/// Finds the datagrams in frames.
pub struct Unframer;

impl Unframer {
    pub fn new() -> io::Result<Self> {
        Ok(Self)
    }

    pub fn datagram<'a>(&'a mut self, frame: &ethernet::Frame<'a>) -> Option<udp::Datagram<'a>> {
        let packet = ip::Packet::parse(frame).ok()?;
        if packet.header.protocol != ip::UDP || !packet.header.part.is_whole() {
            return None;
        }
        udp::Datagram::parse(&packet).ok()
    }
}
