//! SIP over TCP and TLS, and hops by name, with the real binary.

mod interop;
#[path = "../lab/mod.rs"]
pub mod lab;
mod limits;
mod names;
mod routing;
mod tls;

use std::net::{SocketAddr, TcpListener};

use lab::Family::V4;
use lab::edge::{Edge, Setup, Wire, metric};
use lab::line::{Line, request, response};
use lab::peer::Peer;
use lab::sipp::NO_PROBES;
use lab::{CORE, ECSCF, EDGE, Host, Lab, PHONE, wait_until};

const SOS: &str = "urn:service:sos";
const BOB: &str = "sip:bob@ims.example";
const TLS: &str = "[tls]\ncertificate = 'edge.pem'\nkey = 'edge.key'\nca = 'ca.pem'\n";
const EDGE_TLS: Host = Host { port: 5061, ..EDGE };

/// The file of an edge with these E-CSCFs and this next hop. `more` continues its `[core]` table.
fn config(setup: Setup, ecscfs: &[&str], next_hop: &str, more: &str) -> String {
    let own = setup.config().replace(&CORE.at(V4).to_string(), next_hop);
    own.replace(&format!("ecscf = ['{}']", ECSCF.at(V4)), &format!("ecscf = {ecscfs:?}")) + more
}

fn over_tcp(host: Host) -> String {
    format!("sip:{};transport=tcp", host.at(V4))
}

/// An edge that reaches both its E-CSCF and its next hop over TCP. `more` continues its `[sip]` table.
fn tcp_edge(lab: &Lab, setup: Setup, more: &str) -> Option<Edge> {
    Edge::start_with(
        lab,
        setup,
        &config(setup, &[&over_tcp(ECSCF)], &over_tcp(CORE), &(NO_PROBES.to_owned() + more)),
    )
}

fn one_worker(wire: Wire) -> Setup {
    Setup::new(wire, V4, 1)
}

fn listen(host: Host) -> TcpListener {
    TcpListener::bind(host.at(V4)).unwrap()
}

fn phone() -> Line {
    Line::connect(PHONE.at(V4), EDGE.at(V4))
}

fn invite(uri: &str, call_id: &str) -> String {
    request("INVITE", uri, PHONE.at(V4), call_id, "v=0\r\n")
}

/// Lets a server on UDP answer the request that contains `text`, and gives that.
#[track_caller]
fn answer(server: &Peer, text: &str, edge: SocketAddr) -> String {
    let request = String::from_utf8(server.expect(text)).unwrap();
    server.send(edge, response(&request, 200).as_bytes());
    request
}

fn closed(reason: &str) -> u64 {
    metric("sosedge_connections_closed_total", &format!("\"{reason}\""))
}

#[track_caller]
fn wait_for_connections(count: u64) {
    wait_until(&format!("{count} connections"), || metric("sosedge_connections", "") == count);
}

/// The authority `ca`, and its certificates for `edge` and `ecscf`.
fn make_certificates(lab: &Lab) {
    lab.make_authority("ca");
    lab.make_certificate("edge", EDGE, "ca");
    lab.make_certificate("ecscf", ECSCF, "ca");
}
