//! The servers behind the edge, each with a number.

use crate::config::{Config, Hop, Target};
use crate::sip::Transport;

/// The most servers that the E-CSCFs, or the next hops, can stand for.
const MOST_SERVERS: usize = 64;

/// A next hop or an E-CSCF on one transport. It keeps its number across reloads, so the shared tables can
/// name it in a byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer(pub u8);

#[derive(Clone, Debug, Default)]
pub struct Entry {
    pub target: Target,
    /// The domain that its certificate must name (RFC 5922 §7.3), if not its address.
    pub name: Option<String>,
    /// It gets requests only while all of lower tiers are down (RFC 2782).
    pub tier: u8,
    /// The same server over TCP, for large requests (RFC 3261 §18.1.1).
    pub for_large: Option<Peer>,
}

/// By number, with those that earlier configurations had.
#[derive(Clone, Default)]
pub struct Peers {
    entries: Vec<Entry>,
    /// Those of this configuration.
    current: Vec<Peer>,
}

impl Peers {
    pub fn new(config: &Config, earlier: Option<&Self>) -> Self {
        let mut peers =
            Self { entries: earlier.map_or_else(Vec::new, |it| it.entries.clone()), current: Vec::new() };
        for hops in [&config.core.next_hops, &config.emergency.ecscf] {
            let servers = hops.iter().flat_map(|hop| hop.servers.iter().map(move |server| (hop, server)));
            for (hop, server) in servers.take(MOST_SERVERS) {
                let mut entry = Entry {
                    target: server.target(),
                    name: hop.name.clone(),
                    tier: server.tier,
                    for_large: None,
                };
                if config.core.large_over_tcp && hop.transport.is_none() && server.transport == Transport::Udp
                {
                    let target = Target { transport: Transport::Tcp, ..entry.target };
                    entry.for_large = peers.add(Entry { target, ..entry.clone() }, config);
                }
                peers.add(entry, config);
            }
        }
        peers
    }

    /// Once all numbers are taken, that of a peer no longer in use is given again.
    fn add(&mut self, entry: Entry, config: &Config) -> Option<Peer> {
        let is_unused =
            |other: &Entry| !config.peers().any(|address| other.target.endpoint == address.into());
        let peer = match self.find(entry.target) {
            Some(peer) => peer,
            None if self.entries.len() <= usize::from(u8::MAX) => {
                self.entries.push(Entry::default());
                Peer((self.entries.len() - 1) as u8)
            }
            None => Peer(self.entries.iter().position(is_unused)? as u8),
        };
        if !self.current.contains(&peer) {
            self.entries[usize::from(peer.0)] = entry;
            self.current.push(peer);
        }
        Some(peer)
    }

    /// The peers that some hops stand for, in order and each once.
    pub fn of<'a>(&self, hops: impl IntoIterator<Item = &'a Hop>) -> Vec<Peer> {
        let mut peers = Vec::new();
        for server in hops.into_iter().flat_map(|hop| &hop.servers) {
            peers.extend(
                self.find(server.target()).filter(|it| self.current.contains(it) && !peers.contains(it)),
            );
        }
        peers
    }

    #[inline]
    pub fn get(&self, peer: Peer) -> Option<&Entry> {
        self.entries.get(usize::from(peer.0))
    }

    pub fn find(&self, target: Target) -> Option<Peer> {
        self.entries.iter().position(|entry| entry.target == target).map(|number| Peer(number as u8))
    }

    pub fn current(&self) -> impl Iterator<Item = (Peer, Target)> {
        self.current.iter().map(|peer| (*peer, self.entries[usize::from(peer.0)].target))
    }
}
