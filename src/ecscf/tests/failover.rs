//! PSAPs that fail in the middle of taking a call.

use super::*;

#[test]
fn a_psap_that_rings_and_then_fails_gives_the_call_back_to_those_that_it_beat() {
    let mut sim: Sim = Sim::start("", &[NORTH]);
    sim.send(EDGE, &invite("a"));
    sim.advance(1100);
    sim.reply(DEFAULT, 100);
    let sent = sim.reply(NORTH, 180);
    sim.send(NORTH, &response(&sent, NORTH, 183));
    assert_eq!(sim.seen(DEFAULT), ["CANCEL"]);
    sim.send(NORTH, &response(&sent, NORTH, 486));
    let again = sim.reply(DEFAULT, 180);
    sim.send(DEFAULT, &response(&again, DEFAULT, 486));
    assert_eq!(sim.seen(EDGE), ["100", "180", "183", "180", "486"]);
}

#[test]
fn a_connection_that_turns_out_to_be_dead_does_not_cost_a_psap_its_call() {
    let mut sim: Sim = Sim::start("", &[&format!("{NORTH};transport=tcp")]);
    sim.send(EDGE, &invite("a"));
    let (flow, _) = sim.world.sent.pop().unwrap();
    sim.act(|role, cx| role.on_unreachable(cx, &[flow]));
    sim.advance(900);
    sim.reply(NORTH, 200);
    assert_eq!([sim.seen(EDGE), sim.seen(DEFAULT)].concat(), ["100", "200"]);
}

#[test]
fn psaps_that_only_say_100_leave_the_default_psap_its_time() {
    let stuck: Vec<String> = (1..=8).map(|host| format!("203.0.114.{host}:5060")).collect();
    let mut sim: Sim = Sim::start("", &stuck.iter().map(String::as_str).collect::<Vec<_>>());
    sim.send(EDGE, &invite("a"));
    for _ in 0..240 {
        for psap in &stuck {
            sim.all(psap).iter().for_each(|sent| sim.send(psap, &response(sent, psap, 100)));
        }
        sim.advance(10);
    }
    sim.last(DEFAULT, "INVITE");
}

#[test]
fn an_ecall_goes_on_if_the_psap_that_refuses_it_could_not_read_the_data() {
    let mut sim: Sim = Sim::start("", &[NORTH]);
    sim.send(EDGE, &request("INVITE", "urn:service:sos.ecall.automatic", "a"));
    let refusal = response(&sim.last(NORTH, "INVITE"), NORTH, 486);
    let block = "<EmergencyCallData.Control><ack ref='1' received='false'/></EmergencyCallData.Control>";
    sim.send(NORTH, &with_parts(&refusal, &[("application/EmergencyCallData.Control+xml", block)]));
    sim.last(DEFAULT, "INVITE");
}

#[test]
fn psaps_that_ring_and_close_their_connections_do_not_pass_a_call_between_them_for_ever() {
    let psaps = [NORTH, SOUTH].map(|psap| format!("{psap};transport=tcp"));
    let mut sim: Sim = Sim::start("", &[&psaps[0], &psaps[1]]);
    sim.send(EDGE, &invite("a"));
    for _ in 0..4 {
        let (flow, sent) = sim.world.sent.iter().rfind(|(_, it)| it.starts_with("INVITE")).unwrap().clone();
        sim.send_on(flow, &response(&sent, NORTH, 180));
        sim.act(|role, cx| role.on_unreachable(cx, &[flow]));
    }
    sim.last(DEFAULT, "INVITE");
}

#[test]
fn a_request_that_trips_a_bug_costs_no_other_call() {
    let mut sim: Sim = Sim::start("", &[NORTH]);
    sim.send(EDGE, &invite("a"));
    let deadly = invite("b").replace("Content-Length: 0", "Content-Length: 16") + "panic in sending";
    sim.send(EDGE, &deadly);
    assert_eq!(sim.stats.lost(Loss::Panic), 1);
    sim.reply(NORTH, 200);
    assert_eq!(values(&sim.last(EDGE, "200"), "Call-ID"), ["a"]);
}
