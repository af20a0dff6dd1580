//! The flood as ready-made frames on an interface, at a fraction of the cost of the kernel's UDP.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::ifaddrs::getifaddrs;
use socket2::{Domain, Socket, Type};

use super::Framer;
use super::kernel::grow_buffers;
use super::ring::Ring;
use crate::net::{Endpoint, Ip, Mac};
use crate::port::socket::sys;

pub struct Raw {
    pub(super) ring: Ring,
    framer: Framer,
}

impl Raw {
    /// None if `target`, which is asked last, knows no MAC.
    pub fn open(interface: &str, target: impl FnOnce() -> Option<Mac>) -> io::Result<Option<Self>> {
        let link = getifaddrs()?
            .filter(|found| found.interface_name == interface)
            .find_map(|found| found.address?.as_link_addr().copied())
            .ok_or_else(|| io::Error::new(ErrorKind::NotFound, "there is no such interface (`ip link`)"))?;
        // With no protocol it receives nothing.
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)
            .map_err(|cause| io::Error::other(format!("{cause}; raw frames need root or CAP_NET_RAW")))?;
        sys::set_option(&socket, libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS, 1)?;
        grow_buffers(&socket);
        nix::sys::socket::bind(socket.as_raw_fd(), &link)?;
        let (ring, mac) = (Ring::new(socket)?, Mac(link.addr().unwrap_or_default()));
        Ok(target().map(|target| Self { ring, framer: Framer::new(mac, target) }))
    }

    pub(super) fn push(&mut self, from: Endpoint, to: Endpoint, payload: &[u8]) -> u64 {
        self.framer
            .frames(from, to, payload, |piece| self.ring.push(piece.wire_len(), |frame| piece.emit(frame)))
    }

    pub(super) fn push_packet(&mut self, from: Ip, to: Ip, protocol: u8, payload: &[u8]) {
        let Self { ring, framer } = self;
        framer.packet(from, to, protocol, payload, |piece| {
            ring.push(piece.wire_len(), |frame| piece.emit(frame))
        });
    }
}

/// Has the kernel ask for the MAC of an IPv4 neighbour, by sending that a keep-alive (RFC 5626 §3.5.1).
pub fn neighbor_mac(neighbor: Endpoint) -> Option<Mac> {
    UdpSocket::bind("0.0.0.0:0").ok()?.send_to(b"\r\n\r\n", SocketAddr::from(neighbor)).ok()?;
    let ip = neighbor.ip.to_string();
    (0..150).find_map(|_| {
        std::thread::sleep(Duration::from_millis(20));
        let table = std::fs::read_to_string("/proc/thread-self/net/arp").ok()?;
        table.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [address, _, flags, mac, ..] if address == ip && flags != "0x0" => mac.parse().ok(),
            _ => None,
        })
    })
}
