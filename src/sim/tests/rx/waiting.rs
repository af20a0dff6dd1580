//! The network's location and identities, and `rx.wait_ms` (TS 23.167 H.3, H.4).

use super::*;

const CELL: &str = "3GPP-E-UTRAN;utran-cell-id-3gpp=0010100A1001B20C;network-provided";
const IDENTITIES: [&str; 2] = ["<sip:001010123456789@ims.mnc001.mcc001.3gppnetwork.org>", "<tel:+15550123>"];

fn patient() -> (Sim, Pcrf) {
    let (sim, [pcrf, _]) = start(&format!("{ONE}rx.wait_ms = 100"));
    (sim, pcrf)
}

impl Sim {
    /// Lets a call be refused. Gives its INVITE as it arrived, and the milliseconds for which it was held.
    fn held(&mut self, invite: &Sip) -> (Sip, u128) {
        let start = self.now();
        self.send(PHONE, invite);
        self.advance(ms(110));
        let arrived = self.one(ECSCF);
        self.send(ECSCF, &arrived.respond(486));
        self.take(PHONE);
        let delay = (arrived.at - start).as_millis();
        (arrived, delay)
    }

    fn delay(&mut self) -> u128 {
        self.held(&Sip::invite(SOS, PHONE)).1
    }
}

#[test]
fn a_caller_without_credentials_gets_the_networks_location_and_identities() {
    let (mut sim, _pcrf) = patient();
    let sent =
        Sip::invite(SOS, PHONE).with("P-Preferred-Identity: <tel:+1999>").with("P-Access-Network-Info: ADSL");
    let (invite, delay) = sim.held(&sent.with_sdp(OFFER));
    assert!(delay < 10, "{delay}");
    assert_eq!(invite.all("P-Access-Network-Info"), ["ADSL", CELL]);
    assert_eq!(invite.all("P-Asserted-Identity"), IDENTITIES);
    assert_eq!((invite.all("P-Preferred-Identity").len(), invite.body()), (0, OFFER));
    let instance = ";+sip.instance=\"<urn:gsma:imei:35209900-176148-0>\"";
    assert!(invite.header("Contact").ends_with(instance));

    let claim = format!("<sip:a@b>{}", instance.replace("352", "999"));
    let (invite, _) = sim.held(&Sip::invite(SOS, PHONE).set("Contact", &claim));
    assert_eq!(invite.header("Contact"), format!("<sip:a@b>{instance}"));
}

#[test]
fn a_registered_caller_gets_the_location_and_keeps_its_identity() {
    let (mut sim, pcrf) = patient();
    sim.register_alice();
    let (invite, _) = sim.held(&Sip::invite(SOS, PHONE));
    assert_eq!(invite.all("P-Asserted-Identity"), ["<sip:alice@ims.example.net>", "<tel:+1-555-0100>"]);
    assert_eq!(
        (invite.header("P-Access-Network-Info"), pcrf.one(AA).avps().get(AF_REQUESTED_DATA)),
        (CELL, None)
    );
}

#[test]
fn without_waiting_they_reach_the_record_and_the_next_ecscf() {
    let (mut sim, _pcrfs) = start(ONE);
    let first = sim.pass(PHONE, &Sip::invite(SOS, PHONE), ECSCF);
    assert_eq!(first.all("P-Access-Network-Info"), NOTHING);
    sim.advance(ms(5));
    let second = sim.pass(ECSCF, &first.respond(503), ECSCF_2);
    assert_eq!(second.all("P-Access-Network-Info"), [CELL]);
    assert_eq!(second.all("P-Asserted-Identity"), IDENTITIES);
    sim.pass(ECSCF_2, &second.respond(200), PHONE);
    let record = sim.records().remove(0);
    assert_eq!([&record["cell"], &record["asserted"][1]], ["0010100A1001B20C", "tel:+15550123"]);
}

#[test]
fn only_the_first_call_waits_for_what_does_not_come() {
    for (mood, first) in [
        (Mood::Frozen, 100..103),
        (Mood::Deaf, 100..103),
        (Mood::Lost, 100..103),
        (Mood::Dead, 0..5),
        (Mood::Garbled, 0..5),
        (Mood::Refusing(5065), 0..5),
    ] {
        let (mut sim, pcrf) = patient();
        pcrf.becomes(mood);
        let delays = [sim.delay(), sim.delay()];
        assert!(first.contains(&delays[0]) && delays[1] < 5, "{mood:?}: {delays:?}");
        pcrf.becomes(Mood::Well);
        sim.advance(ms(10_000));
        sim.delay();
        assert_eq!(sim.held(&Sip::invite(SOS, PHONE)).0.all("P-Access-Network-Info"), [CELL], "{mood:?}");
    }
}

#[test]
fn a_stalled_control_thread_costs_one_retransmission_and_rings_nobody_afterwards() {
    let (mut sim, _pcrf) = patient();
    sim.control_is_frozen = true;
    let sent = Sip::invite(SOS, PHONE);
    sim.send(PHONE, &sent);
    assert_eq!(sim.seen(ECSCF), NOTHING);
    sim.advance(ms(500));
    let repeated = sim.pass(PHONE, &sent, ECSCF);
    sim.pass(ECSCF, &repeated.respond(486), PHONE);
    assert_eq!(sim.delay(), 0);

    sim.clock.spend(ms(33_000));
    sim.control_is_frozen = false;
    sim.advance(ms(10));
    assert_eq!(sim.seen(ECSCF), NOTHING);
}

#[test]
fn a_held_call_can_be_cancelled_and_is_supervised_like_any_other() {
    let (mut sim, pcrf) = patient();
    pcrf.becomes(Mood::Lost);
    let sent = Sip::invite(SOS, PHONE);
    sim.send(PHONE, &sent);
    sim.send(PHONE, &sent.cancel());
    assert_eq!(sim.seen(PHONE), ["200", "487"]);
    sim.advance(ms(300));
    assert_eq!(pcrf.sessions(), NOTHING);

    sim.send(PHONE, &Sip::invite(SOS, PHONE));
    sim.advance(ms(1700));
    assert_eq!(sim.one(ECSCF_2).all("P-Asserted-Identity"), IDENTITIES);
}

#[test]
fn a_held_call_gets_nothing_of_another_caller_with_its_call_id() {
    let (mut sim, _pcrf) = patient();
    let (first, other) = (Sip::invite(SOS, PHONE), phone(1));
    sim.control_is_frozen = true;
    sim.send(PHONE, &first);
    sim.send(&other, &Sip::invite(SOS, &other).set("Call-ID", first.header("Call-ID")));
    sim.control_is_frozen = false;
    sim.advance(ms(110));
    let arrived = sim.take(ECSCF);
    let identities: Vec<_> = arrived.iter().map(|invite| invite.all("P-Asserted-Identity").len()).collect();
    assert_eq!(identities, [2, 0]);
}
