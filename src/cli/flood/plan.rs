//! From flags to a plan: the defaults, and what is refused.

use std::fs::File;
use std::io::Read;
use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;

use super::Args;
use crate::flood::{Addresses, MAX_MESSAGE, Mix, Plan, Traffic, capture};
use crate::net::Endpoint;
use crate::port::sender::{is_local, route_source};

/// The most probes that may be under way, at about 4 KB each.
const MAX_LIVE_PROBES: f64 = 500_000.0;

pub fn plan(args: &Args, target: Endpoint) -> Result<Plan, String> {
    let traffic = traffic(args)?;
    let sends = args.write.is_none() || traffic.needs_token();
    let ip = IpAddr::from(target.ip);
    let in_lab = ip.is_loopback() || network("198.18.0.0/15").contains(&ip);
    if sends && !in_lab && !args.i_run_this_target {
        return Err(format!(
            "{ip} is outside loopback and 198.18.0.0/15. If you run it, and it leads to no live network, \
             add --i-run-this-target"
        ));
    }
    let networks = [args.source_net, args.caller_net].into_iter().flatten().map(|network| network.addr());
    let mut others = args.core.iter().chain(&args.ecscf).map(|played| played.ip.into()).chain(networks);
    if let Some(other) = others.find(|other: &IpAddr| other.is_ipv4() != ip.is_ipv4()) {
        return Err(format!("{other} and the target {ip} have to be both IPv4 or both IPv6"));
    }

    let plan = Plan {
        target,
        sources: sources(args, ip, in_lab)?,
        callers: callers(args, target, sends)?,
        rates: if traffic.has_packets() { args.rate.expand(args.steps) } else { vec![0] },
        traffic,
        run: args.gso.unwrap_or(1),
        over_tcp: args.tcp,
        duration: args.duration,
        core: args.core.clone(),
        ecscf: args.ecscf.clone(),
        ecscf_rate: args.ecscf_rate,
        callers_answer: !args.ignore_options,
        transports: args.transport.clone(),
        tls_port: args.tls_port,
        dial: args.dial.clone(),
        cells: args.cell.clone(),
        emergency_invites: args.emergency_invites.unwrap_or(if in_lab { 100 } else { 0 }),
        emergency_calls: args.emergency_calls.unwrap_or(if in_lab { 10 } else { 0 }),
        ordinary_calls: args.ordinary_calls,
        register: args.register,
        register_rate: args.register_rate,
        hold: args.hold,
        timeout: args.timeout,
    };
    let emergencies = plan.emergency_invites + plan.emergency_calls;
    if emergencies == 0 && (args.min_success.is_some() || args.max_p99.is_some()) {
        return Err(
            "the thresholds judge emergency probes, and there are none; add --emergency-invites".into()
        );
    }
    check_connections(args, &plan)?;
    if plan.register + plan.phones() > plan.callers.count() {
        let (network, count) = (plan.callers.network(), plan.callers.count());
        return Err(format!("{network} has room for {count} callers to register; give a wider --caller-net"));
    }
    if plan.register > 0 && plan.register_rate == 0 {
        return Err("--register needs a --register-rate above 0".into());
    }
    let rate = (emergencies + plan.ordinary_calls).max(plan.register.min(plan.register_rate));
    if f64::from(rate) * (plan.timeout + plan.hold).as_secs_f64() > MAX_LIVE_PROBES {
        return Err("over 500,000 probes could be under way; lower their rates, --hold or --timeout".into());
    }
    Ok(plan)
}

/// Connections and SAs need the kernel, and a way back to their addresses.
fn check_connections(args: &Args, plan: &Plan) -> Result<(), String> {
    if (plan.needs_streams() || plan.phones() > 0) && (args.dpdk.is_some() || args.write.is_some()) {
        return Err("TCP, TLS and calls inside ESP need kernel sockets; leave out --dpdk and --write".into());
    }
    if plan.phones() > 0 && plan.core.is_empty() {
        return Err("phones with IPsec get their keys from the core that the tester plays; add --core".into());
    }
    if plan.sources_connect() && !are_local(plan.sources) {
        return Err(format!("the flood's connections need their answers; {}", how_to_route(plan.sources)));
    }
    Ok(())
}

fn are_local(addresses: Addresses) -> bool {
    [0, addresses.count() - 1].into_iter().all(|number| is_local(addresses.nth(number)))
}

fn how_to_route(addresses: Addresses) -> String {
    format!("run `ip route add local {} dev lo`, and have the target route it here", addresses.network())
}

fn network(text: &str) -> IpNet {
    text.parse().expect("a literal network")
}

fn traffic(args: &Args) -> Result<Traffic, String> {
    let failure = |path: &Path, cause| format!("cannot use {}: {cause}", path.display());
    match (&args.template, &args.replay) {
        (Some(path), _) => template(path).map(Traffic::Template).map_err(|cause| failure(path, cause)),
        (_, Some(path)) => {
            let warn = |warning| eprintln!("warning: {}: {warning}", path.display());
            capture::read(path, warn).map(Traffic::Replay).map_err(|cause| failure(path, cause))
        }
        _ => Ok(Traffic::Mixes(args.mix.clone())),
    }
}

fn template(path: &Path) -> Result<String, Box<dyn std::error::Error>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_MESSAGE as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_MESSAGE {
        return Err(format!("a datagram holds at most {MAX_MESSAGE} bytes").into());
    }
    let text = crate::text::decode(&bytes);
    if text.guessed {
        return Err("it is not Unicode: save a template as UTF-8, and give a capture to --replay".into());
    }
    let text = text.content.replace("\r\n", "\n").replace('\r', "\n");
    // Blanks that an editor leaves at the end of a line would spoil the first one, or hide the empty one.
    let mut lines = text.trim_start().split_inclusive('\n');
    let head: Vec<_> = lines.by_ref().map(str::trim_end).take_while(|line| !line.is_empty()).collect();
    if head.is_empty() {
        return Err("it is empty".into());
    }
    let body: String = lines.collect();
    Ok(head.join("\n") + "\n\n" + if body.trim().is_empty() { "" } else { &body })
}

fn sources(args: &Args, target: IpAddr, in_lab: bool) -> Result<Addresses, String> {
    let are_ever_new = args.mix.iter().any(|mix| mix.has_ever_new_sources());
    let usual = match args.mix[..] {
        _ if args.tcp => 8,
        _ if are_ever_new => u32::MAX,
        [Mix::Emergency | Mix::Syn] => 256,
        [Mix::Token | Mix::OneSource | Mix::SharedAddress] => 1,
        _ => 10_000,
    };
    let default = match target {
        IpAddr::V4(_) if target.is_loopback() => "127.64.0.0/10",
        // Nothing answers a file, so it can use the wide range of RFC 6598.
        IpAddr::V4(_) if args.write.is_some() && args.sources > Some(32_766) => "100.64.0.0/10",
        IpAddr::V4(_) if are_ever_new && (in_lab || args.write.is_some()) => "100.64.0.0/10",
        IpAddr::V4(_) => "198.19.0.0/17",
        IpAddr::V6(_) => "fd00:5061::/32",
    };
    let all = Addresses::new(args.source_net.unwrap_or(network(default)));
    all.take(args.sources.unwrap_or(all.count().min(usual))).ok_or_else(|| {
        format!("{} has from 1 to {} sources; change --sources or --source-net", all.network(), all.count())
    })
}

/// Unlike the flood's sources, the callers have to hear their answers.
fn callers(args: &Args, target: Endpoint, sends: bool) -> Result<Addresses, String> {
    let default = match IpAddr::from(target.ip) {
        IpAddr::V4(ip) if ip.is_loopback() => "127.32.0.0/11",
        IpAddr::V4(_) => "198.19.128.0/17",
        IpAddr::V6(_) => "fd00:5062::/32",
    };
    let callers = Addresses::new(args.caller_net.unwrap_or(network(default)));
    let on_kernel = sends && args.dpdk.is_none();
    if !on_kernel || are_local(callers) {
        return Ok(callers);
    }
    let remedy = how_to_route(callers);
    if args.caller_net.is_some() {
        return Err(format!("answers to --caller-net would not reach this host; {remedy}"));
    }
    let own = route_source(target).map_err(|error| error.to_string())?;
    eprintln!("note: all probes come from {own}. For an address each, {remedy}.");
    Ok(Addresses::new(own.into()))
}
