//! URIs, the classifier and its quick triage, and the entries of a dial plan.

use std::sync::LazyLock;

use crate::emergency::{Caller, DialPlan, PlanError, Screening};
use crate::sip::{self, Uri};

static PLAN: LazyLock<DialPlan> = LazyLock::new(|| plan().expect("the entries are good"));

fn plan() -> Result<DialPlan, PlanError> {
    let mut plan = DialPlan::builder();
    plan.country("NO")?.prefix("0")?.prefix("*31#")?.country_code("49")?.number("#77", "sos.police")?;
    Ok(plan.roaming_number("999", "sos")?.alias("sos", "sos")?.urn_prefix("urn:example:help")?.build())
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "urn:service:sos.ecall.manual",
        "<URN:Service:test.sos.fire;x>",
        "urn:example:help.police@host",
        "urn:nena:service:sos",
        "tel:+49-1(1)2;phone-context=+49",
        "sips:%2A31%23110:secret@[2001:db8::1]:5061;transport=tcp?a=b",
        "sip:E31F112p9@192.0.2.1;user=dialstring",
        "sip:S%4Fs@example.net",
        "1-23 4\n9\nsos.fire",
    ];
    seeds.map(Into::into).into()
}

pub fn check(input: &[u8]) {
    for caller in [Caller::Registered, Caller::Unregistered] {
        if let Some((_, target)) = sip::request_target(&[b"A ", input, b" SIP/2.0\r\n"].concat()) {
            let (screened, exact) =
                (PLAN.screen(target, caller), PLAN.classify(sip::first_word(target), caller));
            assert!([Screening::Undecided, Screening::of(exact)].contains(&screened), "triage is wrong");
        }
        let Some(found) = PLAN.classify(input, caller) else { continue };
        let line = [input, b" SIP/2.0\r\n"].concat();
        assert!(PLAN.may_match(input) && PLAN.may_match(&line), "triage would shed an emergency");
        // It goes into a request line, a Contact and a record.
        let urn = found.urn().as_bytes();
        assert!(urn.len() <= 255 && urn.iter().all(|it| it.is_ascii_alphanumeric() || b":.-".contains(it)));
        let again = PLAN.classify(urn, caller).expect("the next edge would see no emergency");
        assert_eq!((again.urn(), again.is_test()), (found.urn(), found.is_test()));
    }
    if let Some(uri) = Uri::parse(input) {
        let port = uri.host.port.map(|port| format!(":{port}")).unwrap_or_default();
        let scheme: &[u8] = if uri.secure { b"sips:" } else { b"sip:" };
        let (open, close): (&[u8], &[u8]) =
            if input.contains(&b'[') && uri.host.name.contains(&b':') { (b"@[", b"]") } else { (b"@", b"") };
        let written =
            [scheme, uri.user, open, uri.host.name, close, port.as_bytes(), uri.params.0, uri.headers];
        let written = written.concat();
        let again = Uri::parse(&written).expect("what was read cannot be written");
        assert_eq!((again, again.host.ip(), again.transport()), (uri, uri.host.ip(), uri.transport()));
    }
    if let [number, prefix, service] = String::from_utf8_lossy(input).split('\n').collect::<Vec<_>>()[..] {
        check_entries(number, prefix, service);
    }
}

/// What the builder takes can be dialled.
fn check_entries(number: &str, prefix: &str, service: &str) {
    let mut builder = DialPlan::builder();
    let mut dialled = Vec::new();
    if builder.number(number, service).is_ok() {
        dialled.push(format!("tel:{number}"));
        dialled.extend(builder.prefix(prefix).is_ok().then(|| format!("tel:{prefix}{number}")));
    }
    dialled.extend(builder.alias(number, service).is_ok().then(|| format!("sip:{number}@host")));
    dialled.extend(builder.urn_prefix(prefix).is_ok().then(|| prefix.into()));
    if dialled.is_empty() {
        return;
    }
    let plan = builder.build();
    for uri in dialled {
        let uri = uri
            .replace([' ', '-', '.', '(', ')'].map(|it| if uri.starts_with("tel:") { it } else { ' ' }), "");
        assert!(plan.may_match(uri.as_bytes()), "{uri}");
        assert!(plan.classify(uri.as_bytes(), Caller::Registered).is_some(), "{uri}");
    }
}
