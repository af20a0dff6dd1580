//! The P-CSCF's procedures on net_tap: phones behind NAT, Kamailio as the core, and an E-CSCF that dies.

pub mod lab;

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;

use lab::Family::V4;
use lab::edge::Wire::Tap;
use lab::edge::{Edge, Setup, get, metric};
use lab::nat::{Nat, PRIVATE};
use lab::peer::Peer;
use lab::process::Process;
use lab::sipp::{NO_PROBES, Sipp};
use lab::{CORE, ECSCF, EDGE, Host, Lab, PHONE, wait_until, wait_until_bound};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

const SETUP: Setup = Setup::new(Tap, V4, 1);
/// Where Kamailio sends the calls for those who are not registered, and where it gets calls from.
const GATEWAY: Host = Host { port: 5072, ..CORE };
const SIP_IDENTITY: &str = "P-Asserted-Identity: <sip:phone@ims.example>";
const TEL_IDENTITY: &str = "P-Asserted-Identity: <tel:+15550123>";

/// An edge that serves the registered only, between a home network and Kamailio.
struct Network {
    edge: Edge,
    nat: Nat,
    _core: Process,
    lab: Lab,
}

impl Network {
    fn new(programs: &[&str]) -> Option<Self> {
        let lab = Lab::new(&[programs, &["sipp", "kamailio", "nft"]].concat())?;
        let edge = Edge::start(&lab, SETUP, &format!("{NO_PROBES}[pcscf]\nunregistered = 'reject'\n"))?;
        let config = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/registrar.cfg");
        let listen = format!("udp:{}", CORE.at(V4));
        let core =
            Process::start(&lab, "kamailio", "kamailio", &["-D", "-Y", ".", "-f", config, "-l", &listen]);
        wait_until_bound(CORE.at(V4));
        Some(Self { edge, nat: Nat::new(&lab), _core: core, lab })
    }

    /// Has the phone call out and call 112. `dial` gives whatever must live until the call is over.
    fn phone_calls<T>(&self, scenario: &str, dial: impl Fn(&str) -> T, finish: impl Fn(T)) {
        let [ordinary, emergency] = [("5550100", GATEWAY), ("112", ECSCF)].map(|(number, host)| {
            let callee = Sipp::listen(&self.lab, scenario, host.at(V4), 1);
            finish(self.nat.inside(|| dial(number)));
            callee.succeed()
        });
        assert!(ordinary.contains(SIP_IDENTITY) && !ordinary.contains(TEL_IDENTITY), "{ordinary}");
        for text in ["INVITE urn:service:sos SIP/2.0", SIP_IDENTITY, TEL_IDENTITY, "received=198.18.0.10"] {
            assert!(emergency.contains(text), "no {text} in {emergency}");
        }
    }

    fn phone_is_called(&self) {
        let answers = Sipp::call(&self.lab, "caller", "phone", [GATEWAY.at(V4), CORE.at(V4)], 1).succeed();
        assert!(answers.contains(&format!("@{PRIVATE}>")), "{answers}");
    }
}

fn registrations() -> [u64; 2] {
    ["normal", "emergency"].map(|kind| metric("sosedge_registrations", kind))
}

fn records(lab: &Lab) -> Vec<Value> {
    let lines = fs::read_to_string(lab.path("state/calls.jsonl")).unwrap();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn sipp_registers_with_kamailio_from_behind_nat_calls_and_is_called() {
    let Some(network) = Network::new(&[]) else { return };
    let (lab, nat) = (&network.lab, &network.nat);
    let register = |from: SocketAddr, mark, expires| {
        let keys = ["-key", "mark", mark, "-key", "expires", expires, &EDGE.at(V4).to_string()];
        nat.inside(|| Sipp::start(lab, "register", from, 1, &keys)).succeed();
    };
    register(PRIVATE, "", "600");
    wait_until("the registration", || registrations() == [1, 0]);
    let dial = |number: &str| Sipp::call(lab, "caller", number, [PRIVATE, EDGE.at(V4)], 1);
    network.phone_calls("callee", dial, |caller| drop(caller.succeed()));
    let phone = nat.inside(|| Sipp::listen(lab, "callee", PRIVATE, 1));
    network.phone_is_called();
    phone.succeed();

    register(PRIVATE, "", "0");
    register(PRIVATE, ";sos", "600");
    wait_until("the emergency registration", || registrations() == [0, 1]);
    let phone = nat.inside(|| Peer::at(PRIVATE));
    phone.send(EDGE.at(V4), &phone.request("INVITE", "sip:5550100@ims.example", "ordinary", b""));
    phone.expect("403 Emergency Use Only");
    network.edge.stop();
}

#[test]
fn baresip_registers_with_kamailio_from_behind_nat_calls_and_is_called() {
    let Some(network) = Network::new(&["baresip"]) else { return };
    let (lab, nat) = (&network.lab, &network.nat);
    let console: SocketAddr = "127.0.0.1:5555".parse().unwrap();
    let settings = format!(
        "sip_listen {PRIVATE}\nnet_interface {}\ncons_listen {console}\nmodule_path /usr/lib/baresip/modules\n\
         module g711.so\nmodule cons.so\nmodule_tmp account.so\nmodule_app menu.so\n",
        PRIVATE.ip()
    );
    let account = "<sip:phone@ims.example>;auth_pass=secret;regint=600;answermode=auto";
    fs::write(lab.path("config"), settings).unwrap();
    fs::write(lab.path("accounts"), format!("{account};outbound=\"sip:{}\"\n", EDGE.at(V4))).unwrap();
    let phone = nat.inside(|| Process::start(lab, "baresip", "baresip", &["-4", "-f", "."]));
    wait_until("the registration", || registrations() == [1, 0]);

    let dial = |number: &str| {
        Peer::at(SocketAddr::new(console.ip(), 0)).send(console, format!("/dial {number}\n").as_bytes());
    };
    network.phone_calls("callee-hangs-up", dial, drop);
    network.phone_is_called();
    phone.signal(Signal::SIGTERM);
    wait_until("baresip to remove its registration", || registrations() == [0, 0]);

    wait_until("the call to be logged", || network.edge.process.output().contains("emergency call for"));
    let log = network.edge.process.output();
    assert!(log.contains("from ***ne") && !log.contains("5550123") && !log.contains("phone@"), "{log}");
    network.edge.stop();
    let [record] = &records(lab)[..] else { panic!("not one record") };
    assert_eq!(record["asserted"], json!(["sip:phone@ims.example", "tel:+15550123"]));
    assert_eq!([&record["dialled"], &record["outcome"]], ["sip:112@ims.example", "answered"]);
    assert_eq!(fs::metadata(lab.path("state/calls.jsonl")).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn with_the_first_ecscf_killed_in_a_flood_every_call_completes_on_the_second() {
    const BEFORE: usize = 20;
    const AFTER: usize = 100;
    let Some(lab) = Lab::new(&["sipp"]) else { return };
    let Some(edge) = Edge::start(&lab, SETUP, &format!("max_rate = 200\n{NO_PROBES}")) else { return };
    let [first, second] = [ECSCF, Host { port: 5082, ..ECSCF }].map(|host| host.at(V4));
    let config = fs::read_to_string(lab.path("edge.toml")).unwrap();
    let both = config.replace(&format!("'{first}'"), &format!("'{first}', '{second}'"));
    fs::write(lab.path("edge.toml"), both).unwrap();
    edge.process.signal(Signal::SIGHUP);
    wait_until("the reload", || get("/metrics").unwrap().contains(&second.to_string()));

    let (doomed, spare) =
        (Sipp::listen(&lab, "callee", first, 1000), Sipp::listen(&lab, "callee", second, AFTER));
    let flags = format!(
        "flood {} --core {} --rate 4k --duration 30s --emergency-invites 0 --emergency-calls 0 --ordinary-calls 0",
        EDGE.at(V4),
        CORE.at(V4)
    );
    let flood =
        Process::start(&lab, "flood", env!("CARGO_BIN_EXE_sosedge"), &flags.split(' ').collect::<Vec<_>>());
    let shed = || metric("sosedge_shed_total", "unknown");
    wait_until("the flood to be shed", || shed() > 1000);
    let call = |calls| Sipp::call(&lab, "caller", "112", [PHONE.at(V4), EDGE.at(V4)], calls);
    call(BEFORE).succeed();

    // It hangs before it dies, so that it takes unanswered INVITEs with it and no call that is half over.
    doomed.process.signal(Signal::SIGSTOP);
    let caller = call(AFTER);
    wait_until("calls to wait", || metric("sosedge_emergency_calls_total", "") >= BEFORE as u64 + 10);
    let shed_before = shed();
    drop(doomed);
    caller.succeed();
    spare.succeed();
    assert!(shed() > shed_before && metric("sosedge_emergency_failovers_total", "") >= 10);
    drop(flood);
    edge.stop();

    let records = records(&lab);
    let answered_by = |ecscf: SocketAddr| {
        let last = records.iter().filter_map(|record| record["attempts"].as_array()?.last());
        last.filter(|attempt| attempt["ecscf"] == ecscf.to_string() && attempt["result"] == "200").count()
    };
    assert_eq!([first, second].map(answered_by), [BEFORE, AFTER], "{records:#?}");
}
