//! An emergency call under way, under the digest of its Call-ID.
//!
//! Tokens carry a call on without this. It serves what has no token, such as a CANCEL, and a request that no
//! E-CSCF had answered when its node died.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{StoredFlow, bytes, text};
use crate::config::Target;
use crate::control::call::RINGS_FOR;
use crate::control::post::Post;
use crate::pipeline::{Attempt, Peer, Rank, Sent, TRANSACTION_SECONDS, Token};
use crate::sip::Transport;
use crate::store::{Kind, Receipt, Row};
use crate::time::Time;

pub const KIND: Kind = "call/1";
/// For a client whose BYE has no token.
const ANSWERED_FOR: Duration = Duration::from_secs(3600);
/// After this the phone has tried another way, and the PSAP would get a call without a caller.
const RESUMED_WITHIN: Duration = Duration::from_secs(8);

#[derive(Serialize, Deserialize)]
struct Stored {
    node: u8,
    transaction: u64,
    is_test: bool,
    /// The E-CSCFs so far, the live one last.
    tried: Vec<(Transport, SocketAddr)>,
    unanswered: Option<Request>,
}

#[derive(Serialize, Deserialize)]
struct Request {
    arrived: u64,
    access: StoredFlow,
    core: StoredFlow,
    known: bool,
    rule: Option<usize>,
    dialled: String,
    /// As the first E-CSCF got it.
    text: String,
    hop_headers: Range<usize>,
}

/// A request that its node had yet to find an E-CSCF for.
pub struct Orphan {
    pub sent: Sent,
    /// The Request-URI as dialled, and then the request.
    pub bytes: Vec<u8>,
    pub tried: Vec<Peer>,
    pub until: Time,
}

/// How far a call has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Silent,
    Ringing,
    Answered,
}

/// A call as another node, or the last run, has stored it.
pub struct Word {
    pub node: u8,
    pub transaction: u64,
    pub orphan: Option<Orphan>,
    live: Attempt,
    rank: Rank,
    seconds: u32,
}

/// `request` is the Request-URI as dialled, and the request.
pub fn save(
    post: &Post<'_>,
    sent: &Sent,
    tried: &[Peer],
    stage: Stage,
    request: (&str, &[u8]),
) -> Option<Receipt> {
    // A caller's connection ends with the node, so the PSAP would get a call without a caller.
    let unanswered = (stage == Stage::Silent && !sent.token.access.transport.is_stream()).then_some(request);
    let targets = tried.iter().filter_map(|peer| post.cx.policy.target(*peer));
    let stored = Stored {
        node: post.cx.shared.nodes.own,
        transaction: sent.transaction,
        is_test: sent.token.rank == Rank::Test,
        tried: targets.map(|target| (target.transport, target.endpoint.into())).collect(),
        unanswered: unanswered.map(|(dialled, request)| Request {
            arrived: post.millis(sent.at),
            access: sent.token.access.into(),
            core: sent.token.core.into(),
            known: sent.known,
            rule: sent.rule,
            dialled: dialled.into(),
            text: text(request),
            hop_headers: sent.hop_headers.clone(),
        }),
    };
    let kept_for = if stage == Stage::Answered { ANSWERED_FOR } else { RINGS_FOR };
    post.shelf.put(KIND, &sent.call.to_be_bytes(), &stored, post.expiry(post.cx.now + kept_for))
}

pub fn remove(post: &Post<'_>, call: u64) {
    post.shelf.remove(KIND, &call.to_be_bytes(), post.expiry(post.cx.now + RESUMED_WITHIN));
}

/// The call's digest, and what is said of it unless it is over.
pub fn read(post: &Post<'_>, row: &Row) -> Option<(u64, Option<Word>)> {
    let call = u64::from_be_bytes(row.key.as_slice().try_into().ok()?);
    let word = row.read().and_then(|Stored { node, transaction, is_test, tried, unanswered }| {
        let peer = |&(transport, address): &(_, SocketAddr)| {
            post.cx.policy.peer(Target { transport, endpoint: address.into() })
        };
        let tried: Vec<_> = tried.iter().take(Attempt::OVER.into()).map(peer).collect::<Option<_>>()?;
        let live = Attempt { peer: *tried.last()?, number: tried.len() as u8 - 1, supervised: false };
        let (rank, seconds) =
            (if is_test { Rank::Test } else { Rank::Emergency }, post.seconds_until(row.expires));
        let word = Word { node, transaction, orphan: None, live, rank, seconds };
        Some(Word {
            orphan: unanswered.and_then(|request| request.into_orphan(post, call, &word, tried)),
            ..word
        })
    });
    Some((call, word))
}

impl Word {
    /// Tells the workers where the call went.
    pub fn follow(&self, post: &Post<'_>, call: u64) {
        let (shared, now) = (post.cx.shared, post.cx.now);
        shared.set_ecscf(call, (self.live.peer, self.rank), now, self.seconds);
        let is_answered = u64::from(self.seconds) > RINGS_FOR.as_secs() + 1;
        shared.set_attempt(
            self.transaction,
            self.live,
            now,
            if is_answered { TRANSACTION_SECONDS } else { self.seconds },
        );
    }
}

impl Request {
    fn into_orphan(self, post: &Post<'_>, call: u64, word: &Word, tried: Vec<Peer>) -> Option<Orphan> {
        let Self { arrived, access, core, known, rule, dialled, text, hop_headers } = self;
        let request = bytes(&text);
        request.get(hop_headers.clone())?;
        let sent = Sent {
            at: post.time(arrived),
            forwarded: post.cx.now,
            transaction: word.transaction,
            call,
            token: Token { rank: word.rank, core: core.into(), ..Token::path(word.node, access.into()) },
            known,
            is_loud: false,
            user: None,
            rule: rule.filter(|rule| *rule < post.cx.policy.rules.len()),
            dialled_len: dialled.len(),
            hop_headers,
            bearer: None,
        };
        let until = post.time(arrived.saturating_add(RESUMED_WITHIN.as_millis() as u64));
        Some(Orphan { sent, bytes: [dialled.into_bytes(), request].concat(), tried, until })
    }
}
