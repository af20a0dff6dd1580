//! The `dpdk` driver: any Ethernet device that DPDK has a driver for.

mod nic;
