//! Copies of traffic: a listener may lose some, and no caller may notice.

use super::*;
use crate::pipeline::Urgency;
use crate::pipeline::tap::{Filter, Way};
use crate::telemetry::Outlet;

impl Sim {
    pub(super) fn copies(&self, outlet: Outlet) -> Vec<(Way, Sip)> {
        let take = || self.shared.tap.take(outlet, |sighting, bytes| (sighting.way, Sip::of(bytes)));
        std::iter::from_fn(take).collect()
    }
}

#[test]
fn a_message_comes_before_what_it_caused_and_a_closed_tap_shows_nothing() {
    let mut sim = Sim::new("");
    sim.shared.tap.open(Outlet::Capture, Filter::default());
    let invite = Sip::invite(SOS, PHONE);
    let forwarded = sim.pass(PHONE, &invite, ECSCF);
    let [(first, received), (second, sent)] = &sim.copies(Outlet::Capture)[..] else {
        panic!("not two copies")
    };
    assert_eq!(
        (*first, received.text()),
        (Way::In { class: Some(Class::EmergencyNew), dropped: None }, invite.text())
    );
    assert_eq!((*second, sent.text()), (Way::Out(Urgency::Emergency), forwarded.text()));

    sim.shared.tap.close(Outlet::Capture);
    sim.pass(ECSCF, &forwarded.respond(200), PHONE);
    assert_eq!(Outlet::ALL.map(|outlet| sim.copies(outlet).len()), [0, 0]);
}

#[test]
fn listeners_that_never_read_cost_no_call_and_a_flood_leaves_them_room_for_emergencies() {
    let mut sim = Sim::with_workers("core.max_rate = 5000", 1);
    sim.shared.tap.open(Outlet::Capture, Filter::default());
    sim.shared.tap.open(Outlet::Hep, Filter { emergency: true, ..Filter::default() });
    sim.start_flood(&flood_of("INVITE", BOB), 300_000, 4096);
    sim.advance(ms(200));
    sim.run_whole_emergency_calls(PHONE);

    let [captured, mirrored] = Outlet::ALL.map(|outlet| sim.copies(outlet));
    let is_urgent = |(way, _): &&(Way, Sip)| match way {
        Way::In { class, .. } => class.is_some_and(Class::is_emergency),
        Way::Out(urgency) => *urgency == Urgency::Emergency,
    };
    let urgent = [&captured, &mirrored].map(|copies| copies.iter().filter(is_urgent).count());
    assert!(mirrored.len() >= 60 && urgent == [mirrored.len(); 2], "{urgent:?}");
    let missed = sim.counters.tap_missed.each_ref().map(|counter| counter.get());
    assert!(missed[0] > 50_000 && missed[1] == 0, "{missed:?}");

    sim.advance(ms(50));
    let shed = Way::In { class: Some(Class::Unknown), dropped: Some(DropReason::Shed) };
    assert!(sim.copies(Outlet::Capture).iter().any(|(way, _)| *way == shed));
    assert!(sim.counters.ring_fill[Class::Unknown as usize].get() > 90);
}
