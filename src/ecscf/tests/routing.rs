use super::*;
use crate::sip::Transport;

fn start(more: &str, psaps: &[&str]) -> Sim {
    Sim::start(more, psaps)
}

#[test]
fn an_ip_psap_is_the_top_route_and_the_urn_stays() {
    for urn in [SOS, "urn:service:test.sos.fire"] {
        let mut sim = start("", &[NORTH]);
        (0..2).for_each(|_| sim.send(EDGE, &request("INVITE", urn, "a")));
        assert_eq!(sim.seen(EDGE), ["100", "100"]);
        let [sent] = &sim.all(NORTH)[..] else { panic!("it goes once") };
        assert!(sent.starts_with(&format!("INVITE {urn} ")));
        assert_eq!(values(sent, "Route"), [format!("<sip:psap@{NORTH};lr>")]);
        assert_eq!((values(sent, "Max-Forwards"), values(sent, "Record-Route").len()), (vec!["68"], 2));
    }
}

#[test]
fn a_test_call_never_leaves_as_a_telephone_number() {
    let mut sim = start("gateway = '192.0.2.7'", &[]);
    sim.world.routes = Some(vec![route("tel:+12125550111"), route("sip:+12125550111@192.0.2.7;user=phone")]);
    sim.send(EDGE, &request("INVITE", "urn:service:test.sos", "a"));
    sim.last(DEFAULT, "INVITE urn:service:test.sos ");
    assert!(sim.seen("192.0.2.7:5060").is_empty());
}

#[test]
fn strangers_ordinary_calls_and_loops_are_refused() {
    let mut sim = start("", &[NORTH]);
    sim.send(SOUTH, &invite("a"));
    assert_eq!(sim.seen(SOUTH), ["403"]);
    sim.send(EDGE, &request("INVITE", "sip:bob@ims.example", "b"));
    sim.send(EDGE, &invite("c").replace("Max-Forwards: 69", "Max-Forwards: 0"));
    sim.send(EDGE, &request("OPTIONS", "sip:192.0.2.3", "d"));
    sim.send(EDGE, &request("CANCEL", SOS, "e"));
    assert_eq!(sim.seen(EDGE), ["403", "483", "200", "481"]);
    assert!(sim.world.sent.is_empty());
}

#[test]
fn an_esrn_goes_to_the_gateway_with_the_key_as_the_identity() {
    let mut sim = start("gateway = ['192.0.2.7', 'sip:192.0.2.8']", &[]);
    sim.world.reference = Some("https://lrf.example/7f".into());
    sim.world.routes =
        Some(vec![Route { key: Some("tel:+12125550177".into()), ..route("tel:+12125550111") }]);
    sim.send(EDGE, &with(&invite("a"), "P-Asserted-Identity: <tel:+15550100>\r\nGeolocation: <cid:a>"));
    sim.reply("192.0.2.7:5060", 503);
    let sent = sim.reply("192.0.2.8:5060", 404);
    assert!(sent.starts_with("INVITE tel:+12125550111 "));
    assert_eq!(values(&sent, "Route"), ["<sip:192.0.2.8;lr>"]);
    assert_eq!(values(&sent, "P-Asserted-Identity"), ["<tel:+12125550177>"]);
    assert_eq!(values(&sent, "Geolocation"), ["<cid:a>", "<https://lrf.example/7f>"]);
    assert!(values(&sent, "P-Charging-Vector")[0].starts_with("icid-value="));

    let last = sim.last(DEFAULT, "INVITE urn:service:sos");
    assert_eq!(values(&last, "P-Asserted-Identity"), ["<tel:+15550100>"]);
    assert_eq!(values(&last, "Geolocation"), values(&sent, "Geolocation"));
    assert!(values(&last, "P-Charging-Vector").is_empty(), "it is outside the trust domain");
}

#[test]
fn the_default_psap_has_the_call_within_2_5_s_however_many_are_dead() {
    let dead: Vec<String> = (1..=20).map(|host| format!("203.0.114.{host}:5060")).collect();
    for (count, lrf_takes, says_trying) in [(1, 0, false), (20, 0, false), (1, 1000, true), (2, 1000, false)]
    {
        let psaps: Vec<&str> = dead[..count].iter().map(String::as_str).collect();
        let mut sim = start("", &psaps);
        let routes = sim.world.routes.take().unwrap();
        sim.send(EDGE, &invite("a"));
        sim.advance(lrf_takes);
        let ticket = sim.world.ticket;
        sim.act(|role, cx| role.on_routes(cx, ticket, answer(routes)));
        if says_trying {
            sim.reply(psaps[0], 100);
        }
        sim.advance(2500 - lrf_takes);
        sim.reply(DEFAULT, 200);
        assert_eq!(sim.seen(EDGE), ["100", "200"]);
        let last = sim.seen(psaps[count - 1]);
        assert_eq!(
            last[0],
            if says_trying { "CANCEL" } else { "INVITE" },
            "the last routing option is tried"
        );
    }
}

#[test]
fn an_lrf_or_a_name_server_that_never_answers_costs_no_call() {
    for routes in [None, Some(vec![route("sip:psap@slow.example")])] {
        let mut sim = start("", &[]);
        sim.world.routes = routes;
        sim.send(EDGE, &invite("a"));
        sim.advance(2000);
        sim.last(DEFAULT, "INVITE");
    }
}

#[test]
fn each_server_of_a_name_is_tried() {
    let mut sim = start("", &["psap.example"]);
    sim.send(EDGE, &invite("a"));
    let server = |at: &str| Server { address: at.parse().unwrap(), transport: Transport::Tcp, tier: 0 };
    sim.world.names.insert("psap.example".into(), vec![server(NORTH), server(SOUTH)]);
    sim.advance(10);
    for _ in 0..2 {
        assert_eq!(sim.seen(NORTH), ["INVITE"]);
        sim.act(|role, cx| role.on_unreachable(cx, &[Flow { transport: Transport::Tcp, ..at(NORTH) }]));
    }
    let sent = sim.last(SOUTH, "INVITE");
    assert!(values(&sent, "Via")[0].starts_with("SIP/2.0/TCP 192.0.2.3:5060"));
    assert_eq!(values(&sent, "Record-Route").len(), 3, "one of ours for each transport");
}

#[test]
fn a_slow_psap_that_rings_first_has_the_call() {
    let mut sim = start("", &[NORTH]);
    sim.send(EDGE, &invite("a"));
    sim.advance(1100);
    sim.reply(DEFAULT, 100);
    sim.reply(NORTH, 180);
    assert_eq!(sim.seen(DEFAULT), ["CANCEL"]);
    sim.advance(120_000);
    assert_eq!(sim.seen(EDGE), ["100", "180"]);
    assert!(sim.seen(NORTH).is_empty());
}

#[test]
fn a_psap_that_seems_down_costs_the_next_call_little_and_is_still_tried() {
    let mut sim = start("", &[NORTH]);
    sim.send(EDGE, &invite("a"));
    sim.advance(1000);
    sim.reply(DEFAULT, 200);
    sim.send(EDGE, &invite("b"));
    sim.advance(100);
    sim.reply(DEFAULT, 200);
    assert!(sim.reply(NORTH, 100).contains("Call-ID: b"));
    sim.send(EDGE, &invite("c"));
    sim.advance(900);
    assert!(sim.seen(DEFAULT).is_empty());
}

#[test]
fn when_nobody_takes_it_the_caller_hears_so_until_it_acknowledges() {
    for (refusal, expected) in [(None, "480"), (Some(503), "480"), (Some(302), "480"), (Some(488), "488")] {
        let mut sim = start("", &[]);
        sim.send(EDGE, &invite("a"));
        match refusal {
            Some(code) => _ = sim.reply(DEFAULT, code),
            None => sim.advance(4000),
        }
        sim.advance(500);
        assert_eq!(sim.seen(EDGE), ["100", expected, expected]);
        assert_eq!(sim.seen(DEFAULT).contains(&"ACK".into()), refusal.is_some());
        sim.send(EDGE, &request("ACK", SOS, "a"));
        sim.advance(60_000);
        assert_eq!((sim.seen(EDGE).len(), &sim.world.told[..]), (0, &["release a".to_owned()][..]));
    }
}

#[test]
fn a_cancel_ends_the_search_and_reaches_the_psap() {
    let mut sim = start("", &[NORTH]);
    sim.send(EDGE, &invite("a"));
    sim.send(EDGE, &request("CANCEL", SOS, "a"));
    assert_eq!(sim.seen(EDGE), ["100", "200", "487"]);
    let sent = sim.reply(NORTH, 180);
    let cancel = sim.last(NORTH, "CANCEL");
    assert_eq!(
        (values(&cancel, "Via")[0], values(&cancel, "Route")),
        (values(&sent, "Via")[0], values(&sent, "Route"))
    );
    sim.send(NORTH, &response(&cancel, NORTH, 200));
    sim.send(NORTH, &response(&sent, NORTH, 487));
    sim.advance(400);
    assert_eq!(sim.seen(NORTH), ["ACK"]);
    assert!(sim.world.sent.is_empty() && sim.world.told == ["release a"]);
}

#[test]
fn a_full_psap_overflows_until_a_call_ends_and_is_still_better_than_none() {
    let mut sim = start(&format!("max_calls = {{ 'sip:psap@{NORTH}' = 1 }}"), &[NORTH, SOUTH]);
    sim.world.routes.as_mut().unwrap()[1].max_calls = Some(1);
    let mut first = Vec::new();
    for (call, psap, code) in [("a", NORTH, 200), ("b", SOUTH, 180), ("c", DEFAULT, 486)] {
        sim.send(EDGE, &invite(call));
        first.push(sim.reply(psap, code));
    }
    assert!(sim.reply(NORTH, 486).contains("Call-ID: c"));
    sim.send(EDGE, &inside("BYE", &first[0], NORTH, EDGE));
    sim.send(EDGE, &invite("d"));
    assert!(sim.last(NORTH, "INVITE").contains("Call-ID: d"));
}

#[test]
fn a_phone_that_dialled_digits_learns_that_it_is_an_emergency() {
    for (dialled, told) in [("110", "112"), ("911", "911")] {
        let mut sim = start("[emergency]\nnumbers = { '110' = 'sos.police' }", &[NORTH]);
        sim.send(EDGE, &request("INVITE", &format!("tel:{dialled}"), "a"));
        let sent = sim.last(NORTH, "INVITE urn:service:sos");
        for code in [183, 200, 200] {
            let own = "P-Asserted-Identity: <sip:taker@psap.example>\r\nPrivacy: id";
            sim.send(NORTH, &with(&response(&sent, NORTH, code), own));
            let response = sim.last(EDGE, &code.to_string());
            let expected = format!("<tel:{told};phone-context=emergency.invalid>");
            assert_eq!(
                (values(&response, "P-Asserted-Identity"), values(&response, "Privacy")),
                (vec![&*expected], vec![])
            );
            assert_eq!(values(&response, "Via").len(), 1);
        }
    }
}

#[test]
fn a_caller_without_credentials_gets_a_number_from_its_imei() {
    let call =
        invite("a").replace("10.0.0.1>", "10.0.0.1>;+sip.instance=\"<urn:gsma:imei:90420156-025763-0>\"");
    for (more, expected) in
        [("", vec!["<tel:9116025763;phone-context=emergency.invalid>"]), ("callback_prefix = ''", vec![])]
    {
        let mut sim = start(more, &[NORTH]);
        sim.send(EDGE, &call);
        assert_eq!(values(&sim.last(NORTH, "INVITE"), "P-Asserted-Identity"), expected);
    }
}

#[test]
fn an_ecall_keeps_its_msd_and_a_refusal_that_acknowledges_it_is_final() {
    let msd: String = (0..140u8).map(|byte| char::from(byte.wrapping_mul(2))).collect();
    let call = request("INVITE", "urn:service:sos.ecall.automatic", "a");
    let call = with_parts(&call, &[("application/EmergencyCallData.eCall.MSD", &msd)]);
    let mut sim = start(&format!("ecall_psap = 'sip:ecall@{SOUTH}'"), &[NORTH]);
    sim.send(EDGE, &call);
    let sent = sim.last(SOUTH, "INVITE urn:service:sos.ecall.automatic ");
    assert_eq!(sent.split_once("\r\n\r\n").unwrap().1, call.split_once("\r\n\r\n").unwrap().1);
    let ack = [("application/EmergencyCallData.Control+xml", "<c><ack received=\"true\"/></c>")];
    sim.send(SOUTH, &with_parts(&response(&sent, SOUTH, 603), &ack));
    assert!(sim.last(EDGE, "603").contains(ack[0].1) && sim.seen(NORTH).is_empty());
}

#[test]
fn a_request_that_fits_no_datagram_keeps_its_session_description() {
    let (mut sim, huge) = (start("", &[NORTH]), "<a>".repeat(100_000));
    let call = with(&invite("a"), "Geolocation: <cid:a>");
    sim.send(
        EDGE,
        &with_parts(&call, &[("application/pidf+xml", &huge), ("application/sdp", "v=0\r\ns=-\r\n")]),
    );
    let sent = sim.last(NORTH, "INVITE");
    assert!(sent.ends_with("Content-Length: 10\r\n\r\nv=0\r\ns=-\r\n") && !sent.contains("cid:"), "{sent}");
    assert_eq!(values(&sent, "Content-Type"), ["application/sdp"]);
}

#[test]
fn a_text_message_fails_over_too_and_its_record_stays_a_while() {
    let mut sim = start("", &[NORTH]);
    sim.send(EDGE, &request("MESSAGE", SOS, "a"));
    sim.advance(1000);
    let sent = sim.last(DEFAULT, "MESSAGE");
    sim.send(DEFAULT, &response(&sent, DEFAULT, 200));
    sim.send(EDGE, &request("MESSAGE", SOS, "a"));
    assert_eq!((sim.seen(EDGE), sim.seen(NORTH)), (vec!["200".into(); 2], vec!["MESSAGE".into(); 2]));
    sim.advance(299_000);
    assert!(!sim.world.told.contains(&"release a".into()));
    sim.advance(2000);
    assert!(sim.world.told.contains(&"release a".into()));
}

#[test]
fn a_huge_location_fails_no_call_whatever_else_the_body_has() {
    let huge = ("application/pidf+xml", &*"<a>".repeat(100_000));
    for (parts, body) in [(&[huge][..], ""), (&[huge, ("Application/SDP", "v=0")], "v=0\r\n")] {
        let mut sim = start("", &[NORTH]);
        sim.send(EDGE, &with_parts(&invite("a"), parts));
        assert_eq!(sim.last(NORTH, "INVITE").split_once("\r\n\r\n").unwrap().1, body);
    }
}

#[test]
fn a_test_call_rings_no_telephone_number() {
    let mut sim = start("gateway = '192.0.2.7'", &[&format!("{NORTH};user=phone")]);
    sim.world.routes.as_mut().unwrap().push(route("tel:+12125550111"));
    sim.send(EDGE, &request("INVITE", "urn:service:test.sos", "a"));
    sim.last(DEFAULT, "INVITE urn:service:test.sos ");
    assert!(sim.seen(NORTH).is_empty() && sim.seen("192.0.2.7:5060").is_empty());
}
