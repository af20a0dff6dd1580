//! The Linux end of a net_tap port.

use std::ffi::{CStr, c_char};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

/// The tap's receive queue, in frames: 100 ms of flood, where Linux's default is 3 ms. Linux 7.3
/// refuses a longer one.
const BACKLOG: libc::c_int = 32_767;

/// Its column in /proc/net/dev.
const TX_DROPPED: usize = 11;

/// Has the driver poll. If it finds a free real-time signal it has Linux raise that for every frame,
/// which costs five sixths of its speed.
pub fn deny_signals() {
    for signal in (libc::SIGRTMIN() + 1..libc::SIGRTMAX()).chain([libc::SIGIO]) {
        // SAFETY: ignoring a signal runs no code, and glibc's own signals lie below SIGRTMIN.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
}

/// A MAC for the Linux end, to which the driver would give the port's own.
pub fn peer_mac(mut mac: [u8; 6]) -> [u8; 6] {
    mac[0] = (mac[0] | 0x02) ^ 0x04;
    mac
}

/// Whether the interface exists and has a carrier, which for a tap means that a program has it open.
pub fn is_running(name: &str) -> bool {
    // SAFETY: SIOCGIFFLAGS has filled in this member of the union.
    let flags = |request: libc::ifreq| unsafe { request.ifr_ifru.ifru_flags };
    ioctl(name, libc::SIOCGIFFLAGS, 0).is_ok_and(|request| i32::from(flags(request)) & libc::IFF_RUNNING != 0)
}

#[derive(Debug)]
pub struct LinuxEnd {
    name: String,
}

impl LinuxEnd {
    pub fn find(index: u32) -> io::Result<Self> {
        let mut name = [0u8; libc::IFNAMSIZ];
        // SAFETY: the buffer has the IFNAMSIZ bytes that the function may write.
        if unsafe { libc::if_indextoname(index, name.as_mut_ptr().cast()) }.is_null() {
            return Err(io::Error::last_os_error());
        }
        let name =
            CStr::from_bytes_until_nul(&name).map_err(io::Error::other)?.to_string_lossy().into_owned();
        Ok(Self { name })
    }

    pub fn lengthen_queue(&self) -> io::Result<()> {
        ioctl(&self.name, libc::SIOCSIFTXQLEN, BACKLOG).map(drop)
    }

    /// Frames that found the queue full. DPDK's statistics do not have them.
    pub fn dropped(&self) -> u64 {
        let statistics = crate::host::interface_statistics(&self.name).unwrap_or_default();
        statistics.get(TX_DROPPED).copied().unwrap_or(0)
    }
}

/// An interface request whose argument and answer are plain numbers.
fn ioctl(name: &str, command: libc::c_ulong, value: libc::c_int) -> io::Result<libc::ifreq> {
    // SAFETY: an ifreq is plain data, for which zeroes are valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *to = from as c_char;
    }
    request.ifr_ifru.ifru_metric = value;
    let socket = UnixDatagram::unbound()?;
    // SAFETY: this file's commands read and write one ifreq, and follow no pointer in it.
    match unsafe { libc::ioctl(socket.as_raw_fd(), command, &mut request) } {
        0 => Ok(request),
        _ => Err(io::Error::last_os_error()),
    }
}
