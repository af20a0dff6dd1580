//! The torture messages of RFC 4475 and RFC 5118, and changes to messages at random.

use proptest::prelude::*;

use super::*;
use crate::sip::{Parser, StartLine};

/// What an entry of expected.tsv names first: `forward`, `drop`, a status code, or `parse` for a good response.
fn outcome(expected: &str) -> &str {
    let first = expected.trim_start_matches("response; ").split([';', ',', ' ']).next().unwrap();
    match first {
        "accept" if expected.starts_with("response") => "parse",
        "accept" | "tolerate" => "forward",
        // Of the two that the table allows, the edge takes the other one for these.
        "400"
            if ["lacks <>", "spaces inside <>", "RFC 2543 way"]
                .iter()
                .any(|words| expected.contains(words)) =>
        {
            "forward"
        }
        "501" if expected.contains("400 permitted") => "400",
        other => other,
    }
}

#[test]
fn every_torture_message_does_what_its_table_says() {
    let Some(corpus) = crate::skip::corpus() else { return };
    let (mut sim, mut count) = (Sim::new(""), 0);
    for set in ["rfc4475", "rfc5118"].map(|set| corpus.join(set)) {
        for row in std::fs::read_to_string(set.join("expected.tsv")).unwrap().lines().skip(1) {
            let [file, _, _, expected] = row.split('\t').collect::<Vec<_>>()[..] else { panic!("{row}") };
            let sent = Sip::of(std::fs::read(set.join(file)).unwrap());
            sim.send(if sent.bytes.starts_with(b"SIP/") { CORE } else { PHONE }, &sent);
            let (forwarded, others) = (
                sim.take(CORE),
                std::mem::take(&mut sim.inboxes).into_values().flatten().collect::<Vec<_>>(),
            );
            let is_valid = Parser::new().parse(&sent.bytes).and_then(|message| message.validate()).is_ok();
            match (outcome(expected), &forwarded[..], &others[..]) {
                ("forward", [got], []) => assert_intact(&sent, got),
                ("parse", [], []) => assert!(is_valid, "{file}"),
                ("drop", [], []) => assert_eq!(is_valid, file == "bcast.dat", "{file}"),
                ("420", [], [answer]) => assert_eq!(answer.all("Unsupported"), sent.all("Proxy-Require")),
                (code, [], [answer]) => assert_eq!(answer.kind(), code, "{file}"),
                _ => panic!("{file}: expected {expected}, but got {forwarded:#?} {others:#?}"),
            }
            count += 1;
        }
    }
    assert_eq!(count, 49 + 12);
}

/// The body, and every header that a proxy has no business with, is as it was.
fn assert_intact(sent: &Sip, got: &Sip) {
    let (mut one, mut other) = (Parser::new(), Parser::new());
    let (before, after) = (one.parse(&sent.bytes).unwrap(), other.parse(&got.bytes).unwrap());
    assert_eq!((after.validate(), before.body()), (Ok(()), after.body()));
    assert!(
        got.bytes.ends_with(&[b"\r\n\r\n", before.body()].concat()) && after.header("Max-Forwards").is_some()
    );
    let edited = ["via", "v", "max-forwards", "route"].map(str::as_bytes);
    for header in before.headers().filter(|header| !edited.contains(&&*header.name().to_ascii_lowercase())) {
        assert!(memchr::memmem::find(&got.bytes, header.line()).is_some(), "{got:?}");
    }
}

/// Real messages of each kind with bytes changed, repeated and cut out.
#[test]
fn no_damage_makes_the_edge_panic_or_lose_an_emergency() {
    let mut sim = Sim::with_workers("pcscf.network = 'n'", 1);
    sim.register_alice();
    let (invite, ok) = sim.call(PHONE, SOS, ECSCF);
    let rich = |message: Sip| {
        let lines = [
            "Route: <sip:198.18.0.1;lr>,<sip:b>",
            "P-Preferred-Identity: \"a\" <tel:1>",
            "Authorization: D ik=1,integrity-protected=2",
        ];
        lines
            .iter()
            .fold(message.replace(";rport", ";rport;oc;received=x"), |message, line| message.with(line))
            .with_body("body")
    };
    let seeds = [
        (PHONE, rich(Sip::invite(SOS, PHONE))),
        (PHONE, rich(Sip::invite(BOB, PHONE))),
        (PHONE, rich(registration::for_emergency(PHONE))),
        (PHONE, rich(ok.caller_sends("INFO", PHONE))),
        (ECSCF, rich(invite.callee_sends("INFO", ECSCF))),
        (ECSCF, rich(invite.respond(183))),
        (CORE, sim.pass(PHONE, &Sip::register(ALICE, PHONE), CORE).respond(200)),
    ];
    let damage = (any::<prop::sample::Index>(), 0..30usize, "[\r\n \t:;,<>\"\\\\=~@0a]{0,3}");
    // Damage to the Call-ID can make a message the retransmission of one that has had its answer.
    let emergencies = |sim: &Sim| {
        sim.forwarded(Class::EmergencyKnown)
            + sim.forwarded(Class::EmergencyNew)
            + sim.dropped(DropReason::Absorbed)
    };
    let mut runner = proptest::test_runner::TestRunner::deterministic();
    for round in 0..30_000 {
        let (source, seed) = &seeds[round % seeds.len()];
        let mut bytes = if round % seeds.len() == 0 {
            seed.set("Call-ID", &format!("{round:0>80}"))
        } else {
            seed.clone()
        }
        .bytes;
        for _ in 0..=round % 4 {
            let (index, cut, insert) =
                proptest::strategy::ValueTree::current(&damage.new_tree(&mut runner).unwrap());
            let at = index.index(bytes.len());
            bytes.splice(at..bytes.len().min(at + cut), insert.bytes());
        }
        let sos = matches!(
            Parser::new().parse(&bytes).map(|message| message.start_line()),
            Ok(StartLine::Request { uri: b"urn:service:sos", .. })
        );
        let sent = Sip::of(bytes);
        let before = emergencies(&sim);
        sim.inboxes.clear();
        sim.inject(source.parse().unwrap(), sent.bytes.clone());
        sim.advance(ms(2));
        assert!(!sos || emergencies(&sim) > before, "{sent:?} {:?}", sim.drops());
    }
}
