//! The admin port, the LRF's, the E-CSCF's connections, and the files in `state_dir`.

use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::lab::edge::{Edge, Setup, Wire, get, metric};
use super::lab::line::{Line, request, response};
use super::lab::peer::Peer;
use super::lab::process::Process;
use super::lab::{self, Family, Lab, PATIENCE, wait_until};
use super::*;

const ADMIN: &str = "127.0.0.1:9060";
const LRF: &str = "127.0.0.1:9070";
const ECSCF: &str = "127.0.0.3:5080";
const PSAP: &str = "127.0.0.9:5089";
const CONFIG: &str = "state_dir = 'state'\nadmin.listen = 9060\nlrf.listen = 9070\n\
                      ecscf.listen = '127.0.0.3:5080'\necscf.default_psap = 'sip:default@127.0.0.9:5089'";

fn at(address: &str) -> SocketAddr {
    address.parse().unwrap()
}

/// A namespace, and leave to open so many files.
pub fn lab_with_files(files: u64) -> Option<Lab> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    if most < files {
        return lab::skip(&format!("the limit on open files is under {files}"));
    }
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    Lab::new(&["prlimit"])
}

pub fn cap(lab: &Lab, process: &Process) {
    lab.run(&format!("prlimit --pid {} --data={CAP}", process.id()));
}

fn start(lab: &Lab) -> Process {
    let mut process = Edge::launch(lab, CONFIG);
    process.wait_for_output(" ready");
    cap(lab, &process);
    process
}

fn descriptors(process: &Process) -> usize {
    fs::read_dir(format!("/proc/{}/fd", process.id())).unwrap().count()
}

/// Sends as much as the other end takes before it closes.
pub fn pour(line: &Line, start: &str, len: usize) {
    let mut socket = line.socket();
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    let written =
        socket.write_all(start.as_bytes()).and_then(|()| repeat(&mut socket, &[b'x'; 4 * KIB], len));
    assert!(written.err().is_none_or(|error| error.kind() != io::ErrorKind::WouldBlock), "it hangs");
}

#[track_caller]
fn call(psap: &Peer, id: &str) {
    let mut edge = Line::connect(at("127.0.0.10:0"), at(ECSCF));
    edge.send(&request("INVITE", "urn:service:sos", at("127.0.0.10:5060"), id, ""));
    let invite = String::from_utf8(psap.expect(&format!("Call-ID: {id}"))).unwrap();
    psap.send(at(ECSCF), response(&invite, 200).as_bytes());
    edge.expect("SIP/2.0 200");
}

#[test]
fn ten_times_what_the_http_ports_take() {
    let Some(lab) = lab_with_files(4096) else { return };
    let process = start(&lab);
    for (port, most, path) in [(ADMIN, 64, "/healthz"), (LRF, 256, "/held/0")] {
        let before = descriptors(&process);
        let mut idle = Vec::new();
        // In batches that fit the listener's backlog, beyond which Linux would take a second for each.
        while idle.len() < 10 * most {
            idle.extend((0..64).map(|_| TcpStream::connect(port).unwrap()));
            assert!(lab::edge::get_from(port, path, "").unwrap().starts_with("HTTP/1."));
        }
        // The newest, and those that are about to be closed.
        assert!(descriptors(&process) <= before + most + 8);

        let mut line = Line::connect(at("127.0.0.10:0"), at(port));
        pour(&line, "GET / HTTP/1.1\r\nX: ", 160 * KIB);
        assert!(line.read_to_end().starts_with("HTTP/1.1 431"));
    }
    let mut line = Line::connect(at("127.0.0.10:0"), at(LRF));
    pour(&line, &format!("POST /lost HTTP/1.1\r\nContent-Length: {}\r\n\r\n", 640 * KIB), 640 * KIB);
    assert!(line.read_to_end().starts_with("HTTP/1.1 413"));
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_time_for_an_http_request() {
    let Some(lab) = Lab::new(&["prlimit"]) else { return };
    let _process = start(&lab);
    let head = "GET / HTTP/1.1\r\nX: ";
    let body = "POST /lost HTTP/1.1\r\nContent-Length: 1000\r\n\r\n";
    thread::scope(|scope| {
        for (port, start, seconds, answer) in
            [(ADMIN, head, 3, ""), (LRF, head, 5, ""), (LRF, body, 5, "HTTP/1.1 408")]
        {
            let (limit, since) = (Duration::from_secs(seconds), Instant::now());
            let mut line = Line::connect(at("127.0.0.10:0"), at(port));
            scope.spawn(move || {
                line.send(start);
                // A byte now and then must not buy more time.
                while since.elapsed() < 10 * limit && line.socket().write_all(b"x").is_ok() {
                    thread::sleep(Duration::from_millis(100));
                }
                assert!((limit..2 * limit).contains(&since.elapsed()), "{port}: {:?}", since.elapsed());
                assert_eq!(format!("{:.12}", line.read_to_end()), answer, "{port}");
            });
        }
    });
}

#[test]
fn ten_times_the_connections_of_the_ecscf() {
    let Some(lab) = lab_with_files(8192) else { return };
    lab.run("ip address add 198.18.0.10/32 dev lo");
    let (process, psap) = (start(&lab), Peer::at(at(PSAP)));
    for (source, most, longest) in [("198.18.0.10:0", 64, 64 * KIB), ("127.0.0.11:0", 384, 4 * MIB)] {
        let connect = || Line::connect(at(source), at(ECSCF));
        let before = descriptors(&process);
        let mut idle: Vec<_> = (0..10 * most).map(|_| connect()).collect();
        idle.last_mut().unwrap().ping();
        assert!(descriptors(&process) <= before + most);

        let mut line = connect();
        pour(&line, "INVITE urn:service:sos SIP/2.0\r\nX: ", 10 * longest);
        assert_eq!(line.read_to_end(), "");
        call(&psap, &most.to_string());
    }
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_buffers_of_the_ecscf() {
    let Some(lab) = lab_with_files(1024) else { return };
    let (process, psap) = (start(&lab), Peer::at(at(PSAP)));
    let connect = || Line::connect(at("127.0.0.11:0"), at(ECSCF));
    let hoard = |line: &Line| pour(line, "INVITE urn:service:sos SIP/2.0\r\nX: ", 2 * MIB);
    let _hoarders: Vec<_> = (0..320).map(|_| connect()).inspect(hoard).collect();
    assert!(process.resident_kib() < 200 << 10, "{} KiB", process.resident_kib());
    call(&psap, "first");

    // Beyond what the kernel holds.
    let (deaf, options) = (connect(), request("OPTIONS", "sip:a", at(PSAP), &"x".repeat(1000), ""));
    let _ = repeat(&mut deaf.socket(), options.as_bytes(), 30 * MIB);
    wait_until("answers to be dropped", || metric("sosedge_ecscf_dropped_total", "unsent") > 9000);
    call(&psap, "second");
}

#[test]
fn ten_times_each_file_in_the_state_dir() {
    for (name, most, words) in [
        ("token-key.json", 16 * KIB, "restore it, or remove it"),
        ("admin-token", KIB, "larger than 1 KiB"),
        ("names.json", MIB, "is ignored: it is larger than 1 MiB"),
    ] {
        let Some(lab) = Lab::new(&["prlimit"]) else { return };
        lab.attach("lo", &[lab::EDGE, lab::CORE, lab::ECSCF]);
        fs::create_dir(lab.path("state")).unwrap();
        fs::write(lab.path("state").join(name), "x".repeat(10 * most)).unwrap();
        fs::write(lab.path("edge.toml"), Setup::new(Wire::Socket, Family::V4, 1).config()).unwrap();
        let arguments = [&format!("--data={CAP}"), SOSEDGE, "run", "--config", "edge.toml"];
        Process::start(&lab, "edge", "prlimit", &arguments).wait_for_output(words);
    }
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_call_records_and_the_calls_in_the_status() {
    const CALLS: u64 = 30_000;
    let Some(lab) = Lab::new(&["prlimit"]) else { return };
    let more = format!("{}[records]\nmegabytes = 1\n", lab::sipp::NO_PROBES);
    let Some(edge) = Edge::start(&lab, Setup::new(Wire::Socket, Family::V4, 1), &more) else { return };
    cap(&lab, &edge.process);
    let [phone, ecscf, own] = [lab::PHONE, lab::ECSCF, lab::EDGE].map(|host| host.at(Family::V4));
    let (caller, ecscf) = (UdpSocket::bind(phone).unwrap(), Peer::at(ecscf));
    for number in 0..CALLS {
        let invite = request("INVITE", "urn:service:sos", phone, &format!("{number}."), "");
        caller.send_to(invite.replace("/TCP", "/UDP").as_bytes(), own).unwrap();
        let arrived = String::from_utf8(ecscf.expect(&format!("Call-ID: {number}."))).unwrap();
        ecscf.send(own, response(&arrived, 200).as_bytes());
    }
    let status: serde_json::Value =
        serde_json::from_str(get("/status").unwrap().split_once("\r\n\r\n").unwrap().1).unwrap();
    assert!(status["emergency"]["open"].as_u64().unwrap() <= 1024, "{}", status["emergency"]["open"]);
    assert_eq!(metric("sosedge_records_lost_total", ""), 0);
    edge.stop();

    let files = fs::read_dir(lab.path("state")).unwrap().map(Result::unwrap);
    let files = files.filter(|file| file.file_name().to_string_lossy().starts_with("calls.jsonl"));
    let records: String = files.map(|file| fs::read_to_string(file.path()).unwrap()).collect();
    assert!(records.len() <= MIB && records.contains(&format!("\"{}.\"", CALLS - 1)), "{}", records.len());
    assert!(records.len() / records.lines().count() * CALLS as usize >= 10 * MIB);
}
