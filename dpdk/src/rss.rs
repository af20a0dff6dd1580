//! How a card deals frames out to its queues. All fragments of a datagram have to reach one of them.

use std::fs::File;
use std::io::Read;

use crate::sys;

/// None if the card has no hash that keeps fragments together.
pub fn choose(info: &sys::rte_eth_dev_info) -> Option<sys::rte_eth_rss_conf> {
    let mut rss = sys::rte_eth_rss_conf { rss_hf: types(info.flow_type_rss_offloads)?, ..Default::default() };
    // With the driver's well-known key, a flood could pick addresses that all go to one worker.
    let mut key = vec![0; info.hash_key_size.into()];
    if !key.is_empty() && File::open("/dev/urandom").and_then(|mut it| it.read_exact(&mut key)).is_ok() {
        // DPDK keeps the pointer, and drivers read it whenever the port starts.
        (rss.rss_key_len, rss.rss_key) = (info.hash_key_size, key.leak().as_mut_ptr());
    }
    Some(rss)
}

fn types(offered: u64) -> Option<u64> {
    let wanted = if offered & sys::SHIM_RSS_IPV4 != 0 {
        // Addresses only, since some cards would hash a first fragment by its ports.
        sys::SHIM_RSS_IP
    } else if offered & sys::SHIM_RSS_FRAG_IPV4 != 0 {
        // An i40e gives queue 0 every kind that is not named. Fragments, also the first, are a kind apart.
        sys::SHIM_RSS_IP | sys::SHIM_RSS_PORTS
    } else {
        return None;
    };
    Some(offered & wanted)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What each driver has in `flow_type_rss_offloads`.
    const ICE: u64 = 0x7ffc;
    const I40E: u64 = 0x7ef8;
    const ENA: u64 = 0xc30;

    #[test]
    fn ports_are_hashed_only_where_whole_datagrams_would_not_be_spread_otherwise() {
        assert_eq!(types(ICE), Some(ICE & sys::SHIM_RSS_IP));
        assert_eq!(types(I40E), Some(I40E & sys::SHIM_RSS_IP | ENA));
        assert_eq!([types(ENA), types(0)], [None; 2]);
    }

    #[test]
    fn each_start_has_a_key_of_its_own_in_the_cards_size() {
        let info =
            sys::rte_eth_dev_info { flow_type_rss_offloads: ICE, hash_key_size: 52, ..Default::default() };
        // SAFETY: `choose` leaks a key of this length.
        let key = |rss: sys::rte_eth_rss_conf| unsafe {
            std::slice::from_raw_parts(rss.rss_key, rss.rss_key_len.into())
        };
        let [first, second] = [(); 2].map(|()| key(choose(&info).unwrap()));
        assert!(first.len() == 52 && first != second);
    }
}
