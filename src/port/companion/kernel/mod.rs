//! The companion's thread: it lives in the namespace, between the rings and the kernel.

mod frames;
mod lobby;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::io;
use std::mem::take;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{setsockopt, sockopt::SndBufForce};
use socket2::{Domain, Socket, Type};
use tun_rs::SyncDevice;

use self::lobby::Lobby;
use super::namespace::Namespace;
use super::neighbors::Neighbors;
use super::netlink::{Event, Netlink};
use super::table::Table;
use super::{Companion, Error, namespace};
use crate::net::{Endpoint, Ip, esp};
use crate::pipeline::Urgency;
use crate::port::anycast::Addresses;
use crate::time::Monotonic;

/// The most that one turn takes from one place.
const BATCH: usize = 64;
/// Workers make no system call to wake this thread, so it looks at the rings, less often the longer it has
/// been idle. What the kernel sends wakes it at once.
const NAP: std::ops::RangeInclusive<Duration> = Duration::from_micros(100)..=Duration::from_millis(1);
const TICK: Duration = Duration::from_millis(100);
/// Routes that a daemon adds are preferred to the configured gateways.
const GATEWAY_METRIC: u32 = 4096;
/// What may wait in the kernel for its neighbour, for each address and urgency.
const SEND_BUFFER: usize = 4 << 20;
/// A smaller path MTU is taken as this, since the report may be forged (RFC 8201 §4).
const LEAST_PATH_MTU: u32 = 1280;
const MAX_PATH_MTUS: usize = 1024;
/// RFC 8201 §4.
const PATH_MTU_LIFETIME: Duration = Duration::from_secs(600);

pub struct Kernel<'a> {
    companion: &'a Companion,
    tap: SyncDevice,
    /// Not on the tap, where the kernel would claim them toward the link.
    _anycast: Option<Addresses>,
    netlink: Netlink,
    /// For each of our addresses, by [`Urgency`]: what waits for a neighbour is charged to its socket.
    sockets: HashMap<Endpoint, [UdpSocket; 2]>,
    neighbors: Neighbors,
    lobby: Lobby,
    clock: Monotonic,
    path_mtus: HashMap<Ip, (u16, Instant)>,
    path_mtus_changed: bool,
    routes_changed: bool,
    frame: Vec<u8>,
}

impl<'a> Kernel<'a> {
    /// Moves the calling thread into the namespace and sets that up.
    pub fn open(companion: &'a Companion) -> Result<Self, Error> {
        let (port, name) = (&companion.port, companion.tap_name());
        namespace::enter(port.namespace.as_deref())?;
        let tap = namespace::make_tap(&name, companion.mac, port).map_err(Error::during("make a tap"))?;
        let mut netlink = tap.if_index().and_then(Netlink::open).map_err(Error::during("open netlink"))?;
        configure(&mut netlink, companion)?;
        let anycast = Addresses::hold(&port.anycast).map_err(Error::during("add the anycast addresses"))?;
        let sockets = |number| {
            let pair =
                |address: SocketAddr| Ok((address.into(), [bind(address, &name)?, bind(address, &name)?]));
            port.all_addresses().map(move |own| pair(SocketAddr::new(own, number)))
        };
        // Raw sockets need CAP_NET_RAW, and all else works without them.
        let sockets = sockets(companion.sip_port).chain(sockets(0).filter(io::Result::is_ok));
        let mut kernel = Self {
            companion,
            tap,
            _anycast: anycast,
            netlink,
            sockets: sockets.collect::<io::Result<_>>().map_err(Error::during("bind a socket"))?,
            neighbors: Neighbors::default(),
            lobby: Lobby::default(),
            clock: Monotonic::start(),
            path_mtus: HashMap::new(),
            path_mtus_changed: false,
            routes_changed: true,
            frame: vec![0; u16::MAX.into()],
        };
        kernel.resynchronize(Instant::now());
        let namespace = Namespace::of_this_thread().map_err(Error::during("open the namespace"))?;
        companion.namespace.get_or_init(|| namespace);
        Ok(kernel)
    }

    pub fn serve(mut self, unreachable: impl Fn(Endpoint)) {
        let (mut next_tick, mut last_work) = (Instant::now(), Instant::now());
        while self.companion.running.load(Relaxed) {
            let now = Instant::now();
            if now >= next_tick {
                self.tick(now);
                next_tick = now + TICK;
            }
            let delivered = self.deliver_frames(now, &unreachable);
            self.read_events(now);
            self.tend_lobby(now);
            let sent = self.send_datagrams(now);
            for neighbor in std::iter::from_fn(|| self.companion.used.pop()).take(BATCH) {
                self.neighbors.refresh(&mut self.netlink, now, neighbor);
            }
            self.publish();
            let work = delivered + sent + self.collect_frames();
            if work > 0 {
                last_work = now;
            }
            if work < BATCH {
                self.nap(((now - last_work) / 64).clamp(*NAP.start(), *NAP.end()));
            }
        }
    }

    fn nap(&self, span: Duration) {
        let tap = if self.companion.outbound.has_room() { PollFlags::POLLIN } else { PollFlags::empty() };
        let mut sources =
            [PollFd::new(self.tap.as_fd(), tap), PollFd::new(self.netlink.as_fd(), PollFlags::POLLIN)];
        // A tap that somebody has deleted is always ready, with an error.
        if ppoll(&mut sources, Some(span.into()), None).is_ok()
            && sources[0].revents().is_some_and(|it| it.contains(PollFlags::POLLERR))
        {
            std::thread::sleep(TICK);
        }
    }

    fn send_datagrams(&mut self, now: Instant) -> usize {
        let (rings, table) = (&self.companion.unresolved, self.companion.table.load());
        let mut send_one = |urgency: Urgency| {
            rings[urgency as usize].pop(|(source, destination), payload| {
                let hop = table.next_hop(destination.ip).map(|hop| hop.ip);
                let socket = self.sockets.get(&source).map(|pair| &pair[urgency as usize]);
                let send =
                    || socket.is_some_and(|it| it.send_to(payload, SocketAddr::from(destination)).is_ok());
                if !hop.is_some_and(|hop| self.neighbors.send(&mut self.netlink, now, hop, urgency, send)) {
                    self.neighbors.lost += 1;
                }
            })
        };
        (0..BATCH).take_while(|_| send_one(Urgency::Emergency) || send_one(Urgency::Ordinary)).count()
    }

    fn read_events(&mut self, now: Instant) {
        let mut overrun = false;
        for _ in 0..16 * BATCH {
            let Some(events) = self.netlink.events() else { break };
            for event in events {
                match event {
                    Event::Neighbor(ip, news) => self.neighbors.update(&mut self.netlink, now, ip, news),
                    Event::RoutesChanged => self.routes_changed = true,
                    Event::Overrun => overrun = true,
                }
            }
        }
        if overrun {
            self.resynchronize(now);
        }
    }

    fn resynchronize(&mut self, now: Instant) {
        self.routes_changed = true;
        for event in self.netlink.neighbors().unwrap_or_default() {
            if let Event::Neighbor(ip, news) = event {
                self.neighbors.update(&mut self.netlink, now, ip, news);
            }
        }
    }

    fn narrow_path(&mut self, now: Instant, destination: Ip, mtu: u32) {
        let table = self.companion.table.load();
        let mtu = u16::try_from(mtu.max(LEAST_PATH_MTU)).unwrap_or(u16::MAX);
        let has_room = self.path_mtus.len() < MAX_PATH_MTUS || table.core_hops.contains(&destination);
        if mtu < table.mtu(destination) && has_room {
            self.path_mtus.insert(destination, (mtu, now));
            self.path_mtus_changed = true;
        }
    }

    fn tick(&mut self, now: Instant) {
        if self.routes_changed
            && let Ok(routes) = self.netlink.routes()
        {
            self.routes_changed = false;
            self.companion.publish(|table| table.routes = Arc::new(routes));
        }
        self.neighbors.tend(&mut self.netlink, now, pinned(&self.companion.table.load()));
        let expired = self.path_mtus.extract_if(|_, (_, learned)| now - *learned > PATH_MTU_LIFETIME);
        self.path_mtus_changed |= expired.count() > 0;
    }

    fn publish(&mut self) {
        if self.neighbors.lost > 0 {
            self.companion.lost.fetch_add(take(&mut self.neighbors.lost), Relaxed);
        }
        if take(&mut self.neighbors.changed) | take(&mut self.path_mtus_changed) {
            self.companion.publish(|table| {
                table.neighbors.clone_from(&self.neighbors.known);
                table.path_mtus = self.path_mtus.iter().map(|(ip, (mtu, _))| (*ip, *mtu)).collect();
            });
        }
    }
}

fn configure(netlink: &mut Netlink, companion: &Companion) -> Result<(), Error> {
    let port = &companion.port;
    for &own in &port.addresses {
        netlink.add_address(own).map_err(Error::during("add an address"))?;
    }
    netlink.bring_up().map_err(Error::during("bring the tap up"))?;
    let has_family =
        |ip: &&std::net::IpAddr| port.addresses.iter().any(|own| own.addr().is_ipv4() == ip.is_ipv4());
    // Ports can share a namespace, and then their metrics must differ.
    let metrics = GATEWAY_METRIC * (1 + companion.index as u32)..;
    for (&gateway, metric) in port.gateways.iter().filter(has_family).zip(metrics) {
        netlink.add_default_route(gateway, metric).map_err(Error::during("add a gateway"))?;
    }
    for &(ip, mac) in port.neighbors.iter().filter(|(ip, _)| has_family(&ip)) {
        netlink.add_static_neighbor(ip.into(), mac).map_err(Error::during("add a neighbour"))?;
    }
    Ok(())
}

/// Port 0 stands for ESP.
fn bind(address: SocketAddr, tap: &str) -> io::Result<UdpSocket> {
    let esp = (address.port() == 0).then(|| i32::from(esp::PROTOCOL).into());
    let socket = Socket::new(Domain::for_address(address), esp.map_or(Type::DGRAM, |_| Type::RAW), esp)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind_device(Some(tap.as_bytes()))?;
    // Only the host's root may exceed `wmem_max`.
    setsockopt(&socket, SndBufForce, &SEND_BUFFER).or_else(|_| socket.set_send_buffer_size(SEND_BUFFER))?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// The neighbours that the next emergency call may need.
fn pinned(table: &Table) -> Vec<Ip> {
    let core = table.core_hops.iter().filter(|_| table.faces_core);
    core.filter_map(|&ip| Some(table.next_hop(ip)?.ip)).chain(table.routes.gateways.iter().copied()).collect()
}
