//! All that the workers and the control thread have in common. Workers take no lock here.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};

use super::acceptance::Acceptance;
use super::attempt::{Attempt, Note, Registered};
use super::bindings::Bindings;
use super::ledger::Ledger;
use super::mailbox::Mailbox;
use super::nodes::{Content, Nodes, Parcel};
use super::overload::Overload;
use super::peers::Peer;
use super::policy::Policy;
use super::proof::Proofs;
use super::rates::{EmergencyRates, Gates};
use super::security::Associations;
use super::tap::Tap;
use super::{Flow, Keys, Rank, Urgency};
use crate::config::{Config, Target};
use crate::net::Ip;
use crate::time::Time;

/// After this long without a heartbeat, workers stop counting on the control thread.
pub const STALLED_AFTER: Duration = Duration::from_millis(250);
/// 64 × T1, the life of a transaction (RFC 3261 §17.1.1.2).
pub const TRANSACTION_SECONDS: u32 = 32;
/// The emergency registrations that have room however many normal ones there are.
pub const EMERGENCY_REGISTRATIONS: usize = 1 << 16;

pub const CHALLENGE_SECONDS: u32 = 10;

/// A call's entry holds its peer in the low byte, then this bit, and then a count of up to seven followers.
const TEST_CALL: u16 = 1 << 8;
const FOLLOWER: u16 = 1 << 9;

/// How far a flow has come with a normal registration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Registered = 0,
    Challenged = 1,
    /// It has answered its challenge.
    Answered = 2,
}

pub struct Shared {
    pub keys: Keys,
    pub gates: Gates,
    pub overload: Overload,
    pub acceptance: Acceptance,
    pub proofs: Proofs,
    pub tap: Tap,
    pub nodes: Arc<Nodes>,

    /// Each flow's [`Standing`]. Triage reads this, since `bindings` takes several cache misses.
    pub flows: Ledger,
    /// Flows and users with an emergency registration, and the few registered flows that `flows` has no room for.
    pub emergency_registered: Ledger,
    pub bindings: Bindings,
    pub associations: Arc<Associations>,
    /// The sources that have registered, whatever the flow. Their SYNs are served first.
    registered_sources: Ledger,
    /// Flows and users that have just called for help.
    pub callbacks: Ledger,
    /// The next hop of each ordinary Call-ID that was let in.
    pub admitted: Ledger,
    /// The E-CSCF of each emergency Call-ID.
    pub emergency_calls: Ledger,
    /// An [`Attempt`] for each emergency transaction.
    pub attempts: Ledger,

    /// To the control thread.
    pub notes: Mailbox<Note>,
    /// To the control thread, by [`Urgency`].
    pub registrations: [Mailbox<Registered>; 2],
    /// From the control thread, for any worker to send.
    pub outbox: Mailbox<(Flow, Urgency)>,
    /// `rx.wait_ms` is set, and a PCRF is up and has been prompt.
    pub pcrf_is_worth_waiting_for: AtomicBool,

    policy: ArcSwap<Policy>,
    /// Earlier snapshots, kept so that no worker is the one to free them.
    retired: Mutex<Vec<Arc<Policy>>>,
    heartbeat: AtomicU64,
    down: [AtomicBool; 256],
}

impl Shared {
    pub fn new(config: &Config, keys: Keys) -> Arc<Self> {
        // A ledger that is a quarter full loses one entry in 4,000 to a crowded bucket.
        let roomy = |entries: usize| Ledger::new(4 * entries);
        let associations = Associations::new(config);
        let shared = Self {
            acceptance: Acceptance::new(),
            proofs: Proofs::new(&keys),
            keys,
            gates: Gates::default(),
            overload: Overload::default(),
            tap: Tap::default(),
            nodes: Arc::clone(&associations.nodes),
            flows: roomy(config.sip.max_registrations),
            emergency_registered: roomy(2 * EMERGENCY_REGISTRATIONS),
            bindings: Bindings::new(config.sip.max_registrations + EMERGENCY_REGISTRATIONS),
            registered_sources: Ledger::new(2 * config.sip.max_registrations),
            associations: associations.into(),
            callbacks: roomy(1 << 15),
            admitted: roomy(1 << 18),
            emergency_calls: roomy(1 << 16),
            attempts: roomy(1 << 17),
            notes: Mailbox::new(2048),
            registrations: [Mailbox::new(256), Mailbox::new(1024)],
            outbox: Mailbox::new(1024),
            pcrf_is_worth_waiting_for: AtomicBool::new(false),
            policy: ArcSwap::from_pointee(Policy::new(config, None)),
            retired: Mutex::default(),
            heartbeat: AtomicU64::new(0),
            down: std::array::from_fn(|_| AtomicBool::new(false)),
        };
        shared.set_rates(config);
        Arc::new(shared)
    }

    /// Takes effect at each worker's next turn.
    pub fn reload(&self, config: &Config) {
        let mut retired = self.retired.lock().unwrap_or_else(PoisonError::into_inner);
        retired.retain(|policy| Arc::strong_count(policy) > 1);
        self.set_rates(config);
        retired.push(self.policy.swap(Arc::new(Policy::new(config, Some(&self.policy())))));
    }

    fn set_rates(&self, config: &Config) {
        self.gates.set_core_rate(config.core.max_rate.map(f64::from));
        self.forget_found_rates(config);
    }

    pub(super) fn forget_found_rates(&self, config: &Config) {
        let stated = config.emergency.max_rate.map(f64::from);
        self.gates.set_emergency_rates(EmergencyRates { stated, ..EmergencyRates::default() });
    }

    pub fn policy(&self) -> Guard<Arc<Policy>> {
        self.policy.load()
    }

    /// Whether the first fragment of a datagram shows a sign of an emergency.
    pub fn looks_urgent(&self, payload: &[u8]) -> bool {
        super::looks_urgent(&self.policy(), payload)
    }

    /// Many phones can share a source, so a short registration or the end of one takes no time away.
    pub fn note_registered(&self, source: Ip, now: Time, seconds: u32) {
        self.registered_sources.put(self.keys.source(source).0, 0, now, seconds.max(3600));
    }

    /// Whether a source has a registration, or lies in an emergency access network.
    pub fn is_registered(&self, source: Ip, now: Time) -> bool {
        self.registered_sources.get(self.keys.source(source).0, now).is_some()
            || self.policy().emergency_access.contains(source)
    }

    /// Tells the control thread of an ICMP error about a packet of ours, or of a connection that has failed.
    pub fn report_unreachable(&self, target: impl Into<Target>) {
        let target = target.into();
        // Anyone can send these, so they get no more than a corner of the ring.
        if self.policy().peer(target).is_some() && self.notes.fill() < 0.25 {
            let _ = self.notes.post(Note::Unreachable(target), &[]);
        }
    }

    /// Tells the control thread that a phone's connection has ended.
    pub fn report_closed(&self, flow: Flow, now: Time) {
        if self.has_registration(flow, now) && self.notes.fill() < 0.25 {
            let _ = self.notes.post(Note::Closed(flow), &[]);
        }
    }

    /// Leaves what another node has passed for the workers, and says whether there was room.
    pub fn take_parcel(&self, parcel: Parcel, bytes: &[u8]) -> bool {
        let Parcel { content, flow, urgency } = parcel;
        let has_listener = usize::from(flow.listener) < self.policy().listeners.len();
        self.nodes.rings.as_ref().filter(|_| has_listener).is_some_and(|rings| match content {
            Content::FromAccess | Content::FromCore => rings.messages.post_as(urgency, parcel, bytes),
            Content::Esp => rings.esp.post_as(urgency, parcel, bytes),
            Content::Outgoing => self.outbox.post_as(urgency, (flow, urgency), bytes),
        })
    }

    pub fn beat(&self, now: Time) {
        self.heartbeat.store(now.nanos(), Relaxed);
    }

    pub fn control_is_alive(&self, now: Time) -> bool {
        now - Time::from_nanos(self.heartbeat.load(Relaxed)) < STALLED_AFTER
    }

    /// The part of each table and ring that is in use, as of the last heartbeat.
    pub fn fill(&self) -> [(&'static str, f64); 10] {
        let now = Time::from_nanos(self.heartbeat.load(Relaxed));
        [
            ("flows", self.flows.fill(now)),
            ("emergency_flows", self.emergency_registered.fill(now)),
            ("security_associations", self.associations.fill()),
            ("proven_flows", self.proofs.fill(now)),
            ("callbacks", self.callbacks.fill(now)),
            ("ordinary_calls", self.admitted.fill(now)),
            ("emergency_calls", self.emergency_calls.fill(now)),
            ("attempts", self.attempts.fill(now)),
            ("to_control", self.notes.fill()),
            ("from_control", self.outbox.fill()),
        ]
    }

    /// The same server over TCP, if a request of this length is to go that way and it has not failed lately
    /// (RFC 3261 §18.1.1).
    #[inline]
    pub fn for_large(&self, policy: &Policy, target: Target, len: usize) -> Option<Peer> {
        const LONGEST_OVER_UDP: usize = 1300;
        if !policy.config.core.large_over_tcp || len <= LONGEST_OVER_UDP {
            return None;
        }
        policy.peers.get(policy.peer(target)?)?.for_large.filter(|peer| !self.is_down(*peer))
    }

    pub fn is_down(&self, peer: Peer) -> bool {
        self.down[usize::from(peer.0)].load(Relaxed)
    }

    pub fn set_down(&self, peer: Peer, down: bool) {
        self.down[usize::from(peer.0)].store(down, Relaxed);
    }

    pub fn attempt(&self, transaction: u64, now: Time) -> Option<Attempt> {
        self.attempts.get(transaction, now).map(Attempt::unpack)
    }

    pub fn set_attempt(&self, transaction: u64, attempt: Attempt, now: Time, seconds: u32) {
        self.attempts.put(transaction, attempt.pack(), now, seconds);
    }

    /// Leaves a transaction to the workers alone.
    pub fn release_attempt(&self, transaction: u64, now: Time) {
        if let Some(attempt) = self.attempt(transaction, now) {
            self.set_attempt(transaction, Attempt { supervised: false, ..attempt }, now, TRANSACTION_SECONDS);
        }
    }

    /// The E-CSCF that has the call with this digest, and what the call is owed.
    #[inline]
    pub fn ecscf(&self, call: u64) -> Option<(Peer, Rank)> {
        let bits = self.emergency_calls.recall(call)?;
        Some((Peer(bits as u8), rank_in(bits)))
    }

    /// Counts a request that follows another without a token. Gives what its call is owed, and whether the first
    /// request has paid for this one too. Without a limit, a Call-ID that was let in once would be free of all rates.
    #[inline]
    pub fn follow(&self, call: u64) -> Option<(Rank, bool)> {
        match self.emergency_calls.count(call, FOLLOWER) {
            Some((bits, is_paid_for)) => Some((rank_in(bits), is_paid_for)),
            None => self.admitted.count(call, FOLLOWER).map(|(_, is_paid_for)| (Rank::Ordinary, is_paid_for)),
        }
    }

    /// Starts to fetch what `follow` reads.
    #[inline]
    pub fn prefetch_call(&self, call: u64) {
        self.emergency_calls.prefetch(call);
        self.admitted.prefetch(call);
    }

    pub fn set_ecscf(&self, call: u64, (ecscf, rank): (Peer, Rank), now: Time, seconds: u32) {
        let test = if rank == Rank::Test { TEST_CALL } else { 0 };
        self.emergency_calls.put(call, u16::from(ecscf.0) | test, now, seconds);
    }

    #[inline]
    pub fn standing(&self, flow: u64, now: Time) -> Option<Standing> {
        let all = [Standing::Registered, Standing::Challenged, Standing::Answered];
        self.flows.get(flow, now).and_then(|value| all.get(usize::from(value)).copied())
    }

    /// Of either kind.
    pub fn has_registration(&self, flow: Flow, now: Time) -> bool {
        let digest = self.keys.flow(flow);
        self.standing(digest, now) == Some(Standing::Registered)
            || self.emergency_registered.get(digest, now).is_some()
    }

    /// What a connection is owed for the registration of its sender's UDP flow.
    #[inline(never)]
    pub fn standing_of_twin(&self, twin: Flow, now: Time) -> Option<Standing> {
        self.standing(self.keys.flow(twin), now).filter(|standing| *standing == Standing::Registered)
    }

    /// Gives a flow's next REGISTER precedence, unless it has lately had that. In a storm, the answers to
    /// challenges would otherwise be shed with the rest, and the core would spend its rate on challenges alone.
    pub fn note_challenge(&self, flow: u64, now: Time) {
        if self.standing(flow, now).is_none() && !self.flows.is_crowded(flow, now) {
            self.flows.put(flow, Standing::Challenged as u16, now, CHALLENGE_SECONDS);
        }
    }

    pub fn note_answer(&self, flow: u64, now: Time) {
        self.flows.put(flow, Standing::Answered as u16, now, CHALLENGE_SECONDS);
    }
}

fn rank_in(entry: u16) -> Rank {
    if entry & TEST_CALL == 0 { Rank::Emergency } else { Rank::Test }
}
