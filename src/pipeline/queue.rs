//! The rings that a worker keeps, and the terms on which each is served.

use std::ops::Range;
use std::time::Duration;

use super::gate::Gate;
use super::meter::Lane;
use crate::telemetry::Class;
use crate::time::Time;

/// In order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// Messages of emergency calls under way.
    KnownCall,
    /// New emergency requests from a registered flow, an emergency access network or the core.
    KnownNew,
    EmergencyNew,
    EmergencyRegister,
    Priority,
    Established,
    Registered,
    Unknown,
    /// OPTIONS and STUN that the edge answers itself.
    Local,
    /// Shed requests that wait for their 503 or 380.
    Refused,
}

impl Queue {
    pub const ALL: [Self; 10] = [
        Self::KnownCall,
        Self::KnownNew,
        Self::EmergencyNew,
        Self::EmergencyRegister,
        Self::Priority,
        Self::Established,
        Self::Registered,
        Self::Unknown,
        Self::Local,
        Self::Refused,
    ];
    pub const EMERGENCY: Range<usize> = 0..4;
    pub const ORDINARY: Range<usize> = 4..10;

    /// The class of nearly all that waits in it.
    pub const fn class(self) -> Class {
        match self {
            Self::KnownCall | Self::KnownNew => Class::EmergencyKnown,
            Self::EmergencyNew | Self::EmergencyRegister => Class::EmergencyNew,
            Self::Priority => Class::Priority,
            Self::Established => Class::Established,
            Self::Registered => Class::Registered,
            Self::Unknown | Self::Local | Self::Refused => Class::Unknown,
        }
    }

    /// Whether it holds the new ordinary requests that `core.max_rate` counts.
    pub const fn is_policed(self) -> bool {
        matches!(self, Self::Registered | Self::Unknown)
    }

    /// Its own part of the store, in chunks.
    pub const fn budget(self) -> usize {
        match self {
            Self::Established => 4096,
            Self::KnownCall | Self::KnownNew | Self::EmergencyNew | Self::Registered | Self::Unknown => 2048,
            Self::EmergencyRegister | Self::Priority | Self::Local | Self::Refused => 512,
        }
    }

    /// How long a message is worth keeping. An ordinary one is repeated after T1; an emergency one after 2 s
    /// from a radio phone (TS 24.229 §7.7).
    pub const fn patience(self) -> Duration {
        Duration::from_millis(if (self as usize) < Self::EMERGENCY.end { 1500 } else { 400 })
    }
}

/// The part of `emergency.max_rate` that known callers cannot take from the others.
const EMERGENCY_NEW_FLOOR: f64 = 0.3;
/// The parts of `core.max_rate` that are kept for emergency REGISTERs and for unknown sources.
const EMERGENCY_REGISTER_FLOOR: f64 = 0.2;
const UNKNOWN_FLOOR: f64 = 0.1;

/// How far ahead of its rate a gate lets the quietest source run.
const EMERGENCY_BURST: Duration = Duration::from_millis(160);
const CORE_BURST: Duration = Duration::from_millis(24);
/// Less than the loudest source of emergency requests has.
const TEST_BURST: Duration = Duration::from_millis(16);

/// The node's rate limits.
#[derive(Debug, Default)]
pub struct Gates {
    emergency: Gate,
    emergency_new: Gate,
    core: Gate,
    emergency_register: Gate,
    unknown: Gate,
}

/// Leave to send one message. It costs nothing unless it is paid.
pub struct Permit<'a>([Option<&'a Gate>; 2]);

impl Permit<'_> {
    #[inline]
    pub fn pay(self, now: Time) {
        self.0.into_iter().flatten().for_each(|gate| gate.charge(now));
    }
}

impl Gates {
    pub fn set_emergency_rate(&self, rate: Option<f64>) {
        self.emergency.set_rate(rate);
        self.emergency_new.set_rate(rate.map(|rate| rate * EMERGENCY_NEW_FLOOR));
    }

    pub fn set_core_rate(&self, rate: Option<f64>) {
        self.core.set_rate(rate);
        self.emergency_register.set_rate(rate.map(|rate| rate * EMERGENCY_REGISTER_FLOOR));
        self.unknown.set_rate(rate.map(|rate| rate * UNKNOWN_FLOOR));
    }

    /// Whether the E-CSCFs have room for a test call that no emergency call wants. If so, it is paid for.
    pub fn pass_test_call(&self, now: Time) -> bool {
        self.emergency.pass(now, TEST_BURST)
    }

    /// How many messages are worth keeping in a ring: those that can leave soon.
    pub fn limit(&self, queue: Queue) -> usize {
        let (rate, seconds) = match queue {
            Queue::KnownNew | Queue::EmergencyNew => (self.emergency.rate(), 1.0),
            Queue::EmergencyRegister => (self.emergency_register.rate(), 1.0),
            Queue::Registered | Queue::Unknown => (self.core.rate(), 0.08),
            Queue::KnownCall | Queue::Priority | Queue::Established | Queue::Local | Queue::Refused => {
                (None, 0.0)
            }
        };
        rate.map_or(usize::MAX, |rate| ((rate * seconds) as usize).max(8))
    }

    /// Whether a message from this ring and lane may leave now.
    #[inline]
    pub fn permit(&self, queue: Queue, lane: Lane, now: Time) -> Option<Permit<'_>> {
        let by_lane =
            |burst: Duration| Duration::from_nanos(burst.as_nanos() as u64 / 40 * u64::from(40 - lane.0));
        let (emergency, core) = (by_lane(EMERGENCY_BURST), by_lane(CORE_BURST));
        let (gate, tolerance, floor) = match queue {
            Queue::KnownNew => (&self.emergency, emergency + EMERGENCY_BURST, None),
            Queue::EmergencyNew => (&self.emergency, emergency, Some((&self.emergency_new, emergency))),
            // Beyond their floor these get only what nobody else wants, since anyone can send them.
            Queue::EmergencyRegister => {
                (&self.core, Duration::ZERO, Some((&self.emergency_register, emergency)))
            }
            Queue::Registered => (&self.core, core + CORE_BURST, None),
            Queue::Unknown => (&self.core, core, Some((&self.unknown, core))),
            Queue::KnownCall | Queue::Priority | Queue::Established | Queue::Local | Queue::Refused => {
                return Some(Permit([None; 2]));
            }
        };
        match floor {
            Some((floor, tolerance)) if floor.is_open(now, tolerance) => {
                Some(Permit([Some(gate), Some(floor)]))
            }
            _ => gate.is_open(now, tolerance).then_some(Permit([Some(gate), None])),
        }
    }
}
