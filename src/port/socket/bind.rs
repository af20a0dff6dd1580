//! One bound socket, with buffers as large as this user may have.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use libc::c_int;
use socket2::{Domain, Socket, Type};

use super::sys;

/// Linux doubles it, and then it holds 100 ms of flood.
const RECEIVE_BUFFER: c_int = 32 << 20;
const SEND_BUFFER: c_int = 8 << 20;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}{}", remedy(cause))]
pub struct BindError {
    address: SocketAddr,
    cause: io::Error,
}

impl BindError {
    pub fn new(address: SocketAddr, cause: io::Error) -> Self {
        Self { address, cause }
    }
}

fn remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::AddrInUse => "; end the program that has it (`ss -lutnp`), or choose another sip.port",
        ErrorKind::AddrNotAvailable => {
            "; the socket driver needs an address that this host has (`ip address`)"
        }
        ErrorKind::PermissionDenied => "; a port below 1024 needs root or CAP_NET_BIND_SERVICE",
        _ => "",
    }
}

pub struct Bound {
    pub socket: Socket,
    pub address: SocketAddr,
    /// The most that Linux grants. Half of it is kept for emergencies.
    send_buffer: c_int,
}

impl Bound {
    /// Binds `count` sockets, between which Linux deals out the flows.
    pub fn group(address: SocketAddr, count: usize) -> Result<Vec<Self>, BindError> {
        let bind_all = || {
            // A socket that shares nothing finds out about another edge, whose group ours would join.
            let address = UdpSocket::bind(address)?.local_addr()?;
            (0..count).map(|_| Self::new(address, count > 1)).collect::<io::Result<_>>()
        };
        bind_all().map_err(|cause| BindError { address, cause })
    }

    fn new(address: SocketAddr, shared: bool) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        socket.set_reuse_port(shared)?;
        if address.is_ipv4() {
            sys::set_option(&socket, libc::SOL_IP, libc::IP_RECVERR, 1)?;
            // Let routers fragment: nobody repeats an INVITE in smaller pieces.
            sys::set_option(&socket, libc::SOL_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DONT)?;
        } else {
            sys::set_option(&socket, libc::SOL_IPV6, libc::IPV6_RECVERR, 1)?;
            socket.set_only_v6(true)?;
        }
        // Before Linux 5.0 this fails, and datagrams come one by one.
        let _ = sys::set_option(&socket, libc::SOL_UDP, libc::UDP_GRO, 1);
        resize(&socket, [libc::SO_RCVBUFFORCE, libc::SO_RCVBUF], RECEIVE_BUFFER);
        resize_send_buffer(&socket, SEND_BUFFER);
        let send_buffer = socket.send_buffer_size()? as c_int / 2;
        resize_send_buffer(&socket, send_buffer / 2);
        socket.bind(&address.into())?;
        Ok(Self { socket, address, send_buffer })
    }

    /// Runs `send` with the half of the send buffer that ordinary traffic cannot fill.
    pub fn with_reserve<T>(&self, send: impl FnOnce() -> T) -> T {
        resize_send_buffer(&self.socket, self.send_buffer);
        let result = send();
        resize_send_buffer(&self.socket, self.send_buffer / 2);
        result
    }

    /// Whether Linux granted so little that a short stall of the worker loses packets.
    pub fn is_cramped(&self) -> bool {
        self.socket.recv_buffer_size().is_ok_and(|size| size < RECEIVE_BUFFER as usize / 4)
    }

    pub fn poll_entry(&self) -> libc::pollfd {
        libc::pollfd { fd: self.socket.as_raw_fd(), events: libc::POLLIN, revents: 0 }
    }
}

fn resize_send_buffer(socket: &Socket, size: c_int) {
    resize(socket, [libc::SO_SNDBUFFORCE, libc::SO_SNDBUF], size);
}

/// The first option needs CAP_NET_ADMIN; the second is capped by a sysctl, and cannot fail.
fn resize(socket: &Socket, options: [c_int; 2], size: c_int) {
    options.into_iter().find(|&option| sys::set_option(socket, libc::SOL_SOCKET, option, size).is_ok());
}
