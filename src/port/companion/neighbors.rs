//! Keeps the kernel's neighbour table fresh and bounded, and a copy of it for the workers.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::netlink::Netlink;
use super::table::{Neighbor, State};
use crate::net::Ip;
use crate::pipeline::Urgency;

const MAX_NEIGHBORS: usize = 16_384;
/// How many neighbours may be sought at once, by [`Urgency`]. Each costs four broadcasts a second.
const MAX_SEARCHES: [usize; 2] = [512, 128];
/// Longer than the kernel searches, in case the news of its failure is lost.
const SEARCH_LIMIT: Duration = Duration::from_secs(4);
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
const IDLE_LIMIT: Duration = Duration::from_secs(300);

struct Search {
    began: Instant,
    /// How many the kernel holds until it ends.
    datagrams: u64,
}

#[derive(Default)]
pub struct Neighbors {
    pub known: HashMap<Ip, Neighbor>,
    /// Whether `known` differs from the workers' copy.
    pub changed: bool,
    /// Datagrams that ended with a search.
    pub lost: u64,
    /// Gateways and the hops of the core: always kept resolved, and exempt from every limit.
    pinned: Vec<Ip>,
    /// The kernel's entries that only we delete, and when each was last used.
    held: HashMap<Ip, Instant>,
    searches: [HashMap<Ip, Search>; 2],
}

impl Neighbors {
    /// Lets `send` give the kernel a datagram for `hop` if there is room, and says whether it did.
    pub fn send(
        &mut self,
        netlink: &mut Netlink,
        now: Instant,
        hop: Ip,
        urgency: Urgency,
        send: impl FnOnce() -> bool,
    ) -> bool {
        if self.known.contains_key(&hop) {
            return send();
        }
        let searches = &self.searches[urgency as usize];
        if searches.len() >= MAX_SEARCHES[urgency as usize]
            && !searches.contains_key(&hop)
            && !self.pinned.contains(&hop)
        {
            // A neighbour that exists answers in milliseconds, so the oldest search is the most hopeless.
            let unpinned = searches.iter().filter(|(ip, _)| !self.pinned.contains(ip));
            match unpinned.min_by_key(|(_, search)| search.began) {
                Some((&oldest, _)) if urgency == Urgency::Emergency => self.give_up(netlink, oldest),
                _ => return false,
            }
        }
        self.refresh(netlink, now, hop);
        let search =
            self.searches[urgency as usize].entry(hop).or_insert(Search { began: now, datagrams: 0 });
        let sent = send();
        search.datagrams += u64::from(sent);
        sent
    }

    /// Notes that a neighbour is in use, so that the kernel checks on it when that is due.
    pub fn refresh(&mut self, netlink: &mut Netlink, now: Instant, ip: Ip) {
        let is_static = self.known.get(&ip).is_some_and(|neighbor| neighbor.state == State::Static);
        if is_static || self.held.get(&ip).is_some_and(|&used| now - used < REFRESH_INTERVAL) {
            return;
        }
        if self.held.insert(ip, now).is_none() && self.held.len() > MAX_NEIGHBORS {
            let is_spare =
                |other: &&Ip| **other != ip && self.known.contains_key(other) && !self.pinned.contains(other);
            if let Some(&spare) = self.held.keys().find(is_spare) {
                self.give_up(netlink, spare);
            }
        }
        if let Err(error) = netlink.use_neighbor(ip) {
            tracing::debug!("the companion cannot refresh the neighbour {ip}: {error}");
        }
    }

    /// Takes the kernel's news of a neighbour.
    pub fn update(&mut self, netlink: &mut Netlink, now: Instant, ip: Ip, neighbor: Option<Neighbor>) {
        let Some(neighbor) = neighbor else { return self.give_up(netlink, ip) };
        self.changed |= self.known.insert(ip, neighbor) != Some(neighbor);
        self.searches.iter_mut().for_each(|searches| _ = searches.remove(&ip));
        if neighbor.state == State::Static {
            self.held.remove(&ip);
        } else if !self.held.contains_key(&ip) {
            // It has asked for us. Holding it keeps a flood of such questions out of the host's quota.
            self.refresh(netlink, now, ip);
        }
    }

    /// Refreshes the `pinned` neighbours, and lets go of those that nobody needs.
    pub fn tend(&mut self, netlink: &mut Netlink, now: Instant, pinned: Vec<Ip>) {
        self.pinned.clone_from(&pinned);
        pinned.into_iter().for_each(|ip| self.refresh(netlink, now, ip));
        let idle = self.held.iter().filter(|(_, used)| now - **used > IDLE_LIMIT).map(|(ip, _)| *ip);
        let overdue = self.searches.iter().flatten().filter(|(_, search)| now - search.began > SEARCH_LIMIT);
        let unwanted: Vec<Ip> = idle.chain(overdue.map(|(ip, _)| *ip)).collect();
        unwanted.into_iter().for_each(|ip| self.give_up(netlink, ip));
    }

    /// Whether the kernel holds a datagram until this neighbour answers.
    pub fn is_awaited(&self, ip: Ip) -> bool {
        self.searches.iter().any(|searches| searches.contains_key(&ip))
    }

    /// Stops seeking a neighbour, unless a datagram waits for it.
    pub fn abandon(&mut self, netlink: &mut Netlink, ip: Ip) {
        if !self.known.contains_key(&ip) && !self.is_awaited(ip) {
            self.give_up(netlink, ip);
        }
    }

    fn give_up(&mut self, netlink: &mut Netlink, ip: Ip) {
        let ended = self.searches.iter_mut().filter_map(|searches| searches.remove(&ip));
        self.lost += ended.map(|search| search.datagrams).sum::<u64>();
        let was_held = self.held.remove(&ip).is_some();
        if !self.pinned.contains(&ip) {
            self.changed |= self.known.remove(&ip).is_some();
            if was_held {
                // The entry may be gone already.
                let _ = netlink.delete_neighbor(ip);
            }
        } else if let Some(neighbor) = self.known.get_mut(&ip) {
            self.changed |= std::mem::replace(&mut neighbor.state, State::Silent) != State::Silent;
        }
    }
}
