//! The node's rate limits, and who goes first at each.

use std::time::Duration;

use super::gate::Gate;
use super::meter::Lane;
use super::queue::Queue;
use crate::time::Time;

/// The parts of the emergency rate that others cannot take from unproven callers, and from proven ones.
const EMERGENCY_NEW_FLOOR: f64 = 0.3;
const EMERGENCY_PROVEN_FLOOR: f64 = 0.2;
/// Quiet callers who are known or proven may send so many times the rate that was found. Whoever makes an E-CSCF
/// seem slow can then not hold them back.
const HEADROOM: f64 = 2.0;
/// Known sources that are loud, such as an SBC with many callers, keep this rate whatever other loud ones do.
const LOUD_KNOWN_FLOOR: f64 = 100.0;
/// The parts of `core.max_rate` that are kept for emergency REGISTERs and for unknown sources.
const EMERGENCY_REGISTER_FLOOR: f64 = 0.2;
const UNKNOWN_FLOOR: f64 = 0.1;

/// How far ahead of its rate a gate lets the quietest source run.
const EMERGENCY_BURST: Duration = Duration::from_millis(160);
const CORE_BURST: Duration = Duration::from_millis(24);
/// Less than the loudest source of emergency requests has.
const TEST_BURST: Duration = Duration::from_millis(16);
/// How long others pay for what has used the headroom. It is more than any tolerance.
const LONGEST_DEBT: Duration = Duration::from_millis(400);

/// New emergency requests a second. `None` is no limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct EmergencyRates {
    /// `emergency.max_rate`.
    pub stated: Option<f64>,
    /// What the E-CSCFs have shown that they take: of all sources, and of the loud ones.
    pub found: Option<f64>,
    pub loud: Option<f64>,
}

#[derive(Debug, Default)]
pub struct Gates {
    /// The lower of the stated and the found rate.
    emergency: Gate,
    /// The same with the headroom.
    emergency_ceiling: Gate,
    emergency_loud: Gate,
    emergency_loud_known: Gate,
    emergency_new: Gate,
    emergency_proven: Gate,
    core: Gate,
    emergency_register: Gate,
    unknown: Gate,
}

/// Leave to send one message. It costs nothing unless it is paid.
pub struct Permit<'a>([Option<&'a Gate>; 4]);

impl Permit<'_> {
    #[inline]
    pub fn pay(self, now: Time) {
        self.0.into_iter().flatten().for_each(|gate| gate.charge(now));
    }
}

impl Gates {
    pub fn set_emergency_rates(&self, EmergencyRates { stated, found, loud }: EmergencyRates) {
        let at_most_stated = |rate: Option<f64>| rate.into_iter().chain(stated).reduce(f64::min);
        let rate = at_most_stated(found);
        self.emergency.set_rate(rate);
        self.emergency_ceiling.set_rate(at_most_stated(found.map(|rate| rate * HEADROOM)));
        self.emergency_loud.set_rate(loud);
        self.emergency_loud_known.set_rate(loud.map(|rate| rate.max(LOUD_KNOWN_FLOOR)));
        self.emergency_new.set_rate(rate.map(|rate| rate * EMERGENCY_NEW_FLOOR));
        self.emergency_proven.set_rate(rate.map(|rate| rate * EMERGENCY_PROVEN_FLOOR));
    }

    pub fn set_core_rate(&self, rate: Option<f64>) {
        self.core.set_rate(rate);
        self.emergency_register.set_rate(rate.map(|rate| rate * EMERGENCY_REGISTER_FLOOR));
        self.unknown.set_rate(rate.map(|rate| rate * UNKNOWN_FLOOR));
    }

    /// Whether the E-CSCFs have room for a test call that no emergency call wants. If so, it is paid for.
    pub fn pass_test_call(&self, now: Time) -> bool {
        self.emergency_ceiling.is_open(now, TEST_BURST)
            && self.emergency.pass(now, TEST_BURST)
            && self.emergency_ceiling.pass(now, LONGEST_DEBT)
    }

    /// How many messages are worth keeping in a ring: those that can leave soon.
    pub fn limit(&self, queue: Queue) -> usize {
        let (rate, seconds) = match queue {
            Queue::KnownNew | Queue::EmergencyProven => (self.emergency_ceiling.rate(), 1.0),
            Queue::EmergencyNew => (self.emergency.rate(), 1.0),
            Queue::EmergencyRegister => (self.emergency_register.rate(), 1.0),
            Queue::Registered | Queue::Unknown => (self.core.rate(), 0.08),
            _ => (None, 0.0),
        };
        rate.map_or(usize::MAX, |rate| ((rate * seconds) as usize).max(8))
    }

    /// Whether a message from this ring and lane may leave now.
    #[inline]
    pub fn permit(&self, queue: Queue, lane: Lane, is_loud: bool, now: Time) -> Option<Permit<'_>> {
        let core = by_lane(CORE_BURST, lane);
        let (tolerance, floor) = match queue {
            Queue::KnownNew | Queue::EmergencyProven | Queue::EmergencyNew => {
                return self.permit_call(queue, lane, is_loud, now);
            }
            // Beyond their floor these get only what nobody else wants, since anyone can send them.
            Queue::EmergencyRegister => {
                (Duration::ZERO, open(&self.emergency_register, now, by_lane(EMERGENCY_BURST, lane)))
            }
            Queue::Registered => (core + CORE_BURST, None),
            Queue::Unknown => (core, open(&self.unknown, now, core)),
            _ => return Some(Permit([None; 4])),
        };
        (floor.is_some() || self.core.is_open(now, tolerance)).then_some(Permit([
            Some(&self.core),
            floor,
            None,
            None,
        ]))
    }

    /// Every known caller has more tolerance than every proven one, and those more than the rest.
    fn permit_call(&self, queue: Queue, lane: Lane, is_loud: bool, now: Time) -> Option<Permit<'_>> {
        let burst = by_lane(EMERGENCY_BURST, lane);
        let for_loud =
            if queue == Queue::KnownNew { &self.emergency_loud_known } else { &self.emergency_loud };
        let loud = if is_loud { Some(open(for_loud, now, burst)?) } else { None };
        let (tolerance, floor) = match queue {
            Queue::KnownNew => (EMERGENCY_BURST + burst, None),
            Queue::EmergencyProven => (EMERGENCY_BURST + burst / 5, open(&self.emergency_proven, now, burst)),
            _ => (burst, open(&self.emergency_new, now, burst)),
        };
        let has_headroom = queue != Queue::EmergencyNew && loud.is_none();
        let has_room = self.emergency_ceiling.is_open(now, tolerance)
            && (has_headroom || self.emergency.is_open(now, tolerance));
        let gates = [Some(&self.emergency_ceiling), open(&self.emergency, now, LONGEST_DEBT), floor, loud];
        (floor.is_some() || has_room).then_some(Permit(gates))
    }
}

#[inline]
fn by_lane(burst: Duration, lane: Lane) -> Duration {
    Duration::from_nanos(burst.as_nanos() as u64 / 40 * u64::from(40 - lane.0))
}

#[inline]
fn open(gate: &Gate, now: Time, tolerance: Duration) -> Option<&Gate> {
    gate.is_open(now, tolerance).then_some(gate)
}
