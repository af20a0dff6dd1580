//! An Ethernet device: probed, configured and started.

use std::ffi::CString;
use std::net::Ipv6Addr;
use std::sync::{Arc, Mutex, PoisonError};

use crate::condition::Condition;
use crate::setup::{RX_DESCRIPTORS, STANDARD_MTU, Setup};
use crate::spec::{Kind, Spec};
use crate::tap::LinuxEnd;
use crate::{Eal, Error, Pool, Queue, sys};

/// Holds an INVITE with a location and an eCall's data.
const JOINED_FRAME: u16 = 8192;

#[derive(Clone, Debug)]
pub struct DeviceSettings {
    pub queues: u16,
    pub mtu: u16,
    /// In place of the device's own.
    pub mac: Option<[u8; 6]>,
    /// Take frames for every MAC.
    pub promiscuous: bool,
    /// The addresses for which Neighbor Discovery has to arrive.
    pub ipv6: Vec<Ipv6Addr>,
}

impl Default for DeviceSettings {
    fn default() -> Self {
        Self { queues: 1, mtu: STANDARD_MTU, mac: None, promiscuous: false, ipv6: Vec::new() }
    }
}

/// A port number. The port is closed when its device and all its queues are gone.
pub(crate) struct Port {
    pub id: u16,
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
    warnings: Vec<String>,
    condition: &'static Condition,
    /// The last count of missed frames. Its lock also keeps DPDK's control functions to one thread at a time.
    missed: Mutex<u64>,
}

impl Device {
    /// Starts one of the devices that [`Eal::start`] was given.
    pub fn open(eal: &Eal, spec: &str, settings: &DeviceSettings) -> Result<(Self, Vec<Queue>), Error> {
        let mut spec = Spec::parse(spec)?;
        if spec.kind == Kind::AfPacket {
            spec.set_default("qpairs", settings.queues);
            spec.set_default("framecnt", RX_DESCRIPTORS / 2);
            // The driver has Linux join IPv4 fragments, and cuts what then exceeds a frame of its ring.
            if spec.value("framesz").or(spec.value("blocksz")).is_none() {
                ["framesz", "blocksz"].into_iter().for_each(|key| spec.set_default(key, JOINED_FRAME));
            }
        }
        let port = Arc::new(probe(eal, &spec)?);
        let mut setup = Setup { eal, spec: &spec, settings, id: port.id, warnings: Vec::new() };
        let info = setup.info()?;
        let offloads_checksum = setup.configure(&info)?;
        let pools = setup.queues(&info)?;
        setup.jumbo_frames();
        let (mac, takes_mac) = setup.address()?;
        let linux_end = (spec.kind == Kind::Tap).then(|| setup.linux_end(info.if_index)).transpose()?;
        // SAFETY: the port is configured, and so is each of its queues.
        setup.check("start", unsafe { sys::rte_eth_dev_start(port.id) })?;
        setup.filters(mac, takes_mac);
        let condition = Condition::follow(port.id).map_err(|status| setup.failure("watch", status))?;

        let queues =
            (0..).zip(&pools).map(|(index, &pool)| Queue::new(Arc::clone(&port), index, pool)).collect();
        let (warnings, name, missed) = (setup.warnings, spec.name, Mutex::new(0));
        Ok((
            Self { name, port, mac, offloads_checksum, pools, linux_end, warnings, condition, missed },
            queues,
        ))
    }

    /// Its PCI address or virtual name, without arguments.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The address to send from. The Linux end of a tap has another.
    pub fn mac(&self) -> [u8; 6] {
        self.mac
    }

    /// Whether hardware honours [`Queue::offload_udp_checksum`].
    pub fn offloads_checksum(&self) -> bool {
        self.offloads_checksum
    }

    /// Each queue's pool.
    pub fn pools(&self) -> &[Pool] {
        &self.pools
    }

    /// What it was asked for and cannot do, each with a remedy.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Fails once the device has been reset or removed. Its queues then stay silent.
    pub fn check(&self) -> Result<(), Error> {
        if self.condition.is_lost() { Err(Error::Lost(self.name.clone())) } else { Ok(()) }
    }

    /// Ask now and then: ixgbe sets up a fibre link that has come back only when it is asked.
    pub fn link_up(&self) -> bool {
        let _alone = self.missed.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the port is open, and the lock is held.
        self.condition.may_be_asked() && unsafe { sys::shim_link_up(self.port.id) }
    }

    /// Frames that arrived but never reached a queue's owner: for lack of room, or damaged.
    pub fn missed(&self) -> u64 {
        let mut missed = self.missed.lock().unwrap_or_else(PoisonError::into_inner);
        if self.condition.may_be_asked() {
            // SAFETY: the port is open, and the lock is held. On failure the last count stays.
            unsafe { sys::shim_missed(self.port.id, &mut *missed) };
        }
        *missed + self.linux_end.as_ref().map_or(0, LinuxEnd::dropped)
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
    Ok(Port { id })
}
