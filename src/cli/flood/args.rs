//! The flags of `sosedge flood`.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, value_parser};
use ipnet::IpNet;

use crate::flood::USUAL_CELL;
use crate::flood::{Mix, Transport};
use crate::net::{Endpoint, Mac};
use crate::sip::DEFAULT_PORT;

const EXAMPLE: &str = "Example, for an edge that sends ordinary calls to 127.0.0.2:5070 and emergency calls to \
127.0.0.3:5080:\n  sosedge flood 127.0.0.1:5060 --core 127.0.0.2:5070 --ecscf 127.0.0.3:5080 --rate 20k..200k \
--html report.html";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
#[command(group = ArgGroup::new("traffic").args(["mix", "template", "replay"]))]
#[command(group = ArgGroup::new("sender").args(["gso", "tcp", "interface", "dpdk", "write"]))]
pub struct Args {
    /// The edge to test: HOST or HOST:PORT
    #[arg(value_parser = endpoint, required_unless_present = "plot")]
    pub target: Option<Endpoint>,
    /// Allow a target outside loopback and 198.18.0.0/15: it is yours, and leads to no live network
    #[arg(long)]
    pub i_run_this_target: bool,

    /// Packets a second: one rate (300k), a list (50k,100k) or a ramp (50k..400k)
    #[arg(long, help_heading = "Flood", value_parser = rates, default_value = "10k")]
    pub rate: Rates,
    /// The number of rates in a ramp
    #[arg(long, help_heading = "Flood", value_name = "N", value_parser = value_parser!(u32).range(2..=100))]
    #[arg(default_value_t = 5)]
    pub steps: u32,
    /// For how long to measure each rate
    #[arg(long, help_heading = "Flood", value_name = "TIME", value_parser = positive_time, default_value = "5s")]
    pub duration: Duration,
    /// What to send; several take turns
    #[arg(long, help_heading = "Flood", value_delimiter = ',', default_value = "invite")]
    pub mix: Vec<Mix>,
    /// Send a message of your own, with keywords such as [id] and [source_host] filled in
    #[arg(long, help_heading = "Flood", value_name = "FILE")]
    pub template: Option<PathBuf>,
    /// Send the SIP messages of a pcap or pcapng file, again and again
    #[arg(long, help_heading = "Flood", value_name = "FILE")]
    pub replay: Option<PathBuf>,
    /// The number of source addresses [default: 10k, or 256 for the emergency and syn mixes, or 8 with --tcp]
    #[arg(long, help_heading = "Flood", value_name = "N", value_parser = count)]
    pub sources: Option<u32>,
    /// Where they lie [default: 127.64.0.0/10 for a target on loopback, else 198.19.0.0/17 or fd00:5061::/32]
    #[arg(long, help_heading = "Flood", value_name = "NETWORK")]
    pub source_net: Option<IpNet>,

    /// Play the core at this address; may be repeated
    #[arg(long, help_heading = "Probes", value_name = "HOST:PORT", value_parser = endpoint)]
    pub core: Vec<Endpoint>,
    /// Play the E-CSCF at this address; may be repeated [default: the core takes emergency calls too]
    #[arg(long, help_heading = "Probes", value_name = "HOST:PORT", value_parser = endpoint)]
    pub ecscf: Vec<Endpoint>,
    /// Have the played E-CSCF ignore emergency INVITEs past this many a second [default: only the flood's, past 5k]
    #[arg(long, help_heading = "Probes", value_name = "RATE", value_parser = ecscf_rate)]
    pub ecscf_rate: Option<u32>,
    /// Have the callers ignore an OPTIONS, with which a target may check their addresses
    #[arg(long, help_heading = "Probes")]
    pub ignore_options: bool,
    /// What the calls go over; several take turns
    #[arg(
        long,
        help_heading = "Probes",
        value_delimiter = ',',
        default_value = "udp",
        conflicts_with = "write"
    )]
    pub transport: Vec<Transport>,
    /// The target's port for TLS. Its certificate is not checked
    #[arg(long, help_heading = "Probes", value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    #[arg(default_value_t = 5061)]
    pub tls_port: u16,
    /// Emergency INVITEs a second [default: 100, or 0 if the target needs --i-run-this-target]
    #[arg(long, help_heading = "Probes", value_name = "RATE", value_parser = probe_rate)]
    pub emergency_invites: Option<u32>,
    /// Whole emergency calls a second [default: 10, or 0 if the target needs --i-run-this-target]
    #[arg(long, help_heading = "Probes", value_name = "RATE", value_parser = probe_rate)]
    pub emergency_calls: Option<u32>,
    /// Ordinary calls a second
    #[arg(long, help_heading = "Probes", value_name = "RATE", value_parser = probe_rate, default_value = "10")]
    pub ordinary_calls: u32,
    /// The Request-URI of emergency calls
    #[arg(long, help_heading = "Probes", value_name = "URI", value_parser = uri, default_value = "urn:service:sos")]
    pub dial: String,
    /// The E-UTRAN cell of emergency callers, as in utran-cell-id-3gpp; several take turns
    #[arg(long, help_heading = "Probes", value_name = "ID", value_delimiter = ',', value_parser = cell)]
    pub cell: Vec<String>,
    /// Register this many callers first; the ordinary calls then come from them
    #[arg(long, help_heading = "Probes", value_name = "N", value_parser = count, default_value = "0")]
    pub register: u32,
    /// REGISTERs a second for that
    #[arg(long, help_heading = "Probes", value_name = "RATE", value_parser = probe_rate, default_value = "1000")]
    pub register_rate: u32,
    /// How long a call lasts once it is answered
    #[arg(long, help_heading = "Probes", value_name = "TIME", value_parser = time, default_value = "200ms")]
    pub hold: Duration,
    /// When to give up on a probe; RFC 3261 waits 32s
    #[arg(long, help_heading = "Probes", value_name = "TIME", value_parser = positive_time, default_value = "4s")]
    pub timeout: Duration,
    /// The callers' addresses [default: 127.32.0.0/11 for a target on loopback, else 198.19.128.0/17 or
    /// fd00:5062::/32 if that is routed to this host, else this host's address]
    #[arg(long, help_heading = "Probes", value_name = "NETWORK")]
    pub caller_net: Option<IpNet>,

    /// Hand the kernel N datagrams of one source at a time (UDP GSO)
    #[arg(long, help_heading = "Sending", value_name = "N", value_parser = value_parser!(u32).range(1..=32))]
    pub gso: Option<u32>,
    /// Send the flood's messages over TCP, on a connection for each source
    #[arg(long, help_heading = "Sending")]
    pub tcp: bool,
    /// Send the flood as raw frames on this interface
    #[arg(long, help_heading = "Sending", value_name = "NAME")]
    pub interface: Option<String>,
    /// Send and receive everything on this DPDK device: a PCI address, or a virtual device with its arguments
    #[arg(long, help_heading = "Sending", value_name = "DEVICE", requires = "target_mac")]
    pub dpdk: Option<String>,
    /// Write the flood to a pcap file instead of sending it
    #[arg(long, help_heading = "Sending", value_name = "FILE")]
    #[arg(conflicts_with_all = ["json", "html", "min_success", "max_p99"])]
    pub write: Option<PathBuf>,
    /// The number of packets to write [default: one for each source]
    #[arg(long, help_heading = "Sending", value_name = "N", value_parser = count, requires = "write")]
    pub count: Option<u32>,
    /// The MAC of the target, or of the router to it [default: by ARP; in a pcap, 02:00:00:00:00:01]
    #[arg(long, help_heading = "Sending", value_name = "MAC")]
    pub target_mac: Option<Mac>,
    /// The tester's MAC on a DPDK device [default: the device's; in a pcap, 02:00:00:00:00:02]
    #[arg(long, help_heading = "Sending", value_name = "MAC", conflicts_with = "interface")]
    pub mac: Option<Mac>,
    /// The CPU to run on [default: the last]
    #[arg(long, help_heading = "Sending", value_name = "N")]
    pub cpu: Option<usize>,

    /// Print the report as JSON; the table then goes to stderr
    #[arg(long, help_heading = "Reports")]
    pub json: bool,
    /// Also write the report as a page with plots
    #[arg(long, help_heading = "Reports", value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// The target's name in plots
    #[arg(long, help_heading = "Reports", value_name = "NAME")]
    pub label: Option<String>,
    /// Exit 1 unless this share of emergency probes succeeds at the first try, at every rate
    #[arg(long, help_heading = "Reports", value_name = "PERCENT", value_parser = percent)]
    pub min_success: Option<f64>,
    /// Exit 1 if the p99 latency of emergency probes is over this, at any rate
    #[arg(long, help_heading = "Reports", value_name = "TIME", value_parser = time_with_unit)]
    pub max_p99: Option<Duration>,
    /// Send nothing; print an SVG of emergency success against flood rate, with a line for each JSON report
    #[arg(long, help_heading = "Reports", value_name = "REPORT", num_args = 1.., exclusive = true)]
    pub plot: Vec<PathBuf>,
}

#[derive(Clone)]
pub enum Rates {
    List(Vec<u32>),
    Ramp(u32, u32),
}

impl Rates {
    pub fn expand(&self, steps: u32) -> Vec<u32> {
        match *self {
            Self::List(ref rates) => rates.clone(),
            Self::Ramp(from, to) => {
                let stride = (f64::from(to) - f64::from(from)) / f64::from(steps - 1);
                (0..steps).map(|step| (f64::from(from) + stride * f64::from(step)).round() as u32).collect()
            }
        }
    }
}

fn ecscf_rate(text: &str) -> Result<u32, &'static str> {
    Some(count(text)?).filter(|rate| *rate > 0).ok_or("it has to be at least 1")
}

fn rates(text: &str) -> Result<Rates, &'static str> {
    match text.split_once("..") {
        Some((from, to)) => Ok(Rates::Ramp(count(from)?, count(to)?)),
        None => text.split(',').map(count).collect::<Result<_, _>>().map(Rates::List),
    }
}

/// A number followed by one of `units`, scaled by that unit.
fn scaled(text: &str, units: &[(&str, f64)], most: f64) -> Option<f64> {
    let in_unit =
        |&(unit, scale): &(&str, f64)| Some(text.trim().strip_suffix(unit)?.parse::<f64>().ok()? * scale);
    units.iter().find_map(in_unit).filter(|value| (0.0..=most).contains(value))
}

pub fn count(text: &str) -> Result<u32, &'static str> {
    scaled(text, &[("k", 1e3), ("K", 1e3), ("m", 1e6), ("M", 1e6), ("", 1.0)], 1e8)
        .filter(|count| (count - count.round()).abs() < 1e-6)
        .map(|count| count.round() as u32)
        .ok_or("a whole number up to 100M, like 5000, 300k or 1.5M")
}

fn probe_rate(text: &str) -> Result<u32, &'static str> {
    count(text).ok().filter(|&rate| rate <= 50_000).ok_or("a whole number up to 50k")
}

fn percent(text: &str) -> Result<f64, &'static str> {
    scaled(text, &[("%", 1.0), ("", 1.0)], 100.0).ok_or("a percentage, like 99.9")
}

fn time_with_unit(text: &str) -> Result<Duration, &'static str> {
    scaled(text, &[("us", 1e-6), ("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("h", 3600.0)], 86_400.0)
        .map(Duration::from_secs_f64)
        .ok_or("a time up to 24h, like 500us, 20ms, 10s or 2m")
}

/// A bare number means seconds.
pub fn time(text: &str) -> Result<Duration, &'static str> {
    time_with_unit(text).or_else(|_| time_with_unit(&format!("{text}s")))
}

pub fn positive_time(text: &str) -> Result<Duration, &'static str> {
    Some(time(text)?).filter(|time| *time >= Duration::from_millis(1)).ok_or("at least 1ms")
}

fn cell(text: &str) -> Result<String, String> {
    let is_id = matches!(text.len(), 16 | 17) && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_id.then(|| text.into()).ok_or(format!("expected MCC, MNC, TAC and cell, like {USUAL_CELL}"))
}

fn uri(text: &str) -> Result<String, &'static str> {
    let plain = text.bytes().all(|byte| byte.is_ascii_graphic() && !b"<>\"".contains(&byte));
    let has_scheme = text.starts_with(|first: char| first.is_ascii_alphabetic()) && text.contains(':');
    (plain && has_scheme && text.len() <= 256)
        .then(|| text.into())
        .ok_or("a URI, like urn:service:sos or tel:112")
}

fn endpoint(text: &str) -> Result<Endpoint, &'static str> {
    let text = text.strip_prefix("sip:").unwrap_or(text);
    let address = match text.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
        Ok(ip) => Some(SocketAddr::new(ip, DEFAULT_PORT)),
        Err(_) if text.contains(':') => text.to_socket_addrs().ok().and_then(Iterator::min),
        Err(_) => (text, DEFAULT_PORT).to_socket_addrs().ok().and_then(Iterator::min),
    };
    address
        .map(Endpoint::from)
        .filter(|endpoint| endpoint.ip.is_unicast() && endpoint.port != 0)
        .ok_or("one host and perhaps a port, like 127.0.0.1:5060 or [::1]:5060")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_lists_or_ramps() {
        assert_eq!(rates("0,1.5k,2M").unwrap().expand(5), [0, 1500, 2_000_000]);
        assert_eq!(rates("50k..200k").unwrap().expand(4), [50_000, 100_000, 150_000, 200_000]);
        for wrong in ["", "-1", "0.5", "nan", "inf", "1..", "101M"] {
            assert!(rates(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_latency_needs_its_unit() {
        assert_eq!(time("2"), Ok(Duration::from_secs(2)));
        assert_eq!(time_with_unit("2ms"), Ok(Duration::from_millis(2)));
        assert!(time_with_unit("2").is_err());
    }
}
