//! The tester on kernel sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};

use super::batch::Batch;
use super::frames::MTU;
use super::{Losses, Phones, Ports, Raw, Streams, Wire};
use crate::net::{Endpoint, Ip, udp};
use crate::pipeline::BURST;
use crate::port::socket::sys::{self, Inbox};

const BUFFER: libc::c_int = 16 << 20;

struct Bound {
    socket: Socket,
    address: Endpoint,
}

impl Bound {
    fn new(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        grow_buffers(&socket);
        // Before Linux 5.0 this fails, and datagrams come one by one.
        let _ = sys::set_option(&socket, libc::SOL_UDP, libc::UDP_GRO, 1);
        socket.bind(&address.into()).map_err(|cause| {
            let remedy = "it has to be an address of this host, and a free port (`ss -lunp`)";
            io::Error::other(format!("cannot listen on {address}: {cause}; {remedy}"))
        })?;
        let address = socket.local_addr()?.as_socket().unwrap_or(address).into();
        Ok(Self { socket, address })
    }

    /// A socket on a port of its own that sends from any address.
    fn for_anyone(like: Ip) -> io::Result<Self> {
        Self::new(unspecified(like)).inspect(|bound| allow_any_source(&bound.socket, like))
    }
}

/// As far as this user may.
fn allow_any_source(socket: &Socket, like: Ip) {
    let _ = match like.is_v4() {
        true => sys::set_option(socket, libc::SOL_IP, libc::IP_TRANSPARENT, 1),
        false => sys::set_option(socket, libc::SOL_IPV6, libc::IPV6_FREEBIND, 1),
    };
}

/// A socket for a whole IP protocol.
pub fn raw_socket(like: Ip, protocol: u8) -> io::Result<Socket> {
    let (domain, protocol) = (Domain::for_address(unspecified(like)), Protocol::from(i32::from(protocol)));
    let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))
        .map_err(|cause| io::Error::other(format!("{cause}; SYNs and ESP need root or CAP_NET_RAW")))?;
    grow_buffers(&socket);
    allow_any_source(&socket, like);
    Ok(socket)
}

pub struct Kernel {
    /// Never read. It is bound so that the flood's answers cause no ICMP.
    flood: Bound,
    /// The callers' socket first.
    listeners: Vec<Bound>,
    raw: Option<Raw>,
    /// For the flood's other protocols, where there is no `raw`. They are never read.
    protocols: Vec<(u8, Socket)>,
    streams: Option<Streams>,
    phones: Option<Phones>,
    train: usize,
    /// The most of a datagram that one packet to the target holds.
    packet_room: usize,
    batch: Batch,
    inbox: Box<Inbox>,
}

impl Kernel {
    /// Also listens on `played`. The flood goes through `raw` if there is one, else in trains of `train`.
    pub fn open(target: Endpoint, played: &[Endpoint], raw: Option<Raw>, train: usize) -> io::Result<Self> {
        let flood = Bound::for_anyone(target.ip)?;
        flood.socket.set_recv_buffer_size(0)?;
        let played = played.iter().map(|&address| Bound::new(address.into()));
        let listeners =
            [Bound::for_anyone(target.ip)].into_iter().chain(played).collect::<io::Result<_>>()?;
        let route = route(target)?;
        let packet_room = match target.ip.is_v4() {
            true => nix::sys::socket::getsockopt(&route, nix::sys::socket::sockopt::IpMtu)? as usize - 20,
            false if target.ip == Ip::v6(Ipv6Addr::LOCALHOST.octets()) => usize::MAX,
            false => MTU - 40,
        };
        let inbox = Inbox::new(u16::MAX.into());
        let (protocols, streams, phones, batch) = Default::default();
        Ok(Self { flood, listeners, raw, protocols, streams, phones, train, packet_room, batch, inbox })
    }

    /// Lets the flood hold packets of this protocol.
    pub fn add_protocol(&mut self, protocol: u8) -> io::Result<()> {
        if self.raw.is_none() {
            let socket = raw_socket(self.flood.address.ip, protocol)?;
            socket.set_recv_buffer_size(0)?;
            self.protocols.push((protocol, socket));
        }
        Ok(())
    }

    /// Lets it open connections, and take them where it listens.
    pub fn add_streams(&mut self) -> io::Result<()> {
        let played: Vec<_> = self.listeners[1..].iter().map(|bound| bound.address).collect();
        Streams::open(&played).map(|streams| self.streams = Some(streams))
    }

    pub fn add_phones(&mut self) -> io::Result<()> {
        Phones::open(self.flood.address.ip).map(|phones| self.phones = Some(phones))
    }

    /// Whether a datagram that is too long for Ethernet leaves in fragments.
    pub fn fragments(&self) -> bool {
        self.raw.is_some() || self.packet_room <= MTU
    }

    /// Whether Linux lets this process send from `source`.
    pub fn may_send_from(&self, source: Ip) -> bool {
        self.raw.is_some()
            || !source.is_v4()
            || self.flood.socket.ip_transparent_v4().unwrap_or(false)
            || is_local(source)
    }
}

impl Wire for Kernel {
    fn ports(&self) -> Ports {
        Ports { flood: self.flood.address.port, callers: self.listeners[0].address.port }
    }

    fn flood(&mut self, from: Endpoint, to: Endpoint, payload: &[u8]) -> u64 {
        if let Some(raw) = &mut self.raw {
            return raw.push(from, to, payload);
        }
        let bound = if from.port == self.flood.address.port { &self.flood } else { &self.listeners[0] };
        let packets = (udp::HEADER_LEN + payload.len()).div_ceil(self.packet_room);
        let train = if packets == 1 { self.train } else { 1 };
        self.batch.push(&bound.socket, from.ip, to, payload, train);
        packets as u64
    }

    fn flood_packet(&mut self, from: Ip, to: Ip, protocol: u8, payload: &[u8]) {
        match (&mut self.raw, self.protocols.iter().find(|(number, _)| *number == protocol)) {
            (Some(raw), _) => raw.push_packet(from, to, protocol, payload),
            (None, Some((_, socket))) => {
                self.batch.push(socket, from, Endpoint { ip: to, port: 0 }, payload, 1)
            }
            (None, None) => self.batch.losses.unsent += 1,
        }
    }

    fn send(&mut self, from: Endpoint, to: Endpoint, payload: &[u8]) {
        if self.streams.as_mut().is_some_and(|streams| streams.send((from, to), payload))
            || self.phones.as_mut().is_some_and(|phones| phones.send(from, to.ip, payload, &mut self.batch))
        {
            return;
        }
        let bound = self.listeners.iter().find(|bound| bound.address == from).unwrap_or(&self.listeners[0]);
        self.batch.push(&bound.socket, from.ip, to, payload, 1);
    }

    fn flush(&mut self) -> io::Result<()> {
        self.raw.as_mut().map_or(Ok(()), |raw| raw.ring.flush())?;
        self.streams.iter_mut().for_each(Streams::flush);
        self.batch.flush()
    }

    fn receive(&mut self, take: &mut dyn FnMut(Endpoint, Endpoint, &[u8])) -> bool {
        let mut backlog = self.streams.as_mut().is_some_and(|streams| streams.receive(take));
        backlog |= self.phones.as_mut().is_some_and(|phones| phones.receive(&mut self.inbox, take));
        for bound in &self.listeners {
            let Ok(messages) = self.inbox.read(&bound.socket, BURST, 0) else { continue };
            backlog |= messages.len() == BURST;
            for message in messages {
                let size = message.note.map_or(usize::MAX, |size| size.max(1) as usize);
                message.bytes.chunks(size).for_each(|payload| take(message.peer, bound.address, payload));
            }
        }
        backlog
    }

    fn wait(&mut self, limit: Duration) {
        let phones = self.phones.iter().map(|phones| &phones.socket);
        let sockets = self.listeners.iter().map(|bound| &bound.socket).chain(phones).map(Socket::as_raw_fd);
        let all = sockets.chain(self.streams.iter().map(Streams::as_raw_fd));
        sys::wait(
            &mut all.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }).collect::<Vec<_>>(),
            limit,
        );
    }

    fn losses(&self) -> Losses {
        let (udp, raw) =
            (self.batch.losses, self.raw.as_ref().map(|raw| raw.ring.losses).unwrap_or_default());
        Losses {
            unsent: udp.unsent + raw.unsent,
            queue_full: udp.queue_full
                + raw.queue_full
                + self.streams.as_ref().map_or(0, |streams| streams.refused),
            unread: self.listeners.iter().map(|bound| sys::drops(&bound.socket)).sum(),
        }
    }

    fn streams(&mut self) -> Option<&mut Streams> {
        self.streams.as_mut()
    }

    fn phones(&mut self) -> Option<&mut Phones> {
        self.phones.as_mut()
    }
}

/// As far as this user may: the forced sizes need CAP_NET_ADMIN.
pub fn grow_buffers(socket: &Socket) {
    for option in [libc::SO_RCVBUF, libc::SO_SNDBUF, libc::SO_RCVBUFFORCE, libc::SO_SNDBUFFORCE] {
        let _ = sys::set_option(socket, libc::SOL_SOCKET, option, BUFFER);
    }
}

fn unspecified(like: Ip) -> SocketAddr {
    let ip = if like.is_v4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    SocketAddr::new(ip, 0)
}

/// A socket that has looked up the way to `target`, and sends nothing.
fn route(target: Endpoint) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(unspecified(target.ip))?;
    socket
        .connect(SocketAddr::from(target))
        .map_err(|cause| io::Error::other(format!("there is no way to {target}: {cause} (`ip route`)")))?;
    Ok(socket)
}

/// The address from which this host would send to `target`.
pub fn route_source(target: Endpoint) -> io::Result<IpAddr> {
    Ok(route(target)?.local_addr()?.ip())
}

/// Whether packets for `ip` end at this host.
pub fn is_local(ip: Ip) -> bool {
    let address = SocketAddr::new(ip.into(), 0);
    // IPv6 will not bind to an address that is local by a route alone, but finds that route on loopback.
    let routed_to_loopback = || {
        let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
        socket.bind_device(Some(b"lo"))?;
        socket.connect(&address.into())
    };
    UdpSocket::bind(address).is_ok() || (!ip.is_v4() && routed_to_loopback().is_ok())
}
