//! Rx (TS 29.214): what a PCRF hears of a call, and when.

mod failures;
mod limits;
mod waiting;

use super::*;
use crate::control::RxEvent as Event;
use crate::diameter::Writer;
use crate::diameter::dictionary::command::*;
use crate::diameter::dictionary::*;
use crate::sim::pcrf::{Heard, Mood, Pcrf};

const ONE: &str = "rx.pcrfs = '10.0.0.1'\nrx.host = 'pcscf.ims.example.net'\n";
const TWO: &str = "rx.pcrfs = ['10.0.0.1', '10.0.0.2']\nrx.host = 'pcscf.ims.example.net'\n";
const OFFER: &str = "o=- 1 1 IN IP4 x\r\nc=IN IP4 192.0.2.10\r\nm=audio 4000 RTP/AVP 97\r\nb=AS:41\r\na=rtpmap:97 AMR/8000\r\n";
const ANSWER: &str = "o=- 2 1 IN IP4 x\r\nc=IN IP4 203.0.113.5\r\nm=audio 6000 RTP/AVP 97\r\nb=AS:30\r\n";

fn start(keys: &str) -> (Sim, [Pcrf; 2]) {
    let (mut sim, pcrfs) = (Sim::new(keys), <[Pcrf; 2]>::default());
    sim.control.dial_with(pcrfs.clone());
    sim.advance(ms(10));
    (sim, pcrfs)
}

impl Sip {
    fn with_sdp(&self, sdp: &str) -> Self {
        self.with("Content-Type: application/sdp").with_body(sdp)
    }
}

impl Sim {
    /// Like `call`, with an offer and an answer.
    fn talk(&mut self) -> (Sip, Sip) {
        let invite = self.pass(PHONE, &Sip::invite("tel:112", PHONE).with_sdp(OFFER), ECSCF);
        let ok = self.pass(ECSCF, &invite.respond(200).with_sdp(ANSWER), PHONE);
        self.advance(ms(10));
        (invite, ok)
    }

    fn hang_up(&mut self, ok: &Sip) {
        self.transact(PHONE, &ok.caller_sends("BYE", PHONE), ECSCF);
    }

    fn events(&self, event: Event) -> u64 {
        self.control.status().rx.events[event as usize].get()
    }

    /// The calls that are followed, and the STRs that are owed.
    fn rx_sessions(&self) -> [u64; 2] {
        self.control.status().rx.sessions.each_ref().map(|count| count.get())
    }
}

/// Each component's Flow-Status, and then its filters.
fn flows(aar: &Heard) -> Vec<String> {
    let mut lines = Vec::new();
    for component in aar.avps().groups(MEDIA_COMPONENT_DESCRIPTION) {
        lines.push(component.number(FLOW_STATUS).unwrap().to_string());
        let filters = component.groups(MEDIA_SUB_COMPONENT).flat_map(|flow| flow.all(FLOW_DESCRIPTION));
        lines.extend(filters.map(|filter| String::from_utf8_lossy(filter).into()));
    }
    lines
}

#[test]
fn a_call_is_announced_with_its_offer_and_updated_with_its_answer() {
    let (mut sim, [pcrf, second]) = start(TWO);
    let (invite, ok) = sim.talk();
    let [first, update] = &pcrf.take(AA)[..] else { panic!("there are not two AARs") };
    let avps = first.avps();
    assert_eq!(
        [SERVICE_URN, FRAMED_IP_ADDRESS].map(|it| avps.get(it).unwrap()),
        [&b"sos"[..], &[192, 0, 2, 10]]
    );
    assert!(
        invite.header("P-Charging-Vector").as_bytes().ends_with(avps.get(AF_CHARGING_IDENTIFIER).unwrap())
    );
    let numbers = [RESERVATION_PRIORITY, SERVICE_INFO_STATUS, AF_REQUESTED_DATA, REQUIRED_ACCESS_INFO];
    assert_eq!(numbers.map(|it| avps.number(it)), [15, 1, 1, 0].map(Some));
    assert_eq!(flows(first)[..2], ["2", "permit out 17 from any to 192.0.2.10 4000"]);

    assert_eq!((update.session(), update.avps().number(SERVICE_INFO_STATUS)), (first.session(), Some(0)));
    assert_eq!(update.avps().get(DESTINATION_HOST), Some(&b"pcrf.example"[..]));
    let expected = [
        "2",
        "permit out 17 from 203.0.113.5 to 192.0.2.10 4000",
        "permit in 17 from 192.0.2.10 to 203.0.113.5 6000",
        "permit out 17 from 203.0.113.5 to 192.0.2.10 4001",
        "permit in 17 from 192.0.2.10 to 203.0.113.5 6001",
    ];
    assert_eq!(flows(update), expected);
    let audio = update.avps().groups(MEDIA_COMPONENT_DESCRIPTION).next().unwrap();
    let bandwidths = [MAX_REQUESTED_BANDWIDTH_UL, MAX_REQUESTED_BANDWIDTH_DL].map(|it| audio.number(it));
    assert_eq!(bandwidths, [Some(30_000), Some(41_000)]);
    assert_eq!(
        audio.get(CODEC_DATA).unwrap(),
        b"uplink\noffer\nm=audio 4000 RTP/AVP 97\na=rtpmap:97 AMR/8000\n"
    );

    sim.hang_up(&ok);
    assert_eq!(pcrf.one(SESSION_TERMINATION).session(), first.session());
    assert_eq!((sim.rx_sessions(), second.take(AA).len()), ([0, 0], 0));
}

#[test]
fn media_are_updated_when_a_new_offer_is_answered_and_only_then() {
    let (mut sim, [pcrf, _]) = start(ONE);
    let (invite, ok) = sim.talk();
    pcrf.take(AA);
    let mut offer = |from, request: Sip, to, code, answer: &str| {
        let arrived = sim.pass(from, &request, to);
        sim.pass(to, &arrived.respond(code).with_sdp(answer), from);
        pcrf.take(AA).iter().flat_map(flows).collect::<Vec<_>>()
    };
    let update = |sdp: &str| ok.caller_sends("UPDATE", PHONE).with_sdp(sdp);
    assert_eq!(offer(PHONE, update(OFFER), ECSCF, 200, ANSWER), NOTHING);
    assert_eq!(offer(PHONE, update(&OFFER.replace("4000", "5000")), ECSCF, 488, ""), NOTHING);

    let hold = invite
        .callee_sends("INVITE", ECSCF)
        .with_sdp(&format!("{ANSWER}a=sendonly\r\nm=video 7000 RTP/AVP 98\r\n"));
    let held = offer(ECSCF, hold, PHONE, 200, &format!("{OFFER}a=recvonly\r\nm=video 0 RTP/AVP 98\r\n"));
    assert_eq!([&held[0], &held[5]], ["1", "4"]);
    assert!(held[1].ends_with(" 4000"));

    let moved =
        offer(PHONE, update(&OFFER.replace("4000", "5000")), ECSCF, 200, &ANSWER.replace(" 2 1 ", " 2 3 "));
    assert_eq!(moved[..2], ["2", "permit out 17 from 203.0.113.5 to 192.0.2.10 5000"]);
    sim.pass(ECSCF, &invite.respond(200).with_sdp(&ANSWER.replace("6000", "6002")), PHONE);
    assert_eq!(pcrf.take(AA).len(), 0, "an older description counted");
}

#[test]
fn an_offer_in_the_200_is_answered_in_the_ack() {
    let (mut sim, [pcrf, _]) = start(ONE);
    let invite = sim.pass(PHONE, &Sip::invite(SOS, PHONE), ECSCF);
    let ok = sim.pass(ECSCF, &invite.respond(200).with_sdp(ANSWER), PHONE);
    assert_eq!(flows(&pcrf.one(AA)), NOTHING);
    sim.pass(PHONE, &ok.caller_sends("ACK", PHONE).with_sdp(OFFER), ECSCF);
    let update = pcrf.one(AA);
    let audio = update.avps().groups(MEDIA_COMPONENT_DESCRIPTION).next().unwrap();
    assert!(audio.get(CODEC_DATA).unwrap().starts_with(b"uplink\nanswer\n"));
}

#[test]
fn every_kind_of_end_ends_the_session() {
    type Story = fn(&mut Sim, &Sip, &Sip);
    let stories: [(&str, Story); 6] = [
        ("rejected", |sim, _, invite| sim.send(ECSCF, &invite.respond(486))),
        ("cancelled", |sim, sent, _| sim.send(PHONE, &sent.cancel())),
        ("no E-CSCF", |sim, _, _| sim.advance(ms(5000))),
        ("cancelled while ringing", |sim, sent, invite| {
            sim.send(ECSCF, &invite.respond(180));
            sim.send(PHONE, &sent.cancel());
            sim.send(ECSCF, &invite.respond(487));
        }),
        ("the PSAP hangs up", |sim, _, invite| {
            sim.send(ECSCF, &invite.respond(200));
            sim.send(ECSCF, &invite.callee_sends("BYE", ECSCF));
        }),
        ("the phone has forgotten", |sim, _, invite| {
            sim.send(ECSCF, &invite.respond(200));
            sim.take(PHONE);
            let refresh = sim.pass(ECSCF, &invite.callee_sends("UPDATE", ECSCF), PHONE);
            sim.send(PHONE, &refresh.respond(481));
        }),
    ];
    let (mut sim, [pcrf, _]) = start(ONE);
    for (name, story) in stories {
        let sent = Sip::invite(SOS, PHONE).with_sdp(OFFER);
        let invite = sim.pass(PHONE, &sent, ECSCF);
        assert_eq!(pcrf.sessions().len(), 1, "{name}");
        story(&mut sim, &sent, &invite);
        sim.advance(ms(300));
        assert_eq!((pcrf.sessions().len(), sim.rx_sessions()), (0, [0, 0]), "{name}");
        sim.advance(ms(12_000));
        sim.inboxes.clear();
    }
}

#[test]
fn a_call_whose_bye_never_comes_keeps_its_session_for_six_hours() {
    let (mut sim, [pcrf, _]) = start(ONE);
    sim.talk();
    for (minutes, sessions) in [(359, 1), (2, 0)] {
        sim.clock.spend(ms(minutes * 60_000));
        sim.advance(ms(10));
        assert_eq!(pcrf.sessions().len(), sessions);
    }
}

#[test]
fn hanging_up_on_a_second_psap_leaves_the_first_its_bearer() {
    let (mut sim, [pcrf, _]) = start(ONE);
    let (invite, ok) = sim.talk();
    pcrf.take(AA);
    let other =
        invite.respond(200).replace("tag=callee", "tag=other").with_sdp(&ANSWER.replace("6000", "8000"));
    let second = sim.pass(ECSCF, &other, PHONE);
    sim.hang_up(&second);
    assert_eq!((pcrf.sessions().len(), pcrf.take(AA).len()), (1, 0));
    sim.hang_up(&ok);
    assert_eq!(pcrf.sessions(), NOTHING);
}

#[test]
fn the_pcrfs_requests_are_answered_and_an_abort_leaves_the_call_alone() {
    let (mut sim, [pcrf, _]) = start(ONE);
    let (_, ok) = sim.talk();
    let session = pcrf.sessions().remove(0);
    pcrf.take(RE_AUTH);
    let mut ask = |command, session: &str| {
        pcrf.state().ask(command, session, Writer::default().number(SPECIFIC_ACTION, 2));
        sim.advance(ms(5));
        pcrf.one(command).message().result()
    };
    assert_eq!([ask(RE_AUTH, &session), ask(RE_AUTH, "x;1;2;3"), ask(999, &session)], [2001, 5002, 3001]);
    assert_eq!([ask(DEVICE_WATCHDOG, ""), ask(ABORT_SESSION, &session)], [2001, 2001]);
    assert_eq!(pcrf.one(SESSION_TERMINATION).avps().number(TERMINATION_CAUSE), Some(4));
    sim.advance(ms(3000));
    assert!(sim.inboxes.is_empty() && pcrf.sessions().is_empty());
    assert_eq!([Event::BearerLost, Event::Aborted].map(|it| sim.events(it)), [1, 1]);
    sim.hang_up(&ok);
}

#[test]
fn only_emergency_invites_from_the_pcrfs_networks_have_a_session() {
    let (mut sim, [pcrf, _]) =
        start(&format!("{ONE}rx.networks = ['192.0.2.0/24', '198.18.0.0/24', '2001:db8::/32']"));
    sim.call(PHONE, BOB, CORE);
    sim.call(PHONE, "urn:service:test.sos", ECSCF);
    sim.call(&phone(1), SOS, ECSCF);
    sim.call(CORE, SOS, ECSCF);
    sim.transact(PHONE, &Sip::request("MESSAGE", SOS, PHONE), ECSCF);
    assert_eq!(pcrf.take(AA).len(), 0);
    sim.call("[2001:db8::7]:5060", "urn:service:sos.fire", ECSCF);
    let aar = pcrf.one(AA);
    assert_eq!(aar.avps().get(SERVICE_URN).unwrap(), b"sos.fire");
    assert_eq!(
        aar.avps().get(FRAMED_IPV6_PREFIX).unwrap(),
        b"\0\x80\x20\x01\x0d\xb8\0\0\0\0\0\0\0\0\0\0\0\x07"
    );
}

#[test]
fn a_reload_turns_it_on_and_off_and_without_it_the_workers_copy_nothing_more() {
    let (mut sim, [pcrf, _]) = start("");
    let (_, ok) = sim.talk();
    let notes = |sim: &mut Sim| {
        sim.control_is_frozen = true;
        sim.transact(PHONE, &ok.caller_sends("UPDATE", PHONE).with_sdp(OFFER), ECSCF);
        sim.control_is_frozen = false;
        sim.shared.notes.len()
    };
    assert_eq!((notes(&mut sim), pcrf.state().connections), (0, 0));
    sim.reload(ONE);
    assert_eq!(notes(&mut sim), 2);
    sim.talk();
    sim.reload(TWO);
    assert_eq!((pcrf.sessions().len(), pcrf.state().connections), (1, 1));
    sim.reload("");
    sim.advance(ms(300));
    assert_eq!((sim.rx_sessions(), sim.events(Event::Abandoned)), ([0, 0], 1));
}
