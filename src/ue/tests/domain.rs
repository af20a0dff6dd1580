//! Each row of tables H.1 and H.2 of TS 23.167.

use super::Domain::{Cs, Ps, PsOnAnotherRadio as OtherPs, PsWithoutEcall as PlainPs};
use super::*;

/// A case is what the network indicates, the kind of call, and the attempts.
macro_rules! rows {
    ($($name:ident $row:literal { $($words:literal, $kind:literal => $first:expr, $second:expr;)* })*) => {$(
        #[test]
        fn $name() {$(
            let found = match $kind {
                "ecall" => network($words).for_ecall(),
                kind => network($words).for_session(kind == "voice"),
            };
            let expected: (_, Option<Domain>, Option<Domain>) = (Some($row), $first.into(), $second.into());
            assert_eq!((found.row, found.first, found.second), expected, "{} for {}", $words, $kind);
        )*}
    )*};
}

rows! {
    h1_row_a 'A' {
        "ps voims ems", "voice" => Ps, Cs;
        "ps voims ems", "text" => Ps, None;
    }
    h1_row_b 'B' {
        "ps ems", "voice" => Ps, Cs;
        "ps ems", "text" => Ps, None;
    }
    h1_row_c 'C' {
        "ps", "voice" => Cs, OtherPs;
        "ps voims", "voice" => Cs, OtherPs;
        "ps voims", "text" => OtherPs, None;
    }
    h1_row_d 'D' {
        "cs", "voice" => Cs, None;
        "cs voims ems", "voice" => Cs, Ps;
        "cs ems", "text" => Ps, Ps;
        "cs", "text" => None, None;
    }
    h1_row_e 'E' {
        "cs ps voims ems", "voice" => Ps, Cs;
        "cs ps voims ems prefer-cs", "voice" => Cs, Ps;
        "cs ps voims ems prefer-cs", "text" => Ps, None;
    }
    h1_row_f 'F' {
        "cs ps", "voice" => Cs, OtherPs;
        "cs ps voims", "voice" => Cs, OtherPs;
        "cs ps voims", "text" => None, OtherPs;
    }
    h1_row_g 'G' {
        "cs ps ems", "voice" => Cs, Ps;
        "cs ps ems", "text" => Ps, Ps;
    }
    h2_row_a 'A' { "ps voims ems ecl", "ecall" => Ps, Cs; }
    h2_row_b 'B' { "ps voims ems", "ecall" => Cs, PlainPs; }
    h2_row_c 'C' {
        "ps", "ecall" => Cs, None;
        "ps voims", "ecall" => Cs, None;
    }
    h2_row_d 'D' { "ps ems ecl", "ecall" => Ps, Cs; }
    h2_row_e 'E' { "ps ems", "ecall" => Cs, PlainPs; }
    h2_row_f 'F' {
        "cs", "ecall" => Cs, None;
        "cs voims ems ecl", "ecall" => Cs, None;
    }
}

#[test]
fn a_circuit_switched_attempt_is_reported_and_sends_nothing() {
    let plan = Plan { network: network("cs ps ems"), ..plan("test") };
    assert_eq!(Sim::new(&plan).ends(Outcome::OtherDomain).next_domain, Some(Cs));
}

#[test]
fn an_ecalls_second_attempt_without_ecl_is_a_plain_call() {
    let (network, payload) = (network("ps voims ems"), Payload::Ecall(Msd(vec![1])));
    let plan = Plan { network, payload, is_second_attempt: true, ..plan("test.ecall") };
    assert!(!Sim::new(&plan).complete("urn:service:test.sos").contains("MSD"));
}

#[test]
fn in_limited_service_the_phone_does_not_register() {
    let plan = Plan { network: network("ems"), ..subscribed("test", "password=secret", false) };
    assert_has(&Sim::new(&plan).complete("urn:service:test.sos"), &["Anonymous"]);
}
