//! What a device needs of the host. Asked before DPDK is, whose own answer is a bare error number.

use std::fs::{self, File};
use std::io::{self, BufReader, ErrorKind};
use std::path::Path;

use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};

use crate::Error;
use crate::spec::{Kind, Spec};

const CAP_NET_ADMIN: u32 = 12;
const CAP_NET_RAW: u32 = 13;

/// The most frames that net_pcap may replay from memory, at 2.3 KB each.
const MOST_REPLAYED: u32 = 2_000_000;

pub fn check(spec: &Spec) -> Result<(), Error> {
    match spec.kind {
        Kind::Pci => check_pci(spec),
        Kind::Tap => check_tap(spec),
        Kind::AfPacket => check_interface(spec, spec.value("iface").unwrap_or_default()),
        Kind::Pcap => {
            spec.values("rx_pcap")
                .try_for_each(|path| File::open(path).map(drop).map_err(unreadable(path)))?;
            spec.values("iface").try_for_each(|name| check_interface(spec, name))
        }
        Kind::Copying | Kind::Sharing => Ok(()),
    }
}

fn check_pci(spec: &Spec) -> Result<(), Error> {
    let device = Path::new("/sys/bus/pci/devices").join(&spec.name);
    if !device.exists() {
        return Err(Error::NoPciDevice(spec.name.clone()));
    }
    let link_name = |link| Some(fs::read_link(device.join(link)).ok()?.file_name()?.to_str()?.to_owned());
    match link_name("driver").as_deref().unwrap_or("no driver") {
        "vfio-pci" => {
            let group = format!("/dev/vfio/{}", link_name("iommu_group").unwrap_or_default());
            match open_for_writing(&group) {
                Err(ErrorKind::PermissionDenied) => Err(permission(spec, "access to its group in /dev/vfio")),
                _ => Ok(()),
            }
        }
        // The last three share the card with Linux.
        "igb_uio" | "uio_pci_generic" | "mlx4_core" | "mlx5_core" | "mana" => Ok(()),
        driver => Err(Error::NotBound { address: spec.name.clone(), driver: driver.into() }),
    }
}

fn check_tap(spec: &Spec) -> Result<(), Error> {
    if let Some(name) = spec.value("iface") {
        if name.len() >= libc::IFNAMSIZ || name.contains(['/', ':', ' ']) {
            return Err(Error::BadInterfaceName(name.into()));
        }
        // Linux would add our queues to another program's tap, and deal the packets out between us.
        if crate::tap::is_running(name) {
            return Err(Error::InterfaceTaken(name.into()));
        }
    }
    match open_for_writing("/dev/net/tun") {
        Err(ErrorKind::PermissionDenied) => Err(permission(spec, "CAP_NET_ADMIN and access to /dev/net/tun")),
        Err(_) => Err(Error::NoTun(spec.name.clone())),
        Ok(()) if !has_capability(CAP_NET_ADMIN) => Err(permission(spec, "CAP_NET_ADMIN")),
        Ok(()) => Ok(()),
    }
}

fn check_interface(spec: &Spec, name: &str) -> Result<(), Error> {
    if interface_statistics(name).is_none() {
        return Err(Error::NoInterface { device: spec.name.clone(), name: name.into() });
    }
    if has_capability(CAP_NET_RAW) { Ok(()) } else { Err(permission(spec, "CAP_NET_RAW")) }
}

fn permission(spec: &Spec, what: &'static str) -> Error {
    Error::Permission { device: spec.name.clone(), what }
}

fn open_for_writing(path: &str) -> Result<(), ErrorKind> {
    File::options().read(true).write(true).open(path).map(drop).map_err(|error| error.kind())
}

/// True in doubt, so that DPDK gets to try.
fn has_capability(bit: u32) -> bool {
    let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    effective.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok()).is_none_or(|set| set >> bit & 1 == 1)
}

pub fn has_free_hugepages() -> bool {
    let has_free = |size: fs::DirEntry| {
        fs::read_to_string(size.path().join("free_hugepages")).is_ok_and(|count| count.trim() != "0")
    };
    fs::read_dir("/sys/kernel/mm/hugepages").is_ok_and(|sizes| sizes.flatten().any(has_free))
}

/// An interface's line of /proc/net/dev, which unlike /sys follows the thread's network namespace.
pub fn interface_statistics(name: &str) -> Option<Vec<u64>> {
    let table = fs::read_to_string("/proc/thread-self/net/dev").ok()?;
    let line = table.lines().find_map(|line| line.trim_start().strip_prefix(name)?.strip_prefix(':'))?;
    line.split_whitespace().map(|number| number.parse().ok()).collect()
}

/// How many mbufs the driver fills from a capture for `queue`, and keeps.
pub fn replayed_frames(spec: &Spec, queue: u16) -> Result<u32, Error> {
    let replays = spec.kind == Kind::Pcap && spec.value("infinite_rx").is_some_and(|value| value != "0");
    let Some(path) = spec.values("rx_pcap").nth(queue.into()).filter(|_| replays) else { return Ok(0) };
    let frames = count_frames(path).map_err(unreadable(path))?;
    let why = match frames {
        0 => "it has no frame to replay".into(),
        1..=MOST_REPLAYED => return Ok(frames),
        _ => format!("infinite_rx holds at most {MOST_REPLAYED} frames; cut it with `editcap -c`"),
    };
    Err(Error::Capture { path: path.into(), why })
}

/// Counts up to one more than is allowed. Like libpcap, it takes a damaged record for the end.
fn count_frames(path: &str) -> io::Result<u32> {
    let open = || File::open(path).map(BufReader::new);
    let mut frames = 0;
    if let Ok(mut reader) = PcapReader::new(open()?) {
        while frames <= MOST_REPLAYED && matches!(reader.next_raw_packet(), Some(Ok(_))) {
            frames += 1;
        }
        return Ok(frames);
    }
    let mut reader = PcapNgReader::new(open()?).map_err(|_| io::Error::other("it is not pcap or pcapng"))?;
    while frames <= MOST_REPLAYED
        && let Some(Ok((block, _))) = reader.next_block()
    {
        frames +=
            u32::from(matches!(block, Block::EnhancedPacket(_) | Block::SimplePacket(_) | Block::Packet(_)));
    }
    Ok(frames)
}

fn unreadable(path: &str) -> impl FnOnce(io::Error) -> Error {
    move |error| Error::Capture { path: path.into(), why: error.to_string() }
}

#[cfg(test)]
mod tests {
    use pcap_file::pcap::PcapWriter;

    use super::*;

    #[test]
    fn ten_times_the_frames_that_net_pcap_replays() {
        const FILE_HEADER: u64 = 24;
        const RECORD_HEADER: u64 = 16;
        let file = tempfile::NamedTempFile::new().unwrap();
        PcapWriter::new(file.as_file()).unwrap();
        let path = file.path().to_str().unwrap();
        let spec = Spec::parse(&format!("net_pcap0,rx_pcap={path},infinite_rx=1")).unwrap();
        // Zeros are records of empty frames, and take no room on the disk.
        let replay = |frames: u32| {
            file.as_file().set_len(FILE_HEADER + RECORD_HEADER * u64::from(frames)).unwrap();
            replayed_frames(&spec, 0)
        };
        assert_eq!(replay(MOST_REPLAYED).unwrap(), MOST_REPLAYED);
        assert!(replay(10 * MOST_REPLAYED).unwrap_err().to_string().contains("at most 2000000 frames"));
        assert_eq!(count_frames(path).unwrap(), MOST_REPLAYED + 1, "the rest is not read");
    }
}
