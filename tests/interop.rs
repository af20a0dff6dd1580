//! SIPp and baresip make whole calls through the edge, and tshark reads what the edge sends.

pub mod lab;

use lab::Family::{V4, V6};
use lab::capture::Capture;
use lab::edge::Wire::{Socket, Tap, TwoTaps, Veth};
use lab::edge::{Edge, Setup, metric};
use lab::sipp::{NO_PROBES, Sipp};
use lab::{CORE, ECSCF, EDGE, Family, Host, Lab, PHONE};

const CALLS: usize = 4;

/// What is dialled, who should get the call, and as what.
const DESTINATIONS: [(&str, Host, &str); 2] =
    [("112", ECSCF, "INVITE urn:service:sos SIP/2.0"), ("5550100", CORE, "INVITE sip:5550100@")];

macro_rules! cases {
    ($($name:ident: $test:ident($wire:expr, $core:expr, $workers:expr, $phone:expr);)*) => {
        $(#[test] fn $name() { $test(Setup::new($wire, $core, $workers), $phone) })*
    };
}

// The wire, the core's family, the number of workers, and the phone's family.
cases! {
    sipp_over_a_tap_on_ipv4: sipp_calls(Tap, V4, 1, V4);
    sipp_over_a_tap_on_ipv6: sipp_calls(Tap, V6, 1, V6);
    sipp_over_a_tap_on_ipv4_with_two_workers: sipp_calls(Tap, V4, 2, V4);
    sipp_over_a_tap_on_ipv6_with_two_workers: sipp_calls(Tap, V6, 2, V6);
    sipp_over_sockets_on_ipv4: sipp_calls(Socket, V4, 1, V4);
    sipp_over_sockets_on_ipv6: sipp_calls(Socket, V6, 1, V6);
    sipp_over_sockets_on_ipv4_with_two_workers: sipp_calls(Socket, V4, 2, V4);
    sipp_over_sockets_on_ipv6_with_two_workers: sipp_calls(Socket, V6, 2, V6);
    sipp_over_af_packet_with_two_workers: sipp_calls(Veth, V4, 2, V4);
    sipp_from_an_ipv6_access_port_to_an_ipv4_core_port: sipp_calls(TwoTaps, V4, 1, V6);
    baresip_over_a_tap_on_ipv4: baresip_calls(Tap, V4, 1, V4);
    baresip_over_a_tap_on_ipv6_with_two_workers: baresip_calls(Tap, V6, 2, V6);
    baresip_over_sockets_on_ipv4_with_two_workers: baresip_calls(Socket, V4, 2, V4);
    baresip_over_sockets_on_ipv6: baresip_calls(Socket, V6, 1, V6);
}

fn sipp_calls(setup: Setup, family: Family) {
    let Some(lab) = Lab::new(&["sipp", "tshark", "ethtool"]) else { return };
    let capture = Capture::start();
    let Some(edge) = Edge::start(&lab, setup, NO_PROBES) else { return };
    for (number, host, request_line) in DESTINATIONS {
        let callee = Sipp::listen(&lab, "callee", setup.inside(host).at(setup.family), CALLS);
        Sipp::call(&lab, "caller", number, [PHONE.at(family), EDGE.at(family)], CALLS).succeed();
        assert!(callee.succeed().contains(request_line));
    }
    // INVITE, 200, ACK, BYE and 200: the whole of an emergency call has priority.
    assert!(metric("sosedge_forwarded_total", "class=\"emergency-") >= 5 * CALLS as u64);
    edge.stop();
    capture.assert_flawless(&lab, setup, 2 * 5 * CALLS);
}

/// SIPp's own caller ignores Record-Route, so its ACK and BYE carry no token.
#[test]
fn a_caller_without_a_route_set_still_ends_its_calls() {
    let Some(lab) = Lab::new(&["sipp"]) else { return };
    let Some(edge) = Edge::start(&lab, Setup::new(Socket, V4, 1), NO_PROBES) else { return };
    for (number, host, _) in DESTINATIONS {
        let callee = Sipp::listen(&lab, "callee", host.at(V4), CALLS);
        Sipp::call(&lab, "uac", number, [PHONE.at(V4), EDGE.at(V4)], CALLS).succeed();
        callee.succeed();
    }
    edge.stop();
}

fn baresip_calls(setup: Setup, family: Family) {
    let Some(lab) = Lab::new(&["baresip", "sipp", "tshark"]) else { return };
    let capture = Capture::start();
    let Some(edge) = Edge::start(&lab, setup, NO_PROBES) else { return };
    let (phone, proxy) = (PHONE.at(family), EDGE.at(family));
    let account = format!("<sip:phone@{proxy}>;regint=0;outbound=\"sip:{proxy}\"");

    for (number, host, request_line) in DESTINATIONS {
        let callee = Sipp::listen(&lab, "callee-hangs-up", host.at(setup.family), 1);
        let _phone = lab.baresip(phone, &account, &format!("/dial sip:{number}@{proxy}"));
        // The callee succeeds once baresip has sent its ACK and answered the BYE.
        assert!(callee.succeed().contains(request_line));
    }
    edge.stop();
    capture.assert_flawless(&lab, setup, 2 * 5);
}
