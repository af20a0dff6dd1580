//! Nodes that share an address.

use super::*;
use crate::pipeline::Flow;

const ANYCAST: &str = "198.51.100.1:5060";

fn node(addresses: &str, more: &str) -> Sim {
    Sim::new(&format!("port = [{{ addresses = [{addresses}], anycast = ['198.51.100.1'] }}]\n{more}"))
}

#[test]
fn a_call_names_only_the_anycast_address_so_a_node_with_other_addresses_carries_it_on() {
    let mut first = node("'198.18.0.1/24'", "");
    let register = first.pass(PHONE, &Sip::register(ALICE, PHONE), CORE);
    let (invite, ok) = first.call(PHONE, SOS, ECSCF);
    for value in [register.header("Path"), invite.header("Via"), invite.header("Record-Route")] {
        assert!(value.contains(ANYCAST), "{value}");
    }
    assert_eq!(invite.all("Record-Route").len(), 1);

    let mut second = node("'10.0.0.9/24', '198.18.0.9/24'", "");
    let to_phone = second.transact(ECSCF, &invite.callee_sends("BYE", ECSCF), PHONE);
    let to_ecscf = second.transact(PHONE, &ok.caller_sends("BYE", PHONE), ECSCF);
    assert_eq!([invite.from, ok.from, to_phone.from, to_ecscf.from], [ANYCAST.parse().ok(); 4]);
}

#[test]
fn a_phone_that_asks_one_node_is_answered_by_that_node() {
    let mut sim = node("'198.18.0.1/24'", "");
    let phone: std::net::SocketAddr = PHONE.parse().unwrap();
    sim.inject_on(Flow::udp(1, phone.into()), Sip::invite(SOS, PHONE).bytes);
    sim.advance(ms(4));
    let invite = sim.one(ECSCF);
    let ok = sim.pass(ECSCF, &invite.respond(200), PHONE);
    assert_eq!([invite.from, ok.from], [ANYCAST, "198.18.0.1:5060"].map(|it| it.parse().ok()));
}

#[test]
fn probes_leave_from_the_nodes_own_address_on_the_peers_link() {
    let mut sim = node("'10.0.0.1/24', '198.18.0.1/24'", "sip.probe_interval = 1");
    sim.advance(ms(1100));
    let probe = sim.one(ECSCF);
    assert_eq!(probe.from, "198.18.0.1:5060".parse().ok());
    assert!(probe.header("Via").starts_with("SIP/2.0/UDP 198.18.0.1:5060;"), "{probe:?}");
}

#[test]
fn while_a_node_is_unheard_an_ecscf_that_answers_probes_may_be_ringing() {
    let keys = "sip.probe_interval = 1\ncluster.nodes = { 0 = '10.9.0.1', 1 = '10.9.0.2' }";
    for (living, answers_probes, redirects) in [(0, true, 0), (0, false, 1), (1 << 1, true, 1)] {
        let mut sim = node("'198.18.0.1/24'", keys);
        sim.shared.nodes.set_living(living);
        for ecscf in [ECSCF, ECSCF_2] {
            sim.answer_at(ecscf, move |it| {
                Vec::from_iter((answers_probes && it.kind() == "OPTIONS").then(|| it.respond(200)))
            });
        }
        sim.advance(ms(2000));
        sim.inject(PHONE.parse().unwrap(), Sip::invite(SOS, PHONE).bytes);
        sim.advance(ms(4600));
        let mut count = || sim.take(PHONE).iter().filter(|it| it.kind() == "380").count().min(1);
        assert_eq!(count(), redirects, "{living} {answers_probes}");
        sim.advance(ms(30_000));
        assert_eq!(sim.records()[0]["outcome"], ["unknown", "failed"][redirects]);
    }
}
