//! The companion: a tap with a port's MAC and addresses, in a network namespace of the edge's own.
//!
//! The kernel there does ARP, ND, ping, TCP and routing. This file is the workers' side, which makes no system
//! call; [`kernel`] is the thread on the other side of the rings.

mod connections;
mod kernel;
mod namespace;
mod neighbors;
mod netlink;
mod police;
mod ring;
mod stack;
mod table;

use std::net::Ipv6Addr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, mpsc};
use std::thread::{self, JoinHandle};

use arc_swap::{ArcSwap, Cache};
use crossbeam::queue::ArrayQueue;
use ipnet::IpNet;

use crate::config::{self, Config};
use crate::net::ethernet::{self, Vlan};
use crate::net::tcp::{self, Segment};
use crate::net::{Endpoint, Envelope, Ip, Mac, ip};
use crate::pipeline::Urgency;
use crate::telemetry::{Counters, DropReason};
use crate::time::Time;
use connections::Connections;
use kernel::Kernel;
use namespace::Namespace;
pub use netlink::Netlink;
pub use police::{Desk, Loudness, Probe, Probes};
use police::{Pass, Police, Proofs, Proven, Purpose, Queue, is_routing};
use ring::Ring;
pub use stack::{Stack, Tracked};
use table::Table;

const OUTBOUND_FRAMES: usize = 2048;
/// Buffers for datagrams of each urgency: many for usual ones, a few for the longest.
const DATAGRAMS: [(usize, usize); 2] = [(512, 4096), (16, u16::MAX as usize)];

/// A worker's view of the latest [`Table`].
pub type Tables = Cache<Arc<ArcSwap<Table>>, Arc<Table>>;

/// Why there is no companion.
#[derive(Debug, thiserror::Error)]
#[error("cannot {step}: {cause}{}", self.remedy())]
pub struct Error {
    step: &'static str,
    cause: std::io::Error,
}

impl Error {
    fn during<E: Into<std::io::Error>>(step: &'static str) -> impl FnOnce(E) -> Self {
        move |cause| Self { step, cause: cause.into() }
    }

    fn remedy(&self) -> &'static str {
        match self.cause.kind() {
            std::io::ErrorKind::PermissionDenied => "; run as root, or with CAP_NET_ADMIN and CAP_SYS_ADMIN",
            std::io::ErrorKind::NotFound => "; it needs /dev/net/tun (`modprobe tun`) and /proc",
            std::io::ErrorKind::ResourceBusy => "; give each edge a `namespace` of its own",
            _ => "",
        }
    }
}

pub struct Companion {
    index: usize,
    port: config::Port,
    mac: Mac,
    sip_port: u16,
    /// The port's addresses, and the link-local one that the kernel derives from the MAC.
    own: Vec<Ip>,
    running: AtomicBool,
    namespace: OnceLock<Namespace>,
    police: Police,
    proofs: Proofs,
    connections: Connections,
    /// Frames for the kernel, by [`Queue`].
    inbound: [Ring<()>; Queue::ALL.len()],
    /// Frames from the kernel.
    outbound: Ring<Urgency>,
    /// Datagrams for the kernel to send, with their source and destination, by [`Urgency`].
    unresolved: [Ring<(Endpoint, Endpoint)>; 2],
    /// Neighbours to which workers have sent.
    used: ArrayQueue<Ip>,
    /// Datagrams whose neighbour was never found, and that no worker has counted yet.
    lost: AtomicU64,
    table: Arc<ArcSwap<Table>>,
    /// Old snapshots stay here until the workers have let go, so that no worker frees one.
    retired: Mutex<Vec<Arc<Table>>>,
}

impl Companion {
    /// The companion of `config.ports[index]`. Until it is started, it knows only what is configured.
    pub fn new(config: &Config, index: usize, mac: Mac) -> Self {
        let port = config.ports[index].clone();
        let frame_len = ethernet::HEADER_LEN + usize::from(port.mtu);
        Self {
            index,
            mac,
            sip_port: config.sip.port,
            own: port.all_addresses().map(Ip::from).chain([link_local(mac)]).collect(),
            running: AtomicBool::new(false),
            namespace: OnceLock::new(),
            police: Police::new(),
            proofs: Proofs::new(),
            connections: Connections::new(),
            inbound: Queue::ALL.map(|queue| Ring::new(&queue.pools(frame_len))),
            outbound: Ring::new(&[(OUTBOUND_FRAMES, frame_len)]),
            unresolved: std::array::from_fn(|_| Ring::new(&DATAGRAMS)),
            used: ArrayQueue::new(1024),
            lost: AtomicU64::new(0),
            table: Arc::new(ArcSwap::from_pointee(Table::new(config, &port))),
            retired: Mutex::default(),
            port,
        }
    }

    /// Makes the namespace and its tap on a new thread, which serves them until [`Self::stop`].
    pub fn start(
        self: &Arc<Self>,
        unreachable: impl Fn(Endpoint) + Send + 'static,
    ) -> Result<JoinHandle<()>, Error> {
        let (companion, (failure, outcome)) = (self.clone(), mpsc::channel());
        let serve = move || match Kernel::open(&companion) {
            Ok(kernel) => {
                companion.running.store(true, Relaxed);
                drop(failure);
                kernel.serve(unreachable);
            }
            Err(error) => drop(failure.send(error)),
        };
        let thread = thread::Builder::new().name(format!("companion{}", self.index)).spawn(serve);
        let thread = thread.map_err(Error::during("start a thread"))?;
        outcome.recv().map_or(Ok(thread), Err)
    }

    /// Has it act as if its kernel took no frame, for measuring what a refusal costs.
    pub fn start_stalled(&self) {
        self.running.store(true, Relaxed);
    }

    pub fn stop(&self) {
        self.running.store(false, Relaxed);
    }

    pub fn reload(&self, config: &Config) {
        self.publish(|table| table.set_core(config));
    }

    pub fn addresses(&self) -> &[IpNet] {
        &self.port.addresses
    }

    pub fn tables(&self) -> Tables {
        Cache::new(self.table.clone())
    }

    /// Passes a received frame to the kernel, if it concerns us and its source is within its limits.
    pub fn offer(
        &self,
        desk: &mut Desk<'_>,
        frame: &ethernet::Frame<'_>,
        packet: Option<&ip::Packet<'_>>,
    ) -> Result<(), DropReason> {
        if let Some(packet) = packet.filter(|packet| packet.header.protocol == tcp::PROTOCOL) {
            return self.offer_segment(desk, frame, packet);
        }
        let (source, purpose) = Purpose::of(frame, |ip| self.own.contains(&ip))
            .filter(|_| self.running.load(Relaxed))
            .ok_or(DropReason::NotForUs)?;
        self.enqueue(self.police.admit(desk, source, purpose, &frame.header), frame)
    }

    fn offer_segment(
        &self,
        desk: &mut Desk<'_>,
        frame: &ethernet::Frame<'_>,
        packet: &ip::Packet<'_>,
    ) -> Result<(), DropReason> {
        let segment = self.segment(packet)?;
        if segment.has(tcp::RST) && self.proofs.accept(&segment, desk.now) {
            desk.counters.probes_answered.add(1);
            return Err(DropReason::Absorbed);
        }
        let proven = segment.opens().then(|| self.proofs.of(segment.source, desk.now)).flatten();
        let purpose = if is_routing(frame, packet) { Purpose::Routing } else { Purpose::Other };
        let pass =
            self.police.admit_segment(desk, (&segment, proven), purpose, &frame.header, &self.connections);
        let queued = self.enqueue(pass, frame);
        if queued.is_err()
            && segment.opens()
            && proven != Some(Proven::Flow)
            && segment.source.ip.is_unicast()
            && frame.header.source.is_unicast()
        {
            let link =
                ethernet::Header { destination: frame.header.source, source: self.mac, ..frame.header };
            desk.counters
                .probes_withheld
                .add((!self.proofs.ask(desk.probes, &segment, link, desk.now)).into());
        }
        queued
    }

    /// Passes on a TCP packet that came inside ESP, and so is not forged.
    pub fn offer_protected(
        &self,
        now: Time,
        frame: &ethernet::Frame<'_>,
        loudness: &mut Loudness,
    ) -> Result<(), DropReason> {
        let segment = self.segment(&ip::Packet::parse(frame)?)?;
        let urgency = self.connections.urgency_of(&segment);
        self.enqueue(Some(Police::connected(now, loudness, segment.source, urgency)), frame)
    }

    fn segment<'a>(&self, packet: &ip::Packet<'a>) -> Result<Segment<'a>, DropReason> {
        if !self.running.load(Relaxed) || !self.own.contains(&packet.header.destination) {
            return Err(DropReason::NotForUs);
        }
        // Only the first fragment has the ports, and TCP has the MSS so that it needs none.
        if !packet.header.part.is_whole() {
            return Err(DropReason::BadFragment);
        }
        Ok(Segment::parse(packet)?)
    }

    /// As a ring fills, the loudest sources are the first to find no room.
    fn enqueue(&self, pass: Option<Pass>, frame: &ethernet::Frame<'_>) -> Result<(), DropReason> {
        let (queue, level) = pass.ok_or(DropReason::CompanionLimit)?;
        let (ring, mut untagged) = (&self.inbound[queue as usize], *frame);
        untagged.header.vlan = Vlan::NONE;
        let queued = (ring.len() as u64) < level.part_of(ring.capacity() as u64)
            && ring.push((), untagged.wire_len(), |buffer| untagged.emit(buffer));
        queued.then_some(()).ok_or(DropReason::CompanionLimit)
    }

    /// Has the kernel find the neighbour for a datagram, and then send it.
    pub fn send(&self, envelope: &Envelope, payload: &[u8], urgency: Urgency) -> Result<(), DropReason> {
        let (ring, ends) = (&self.unresolved[urgency as usize], (envelope.source, envelope.destination));
        let queued =
            self.running.load(Relaxed) && ring.push(ends, payload.len(), |to| to.copy_from_slice(payload));
        queued.then_some(()).ok_or(DropReason::NoRoute)
    }

    #[inline]
    pub fn has_frames(&self) -> bool {
        self.outbound.len() > 0
    }

    /// Lends `take` an untagged frame that the kernel has sent, and says whether there was one.
    #[inline]
    pub fn take_frame(&self, take: impl FnOnce(Urgency, &[u8])) -> bool {
        self.outbound.pop(take)
    }

    /// The kernel does not see the traffic that bypasses it, so it is told which neighbours matter.
    pub fn note_use(&self, neighbor: Ip) {
        // A note that finds no room is repeated within seconds.
        let _ = self.used.push(neighbor);
    }

    #[inline]
    pub fn count_losses(&self, counters: &Counters) {
        if self.lost.load(Relaxed) > 0 {
            counters.dropped[DropReason::NoRoute as usize].add(self.lost.swap(0, Relaxed));
        }
    }

    fn tap_name(&self) -> String {
        format!("port{}", self.index)
    }

    fn publish(&self, change: impl FnOnce(&mut Table)) {
        let mut retired = self.retired.lock().unwrap_or_else(PoisonError::into_inner);
        let mut table = Table::clone(&self.table.load());
        change(&mut table);
        table.version = table.version.wrapping_add(1);
        retired.retain(|table| Arc::strong_count(table) > 1);
        retired.push(self.table.swap(Arc::new(table)));
    }
}

/// RFC 4291 Appendix A.
fn link_local(Mac([a, b, c, d, e, f]): Mac) -> Ip {
    let interface = u64::from_be_bytes([a ^ 2, b, c, 0xff, 0xfe, d, e, f]);
    Ip::v6(Ipv6Addr::from(0xfe80 << 112 | u128::from(interface)).octets())
}
