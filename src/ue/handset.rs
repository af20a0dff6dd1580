//! A phone's sockets and its clock. Each call gets new ones, so that a probe tests DNS, TCP and TLS each time.

use std::collections::HashMap;
use std::error::Error;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;

use super::agent::{Attachment, Output};
use super::phone::Phone;
use super::registration::PROTECTED_PORTS;
use super::report::{Outcome, Report, Step};
use super::{Ipsec, Plan};
use crate::config::{Hop, Server, Site};
use crate::names;
use crate::net::Endpoint;
use crate::pipeline::Flow;
use crate::port::sender::{Protected, route_source};
use crate::port::station::{Bound, Event, Station};
use crate::sip::Transport;
use crate::time::{Clock, Monotonic};

/// How long a signal may wait.
const LONGEST_TURN: Duration = Duration::from_millis(100);
const BIND_TRIES: usize = 8;
/// Protected ports exist only inside ESP, so nothing has to be bound to them.
const FIRST_PROTECTED_PORT: u16 = 8192;

pub struct Handset {
    target: Hop,
    from: Option<IpAddr>,
    tls: Arc<ClientConfig>,
    /// Both stay from call to call, so that each registration replaces the one before.
    port: u16,
    protected_ports: u16,
}

impl Handset {
    pub fn new(target: Hop, from: Option<IpAddr>, tls: Arc<ClientConfig>) -> Self {
        let protected_ports = FIRST_PROTECTED_PORT + std::process::id() as u16 % PROTECTED_PORTS * 2;
        Self { target, from, tls, port: 0, protected_ports }
    }

    /// `watch` sees each new step, and can have the phone hang up.
    pub fn call(&mut self, plan: &Plan, watch: &mut dyn FnMut(&[Step]) -> ControlFlow<()>) -> Report {
        self.try_call(plan, watch).unwrap_or_else(|why| {
            let mut report = Report::default();
            report.end((Outcome::Unreachable, format!("{}: {why}", self.target)));
            report
        })
    }

    fn try_call(
        &mut self,
        plan: &Plan,
        watch: &mut dyn FnMut(&[Step]) -> ControlFlow<()>,
    ) -> Result<Report, Box<dyn Error>> {
        let is_reachable = |it: &Server| self.from.is_none_or(|ip| ip.is_ipv4() == it.address.is_ipv4());
        let server = names::resolve(&self.target)?.into_iter().find(is_reachable);
        let Server { address, transport, .. } =
            server.ok_or("it has no address that this phone can reach")?;
        let pcscf = Flow { listener: 0, transport, remote: address.into() };
        let ip = self.from.map_or_else(|| route_source(pcscf.remote), Ok)?;
        // It is never read. It is there so that a PSAP's audio brings no ICMP error.
        let media = UdpSocket::bind((ip, 0)).map_err(|why| format!("cannot call from {ip}: {why}"))?;
        let mut wire = Wire { station: self.bind(ip)?, esp: None, servers: HashMap::new(), ip, pcscf };
        wire.station.connect_with(Arc::clone(&self.tls));
        self.target.name.iter().for_each(|name| wire.station.expect_name(pcscf.remote, name));
        let attachment = Attachment {
            local: SocketAddr::new(ip, self.port),
            pcscf,
            media_port: media.local_addr()?.port(),
            protected_ports: wire.open_esp(plan).map(|()| self.protected_ports),
        };
        let (mut seed, clock, mut shown) = ([0; 16], Monotonic::start(), 0);
        getrandom::fill(&mut seed).map_err(|why| why.to_string())?;
        let mut phone = Phone::dial(plan, attachment, seed, clock.now());
        loop {
            let steps = &phone.report().steps;
            if watch(&steps[std::mem::replace(&mut shown, steps.len())..]).is_break() {
                phone.hang_up(clock.now());
            }
            let due = phone.due();
            wire.turn(
                &mut phone,
                due.map_or(Duration::ZERO, |due| LONGEST_TURN.min(due - clock.now())),
                clock,
            )?;
            if due.is_none() {
                return Ok(phone.into_report());
            }
        }
    }

    /// A port that is free for UDP may be taken for TCP.
    fn bind(&mut self, ip: IpAddr) -> Result<Station, Box<dyn Error>> {
        let mut tries = 1;
        loop {
            if self.port == 0 {
                self.port = UdpSocket::bind((ip, 0))?.local_addr()?.port();
            }
            let site = Site { addresses: vec![(ip, self.port).into()], tls_port: None, networks: Vec::new() };
            match Bound::new(&site, None) {
                Ok(bound) => return Ok(bound.open(Arc::default())),
                Err(why) if tries == BIND_TRIES => return Err(why.into()),
                Err(_) => (self.port, tries) = (0, tries + 1),
            }
        }
    }
}

struct Wire {
    station: Station,
    esp: Option<Protected>,
    /// Our protected server ports, by their flows' listeners.
    servers: HashMap<u8, u16>,
    ip: IpAddr,
    pcscf: Flow,
}

impl Wire {
    fn open_esp(&mut self, plan: &Plan) -> Result<(), &'static str> {
        let is_wanted =
            plan.subscriber.as_ref().is_some_and(|it| it.secrets.has_sim() && it.ipsec != Ipsec::Off);
        if !is_wanted || self.pcscf.transport != Transport::Udp {
            return Err("no IPsec is offered, since that goes with UDP only");
        }
        let esp = Protected::open(self.ip.into()).and_then(|esp| self.station.wake_for(&esp).map(|()| esp));
        self.esp = Some(esp.or(Err("no IPsec is offered, since that needs root or CAP_NET_RAW"))?);
        Ok(())
    }

    /// Sends what the phone has written, waits up to `limit`, and tells it what has happened.
    fn turn(&mut self, phone: &mut Phone<'_>, mut limit: Duration, clock: Monotonic) -> std::io::Result<()> {
        let (ip, remote) = (self.ip.into(), self.pcscf.remote);
        let unreachable = |why: &dyn std::fmt::Display| format!("{remote}: {why}");
        for output in phone.take_outputs() {
            match (output, &mut self.esp) {
                (Output::Protect(flow, agreement), Some(esp)) => {
                    self.servers.insert(flow.listener, agreement.phone.server.port);
                    esp.protect(ip, agreement);
                }
                (Output::Send(flow, message), Some(esp)) if flow.transport.is_protected() => {
                    let port = self.servers.get(&flow.listener).copied().unwrap_or_default();
                    let sent = esp.send(Endpoint { ip, port }, flow.remote.ip, &message);
                    sent.unwrap_or_else(|why| phone.on_unreachable(unreachable(&why), clock.now()));
                }
                // What it does not take comes back as an event.
                (Output::Send(flow, message), _) => _ = self.station.send(flow, &message),
                (Output::Protect(..), None) => {}
            }
        }
        if self.esp.as_ref().is_some_and(Protected::has_backlog) {
            limit = Duration::ZERO;
        }
        self.station.turn(limit, clock.now())?;
        while let Some(event) = self.station.next_event() {
            match event {
                Event::Message(flow, message) => phone.on_message(flow, &message, clock.now()),
                Event::Unreachable(flow) if flow == self.pcscf && !self.station.is_connected(flow) => {
                    let usual = if flow.transport.is_stream() {
                        "the connection ended"
                    } else {
                        "an ICMP error came"
                    };
                    let why = self.station.take_fault().map_or(usual.into(), |fault| fault.to_string());
                    phone.on_unreachable(unreachable(&why), clock.now());
                }
                Event::Unreachable(_) => {}
            }
        }
        if let Some(esp) = &mut self.esp {
            esp.receive(&mut |remote, own, message| {
                for (&listener, _) in self.servers.iter().filter(|(_, port)| **port == own.port) {
                    let flow = Flow { listener, transport: Transport::ProtectedUdp, remote };
                    phone.on_message(flow, message, clock.now());
                }
            });
        }
        phone.tick(clock.now());
        Ok(())
    }
}
