//! An outside LRF, and ours as one.

use super::*;
use crate::ecscf::redirect::Redirect;

const LRF: &str = "198.51.100.5:5060";

fn asking() -> Sim {
    let mut sim = Sim::start(&format!("lrf = '{LRF}'"), &[]);
    sim.send(EDGE, &invite("a"));
    sim
}

fn subscribe(event: &str) -> String {
    let plain = request("SUBSCRIBE", "sip:192.0.2.3", "watch").replace(EDGE, LRF);
    with(&plain, &format!("Event: {event}\r\nExpires: 60"))
}

#[test]
fn a_300_is_consumed_and_its_contacts_are_tried_by_falling_q() {
    let mut sim = asking();
    let asked = sim.last(LRF, "INVITE");
    let contacts = format!(
        "<sip:b@{SOUTH}?Geolocation=%3Chttps://lrf.example/7f%3E&Via=x&Call-Info=a%0D%0AVia:x>;q=0.5, \
         <sip:+12125550111@{NORTH};user=phone?P-Asserted-Identity=%3Ctel:+12125550177%3E>;q=0.9"
    );
    sim.send(LRF, &response(&asked, LRF, 300).replace(&format!("<sip:taker@{LRF}>"), &contacts));
    assert_eq!(sim.seen(LRF), ["ACK"]);
    let first = sim.reply(NORTH, 480);
    assert!(first.starts_with(&format!("INVITE sip:+12125550111@{NORTH};user=phone SIP")));
    assert_eq!(values(&first, "P-Asserted-Identity"), ["<tel:+12125550177>"]);
    let second = sim.reply(SOUTH, 302);
    assert_eq!(values(&second, "Route"), [format!("<sip:b@{SOUTH};lr>")]);
    assert_eq!(values(&second, "Geolocation"), ["<https://lrf.example/7f>"]);
    assert_eq!((second.matches("Via").count(), second.contains("Call-Info")), (2, false));
    assert_eq!(sim.seen(SOUTH), ["ACK"], "only an LRF may redirect");
    sim.reply(DEFAULT, 200);
    assert_eq!(sim.seen(EDGE), ["100", "200"]);
}

#[test]
fn an_lrf_that_is_silent_stuck_or_in_error_leaves_the_default_psap() {
    for (code, millis) in [(None, 1000), (Some(100), 2000), (Some(500), 0)] {
        let mut sim = asking();
        code.map(|code| sim.reply(LRF, code));
        sim.advance(millis);
        sim.last(DEFAULT, "INVITE");
    }
}

#[test]
fn a_subscriber_hears_of_the_end_of_its_call_or_of_all() {
    for (event, last_state) in
        [("dialog;call-id=\"a\"", "terminated;reason=noresource"), ("dialog", "active;expires=60")]
    {
        let mut sim = asking();
        let sent = sim.reply(LRF, 200);
        sim.send(LRF, &subscribe(event));
        let [accepted, first] = &sim.all(LRF)[..] else { panic!() };
        assert!(accepted.starts_with("SIP/2.0 200") && first.contains("<state>confirmed</state>"));
        assert_eq!(values(accepted, "To"), values(first, "From"));
        sim.send(EDGE, &inside("BYE", &sent, LRF, EDGE));
        let last = sim.last(LRF, "NOTIFY");
        assert!(
            last.contains("call-id=\"a\"")
                && last.contains("<state>terminated</state>")
                && last.contains("version=\"1\"")
        );
        assert_eq!(values(&last, "Subscription-State"), [last_state]);
        sim.advance(200_000);
        assert_eq!(sim.role.due(), None);
    }
}

#[test]
fn a_late_subscriber_hears_that_the_call_is_over_and_a_stranger_nothing() {
    let mut sim = asking();
    sim.send(LRF, &subscribe("dialog;call-id=gone"));
    assert!(sim.last(LRF, "NOTIFY").contains("<state>terminated</state>"));
    sim.send(NORTH, &subscribe("dialog").replace(LRF, NORTH));
    assert_eq!(sim.seen(NORTH), ["403"]);
}

/// Our redirect server, after its 300. Gives that, and its SUBSCRIBE.
fn redirected() -> (Sim<Redirect>, String, String) {
    let mut sim = Sim::start("[lrf]\nsip_listen = '192.0.2.5:5060'\nsip_networks = ['192.0.2.1']", &[]);
    sim.world.routes =
        Some(vec![Route { key: Some("tel:+12125550177".into()), ..route("tel:+12125550111") }]);
    (0..2).for_each(|_| sim.send(EDGE, &invite("a")));
    let [redirect, subscribe, again] = &sim.all(EDGE)[..] else { panic!() };
    assert_eq!(redirect, again);
    sim.send(EDGE, &request("ACK", SOS, "a"));
    (sim, redirect.clone(), subscribe.clone())
}

#[test]
fn our_300_carries_the_key_and_only_the_end_of_the_call_frees_it() {
    let dialog = |state| {
        format!(
            "<d:dialog-info xmlns:d='x'><d:dialog><d:state> {state} </d:state></d:dialog></d:dialog-info>"
        )
    };
    for (state, body, is_freed) in [
        ("active", dialog("terminated"), true),
        ("terminated;reason=noresource", String::new(), true),
        ("active", dialog("confirmed"), false),
        ("terminated;reason=timeout", "<a><b".into(), false),
    ] {
        let (mut sim, redirect, subscribe) = redirected();
        let contacts = [
            "<tel:+12125550111?P-Asserted-Identity=%3Ctel%3A%2B12125550177%3E>;q=1.0",
            "<sip:default@203.0.113.9>;q=0.9",
        ];
        assert_eq!(values(&redirect, "Contact"), contacts);
        assert_eq!(values(&subscribe, "Event"), ["dialog;call-id=\"a\";to-tag=phone"]);
        let notify = request("NOTIFY", "sip:192.0.2.5", values(&subscribe, "Call-ID")[0]);
        let notify = with(&notify, &format!("Event: dialog\r\nSubscription-State: {state}"));
        sim.send(EDGE, &(notify.replace("Length: 0", &format!("Length: {}", body.len())) + &body));
        assert_eq!(
            (sim.seen(EDGE), sim.world.told == ["release a"]),
            (vec!["200".into()], is_freed),
            "{state}"
        );
    }
}

#[test]
fn our_subscription_is_refreshed_until_that_fails() {
    let (mut sim, _, subscribe) = redirected();
    sim.send(EDGE, &with(&response(&subscribe, EDGE, 200), "Expires: 60"));
    sim.advance(30_000);
    let refresh = sim.last(EDGE, &format!("SUBSCRIBE sip:taker@{EDGE}"));
    assert!(values(&refresh, "To")[0].contains("tag=") && values(&refresh, "CSeq") == ["2 SUBSCRIBE"]);
    sim.advance(60_000);
    assert!(sim.role.due().is_none() && sim.world.told.is_empty());
}

#[test]
fn our_redirect_server_can_be_cancelled_and_answers_no_stranger() {
    let (mut sim, ..) = redirected();
    sim.world.routes = None;
    sim.send(EDGE, &invite("b"));
    sim.send(EDGE, &request("CANCEL", SOS, "b"));
    sim.send(NORTH, &invite("c"));
    assert_eq!([sim.seen(EDGE), sim.seen(NORTH)].concat(), ["100", "200", "487", "403"]);
    assert_eq!(sim.world.told, ["release b"]);
}
