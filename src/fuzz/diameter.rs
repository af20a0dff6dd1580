//! What a PCRF sends: on its own, and to an edge with an emergency call under way.

use super::edge::Edge;
use super::stories::{self, PCRF};
use super::{lies_in, records};
use crate::diameter::dictionary::*;
use crate::diameter::{Header, Message, Writer, samples};

pub fn message(flags: u8, command: u32, avps: &Writer) -> Vec<u8> {
    let is_base = [command::CAPABILITIES_EXCHANGE, command::DEVICE_WATCHDOG, command::DISCONNECT_PEER];
    let (application, mut bytes) = (if is_base.contains(&command) { 0 } else { RX }, Vec::new());
    Header { flags, command, application, hop_by_hop: 1, end_to_end: 1 }.emit(avps, &mut bytes);
    bytes
}

pub fn seeds() -> Vec<Vec<u8>> {
    let [mut answer, mut refusal, mut other] = <[Writer; 3]>::default();
    answer.number(RESULT_CODE, result::SUCCESS).bytes(ORIGIN_HOST, "pcrf.example").bytes(CLASS, "gold");
    samples::grant(&mut answer);
    refusal.group(EXPERIMENTAL_RESULT, |it| it.number(EXPERIMENTAL_RESULT_CODE, 5065));
    other.number(DISCONNECT_CAUSE, 1).bytes(PROXY_INFO, "state").number(NETLOC_ACCESS_SUPPORT, 0);
    let accepted = message(0, command::AA, &answer);
    let asked = [command::ABORT_SESSION, command::DEVICE_WATCHDOG, command::DISCONNECT_PEER, command::AA];
    let further = asked.map(|command| message(Header::REQUEST, command, &other));
    let further = [message(Header::REQUEST, command::RE_AUTH, &samples::report())].into_iter().chain(further);
    further.map(|next| [accepted.clone(), next].concat()).chain([message(0, command::AA, &refusal)]).collect()
}

pub fn check(input: &[u8]) {
    let mut rest = input;
    while let Ok(Some((message, after))) = Message::parse(rest) {
        let bytes = &rest[..rest.len() - after.len()];
        assert!(
            matches!(Message::parse(&bytes[..bytes.len() - 1]), Ok(None)),
            "a part is taken for the whole"
        );
        let (mut avps, mut copy) = (Writer::default(), Vec::new());
        for code in [SESSION_ID, USER_LOCATION_INFO, SUBSCRIPTION_ID] {
            message.avps.all(code).for_each(|data| _ = avps.bytes(code, data));
            assert!(message.avps.all(code).all(|data| lies_in(data, bytes)));
        }
        message.header.emit(&avps, &mut copy);
        let (again, _) = Message::parse(&copy).unwrap().unwrap();
        assert_eq!(again.header, message.header);
        assert!(again.avps.all(USER_LOCATION_INFO).eq(message.avps.all(USER_LOCATION_INFO)));
        rest = after;
    }
    Edge::with(stories::WITH_RX, |edge| {
        for ([sender, pause], template) in records(&stories::bearer(&[])) {
            edge.hear(sender, pause, if sender == PCRF { input } else { template });
        }
    });
}
