//! Whole stories through triage, the proxy and the control thread. [`stories`] has their notation.

use super::edge::{Edge, Sent, is_core};
use super::{records, stories};
use crate::net::esp::Suite;
use crate::pipeline::security::{find_keys, keys_in};
use crate::sip::{Essentials, Frame, Framer, Name, Parser, StartLine};

const MOST_STEPS: usize = 24;
/// About twice what the edge's own headers take.
const MOST_ADDED: usize = 2000;

pub use stories::all as seeds;

pub fn check(input: &[u8]) {
    let Some((&config, steps)) = input.split_first() else { return };
    Edge::with(config, |edge| {
        for ([sender, pause], template) in records(steps).take(MOST_STEPS) {
            edge.hear(sender, pause, template);
        }
    });
}

/// What holds for all that the edge sends. `heard` is the number of bytes that it has got so far.
pub fn check_sent(Sent { flow, bytes }: &Sent, heard: usize) {
    let mut parser = Parser::new();
    let shown = bytes.escape_ascii();
    assert!(bytes.len() <= 3 * heard + MOST_ADDED, "amplified: {shown}");
    if bytes.starts_with(b"\x01\x01") {
        // A STUN response.
        return assert!(bytes.len() <= 44);
    }
    let message = match parser.parse(bytes) {
        Ok(message) => message,
        Err(crate::sip::Error::TooLarge) => return,
        Err(why) => panic!("{why}: {shown}"),
    };
    assert!(!message.has(Name::Broken), "a line is no header: {shown}");
    let is_request = matches!(message.start_line(), StartLine::Request { .. });
    if is_request {
        let is_single = |name| message.all(name).count() == 1;
        assert!(Essentials::SINGLE.iter().all(is_single), "a header is missing or repeated: {shown}");
    }
    if is_request || flow.transport.is_stream() {
        let frame = Framer::default().next(bytes, usize::MAX);
        assert_eq!(frame, Frame::Message { len: bytes.len() }, "a stream would lose its framing: {shown}");
    }
    if !is_core(*flow) {
        for challenge in message.all(Name::WwwAuthenticate).map(|header| header.value()) {
            let has_keys = find_keys(challenge).next().is_some() || keys_in(challenge, Suite::Sha1).is_some();
            assert!(!has_keys, "CK or IK reaches a phone: {shown}");
        }
        let internal = [Name::PChargingVector, Name::PChargingFunctionAddresses, Name::PServedUser];
        assert!(!internal.iter().any(|name| message.has(*name)), "a phone sees the core's own: {shown}");
    }
}

/// What holds for that which a worker sends at once, when it has `got` a message from the access side.
pub fn check_caused(got: &Sent, Sent { flow, bytes }: &Sent) {
    let (mut parser, shown) = (Parser::new(), bytes.escape_ascii());
    let Ok(message) = parser.parse(bytes) else { return };
    let is_request = matches!(message.start_line(), StartLine::Request { .. });
    if !is_core(*flow) {
        return assert!(!is_request && flow.remote.ip == got.flow.remote.ip, "an open relay: {shown}");
    }
    let forged = [Name::PServedUser, Name::PAssertedService, Name::PChargingFunctionAddresses];
    assert!(!forged.iter().any(|name| message.has(*name)), "a phone speaks for the network: {shown}");
    // The edge's own have no display name.
    assert!(
        message.all(Name::PAssertedIdentity).all(|it| is_request && it.value().starts_with(b"<")),
        "{shown}"
    );
    assert!(message.all(Name::ResourcePriority).all(|it| it.value() == b"esnet.1"), "{shown}");
    assert!(
        message.value(Name::Priority).is_none_or(|it| !it.eq_ignore_ascii_case(b"psap-callback")),
        "{shown}"
    );
    for credentials in message.all(Name::Authorization).map(|it| it.value().to_ascii_lowercase()) {
        let count = |text: &str| memchr::memmem::find_iter(&credentials, text).count();
        let is_denied = count("integrity-protected") == count("integrity-protected=\"no\"");
        assert!(is_denied || got.flow.transport.is_protected(), "a phone says that it is protected: {shown}");
    }
    if is_request && Parser::new().parse(&got.bytes).is_ok_and(|got| got.validate().is_ok()) {
        assert_eq!(message.validate(), Ok(()), "a good request is spoilt: {shown}");
    }
}
