//! Which of `core.next_hops` gets a call.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

use crate::net::Endpoint;
use crate::pipeline::{Context, Peer};

/// Rendezvous hashing: a hop that comes or goes moves only its own share. One that is down is the last choice.
#[inline]
pub fn next_hop(cx: &Context<'_>, call: u64) -> Option<Peer> {
    let weight = |peer: &&Peer| {
        let Endpoint { ip, port } = cx.policy.target(**peer).unwrap_or_default().endpoint;
        (precedence(cx, **peer), cx.shared.keys.digest_in(call ^ u64::from(port), &ip.octets()))
    };
    match &cx.policy.next_hops[..] {
        [only] => Some(*only),
        hops if cx.shared.overload.is_uneven.load(Relaxed) => {
            by_feedback(cx, hops, call).or_else(|| hops.iter().max_by_key(weight).copied())
        }
        hops => hops.iter().max_by_key(weight).copied(),
    }
}

#[inline]
fn precedence(cx: &Context<'_>, peer: Peer) -> (bool, Reverse<u8>) {
    (!cx.shared.is_down(peer), Reverse(cx.policy.peers.get(peer).map_or(0, |entry| entry.tier)))
}

/// The node's rate has been lowered by what the hops ask for on average. This gives each the part that it
/// asked for itself (RFC 7339 §7).
#[cold]
fn by_feedback(cx: &Context<'_>, hops: &[Peer], call: u64) -> Option<Peer> {
    let best = hops.iter().map(|peer| precedence(cx, *peer)).max().filter(|(is_up, _)| *is_up)?;
    let up = || hops.iter().copied().filter(|peer| precedence(cx, *peer) == best);
    let share = |peer| u64::from(100 - cx.shared.overload.asked_by(peer, cx.now));
    let (point, mut sum) = (call.checked_rem(up().map(share).sum())?, 0);
    up().find(|peer| {
        sum += share(*peer);
        point < sum
    })
}
