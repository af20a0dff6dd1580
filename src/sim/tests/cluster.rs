//! What outlasts a node, and what finds its way from one node to another.

use std::time::SystemTime;

use super::ipsec::DPDK;
use super::*;
use crate::net::esp::Suite;
use crate::pipeline::security::{Role, Set, spi_of};
use crate::pipeline::{Content, Flow, News, Parcel, Registered, Token, Urgency};
use crate::sim::cluster::Cluster;
use crate::sip::Transport;
use crate::store::Memory;

const ASSERTED: [&str; 2] = ["<sip:alice@ims.example.net>", "<tel:+15550100>"];

fn flow(transport: Transport, address: &str) -> Flow {
    Flow { listener: 0, transport, remote: address.parse::<std::net::SocketAddr>().unwrap().into() }
}

impl Cluster {
    /// The messages that have reached an address, each with the node that sent it.
    fn take(&mut self, at: &str) -> Vec<(usize, Sip)> {
        let taken = self.sent.extract_if(.., |(_, to, _)| to.to_string() == at);
        taken.map(|(node, _, message)| (node, message)).collect()
    }

    #[track_caller]
    fn one(&mut self, at: &str) -> (usize, Sip) {
        self.advance(ms(6));
        let [one] =
            self.take(at).try_into().unwrap_or_else(|all| panic!("at {at}: {all:#?}; {:#?}", self.sent));
        one
    }

    /// Has a message reach a node, and gives the one that it causes at `to`.
    #[track_caller]
    fn pass(&mut self, node: usize, from: &str, message: &Sip, to: &str) -> (usize, Sip) {
        self.inject(node, from.parse().unwrap(), message);
        self.one(to)
    }

    /// At node 0, with the core's answer at `other`. Gives the REGISTER as the core got it.
    fn register_alice(&mut self, other: usize, expires: &str) -> Sip {
        let request = Sip::register(ALICE, PHONE).with(&format!("Expires: {expires}"));
        let (_, register) = self.pass(0, PHONE, &request, CORE);
        let ok = register.respond(200).with(&format!("P-Associated-URI: {}", ASSERTED.join(",")));
        assert_eq!(self.pass(other, CORE, &ok, PHONE).0, 0);
        self.advance(ms(30));
        register
    }

    fn restart(&mut self, node: usize) {
        self.kill(node);
        self.advance(ms(100));
        self.start(node);
        self.advance(ms(30));
    }

    /// Whom a node vouches for in an emergency call.
    fn asserted(&mut self, node: usize) -> Vec<String> {
        let (_, invite) = self.pass(node, PHONE, &Sip::invite(SOS, PHONE), ECSCF);
        self.pass(node, ECSCF, &invite.respond(486), PHONE);
        invite.all("P-Asserted-Identity").into_iter().map(String::from).collect()
    }
}

#[test]
fn a_registration_outlasts_a_crash_until_it_is_removed_or_expires() {
    let mut cluster = Cluster::new("", 1);
    for ends_by_itself in [false, true] {
        cluster.register_alice(0, "600");
        cluster.restart(0);
        assert_eq!(cluster.asserted(0), ASSERTED);
        if ends_by_itself {
            cluster.kill(0);
            cluster.elapsed += ms(601_000);
        } else {
            cluster.register_alice(0, "0");
        }
        cluster.restart(0);
        assert_eq!(cluster.asserted(0), NOTHING);
    }
}

#[test]
fn every_node_knows_a_registration_and_one_from_an_outage_afterwards() {
    let mut cluster = Cluster::new("", 3);
    cluster.store_is_away = true;
    cluster.register_alice(2, "600");
    assert_eq!([0, 1].map(|node| cluster.asserted(node).len()), [2, 0]);
    cluster.store_is_away = false;
    cluster.advance(ms(30));
    assert_eq!([cluster.asserted(1), cluster.asserted(2)], [ASSERTED; 2]);
    cluster.register_alice(1, "0");
    assert_eq!(cluster.asserted(2), NOTHING);
}

#[test]
fn a_380_repeats_the_path_on_any_node_and_after_a_rotation() {
    let mut cluster = Cluster::new("emergency.unmarked = 'redirect'", 2);
    let register = cluster.register_alice(0, "600");
    let rotated = crate::pipeline::Keys::new([1; 16], (1, [3; 16]), &[(0, [2; 16])]);
    assert!(cluster.node(1).shared.keys.rotate_to(&rotated));
    let (_, redirect) = cluster.pass(1, PHONE, &Sip::invite("tel:112", PHONE), PHONE);
    assert_eq!(redirect.header("P-Asserted-Identity"), register.header("Path"));
}

#[test]
fn a_failure_at_the_wrong_node_leads_to_the_next_ecscf_and_a_bye_outlasts_the_owner() {
    let mut cluster = Cluster::new("", 3);
    let (_, first) = cluster.pass(1, PHONE, &Sip::invite(SOS, PHONE), ECSCF);
    let (node, second) = cluster.pass(0, ECSCF, &first.respond(503), ECSCF_2);
    assert_eq!((node, cluster.one(ECSCF).1.kind()), (1, "ACK"));
    let (_, ok) = cluster.pass(2, ECSCF_2, &second.respond(200), PHONE);
    assert_eq!(cluster.pass(0, PHONE, &ok.caller_sends("ACK", PHONE), ECSCF_2).0, 1);
    assert_eq!(cluster.node(1).records()[0]["outcome"], "answered");

    cluster.advance(ms(30));
    cluster.kill(1);
    cluster.advance(ms(700));
    cluster.pass(0, PHONE, &ok.caller_sends("INFO", PHONE).without("Route"), ECSCF_2);
    let (heir, bye) = cluster.pass(0, ECSCF_2, &second.callee_sends("BYE", ECSCF_2), PHONE);
    assert_eq!((heir, cluster.pass(0, PHONE, &bye.respond(200), ECSCF_2).1.kind()), (2, "200"));
    cluster.advance(ms(30));
    assert_eq!(cluster.store.count("call/1"), 0);
}

#[test]
fn a_cancel_and_a_callback_find_their_way_after_a_crash() {
    let (mut cluster, sent) = (Cluster::new("", 1), Sip::invite(SOS, PHONE));
    let register = cluster.register_alice(0, "600");
    let (_, first) = cluster.pass(0, PHONE, &sent, ECSCF);
    let (_, second) = cluster.pass(0, ECSCF, &first.respond(503), ECSCF_2);
    cluster.pass(0, ECSCF_2, &second.respond(180), PHONE);
    cluster.advance(ms(30));
    cluster.restart(0);
    assert_eq!(cluster.pass(0, PHONE, &sent.cancel(), ECSCF_2).1.branch(), second.branch());
    let callback =
        Sip::invite("sip:alice@192.0.2.10", CORE).with(&format!("Route: {}", register.header("Path")));
    cluster.pass(0, CORE, &callback, PHONE);
    assert_eq!(cluster.node(0).forwarded(Class::Priority), 1);
}

#[test]
fn a_caller_who_has_had_our_100_is_not_left_waiting_by_a_crash() {
    for nodes in [1, 3] {
        let mut cluster = Cluster::new("", nodes);
        let (_, first) = cluster.pass(0, PHONE, &Sip::invite(SOS, PHONE), ECSCF);
        while cluster.take(PHONE).is_empty() {
            cluster.advance(ms(1));
        }
        if nodes == 1 {
            cluster.restart(0)
        } else {
            cluster.kill(0)
        }
        cluster.advance(ms(2400));
        assert_eq!(cluster.take(ECSCF)[0].1.branch(), first.branch());
        let (node, second) = cluster.take(ECSCF_2).remove(0);
        cluster.take(PHONE);
        assert_eq!(cluster.pass(nodes - 1, ECSCF_2, &second.respond(200), PHONE).0, node);
        assert_eq!(cluster.node(node).records()[0]["attempts"][1]["result"], "200");
    }
}

#[test]
fn without_the_store_a_caller_gets_no_100_and_so_keeps_trying() {
    let (mut cluster, sent) = (Cluster::new("", 2), Sip::invite(SOS, PHONE));
    cluster.store_is_away = true;
    let (_, first) = cluster.pass(0, PHONE, &sent, ECSCF);
    cluster.advance(ms(400));
    cluster.pass(0, PHONE, &sent, ECSCF);
    assert!(cluster.take(PHONE).is_empty());
    assert_eq!(cluster.pass(0, ECSCF, &first.respond(100), PHONE).1.kind(), "100");
}

#[test]
fn an_heir_gives_way_to_an_owner_that_lives_after_all() {
    let mut cluster = Cluster::new("", 2);
    let (_, first) = cluster.pass(0, PHONE, &Sip::invite(SOS, PHONE), ECSCF);
    cluster.advance(ms(100));
    let heir = cluster.node(1);
    heir.shared.nodes.set_living(0);
    heir.advance(ms(25));
    assert_eq!(heir.one(ECSCF).branch(), first.branch());
    cluster.advance(ms(50));
    cluster.take(PHONE);
    cluster.pass(0, ECSCF, &first.respond(180), PHONE);
    cluster.advance(ms(6000));
    assert!(cluster.take(PHONE).is_empty() && cluster.take(ECSCF_2).is_empty());
}

#[test]
fn a_node_that_starts_alone_asks_for_an_epoch_beyond_the_dead_ones() {
    let mut cluster = Cluster::new("", 2);
    cluster.node(1).shared.associations.lease.grant(40);
    cluster.advance(ms(30));
    [0, 1].into_iter().for_each(|node| cluster.kill(node));
    cluster.start(0);
    assert_eq!(cluster.node(0).shared.associations.lease.wanted(), Some(41));
}

#[test]
fn a_call_reaches_a_connection_at_another_node() {
    let (mut cluster, connection) = (Cluster::new("", 3), flow(Transport::Tcp, PHONE));
    cluster.node(1).inject_on(connection, Sip::register(ALICE, PHONE).bytes);
    let (_, register) = cluster.one(CORE);
    assert_eq!(cluster.pass(0, CORE, &register.respond(200), PHONE).0, 1);

    let call = Sip::invite("sip:alice@192.0.2.10", CORE).with(&format!("Route: {}", register.header("Path")));
    let (node, invite) = cluster.pass(2, CORE, &call, PHONE);
    cluster.node(1).inject_on(connection, invite.respond(200).bytes);
    let (_, ok) = cluster.one(CORE);
    assert_eq!([node, cluster.pass(0, CORE, &ok.caller_sends("BYE", CORE), PHONE).0], [1, 1]);
}

#[test]
fn sas_outlast_their_node_and_whoever_sends_next_has_higher_numbers() {
    let (mut cluster, spi) = (Cluster::new(DPDK, 3), spi_of(0, 0x1234_5600));
    let phone = flow(Transport::ProtectedUdp, "192.0.2.10:6000");
    let sim = cluster.node(0);
    let mut set = Set::example(phone, Suite::Gcm, spi, sim.now());
    set.born = sim.shared.associations.lease.epoch();
    let (keys, token) = (set.keys.export(), Token { registration: 2, ..Token::path(0, phone) });
    for news in [News::Challenged(set), News::Accepted { under: Some(spi) }] {
        let ok = format!("SIP/2.0 200 OK\r\nTo: <sip:{ALICE}>\r\n\r\n");
        assert!(sim.shared.registrations[1].post(Registered { token, sent: true, news }, &[ok.as_bytes()]));
        sim.advance(ms(2));
        let sets = sim.shared.associations.at(phone, sim.now());
        sets.with_spi(spi).unwrap().hear(sim.now(), sets.all());
        sets.with_spi(spi).unwrap().window(Role::Server).accept(5);
    }
    cluster.advance(ms(30));

    let mut numbers = Vec::new();
    for (sender, dies) in [(0, true), (1, false), (0, true), (1, false)] {
        if !dies {
            cluster.advance(ms(700));
        }
        let request = Sip::request("MESSAGE", "sip:alice@192.0.2.10:6000", CORE);
        assert_eq!(cluster.pass(2, CORE, &request, "192.0.2.10:6000").0, sender);
        let sim = cluster.node(sender);
        let sets = sim.shared.associations.at(phone, sim.now());
        let set = sets.for_sending().unwrap();
        assert_eq!(set.keys.export(), keys);
        assert_eq!([5, 6].map(|number| set.window(Role::Server).is_fresh(number)), [false, true]);
        numbers.push(set.next_header(Role::Client, &sim.shared.associations.lease).unwrap().sequence);
        if dies {
            cluster.kill(0)
        } else {
            cluster.start(0)
        }
        cluster.advance(ms(310));
    }
    assert!(numbers[0] == 1 && numbers.is_sorted_by(|one, next| one < next), "{numbers:?}");
}

#[test]
fn version_1_of_each_kind_stays_readable() {
    let (mut store, name) = (Memory::default(), 0x4000_0002u64.to_be_bytes());
    let key =
        |end: u8| [&[end, 0x13, 0xc4][..], &flow(Transport::Udp, PHONE).remote.ip.octets(), &name].concat();
    let binding = r#"{"identities":["tel:+1"],"service_route":"","roamer":false,"is_direct":true,"path_key":0,"used":0}"#;
    store.insert("registration/1", &key(0), binding, 600);
    store.insert("emergency-registration/1", &key(0), binding, 600);
    store.insert("callback/1", &name, "null", 600);
    let set = format!(
        r#"{{"alg":"null","ealg":"aes-gcm","phone":[[300,1],[301,2]],"edge":[[1073741825,3],[1073741826,4]],
            "offer":1,"owner":2,"keys":{:?},"emergency":false,"is_old":false,"born":1,"received":[0,0]}}"#,
        [[7; 16]; 2]
    );
    store.insert("sa/1", &key(3 << 5), &set, 600);
    let call = r#"{"node":0,"transaction":9,"is_test":false,"tried":[["udp","198.18.0.4:5080"]],"unanswered":{
        "arrived":0,"access":[0,"udp","192.0.2.10:5060"],"core":[0,"udp","198.18.0.4:5080"],"known":true,"rule":null,
        "dialled":"tel:112","text":"INVITE urn:service:sos SIP/2.0\r\nCall-ID: a\r\n\r\n","hop_headers":{"start":32,"end":32}}}"#;
    store.insert("call/1", &name, call, 3600);

    let mut sim = Sim::start(DPDK, 1, store.shelf(), SystemTime::UNIX_EPOCH);
    sim.shared.associations.lease.grant(2);
    sim.shared.associations.lease.trust_below(2);
    store.sync();
    sim.advance(ms(4));
    assert_eq!(sim.one(ECSCF_2).header("Call-ID"), "a");
    assert_eq!(sim.control.status().registrations.each_ref().map(|count| count.get()), [1, 1]);
    assert!(sim.shared.callbacks.get(0x4000_0002, sim.now()).is_some() && sim.shared.associations.len() == 1);
    assert_eq!(sim.pass(PHONE, &Sip::invite(SOS, PHONE), ECSCF).header("P-Asserted-Identity"), "<tel:+1>");
}

#[test]
fn ten_times_the_parcels_leave_room_for_emergencies_and_the_rest_is_handled_here() {
    let mut cluster = Cluster::new("", 2);
    let (_, invite) = cluster.pass(0, PHONE, &Sip::invite(SOS, PHONE), ECSCF);
    let sim = cluster.node(1);
    let parcel = |urgency| Parcel { content: Content::FromCore, flow: flow(Transport::Udp, CORE), urgency };
    assert!(!sim.shared.nodes.pass(0, parcel(Urgency::Emergency), &vec![0; 654_000]));
    let taken = |put: &dyn Fn(Parcel) -> bool| {
        [Urgency::Ordinary, Urgency::Emergency]
            .map(|urgency| (0..10_240).filter(|_| put(parcel(urgency))).count())
    };
    assert_eq!(taken(&|parcel| sim.shared.nodes.pass(0, parcel, b"x")), [528, 496]);
    assert_eq!(taken(&|parcel| sim.shared.take_parcel(parcel, b"x")), [528, 496]);
    sim.advance(ms(50));
    sim.take(PHONE);
    assert_eq!(sim.pass(ECSCF, &invite.respond(200), PHONE).kind(), "200");
}

#[test]
fn of_ten_times_the_unanswered_requests_an_heir_keeps_8_mib() {
    let (mut store, padding) = (Memory::default(), "x".repeat(60_000));
    for call in 0..1400u64 {
        let row = format!(
            r#"{{"node":1,"transaction":{call},"is_test":false,"tried":[["udp","{ECSCF}"]],"unanswered":{{"arrived":0,
            "access":[0,"udp","{PHONE}"],"core":[0,"udp","{ECSCF}"],"known":false,"rule":null,"dialled":"",
            "text":"INVITE urn:service:sos SIP/2.0\r\n\r\n{padding}","hop_headers":{{"start":32,"end":32}}}}}}"#
        );
        store.insert("call/1", &call.to_be_bytes(), &row, 300);
    }
    let keys = "cluster.nodes = { 0 = '10.9.0.1', 1 = '10.9.0.2' }";
    let mut sim = Sim::start(keys, 1, store.shelf(), SystemTime::UNIX_EPOCH);
    store.sync();
    sim.advance(ms(4));
    [2, 0].into_iter().for_each(|living| sim.shared.nodes.set_living(living));
    sim.shared.nodes.set_serving(true);
    sim.advance(ms(30));
    let status = sim.control.status();
    assert_eq!([status.calls_supervised.get(), status.calls_unsupervised.get()], [(8 << 20) / 60_034, 0]);
}
