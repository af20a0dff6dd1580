//! The SIP parser against a plain reading of the same bytes, and the grammar of the headers.

use super::{lies_in, records, stories};
use crate::net::esp::Suite;
use crate::pipeline::security::{Mechanism, blank_keys, keys_in};
use crate::sip::{self, Address, Essentials, Message, Name, Parser, Splice, Via};

pub fn seeds() -> Vec<Vec<u8>> {
    let stories = stories::all().concat();
    let messages = records(&stories).map(|(_, template)| stories::fill(template, |_| &[]));
    let folded = "\r\nMESSAGE sips:b@[::1]:5 SIP/2.0\nv : SIP / 2.0 / TCP a:1 ; branch = z9hG4bK1 ,\n\tSIP/2.0/UDP b\n\
        f: \"A \\\"a\\\"\" <sip:a@b>;tag=1\nt: sip:b@c;x=\"y\"\ni: 1\n 2\nCSeq: 1\n MESSAGE\nl: 2\n\nhi!";
    let large = "OPTIONS sip:a SIP/2.0\r\n$H$Hi: $B\r\n\r\n$B";
    messages.filter(|message| message.len() < 1000).chain([folded.into(), large.into()]).collect()
}

pub fn check(input: &[u8]) {
    let (mut parser, input) = (Parser::new(), stories::fill(input, |_| &[]));
    let Ok(message) = parser.parse(&input) else { return };
    check_lines(&message);
    if let Some(call_id) = message.value(Name::CallId) {
        let at_a_glance = sip::call_id(message.bytes());
        assert!(at_a_glance.is_none_or(|it| it == call_id), "triage and the proxy see different calls");
    }
    if message.validate().is_ok() {
        let stated = message.value(Name::ContentLength).and_then(sip::number);
        assert!(stated.is_none_or(|len| len as usize == message.body().len()));
        assert!(Essentials::SINGLE.iter().all(|name| message.all(name).count() <= 1));
    }

    let mut copy = Vec::new();
    let mut splice = Splice::new(message.bytes(), &mut copy);
    for header in message.headers() {
        assert!(lies_in(header.name(), header.line()) && lies_in(header.value(), header.line()));
        splice.cut(header.value()).extend(header.value());
        check_value(header.value());
    }
    assert_eq!(splice.finish(), message.bytes());
}

/// RFC 3261 §7.3.1, a byte at a time.
fn check_lines(message: &Message<'_>) {
    let mut expected = Vec::<Vec<u8>>::new();
    let lines = message.bytes().split_inclusive(|byte| *byte == b'\n').skip(1);
    for line in lines.take_while(|line| !matches!(line, [b'\n'] | [b'\r', b'\n'])) {
        match (line, expected.last_mut()) {
            ([b' ' | b'\t', ..], Some(header)) => header.extend(line),
            _ => expected.push(line.into()),
        }
    }
    assert!(message.headers().map(|header| header.line()).eq(&expected));
    for header in message.headers().filter(|header| header.known() != Name::Broken) {
        let mut after_crs = header.line().split(|byte| *byte == b'\r').skip(1);
        assert!(after_crs.all(|rest| rest.starts_with(b"\n")), "a bare CR is not noticed");
        assert_eq!(header.known(), Name::of(header.name()));
    }
}

/// Every grammar is tried on every value.
fn check_value(value: &[u8]) {
    for item in sip::list(value).take(8) {
        assert!(lies_in(item, value));
        if let Some(address) = Address::parse(item) {
            assert!(lies_in(address.uri, item) && { address.params }.all(|param| lies_in(param.whole, item)));
        }
        assert!(Address::display_name(item).is_none_or(|name| name.len() < item.len()));
        if let Some(mechanism) = Mechanism::parse(item) {
            let mut written = Vec::new();
            mechanism.write(&mut written);
            assert_eq!(Mechanism::parse(&written), Some(mechanism));
        }
    }
    if let Some((via, _)) = Via::split(value) {
        assert_eq!(Via::split(via.whole), Some((via, &[][..])));
    }
    assert!(keys_in(&blank_keys(value), Suite::Sha1).is_none(), "a capture would show the keys");
}
