//! What outlasts SIGKILL, on one node and on two.

pub mod lab;

use std::fs;
use std::path::Path;

use lab::Family::V4;
use lab::edge::{Edge, Setup, Wire, get_from, metric};
use lab::peer::Peer;
use lab::process::Process;
use lab::{CORE, ECSCF, EDGE, Lab, PHONE, wait_until};
use nix::mount::{MsFlags, mount, umount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;

const OFFER: &str = "ipsec-3gpp;alg=null;ealg=aes-gcm;spi-c=7000;spi-s=7001;port-c=7000;port-s=7001";
const NO_PROBES: &str = "[sip]\nprobe_interval = 0\n";

/// Has the core accept the phone's REGISTER, with this number.
fn register(number: &str) {
    let (phone, core) = (Peer::at(PHONE.at(V4)), Peer::at(CORE.at(V4)));
    phone.send(EDGE.at(V4), &phone.request("REGISTER", "sip:ims.example", number, b""));
    let request = String::from_utf8(core.expect("REGISTER")).unwrap();
    let (_, headers) = request.split_once("\r\n").unwrap();
    core.send(
        EDGE.at(V4),
        format!("SIP/2.0 200 OK\r\nP-Associated-URI: <tel:{number}>\r\n{headers}").as_bytes(),
    );
    phone.expect("200 OK");
    wait_until("the registration", || metric("sosedge_registrations", "") == 1);
}

/// Whom the edge vouches for in an emergency call.
fn asserted(call_id: &str) -> Option<String> {
    let (phone, ecscf) = (Peer::at(PHONE.at(V4)), Peer::at(ECSCF.at(V4)));
    phone.send(EDGE.at(V4), &phone.request("INVITE", "urn:service:sos", call_id, b""));
    let invite = String::from_utf8(ecscf.expect(call_id)).unwrap();
    invite.lines().find_map(|line| Some(line.strip_prefix("P-Asserted-Identity: ")?.into()))
}

fn wait_until_stored(lab: &Lab, text: &str) {
    let read = |name| fs::read(lab.path("state").join(name));
    wait_until("the store to be written", || {
        read("store.sqlite").is_ok_and(|bytes| memchr::memmem::find(&bytes, text.as_bytes()).is_some())
            && read("store.sqlite-journal").is_err()
    });
}

fn crash_and_start(lab: &Lab, edge: &mut Edge, meanwhile: impl FnOnce()) {
    edge.process.signal(Signal::SIGKILL);
    edge.process.exit_code();
    meanwhile();
    edge.process = Edge::launch(lab, &(edge.setup.config() + NO_PROBES));
    edge.process.wait_for_output("the store is loaded");
    edge.process.wait_for_output(" ready");
}

#[test]
fn a_registration_outlasts_a_crash_and_calls_outlast_a_full_disk_and_a_damaged_store() {
    let Some(lab) = Lab::new(&[]) else { return };
    let (state, none) = (lab.path("state"), None::<&str>);
    fs::create_dir(&state).unwrap();
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).unwrap();
    mount(Some("tmpfs"), &state, Some("tmpfs"), MsFlags::empty(), Some("size=1m")).unwrap();
    let Some(mut edge) = Edge::start(&lab, Setup::new(Wire::Socket, V4, 1), NO_PROBES) else { return };
    register("+1111");
    wait_until_stored(&lab, "+1111");
    crash_and_start(&lab, &mut edge, || assert!(fs::write(state.join("ballast"), vec![1; 2 << 20]).is_err()));
    assert_eq!(asserted("first").unwrap(), "<tel:+1111>");

    register("+2222");
    edge.process.wait_for_output("calls go on");
    wait_until("the metric", || metric("sosedge_store_up", "sqlite") == 0);
    assert_eq!(asserted("second").unwrap(), "<tel:+2222>");
    fs::remove_file(state.join("ballast")).unwrap();
    edge.process.wait_for_output("works again");
    wait_until_stored(&lab, "+2222");
    crash_and_start(&lab, &mut edge, || ());
    assert_eq!(asserted("third").unwrap(), "<tel:+2222>");

    crash_and_start(&lab, &mut edge, || fs::write(state.join("store.sqlite"), [7; 8192]).unwrap());
    assert!(edge.process.output().contains("it is kept as"));
    assert_eq!(asserted("fourth"), None);
    edge.stop();
    umount(&state).unwrap();
}

/// A phone whose ESP is Scapy's. It checks that no sequence number comes twice or falls behind.
fn play(lab: &Lab, edge: &str, mut upheaval: impl FnMut(&str)) {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/ipsec/stories.py");
    let hosts = [PHONE, CORE, ECSCF].map(|host| host.at(V4).ip().to_string());
    let mut arguments = vec!["-B", script.to_str().unwrap(), "survive", OFFER, edge];
    arguments.extend(hosts.iter().map(String::as_str));
    let mut phone = Process::start(lab, "phone", "/usr/bin/python3", &arguments);
    for step in ["first", "second", "third"] {
        phone.wait_for_output(&format!("waiting for {step}"));
        upheaval(step);
        fs::write(lab.path(step), "").unwrap();
    }
    assert_eq!(phone.exit_code(), Some(0));
}

#[test]
fn sas_outlast_crashes() {
    let Some(lab) = Lab::new(&["ethtool", "scapy"]) else { return };
    let Some(mut edge) = Edge::start(&lab, Setup::new(Wire::Veth, V4, 1), NO_PROBES) else { return };
    play(&lab, &EDGE.at(V4).ip().to_string(), |_| {
        wait_until_stored(&lab, "aes-gcm");
        wait_until_stored(&lab, "tel:+15550100");
        crash_and_start(&lab, &mut edge, || ());
    });
    edge.stop();
}

#[test]
fn esp_at_the_wrong_node_reaches_its_owner_and_then_the_owner_s_heir() {
    const ANYCAST: &str = "192.0.2.1";
    let Some(lab) = Lab::new(&["ethtool", "redis-server", "scapy"]) else { return };
    if !cfg!(feature = "dpdk") {
        return lab::skip("this build has no DPDK").unwrap_or(());
    }
    let _redis = Process::start(&lab, "redis", "redis-server", &["--bind", "127.0.0.1", "--save", ""]);
    lab.run("ip link add lan type bridge");
    lab.attach("lan", &[CORE, ECSCF, PHONE]);
    lab.run("ethtool -K lan tx off");
    let sosedge =
        |name: &str, arguments: &[&str]| Process::start(&lab, name, env!("CARGO_BIN_EXE_sosedge"), arguments);
    for node in 0..2 {
        lab.run(&format!("ip link add outer{node} master lan up type veth peer name inner{node}"));
        lab.run(&format!("ip link set inner{node} arp off addrgenmode none up"));
        let config = format!(
            "state_dir = 'state{node}'\nadmin.listen = '127.0.0.1:906{node}'\nsip = {{ node = {node}, probe_interval = 0 }}\n\
             core.next_hops = ['{}']\nemergency.ecscf = ['{}']\n\
             cluster = {{ redis = 'redis://127.0.0.1', nodes = {{ 0 = '127.0.0.1', 1 = '127.0.0.2' }} }}\n\
             [[port]]\ndevice = 'net_af_packet0,iface=inner{node}'\naddresses = ['198.18.0.2{node}/24']\nanycast = ['{ANYCAST}']",
            CORE.at(V4),
            ECSCF.at(V4)
        );
        fs::write(lab.path(&format!("{node}.toml")), config).unwrap();
        assert_eq!(
            sosedge("keys", &["rotate-key", "--config", &format!("{node}.toml")]).exit_code(),
            Some(0)
        );
    }
    fs::copy(lab.path("state0/token-key.json"), lab.path("state1/token-key.json")).unwrap();
    let start = |node: u8| sosedge(&format!("node{node}"), &["run", "--config", &format!("{node}.toml")]);
    let wait_for_metric = |node: u8, line: &str| {
        let page = || get_from(&format!("127.0.0.1:906{node}"), "/metrics", "").unwrap_or_default();
        wait_until(&format!("{line} at node {node}"), || page().contains(&format!("\nsosedge_{line}\n")));
    };
    let meet = || {
        (0..2).for_each(|node| wait_for_metric(node, &format!("cluster_node_up{{node=\"{}\"}} 1", 1 - node)))
    };
    let route = |node: u8| lab.run(&format!("ip route replace {ANYCAST} via 198.18.0.2{node}"));
    let epoch = || fs::read_to_string(lab.path("state1/esp-epoch")).unwrap();

    let (mut owner, _heir) = (start(0), start(1));
    meet();
    route(0);
    play(&lab, ANYCAST, |step| match step {
        "first" => route(1),
        "second" => {
            assert!(metric("sosedge_cluster_taken_total", "") >= 5);
            wait_for_metric(1, "security_associations 4");
            let before = epoch();
            owner.signal(Signal::SIGKILL);
            wait_for_metric(1, "cluster_node_up{node=\"0\"} 0");
            wait_until("a new epoch", || epoch() > before);
        }
        _ => {
            owner = start(0);
            meet();
            wait_until("one epoch", || fs::read_to_string(lab.path("state0/esp-epoch")).unwrap() == epoch());
        }
    });
    assert!(metric("sosedge_cluster_taken_total", "") >= 5);
}

#[test]
fn a_node_needs_the_clusters_key_and_withdraws_while_only_another_reaches_an_ecscf() {
    let Some(lab) = Lab::new(&[]) else { return };
    let sosedge = |command: &str, node: u8| {
        let arguments = [command, "--config", &format!("{node}.toml")];
        Process::start(&lab, &format!("{command}{node}"), env!("CARGO_BIN_EXE_sosedge"), &arguments)
    };
    // Nothing is at the E-CSCF's address, but only node 1 probes it.
    for node in 0..2 {
        let config = format!(
            "state_dir = 'state{node}'\nadmin.listen = '127.0.0.1:906{node}'\nemergency.ecscf = ['127.0.0.3:5080']\n\
             sip = {{ node = {node}, probe_interval = {node} }}\ncluster.nodes = {{ 0 = '127.0.0.1', 1 = '127.0.0.2' }}\n\
             [[port]]\naddresses = ['127.0.1.{node}']\nanycast = ['198.51.100.{node}']",
        );
        fs::write(lab.path(&format!("{node}.toml")), config).unwrap();
    }
    sosedge("check", 0).wait_for_output("copy it from another node");
    let mut keyless = sosedge("run", 0);
    keyless.wait_for_output("copy it from another node");
    assert_eq!(keyless.exit_code(), Some(1));
    sosedge("rotate-key", 0).wait_for_output("start or restart");
    fs::create_dir(lab.path("state1")).unwrap();
    fs::copy(lab.path("state0/token-key.json"), lab.path("state1/token-key.json")).unwrap();

    let (other, mut stranded) = (sosedge("run", 0), sosedge("run", 1));
    let is_announced = || {
        let mut addresses = nix::ifaddrs::getifaddrs().unwrap();
        addresses.any(|it| {
            let address = it.address.and_then(|address| Some(address.as_sockaddr_in()?.ip()));
            it.interface_name.starts_with("sos-anycast") && address == Some([198, 51, 100, 1].into())
        })
    };
    let says = |node: u8, words: &str| {
        get_from(&format!("127.0.0.1:906{node}"), "/", "").is_ok_and(|page| page.contains(words))
    };
    stranded.wait_for_output("the anycast addresses are withdrawn");
    assert!(!is_announced());
    wait_until("the other node's status to show it", || says(0, "node 1 takes no calls"));
    other.signal(Signal::SIGKILL);
    wait_until("the last node to take calls again", is_announced);
}
