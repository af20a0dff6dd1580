//! `sosedge run`, with every check on and default settings but for those given here.

use std::io::{Read, Write};
use std::net::TcpStream;

use nix::sys::signal::Signal;

use crate::Result;
use crate::lab::{Lab, Process, TAP};

pub const MAC: &str = "02:00:00:00:00:01";
pub const CORE_RATE: f64 = 5000.0;
/// The rates of the design's example.
pub const LIMITS: &str = "core.max_rate = 5000\nemergency.max_rate = 2000";
const ADMIN: &str = "127.0.0.1:9060";

#[derive(Clone, Copy)]
pub enum Wire<'a> {
    Socket,
    Tap,
    Memif,
    /// Replays a file from memory, on each of so many workers.
    Pcap(&'a str, usize),
}

pub struct Edge {
    pub process: Process,
}

impl Edge {
    /// In a new namespace. `keys` is TOML with dotted keys.
    pub fn start(lab: &Lab, wire: Wire<'_>, keys: &str) -> Result<Self> {
        lab.run("rm -rf state")?;
        Self::restart(lab, wire, keys)
    }

    /// The same, with what the last edge has stored.
    pub fn restart(lab: &Lab, wire: Wire<'_>, keys: &str) -> Result<Self> {
        if matches!(wire, Wire::Socket) { lab.isolate_on_loopback() } else { lab.isolate() }?;
        configure(lab, wire, keys)?;
        let mut process = lab.start("edge", &format!("'{}' run --config edge.toml", lab.sosedge))?;
        process.wait_until(|said| said.contains(" ready"))?;
        if matches!(wire, Wire::Tap) {
            lab.attach_tap()?;
        }
        Ok(Self { process })
    }

    pub fn reload(&mut self, lab: &Lab, wire: Wire<'_>, keys: &str) -> Result {
        configure(lab, wire, keys)?;
        self.process.signal(Signal::SIGHUP)?;
        self.process.wait_until(|said| said.contains("reloaded"))
    }

    pub fn stop_with_every_mbuf(&mut self) -> Result {
        match self.process.stop().contains("every mbuf is back") {
            true => Ok(()),
            false => Err("the edge has lost mbufs".into()),
        }
    }

    /// The sum of the samples whose name and labels start like this.
    pub fn metric(&self, start: &str) -> Result<f64> {
        let value =
            |line: &str| line.strip_prefix("sosedge_")?.strip_prefix(start)?.rsplit(' ').next()?.parse().ok();
        let sum = get("/metrics")?.lines().filter_map(value).reduce(|sum: f64, value| sum + value);
        Ok(sum.ok_or(format!("there is no {start}"))?)
    }

    /// The microseconds from triage to the device within which 99% of new emergency requests have left.
    pub fn emergency_p99(&self) -> Result<f64> {
        let status: serde_json::Value = serde_json::from_str(&get("/status")?)?;
        let class =
            status["classes"].as_array().and_then(|all| all.iter().find(|it| it["class"] == "emergency-new"));
        Ok(class.and_then(|class| class["p99_ns"].as_f64()).ok_or("the edge has no latencies")? / 1e3)
    }
}

fn get(path: &str) -> Result<String> {
    let (mut stream, mut response) = (TcpStream::connect(ADMIN)?, String::new());
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {ADMIN}\r\n\r\n").as_bytes())?;
    stream.read_to_string(&mut response)?;
    Ok(response.split_once("\r\n\r\n").ok_or("the answer has no body")?.1.into())
}

fn configure(lab: &Lab, wire: Wire<'_>, keys: &str) -> Result {
    let dpdk = |device: String| {
        format!(
            "driver = 'dpdk'\ndevice = '{device}'\nmac = '{MAC}'\n\
             addresses = ['198.18.0.1/24']\ngateways = ['198.18.0.2']\n"
        )
    };
    let neighbors = "neighbors = { '198.18.0.2' = '02:00:00:00:00:02' }";
    let port = match wire {
        Wire::Socket => "driver = 'socket'\naddresses = ['198.18.0.1']".into(),
        Wire::Tap => dpdk(format!("net_tap0,iface={TAP}")),
        Wire::Memif => dpdk("net_memif0,role=server".into()) + neighbors,
        Wire::Pcap(file, workers) => {
            let files = format!(",rx_pcap={}", lab.path(file).display()).repeat(workers);
            dpdk(format!("net_pcap0{files},infinite_rx=1")) + neighbors
        }
    };
    let cores = &lab.cpus[..if let Wire::Pcap(_, workers) = wire { workers } else { 1 }];
    let next_hop = if keys.contains("core.next_hops") { "" } else { "core.next_hops = ['198.18.0.2:5070']" };
    let config = format!(
        "state_dir = 'state'\nadmin.listen = '{ADMIN}'\nworkers.cores = {cores:?}\n\
         {next_hop}\nemergency.ecscf = ['198.18.0.2:5080']\n{keys}\n[[port]]\n{port}\n"
    );
    Ok(std::fs::write(lab.path("edge.toml"), config)?)
}
