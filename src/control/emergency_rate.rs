//! Finds the rate of new emergency requests that the E-CSCFs can take.
//!
//! Each period's requests are judged a little later. If an E-CSCF that is answering others has refused or left too
//! many of them, the rate falls to what it has lately taken, and then rises slowly. Silence alone shows no rate:
//! that is a case for failover.
//!
//! Loud sources have a rate of their own, which falls first. That of all sources falls only if the requests of
//! quiet ones are left too.

use std::collections::VecDeque;
use std::time::Duration;

use super::post::Post;
use crate::pipeline::{Cohort, Context, EmergencyRates, PERIOD};

const PERIODS_A_SECOND: usize = 10;
/// How much longer than the usual delay a request has to be answered. A 100 is due within 200 ms (RFC 3261 §17.2.1).
const PATIENCE: Duration = Duration::from_millis(300);
/// The usual delay is the least one seen. It rises by this much in each period that shows a longer one.
const DELAY_DRIFT: Duration = Duration::from_millis(1);
const LONGEST_USUAL_DELAY: Duration = Duration::from_secs(4);
/// Fewer requests left than this, over about a second, may be chance.
const FEWEST_LEFT: f64 = 5.0;
/// Unlike silence, a 503 cannot be a lost packet.
const WEIGHT_OF_503: i64 = 3;
/// Before the E-CSCFs have shown a limit, loud sources may send twice what they take, and at least this.
const LOUD_START: f64 = 200.0;
/// The rate of loud sources until the E-CSCFs have had time to answer the first of their requests.
const LOUD_OPENING: f64 = 2000.0;

/// How one of the two rates moves.
struct Terms {
    whose: &'static str,
    /// The part of the requests that may be left.
    tolerated: f64,
    /// The part of what was taken that it falls to, and the rate that it keeps in any case.
    kept: f64,
    floor: f64,
    /// The periods for which it then stays, before it rises ever faster from the first step on.
    hold: u32,
    first_step: f64,
}

const ALL: Terms =
    Terms { whose: "all sources", tolerated: 0.1, kept: 0.95, floor: 100.0, hold: 10, first_step: 0.01 };
const LOUD: Terms =
    Terms { whose: "loud sources", tolerated: 0.03, kept: 0.85, floor: 10.0, hold: 100, first_step: 0.005 };

#[derive(Default)]
struct Limit {
    rate: Option<f64>,
    /// What was taken in each period of the last second, newest first.
    taken: VecDeque<i64>,
    /// Requests judged, and those of them that were left. Both fade within about a second.
    judged: f64,
    left: f64,
    /// The last cohort that could be judged showed overload.
    was_overloaded: bool,
    periods_since_fall: u32,
}

impl Limit {
    /// A second's worth, which follows a rise sooner than a fall.
    fn goodput(&self) -> f64 {
        let newest = self.taken.iter().take(3).min().map_or(0, |least| least * PERIODS_A_SECOND as i64);
        newest.max(self.taken.iter().sum()) as f64
    }

    /// `heard` has the E-CSCFs that have answered in the last period.
    fn update(&mut self, terms: &Terms, taken: i64, cohort: Cohort, heard: u64) {
        self.taken.truncate(PERIODS_A_SECOND - 1);
        self.taken.push_front(taken);
        let is_telling = cohort.sent > 0 && cohort.peers & !heard == 0;
        let left = if is_telling { (cohort.sent - cohort.taken).max(0) } else { 0 };
        self.judged = 0.9 * self.judged + if is_telling { cohort.sent as f64 } else { 0.0 };
        self.left = 0.9 * self.left + (left + (WEIGHT_OF_503 - 1) * cohort.refused.min(left)) as f64;
        let is_overloaded = left > 0 && self.left >= FEWEST_LEFT.max(terms.tolerated * self.judged);
        // The cohort in which an E-CSCF dies is part taken and part left, so one alone does not count.
        if is_telling && std::mem::replace(&mut self.was_overloaded, is_overloaded) && is_overloaded {
            self.fall(terms);
        } else if is_telling || cohort.sent == 0 {
            self.rise(terms);
        }
    }

    fn fall(&mut self, terms: &Terms) {
        let rate = (terms.kept * self.goodput()).max(terms.floor);
        if self.rate.replace(rate).is_none() {
            tracing::warn!(
                "the E-CSCFs get more emergency requests than they take, so those of {} are held to {rate:.0} a second",
                terms.whose
            );
        }
        self.periods_since_fall = 0;
    }

    fn rise(&mut self, terms: &Terms) {
        const FASTEST_STEP: f64 = 0.1;
        let Some(rate) = self.rate else { return };
        self.periods_since_fall += 1;
        let Some(periods) = self.periods_since_fall.checked_sub(terms.hold) else { return };
        let step = (terms.first_step * 1.05_f64.powi(periods as i32)).min(FASTEST_STEP);
        self.rate =
            Some(rate * (1.0 + step)).filter(|rate| step < FASTEST_STEP || *rate < 2.0 * self.goodput());
        if self.rate.is_none() {
            tracing::info!("the E-CSCFs take the emergency requests of {} again", terms.whose);
        }
    }
}

#[derive(Default)]
pub struct EmergencyRate {
    period: u64,
    usual_delay: Option<Duration>,
    /// How much longer than that even the quickest answer has lately taken.
    queueing: Duration,
    all: Limit,
    loud: Limit,
}

impl EmergencyRate {
    pub fn tick(&mut self, post: &Post<'_>) {
        let Context { shared, policy, now, .. } = post.cx;
        let period = now.nanos() / PERIOD.as_nanos() as u64;
        let last = std::mem::replace(&mut self.period, period);
        if period <= last {
            return;
        }
        let heard = shared.acceptance.advance(last + 1..=period);
        match heard.least_delay {
            Some(least) => {
                let usual = self
                    .usual_delay
                    .map_or(least, |usual| least.min(usual + DELAY_DRIFT))
                    .min(LONGEST_USUAL_DELAY);
                (self.usual_delay, self.queueing) = (Some(usual), least - usual);
            }
            None => self.queueing = self.queueing.saturating_sub(PERIOD / 4),
        }
        let age = (self.usual_delay.unwrap_or_default() + PATIENCE).div_duration_f64(PERIOD) as u64;
        let [of_quiet, of_loud] = shared.acceptance.cohorts(period.wrapping_sub(age + 1));
        let [quiet, loud] = heard.taken.map(|taken| taken / (period - last) as i64);
        self.all.update(&ALL, quiet + loud, of_quiet, heard.peers);
        self.loud.update(&LOUD, loud, of_loud, heard.peers);

        // A queue in an E-CSCF shrinks only while it gets less than it takes.
        let part = 1.0 - self.queueing.saturating_sub(PERIOD).as_secs_f64();
        let [found, found_loud] = [(&self.all, &ALL), (&self.loud, &LOUD)]
            .map(|(limit, terms)| Some((limit.rate? * part).max(terms.floor)));
        let [_, just_sent] = shared.acceptance.cohorts(period - 1);
        let start = match (heard.peers, just_sent.sent) {
            // Silent E-CSCFs show no rate.
            (0, _) if of_loud.sent > 0 => None,
            // Nothing has come back yet, or no source is loud.
            (0, _) | (_, 0) => Some(LOUD_OPENING),
            _ => Some((2.0 * ((quiet + loud) * PERIODS_A_SECOND as i64) as f64 * part).max(LOUD_START)),
        };
        let backlog = heard.least_delay.filter(|_| self.queueing > PERIOD).unwrap_or_default();
        post.status.ecscf_backlog_millis.set(backlog.as_millis() as u64);
        let stated = policy.config.emergency.max_rate.map(f64::from);
        shared.gates.set_emergency_rates(EmergencyRates { stated, found, loud: found_loud.or(start) });
        for (shown, rate) in post.status.found_rates.iter().zip([found, found_loud]) {
            shown.set(rate.map_or(0, |rate| rate as u64));
        }
    }
}
