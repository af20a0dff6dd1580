//! What workers and the control thread tell each other about an emergency request.

use std::ops::Range;
use std::time::Duration;

use super::peers::Peer;
use super::security::Set;
use super::{Flow, Token};
use crate::config::Target;
use crate::time::Time;

/// Which E-CSCF is live for a transaction. Every worker reads it from the shared table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attempt {
    pub peer: Peer,
    pub number: u8,
    /// The control thread has a copy of the request, and failure responses are its business.
    pub supervised: bool,
}

impl Attempt {
    /// The number that no attempt has: the edge has answered the caller itself.
    pub const OVER: u8 = 7;

    pub(super) fn pack(self) -> u16 {
        u16::from(self.peer.0) | u16::from(self.number) << 8 | u16::from(self.supervised) << 11
    }

    pub(super) fn unpack(bits: u16) -> Self {
        Self { peer: Peer(bits as u8), number: (bits >> 8 & 7) as u8, supervised: bits >> 11 != 0 }
    }
}

/// Whether another E-CSCF may do better (TS 24.229 §5.2.10.4; 5xx is our addition).
pub fn calls_for_failover(status: u16) -> bool {
    matches!(status, 300..=399 | 480 | 500..=599)
}

/// A worker's word to the control thread. Most come with a message.
#[derive(Clone, Debug)]
pub enum Note {
    /// A new emergency request was sent on. With its Request-URI as dialled, and then the request as sent.
    Sent(Sent),
    /// A new emergency request got 380. With its service URN, and then the request as it came.
    Refused(Refused),
    /// The caller sent the request again.
    Repeated { transaction: u64 },
    /// With the caller's CANCEL.
    Cancelled { transaction: u64 },
    /// The caller acknowledged an answer of our own.
    Acknowledged { transaction: u64 },
    /// With a response as it came, to a supervised request or to one of our own.
    Response { transaction: u64, token: Token, relayed: bool },
    /// A BYE passed in the emergency call with this digest. With `[rx]`, its headers come too.
    Ended { call: u64, token: Token },
    /// With `[rx]` only: with a message of an emergency call that no other note has.
    Passed { token: Token },
    /// An ICMP error came for this target, or a connection to it has failed.
    Unreachable(Target),
    /// A connection with a registration has ended.
    Closed(Flow),
}

#[derive(Clone, Debug)]
pub struct Sent {
    /// When it arrived, and when it left.
    pub at: Time,
    pub forwarded: Time,
    pub transaction: u64,
    pub call: u64,
    pub token: Token,
    /// From a registered flow, an emergency access network or the core.
    pub known: bool,
    /// Its source sends more than a phone would.
    pub is_loud: bool,
    /// The digest of the caller's registered identity.
    pub user: Option<u64>,
    /// The place in `emergency.rule` of the rule that chose the E-CSCFs.
    pub rule: Option<usize>,
    pub dialled_len: usize,
    /// The headers of the request as sent that differ from one attempt to the next.
    pub hop_headers: Range<usize>,
    /// If a PCRF is to hear of the call.
    pub bearer: Option<Bearer>,
}

#[derive(Clone, Copy, Debug)]
pub struct Bearer {
    /// The request has not left after all: the control thread sends it, with what the PCRF says.
    pub is_held: bool,
    /// The caller is not registered.
    pub is_anonymous: bool,
}

impl Sent {
    pub const LONGEST_URI: usize = 256;
    /// Older than this, it is too late to supervise: the workers have taken the control thread for stalled.
    pub const FRESH_FOR: Duration = super::shared::STALLED_AFTER;
}

#[derive(Clone, Copy, Debug)]
pub struct Refused {
    pub at: Time,
    pub transaction: u64,
    pub source: Flow,
    pub reason: &'static str,
    pub service_len: usize,
}

/// Comes with the response to a REGISTER, as it is to reach the phone.
#[derive(Debug)]
pub struct Registered {
    pub token: Token,
    /// The control thread seemed stalled, so the worker did not hold the response back for it.
    pub sent: bool,
    pub news: News,
}

#[derive(Debug)]
pub enum News {
    /// A 200, with an SPI of the SAs that its REGISTER came under.
    Accepted { under: Option<u32> },
    /// A 401, with the SAs that it announces.
    Challenged(Set),
}
