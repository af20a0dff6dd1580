//! A normal or an emergency registration (TS 24.229 §5.1.1.2, §5.1.1.5, §5.1.6.2; TS 33.203 §7.2).

use std::net::SocketAddr;

use super::agent::{Agent, Output, Way, headline};
use super::digest::{self, Proof, Purpose};
use super::milenage::Vector;
use super::plan::{Ipsec, Plan, Subscriber};
use super::request::MMTEL;
use crate::net::Endpoint;
use crate::net::esp::{Keys, LEAST_SPI, Suite};
use crate::pipeline::Flow;
use crate::pipeline::security::{Inlet, Mechanism, mechanism};
use crate::port::sender::Agreement;
use crate::sip::{self, Address, Message, Name, Params, Transport, Write};
use crate::time::Time;
use crate::transaction::{Dialog, NO_BODY};

/// A phone never ends an emergency registration, so a probe's should not last long after its call.
const SPARE_SECONDS: u64 = 300;
const MOST_REQUESTS: u32 = 6;
/// A server port for each kind of registration, and then those that client ports are drawn from.
pub const PROTECTED_PORTS: u16 = 4096;
const REQUIRE: &str = "Require: sec-agree\r\nProxy-Require: sec-agree\r\n";

/// A registration that was granted.
pub struct Binding {
    pub way: Way,
    pub is_emergency: bool,
    pub suite: Option<Suite>,
    /// The public identity, and a tel URI if it has one.
    pub identities: Vec<Vec<u8>>,
    pub service_route: Vec<Vec<u8>>,
    /// The P-CSCF's URI in Path.
    pub pcscf: Option<Vec<u8>>,
}

pub struct Registration<'a> {
    pub id: u64,
    pub deadline: Time,
    subscriber: &'a Subscriber,
    plan: &'a Plan,
    is_emergency: bool,
    dialog: Dialog,
    way: Way,
    /// Our client and server ports, while we offer IPsec.
    offer: Option<[Inlet; 2]>,
    suite: Option<Suite>,
    authorization: String,
    has_answered: bool,
    expires: u64,
}

impl<'a> Registration<'a> {
    pub fn start(agent: &mut Agent, plan: &'a Plan, subscriber: &'a Subscriber, is_emergency: bool) -> Self {
        let (Subscriber { public, domain, private, .. }, way) = (subscriber, agent.plain_way());
        let uri = format!("sip:{domain}");
        let unanswered = format!(
            "Authorization: Digest username=\"{private}\",realm=\"{domain}\",uri=\"{uri}\",nonce=\"\",response=\"\"\r\n"
        );
        agent.log.note(if is_emergency { "emergency registration" } else { "normal registration" });
        let mut registration = Self {
            id: 0,
            deadline: agent.log.now + plan.patience.timeout,
            subscriber,
            plan,
            is_emergency,
            dialog: agent.dialog(&way, &format!("<{public}>"), public, &uri),
            way,
            offer: offer(agent, subscriber, is_emergency),
            suite: None,
            authorization: if subscriber.secrets.has_sim() { unanswered } else { String::new() },
            has_answered: false,
            expires: (plan.patience.ring + plan.patience.hold).as_secs() + SPARE_SECONDS,
        };
        registration.send(agent);
        registration
    }

    /// Gives the binding once there is one.
    pub fn on_response(
        &mut self,
        agent: &mut Agent,
        code: u16,
        response: &Message<'_>,
    ) -> Result<Option<Binding>, String> {
        let refused = |why: &str| format!("{}{why}", headline(response));
        let needs_ipsec = self.subscriber.ipsec == Ipsec::Require;
        let least = response.header("Min-Expires").and_then(sip::number).map_or(0, u64::from);
        match code {
            ..200 => return Ok(None),
            200..300 if needs_ipsec && self.suite.is_none() => return Err(refused(", but without IPsec")),
            200..300 => return Ok(Some(self.binding(response))),
            _ if self.dialog.cseq >= MOST_REQUESTS => return Err(refused(", again and again")),
            401 | 407 => self.on_challenge(agent, response).map_err(|why| refused(&format!(": {why}")))?,
            420 | 494 if self.offer.is_some() && self.suite.is_none() && !needs_ipsec => self.offer = None,
            423 if least > self.expires => (self.expires, self.has_answered) = (least, false),
            _ => return Err(refused("")),
        }
        self.send(agent);
        Ok(None)
    }

    fn on_challenge(&mut self, agent: &mut Agent, response: &Message<'_>) -> Result<(), &'static str> {
        let uri = format!("sip:{}", self.subscriber.domain);
        let purpose = Purpose { method: "REGISTER", uri: &uri, cnonce: &agent.word() };
        let credentials = digest::answer(response, self.subscriber, &purpose)?;
        if self.has_answered && !credentials.were_stale {
            return Err("the credentials were not accepted");
        }
        (self.authorization, self.has_answered) = (credentials.header, true);
        match credentials.proof {
            Proof::Password => {}
            Proof::Aka(vector) => self.protect(agent, response, &vector),
            Proof::Resync => {
                agent.log.note("the challenge's sequence number is old, so the SIM asks to resynchronise");
                self.has_answered = false;
                return Ok(());
            }
        }
        if self.suite.is_none() && self.subscriber.ipsec == Ipsec::Require {
            return Err("it agrees on no IPsec");
        }
        if self.suite.is_none() && self.offer.take().is_some() {
            agent.log.note("the network agrees on no IPsec, so this goes on in the clear");
        }
        Ok(())
    }

    /// Sets up SAs with the mechanism that the P-CSCF prefers (RFC 3329 §2.3.1).
    fn protect(&mut self, agent: &mut Agent, challenge: &Message<'_>, vector: &Vector) {
        let known = |value| Some((preference(value), Mechanism::parse(value)?));
        let choices = Mechanism::values(challenge, mechanism::SERVER).filter_map(known);
        let best = choices.reduce(|best, next| if next.0 > best.0 { next } else { best });
        let Some(((_, target), [client, server])) = best.zip(self.offer) else { return };
        let mut verify = Vec::from(REQUIRE);
        for header in challenge.headers().filter(|header| header.is(mechanism::SERVER)) {
            verify.put(mechanism::VERIFY).put(": ").put(header.value()).put("\r\n");
        }
        let flow = Flow {
            listener: self.is_emergency.into(),
            transport: Transport::ProtectedUdp,
            remote: Endpoint { port: target.server.port, ..self.way.flow.remote },
        };
        let (keys, phone) =
            (Keys::new(target.suite, &vector.ck, &vector.ik), Mechanism { client, server, ..target });
        agent.log.outputs.push(Output::Protect(flow, Agreement { keys, phone, target }));
        self.way = Way { flow, local: SocketAddr::new(self.way.local.ip(), server.port), verify };
        self.suite = Some(target.suite);
    }

    fn send(&mut self, agent: &mut Agent) {
        let mut rest = Vec::new();
        rest.put(self.way.contact()).put(if self.is_emergency { ";sos>" } else { ">" });
        rest.put(self.plan.imei.contact_param()).put(MMTEL).put("\r\nExpires: ").number(self.expires);
        rest.put("\r\nSupported: path\r\n").put(&self.authorization).put(self.plan.access_header());
        if let Some([client, server]) = self.offer {
            rest.put(if self.suite.is_none() { REQUIRE } else { "" }).put(mechanism::CLIENT);
            for (place, suite) in Suite::ALL.into_iter().enumerate() {
                Mechanism { suite, client, server }.write(rest.put(if place == 0 { ": " } else { "," }));
            }
            rest.put("\r\n");
        }
        self.id = agent.request(&self.way, &mut self.dialog, "REGISTER", rest.put(NO_BODY));
    }

    fn binding(&self, granted: &Message<'_>) -> Binding {
        let uri = |value: &[u8]| Address::parse(value).map(|address| address.uri.to_vec());
        let associated: Vec<_> = granted.list(Name::PAssociatedUri).filter_map(uri).collect();
        let first = |scheme: &[u8]| associated.iter().find(|uri| uri.starts_with(scheme)).cloned();
        // The identity that was registered is barred unless it is listed (TS 24.229 §5.1.1.2.1).
        let own = self.subscriber.public.clone().into_bytes();
        let public = first(b"sip").filter(|_| !associated.contains(&own)).unwrap_or(own);
        let path = granted.headers().filter(|it| it.is("Path")).flat_map(|it| sip::list(it.value()));
        Binding {
            way: self.way.clone(),
            is_emergency: self.is_emergency,
            suite: self.suite,
            identities: [public].into_iter().chain(first(b"tel:")).collect(),
            service_route: granted
                .list(Name::ServiceRoute)
                .filter(|_| !self.is_emergency)
                .map(Vec::from)
                .collect(),
            pcscf: path.last().and_then(uri),
        }
    }
}

/// The server port stays the same from call to call, so that new SAs replace the old ones.
fn offer(agent: &mut Agent, subscriber: &Subscriber, is_emergency: bool) -> Option<[Inlet; 2]> {
    if !subscriber.secrets.has_sim() || subscriber.ipsec == Ipsec::Off {
        return None;
    }
    let first = agent.attachment.protected_ports.inspect_err(|why| agent.log.note(why)).ok()?;
    let ports = [first + 2 + agent.random() as u16 % (PROTECTED_PORTS - 2), first + u16::from(is_emergency)];
    Some(ports.map(|port| Inlet { spi: (agent.random() as u32).max(LEAST_SPI), port }))
}

fn preference(mechanism: &[u8]) -> f32 {
    let params = memchr::memchr(b';', mechanism).map(|start| Params(&mechanism[start..]));
    params.and_then(|params| str::from_utf8(params.get("q")?).ok()?.parse().ok()).unwrap_or(0.0)
}
