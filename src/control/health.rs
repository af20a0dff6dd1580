//! Which E-CSCFs and next hops are up: by OPTIONS probes (RFC 3261 §11), and by what calls show.

use std::collections::BTreeMap;
use std::time::Duration;

use super::post::Post;
use crate::config::{Side, Target};
use crate::pipeline::proxy::hop::Hop;
use crate::pipeline::{Context, Flow, Note, Peer, Rank, Token, Urgency};
use crate::sip::{Name, Parser, StartLine, Write};
use crate::time::Time;

const TICK: Duration = Duration::from_millis(20);
/// T1: an unanswered probe is repeated.
const REPEAT_AFTER: Duration = Duration::from_millis(500);
/// A peer that has answered nothing for this long after a probe is down.
const SILENT_FOR: Duration = Duration::from_millis(1500);
/// A peer that is down, or has a call waiting on it, is asked this often.
const WATCH_EVERY: Duration = Duration::from_secs(1);
/// Without probes, a peer that was down gets calls again after this long.
const RETRY_AFTER: Duration = Duration::from_secs(10);

struct Watch {
    target: Target,
    last_heard: Time,
    last_asked: Time,
    unanswered_since: Option<Time>,
    /// Only then does its silence mean something.
    answers_probes: bool,
    /// An ICMP error is the last that was heard of it.
    is_unreachable: bool,
    down_since: Option<Time>,
}

#[derive(Default)]
pub struct Health {
    peers: BTreeMap<u8, Watch>,
    next_tick: Time,
    probes: u32,
}

impl Health {
    pub fn observe(&mut self, post: &Post<'_>, note: &Note, bytes: &[u8]) {
        let Context { shared, policy, now, .. } = post.cx;
        let target = match note {
            Note::Unreachable(target) => *target,
            Note::Response { token, .. } => token.core.into(),
            _ => return,
        };
        let Some((peer, watch)) =
            policy.peer(target).and_then(|peer| Some((peer, self.peers.get_mut(&peer.0)?)))
        else {
            return;
        };
        let mut parser = Parser::new();
        let Ok(response) = parser.parse(bytes) else {
            watch.is_unreachable = true;
            return shared.set_down(peer, true);
        };
        let StartLine::Response { code, .. } = response.start_line() else { return };
        let answers_probe = response.value(Name::CSeq).is_some_and(|cseq| cseq.ends_with(b"OPTIONS"));
        (watch.last_heard, watch.unanswered_since, watch.is_unreachable) = (now, None, false);
        watch.answers_probes |= answers_probe;
        // 501 says only that it does not know the method.
        let is_failing = matches!(code, 500 | 502..=599);
        if answers_probe || code / 100 == 2 {
            shared.set_down(peer, is_failing);
        }
    }

    /// Probes what is due. Gives the peers that are surely gone, so that even a ringing call should leave them.
    pub fn tick(&mut self, post: &Post<'_>, has_calls: impl Fn(Peer) -> bool) -> Vec<Peer> {
        let Context { shared, policy, now, .. } = post.cx;
        let mut lost = Vec::new();
        if now < self.next_tick {
            return lost;
        }
        self.next_tick = now + TICK;
        let configured = || policy.peers.current();
        self.peers
            .retain(|number, watch| configured().any(|current| current == (Peer(*number), watch.target)));
        for (peer, target) in configured() {
            let watch = self.peers.entry(peer.0).or_insert_with(|| {
                shared.set_down(peer, false);
                Watch {
                    target,
                    last_heard: now,
                    last_asked: now,
                    unanswered_since: None,
                    answers_probes: false,
                    is_unreachable: false,
                    down_since: None,
                }
            });
            if watch.unanswered_since.take_if(|since| now - *since >= SILENT_FOR).is_some() {
                shared.set_down(peer, true);
                lost.extend((watch.answers_probes || watch.is_unreachable).then_some(peer));
            }
            watch.log_change(shared.is_down(peer), now);
            let Some(interval) = policy.config.sip.probe_interval else {
                if watch.down_since.is_some_and(|since| now - since >= RETRY_AFTER) {
                    shared.set_down(peer, false);
                }
                continue;
            };
            let is_due = match watch.unanswered_since {
                Some(_) => now - watch.last_asked >= REPEAT_AFTER,
                None if watch.down_since.is_some() => now - watch.last_asked >= WATCH_EVERY,
                None if watch.answers_probes && has_calls(peer) => {
                    now - watch.last_heard.max(watch.last_asked) >= WATCH_EVERY
                }
                None => now - watch.last_asked >= interval,
            };
            if is_due {
                watch.last_asked = now;
                watch.unanswered_since.get_or_insert(now);
                self.probes = self.probes % (1 << 30) + 1;
                probe(post, target, self.probes);
            }
        }
        lost
    }
}

impl Watch {
    fn log_change(&mut self, is_down: bool, now: Time) {
        match (self.down_since, is_down) {
            (None, true) => {
                tracing::warn!("{} is down; it gets calls only if no other will do", self.target)
            }
            (Some(_), false) => tracing::info!("{} is up", self.target),
            (None, false) | (Some(_), true) => return,
        }
        self.down_since = is_down.then_some(now);
    }
}

fn probe(post: &Post<'_>, target: Target, number: u32) {
    let cx = &post.cx;
    let Some(core) = cx.policy.toward(target, Side::Core, Flow::default()) else { return };
    // On a stream the answer comes back anyway, and the probe is to try the connection that calls use.
    let core = if core.transport.is_stream() { core } else { cx.policy.unicast(core) };
    let keys = &cx.shared.keys;
    let transaction =
        keys.digest(format!("{:?} {number} {}", post.wall, cx.policy.config.sip.node).as_bytes());
    let call_id = crate::sip::hex(transaction);
    // With this rank a flood cannot make a peer look silent.
    let token =
        Token { rank: Rank::Emergency, core, ..Token::path(cx.policy.config.sip.node, Flow::default()) };
    let (out, local) = (&mut Vec::new(), cx.policy.local(core));
    let endpoint = target.endpoint;
    out.put(format!("OPTIONS sip:{target} SIP/2.0\r\n"));
    Hop { token, call: keys.digest(&call_id), transaction }.via(cx, out);
    out.put("Max-Forwards: 70\r\nFrom: <sip:").put(local).put(">;tag=").put(&call_id[..8]);
    out.put(format!("\r\nTo: <sip:{endpoint}>\r\nCall-ID: ")).put(call_id);
    out.put(format!("\r\nCSeq: {number} OPTIONS\r\nContent-Length: 0\r\n\r\n"));
    post.send(core, Urgency::Emergency, out);
}
