//! The socket calls that the standard library lacks.

#![allow(unsafe_code)]

use std::io::{self, IoSlice};
use std::mem::zeroed;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::ptr;

use libc::c_int;
use socket2::Socket;

use crate::net::{Endpoint, Ip};
use crate::pipeline::BURST;

pub fn set_option(socket: &Socket, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let size = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the call reads `size` bytes of `value`.
    let status =
        unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), size) };
    outcome(status).map(drop)
}

/// How often Linux found the receive buffer full.
pub fn drops(socket: &Socket) -> u64 {
    let mut info = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut size = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the call writes at most `size` bytes of `info`. On failure the zeroes stay.
    unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            info.as_mut_ptr().cast(),
            &mut size,
        )
    };
    info[libc::SK_MEMINFO_DROPS as usize].into()
}

/// Waits until one of the sockets is readable or has an error, or the time is up.
pub fn wait(sockets: &mut [libc::pollfd], limit: std::time::Duration) {
    let limit = libc::timespec { tv_sec: limit.as_secs() as _, tv_nsec: limit.subsec_nanos().into() };
    // SAFETY: the call stays within the slice. An interrupted wait is only a short one.
    unsafe { libc::ppoll(sockets.as_mut_ptr(), sockets.len() as _, &limit, ptr::null()) };
}

fn outcome(status: c_int) -> io::Result<usize> {
    usize::try_from(status).map_err(|_| io::Error::last_os_error())
}

#[derive(Clone, Copy)]
#[repr(C)]
union Address {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

impl Address {
    fn new(endpoint: Endpoint) -> Self {
        // SAFETY: both forms are plain data, for which zeroes are valid.
        let mut address: Self = unsafe { zeroed() };
        match SocketAddr::from(endpoint).ip() {
            IpAddr::V4(ip) => {
                address.v4.sin_family = libc::AF_INET as _;
                address.v4.sin_port = endpoint.port.to_be();
                address.v4.sin_addr.s_addr = u32::from_ne_bytes(ip.octets());
            }
            IpAddr::V6(ip) => {
                address.v6.sin6_family = libc::AF_INET6 as _;
                address.v6.sin6_port = endpoint.port.to_be();
                address.v6.sin6_addr.s6_addr = ip.octets();
            }
        }
        address
    }

    fn endpoint(&self) -> Endpoint {
        // SAFETY: every byte is initialised, and any bytes are valid in both forms.
        let (v4, v6) = unsafe { (self.v4, self.v6) };
        match c_int::from(v4.sin_family) {
            libc::AF_INET => {
                Endpoint { ip: Ip::v4(v4.sin_addr.s_addr.to_ne_bytes()), port: u16::from_be(v4.sin_port) }
            }
            _ => Endpoint { ip: Ip::v6(v6.sin6_addr.s6_addr), port: u16::from_be(v6.sin6_port) },
        }
    }
}

/// One control message.
#[derive(Clone, Copy)]
#[repr(C)]
struct Control<T> {
    header: libc::cmsghdr,
    data: T,
}

/// What one read of a socket brought.
pub struct Message<'a> {
    /// The sender, or for an error the target of the packet that caused it.
    pub peer: Endpoint,
    pub bytes: &'a [u8],
    /// The first number of its control message: the size of coalesced datagrams, or an error's number.
    pub note: Option<u32>,
}

/// Buffers for one `recvmmsg`.
pub struct Inbox {
    bytes: Vec<u8>,
    stride: usize,
    lens: [usize; BURST],
    peers: [Address; BURST],
    /// With room for an extended error and the address of its sender.
    controls: [Control<[u32; 12]>; BURST],
    has_control: [bool; BURST],
}

impl Inbox {
    /// `room` bytes for each message.
    pub fn new(room: usize) -> Box<Self> {
        // An odd number of cache lines, so that the messages' first lines fall into different sets.
        let stride = room.next_multiple_of(128) + 64 * 17;
        // SAFETY: addresses and control messages are plain data, for which zeroes are valid.
        let (peers, controls) = unsafe { zeroed() };
        let bytes = vec![0; stride * BURST];
        Box::new(Self { bytes, stride, lens: [0; BURST], peers, controls, has_control: [false; BURST] })
    }

    /// Reads up to `most` messages without waiting.
    pub fn read(
        &mut self,
        socket: &Socket,
        most: usize,
        flags: c_int,
    ) -> io::Result<impl ExactSizeIterator<Item = Message<'_>> + use<'_>> {
        // SAFETY: both are plain data, for which zeroes are valid.
        let (mut headers, mut vectors): ([libc::mmsghdr; BURST], [libc::iovec; BURST]) = unsafe { zeroed() };
        let headers = &mut headers[..most];
        let buffers = vectors.iter_mut().zip(self.bytes.chunks_exact_mut(self.stride));
        let details = self.peers.iter_mut().zip(&mut self.controls);
        for (header, ((vector, buffer), (peer, control))) in headers.iter_mut().zip(buffers.zip(details)) {
            *vector = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
            let header = &mut header.msg_hdr;
            (header.msg_iovlen, header.msg_iov) = (1, vector);
            (header.msg_namelen, header.msg_name) = (size_of_val(peer) as _, ptr::from_mut(peer).cast());
            (header.msg_controllen, header.msg_control) =
                (size_of_val(control) as _, ptr::from_mut(control).cast());
        }
        // SAFETY: each header points at buffers of the lengths it states, which nothing else uses meanwhile.
        let count = outcome(unsafe {
            libc::recvmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), most as _, flags as _, ptr::null_mut())
        })?;
        for (index, header) in headers[..count].iter().enumerate() {
            self.lens[index] = header.msg_len as usize;
            self.has_control[index] = header.msg_hdr.msg_controllen > 0;
        }
        Ok((0..count).map(|index| Message {
            peer: self.peers[index].endpoint(),
            bytes: &self.bytes[index * self.stride..][..self.lens[index]],
            note: self.has_control[index].then_some(self.controls[index].data[0]),
        }))
    }
}

/// Datagrams for one target, all of one size. Linux takes several as one, and cuts them apart late.
pub struct Train<'a> {
    pub target: Endpoint,
    pub datagrams: &'a [IoSlice<'a>],
}

/// Sends up to a burst of trains without waiting, and says how many went. An error is the first one's.
pub fn send<'a>(socket: &Socket, trains: impl Iterator<Item = Train<'a>>) -> io::Result<usize> {
    // SAFETY: all are plain data, for which zeroes are valid.
    let (mut headers, mut details): ([libc::mmsghdr; BURST], [(Address, Control<u16>); BURST]) =
        unsafe { zeroed() };
    let mut count = 0;
    for ((header, (target, control)), train) in headers.iter_mut().zip(&mut details).zip(trains) {
        *target = Address::new(train.target);
        let header = &mut header.msg_hdr;
        (header.msg_namelen, header.msg_name) = (size_of_val(target) as _, ptr::from_mut(target).cast());
        (header.msg_iovlen, header.msg_iov) =
            (train.datagrams.len() as _, train.datagrams.as_ptr().cast_mut().cast());
        if let [first, _, ..] = train.datagrams {
            control.header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<u16>()) as _;
            control.header.cmsg_level = libc::SOL_UDP;
            control.header.cmsg_type = libc::UDP_SEGMENT;
            control.data = first.len() as u16;
            (header.msg_controllen, header.msg_control) =
                (size_of_val(control) as _, ptr::from_mut(control).cast());
        }
        count += 1;
    }
    // SAFETY: `count` headers point at live data of the lengths they state, which the call only reads, and
    // an IoSlice is laid out as an iovec.
    outcome(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count, 0) })
}
