//! The edge after a fault: a link that comes back, a worker that hangs, a process that is killed.

pub mod lab;

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use lab::Family::{self, V4, V6};
use lab::edge::Wire::{Socket, Tap, Veth};
use lab::edge::{Edge, Setup, get, metric};
use lab::peer::Peer;
use lab::process::Process;
use lab::{CORE, ECSCF, EDGE, Lab, PHONE, skip, wait_for, wait_until};
use nix::sys::signal::Signal;

/// A phone repeats its emergency INVITE until it arrives. Gives the time that this took.
fn call(family: Family, call_id: &str) -> Duration {
    let (phone, ecscf, start) = (Peer::at(PHONE.at(family)), Peer::at(ECSCF.at(V4)), Instant::now());
    wait_for(&format!("the call \"{call_id}\""), || {
        phone.send(EDGE.at(family), &phone.request("INVITE", "urn:service:sos", call_id, b""));
        ecscf.look_for(call_id)
    });
    start.elapsed()
}

/// Takes `interface` down under a call that nobody answers, so that the edge keeps sending into it.
fn a_link_comes_back(lab: &Lab, edge: Edge, interfaces: &[&str]) {
    call(V4, "before");
    for interface in interfaces {
        let tried = || metric("sosedge_tx_packets_total", "") + metric("sosedge_dropped_total", "");
        lab.run(&format!("ip link set {interface} down"));
        let before = tried();
        wait_until("the edge to send into the dead link", || tried() > before);
        if edge.setup.wire == Tap {
            wait_until("the loss to be logged", || edge.process.output().contains("is down"));
        }
        assert!(get("/healthz").unwrap().contains(" 200 "));

        lab.run(&format!("ip link set {interface} up"));
        // Linux has dropped the IPv6 addresses.
        lab.attach("sos0", &[CORE, ECSCF, PHONE]);
        for family in [V4, V6] {
            println!("{interface}, {family:?}: {:?}", call(family, &format!("after-{interface}-{family:?}")));
        }
    }
    edge.stop();
}

#[test]
fn a_tap_that_comes_back_is_used_again() {
    let Some(lab) = Lab::new(&[]) else { return };
    let Some(edge) = Edge::start(&lab, Setup::new(Tap, V4, 1), "") else { return };
    a_link_comes_back(&lab, edge, &["sos0"]);
}

#[test]
fn af_packet_outlives_the_loss_of_its_carrier_and_of_its_interface() {
    let Some(lab) = Lab::new(&["ethtool"]) else { return };
    let Some(edge) = Edge::start(&lab, Setup::new(Veth, V4, 1), "") else { return };
    a_link_comes_back(&lab, edge, &["sos0", "inner0"]);
}

#[test]
fn sockets_outlive_the_loss_of_their_link_and_their_addresses() {
    let Some(lab) = Lab::new(&["nsenter", "unshare"]) else { return };
    // The edge is on a host of its own, since traffic within one would never touch the link.
    fs::write(lab.path("edge.toml"), Setup::new(Socket, V4, 1).config()).unwrap();
    let mut host =
        Process::start(&lab, "host", "unshare", &["--net", "sh", "-c", "echo made; exec sleep 600"]);
    host.wait_for_output("made");
    let enter = format!("--net=/proc/{}/ns/net", host.id());
    let there = |line: &str| lab.run(&format!("nsenter {enter} {line}"));
    let plug_in = || {
        let [v4, v6] = EDGE.prefixes();
        there(&format!("ip address replace {v4} dev inner0"));
        there(&format!("ip address replace {v6} dev inner0 nodad"));
        there("ip link set inner0 up");
    };
    lab.run(&format!("ip link add sos0 type veth peer name inner0 netns {}", host.id()));
    lab.attach("sos0", &[CORE, ECSCF, PHONE]);
    there("ip link set lo up");
    plug_in();
    let arguments = [&enter, env!("CARGO_BIN_EXE_sosedge"), "run", "--config", "edge.toml"];
    let mut edge = Process::start(&lab, "edge", "nsenter", &arguments);
    edge.wait_for_output(" ready");

    call(V4, "before");
    there("ip link set inner0 down");
    there("ip address flush dev inner0");
    // The edge repeats the call into the dead link, until it gives the E-CSCF up.
    edge.wait_for_output("is down");
    plug_in();
    for family in [V4, V6] {
        println!("{family:?}: {:?}", call(family, &format!("after-{family:?}")));
    }
    edge.signal(Signal::SIGTERM);
    assert_eq!(edge.exit_code(), Some(0));
}

#[test]
fn a_killed_edge_starts_again_in_its_lasting_namespace() {
    let Some(lab) = Lab::new(&[]) else { return };
    // The name is the host's to see, so the test makes the namespace in mounts of its own.
    if nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).is_err() {
        return skip("making a mount namespace needs root").unwrap_or(());
    }
    lab.run("mount --make-rprivate /");
    lab.run("mount -t tmpfs lab /run");
    lab.run("ip netns add edge");
    let setup = Setup::new(Tap, V4, 1);
    let config = setup.config().replace("side =", "namespace = 'edge'\nside =");
    for life in ["first-life", "second-life"] {
        let start = Instant::now();
        let Some(mut edge) = Edge::start_with(&lab, setup, &config) else { return };
        call(V4, life);
        println!("{life}: a call went through {:?} after the start", start.elapsed());
        lab.run("ip -netns edge link show port0");
        edge.process.signal(Signal::SIGKILL);
        assert_eq!(edge.process.exit_code(), None);
    }
}

/// One thread of a child, stopped as by a debugger until this is dropped.
struct Held(libc::pid_t);

#[expect(unsafe_code, reason = "only ptrace stops a single thread")]
impl Held {
    fn thread(process: &Process, name: &str) -> Option<Self> {
        let mut threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().flatten();
        let is_it =
            |it: &fs::DirEntry| fs::read_to_string(it.path().join("comm")).is_ok_and(|it| it.trim() == name);
        let id: libc::pid_t = threads.find(is_it).unwrap().file_name().to_str().unwrap().parse().unwrap();
        // SAFETY: these requests read and write no memory.
        let ask = |request| unsafe { libc::ptrace(request, id, 0usize, 0usize) } == 0;
        (ask(libc::PTRACE_SEIZE) && ask(libc::PTRACE_INTERRUPT)).then(|| Self(id))
    }
}

#[expect(unsafe_code, reason = "as above")]
impl Drop for Held {
    fn drop(&mut self) {
        // SAFETY: this request reads and writes no memory.
        unsafe { libc::ptrace(libc::PTRACE_DETACH, self.0, 0usize, 0usize) };
    }
}

#[test]
fn a_stuck_worker_or_stream_thread_starves_the_watchdog() {
    const WATCHDOG: Duration = Duration::from_millis(600);

    let Some(lab) = Lab::new(&[]) else { return };
    lab.attach("lo", &[EDGE]);
    fs::write(lab.path("edge.toml"), Setup::new(Socket, V4, 1).config()).unwrap();
    let systemd = UnixDatagram::bind(lab.path("notify")).unwrap();
    systemd.set_read_timeout(Some(WATCHDOG)).unwrap();
    let script = format!(
        r#"WATCHDOG_PID=$$ WATCHDOG_USEC={} NOTIFY_SOCKET=$PWD/notify exec "$0" run --config edge.toml"#,
        WATCHDOG.as_micros()
    );
    let edge = Process::start(&lab, "edge", "sh", &["-c", &script, env!("CARGO_BIN_EXE_sosedge")]);
    let hear = || {
        let mut message = [0; 256];
        systemd.recv(&mut message).ok().map(|len| message[..len].starts_with(b"WATCHDOG=1"))
    };
    wait_until("the watchdog to be fed", || hear() == Some(true));

    for (thread, complaint) in
        [("worker-0", "worker 0 has stalled"), ("streams-0", "stream thread 0 has stalled")]
    {
        let Some(held) = Held::thread(&edge, thread).or_else(|| skip("ptrace is not allowed")) else {
            return;
        };
        wait_until("the watchdog to starve", || hear().is_none() && edge.output().contains(complaint));
        assert!(get("/healthz").unwrap().contains(" 503 "));
        assert_eq!(hear(), None);

        drop(held);
        wait_until("the watchdog to be fed again", || hear() == Some(true));
    }
}
