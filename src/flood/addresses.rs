//! Numbered source addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use crate::net::Ip;

/// The hosts of a network. An IPv6 network wider than /64 gives each host a /64, as a mobile network does.
#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    network: IpNet,
    count: u32,
}

impl Addresses {
    pub fn new(network: IpNet) -> Self {
        let bits = match network.max_prefix_len() - network.prefix_len() {
            bits @ 65.. => bits - 64,
            bits => bits,
        };
        // The first and the last name no host.
        let count = if bits < 2 { 1 } else { (1 << bits.min(30)) - 2 };
        Self { network: if bits < 2 { network } else { network.trunc() }, count }
    }

    /// The first `count` of them, if there are so many.
    pub fn take(self, count: u32) -> Option<Self> {
        (1..=self.count).contains(&count).then_some(Self { count, ..self })
    }

    pub fn count(self) -> u32 {
        self.count
    }

    pub fn network(self) -> IpNet {
        self.network
    }

    /// Starts again after the last.
    pub fn nth(self, number: u32) -> Ip {
        let host = number % self.count + 1;
        IpAddr::into(match self.network {
            network if network.max_prefix_len() - network.prefix_len() < 2 => network.addr(),
            IpNet::V4(network) => Ipv4Addr::from_bits(network.addr().to_bits() + host).into(),
            IpNet::V6(network) => {
                let host = u128::from(host);
                let offset = if network.prefix_len() < 64 { host << 64 | 1 } else { host };
                Ipv6Addr::from_bits(network.addr().to_bits() + offset).into()
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first_three(network: &str) -> [String; 3] {
        [0, 1, 2].map(|number| Addresses::new(network.parse().unwrap()).nth(number).to_string())
    }

    #[test]
    fn hosts_stay_inside_their_network() {
        assert_eq!(first_three("10.0.0.6/30"), ["10.0.0.5", "10.0.0.6", "10.0.0.5"]);
        assert_eq!(first_three("10.0.0.6/32"), ["10.0.0.6"; 3]);
        assert_eq!(first_three("fd00::/64"), ["fd00::1", "fd00::2", "fd00::3"]);
        assert_eq!(first_three("fd00::/48"), ["fd00:0:0:1::1", "fd00:0:0:2::1", "fd00:0:0:3::1"]);
    }
}
