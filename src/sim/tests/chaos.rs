//! Phones, edges, real E-CSCFs and PSAPs, under loss, reordering, crashes and floods that a seed chooses.
//!
//! One thing must hold: every emergency call is connected or answered in time.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use super::*;
use crate::ecscf::tests::Simulated;
use crate::sim::cluster::Cluster;
use crate::sim::peers::{Phone, Psap};

const EDGE: &str = "198.18.0.1:5060";
const ECSCFS: [&str; 2] = [ECSCF, ECSCF_2];
const PSAPS: [&str; 2] = ["203.0.113.1:5060", "203.0.113.2:5060"];
const PHONES: u64 = 200;
/// The phones register in the first, each of the next has one fault, and the last two are for hanging up.
const ACT: Duration = ms(8000);
const ACTS: u32 = 8;
/// A phone's timer for an emergency request runs for 5 to 15 s (TS 24.229 §7.8).
const IN_TIME: Duration = ms(10_000);
/// One datagram in so many is lost, but only so many of one call, and none after it has met a dead node: SIP
/// doubles its wait each time, so enough bad luck makes any call late.
const LOSS: u64 = 12;
const MOST_LOST: u8 = 2;

#[derive(Clone, Copy, Debug)]
enum Fault {
    /// A node is killed, and is back after so long.
    Crash(Duration),
    EcscfDown,
    PsapDown,
    StoreAway,
    Flood(&'static str),
}

struct World {
    seed: u64,
    draws: u64,
    cluster: Cluster,
    nodes: u64,
    ecscfs: [Option<Simulated>; 2],
    psaps: [Psap; 2],
    first_psap_is_down: bool,
    phones: Vec<Phone>,
    /// By arrival: the sender, the target and the datagram.
    in_flight: BTreeMap<(Duration, u64), (String, String, Sip)>,
    lost: HashMap<String, u8>,
}

fn hash(value: impl std::hash::Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(value)
}

impl World {
    fn new(seed: u64, nodes: u64) -> Self {
        let keys = "sip.probe_interval = 1\ncore.max_rate = 1000\nemergency.max_rate = 500";
        let phone = |number: u64| {
            let calls_at = ACT + ms(hash((seed, "dials", number)) % (ACT * (ACTS - 3)).as_millis() as u64);
            Phone::new(phone(number), format!("user{number}@ims.example.net"), calls_at)
        };
        Self {
            seed,
            draws: 0,
            cluster: Cluster::new(keys, nodes as usize),
            nodes,
            ecscfs: ECSCFS.map(|address| Some(Simulated::start(address, &PSAPS))),
            psaps: Default::default(),
            first_psap_is_down: false,
            phones: (0..PHONES).map(phone).collect(),
            in_flight: BTreeMap::new(),
            lost: HashMap::new(),
        }
    }

    fn draw(&mut self, below: u64) -> u64 {
        self.draws += 1;
        hash((self.seed, self.draws)) % below
    }

    /// Each datagram takes 1 to 40 ms, so one overtakes another.
    fn send(&mut self, from: &str, to: &str, message: Sip) {
        let (is_unlucky, arrival) = (self.draw(LOSS) == 0, self.cluster.elapsed + ms(1 + self.draw(40)));
        let lost = self.lost.entry(message.header("Call-ID").into()).or_default();
        if is_unlucky && *lost < MOST_LOST {
            return *lost += 1;
        }
        self.in_flight.insert((arrival, self.draws), (from.into(), to.into(), message));
    }

    fn deliver(&mut self, from: &str, to: &str, message: &Sip) {
        let (now, place) = (self.cluster.elapsed, |all: [&str; 2]| all.iter().position(|it| *it == to));
        let answer = if to == EDGE {
            // A router's ECMP, which moves many flows whenever a node comes or goes.
            let living = self.cluster.living();
            let node = living.get(hash(from) as usize % living.len().max(1)).copied().unwrap_or(0);
            if !self.cluster.runs(node) {
                self.lost.insert(message.header("Call-ID").into(), MOST_LOST);
            }
            return self.cluster.inject(node, from.parse().unwrap(), message);
        } else if let Some(ecscf) = place(ECSCFS) {
            return self.ecscfs[ecscf].iter_mut().for_each(|ecscf| ecscf.receive(from, message.text()));
        } else if let Some(psap) = place(PSAPS) {
            let is_down = psap == 0 && self.first_psap_is_down;
            (!is_down).then(|| self.psaps[psap].receive(now, (from, to), message)).flatten()
        } else if to == CORE {
            Some(message.respond(200))
        } else {
            self.phones
                .iter_mut()
                .find(|phone| phone.address == to)
                .and_then(|phone| phone.receive(now, message))
        };
        answer.into_iter().for_each(|answer| self.send(to, from, answer));
    }

    fn advance(&mut self, span: Duration) {
        for _ in 0..span.as_millis() {
            self.cluster.advance(ms(1));
            let now = self.cluster.elapsed;
            let mut sent: Vec<(String, String, Sip)> = Vec::new();
            sent.extend(self.cluster.sent.drain(..).map(|(_, to, it)| (EDGE.into(), to.to_string(), it)));
            for (own, ecscf) in ECSCFS.into_iter().zip(&mut self.ecscfs) {
                let messages = ecscf.iter_mut().flat_map(Simulated::step);
                sent.extend(messages.map(|(to, text)| (own.into(), to.to_string(), Sip::of(text))));
            }
            for (own, psap) in PSAPS.into_iter().zip(&mut self.psaps) {
                sent.extend(psap.poll(now).map(|(to, ok)| (own.into(), to, ok)));
            }
            for phone in &mut self.phones {
                sent.extend(phone.poll(now).map(|request| (phone.address.clone(), EDGE.into(), request)));
            }
            // Tables hand things out in an order of their own, which must not change what a seed means.
            sent.sort_by_cached_key(|(from, to, message)| (from.clone(), to.clone(), message.bytes.clone()));
            sent.into_iter().for_each(|(from, to, message)| self.send(&from, &to, message));
            while let Some(due) = self.in_flight.first_entry().filter(|first| first.key().0 <= now) {
                let (from, to, message) = due.remove();
                self.deliver(&from, &to, &message);
            }
        }
    }

    fn suffer(&mut self, fault: Fault) {
        let (end, node) = (self.cluster.elapsed + ACT, self.draw(self.nodes) as usize);
        match fault {
            Fault::Crash(down_for) => {
                self.cluster.kill(node);
                self.advance(down_for);
                self.cluster.start(node);
            }
            Fault::EcscfDown => {
                self.ecscfs[0] = None;
                self.advance(ms(6000));
                self.ecscfs[0] = Some(Simulated::start(ECSCF, &PSAPS));
            }
            Fault::PsapDown => self.first_psap_is_down = true,
            Fault::StoreAway => self.cluster.store_is_away = true,
            Fault::Flood(uri) => {
                self.cluster.node(node).start_flood(&flood_of("INVITE", uri), 50_000, 256);
                self.advance(ms(1000));
                self.cluster.node(node).flood = None;
            }
        }
        self.advance(end - self.cluster.elapsed);
        (self.first_psap_is_down, self.cluster.store_is_away) = (false, false);
    }
}

fn run(seed: u64, nodes: u64) {
    let (mut world, mut faults) = (World::new(seed, nodes), Vec::new());
    world.advance(ACT);
    for act in 0..ACTS - 3 {
        let crash = Fault::Crash(ms(100 + world.draw(if nodes == 1 { 1900 } else { 5000 })));
        let others =
            [Fault::EcscfDown, Fault::PsapDown, Fault::StoreAway, Fault::Flood(SOS), Fault::Flood(BOB)];
        let fault = if act % 2 == 0 { crash } else { others[world.draw(5) as usize] };
        faults.push((world.cluster.elapsed, fault));
        world.suffer(fault);
    }
    world.advance(2 * ACT);

    let mut connected = 0;
    for Phone { user, invite, calls_at, outcome, .. } in &world.phones {
        let story =
            format!("seed {seed}, {nodes} nodes: {user} called at {calls_at:?}: {outcome:?}; {faults:?}");
        let (code, _) = outcome.as_ref().filter(|(_, at)| *at - *calls_at < IN_TIME).expect(&story);
        assert!(code == "200" || code == "380", "{story}");
        connected += u64::from(code == "200");
        let mut taken = world
            .psaps
            .iter()
            .flat_map(Psap::invites)
            .filter(|it| it.header("Call-ID") == invite.header("Call-ID"));
        assert!(taken.all(|it| it.all("P-Asserted-Identity") == [format!("<sip:{user}>")]), "{story}");
    }
    let hung_up = world.phones.iter().filter(|phone| phone.has_hung_up).count() as u64;
    assert!(
        connected * 100 >= PHONES * 99 && hung_up == connected,
        "seed {seed}: {connected}, {hung_up}; {faults:?}"
    );
}

/// `SOSEDGE_SEEDS=100` tries more.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("SOSEDGE_SEEDS").map_or(3, |count| count.parse().unwrap())
}

#[test]
fn every_emergency_call_is_connected_or_answered_in_time_by_one_node() {
    seeds().for_each(|seed| run(seed, 1));
}

#[test]
fn every_emergency_call_is_connected_or_answered_in_time_by_a_cluster() {
    seeds().for_each(|seed| run(seed, 3));
}
