//! Which nodes live, by their heartbeats.

use std::time::Duration;

use crate::config::MOST_NODES;
use crate::time::Time;

pub const BEAT_EVERY: Duration = Duration::from_millis(100);
/// What is passed to a dead node in this time is lost. It ends before SIP's second retransmission, at 1.5 s.
const SILENCE: Duration = Duration::from_millis(700);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Beat {
    pub is_serving: bool,
    /// A bit for each node. One that does not hear us would not get our parcels either.
    pub hears: u16,
    pub epoch: u32,
}

pub struct Roll {
    own: u8,
    beats: [Option<(Time, Beat)>; MOST_NODES as usize],
    /// Each node's last letter: when it came, and its stamp.
    letters: [(Time, u64); MOST_NODES as usize],
}

impl Roll {
    pub fn new(own: u8) -> Self {
        Self { own, beats: Default::default(), letters: Default::default() }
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
        Beat { is_serving, hears: self.those(now, |_| true), epoch }
    }

    /// A bit for each other node that can take parcels.
    pub fn living(&self, now: Time) -> u16 {
        self.those(now, |beat| beat.is_serving && beat.hears >> self.own & 1 == 1)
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
    fn a_replay_is_refused_but_a_clock_that_was_set_back_costs_only_a_silence() {
        let (mut roll, now) = (Roll::new(1), Time::default());
        let verdicts = [(2, 9), (2, 9), (2, 8), (2, 10), (1, 11), (16, 11)]
            .map(|(from, stamp)| roll.accept(now, from, stamp));
        assert_eq!(verdicts, [true, false, false, true, false, false]);
        assert!(roll.accept(now + SILENCE + BEAT_EVERY, 2, 1));
    }
}
