//! The `dpdk` driver: any Ethernet device that DPDK has a driver for.

mod nic;
#[cfg(test)]
mod tests;

pub use nic::DpdkNic;
