//! An Ethernet device: probed, configured and started.

use std::ffi::{CString, c_int};
use std::ptr;
use std::sync::{Arc, Mutex, PoisonError};

use crate::mbuf::Memory;
use crate::spec::{Kind, Spec};
use crate::tap::{self, LinuxEnd};
use crate::{Eal, Error, Pool, Queue, host, sys};

const RX_DESCRIPTORS: u16 = 4096;
const TX_DESCRIPTORS: u16 = 1024;
/// Mbufs for the queue's owner to hold, beyond those in the device's rings and the pool's cache.
const SPARE_MBUFS: u32 = 2048;
/// With more, starting the port overruns an array in DPDK 22.11 (`tap_mp_req_on_rxtx`).
const MOST_TAP_QUEUES: u16 = 4;
const STANDARD_MTU: u16 = 1500;
const LARGEST_MTU: u16 = 16_000;
/// An Ethernet header and its checksum.
const FRAMING: u16 = 18;
const TWO_VLAN_TAGS: u16 = 8;

#[derive(Clone, Debug)]
pub struct DeviceSettings {
    pub queues: u16,
    pub mtu: u16,
    /// In place of the device's own.
    pub mac: Option<[u8; 6]>,
    /// Take frames for every MAC.
    pub promiscuous: bool,
}

impl Default for DeviceSettings {
    fn default() -> Self {
        Self { queues: 1, mtu: STANDARD_MTU, mac: None, promiscuous: false }
    }
}

/// A port number. The port is closed when its device and all its queues are gone.
pub(crate) struct Port {
    pub id: u16,
    /// DPDK's control functions are not safe to call from two threads at once.
    control: Mutex<()>,
}

impl Drop for Port {
    fn drop(&mut self) {
        // SAFETY: no queue is left that could poll it.
        unsafe {
            sys::rte_eth_dev_stop(self.id);
            sys::rte_eth_dev_close(self.id);
        }
    }
}

/// A running device. Its queues do the work; this has the facts about it.
pub struct Device {
    name: String,
    port: Arc<Port>,
    mac: [u8; 6],
    offloads_checksum: bool,
    pools: Vec<Pool>,
    linux_end: Option<LinuxEnd>,
}

impl Device {
    /// Starts one of the devices that [`Eal::start`] was given.
    pub fn open(eal: &Eal, spec: &str, settings: &DeviceSettings) -> Result<(Self, Vec<Queue>), Error> {
        let mut spec = Spec::parse(spec)?;
        if spec.kind == Kind::AfPacket {
            spec.set_default("qpairs", settings.queues);
            spec.set_default("framecnt", RX_DESCRIPTORS);
        }
        let port = Arc::new(probe(eal, &spec)?);
        let setup = Setup { eal, spec: &spec, settings, id: port.id };
        let info = setup.info()?;
        let offloads_checksum = setup.configure(&info)?;
        let pools = setup.queues()?;
        let mac = setup.addresses()?;
        let linux_end = (spec.kind == Kind::Tap).then(|| LinuxEnd::prepare(info.if_index)).transpose();
        let linux_end = linux_end.map_err(|error| {
            setup.failure("lengthen the queue of", error.raw_os_error().unwrap_or(libc::EINVAL))
        })?;
        // SAFETY: the port is configured, and so is each of its queues.
        setup.check("start", unsafe { sys::rte_eth_dev_start(port.id) })?;

        let queues =
            (0..).zip(&pools).map(|(index, &pool)| Queue::new(Arc::clone(&port), index, pool)).collect();
        Ok((Self { name: spec.name, port, mac, offloads_checksum, pools, linux_end }, queues))
    }

    /// Its PCI address or virtual name, without arguments.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The address to send from. The Linux end of a tap has another.
    pub fn mac(&self) -> [u8; 6] {
        self.mac
    }

    /// Whether hardware honours [`Mbuf::offload_udp_checksum`](crate::Mbuf::offload_udp_checksum).
    pub fn offloads_checksum(&self) -> bool {
        self.offloads_checksum
    }

    /// Each queue's pool.
    pub fn pools(&self) -> &[Pool] {
        &self.pools
    }

    pub fn link_up(&self) -> bool {
        let _alone = self.port.control.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the port is open, and the lock is held.
        unsafe { sys::shim_link_up(self.port.id) }
    }

    /// Frames that arrived but never reached a queue's owner: for lack of room, or damaged.
    pub fn missed(&self) -> u64 {
        let _alone = self.port.control.lock().unwrap_or_else(PoisonError::into_inner);
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port is open, and the lock is held. On failure the zeroes stay.
        unsafe { sys::rte_eth_stats_get(self.port.id, &mut stats) };
        stats.imissed + stats.ierrors + self.linux_end.as_ref().map_or(0, LinuxEnd::dropped)
    }
}

fn probe(eal: &Eal, spec: &Spec) -> Result<Port, Error> {
    static OPENED: Mutex<Vec<String>> = Mutex::new(Vec::new());

    let failure = |errno, remedy| eal.failure(format!("open {}", spec.name), errno, remedy);
    let no_driver = || Error::NoDriver { device: spec.name.clone(), package: spec.package(), log: eal.log() };
    let c_string = |text: String| CString::new(text).expect("a parsed spec has no NUL");
    // A second handle would let two threads poll one queue.
    let mut opened = OPENED.lock().unwrap_or_else(PoisonError::into_inner);
    if opened.contains(&spec.name) {
        return Err(failure(libc::EEXIST, "give each device a name of its own, like net_tap0 and net_tap1"));
    }
    // Cards were probed when DPDK started.
    if spec.kind != Kind::Pci {
        // SAFETY: DPDK runs, and it copies the string.
        match -unsafe { sys::rte_dev_probe(c_string(spec.devargs()).as_ptr()) } {
            0 => {}
            libc::EFAULT => return Err(no_driver()),
            _ => return Err(failure(libc::EINVAL, "check its arguments against DPDK's guide to the driver")),
        }
    }
    let mut id = 0;
    // SAFETY: it reads the string and writes the number.
    if unsafe { sys::rte_eth_dev_get_port_by_name(c_string(spec.name.clone()).as_ptr(), &mut id) } != 0 {
        return Err(no_driver());
    }
    opened.push(spec.name.clone());
    Ok(Port { id, control: Mutex::new(()) })
}

/// A port that is probed but not started, and that no other thread knows of.
struct Setup<'a> {
    eal: &'a Eal,
    spec: &'a Spec,
    settings: &'a DeviceSettings,
    id: u16,
}

impl Setup<'_> {
    fn info(&self) -> Result<sys::rte_eth_dev_info, Error> {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: it fills in the struct.
        self.check("query", unsafe { sys::rte_eth_dev_info_get(self.id, &mut info) })?;

        let device = self.spec.name.clone();
        let limit = if self.spec.kind == Kind::Tap { MOST_TAP_QUEUES } else { u16::MAX };
        let most = info.max_rx_queues.min(info.max_tx_queues).min(limit);
        if self.settings.queues > most {
            return Err(Error::TooManyQueues { device, wanted: self.settings.queues, most });
        }
        let most =
            info.max_rx_pktlen.saturating_sub(FRAMING.into()).min(info.max_mtu.min(LARGEST_MTU).into());
        if u32::from(self.settings.mtu) > most {
            return Err(Error::Mtu { device, wanted: self.settings.mtu, most });
        }
        Ok(info)
    }

    /// Says whether the device will fill in UDP checksums.
    fn configure(&self, info: &sys::rte_eth_dev_info) -> Result<bool, Error> {
        let queues = self.settings.queues;
        let mut conf = sys::rte_eth_conf::default();
        conf.rxmode.mtu = self.settings.mtu.max(STANDARD_MTU).into();
        if !self.spec.is_software() {
            conf.rxmode.offloads = info.rx_offload_capa & sys::SHIM_RX_OFFLOAD_UDP_CKSUM;
            conf.txmode.offloads = info.tx_offload_capa & sys::SHIM_TX_OFFLOAD_UDP_CKSUM;
            // Addresses only: later fragments have no ports, and must reach the first one's worker.
            let hashed = info.flow_type_rss_offloads & sys::SHIM_RSS_IP;
            if queues > 1 && hashed != 0 {
                conf.rxmode.mq_mode = sys::SHIM_MQ_RX_RSS;
                conf.rx_adv_conf.rss_conf.rss_hf = hashed;
            }
        }
        // SAFETY: the port is stopped, and DPDK copies the struct.
        self.check("configure", unsafe { sys::rte_eth_dev_configure(self.id, queues, queues, &conf) })?;
        Ok(conf.txmode.offloads != 0)
    }

    /// Sets up each queue pair with a pool of its own, on the device's NUMA node.
    fn queues(&self) -> Result<Vec<Pool>, Error> {
        // A software driver's backlog lies elsewhere, but a tap would hold an mbuf for each descriptor.
        let (mut rx, mut tx) =
            if self.spec.is_software() { (64, 64) } else { (RX_DESCRIPTORS, TX_DESCRIPTORS) };
        // SAFETY: it adjusts the two numbers.
        self.check("size the rings of", unsafe {
            sys::rte_eth_dev_adjust_nb_rx_tx_desc(self.id, &mut rx, &mut tx)
        })?;
        // SAFETY: it reads a number. The -1 of an unknown node is DPDK's SOCKET_ID_ANY.
        let node = unsafe { sys::rte_eth_dev_socket_id(self.id) };
        let memory = if self.spec.is_software() { Memory::Ordinary } else { Memory::Dma(node) };
        // Cards round their buffer size down to whole kilobytes.
        let room = (self.settings.mtu.max(STANDARD_MTU) + FRAMING + TWO_VLAN_TAGS).next_multiple_of(1024);
        let mbufs = u32::from(rx) + u32::from(tx) + 2 * Pool::CACHE + SPARE_MBUFS;

        let set_up = |queue| {
            let pool = Pool::new(self.eal, mbufs + host::replayed_frames(self.spec, queue)?, room, memory)?;
            // SAFETY: the port is configured for this queue, and the pool is never freed.
            self.check("set up a receive queue on", unsafe {
                sys::rte_eth_rx_queue_setup(self.id, queue, rx, node as u32, ptr::null(), pool.as_ptr())
            })?;
            // SAFETY: as above.
            self.check("set up a transmit queue on", unsafe {
                sys::rte_eth_tx_queue_setup(self.id, queue, tx, node as u32, ptr::null())
            })?;
            Ok(pool)
        };
        (0..self.settings.queues).map(set_up).collect()
    }

    /// Opens the device's filters to the port's MAC, which it returns, and to Neighbor Discovery.
    fn addresses(&self) -> Result<[u8; 6], Error> {
        let mut built_in = sys::rte_ether_addr::default();
        // SAFETY: it fills in the struct.
        self.check("read the MAC of", unsafe { sys::rte_eth_macaddr_get(self.id, &mut built_in) })?;
        let mac = self.settings.mac.unwrap_or(built_in.addr_bytes);
        // SAFETY: DPDK copies the address.
        let set = |addr_bytes| unsafe {
            sys::rte_eth_dev_default_mac_addr_set(self.id, &mut sys::rte_ether_addr { addr_bytes })
        };
        if self.spec.kind == Kind::Tap {
            // A tap filters nothing, and what DPDK calls its MAC is that of the Linux end.
            return self.check("set the MAC of", set(tap::peer_mac(mac))).map(|()| mac);
        }
        // With af_packet the MAC is the host's, and not ours to change.
        let takes_mac = mac == built_in.addr_bytes || (self.spec.kind != Kind::AfPacket && set(mac) == 0);
        // SAFETY: the port is configured. A device without such filters refuses, and takes every frame.
        unsafe {
            sys::rte_eth_allmulticast_enable(self.id);
            if self.settings.promiscuous || !takes_mac {
                sys::rte_eth_promiscuous_enable(self.id);
            }
        }
        Ok(mac)
    }

    fn check(&self, step: &str, status: c_int) -> Result<(), Error> {
        if status == 0 { Ok(()) } else { Err(self.failure(step, status)) }
    }

    fn failure(&self, step: &str, errno: c_int) -> Error {
        let remedy = "check the device's arguments; the EAL argument --log-level=debug shows more";
        self.eal.failure(format!("{step} {}", self.spec.name), errno, remedy)
    }
}
