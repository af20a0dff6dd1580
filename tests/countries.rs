//! The `country` presets against Android's emergency number database.

pub mod lab;

use sosedge::emergency::{Caller, DialPlan};

/// The values of one field in a piece of Protocol Buffers text.
fn values<'a>(text: &'a str, field: &'a str) -> impl Iterator<Item = &'a str> {
    text.lines()
        .filter_map(move |line| line.trim().strip_prefix(field)?.split([' ', '"']).find(|v| !v.is_empty()))
}

fn expected_urn(entry: &str) -> &'static str {
    match values(entry, "types:").collect::<Vec<_>>()[..] {
        ["POLICE"] => "urn:service:sos.police",
        ["AMBULANCE"] => "urn:service:sos.ambulance",
        ["FIRE"] => "urn:service:sos.fire",
        ["MARINE_GUARD"] => "urn:service:sos.marine",
        ["MOUNTAIN_RESCUE"] => "urn:service:sos.mountain",
        _ => "urn:service:sos",
    }
}

#[test]
fn presets_agree_with_the_android_database() {
    let Some(corpus) = lab::corpus() else { return };
    let database = std::fs::read_to_string(corpus.join("numbers/eccdata.txt")).unwrap();
    let countries: Vec<&str> = database.split("countries {").skip(1).collect();
    assert!(countries.len() > 200);

    for country in countries {
        let code = values(country, "iso_code:").next().unwrap();
        let plan = DialPlan::builder().country(code).unwrap().build();
        let urn_of = |number: &str| {
            let uri = format!("tel:{number}");
            plan.classify(uri.as_bytes(), Caller::Registered).map(|found| found.urn().to_owned())
        };
        let mut known = vec!["112", "911"];
        known.extend((code == "DE").then_some("110"));
        assert!(known.iter().all(|number| urn_of(number).is_some()), "{code}");

        for entry in country.split("eccs {").skip(1) {
            let number = values(entry, "phone_number:").next().unwrap();
            let placed_as_emergency = values(entry, "routing:").next() != Some("NORMAL");
            let expected = placed_as_emergency.then(|| expected_urn(entry));
            assert_eq!(urn_of(number).as_deref(), expected, "{number} in {code}");
            known.push(number);
        }
        for number in (0..1000).flat_map(|n| [format!("{n}"), format!("{n:03}")]) {
            assert!(known.contains(&number.as_str()) || urn_of(&number).is_none(), "{number} in {code}");
        }
    }
}
