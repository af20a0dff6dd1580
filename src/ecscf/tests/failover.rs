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
