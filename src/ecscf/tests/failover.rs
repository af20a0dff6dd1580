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
