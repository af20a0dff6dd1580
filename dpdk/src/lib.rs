//! Bindings to the installed DPDK, and a safe layer over them.
//!
//! ```no_run
//! use dpdk_sys::{Device, DeviceSettings, Eal, Lcore};
//!
//! let spec = "net_tap0,iface=sos0";
//! let eal = Eal::start(&[spec], 0, &[])?;
//! let (device, mut queues) = Device::open(&eal, spec, &DeviceSettings::default())?;
//!
//! // On the thread that polls the queue:
//! let _lcore = Lcore::register()?;
//! let mut batch = Vec::with_capacity(32);
//! queues[0].receive(&mut batch, 32);
//! queues[0].send(&mut batch);
//! dpdk_sys::free_all(&mut batch); // What the device refused.
//! # Ok::<(), dpdk_sys::Error>(())
//! ```
//!
//! An [`Mbuf`] has one owner, and sending moves it. A [`Queue`] has one owner too, and keeps its device
//! open. A [`Pool`] is never freed, so it outlives its mbufs.

mod condition;
mod device;
mod eal;
mod error;
mod host;
mod mbuf;
mod queue;
mod rss;
mod setup;
mod spec;
mod tap;

mod sys {
    #![allow(warnings, clippy::all, clippy::undocumented_unsafe_blocks, reason = "generated")]
    include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
}

pub use device::{Device, DeviceSettings};
pub use eal::{Eal, Lcore};
pub use error::Error;
pub use mbuf::{Mbuf, Pool, free_all};
pub use queue::Queue;
