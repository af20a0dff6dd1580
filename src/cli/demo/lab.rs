//! The demo's network.

use std::error::Error;
use std::fs::File;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket};

use nix::net::if_::if_nametoindex;
use nix::sched::{CloneFlags, unshare};
use rtnetlink::LinkUnspec;

use super::map;

pub const CORE_MAX_RATE: u32 = 5000;
/// A hundredth of the spoofed flood on net_tap.
const EMERGENCY_MAX_RATE: u32 = 1000;

const TAP: &str = "sos0";
const EDGE: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
const TESTER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
/// On loopback, this makes all of the tester's callers local. The flood's sources get no route at all, so
/// the edge's answers to them cost one failed lookup.
const CALLERS: (Ipv4Addr, u8) = (Ipv4Addr::new(198, 19, 128, 1), 17);

pub struct Lab {
    pub name: &'static str,
    pub usual_rate: u32,
    pub edge: SocketAddr,
    pub admin: SocketAddr,
    core: SocketAddr,
    ecscf: SocketAddr,
    pub psaps: [SocketAddr; 2],
    on_tap: bool,
}

/// Moves this process into a network namespace, which ends with it and its children.
pub fn isolate() -> Result<(), String> {
    unshare(CloneFlags::CLONE_NEWNET).map_err(|_| "a network namespace and a tap device need root")?;
    bring_up("lo", CALLERS)
}

impl Lab {
    pub fn tap() -> Result<Self, String> {
        if !cfg!(feature = "dpdk") {
            return Err("this build has no DPDK".into());
        }
        File::open("/dev/net/tun")
            .map_err(|cause| format!("there is no tap device (/dev/net/tun: {cause})"))?;
        Ok(Self {
            name: "DPDK's net_tap",
            usual_rate: 300_000,
            edge: (EDGE, 5060).into(),
            admin: (Ipv4Addr::LOCALHOST, 9060).into(),
            core: (TESTER, 5070).into(),
            ecscf: (Ipv4Addr::new(127, 0, 0, 3), 5080).into(),
            psaps: [8, 9].map(|host| (Ipv4Addr::new(127, 0, 0, host), 5090).into()),
            on_tap: true,
        })
    }

    /// On ports that are free, since this may be the host's own loopback.
    pub fn sockets() -> Result<Self, String> {
        let free = |host| UdpSocket::bind((Ipv4Addr::new(127, 0, 0, host), 0))?.local_addr();
        let lab = || {
            io::Result::Ok(Self {
                name: "kernel sockets",
                usual_rate: 100_000,
                edge: free(1)?,
                admin: TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?,
                core: free(2)?,
                ecscf: free(3)?,
                psaps: [free(8)?, free(9)?],
                on_tap: false,
            })
        };
        lab().map_err(|cause| format!("cannot use loopback: {cause}"))
    }

    pub fn config(&self) -> String {
        let Self { edge, admin, core, ecscf, .. } = self;
        let port = match self.on_tap {
            true => format!(
                "driver = 'dpdk'\ndevice = 'net_tap0,iface={TAP}'\n\
                 addresses = ['{EDGE}/24']\ngateways = ['{TESTER}']"
            ),
            false => format!("driver = 'socket'\naddresses = ['{}']", edge.ip()),
        };
        // The tester takes the last.
        let first_cpu =
            core_affinity::get_core_ids().and_then(|cpus| cpus.first().map(|cpu| cpu.id)).unwrap_or(0);
        format!(
            "state_dir = 'state'\n[[port]]\n{port}\n[workers]\ncores = [{first_cpu}]\n[sip]\nport = {}\n\
             [core]\nnext_hops = ['{core}']\nmax_rate = {CORE_MAX_RATE}\n[emergency]\nmax_rate = {EMERGENCY_MAX_RATE}\n\
             [ecscf]\nlisten = '{ecscf}'\ndefault_psap = '{}'\n[lrf]\nboundaries = 'psaps.geojson'\ncells = 'cells.csv'\n\
             [admin]\nlisten = '{admin}'\n",
            edge.port(),
            map::uris(self.psaps)[0]
        )
    }

    /// Sets up the tester's end, once the edge has made the tap.
    pub fn connect(&self) -> Result<(), String> {
        if self.on_tap { bring_up(TAP, (TESTER, 24)) } else { Ok(()) }
    }

    pub fn flood_flags(&self) -> String {
        let sender = if self.on_tap { format!(" --interface {TAP}") } else { String::new() };
        let (Self { edge, core, psaps: [north, south], .. }, cells) = (self, map::cell_ids());
        // To the tester, the E-CSCF is whoever answers emergency calls.
        format!("{edge} --core {core} --ecscf {north} --ecscf {south} --cell {cells}{sender}")
    }
}

fn bring_up(interface: &str, (address, prefix): (Ipv4Addr, u8)) -> Result<(), String> {
    let requests = async {
        let index = if_nametoindex(interface)?;
        let (connection, netlink, _) = rtnetlink::new_connection()?;
        tokio::spawn(connection);
        netlink.link().set(LinkUnspec::new_with_index(index).up().build()).execute().await?;
        netlink.address().add(index, IpAddr::V4(address), prefix).execute().await?;
        Ok::<_, Box<dyn Error>>(())
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build();
    runtime
        .map_err(Into::into)
        .and_then(|runtime| runtime.block_on(requests))
        .map_err(|cause| format!("cannot set up {interface}: {cause}"))
}
