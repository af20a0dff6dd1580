//! The table of registrations at its full size.

use std::process::Command;
use std::time::SystemTime;

use super::ipsec::DPDK;
use super::*;
use crate::net::esp::Suite;
use crate::pipeline::proxy::register::of_contact;
use crate::pipeline::security::{MOST_OFFERED, Set};
use crate::pipeline::{EMERGENCY_REGISTRATIONS, Flow, News, Rank, Registered, Standing, Token};

pub(super) fn flow_of(number: u64) -> Flow {
    Flow::udp(0, phone(number).parse::<std::net::SocketAddr>().unwrap().into())
}

impl Sim {
    /// Gives the control thread a mobile network's 200 for each of these phones, as a worker would.
    pub(super) fn enrol(&mut self, numbers: std::ops::Range<u64>, rank: Rank) {
        const HOME: &str = "ims.mnc001.mcc001.3gppnetwork.org";
        let mark = if rank == Rank::Emergency { ";sos" } else { "" };
        for number in numbers {
            let (imsi, msisdn) = (format!("00101{number:010}"), format!("+1555{number:08}"));
            let contact = format!("sip:{imsi}@{}{mark}", phone(number));
            let ok = format!(
                "SIP/2.0 200 OK\r\nTo: <sip:{imsi}@{HOME}>;tag=1\r\nContact: <{contact}>;expires=600000\r\n\
                 P-Associated-URI: <sip:{msisdn}@{HOME}>, <tel:{msisdn}>, <sip:{imsi}@{HOME}>\r\n\
                 Service-Route: <sip:orig-{number:016x}@scscf07.{HOME}:6060;lr;transport=udp>\r\n\r\n"
            );
            let registration = of_contact(&self.shared.keys, contact.as_bytes());
            let token = Token { rank, registration, ..Token::path(0, flow_of(number)) };
            let mailbox = &self.shared.registrations[token.urgency() as usize];
            assert!(mailbox.post(
                Registered { token, sent: true, news: News::Accepted { under: None } },
                &[ok.as_bytes()]
            ));
            self.clock.spend(ms(1) / 20);
            self.control.step(self.now(), SystemTime::UNIX_EPOCH);
        }
    }

    /// Gives the control thread a challenge for this phone, as a worker would, and says whether it has SAs then.
    pub(super) fn offer(&mut self, flow: Flow, spi: u32, emergency: bool) -> bool {
        let mut set = Set::example(flow, Suite::Sha1Cbc, spi, self.now());
        set.emergency = emergency;
        let letter = Registered { token: Token::path(0, flow), sent: true, news: News::Challenged(set) };
        assert!(self.shared.registrations[1].post(letter, &[]));
        self.clock.spend(ms(1) / 20);
        self.control.step(self.now(), SystemTime::UNIX_EPOCH);
        self.holds(flow, spi)
    }

    fn holds(&self, flow: Flow, spi: u32) -> bool {
        self.shared.associations.at(flow, self.now()).with_spi(spi).is_some()
    }

    pub(super) fn prove(&self, flow: Flow, spi: u32) {
        let sets = self.shared.associations.at(flow, self.now());
        sets.with_spi(spi).unwrap().hear(self.now(), sets.all());
    }

    pub(super) fn registrations(&self) -> [u64; 2] {
        self.control.status().registrations.each_ref().map(|count| count.get())
    }
}

#[test]
fn a_store_that_has_lost_changes_is_refilled_no_faster_than_it_writes() {
    const PHONES: u64 = 70_000;
    let mut store = crate::store::Memory::default();
    let mut sim = Sim::start("sip.max_registrations = 70000", 1, store.shelf(), SystemTime::UNIX_EPOCH);
    sim.enrol(0..PHONES, Rank::Ordinary);
    store.sync();
    assert!(store.count("registration/1") < PHONES as usize);
    store.lose_everything();
    for _ in 0..6 {
        sim.advance(ms(1500));
        store.sync();
    }
    assert_eq!(store.count("registration/1"), PHONES as usize);
}

fn resident_bytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    1024 * kib.trim_end_matches("kB").trim().parse::<u64>().unwrap()
}

/// Other tests would spoil a figure for memory. Unless this test has its process to itself, runs it in one.
fn is_alone(test: &str) -> bool {
    const ALONE: &str = "SOSEDGE_TEST_IS_ALONE";
    if std::env::var_os(ALONE).is_some() {
        return true;
    }
    let mut alone = Command::new(std::env::current_exe().unwrap());
    let output = alone.args([test, "--nocapture"]).env(ALONE, "1").output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && said.contains("bytes each"), "{output:?}");
    println!("{said}");
    false
}

#[test]
fn a_million_registrations_take_under_1_kib_each() {
    const PHONES: u64 = 1_000_000;
    if !is_alone("a_million_registrations_take") {
        return;
    }
    let before = resident_bytes();
    let mut sim = Sim::with_workers(&format!("sip.max_registrations = {PHONES}"), 1);
    let empty = resident_bytes();
    sim.enrol(0..PHONES, Rank::Ordinary);
    let [each, whole] = [empty, before].map(|start| (resident_bytes() - start) / PHONES);
    println!("{each} bytes each, and {whole} with the tables and rings that are made at the start");
    assert_eq!(sim.registrations(), [PHONES, 0]);
    assert!(whole < 1024);
}

#[test]
fn the_sas_of_a_million_phones_take_under_400_bytes_each() {
    const PHONES: u64 = 1_000_000;
    if !is_alone("the_sas_of_a_million_phones") {
        return;
    }
    let mut sim = Sim::with_workers(&format!("{DPDK}\nsip.max_registrations = {PHONES}"), 1);
    let empty = resident_bytes();
    for flow in (0..PHONES).map(flow_of) {
        sim.offer(flow, 1000, false);
        sim.prove(flow, 1000);
    }
    let each = (resident_bytes() - empty) / PHONES;
    println!("{each} bytes each, for a phone's four SAs");
    assert!(each < 400 && sim.shared.associations.len() as u64 == PHONES);
}

#[test]
fn challenges_that_nobody_answers_push_out_only_their_like() {
    let mut sim = Sim::with_workers(DPDK, 1);
    let [proven, emergency, waiting] = [0, 1, 2].map(flow_of);
    assert!(
        sim.offer(proven, 1000, false) && sim.offer(emergency, 1000, true) && sim.offer(waiting, 1000, false)
    );
    sim.prove(proven, 1000);
    for flow in [proven, emergency] {
        assert!((1..200).all(|number| sim.offer(flow, 1000 + 2 * number, false)));
        assert_eq!(sim.shared.associations.at(flow, sim.now()).all().count(), 64);
    }
    assert!((3..MOST_OFFERED as u64 + 1000).all(|number| sim.offer(flow_of(number), 1000, false)));
    assert_eq!([proven, emergency, waiting].map(|flow| sim.holds(flow, 1000)), [true, true, false]);
    assert_eq!(sim.shared.associations.len(), MOST_OFFERED + 2);
}

#[test]
fn a_change_to_one_registration_replaces_one_small_bucket() {
    let mut sim = Sim::with_workers("sip.max_registrations = 50000", 1);
    sim.enrol(0..50_000, Rank::Ordinary);
    let places = |sim: &Sim| {
        let buckets = (0..sim.shared.bindings.len()).map(|place| sim.shared.bindings.load(place));
        buckets.map(|view| (view.all().as_ptr(), view.all().len())).collect::<Vec<_>>()
    };
    let before = places(&sim);
    sim.enrol(7..8, Rank::Ordinary);
    assert_eq!(before.iter().zip(places(&sim)).filter(|(old, new)| *old != new).count(), 1);
    assert!(before.iter().all(|(_, len)| *len < 16));
}

#[test]
fn in_a_full_table_every_phone_keeps_its_identity() {
    const PHONES: u64 = 50_000;
    let mut sim = Sim::new(&format!("sip.max_registrations = {PHONES}\npcscf.unregistered = 'reject'"));
    sim.enrol(0..PHONES, Rank::Ordinary);
    let standing = |number| sim.shared.standing(sim.shared.keys.flow(flow_of(number)), sim.now());
    let crowded_out: Vec<_> =
        (0..PHONES).filter(|number| standing(*number) != Some(Standing::Registered)).map(phone).collect();
    assert!((1..50).contains(&crowded_out.len()));
    for source in crowded_out {
        assert_eq!(sim.pass(&source, &Sip::invite(BOB, &source), CORE).all("P-Asserted-Identity").len(), 1);
    }
}

#[test]
fn a_new_emergency_registration_takes_the_place_of_the_one_longest_unused() {
    let (mut sim, full) = (Sim::new("emergency.anonymous = 'reject'"), EMERGENCY_REGISTRATIONS as u64);
    sim.enrol(0..full, Rank::Emergency);
    sim.call(&phone(0), SOS, ECSCF);
    sim.enrol(full..full + 1, Rank::Emergency);
    assert_eq!(sim.registrations(), [0, full]);
    for kept in [0, 2, full] {
        sim.call(&phone(kept), SOS, ECSCF);
    }
    assert_eq!(sim.refusal(&phone(1), &Sip::invite(SOS, &phone(1))), "380");
}
