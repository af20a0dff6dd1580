//! The phones' ends of their SAs (TS 33.203 §7.1), on a raw socket.

use std::collections::HashMap;
use std::io;

use socket2::Socket;

use super::batch::Batch;
use super::kernel::raw_socket;
use crate::net::esp::{self, Keys};
use crate::net::{Endpoint, Envelope, Ip, ethernet, ip, udp};
use crate::pipeline::BURST;
use crate::pipeline::security::Mechanism;
use crate::port::socket::sys::Inbox;

/// What a phone and the target have agreed on.
pub struct Agreement {
    pub keys: Keys,
    pub phone: Mechanism,
    pub target: Mechanism,
}

pub struct Phones {
    pub(super) socket: Socket,
    /// By protected server port, with the last sequence number sent.
    agreements: HashMap<Endpoint, (Agreement, u32)>,
    by_spi: HashMap<u32, Endpoint>,
    packet: Vec<u8>,
}

impl Phones {
    pub(super) fn open(like: Ip) -> io::Result<Self> {
        let (agreements, by_spi, packet) = Default::default();
        Ok(Self { socket: raw_socket(like, esp::PROTOCOL)?, agreements, by_spi, packet })
    }

    /// From now on, whatever `phone` sends from its protected server port goes inside ESP.
    pub fn protect(&mut self, phone: Ip, agreement: Agreement) {
        let server = agreement.phone.server;
        self.by_spi.insert(server.spi, Endpoint { ip: phone, port: server.port });
        self.agreements.insert(Endpoint { ip: phone, port: server.port }, (agreement, 0));
    }

    /// Each phone's address, and the SPI under which it sends.
    pub fn spis(&self) -> Vec<(Ip, u32)> {
        self.agreements
            .iter()
            .map(|(phone, (agreement, _))| (phone.ip, agreement.target.server.spi))
            .collect()
    }

    /// Queues a message if it is from a protected port. All go from our client port to the target's server port.
    pub(super) fn send(&mut self, from: Endpoint, to: Ip, message: &[u8], batch: &mut Batch) -> bool {
        let Some((Agreement { keys, phone, target }, sequence)) = self.agreements.get_mut(&from) else {
            return false;
        };
        let envelope = Envelope {
            link: ethernet::Header::default(),
            source: Endpoint { port: phone.client.port, ..from },
            destination: Endpoint { ip: to, port: target.server.port },
            id: 0,
        };
        *sequence = sequence.wrapping_add(1);
        let header = esp::Header { spi: target.server.spi, sequence: *sequence };
        keys.seal(
            header,
            (*sequence).into(),
            ip::UDP,
            &[&envelope.inner_header(message), message],
            &mut self.packet,
        );
        batch.push(&self.socket, from.ip, Endpoint { ip: to, port: 0 }, &self.packet, 1);
        true
    }

    /// Shows `take` what has come under the phones' SAs, and says whether more may be waiting.
    pub(super) fn receive(
        &mut self,
        inbox: &mut Inbox,
        take: &mut dyn FnMut(Endpoint, Endpoint, &[u8]),
    ) -> bool {
        let Ok(messages) = inbox.read(&self.socket, BURST, 0) else { return false };
        let backlog = messages.len() == BURST;
        for message in messages {
            if let Some(datagram) = self.unseal(message.peer.ip, message.bytes) {
                take(datagram.source, datagram.destination, datagram.payload);
            }
        }
        backlog
    }

    fn unseal(&mut self, source: Ip, bytes: &[u8]) -> Option<udp::Datagram<'_>> {
        // Only in IPv4 does a raw socket give the IP header too.
        let sealed = if source.is_v4() { ip::Packet::captured(bytes).ok()?.payload } else { bytes };
        let phone = *self.by_spi.get(&esp::Header::parse(sealed).ok()?.spi)?;
        sealed.clone_into(&mut self.packet);
        let (protocol, payload) = self.agreements.get(&phone)?.0.keys.open(&mut self.packet).ok()?;
        let header = ip::Header { source, destination: phone.ip, protocol, part: ip::Part::default() };
        let datagram = udp::Datagram::parse(&ip::Packet { header, payload }).ok()?;
        (protocol == ip::UDP && datagram.destination == phone).then_some(datagram)
    }
}
