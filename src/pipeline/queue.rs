//! The rings that a worker keeps, and the terms on which each is served.

use std::ops::Range;
use std::time::Duration;

use crate::telemetry::{Class, DropReason};

/// In order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// Messages of emergency calls under way.
    KnownCall,
    /// New emergency requests from a registered flow, an emergency access network or the core.
    KnownNew,
    /// Those from other callers whose address is proven.
    EmergencyProven,
    EmergencyNew,
    EmergencyRegister,
    /// What may be an emergency or part of a call, and only the parser can tell.
    Unparsed,
    /// Requests from the core, until the parser has looked for what earns priority.
    FromCore,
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
    pub const ALL: [Self; 13] = [
        Self::KnownCall,
        Self::KnownNew,
        Self::EmergencyProven,
        Self::EmergencyNew,
        Self::EmergencyRegister,
        Self::Unparsed,
        Self::FromCore,
        Self::Priority,
        Self::Established,
        Self::Registered,
        Self::Unknown,
        Self::Local,
        Self::Refused,
    ];
    /// The rings that the proxy serves. The two between them feed the others.
    pub const EMERGENCY: Range<usize> = 0..5;
    pub const ORDINARY: Range<usize> = 7..13;

    /// The class of nearly all that waits in it.
    pub const fn class(self) -> Class {
        match self {
            Self::KnownCall | Self::KnownNew => Class::EmergencyKnown,
            Self::EmergencyProven | Self::EmergencyNew | Self::EmergencyRegister => Class::EmergencyNew,
            Self::Priority => Class::Priority,
            Self::FromCore | Self::Established => Class::Established,
            Self::Registered => Class::Registered,
            Self::Unparsed | Self::Unknown | Self::Local | Self::Refused => Class::Unknown,
        }
    }

    /// How what it sheds is counted.
    #[inline]
    pub fn shed_reason(self) -> DropReason {
        match self {
            Self::Unparsed => DropReason::Unparsed,
            _ if Self::EMERGENCY.contains(&(self as usize)) => DropReason::EmergencyShed,
            _ => DropReason::Shed,
        }
    }

    /// Whether it holds the new ordinary requests that `core.max_rate` counts.
    pub const fn is_policed(self) -> bool {
        matches!(self, Self::Registered | Self::Unknown)
    }

    /// Whether it holds the new emergency requests that the emergency rate counts.
    pub const fn is_for_new_calls(self) -> bool {
        matches!(self, Self::KnownNew | Self::EmergencyProven | Self::EmergencyNew)
    }

    /// The same, with emergency REGISTERs and with what may turn out to be either.
    pub const fn is_for_new_emergencies(self) -> bool {
        self.is_for_new_calls() || matches!(self, Self::EmergencyRegister | Self::Unparsed)
    }

    /// Its own part of the store, in chunks.
    pub const fn budget(self) -> usize {
        match self {
            Self::Established => 4096,
            Self::KnownCall | Self::KnownNew | Self::EmergencyProven | Self::EmergencyNew => 2048,
            Self::FromCore | Self::Registered | Self::Unknown => 2048,
            Self::EmergencyRegister | Self::Unparsed | Self::Priority | Self::Local | Self::Refused => 512,
        }
    }

    /// How long a message is worth keeping. An ordinary one is repeated after T1; an emergency one after 2 s
    /// from a radio phone (TS 24.229 §7.7).
    pub const fn patience(self) -> Duration {
        Duration::from_millis(if self as usize <= Self::Unparsed as usize { 1500 } else { 400 })
    }
}
