//! `sendmmsg`, with a source address for each message.

#![allow(unsafe_code)]

use std::io;
use std::mem::zeroed;
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::ptr;

use socket2::{SockAddr, Socket};

use super::Losses;
use crate::net::{Endpoint, Ip};

const MOST_IN_CALL: usize = 64;
/// The most that Linux takes as one train.
const MOST_TRAIN_BYTES: usize = 65_507;

/// A datagram, or a train of datagrams of one size that Linux cuts apart (UDP GSO).
struct Entry {
    socket: RawFd,
    bytes: Range<usize>,
    count: usize,
    /// The source and the destination.
    path: (Ip, Endpoint),
}

#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    pub losses: Losses,
}

impl Batch {
    /// Queues a datagram. If it is like the one before, up to `train` of them leave as one.
    pub fn push(&mut self, socket: &Socket, from: Ip, to: Endpoint, payload: &[u8], train: usize) {
        let (socket, path, start) = (socket.as_raw_fd(), (from, to), self.bytes.len());
        self.bytes.extend_from_slice(payload);
        let end = self.bytes.len();
        match self.entries.last_mut() {
            Some(last)
                if (last.count < train && last.socket == socket && last.path == path)
                    && last.bytes.len() == last.count * payload.len()
                    && end - last.bytes.start <= MOST_TRAIN_BYTES =>
            {
                last.bytes.end = end;
                last.count += 1;
            }
            _ => self.entries.push(Entry { socket, bytes: start..end, count: 1, path }),
        }
    }

    /// Offers everything once.
    pub fn flush(&mut self) -> io::Result<()> {
        let mut runs =
            self.entries.chunk_by(|a, b| a.socket == b.socket).flat_map(|run| run.chunks(MOST_IN_CALL));
        let outcome = runs.try_for_each(|mut run| {
            while let Some(first) = run.first() {
                let done = match send(&self.bytes, run) {
                    Ok(sent) => sent,
                    Err(error) => {
                        *match error.raw_os_error() {
                            Some(libc::ENOBUFS) => &mut self.losses.queue_full,
                            Some(libc::EAGAIN | libc::EINTR) => &mut self.losses.unsent,
                            _ => return Err(error),
                        } += first.count as u64;
                        1
                    }
                };
                run = &run[done..];
            }
            Ok(())
        });
        self.bytes.clear();
        self.entries.clear();
        outcome
    }
}

/// Control messages in a row: a source address, and a train's datagram size.
#[repr(C, align(8))]
struct Controls {
    bytes: [u8; 64],
    len: usize,
}

impl Controls {
    fn new(entry: &Entry) -> Self {
        let (from, _) = entry.path;
        let mut controls = Self { bytes: [0; 64], len: 0 };
        match from.as_v4() {
            // An in_pktinfo is an interface, the source, and an address that sending does not use.
            Some(ip) => controls.push(libc::SOL_IP, libc::IP_PKTINFO, [[0; 4], ip, [0; 4]].as_flattened()),
            // An in6_pktinfo is the source and an interface.
            None => {
                let mut info = [0; size_of::<libc::in6_pktinfo>()];
                info[..16].copy_from_slice(&from.octets());
                controls.push(libc::SOL_IPV6, libc::IPV6_PKTINFO, &info);
            }
        }
        if entry.count > 1 {
            let size = (entry.bytes.len() / entry.count) as u16;
            controls.push(libc::SOL_UDP, libc::UDP_SEGMENT, &size.to_ne_bytes());
        }
        controls
    }

    /// Linux's cmsghdr is a length of one word, a level and a type.
    fn push(&mut self, level: libc::c_int, kind: libc::c_int, data: &[u8]) {
        let len = size_of::<libc::cmsghdr>() + data.len();
        for part in [&len.to_ne_bytes()[..], &level.to_ne_bytes(), &kind.to_ne_bytes(), data] {
            self.bytes[self.len..][..part.len()].copy_from_slice(part);
            self.len += part.len();
        }
        self.len = self.len.next_multiple_of(size_of::<usize>());
    }
}

/// Sends up to [`MOST_IN_CALL`] entries of one socket, and says how many went. An error is the first one's.
fn send(bytes: &[u8], entries: &[Entry]) -> io::Result<usize> {
    type Few<T> = smallvec::SmallVec<[T; MOST_IN_CALL]>;
    let detail = |entry: &Entry| {
        let to = SockAddr::from(SocketAddr::from(entry.path.1));
        (io::IoSlice::new(&bytes[entry.bytes.clone()]), Controls::new(entry), to)
    };
    let details: Few<_> = entries.iter().map(detail).collect();
    let mut headers = Few::new();
    for (vector, controls, to) in &details {
        // SAFETY: an mmsghdr is plain data, for which zeroes are valid.
        let mut header: libc::mmsghdr = unsafe { zeroed() };
        let message = &mut header.msg_hdr;
        (message.msg_iov, message.msg_iovlen) = (ptr::from_ref(vector).cast_mut().cast(), 1);
        (message.msg_name, message.msg_namelen) = (to.as_ptr().cast_mut().cast(), to.len());
        message.msg_control = controls.bytes.as_ptr().cast_mut().cast();
        message.msg_controllen = controls.len as _;
        headers.push(header);
    }
    // SAFETY: each header points into `details` and `bytes`, which outlive the call and which it only reads,
    // with their true lengths. An IoSlice is laid out as an iovec.
    let sent = unsafe { libc::sendmmsg(entries[0].socket, headers.as_mut_ptr(), headers.len() as _, 0) };
    usize::try_from(sent).map_err(|_| io::Error::last_os_error())
}
