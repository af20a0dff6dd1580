//! A bug that one message trips costs that message.

use super::*;

fn deadly(message: &Sip, stage: &str) -> Sip {
    message.with_body(&format!("panic in {stage}"))
}

#[test]
fn the_rest_of_a_burst_gets_past_a_message_that_panics() {
    for stage in ["the glance", "triage", "the proxy"] {
        let mut sim = Sim::with_workers("", 1);
        let invite = || Sip::invite(SOS, PHONE);
        for message in [invite(), deadly(&invite(), stage), invite()] {
            sim.inject(PHONE.parse().unwrap(), message.bytes);
        }
        sim.advance(ms(4));
        assert_eq!(sim.seen(ECSCF), ["INVITE"; 2], "{stage}");
        assert_eq!(sim.drops(), [(DropReason::Panic, 1)], "{stage}");
    }
}

#[test]
fn a_flood_of_them_uses_up_no_room_and_stops_no_emergency_call() {
    // The flood is several times what a worker can hold.
    for (stage, keys) in [("the proxy", ""), ("shedding", "core.max_rate = 100")] {
        let mut sim = Sim::with_workers(keys, 1);
        let request = Sip::invite(BOB, "10.0.0.0:5060").set("Call-ID", NUMBER);
        sim.start_flood(&deadly(&request, stage), 100_000, 1000);
        sim.advance(ms(1000));
        sim.run_whole_emergency_calls(PHONE);
        let hit = if keys.is_empty() { DropReason::Panic } else { DropReason::Shed };
        assert!(sim.dropped(hit) > 90_000, "{stage}: {:?}", sim.drops());
        assert_eq!(sim.dropped(DropReason::TooLarge), 0, "{stage}");
    }
}
