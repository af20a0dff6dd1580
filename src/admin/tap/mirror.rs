//! Emergency signalling as HEP version 3 over UDP, for Homer or sngrep.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::{LOOK_EVERY, Packet, origin};
use crate::config::Hep;
use crate::net::ip;
use crate::pipeline::Shared;
use crate::pipeline::tap::Filter;
use crate::sip::Parser;
use crate::telemetry::{Counter, Metrics, Outlet, Sample};
use crate::time::Monotonic;

const LOOK_FOR_A_RELOAD_EVERY: Duration = Duration::from_millis(50);
const MOST_AT_ONCE: usize = 1024;

/// The types of the generic chunks.
#[derive(Clone, Copy)]
enum Chunk {
    Family = 1,
    Protocol = 2,
    SourceV4 = 3,
    DestinationV4 = 4,
    SourceV6 = 5,
    DestinationV6 = 6,
    SourcePort = 7,
    DestinationPort = 8,
    Seconds = 9,
    Microseconds = 10,
    PayloadType = 11,
    AgentId = 12,
    Password = 14,
    Payload = 15,
}

/// A chunk's vendor, type and length; or `HEP3` and the packet's length.
const HEADER_LEN: usize = 6;
const GENERIC_VENDOR: [u8; 2] = [0, 0];
const FAMILY_V4: u8 = 2;
const FAMILY_V6: u8 = 10;
const SIP: u8 = 1;

pub struct Mirror {
    shared: Arc<Shared>,
    clock: Monotonic,
    unsent: Arc<Counter>,
    settings: Option<Hep>,
    socket: Option<UdpSocket>,
}

impl Mirror {
    /// Listens from now on, so that it misses no call while its thread starts.
    pub fn new(shared: Arc<Shared>, clock: Monotonic, metrics: &mut Metrics) -> Self {
        let unsent = Arc::<Counter>::default();
        let counter = Arc::clone(&unsent);
        let help = "Copies that could not be sent to the HEP collector.";
        metrics.counter("hep_unsent", help, move || vec![Sample::new(counter.get())]);
        let mut mirror = Self { shared, clock, unsent, settings: None, socket: None };
        mirror.follow_settings();
        mirror
    }

    /// Works until `stop` is set, and then sends what is left.
    pub fn run(mut self, stop: &AtomicBool) {
        let mut parser = Parser::new();
        loop {
            let is_last = stop.load(Relaxed);
            self.follow_settings();
            if self.send_some(&mut parser) == MOST_AT_ONCE {
                continue;
            }
            if is_last {
                return;
            }
            std::thread::sleep(if self.settings.is_some() { LOOK_EVERY } else { LOOK_FOR_A_RELOAD_EVERY });
        }
    }

    fn follow_settings(&mut self) {
        let settings = &self.shared.policy().config.hep;
        if *settings == self.settings {
            return;
        }
        match (&self.settings, settings) {
            (None, _) => self.shared.tap.open(Outlet::Hep, Filter { emergency: true, ..Filter::default() }),
            (_, None) => self.shared.tap.close(Outlet::Hep),
            (Some(_), Some(_)) => {}
        }
        if let Some(hep) = settings {
            tracing::info!("mirroring emergency signalling to {}", hep.collector);
        }
        (self.settings, self.socket) = (settings.clone(), None);
    }

    /// Says how many copies it took.
    fn send_some(&mut self, parser: &mut Parser) -> usize {
        let Self { shared, clock, unsent, settings: Some(hep), socket } = self else { return 0 };
        let origin = origin(*clock);
        let mut forward = |sighting, payload: &[u8]| {
            let packet = Packet::new(shared, origin, sighting, payload);
            if let Some(packet) = packet.filter(|packet| !packet.is_probe(parser)) {
                let sent =
                    encode(hep, &packet).is_some_and(|bytes| send(socket, hep.collector, &bytes).is_ok());
                unsent.add(u64::from(!sent));
            }
        };
        std::iter::from_fn(|| shared.tap.take(Outlet::Hep, &mut forward)).take(MOST_AT_ONCE).count()
    }
}

/// The socket is not connected, since a collector that was away would then cost the first copy after its return.
fn send(socket: &mut Option<UdpSocket>, collector: SocketAddr, bytes: &[u8]) -> io::Result<usize> {
    let socket = match socket {
        Some(socket) => socket,
        None => {
            let any =
                if collector.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
            let new = UdpSocket::bind(SocketAddr::new(any, 0))?;
            new.set_nonblocking(true)?;
            socket.insert(new)
        }
    };
    socket.send_to(bytes, collector)
}

/// Fails if the result is too long for its length field.
fn encode(hep: &Hep, packet: &Packet<'_>) -> Option<Vec<u8>> {
    let Packet { time, source, destination, payload, .. } = packet;
    let mut chunks = Vec::new();
    let mut put = |chunk: Chunk, value: &[u8]| {
        let len = (HEADER_LEN + value.len()) as u16;
        chunks.extend([GENERIC_VENDOR, (chunk as u16).to_be_bytes(), len.to_be_bytes()].as_flattened());
        chunks.extend(value);
    };
    // The format allows any order, but some collectors know only this one.
    put(Chunk::Family, &[if source.ip.is_v4() { FAMILY_V4 } else { FAMILY_V6 }]);
    put(Chunk::Protocol, &[ip::UDP]);
    put(Chunk::SourcePort, &source.port.to_be_bytes());
    put(Chunk::DestinationPort, &destination.port.to_be_bytes());
    put(Chunk::Seconds, &(time.as_secs() as u32).to_be_bytes());
    put(Chunk::Microseconds, &time.subsec_micros().to_be_bytes());
    put(Chunk::PayloadType, &[SIP]);
    put(Chunk::AgentId, &hep.id.to_be_bytes());
    if let (Some(from), Some(to)) = (source.ip.as_v4(), destination.ip.as_v4()) {
        put(Chunk::SourceV4, &from);
        put(Chunk::DestinationV4, &to);
    } else {
        put(Chunk::SourceV6, &source.ip.octets());
        put(Chunk::DestinationV6, &destination.ip.octets());
    }
    if let Some(password) = &hep.password {
        put(Chunk::Password, password.as_bytes());
    }
    put(Chunk::Payload, payload);
    let len = u16::try_from(HEADER_LEN + chunks.len()).ok()?;
    Some([b"HEP3", &len.to_be_bytes()[..], &chunks].concat())
}
