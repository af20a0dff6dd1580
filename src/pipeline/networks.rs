//! Sets of address prefixes.

use ipnet::IpNet;

use crate::net::Ip;

/// Sorted ranges that do not overlap.
#[derive(Clone, Debug, Default)]
pub struct Networks(Vec<(Ip, Ip)>);

impl Networks {
    pub fn new(prefixes: &[IpNet]) -> Self {
        let range = |prefix: IpNet| (prefix.network().into(), prefix.broadcast().into());
        let mut ranges: Vec<(Ip, Ip)> = IpNet::aggregate(&prefixes.to_vec()).into_iter().map(range).collect();
        ranges.sort_unstable();
        // An IPv6 prefix may span the mapped form of IPv4, and must not hide or include those addresses.
        ranges.sort_by_key(|(first, _)| first.is_v4());
        Self(ranges)
    }

    #[inline]
    pub fn contains(&self, ip: Ip) -> bool {
        let after = self.0.partition_point(|(first, _)| (first.is_v4(), *first) <= (ip.is_v4(), ip));
        self.0[..after].last().is_some_and(|(first, last)| first.is_v4() == ip.is_v4() && ip <= *last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_families_stay_apart() {
        let networks =
            Networks::new(&["10.0.0.0/8", "::/1", "10.1.0.0/16"].map(|text| text.parse().unwrap()));
        let holds = |text: &str| networks.contains(text.parse::<std::net::IpAddr>().unwrap().into());
        assert_eq!(["10.255.255.255", "10.2.0.0", "2001:db8::1"].map(holds), [true; 3]);
        assert_eq!(["11.0.0.0", "9.255.255.255", "fd00::1"].map(holds), [false; 3]);
    }
}
