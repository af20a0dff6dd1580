use std::collections::BTreeSet;

use proptest::prelude::*;

use super::*;

const HEADER: Header = Header { spi: 4001, sequence: 7 };
const EXPERIMENTAL: u8 = 253;

/// What Scapy 2.5 makes of "sos" with these keys and the same IVs, for each of [`Suite::ALL`].
const SCAPY: [&str; 5] = [
    "00000fa1000000070900000000000000fed5a035d611d5b96cc4bf0fa57ab282d0a30cdec095e217",
    "00000fa1000000077d9ac6c53ae558a0933e2f03b4d2a280119ff2f01395ccf549119b570350e9ebef7a1a0262f77398658e4858",
    "00000fa1000000077d9ac6c53ae558a0933e2f03b4d2a280119ff2f01395ccf549119b570350e9eb02425332843f212ded92414c",
    "00000fa100000007736f7301020303fdf2dc0e4e3e31e6b13ce6d798",
    "00000fa100000007736f7301020303fd65c54b8ea5bab4e3c4e25460",
];

fn keys(suite: Suite) -> Keys {
    Keys::new(suite, &std::array::from_fn(|at| at as u8), &std::array::from_fn(|at| 16 + at as u8))
}

fn sealed(suite: Suite, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    keys(suite).seal(HEADER, 9, EXPERIMENTAL, &[payload], &mut packet);
    packet
}

#[test]
fn each_suite_writes_what_scapy_writes() {
    for (suite, expected) in Suite::ALL.into_iter().zip(SCAPY) {
        let hex: String = sealed(suite, b"sos").iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(hex, expected, "{suite:?}");
    }
}

#[test]
fn no_change_and_no_cut_goes_unnoticed() {
    for suite in Suite::ALL {
        let packet = sealed(suite, b"INVITE urn:service:sos SIP/2.0");
        for at in 0..packet.len() {
            let mut altered = packet.clone();
            altered[at] ^= 1;
            assert_eq!(keys(suite).open(&mut altered), Err(Error::Checksum));
            assert!(keys(suite).open(&mut packet.clone()[..at]).is_err());
        }
    }
}

#[test]
fn padding_longer_than_the_packet_is_refused() {
    let mut packet = sealed(Suite::Sha1, b"so");
    packet[HEADER_LEN + 2] = 3;
    keys(Suite::Sha1).protect(&mut packet);
    assert_eq!(keys(Suite::Sha1).open(&mut packet), Err(Error::Malformed));
}

#[test]
fn debug_output_shows_no_key() {
    assert_eq!(format!("{:?}", keys(Suite::Gcm)), "Keys { suite: Gcm, .. }");
}

proptest! {
    #[test]
    fn what_is_sealed_opens(mut payload: Vec<u8>, suite in prop::sample::select(&Suite::ALL)) {
        let mut packet = sealed(suite, &payload);
        prop_assert!(packet.len() <= payload.len() + suite.most_overhead().min(MOST_OVERHEAD));
        prop_assert_eq!(Header::parse(&packet), Ok(HEADER));
        prop_assert_eq!(keys(suite).open(&mut packet), Ok((EXPERIMENTAL, &mut payload[..])));
    }

    #[test]
    fn the_window_takes_each_recent_number_once(numbers in prop::collection::vec(0..90u32, 0..200)) {
        let (window, mut seen) = (Window::default(), BTreeSet::from([0]));
        for number in numbers {
            let expected = number + 32 >= *seen.last().unwrap() && seen.insert(number);
            prop_assert_eq!((window.is_fresh(number), window.accept(number)), (expected, expected));
        }
    }
}
