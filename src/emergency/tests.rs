use proptest::prelude::*;
use proptest::sample::select;

use super::Caller::{Registered, Unregistered};
use super::*;

fn full_plan() -> DialPlan {
    let mut plan = DialPlan::builder();
    plan.country("ch").unwrap().country_code("+1").unwrap().country_code("49").unwrap();
    plan.number("110", "sos.police").unwrap().number("1414", "urn:service:sos.mountain").unwrap();
    plan.roaming_number("999", "sos").unwrap().roaming_number("118", "sos.marine").unwrap();
    plan.roaming_number("117", "sos.gas").unwrap();
    plan.number("7", "sos").unwrap();
    plan.alias("SOS", "sos").unwrap().alias("fire.brigade", "sos.fire").unwrap();
    plan.urn_prefix("urn:example:Help").unwrap();
    for prefix in ["9", "1", "0", "*67", "#31#"] {
        plan.prefix(prefix).unwrap();
    }
    plan.build()
}

/// Checks the URN for a registered caller, and that triage lets each match through.
#[track_caller]
fn expect(plan: &DialPlan, urn: Option<&str>, uris: &[&str]) {
    for uri in uris {
        assert_eq!(plan.classify(uri.as_bytes(), Registered).map(|found| found.urn()), urn, "{uri}");
        // All that the parser takes for the end of a Request-URI.
        for end in [" SIP/2.0\r\n", "\tSIP/2.0\r\n", "> SIP/2.0\r\n", "\r\n", "\n"] {
            assert!(urn.is_none() || plan.may_match(format!("{uri}{end}").as_bytes()), "{uri}{end}");
        }
    }
}

const SOS: Option<&str> = Some("urn:service:sos");
const FIRE: Option<&str> = Some("urn:service:sos.fire");

#[test]
fn a_well_formed_urn_is_sent_on_as_received() {
    let plan = DialPlan::default();
    for uri in [
        "urn:service:sos",
        "URN:Service:SOS.Police",
        "urn:service:sos.unheard-of",
        "urn:service:sos.ecall.automatic",
        "urn:service:sos.country-specific.kr.117",
    ] {
        expect(&plan, Some(uri), &[uri]);
        let found = plan.classify(uri.as_bytes(), Registered).unwrap();
        assert!(!found.is_dialled() && !found.is_test());
    }
}

#[test]
fn a_urn_with_plain_intent_is_cleaned() {
    let plan = full_plan();
    let endless = format!("urn:service:sos.fire.{}", "x".repeat(300));
    expect(
        &plan,
        SOS,
        &["urn:service:sos.", "urn:service:sos..fire", "urn:service:sos;x=1", "<urn:service:sos>"],
    );
    expect(&plan, SOS, &["urn:services:sos", "urn:emergency:service:sos", "urn:nena:service:sos"]);
    expect(
        &plan,
        SOS,
        &["urn:service:sos.-a", "urn:service:sos.fire\"<b>", "urn:service:sos.é", "urn:example:help"],
    );
    expect(
        &plan,
        FIRE,
        &["urn:service:sos.FIRE;x=1", "urn:services:sos.fire.x", "urn:example:help.fire", &endless],
    );
    expect(&plan, Some("urn:service:sos.ecall.manual"), &["urn:services:sos.ecall.manual"]);
}

#[test]
fn other_urns_are_no_emergency() {
    let plan = full_plan();
    expect(
        &plan,
        None,
        &["urn:service:sosx", "urn:service:sos-fire", "urn:service:so", "urn:service:police"],
    );
    expect(
        &plan,
        None,
        &["urn:service:counseling.suicide", "urn:service:x.sos", "urn:example:helper", "urn:", ""],
    );
}

#[test]
fn a_test_call_never_becomes_a_real_one() {
    let plan = DialPlan::default();
    for (uri, urn) in [
        ("urn:service:test.sos", "urn:service:test.sos"),
        ("urn:service:test.sos.ecall", "urn:service:test.sos.ecall"),
        ("urn:service:test.sos.fire;x", "urn:service:test.sos.fire"),
        ("urn:service:test.sos..", "urn:service:test.sos"),
    ] {
        expect(&plan, Some(urn), &[uri]);
        assert!(plan.classify(uri.as_bytes(), Registered).unwrap().is_test());
    }
}

#[test]
fn every_spelling_of_a_number_matches() {
    let padded = format!("tel:1{}12", "-".repeat(61));
    let spellings = [
        "tel:112",
        "TEL:112;phone-context=+49",
        "sip:112;phone-context=ims.example.net@ims.example.net;user=phone",
        "sip:112;phone-context=2025550100@2025550100;user=phone",
        "SIPS:911@192.0.2.10:5060;user=phone",
        "sip:911:secret@[2001:db8::1]",
        "sip:112p123;phone-context=example.net@example.net;USER=DialString",
        "sip:911X4@example.net;user=dialstring?subject=x",
        "tel:9-1-1",
        "tel:(112)",
        "tel:1.1.2",
        "sip:%39%31%31@example.net",
        "sip:9%2d11@example.net",
        "sip:+112@example.net",
        "sip:%2B112@example.net",
        &padded,
    ];
    expect(&DialPlan::default(), SOS, &spellings);
    assert!(DialPlan::default().classify(b"tel:112", Registered).unwrap().is_dialled());
}

#[test]
fn only_the_whole_number_matches() {
    for plan in [DialPlan::default(), full_plan()] {
        expect(
            &plan,
            None,
            &["tel:1120", "tel:9115550100", "tel:+15550100911", "tel:11", "tel:", "tel:+44112"],
        );
        expect(&plan, None, &["sip:112", "sip:112:5060", "sip:alice@112", "sip:112.example.net", "http:112"]);
        expect(
            &plan,
            None,
            &["sip:%2531%2531%2532@x", "sip:1%2012@x", "sip:112%3Bx@x", "sip:112%@x", "tel:112:1"],
        );
        expect(&plan, None, &["sip:112p1@x;user=phone", "sip:e67911@x", "tel:99911", "tel:+10911"]);
    }
}

#[test]
fn endless_separators_are_turned_away_at_once() {
    let endless = format!("tel:1{}12", "-".repeat(500));
    expect(&full_plan(), None, &[&endless]);
    assert!(!full_plan().may_match(endless.as_bytes()));
}

#[test]
fn a_prefix_counts_only_if_it_is_configured() {
    let prefixed = [
        "tel:9911",
        "tel:1911",
        "tel:0112",
        "sip:*67911@x",
        "sip:%2331%23112@x",
        "sip:E67911@x;user=dialstring",
    ];
    for uris in [&prefixed[..], &["tel:+1911", "tel:+49112", "tel:+41-112"]] {
        expect(&full_plan(), SOS, uris);
        expect(&DialPlan::default(), None, uris);
    }
}

#[test]
fn a_number_as_long_as_a_subscribers_is_found() {
    let plan = |number| DialPlan::builder().number(number, "sos.fire").unwrap().build();
    expect(&plan("116117"), FIRE, &["tel:%3116117", "tel:%2D116117"]);
    expect(&plan("0800123456"), FIRE, &["tel:0800123456"]);
}

#[test]
fn a_whole_number_wins_over_a_prefixed_one() {
    let plan = DialPlan::builder().prefix("1").unwrap().number("1112", "sos.fire").unwrap().build();
    expect(&plan, FIRE, &["tel:1112"]);
}

#[test]
fn a_bare_plus_does_not_turn_a_subscriber_into_an_emergency() {
    let plan = DialPlan::builder().number("6644912802", "sos").unwrap().build();
    expect(&plan, None, &["tel:+6644912802"]);
}

#[test]
fn no_sim_numbers_count_only_for_unregistered_callers() {
    let plan = DialPlan::default();
    for uri in ["tel:000", "tel:08", "tel:110", "tel:118", "tel:119", "tel:999"] {
        expect(&plan, None, &[uri]);
        assert_eq!(plan.classify(uri.as_bytes(), Unregistered).map(|found| found.urn()), SOS);
    }
    assert_eq!(plan.classify(b"tel:8", Unregistered), None);
}

#[test]
fn the_local_meaning_wins_a_clash() {
    let plan = full_plan();
    for (uri, urn, rule) in [
        ("tel:117", "urn:service:sos.police", "CH number 117"),
        ("tel:118", "urn:service:sos.fire", "roaming number 118"),
        ("tel:1414", "urn:service:sos.mountain", "local number 1414"),
        ("tel:+49110", "urn:service:sos.police", "local number 110 after prefix +49"),
        ("tel:999", "urn:service:sos", "roaming number 999"),
        ("tel:119", "urn:service:sos", "no-SIM number 119"),
    ] {
        let found = plan.classify(uri.as_bytes(), Unregistered).unwrap();
        assert_eq!((found.urn(), found.rule()), (urn, rule));
    }
}

#[test]
fn an_alias_counts_only_if_it_is_configured() {
    let uris = ["sip:sos@example.net", "sips:SoS@example.net", "sip:s%6Fs@example.net"];
    expect(&full_plan(), SOS, &uris);
    expect(&DialPlan::default(), None, &uris);
    expect(&full_plan(), FIRE, &["sip:fire.brigade@x"]);
    expect(&full_plan(), None, &["sip:sosa@x", "sip:sos", "sip:sos.example.net"]);
}

#[test]
fn wrong_entries_are_refused() {
    let mut plan = DialPlan::builder();
    for service in
        ["police", "urn:service:counseling", "test.sos", "sos.", "sosx", "sip:a@b", "sos.a\r\nX: y", ""]
    {
        assert!(plan.number("110", service).is_err(), "{service}");
    }
    for number in ["", "-", "+", "1+1", "11o", "1234567890123456"] {
        assert!(plan.number(number, "sos").is_err() && plan.prefix(number).is_err(), "{number}");
    }
    for prefix in ["urn:", "urn:service", "urn:service:", "sip:a:b", "urn:a:b c", "urn:a:b."] {
        assert!(plan.urn_prefix(prefix).is_err(), "{prefix}");
    }
    assert!(plan.country("Germany").is_err() && plan.country_code("0049").is_err());
    assert!(plan.alias("112", "sos").is_err());
    assert!(plan.number("110", "sos").unwrap().number("1-1-0", "sos").is_err());
}

#[test]
fn the_largest_plan_still_works() {
    let mut plan = DialPlan::builder();
    plan.country("KR").unwrap();
    assert_eq!((5000..).find(|n| plan.number(&n.to_string(), "sos").is_err()), Some(5500));
    assert_eq!((6000..).find(|n| plan.roaming_number(&n.to_string(), "sos.fire").is_err()), Some(6500));
    assert_eq!((70..).find(|n| plan.prefix(&n.to_string()).is_err()), Some(86));
    assert_eq!((20..).find(|n| plan.country_code(&n.to_string()).is_err()), Some(36));
    let plan = plan.build();
    assert_eq!(plan.classify(b"tel:+6499", Registered).unwrap().rule(), "roaming number 6499 after prefix +");
}

#[test]
fn triage_turns_ordinary_uris_away() {
    let ordinary = [
        "sip:+15550100123@ims.example.net",
        "sip:+4915112345678@ims.example.net",
        "tel:9115550100",
        "sip:alice@example.net",
        "sip:paul@example.net",
        "sip:%61lice@example.net",
        "sip:ims.example.net",
        "sip:198.18.0.1:5060",
        "urn:service:counseling",
        "mailto:112@example.net",
    ];
    for uri in ordinary {
        let line = format!("{uri} SIP/2.0\r\n");
        assert!(!DialPlan::default().may_match(line.as_bytes()), "{uri}");
        assert!(uri.contains('%') || !full_plan().may_match(line.as_bytes()), "{uri}");
    }
}

/// URIs in and around the plan: each character may be escaped or follow a separator, and one may be damaged.
fn near_misses() -> impl Strategy<Value = Vec<u8>> {
    let scheme = select(&["sip:", "SIPS:", "Tel:", "<sip:"][..]);
    let prefix = select(&["", "", "", "9", "+", "+41", "*67", "e67", "F31f", "6"][..]);
    let user = select(&["112", "911", "110", "08", "7", "1414", "999", "sos", "Fire.Brigade", "1120"][..]);
    let tail =
        select(&["", "@x", "@x>", ";a=b@x", ":pw@x", "p1@x;user=dialstring", "%58@x;user=dialstring"][..]);
    let styles = prop::collection::vec(0..12u8, 20);
    let dialled = (scheme, prefix, user, tail, styles).prop_map(|(scheme, prefix, user, tail, styles)| {
        let spell = |(key, style): (char, u8)| match style {
            0 | 1 => format!("%{:02x}", key as u8),
            2 => format!("-{key}"),
            3 => format!("%2E({key})"),
            _ => key.to_string(),
        };
        let user: String = prefix.chars().chain(user.chars()).zip(styles).map(spell).collect();
        format!("{scheme}{user}{tail}")
    });
    let urn = "<?(urn|URN):(service:(test\\.)?sos|services:sos|example:help)([.;?@-][a-z.]{0,6})?>?";
    let damage = prop::option::weighted(0.3, any::<(prop::sample::Index, u8)>());
    (prop_oneof![3 => dialled, 1 => urn], damage).prop_map(|(uri, damage)| {
        let mut uri = uri.into_bytes();
        if let Some((place, byte)) = damage {
            *place.get_mut(&mut uri) = byte;
        }
        uri
    })
}

#[test]
fn triage_accepts_whatever_the_full_rules_accept() {
    const CASES: u32 = 30_000;
    let plan = full_plan();
    let matches = std::cell::Cell::new(0);
    let ends = select(&["", " SIP/2.0\r\nVia: x@y", "\r\n", "\n"][..]);
    let mut runner = proptest::test_runner::TestRunner::new(ProptestConfig::with_cases(CASES));
    let outcome = runner.run(&(near_misses(), ends), |(uri, end)| {
        let line = [&uri[..], b" SIP/2.0\r\n"].concat();
        for caller in [Registered, Unregistered] {
            let exact = Screening::of(plan.classify(crate::sip::first_word(&line), caller));
            let screened = plan.screen(&line, caller);
            prop_assert!([exact, Screening::Undecided].contains(&screened), "{}", uri.escape_ascii());
        }
        for found in [Registered, Unregistered].into_iter().filter_map(|caller| plan.classify(&uri, caller)) {
            matches.set(matches.get() + 1);
            prop_assert!(plan.may_match(&[&uri, end.as_bytes()].concat()), "{}", uri.escape_ascii());
            let again = plan.classify(found.urn().as_bytes(), Registered).map(|again| again.rule());
            prop_assert!(matches!(again, Some("service URN" | "test URN")), "{} is not clean", found.urn());
        }
        Ok(())
    });
    outcome.unwrap();
    assert!(matches.get() > CASES / 10, "too few of the URIs were emergencies: {}", matches.get());
}
