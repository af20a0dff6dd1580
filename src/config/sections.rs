//! The keys of each section, with their defaults.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use ipnet::IpNet;

use super::key::Key;
use super::problem::{Problem, Result};
use super::{Admin, Anonymous, Config, Core, Device, Driver, Emergency, Port, Side, Sip, Unmarked, Workers};
use super::{Hep, Hop, Records, Registration, cluster, dial_plan, ecscf, ipsec, pcscf, tls, values};
use crate::net::Mac;

/// DPDK has 128 lcores, and the main thread and others need some.
const MOST_WORKERS: usize = 64;
/// The last of a `cpu_set_t`.
const HIGHEST_CORE: usize = 1023;
const LONGEST_INTERFACE_NAME: usize = 15;

pub fn config(root: &Key, base_dir: &Path, warnings: &mut Vec<Problem>) -> Result<Config> {
    let [
        state_dir,
        ports,
        workers_,
        sip_,
        tls_,
        core_,
        emergency_,
        pcscf_,
        ipsec_,
        rx_,
        records_,
        admin_,
        hep_,
        ecscf_,
        lrf_,
        cluster_,
    ] = root.table([
        "state_dir",
        "port",
        "workers",
        "sip",
        "tls",
        "core",
        "emergency",
        "pcscf",
        "ipsec",
        "rx",
        "records",
        "admin",
        "hep",
        "ecscf",
        "lrf",
        "cluster",
    ])?;

    let port_list = ports.list(|key| port(key, warnings))?;
    if port_list.is_empty() && !ecscf_.is_present() && !lrf_.is_present() {
        return Err(ports.expected("a [[port]] section with `driver` and `addresses`, or [ecscf], or [lrf]"));
    }
    let sip = sip(&sip_)?;
    let mut config = Config {
        state_dir: base_dir.join(state_dir.or("/var/lib/sosedge", |key| key.text("a directory"))?),
        ipsec: ipsec::section(&ipsec_, port_list.first().map_or(Driver::Socket, |port| port.driver))?,
        rx: rx_.optional(|table| super::rx::section(table, !port_list.is_empty()))?,
        ports: port_list,
        workers: workers(&workers_)?,
        cluster: cluster::section(&cluster_, sip.node, ipsec_.is_present())?,
        sip,
        tls: tls::tls(&tls_, base_dir, warnings)?,
        core: core(&core_)?,
        emergency: emergency(&emergency_, warnings)?,
        pcscf: pcscf::pcscf(&pcscf_)?,
        lrf: super::lrf::section(&lrf_, base_dir)?,
        records: records(&records_)?,
        admin: admin(&admin_)?,
        hep: hep(&hep_)?,
        ecscf: None,
        redirect: None,
        warnings: Vec::new(),
    };
    config.ecscf = ecscf::section(&ecscf_, &config, warnings)?;
    config.redirect = super::lrf::redirect(&lrf_, &config)?;
    ecscf::fit_edge(&mut config)?;
    Ok(config)
}

fn port(table: &Key, warnings: &mut Vec<Problem>) -> Result<Port> {
    let [driver, addresses, anycast, side, device, gateways, mac, neighbors, vlan, mtu, namespace] = table
        .table([
            "driver",
            "addresses",
            "anycast",
            "side",
            "device",
            "gateways",
            "mac",
            "neighbors",
            "vlan",
            "mtu",
            "namespace",
        ])?;
    let implied = if device.is_present() { Driver::Dpdk } else { Driver::Socket };
    let driver =
        driver.or(implied, |key| key.choice(&[("dpdk", Driver::Dpdk), ("socket", Driver::Socket)]))?;
    if driver == Driver::Socket {
        let unused = [&device, &gateways, &mac, &neighbors, &vlan, &mtu, &namespace];
        let ignored =
            |key: &Key| key.problem("the socket driver ignores this; the host's own settings apply");
        warnings.extend(unused.into_iter().filter(|key| key.is_present()).map(ignored));
    }
    let sides = [("both", Side::Both), ("access", Side::Access), ("core", Side::Core)];
    let port = Port {
        driver,
        device: if driver == Driver::Dpdk { dpdk_device(&device)? } else { String::new() },
        addresses: addresses.list(|key| own_address(key, driver))?,
        anycast: anycast.set(values::host)?,
        gateways: gateways.set(values::host)?,
        side: side.or(Side::Both, |key| key.choice(&sides))?,
        mac: mac.optional(values::mac)?,
        neighbors: neighbors.entries()?.iter().map(neighbor).collect::<Result<_>>()?,
        vlan: vlan.optional(|key| key.integer(1..=4094))?,
        mtu: mtu.or(1500, |key| key.integer(576..=9000))?,
        namespace: namespace.optional(namespace_name)?,
    };
    if port.addresses.is_empty() {
        return Err(addresses.expected("the edge's own addresses, like [\"192.0.2.1/24\"]"));
    }
    Ok(port)
}

fn dpdk_device(key: &Key) -> Result<String> {
    let what = "a PCI address like \"0000:3b:00.0\", or a virtual device like \"net_tap0,iface=sos0\" \
                (for an interface that Linux keeps: \"net_af_packet0,iface=eth0\")";
    let device = key.parsed(what, |text| Device::parse(text).map(|_| text))?;
    if Device::argument(device, "iface")
        .is_some_and(|name| !(1..=LONGEST_INTERFACE_NAME).contains(&name.len()))
    {
        return Err(key.expected(format!("an `iface` of 1 to {LONGEST_INTERFACE_NAME} characters")));
    }
    Ok(device.into())
}

fn own_address(key: &Key, driver: Driver) -> Result<IpNet> {
    let (address, network) = key.parsed("an IP address, like \"192.0.2.1/24\"", values::prefixed)?;
    if address.is_unspecified() {
        return Err(
            key.expected("one of the edge's own addresses: it goes into Via, so a wildcard cannot work")
        );
    }
    values::unicast(key, address)?;
    match (network, driver) {
        (Some(network), _) => Ok(network),
        (None, Driver::Socket) => Ok(address.into()),
        (None, Driver::Dpdk) => {
            let usual = if address.is_ipv4() { 24 } else { 64 };
            Err(key.expected(format!("the length of the link's prefix too, like \"{address}/{usual}\"")))
        }
    }
}

fn neighbor((address, key): &(&str, Key)) -> Result<(IpAddr, Mac)> {
    let address = values::ip(address).ok_or_else(|| key.expected("an IP address in quotes as the key"))?;
    Ok((values::unicast(key, address)?, values::mac(key)?))
}

/// It becomes a file in /run/netns.
fn namespace_name(key: &Key) -> Result<String> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    key.parsed("a name of up to 64 letters, digits, - and _", |name| {
        ((1..=64).contains(&name.len()) && name.bytes().all(plain)).then(|| name.into())
    })
}

fn workers(table: &Key) -> Result<Workers> {
    let [cores, ordinary_share, busy_poll, drain, eal_args] =
        table.table(["cores", "ordinary_share", "busy_poll", "drain", "eal_args"])?;
    let core_list = cores.or(vec![0], |key| key.set(|core| core.integer(0..=HIGHEST_CORE)))?;
    if !(1..=MOST_WORKERS).contains(&core_list.len()) {
        return Err(cores.expected(format!("1 to {MOST_WORKERS} cores, like [2, 3]")));
    }
    Ok(Workers {
        cores: core_list,
        ordinary_share: ordinary_share.or(0.25, Key::fraction)?,
        busy_poll: busy_poll.or(false, Key::boolean)?,
        drain: Duration::from_secs(drain.or(0, |key| key.integer(0..=60))?),
        eal_args: eal_args.list(|key| key.text("one argument, like \"--iova-mode=va\"").map(String::from))?,
    })
}

fn sip(table: &Key) -> Result<Sip> {
    let [port, node, max_registrations, max_connections, per_source, names, name_servers, probe_interval] =
        table.table([
            "port",
            "node",
            "max_registrations",
            "max_connections",
            "max_connections_per_source",
            "names",
            "name_servers",
            "probe_interval",
        ])?;
    let probe_interval = probe_interval.or(5, |key| key.integer(0..=3600))?;
    let max_connections = max_connections.or(20_000, |key| key.integer(2..=1 << 24))?;
    Ok(Sip {
        port: port.or(values::SIP_PORT, values::port_number)?,
        node: node.or(0, |key| key.integer(0..=u8::MAX))?,
        max_registrations: max_registrations.or(1 << 20, |key| key.integer(1..=1 << 26))?,
        max_connections,
        max_connections_per_source: per_source.or(max_connections / 2, |key| key.integer(1..=1 << 24))?,
        names: names.set(pcscf::domain)?,
        name_servers: name_servers.set(values::name_server)?,
        probe_interval: (probe_interval > 0).then(|| Duration::from_secs(probe_interval)),
    })
}

fn core(table: &Key) -> Result<Core> {
    let [next_hops, networks, max_rate, large_over_tcp] =
        table.table(["next_hops", "networks", "max_rate", "large_over_tcp"])?;
    Ok(Core {
        next_hops: next_hops.set(Hop::read)?,
        large_over_tcp: large_over_tcp.or(false, Key::boolean)?,
        networks: networks.list(values::network)?,
        max_rate: max_rate.optional(values::rate)?,
    })
}

fn emergency(table: &Key, warnings: &mut Vec<Problem>) -> Result<Emergency> {
    let [
        ecscf,
        max_rate,
        unmarked,
        anonymous,
        access_networks,
        probes,
        registration,
        legacy_identity,
        resource_priority,
        callback_time,
        rules,
        plan @ ..,
    ] = table.table([
        "ecscf",
        "max_rate",
        "unmarked",
        "anonymous",
        "access_networks",
        "probes",
        "registration",
        "legacy_identity",
        "resource_priority",
        "callback_time",
        "rule",
        "country",
        "numbers",
        "roaming_numbers",
        "aliases",
        "prefixes",
        "country_codes",
        "urn_prefixes",
    ])?;
    let for_unmarked = [("forward", Unmarked::Forward), ("redirect", Unmarked::Redirect)];
    let for_anonymous = [("allow", Anonymous::Allow), ("reject", Anonymous::Reject)];
    let for_registration = [
        ("optional", Registration::Optional),
        ("roamers", Registration::Roamers),
        ("always", Registration::Always),
    ];
    let levels = ["esnet.0", "esnet.1", "esnet.2", "esnet.3", "esnet.4"].map(|level| (level, level));
    let levels = [&levels[..], &[("none", "")]].concat();
    let ecscfs = ecscf.set(Hop::read)?;
    Ok(Emergency {
        registration: registration.or(Registration::Roamers, |key| key.choice(&for_registration))?,
        legacy_identity: legacy_identity.or(false, Key::boolean)?,
        resource_priority: resource_priority.or("esnet.1", |key| key.choice(&levels))?.into(),
        callback_time: callback_time.or(1800, |key| key.integer(0..=86_400))?,
        rules: rules.list(|key| pcscf::rule(key, &ecscfs))?,
        ecscf: ecscfs,
        max_rate: max_rate.optional(values::rate)?,
        plan: dial_plan::read(plan, warnings)?,
        unmarked: unmarked.or(Unmarked::Forward, |key| key.choice(&for_unmarked))?,
        anonymous: anonymous.or(Anonymous::Allow, |key| key.choice(&for_anonymous))?,
        access_networks: access_networks.list(values::network)?,
        probes: probes.list(values::network)?,
    })
}

fn records(table: &Key) -> Result<Records> {
    let [megabytes] = table.table(["megabytes"])?;
    Ok(Records { megabytes: megabytes.or(1024, |key| key.integer(1..=1 << 20))? })
}

fn admin(table: &Key) -> Result<Option<Admin>> {
    let [listen] = table.table(["listen"])?;
    Ok(listen.optional(values::listen)?.map(|listen| Admin { listen }))
}

fn hep(table: &Key) -> Result<Option<Hep>> {
    let [collector, id, password] = table.table(["collector", "id", "password"])?;
    let address = |text: &str| text.parse().ok().filter(|address: &SocketAddr| address.port() != 0);
    table.optional(|_| {
        let address = collector.parsed("an IP address and a port, like \"192.0.2.40:9060\"", address)?;
        Ok(Hep {
            collector: SocketAddr::new(
                values::unicast(&collector, address.ip().to_canonical())?,
                address.port(),
            ),
            id: id.or(0, |key| key.integer(0..=u32::MAX))?,
            password: password.optional(|key| key.text("the collector's password").map(String::from))?,
        })
    })
}
