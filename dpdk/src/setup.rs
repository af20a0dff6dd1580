//! The steps that make a probed port ready to start.

use std::collections::BTreeSet;
use std::ffi::{CStr, c_int};
use std::ptr;

use crate::mbuf::Memory;
use crate::spec::{Kind, Spec};
use crate::{DeviceSettings, Eal, Error, Pool, host, rss, sys, tap};

pub const RX_DESCRIPTORS: u16 = 4096;
const TX_DESCRIPTORS: u16 = 1024;
/// Mbufs for the queue's owner to hold, beyond those in the device's rings and the pool's cache.
const SPARE_MBUFS: u32 = 2048;
/// With more, starting the port overruns an array in DPDK 22.11 (`tap_mp_req_on_rxtx`).
const MOST_TAP_QUEUES: u16 = 4;
pub const STANDARD_MTU: u16 = 1500;
const LARGEST_MTU: u16 = 16_000;
/// An Ethernet header and its checksum.
const FRAMING: u16 = 18;
const TWO_VLAN_TAGS: u16 = 8;

/// A port that is probed but not started, and that no other thread knows of.
pub struct Setup<'a> {
    pub eal: &'a Eal,
    pub spec: &'a Spec,
    pub settings: &'a DeviceSettings,
    pub id: u16,
    pub warnings: Vec<String>,
}

impl Setup<'_> {
    pub fn info(&self) -> Result<sys::rte_eth_dev_info, Error> {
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
    pub fn configure(&mut self, info: &sys::rte_eth_dev_info) -> Result<bool, Error> {
        let queues = self.settings.queues;
        let mut conf = sys::rte_eth_conf::default();
        conf.rxmode.mtu = self.settings.mtu.max(STANDARD_MTU).into();
        if !self.spec.is_software() {
            // SAFETY: DPDK has set it to the driver's name, which is static.
            let driver = unsafe { CStr::from_ptr(info.driver_name) }.to_string_lossy();
            // A hypervisor takes this offload as leave to omit checksums, and the companion's TCP needs them.
            if !driver.contains("virtio") {
                conf.rxmode.offloads = info.rx_offload_capa & sys::SHIM_RX_OFFLOAD_UDP_CKSUM;
            }
            conf.txmode.offloads = info.tx_offload_capa & sys::SHIM_TX_OFFLOAD_UDP_CKSUM;
            // SAFETY: DPDK has set it to a field of the port, which is open.
            conf.intr_conf.set_rmv((unsafe { *info.dev_flags } & sys::SHIM_DEV_INTR_RMV != 0).into());
            match rss::choose(info) {
                _ if queues == 1 => {}
                Some(rss) => (conf.rxmode.mq_mode, conf.rx_adv_conf.rss_conf) = (sys::SHIM_MQ_RX_RSS, rss),
                None => self.warn(
                    "cannot deal frames out by their addresses, so one worker may get them all, or the \
                     fragments of a call may reach different workers; give it one worker",
                ),
            }
        }
        // SAFETY: the port is stopped, and DPDK copies the struct.
        self.check("configure", unsafe { sys::rte_eth_dev_configure(self.id, queues, queues, &conf) })?;
        Ok(conf.txmode.offloads != 0)
    }

    /// Sets up each queue pair with a pool of its own, on the device's NUMA node.
    pub fn queues(&self, info: &sys::rte_eth_dev_info) -> Result<Vec<Pool>, Error> {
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
        // af_packet copies in whatever its ring's frames hold.
        let room =
            self.spec.value("framesz").and_then(|size| size.parse().ok()).map_or(room, |size| room.max(size));
        let mut receiving = info.default_rxconf;
        // Otherwise one full queue makes some cards drop the frames of all.
        receiving.rx_drop_en |= u8::from(self.settings.queues > 1);
        let mbufs = u32::from(rx) + u32::from(tx) + 2 * Pool::CACHE + SPARE_MBUFS;

        let set_up = |queue| {
            let pool = Pool::new(self.eal, mbufs + host::replayed_frames(self.spec, queue)?, room, memory)?;
            // SAFETY: the port is configured for this queue, and the pool is never freed.
            self.check("set up a receive queue on", unsafe {
                sys::rte_eth_rx_queue_setup(self.id, queue, rx, node as u32, &receiving, pool.as_ptr())
            })?;
            // SAFETY: as above.
            self.check("set up a transmit queue on", unsafe {
                sys::rte_eth_tx_queue_setup(self.id, queue, tx, node as u32, ptr::null())
            })?;
            Ok(pool)
        };
        (0..self.settings.queues).map(set_up).collect()
    }

    /// A card that is shared with Linux keeps Linux's MTU until it is told this way too.
    pub fn jumbo_frames(&mut self) {
        let mtu = self.settings.mtu;
        if mtu > STANDARD_MTU && !self.spec.is_software() {
            // SAFETY: the port is configured.
            let status = unsafe { sys::rte_eth_dev_set_mtu(self.id, mtu) };
            if ![0, -libc::ENOTSUP].contains(&status) {
                self.warn("has refused its MTU, and may drop long frames; set port.mtu to 1500");
            }
        }
    }

    /// Gives the port its MAC, and says which that is and whether the device knows it as its own.
    pub fn address(&self) -> Result<([u8; 6], bool), Error> {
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
            return self.check("set the MAC of", set(tap::peer_mac(mac))).map(|()| (mac, true));
        }
        // With af_packet the MAC is the host's, and not ours to change.
        let takes_mac = mac == built_in.addr_bytes || (self.spec.kind != Kind::AfPacket && set(mac) == 0);
        Ok((mac, takes_mac))
    }

    /// Opens the started device's filters to Neighbor Discovery, and to MACs that it does not know as its own.
    pub fn filters(&mut self, [.., a, b, c]: [u8; 6], takes_mac: bool) {
        const ALL_NODES: [u8; 6] = [0x33, 0x33, 0, 0, 0, 1];

        if self.spec.kind == Kind::Tap {
            return;
        }
        // A virtual function that is not trusted gets only the groups that it names. The MAC's own group is
        // that of the link-local address (RFC 4291 §2.7.1, RFC 2464 §7).
        let ends = self.settings.ipv6.iter().map(|it| it.octets()).map(|[.., a, b, c]| [a, b, c]);
        let groups = ends.chain([[a, b, c]]).map(|[a, b, c]| [0x33, 0x33, 0xff, a, b, c]).chain([ALL_NODES]);
        let groups = BTreeSet::from_iter(groups);
        let mut groups =
            Vec::from_iter(groups.into_iter().map(|addr_bytes| sys::rte_ether_addr { addr_bytes }));
        // SAFETY: the port is started, and DPDK copies the list. A device without such filters refuses, and
        // takes every frame.
        let status = unsafe {
            if !self.settings.ipv6.is_empty() {
                sys::rte_eth_dev_set_mc_addr_list(self.id, groups.as_mut_ptr(), groups.len() as u32);
            }
            sys::rte_eth_allmulticast_enable(self.id);
            if self.settings.promiscuous || !takes_mac { sys::rte_eth_promiscuous_enable(self.id) } else { 0 }
        };
        if status != 0 && !self.spec.is_software() {
            self.warn(
                "takes frames for its built-in MAC only; leave port.mac out, or have its host trust it",
            );
        }
    }

    /// Finds a tap's interface in Linux, and lengthens its queue if Linux agrees.
    pub fn linux_end(&mut self, index: u32) -> Result<tap::LinuxEnd, Error> {
        let end = tap::LinuxEnd::find(index).map_err(|error| {
            self.failure("find the interface of", error.raw_os_error().unwrap_or(libc::EINVAL))
        })?;
        if let Err(error) = end.lengthen_queue() {
            self.warn(&format!("keeps its short queue, which a flood will overrun: {error}"));
        }
        Ok(end)
    }

    fn warn(&mut self, text: &str) {
        self.warnings.push(format!("{} {text}", self.spec.name));
    }

    pub fn check(&self, step: &str, status: c_int) -> Result<(), Error> {
        if status == 0 { Ok(()) } else { Err(self.failure(step, status)) }
    }

    pub fn failure(&self, step: &str, errno: c_int) -> Error {
        let remedy = "check the device's arguments; the EAL argument --log-level=debug shows more";
        self.eal.failure(format!("{step} {}", self.spec.name), errno, remedy)
    }
}
