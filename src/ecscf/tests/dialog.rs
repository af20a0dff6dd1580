use super::*;

/// An answered call, and its INVITE as the PSAP got it.
fn call(more: &str, invite: &str) -> (Sim, String) {
    let mut sim = Sim::start(more, &[NORTH]);
    sim.send(EDGE, invite);
    let sent = sim.reply(NORTH, 200);
    sim.last(EDGE, "200");
    (sim, sent)
}

#[test]
fn either_end_hangs_up_and_the_lrf_hears_of_it_also_after_a_restart() {
    for (sender, receiver, restarts) in [(EDGE, NORTH, false), (NORTH, EDGE, false), (NORTH, EDGE, true)] {
        let (mut sim, sent) = call("", &invite("a"));
        if restarts {
            sim.role = Proxy::default();
        }
        let bye = inside("BYE", &sent, NORTH, sender);
        sim.send(sender, &bye);
        sim.advance(500);
        let [first, again] = &sim.all(receiver)[..] else { panic!("it is repeated") };
        assert!(first == again && !values(first, "Route").concat().contains("192.0.2.3"));
        sim.send(receiver, &response(first, receiver, 200));
        sim.send(sender, &bye);
        assert_eq!(sim.seen(sender), ["200", "200"]);
        assert_eq!(sim.world.told, [format!("answered sip:psap@{NORTH}"), "release a".into()]);
    }
}

#[test]
fn both_ends_may_have_the_same_tag() {
    let (mut sim, sent) = call("", &invite("a"));
    for (sender, receiver) in [(EDGE, NORTH), (NORTH, EDGE)] {
        sim.send(sender, &inside("INFO", &sent, NORTH, sender).replace(&format!("tag={NORTH}"), "tag=phone"));
        assert_eq!(sim.seen(receiver), ["INFO"]);
    }
}

#[test]
fn a_token_opens_no_other_way() {
    let (mut sim, sent) = call("", &invite("a"));
    let info = inside("INFO", &sent, NORTH, EDGE);
    sim.send(EDGE, &info.replace(&format!("taker@{NORTH}"), "victim@192.0.2.77"));
    sim.last(NORTH, "INFO sip:victim@");
    sim.send(
        NORTH,
        &inside("INFO", &sent, NORTH, NORTH).replace(&format!("<sip:{EDGE};lr>"), "<sip:198.51.100.1;lr>"),
    );
    sim.last(EDGE, "INFO");
    sim.send(SOUTH, &info.replace("Call-ID: a", "Call-ID: b").replace(EDGE, SOUTH));
    assert_eq!(sim.seen(SOUTH), ["403"]);
    sim.send(NORTH, &response(&sent, NORTH, 200).replace(&format!("UDP {EDGE}"), "UDP 192.0.2.77:5060"));
    assert_eq!(sim.world.sent, []);
}

#[test]
fn a_psap_may_name_another_host_as_its_contact() {
    let mut sim: Sim = Sim::start("", &[NORTH]);
    sim.send(EDGE, &invite("a"));
    let sent = sim.last(NORTH, "INVITE");
    sim.send(NORTH, &response(&sent, SOUTH, 200));
    sim.send(EDGE, &inside("ACK", &sent, SOUTH, EDGE));
    sim.advance(5000);
    assert_eq!(sim.seen(SOUTH), ["ACK"]);
}

#[test]
fn the_bye_for_a_second_answer_leaves_the_call_alone() {
    let mut sim: Sim = Sim::start("", &[NORTH]);
    sim.send(EDGE, &invite("a"));
    sim.advance(1000);
    sim.reply(DEFAULT, 200);
    let late = sim.reply(NORTH, 200);
    assert_eq!(sim.seen(EDGE), ["100", "200", "200"]);
    sim.send(EDGE, &inside("BYE", &late, NORTH, EDGE));
    assert_eq!((sim.seen(NORTH), sim.stats.calls.get()), (vec!["BYE".into()], 1));
}

#[test]
fn a_request_that_gets_no_answer_times_out_and_a_re_invite_can_be_cancelled() {
    let (mut sim, sent) = call("", &invite("a"));
    sim.send(EDGE, &inside("UPDATE", &sent, NORTH, EDGE));
    sim.advance(32_000);
    assert_eq!((sim.seen(EDGE), sim.seen(NORTH).len()), (vec!["408".into()], 11));
    assert!(sim.world.told.contains(&"update a".into()));

    let again = inside("INVITE", &sent, NORTH, EDGE);
    sim.send(EDGE, &again);
    let again_sent = sim.reply(NORTH, 100);
    sim.send(EDGE, &again.replace("INVITE sip", "CANCEL sip").replace("2 INVITE", "2 CANCEL"));
    sim.send(NORTH, &response(&again_sent, NORTH, 487));
    assert_eq!(sim.seen(NORTH), ["CANCEL", "ACK"]);
    assert_eq!((sim.seen(EDGE), sim.stats.calls.get()), (["100", "200", "487"].map(String::from).into(), 1));
}

#[test]
fn privacy_holds_for_the_whole_dialog_but_only_if_asked_for_and_allowed() {
    let revealing = |message: &str| {
        let headers =
            "P-Asserted-Identity: <tel:secret>\r\nGeolocation: <cid:secret>\r\nP-Access-Network-Info: secret";
        with_parts(&with(message, headers), &[("application/pidf+xml", "secret"), ("application/sdp", "v=0")])
    };
    for (policy, wish, shown) in [("allow", "id", 0), ("allow", "none", 4), ("ignore", "id", 4)] {
        let first = revealing(&with(&invite("a"), &format!("Privacy: {wish}")));
        let (mut sim, sent) = call(&format!("privacy = '{policy}'"), &first);
        sim.send(EDGE, &revealing(&inside("UPDATE", &sent, NORTH, EDGE)));
        let update = sim.last(NORTH, "UPDATE");
        sim.send(NORTH, &inside("INVITE", &sent, NORTH, NORTH));
        let answer = revealing(&response(&sim.last(EDGE, "INVITE"), EDGE, 200));
        let mut answers = [(); 2].map(|()| (sim.send(EDGE, &answer), sim.last(NORTH, "200")).1).to_vec();
        answers.extend([sent, update]);
        for message in answers {
            assert_eq!(message.matches("secret").count(), shown, "{message}");
            let body = message.split_once("\r\n\r\n").unwrap().1;
            assert!(body.contains("v=0") && values(&message, "Content-Length") == [body.len().to_string()]);
        }
    }
}
