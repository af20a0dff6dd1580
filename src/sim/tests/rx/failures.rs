//! PCRFs that are dead, frozen, garbled or unwilling.

use super::*;

#[test]
fn no_sickness_delays_a_call_or_leaves_a_session_behind() {
    let (mut plain, _) = start("");
    let delay = |sim: &mut Sim| {
        let start = sim.now();
        let (invite, ok) = sim.talk();
        (invite.at - start, ok)
    };
    let usual = delay(&mut plain).0;
    for mood in
        [Mood::Dead, Mood::Frozen, Mood::Garbled, Mood::Deaf, Mood::Refusing(5065), Mood::Refusing(3004)]
    {
        let (mut sim, [pcrf, _]) = start(ONE);
        let (_, ended_meanwhile) = sim.talk();
        let (_, outlasting) = sim.talk();
        pcrf.becomes(mood);
        for _ in 0..3 {
            let (delay, ok) = delay(&mut sim);
            assert!(delay <= usual, "{mood:?}: {delay:?} against {usual:?}");
            sim.hang_up(&ok);
            sim.advance(ms(2500));
        }
        sim.hang_up(&ended_meanwhile);
        let (_, begun_meanwhile) = sim.talk();
        pcrf.becomes(Mood::Well);
        sim.advance(ms(25_000));
        let live = if mood == Mood::Refusing(5065) { 1 } else { 2 };
        assert_eq!((pcrf.sessions().len(), sim.rx_sessions()), (live, [2, 0]), "{mood:?}");
        sim.hang_up(&outlasting);
        sim.hang_up(&begun_meanwhile);
        assert_eq!((pcrf.sessions().len(), sim.rx_sessions()), (0, [0, 0]), "{mood:?}");
    }
}

#[test]
fn calls_move_to_the_second_pcrf_and_the_first_is_tidied_when_it_is_back() {
    for (mood, within) in [(Mood::Dead, 300), (Mood::Garbled, 300), (Mood::Frozen, 3300)] {
        let (mut sim, [first, second]) = start(TWO);
        sim.talk();
        first.becomes(mood);
        sim.talk();
        sim.advance(ms(within));
        assert_eq!(second.sessions().len(), 2, "{mood:?}");
        first.becomes(Mood::Well);
        sim.advance(ms(10_000));
        assert_eq!(
            (first.sessions().len(), second.sessions().len(), sim.rx_sessions()),
            (0, 2, [2, 0]),
            "{mood:?}"
        );
        sim.talk();
        assert_eq!(first.sessions().len(), 1, "{mood:?}");
    }
}

#[test]
fn a_refusal_is_taken_to_each_pcrf_once() {
    let (mut sim, pcrfs) = start(TWO);
    pcrfs.iter().for_each(|pcrf| pcrf.becomes(Mood::Refusing(5065)));
    sim.call(PHONE, SOS, ECSCF);
    sim.advance(ms(20_000));
    assert_eq!((pcrfs.map(|pcrf| pcrf.take(AA).len()), sim.events(Event::Refused)), ([1, 1], 2));
}

#[test]
fn the_watchdog_finds_a_frozen_pcrf_without_a_call() {
    let (mut sim, [pcrf, _]) = start(ONE);
    let up = |sim: &Sim| sim.control.status().rx.pcrfs[0].get();
    sim.advance(ms(30_100));
    assert_eq!(
        (pcrf.take(CAPABILITIES_EXCHANGE).len(), pcrf.take(DEVICE_WATCHDOG).len(), up(&sim)),
        (1, 1, 1)
    );
    pcrf.becomes(Mood::Frozen);
    sim.advance(ms(32_000));
    assert_eq!(up(&sim), 0);
    sim.talk();
    assert_eq!(sim.events(Event::Unreachable), 1);
}

#[test]
fn a_pcrf_that_does_not_want_us_is_left_alone_for_a_while() {
    let (mut sim, [pcrf, _]) = start(ONE);
    pcrf.state().ask(DISCONNECT_PEER, "", Writer::default().number(DISCONNECT_CAUSE, 2));
    sim.advance(ms(29_000));
    assert_eq!(pcrf.state().connections, 1);
    sim.advance(ms(1100));
    assert_eq!(pcrf.state().connections, 2);
}
