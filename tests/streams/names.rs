//! Hops by name (RFC 3263), with dnsmasq as the name server.

use std::fs;

use nix::sys::signal::Signal;

use super::lab::process::Process;
use super::lab::wait_until_listening;
use super::*;

const DNS: &str = "127.0.0.1:5353";

fn name_server(lab: &Lab, ecscf_port: u16) -> Process {
    let flags = format!(
        "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --port=5353 --listen-address=127.0.0.1 \
         --bind-interfaces --local=/example/ --host-record=a.example,198.18.0.3 --host-record=b.example,198.18.0.2 \
         --naptr-record=sos.example,10,10,s,SIP+D2S,,_sip._sctp.sos.example \
         --naptr-record=sos.example,20,10,s,SIP+D2T,,servers.example \
         --srv-host=_sip._udp.sos.example,a.example,5999 \
         --srv-host=servers.example,a.example,5998,20 --srv-host=servers.example,a.example,{ecscf_port},10 \
         --srv-host=_sip._udp.core.example,b.example,5997,2 --srv-host=_sip._udp.core.example,b.example,5070,1"
    );
    let server = Process::run(lab, "dnsmasq", &flags);
    wait_until_listening(DNS.parse().unwrap());
    server
}

#[test]
fn names_are_followed_and_the_last_good_answer_outlasts_the_name_server_and_a_restart() {
    const MOVED: Host = Host { port: 5082, ..ECSCF };
    let Some(lab) = Lab::new(&["dnsmasq"]) else { return };
    let (setup, dns) = (one_worker(Wire::Socket), name_server(&lab, ECSCF.port));
    let file = config(
        setup,
        &["sip:sos.example"],
        "core.example",
        &format!("{NO_PROBES}name_servers = ['{DNS}']\n"),
    );
    let Some(mut edge) = Edge::start_with(&lab, setup, &file) else { return };
    let reaches = |ecscf: Host, id: &str| {
        let (server, caller) = (listen(ecscf), phone());
        caller.send(&invite(SOS, id));
        let mut line = Line::accept(&server);
        let arrived = line.expect("INVITE urn:service:sos");
        line.send(&response(&arrived, 200));
    };
    reaches(ECSCF, "first");
    let (core, caller) = (Peer::at(CORE.at(V4)), phone());
    for id in 0..20 {
        caller.send(&invite(BOB, &id.to_string()));
        core.expect(&format!("Call-ID: {id}\r"));
    }

    drop(dns);
    let dns = name_server(&lab, MOVED.port);
    wait_until("the new answer", || {
        super::lab::edge::get("/metrics").unwrap().contains(":5082;transport=tcp")
    });
    fs::write(lab.path("edge.toml"), file.replace("sos.example", "typo.example")).unwrap();
    edge.process.signal(Signal::SIGHUP);
    edge.process.wait_for_output("typo.example cannot be resolved");
    drop(dns);
    edge.process.wait_for_output("the last answer stays");
    reaches(MOVED, "second");
    edge.stop();

    let edge = Edge::start_with(&lab, setup, &file).unwrap();
    reaches(MOVED, "third");
    edge.stop();
}
