//! Ethernet, VLAN, IP, UDP and fragments. Knows nothing of SIP.

mod address;
pub mod checksum;

pub use address::{Endpoint, Ip, Mac};
