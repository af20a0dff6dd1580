//! The thread that talks to the other nodes: heartbeats, and the parcels that workers pass.
//!
//! It uses UDP on the host's own network, so neither a flood nor an outage of Redis reaches it.

mod epochs;
mod letter;
mod roll;

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};
use tracing::{info, warn};

pub use self::epochs::Epochs;
use self::letter::{Body, Letter};
use self::roll::{BEAT_EVERY, Roll};
use crate::config::{Cluster, Config};
use crate::pipeline::Shared;
use crate::seal::Seal;
use crate::telemetry::{Counter, Metrics, Sample};
use crate::time::{Clock, Time, time_of_day};

/// Workers make no system call to wake this thread, so it looks for itself.
const REST: Duration = Duration::from_millis(1);
/// In each direction before the other has its turn.
const BATCH: usize = 64;
/// Longer than a node may take to load.
const HEARD_WITHIN: Duration = Duration::from_secs(35);
const SOCKET_BUFFER: usize = 4 << 20;

/// What the main thread and the metrics share with it.
#[derive(Default)]
pub struct Presence {
    /// It has listened for long enough to know the living nodes and their epoch.
    pub has_listened: AtomicBool,
    /// It reaches no E-CSCF, and another node does.
    pub gives_way: AtomicBool,
    sent: Counter,
    taken: Counter,
    lost: Counter,
    refused: Counter,
}

pub struct Link {
    shared: Arc<Shared>,
    cluster: Cluster,
    socket: UdpSocket,
    seal: Seal,
    roll: Roll,
    presence: Arc<Presence>,
    /// Of our last letter.
    stamp: u64,
    buffer: Vec<u8>,
}

impl Link {
    /// None for a node on its own.
    pub fn open(config: &Config, shared: &Arc<Shared>) -> io::Result<Option<Self>> {
        let own = config.cluster.address_of(config.sip.node);
        let Some(address) = own.filter(|_| shared.nodes.rings.is_some()) else { return Ok(None) };
        let socket = UdpSocket::bind(address)
            .map_err(|why| io::Error::other(format!("cluster.nodes: cannot listen on {address}: {why}")))?;
        socket.set_nonblocking(true)?;
        socket2::SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER)?;
        Ok(Some(Self {
            shared: Arc::clone(shared),
            cluster: config.cluster.clone(),
            socket,
            seal: Seal::new(&shared.keys.secret("nodes"))?,
            roll: Roll::new(config.sip.node),
            presence: Arc::default(),
            stamp: 0,
            buffer: Vec::new(),
        }))
    }

    pub fn presence(&self) -> Arc<Presence> {
        Arc::clone(&self.presence)
    }

    pub fn add_metrics(&self, metrics: &mut Metrics) {
        #[rustfmt::skip]
        metrics.counters_of(&self.presence, &[
            ("cluster_sent", "Messages and ESP packets sent to other nodes.", |it| it.sent.get()),
            ("cluster_taken", "Those that other nodes have sent to this one.", |it| it.taken.get()),
            ("cluster_lost", "Those for which a ring or the socket had no room.", |it| it.lost.get()),
            ("cluster_refused", "Datagrams under another key or version, and replays.", |it| it.refused.get()),
        ]);
        let (shared, others) = (Arc::clone(&self.shared), self.others());
        metrics.gauge("cluster_node_up", "Whether another node serves, and hears this one.", move || {
            let sample = |&(node, _)| Sample::new(shared.nodes.is_living(node).into()).label("node", node);
            others.iter().map(sample).collect()
        });
    }

    pub fn run(mut self, clock: impl Clock, stop: &AtomicBool) {
        let (start, mut next_beat, mut inbound) = (clock.now(), Time::default(), vec![0; 1 << 16]);
        let mut greeting = Some(start + HEARD_WITHIN);
        while !stop.load(Relaxed) {
            let now = clock.now();
            let received = (0..BATCH).take_while(|_| self.receive(now, &mut inbound)).count();
            // An unread heartbeat is no silence.
            if now >= next_beat && received < BATCH || now >= next_beat + BEAT_EVERY {
                next_beat = now + BEAT_EVERY;
                self.call_the_roll(now);
                self.weigh_ecscfs(now);
                self.beat(now, self.shared.nodes.is_serving());
                if greeting.take_if(|until| now > *until).is_some() {
                    for (node, address) in
                        self.others().into_iter().filter(|(it, _)| !self.shared.nodes.has_lived(*it))
                    {
                        warn!("node {node} at {address} is not heard, or does not hear this one");
                    }
                }
                self.presence.has_listened.store(now - start > 3 * BEAT_EVERY, Relaxed);
            }
            if received + self.pass_parcels() == 0 {
                // A wait that fails is only a short one.
                let _ = ppoll(
                    &mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)],
                    Some(REST.into()),
                    None,
                );
            }
        }
        while self.pass_parcels() > 0 {}
        self.beat(clock.now(), false);
    }

    fn others(&self) -> Vec<(u8, SocketAddr)> {
        self.cluster.nodes.iter().copied().filter(|(node, _)| *node != self.shared.nodes.own).collect()
    }

    fn call_the_roll(&mut self, now: Time) {
        let (nodes, living) = (&self.shared.nodes, self.roll.living(now));
        let mut has_changed = false;
        for (node, _) in self.others() {
            match (nodes.is_living(node), living >> node & 1 == 1) {
                (false, true) => info!("node {node} serves"),
                (true, false) => warn!("node {node} is gone; its calls go on without it"),
                _ => continue,
            }
            has_changed = true;
        }
        nodes.set_living(living);
        self.shared.associations.lease.ask_for(self.roll.epoch());
        if has_changed {
            self.shared.associations.lease.ask_for_next();
        }
    }

    fn weigh_ecscfs(&mut self, now: Time) {
        let policy = self.shared.policy();
        // Without probes, a node that gets no calls would not see an E-CSCF come back.
        let interval = policy.config.sip.probe_interval;
        let is_stranded = interval.is_some() && policy.ecscfs.iter().all(|peer| self.shared.is_down(*peer));
        let gives_way = self.roll.gives_way(now, is_stranded, interval.unwrap_or_default());
        match (self.presence.gives_way.swap(gives_way, Relaxed), gives_way) {
            (false, true) => warn!("no E-CSCF answers here, so the calls are left to the other nodes"),
            (true, false) => info!("this node takes calls again"),
            _ => {}
        }
    }

    fn beat(&mut self, now: Time, is_serving: bool) {
        let beat = self.roll.beat(now, is_serving, self.shared.associations.lease.epoch());
        for (node, _) in self.others() {
            // The other node shows in the log and the metrics if these are lost.
            self.send(node, Body::Beat(beat));
        }
    }

    fn pass_parcels(&mut self) -> usize {
        let shared = Arc::clone(&self.shared);
        let Some(rings) = &shared.nodes.rings else { return 0 };
        let mut pass = |(node, parcel), bytes: &[u8]| match self.send(node, Body::Parcel(parcel, bytes)) {
            true => self.presence.sent.add(1),
            false => self.presence.lost.add(1),
        };
        std::iter::from_fn(|| rings.leaving.take(&mut pass)).take(BATCH).count()
    }

    fn send(&mut self, to: u8, body: Body<'_>) -> bool {
        self.stamp = (time_of_day().as_nanos() as u64).max(self.stamp + 1);
        Letter { from: self.shared.nodes.own, to, stamp: self.stamp, body }.emit(&mut self.buffer);
        self.seal.close(&mut self.buffer);
        self.cluster.address_of(to).is_some_and(|address| self.socket.send_to(&self.buffer, address).is_ok())
    }

    /// Says whether there was a datagram.
    fn receive(&mut self, now: Time, room: &mut [u8]) -> bool {
        let Ok((len, source)) = self.socket.recv_from(room) else { return false };
        let letter = self.seal.open(&mut room[..len]).and_then(Letter::parse).filter(|letter| {
            letter.to == self.shared.nodes.own
                && self.cluster.address_of(letter.from).is_some()
                && self.roll.accept(now, letter.from, letter.stamp)
        });
        match letter {
            Some(Letter { from, body: Body::Beat(beat), .. }) => {
                let was_living = self.roll.living(now);
                self.roll.hear(now, from, beat);
                if self.roll.living(now) != was_living {
                    self.call_the_roll(now);
                }
            }
            Some(Letter { body: Body::Parcel(parcel, bytes), .. }) => {
                self.presence.taken.add(1);
                self.presence.lost.add(u64::from(!self.shared.take_parcel(parcel, bytes)));
            }
            None => {
                if self.presence.refused.get() == 0 {
                    warn!("{source} is not understood; give all nodes the same token-key.json and [cluster]");
                }
                self.presence.refused.add(1);
            }
        }
        true
    }
}
