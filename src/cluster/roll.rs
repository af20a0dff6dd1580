//! Which nodes live, by their heartbeats.

use std::time::Duration;

use crate::config::MOST_NODES;
use crate::time::Time;

pub const BEAT_EVERY: Duration = Duration::from_millis(100);
/// What is passed to a dead node in this time is lost. It ends before SIP's second retransmission, at 1.5 s.
const SILENCE: Duration = Duration::from_millis(700);
/// From a probe to a heartbeat that says it was not answered.
const PROBE_FAILS_WITHIN: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Beat {
    pub is_serving: bool,
    /// None of its E-CSCFs is up.
    pub is_stranded: bool,
    /// A bit for each node. One that does not hear us would not get our parcels either.
    pub hears: u16,
    pub epoch: u32,
}

pub struct Roll {
    own: u8,
    beats: [Option<(Time, Beat)>; MOST_NODES as usize],
    /// Each node's last letter: when it came, and its stamp.
    letters: [(Time, u64); MOST_NODES as usize],
    is_stranded: bool,
    /// Since when this node has no E-CSCF while another has.
    outdone_since: Option<Time>,
}

impl Roll {
    pub fn new(own: u8) -> Self {
        Self {
            own,
            beats: Default::default(),
            letters: Default::default(),
            is_stranded: false,
            outdone_since: None,
        }
    }

    /// Whether a letter is no replay. After a silence any stamp will do, since the node's clock may have been set.
    pub fn accept(&mut self, now: Time, from: u8, stamp: u64) -> bool {
        let last = self.letters.get_mut(usize::from(from)).filter(|_| from != self.own);
        let fresh = last.filter(|(at, last)| stamp > *last || now - *at > SILENCE);
        fresh.map(|last| *last = (now, stamp)).is_some()
    }

    /// Only for a letter that was accepted.
    pub fn hear(&mut self, now: Time, from: u8, beat: Beat) {
        self.beats[usize::from(from)] = Some((now, beat));
    }

    pub fn beat(&self, now: Time, is_serving: bool, epoch: u32) -> Beat {
        Beat { is_serving, is_stranded: self.is_stranded, hears: self.those(now, |_| true), epoch }
    }

    /// A bit for each other node that can take parcels.
    pub fn living(&self, now: Time) -> u16 {
        self.those(now, |beat| beat.is_serving && beat.hears >> self.own & 1 == 1)
    }

    /// Whether to leave the calls to the others, since they reach an E-CSCF and this node does not. They get the
    /// time to probe for themselves, so that no node goes in an outage that all share.
    pub fn gives_way(&mut self, now: Time, is_stranded: bool, probe_interval: Duration) -> bool {
        let is_outdone = is_stranded && self.living(now) & self.those(now, |beat| !beat.is_stranded) != 0;
        self.is_stranded = is_stranded;
        self.outdone_since = is_outdone.then(|| self.outdone_since.unwrap_or(now));
        self.outdone_since.is_some_and(|since| now - since > probe_interval + PROBE_FAILS_WITHIN)
    }

    /// The highest that another node has.
    pub fn epoch(&self) -> u32 {
        self.beats.iter().flatten().map(|(_, beat)| beat.epoch).max().unwrap_or(0)
    }

    fn those(&self, now: Time, holds: impl Fn(&Beat) -> bool) -> u16 {
        let counts =
            |heard: &Option<(Time, Beat)>| heard.is_some_and(|(at, beat)| now - at < SILENCE && holds(&beat));
        self.beats.iter().enumerate().map(|(node, heard)| u16::from(counts(heard)) << node).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_lives_while_it_serves_is_heard_and_hears_us() {
        let ([mut one, mut other], now) = ([1, 15].map(Roll::new), Time::default());
        one.hear(now, 15, other.beat(now, true, 4));
        assert_eq!((one.living(now), one.epoch()), (0, 4));
        other.hear(now, 1, one.beat(now, false, 1));
        one.hear(now, 15, other.beat(now, true, 4));
        assert_eq!([one.living(now), other.living(now), one.living(now + SILENCE)], [1 << 15, 0, 0]);
    }

    #[test]
    fn a_node_without_an_ecscf_gives_way_only_to_one_that_has_kept_its_own() {
        let ([mut one, mut other], mut now) = ([1, 2].map(Roll::new), Time::default());
        let mut after = |beats: u32, [own, others]: [bool; 2]| {
            let beat = |_| {
                now += BEAT_EVERY;
                other.hear(now, 1, one.beat(now, true, 0));
                assert!(!other.gives_way(now, others, Duration::from_secs(1)));
                one.hear(now, 2, other.beat(now, true, 0));
                one.gives_way(now, own, Duration::from_secs(1))
            };
            Vec::from_iter((0..beats).map(beat)).pop().unwrap()
        };
        assert!(!after(100, [false, false]));
        assert!(!after(30, [true, false]));
        assert!(after(2, [true, false]));
        assert!(!after(1, [true, true]));
        assert!(!after(100, [true, true]));
        assert!(after(32, [true, false]));
        assert!(!one.gives_way(now + SILENCE, true, Duration::ZERO), "the other has died");
    }

    #[test]
    fn a_replay_is_refused_but_a_clock_that_was_set_back_costs_only_a_silence() {
        let (mut roll, now) = (Roll::new(1), Time::default());
        let verdicts = [(2, 9), (2, 9), (2, 8), (2, 10), (1, 11), (16, 11)]
            .map(|(from, stamp)| roll.accept(now, from, stamp));
        assert_eq!(verdicts, [true, false, false, true, false, false]);
        assert!(roll.accept(now + SILENCE + BEAT_EVERY, 2, 1));
    }
}
