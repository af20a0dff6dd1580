//! Moves threads into the companion's network namespace, and makes the tap there.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use tun_rs::{DeviceBuilder, Layer, SyncDevice};

use super::Error;
use crate::config;
use crate::net::Mac;

/// Where `ip netns` looks.
const NAMES: &str = "/run/netns";
const NO_TEXT: Option<&str> = None;
const OWN: &str = "/proc/thread-self/ns/net";
/// Room for the answers to many turns, and for what all connections send at once.
const TAP_BACKLOG: u32 = 16_384;

pub struct Namespace(File);

impl Namespace {
    pub fn of_this_thread() -> io::Result<Self> {
        File::open(OWN).map(Self)
    }

    /// Runs `errand` with the calling thread in this namespace. A socket stays where it was made.
    pub fn visit<T>(&self, errand: impl FnOnce() -> T) -> io::Result<T> {
        let home = Self::of_this_thread()?;
        // A thread that would not be let in again must not leave.
        home.join()?;
        self.join()?;
        let outcome = errand();
        home.join().map(|()| outcome)
    }

    fn join(&self) -> io::Result<()> {
        Ok(setns(&self.0, CloneFlags::CLONE_NEWNET)?)
    }
}

/// A namespace without a name ends with the thread. One with a name lasts, and is entered again by the next
/// edge, so that a routing daemon can stay in it.
pub fn enter(name: Option<&str>) -> Result<(), Error> {
    let path = name.map(|name| Path::new(NAMES).join(name));
    if path.iter().flat_map(File::open).any(|file| setns(file, CloneFlags::CLONE_NEWNET).is_ok()) {
        return Ok(());
    }
    unshare(CloneFlags::CLONE_NEWNET).map_err(Error::during("make a network namespace"))?;
    if let Some(path) = path
        && let Err(error) = give_name(&path)
    {
        tracing::warn!(
            "the companion's namespace has no name, since {} cannot be mounted: {error}",
            path.display()
        );
    }
    Ok(())
}

fn give_name(path: &Path) -> io::Result<()> {
    let bind =
        |from: &str, to: &Path| mount(Some(from), to, NO_TEXT, MsFlags::MS_BIND | MsFlags::MS_REC, NO_TEXT);
    let share = || mount(NO_TEXT, NAMES, NO_TEXT, MsFlags::MS_SHARED | MsFlags::MS_REC, NO_TEXT);
    fs::create_dir_all(NAMES)?;
    // `ip netns` would otherwise mount the folder over our name, which could then not be deleted.
    share().or_else(|_| bind(NAMES, Path::new(NAMES)).and_then(|()| share()))?;
    File::create(path)?;
    Ok(bind(OWN, path)?)
}

/// The tap is still down, and goes away when it is closed.
pub fn make_tap(name: &str, mac: Mac, port: &config::Port) -> io::Result<SyncDevice> {
    let builder = DeviceBuilder::new().name(name).layer(Layer::L2).mac_addr(mac.0).mtu(port.mtu);
    let tap = builder.with(|linux| _ = linux.tx_queue_len(TAP_BACKLOG)).enable(false).build_sync()?;
    tap.set_nonblocking(true)?;
    tune(name, port.addresses.iter().any(|own| own.addr().is_ipv6()));
    Ok(tap)
}

/// All of these belong to the namespace. The defaults work too, so a read-only /proc/sys is no failure.
fn tune(tap: &str, has_ipv6: bool) {
    let set = |key: String, value: u32| {
        if let Err(error) = fs::write(format!("/proc/sys/net/{key}"), value.to_string()) {
            tracing::debug!("the companion keeps the default of {key}: {error}");
        }
    };
    // Like the workers' packets, the kernel's may be fragmented on the way.
    set("ipv4/ip_no_pmtu_disc".into(), 1);
    // Past a listener's backlog, a SYN costs no memory (RFC 4987 §3.6). Before that, it does for 7 s.
    set("ipv4/tcp_syncookies".into(), 1);
    set("ipv4/tcp_synack_retries".into(), 2);
    // A connection is idle until somebody calls, and then its INVITE should leave at once.
    set("ipv4/tcp_slow_start_after_idle".into(), 0);
    // Neighbours hear of our MAC as soon as the tap is up.
    set(format!("ipv4/conf/{tap}/arp_notify"), 1);
    set(format!("ipv6/conf/{tap}/ndisc_notify"), 1);
    // All nodes have the anycast addresses, so none may answer ARP for them or ask in their name.
    set(format!("ipv4/conf/{tap}/arp_ignore"), 1);
    set(format!("ipv4/conf/{tap}/arp_announce"), 2);
    set(format!("ipv6/conf/{tap}/disable_ipv6"), (!has_ipv6).into());
    for key in ["accept_dad", "accept_ra", "addr_gen_mode"] {
        set(format!("ipv6/conf/{tap}/{key}"), 0);
    }
    for family in ["ipv4", "ipv6"] {
        set(format!("{family}/conf/all/forwarding"), 0);
        set(format!("{family}/conf/{tap}/accept_redirects"), 0);
        // A lost question costs a call a quarter of a second instead of a whole one.
        set(format!("{family}/neigh/{tap}/retrans_time_ms"), 250);
        set(format!("{family}/neigh/{tap}/mcast_solicit"), 8);
    }
}
