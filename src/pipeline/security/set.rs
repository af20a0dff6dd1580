//! The four SAs of one authentication (TS 33.203 §7.1).
//!
//! | From | To | SPI of | Carries |
//! |---|---|---|---|
//! | the phone's client port | our server port | our server port | the phone's UDP and TCP |
//! | our server port | the phone's client port | its client port | our TCP |
//! | our client port | the phone's server port | its server port | our UDP |
//! | the phone's server port | our client port | our client port | some phones' responses |

use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::{Lease, Mechanism};
use crate::net::esp::{Header, Keys, Window};
use crate::pipeline::Flow;
use crate::time::Time;

/// For which the phone has to answer its challenge (TS 24.229 §7.8, reg-await-auth).
const TEMPORARY_FOR: Duration = Duration::from_secs(240);
/// 64 × T1 on the radio: what is left to SAs that only have transactions to finish (TS 24.229 §5.2.2.2).
pub const LAST_WORDS: Duration = Duration::from_secs(128);

/// Each byte takes this much of a set's allowance, which is thus 200 KB a second, and as many at once.
const NANOS_A_BYTE: u64 = 5000;
const TOLERANCE: Duration = Duration::from_secs(1);
/// How long a forged packet costs a set its allowance.
const SUSPECT_FOR: Duration = Duration::from_secs(10);

/// Which of an end's two protected ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Client,
    Server,
}

/// In the order in which a set is preferred for sending (TS 33.203 §7.4.2a).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// The challenge has left. Anyone can get this far.
    Offered,
    /// A good packet has come, so the phone has the SIM.
    Proven,
    /// The registrar has accepted the phone.
    Established,
    /// A newer set is established, but the phone may not know that yet.
    Old,
    /// The phone has used it since it was established.
    InUse,
}

/// What a phone has asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    /// The best of its mechanisms.
    pub phone: Mechanism,
    /// The digest of all of them, and of the public identity.
    pub offer: u64,
    /// The digest of its private identity.
    pub owner: u64,
}

#[derive(Debug)]
pub struct Set {
    /// The phone's name in bindings and in the tokens of Path and Record-Route. It has the first server port
    /// that the phone named, and passes from each set to the next.
    pub flow: Flow,
    pub terms: Terms,
    pub edge: Mechanism,
    pub keys: Keys,
    /// It is for an emergency registration.
    pub emergency: bool,
    /// Its first REGISTER came under an earlier set.
    pub renews: bool,
    /// The epoch in which it was made.
    pub born: u32,
    stage: AtomicU8,
    /// In seconds.
    expires: AtomicU32,
    /// What the store has: `expires`, and below it whether the set is old.
    saved: AtomicU64,
    heard: AtomicU64,
    /// When all that it has cost will have been paid for.
    due: AtomicU64,
    /// Both by our [`Role`].
    windows: [Window; 2],
    sent: [AtomicU32; 2],
}

impl Set {
    pub fn offered(flow: Flow, terms: Terms, edge: Mechanism, keys: Keys, now: Time) -> Self {
        Self {
            flow,
            terms,
            edge,
            keys,
            emergency: false,
            renews: false,
            born: 0,
            stage: AtomicU8::new(Stage::Offered as u8),
            expires: AtomicU32::new((now + TEMPORARY_FOR).seconds()),
            saved: AtomicU64::new(0),
            heard: AtomicU64::new(0),
            due: AtomicU64::new(0),
            windows: Default::default(),
            sent: Default::default(),
        }
    }

    /// With `spi` and the next one at both ends, the phone's ports 6001 and 6000, and ours 6101 and 6100.
    pub fn example(flow: Flow, suite: crate::net::esp::Suite, spi: u32, now: Time) -> Self {
        let end = |port| {
            let [client, server] =
                [(spi + 1, port + 1), (spi, port)].map(|(spi, port)| super::Inlet { spi, port });
            Mechanism { suite, client, server }
        };
        let terms = Terms { phone: end(6000), offer: 0, owner: 0 };
        Self::offered(flow, terms, end(6100), Keys::new(suite, &[1; 16], &[2; 16]), now)
    }

    pub fn stage(&self) -> Stage {
        use Stage::*;
        [Offered, Proven, Established, Old, InUse][usize::from(self.stage.load(Relaxed))]
    }

    /// Says whether it was at `from`.
    pub fn advance(&self, from: Stage, to: Stage) -> bool {
        self.stage() == from && self.stage.compare_exchange(from as u8, to as u8, Relaxed, Relaxed).is_ok()
    }

    pub fn is_established(&self) -> bool {
        self.stage() >= Stage::Established
    }

    pub fn is_live(&self, now: Time) -> bool {
        now.seconds() < self.expires.load(Relaxed)
    }

    pub fn expires(&self) -> Time {
        Time::default() + Duration::from_secs(self.expires.load(Relaxed).into())
    }

    pub fn keep_until(&self, time: Time) {
        self.expires.fetch_max(u32::try_from(time.nanos() / 1_000_000_000).unwrap_or(u32::MAX), Relaxed);
    }

    pub fn end_by(&self, time: Time) {
        self.expires.fetch_min(time.seconds(), Relaxed);
    }

    /// If it has changed in a way that the store must follow: until when the store has had it.
    pub fn mark_saved(&self) -> Option<Time> {
        let now = self.is_established().then(|| self.as_saved())?;
        let before = self.saved.swap(now, Relaxed);
        (before != now).then(|| Time::default() + Duration::from_secs(before >> 1))
    }

    pub fn mark_unsaved(&self) {
        self.saved.store(0, Relaxed);
    }

    /// Takes over what the store says of it.
    pub fn restore(&self, is_old: bool, expires: Time) {
        let stage = if is_old { Stage::Old } else { self.stage().max(Stage::Established) };
        self.stage.store(stage as u8, Relaxed);
        self.expires.store(expires.seconds(), Relaxed);
        self.saved.store(self.as_saved(), Relaxed);
    }

    fn as_saved(&self) -> u64 {
        u64::from(self.expires.load(Relaxed)) << 1 | u64::from(self.stage() == Stage::Old)
    }

    /// Which of our ports receives under this SPI.
    pub fn role(&self, spi: u32) -> Option<Role> {
        [(self.edge.server.spi, Role::Server), (self.edge.client.spi, Role::Client)]
            .into_iter()
            .find_map(|(own, role)| (own == spi).then_some(role))
    }

    /// The phone's port and ours, for the two SAs in which we have this role.
    pub fn ports(&self, role: Role) -> (u16, u16) {
        match role {
            Role::Server => (self.terms.phone.client.port, self.edge.server.port),
            Role::Client => (self.terms.phone.server.port, self.edge.client.port),
        }
    }

    pub fn window(&self, role: Role) -> &Window {
        &self.windows[role as usize]
    }

    /// The header of the next packet from our port. Sequence numbers never start again (RFC 4303 §3.3.3).
    pub fn next_header(&self, role: Role, lease: &Lease) -> Option<Header> {
        let Mechanism { client, server, .. } = self.terms.phone;
        let sequence = lease.next_sequence(&self.sent[role as usize], self.born, self.edge.server.spi)?;
        Some(Header { spi: if role == Role::Server { client.spi } else { server.spi }, sequence })
    }

    pub fn has_allowance(&self, now: Time) -> bool {
        self.due.load(Relaxed) <= (now + TOLERANCE).nanos()
    }

    pub fn charge(&self, now: Time, bytes: usize) {
        self.due.fetch_max(now.nanos(), Relaxed);
        self.due.fetch_add(bytes as u64 * NANOS_A_BYTE, Relaxed);
    }

    pub fn suspect(&self, now: Time) {
        self.due.store((now + TOLERANCE + SUSPECT_FOR).nanos(), Relaxed);
    }

    pub(super) fn heard(&self) -> u64 {
        self.heard.load(Relaxed)
    }

    /// Notes a good packet. `neighbours` are the sets at its address.
    pub fn hear<'a>(&self, now: Time, neighbours: impl Iterator<Item = &'a Self>) {
        self.heard.store(now.nanos(), Relaxed);
        if self.advance(Stage::Offered, Stage::Proven) {
            // The address has passed to another phone. From here on, a port stands for one owner only.
            neighbours.filter(|other| self.is_rival_of(other)).for_each(|rival| rival.end_by(now));
        } else if self.advance(Stage::Established, Stage::InUse) {
            let replaced = neighbours.filter(|other| other.stage() == Stage::Old && self.is_kin_of(other));
            replaced.for_each(|old| old.end_by(now + LAST_WORDS));
        }
    }

    /// Whether both are for the same registration of the same phone.
    pub fn is_kin_of(&self, other: &Self) -> bool {
        (self.terms.owner, self.emergency) == (other.terms.owner, other.emergency)
    }

    fn is_rival_of(&self, other: &Self) -> bool {
        let ports =
            |set: &Self| [set.terms.phone.client.port, set.terms.phone.server.port, set.flow.remote.port];
        self.terms.owner != other.terms.owner && ports(self).iter().any(|port| ports(other).contains(port))
    }
}
