//! Nested fair shares: of a prefix, of an address in it, and of a flow from that address.
//!
//! An address divides its share among its flows, and a prefix among its addresses. So a flow's loudness is its own
//! count, times the flows of its address, times the addresses of its prefix. A flooder behind a carrier-grade NAT
//! then makes its neighbours twice as loud, and gains nothing from more ports or more addresses.

use std::time::Duration;

use super::gate::Gate;
use super::meter::{Lane, Meter, steps};
use crate::time::Time;

/// So many addresses of a prefix have one share between them. Neighbours call together when something happens,
/// and must not fall behind a flood that is spread thinly over all prefixes.
const ADDRESSES_TO_A_SHARE: u16 = 128;

/// The addresses with many flows are few, and this keeps them near the cache.
const MOST_ADDRESSES: usize = 1 << 13;

/// How many of the flows that are shed in any case still count toward their address and prefix. If none did, a
/// prefix whose flood has filled a ring would never become loud.
const SAMPLES_A_SECOND: f64 = 200_000.0;
const SAMPLE_BURST: Duration = Duration::from_millis(1);

/// The digests of an address and of its prefix.
pub type Parents = [u64; 2];

#[derive(Clone, Copy, Debug)]
pub struct Loudness {
    pub lane: Lane,
    /// The flow's own count.
    pub messages: u16,
}

impl Loudness {
    #[inline(always)]
    fn new(messages: u16, shared_steps: u8) -> Self {
        Self { lane: Lane::FIRST.behind((steps(messages) + shared_steps).max(1)), messages }
    }
}

pub struct Shares {
    /// Messages by flow.
    flows: Meter,
    /// Flows by address, and addresses by prefix. Each is counted once a second.
    addresses: Meter,
    prefixes: Meter,
    samples: Gate,
}

impl Shares {
    pub fn for_flows(flows: usize) -> Self {
        let [flows, addresses, prefixes] =
            [flows, flows.min(MOST_ADDRESSES), MOST_ADDRESSES / 4].map(Meter::for_keys);
        Self { flows, addresses, prefixes, samples: Gate::new(SAMPLES_A_SECOND) }
    }

    #[inline]
    pub fn prefetch(&self, flow: u64) {
        self.flows.prefetch(flow);
    }

    /// A flow looks at its `parents` once a second, if by its own loudness it `may_be_kept`. Most packets of a flood
    /// from ever-new addresses thus cost one look-up and not three.
    #[inline(always)]
    pub fn charge(
        &mut self,
        flow: u64,
        may_be_kept: impl FnOnce(Loudness) -> bool,
        parents: impl FnOnce() -> Parents,
        messages: u16,
        now: Time,
    ) -> Loudness {
        let Self { flows, addresses, prefixes, samples } = self;
        let share = |count| {
            let is_counted = may_be_kept(Loudness::new(count, 0)) || samples.pass(now, SAMPLE_BURST);
            is_counted.then(|| add_flow(addresses, prefixes, parents(), now))
        };
        let (count, shared_steps) = flows.charge_noting(flow, messages, now, share);
        Loudness::new(count, shared_steps.unwrap_or(0))
    }

    pub fn loudness(&self, flow: u64, [address, prefix]: Parents, now: Time) -> Loudness {
        let shared_steps =
            steps(self.addresses.count(address, now)) + prefix_steps(self.prefixes.count(prefix, now));
        Loudness::new(self.flows.count(flow, now), shared_steps)
    }
}

/// Gives the steps by which sharing makes the flow louder.
#[inline(never)]
fn add_flow(addresses: &mut Meter, prefixes: &mut Meter, [address, prefix]: Parents, now: Time) -> u8 {
    let (flows, of_prefix) =
        addresses.charge_noting(address, 1, now, |_| Some(prefix_steps(prefixes.charge(prefix, now))));
    steps(flows) + of_prefix.unwrap_or(0)
}

#[inline]
fn prefix_steps(addresses: u16) -> u8 {
    steps(addresses.div_ceil(ADDRESSES_TO_A_SHARE))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn charge(shares: &mut Shares, [prefix, address, flow]: [u64; 3]) -> Lane {
        let key = |number: u64| (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(20);
        let (address, now) = (prefix << 20 | address, Time::default());
        shares.charge(key(address << 20 | flow), |_| true, || [key(address), key(prefix)], 1, now).lane
    }

    /// After a flood of 2,048 messages: the lanes of the flooder, and of a new caller on its address, in its
    /// prefix and elsewhere.
    fn lanes_after(nth: fn(u64) -> [u64; 3]) -> [u8; 4] {
        let mut shares = Shares::for_flows(1 << 14);
        let flooder = (0..2048).map(|number| charge(&mut shares, nth(number))).max().unwrap();
        let callers = [[0, 0, 9999], [0, 9999, 0], [1, 0, 0]].map(|caller| charge(&mut shares, caller));
        [flooder, callers[0], callers[1], callers[2]].map(|lane| lane.0)
    }

    #[test]
    fn a_flood_is_loud_at_the_level_at_which_it_spreads() {
        assert_eq!(lanes_after(|_| [0, 0, 0]), [22, 2, 1, 1]);
        assert_eq!(lanes_after(|number| [0, 0, number % 16]), [22, 8, 1, 1]);
        assert_eq!(lanes_after(|number| [0, 0, number]), [22, 22, 1, 1]);
        assert_eq!(lanes_after(|number| [0, number, 0]), [8, 2, 8, 1]);
    }
}
