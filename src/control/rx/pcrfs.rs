//! The configured PCRFs.

use std::net::SocketAddr;
use std::time::Duration;

use tracing::warn;

use super::Post;
use super::session::Id;
use crate::diameter::{Origin, Peer};
use crate::time::{Time, since_1970};

const COMPLAIN_EVERY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Pcrfs {
    /// In order of preference.
    pub peers: Vec<Peer>,
    last_session: u64,
    quiet_until: Time,
}

impl Pcrfs {
    /// Follows a reload. A connection stays if its address and our name do.
    pub fn follow(&mut self, post: &Post<'_>) {
        let wanted =
            || post.cx.policy.config.rx.iter().flat_map(|rx| rx.pcrfs.iter().map(|it| (*it, &rx.origin)));
        let is = |peer: &Peer, address, origin: &Origin| peer.address == address && peer.origin == *origin;
        if wanted().count() == self.peers.len()
            && wanted().zip(&self.peers).all(|((address, origin), peer)| is(peer, address, origin))
        {
            return;
        }
        let clock = since_1970(post.wall);
        self.last_session = self.last_session.max(clock.as_secs() << 32);
        let mut before = std::mem::take(&mut self.peers);
        for (address, origin) in wanted() {
            let seed = post.cx.shared.keys.digest_in(clock.as_nanos() as u64, address.to_string().as_bytes());
            let kept = before.extract_if(.., |peer| is(peer, address, origin)).next();
            self.peers.push(kept.unwrap_or_else(|| Peer::new(address, origin.clone(), seed as u32)));
        }
        before.into_iter().for_each(Peer::leave);
    }

    pub fn at(&mut self, address: SocketAddr) -> Option<&mut Peer> {
        self.peers.iter_mut().find(|peer| peer.address == address)
    }

    pub fn up(&self) -> usize {
        self.peers.iter().filter(|peer| peer.opened().is_some()).count()
    }

    /// The best one that is up, or for a later try the next in turn.
    pub fn choose(&self, tries: u32) -> Option<SocketAddr> {
        let place = (tries as usize).checked_rem(self.up())?;
        self.peers.iter().filter(|peer| peer.opened().is_some()).nth(place).map(|peer| peer.address)
    }

    /// A counter cannot tell a wrong realm from an unknown caller.
    pub fn complain(&mut self, pcrf: SocketAddr, result: u32, now: Time) {
        if now >= self.quiet_until {
            warn!("PCRF {pcrf} answered an AAR with result {result}");
            self.quiet_until = now + COMPLAIN_EVERY;
        }
    }

    pub fn next_id(&mut self, call: u64) -> Id {
        self.last_session += 1;
        Id { number: self.last_session, call }
    }
}
