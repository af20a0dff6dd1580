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
use crate::pipeline::{Attempt, Peer, Rank, Sent, Token};
use crate::sip::Transport;
use crate::store::{Kind, Row};
use crate::time::Time;

pub const KIND: Kind = "call/1";
/// For a client whose BYE has no token.
const KEPT_FOR: Duration = Duration::from_secs(3600);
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

/// `unanswered` is the Request-URI as dialled and the request, while the live E-CSCF is silent.
pub fn save(post: &Post<'_>, sent: &Sent, tried: &[Peer], unanswered: Option<(&str, &[u8])>) {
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
    post.shelf.put(KIND, &sent.call.to_be_bytes(), &stored, post.expiry(post.cx.now + KEPT_FOR));
}

pub fn remove(post: &Post<'_>, call: u64) {
    // A row that comes back would do no harm, so the removal need not last as long as the row.
    post.shelf.remove(KIND, &call.to_be_bytes(), post.expiry(post.cx.now + 8 * RESUMED_WITHIN));
}

/// Tells the workers where the call went. Gives its digest, and its request if that may have to be resumed.
pub fn restore(post: &Post<'_>, row: &Row) -> Option<(u64, Option<Orphan>)> {
    let call = u64::from_be_bytes(row.key.as_slice().try_into().ok()?);
    Some((call, row.read().and_then(|stored| follow(post, call, stored, post.seconds_until(row.expires)))))
}

fn follow(post: &Post<'_>, call: u64, stored: Stored, seconds: u32) -> Option<Orphan> {
    let (shared, policy, now) = (post.cx.shared, post.cx.policy, post.cx.now);
    let peer =
        |&(transport, address): &(_, SocketAddr)| policy.peer(Target { transport, endpoint: address.into() });
    let tried: Vec<_> = stored.tried.iter().take(Attempt::OVER.into()).map(peer).collect::<Option<_>>()?;
    let live = Attempt { peer: *tried.last()?, number: tried.len() as u8 - 1, supervised: false };
    let (transaction, rank) = (stored.transaction, if stored.is_test { Rank::Test } else { Rank::Emergency });
    // A retransmission may have reached this node, which then has its own idea of the call.
    if shared.attempt(transaction, now).is_some_and(|attempt| attempt.supervised) {
        return None;
    }
    shared.set_ecscf(call, (live.peer, rank), now, seconds);
    if let Some(ringing) = seconds.checked_sub((KEPT_FOR - RINGS_FOR).as_secs() as u32) {
        shared.set_attempt(transaction, live, now, ringing);
    }

    let Request { arrived, access, core, known, rule, dialled, text, hop_headers } = stored.unanswered?;
    let (at, request) = (post.time(arrived), bytes(&text));
    request.get(hop_headers.clone())?;
    let token = Token { rank, core: core.into(), ..Token::path(stored.node, access.into()) };
    let (rule, dialled_len) = (rule.filter(|rule| *rule < policy.rules.len()), dialled.len());
    let sent = Sent {
        at,
        forwarded: now,
        transaction,
        call,
        token,
        known,
        user: None,
        rule,
        dialled_len,
        hop_headers,
        bearer: None,
    };
    let until = post.time(arrived.saturating_add(RESUMED_WITHIN.as_millis() as u64));
    Some(Orphan { sent, bytes: [dialled.into_bytes(), request].concat(), tried, until })
}
