//! The roles in virtual time. The peers are text, and share no code with them.

mod dialog;
mod failover;
mod limits;
mod lrf;
mod routing;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use proptest::prelude::*;

use super::proxy::Proxy;
use super::stats::Stats;
use super::*;
use crate::config;
use crate::lrf::Route;

const EDGE: &str = "192.0.2.1:5060";
const NORTH: &str = "203.0.113.1:5060";
const SOUTH: &str = "203.0.113.2:5060";
const DEFAULT: &str = "203.0.113.9:5060";
const SOS: &str = "urn:service:sos";
const SETTINGS: &str = "[ecscf]\nlisten = '192.0.2.3:5060'\nnetworks = ['192.0.2.0/24']\n\
                        default_psap = 'sip:default@203.0.113.9'\n";

#[derive(Default)]
struct Fake {
    sent: Vec<(Flow, String)>,
    /// None: the LRF takes its time.
    routes: Option<Vec<Route>>,
    reference: Option<String>,
    ticket: u64,
    names: HashMap<String, Vec<Server>>,
    /// What the LRF has been told.
    told: Vec<String>,
}

impl Wire for Fake {
    fn send(&mut self, flow: Flow, message: &[u8]) {
        crate::contain::fault("sending", message);
        self.sent.push((flow, message.iter().map(|byte| char::from(*byte)).collect()));
    }
}

impl World for Fake {
    fn is_connected(&self, _: Flow) -> bool {
        false
    }

    fn servers(&mut self, hop: &Hop) -> Option<Vec<Server>> {
        hop.name.as_ref().map_or(Some(hop.servers.clone()), |name| self.names.get(name).cloned())
    }

    fn route(&mut self, ticket: u64, _: &Query<'_>) -> Option<Answer> {
        self.ticket = ticket;
        Some(Answer { reference: self.reference.clone(), ..answer(self.routes.clone()?) })
    }

    fn answered(&mut self, _: &[u8], psap: &str) {
        self.told.push(format!("answered {psap}"));
    }

    fn update(&mut self, call_id: &[u8], _: &Message<'_>) {
        self.told.push(format!("update {}", call_id.escape_ascii()));
    }

    fn release(&mut self, call_id: &[u8]) {
        self.told.push(format!("release {}", call_id.escape_ascii()));
    }
}

fn answer(routes: Vec<Route>) -> Answer {
    Answer { routes, ..Answer::default() }
}

fn route(uri: &str) -> Route {
    Route { uri: uri.into(), last_resort: false, max_calls: None, key: None }
}

fn at(address: &str) -> Flow {
    Flow::udp(0, address.parse::<SocketAddr>().unwrap().into())
}

struct Sim<R = Proxy> {
    role: R,
    world: Fake,
    config: Config,
    stats: Stats,
    now: Time,
}

impl<R: Role> Sim<R> {
    /// `more` continues `[ecscf]`. The LRF answers with `psaps`.
    fn start(more: &str, psaps: &[&str]) -> Self {
        let routes = Some(psaps.iter().map(|psap| route(&format!("sip:psap@{psap}"))).collect());
        Self {
            role: R::default(),
            world: Fake { routes, ..Fake::default() },
            config: config::parse(&format!("{SETTINGS}{more}"), Path::new("/")).unwrap(),
            stats: Stats::default(),
            now: Time::default(),
        }
    }

    fn act(&mut self, act: impl FnOnce(&mut R, &mut Cx<'_>)) {
        let Self { role, world, config, stats, now } = self;
        let (site, keys) = (R::site(config).unwrap(), &Keys::new([1; 16], (0, [2; 16]), &[]));
        act(role, &mut Cx { world, config, site, keys, stats, now: *now });
    }

    /// Each character is one byte.
    fn send_on(&mut self, flow: Flow, message: &str) {
        let bytes: Vec<u8> = message.chars().map(|it| it as u8).collect();
        self.act(|role, cx| cx.guard(|cx| role.on_message(cx, flow, &bytes)));
    }

    fn send(&mut self, from: &str, message: &str) {
        self.send_on(at(from), message);
    }

    fn advance(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        for _ in 0..100_000 {
            let Some(due) = self.role.due().filter(|due| *due <= end) else { return self.now = end };
            self.now = self.now.max(due);
            self.act(R::tick);
        }
        panic!("a timer does not move on");
    }

    /// Takes all that has gone to a peer.
    fn all(&mut self, peer: &str) -> Vec<String> {
        self.world.sent.extract_if(.., |(flow, _)| flow.remote == at(peer).remote).map(|(_, it)| it).collect()
    }

    /// The same, as methods and status codes.
    fn seen(&mut self, peer: &str) -> Vec<String> {
        let word =
            |message: &String| message.trim_start_matches("SIP/2.0 ").split(' ').next().unwrap().into();
        self.all(peer).iter().map(word).collect()
    }

    /// The same, and gives the last that starts like this.
    #[track_caller]
    fn last(&mut self, peer: &str, start: &str) -> String {
        let all = self.all(peer);
        let found = all.iter().rfind(|message| message.trim_start_matches("SIP/2.0 ").starts_with(start));
        found.unwrap_or_else(|| panic!("{peer} got no {start} in {all:#?}")).clone()
    }

    /// The peer answers the last INVITE that it got, which is returned.
    #[track_caller]
    fn reply(&mut self, peer: &str, code: u16) -> String {
        let invite = self.last(peer, "INVITE");
        self.send(peer, &response(&invite, peer, code));
        invite
    }
}

/// An E-CSCF for the simulation of a whole network.
pub struct Simulated(Sim);

impl Simulated {
    pub fn start(address: &str, psaps: &[&str]) -> Self {
        let settings = SETTINGS.replace("192.0.2.3:5060", address).replace("192.0.2.0/24", "198.18.0.0/24");
        Self(Sim { config: config::parse(&settings, Path::new("/")).unwrap(), ..Sim::start("", psaps) })
    }

    pub fn receive(&mut self, from: &str, message: &str) {
        self.0.send(from, message);
    }

    /// Lets a millisecond pass, and gives what it has sent.
    pub fn step(&mut self) -> impl Iterator<Item = (SocketAddr, String)> {
        self.0.advance(1);
        self.0.world.sent.drain(..).map(|(flow, message)| (flow.remote.into(), message))
    }
}

fn values<'a>(message: &'a str, name: &str) -> Vec<&'a str> {
    let head = message.split("\r\n\r\n").next().unwrap();
    head.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).collect()
}

fn request(method: &str, uri: &str, call: &str) -> String {
    format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {EDGE};branch=z9hG4bK{call}\r\nMax-Forwards: 69\r\n\
         Record-Route: <sip:{EDGE};lr>\r\nRoute: <sip:192.0.2.3;lr>\r\nFrom: <sip:phone@ims.example>;tag=phone\r\n\
         To: <{uri}>\r\nCall-ID: {call}\r\nCSeq: 1 {method}\r\nContact: <sip:phone@10.0.0.1>\r\n\
         Content-Length: 0\r\n\r\n"
    )
}

fn invite(call: &str) -> String {
    request("INVITE", SOS, call)
}

fn with(message: &str, lines: &str) -> String {
    message.replacen("Content-Length", &format!("{lines}\r\nContent-Length"), 1)
}

fn with_parts(message: &str, parts: &[(&str, &str)]) -> String {
    let part = |(kind, text): &(&str, &str)| format!("--b\r\nContent-Type: {kind}\r\n\r\n{text}\r\n");
    let body = parts.iter().map(part).collect::<String>() + "--b--\r\n";
    let length = format!("Content-Length: {}", body.chars().count());
    with(message, "Content-Type: multipart/mixed;boundary=b").replace("Content-Length: 0", &length) + &body
}

/// Its To-tag is the peer's address.
fn response(request: &str, peer: &str, code: u16) -> String {
    let line = |name| values(request, name).into_iter().map(move |value| format!("{name}: {value}\r\n"));
    let copied: String =
        ["Via", "Record-Route", "From", "Call-ID", "CSeq"].into_iter().flat_map(line).collect();
    let to = values(request, "To").first().copied().unwrap_or_default();
    let tag = if to.contains("tag=") { String::new() } else { format!(";tag={peer}") };
    format!(
        "SIP/2.0 {code} X\r\n{copied}To: {to}{tag}\r\nContact: <sip:taker@{peer}>\r\nContent-Length: 0\r\n\r\n"
    )
}

/// A request in the dialog of an INVITE as `psap` got it, on its way to the E-CSCF from `sender`.
fn inside(method: &str, invite: &str, psap: &str, sender: &str) -> String {
    let (phone, taker) = ("<sip:phone@ims.example>;tag=phone".to_owned(), format!("<{SOS}>;tag={psap}"));
    let mut routes = values(invite, "Record-Route");
    let (uri, from, to) = match sender == psap {
        true => ("sip:phone@10.0.0.1".to_owned(), taker, phone),
        false => (format!("sip:taker@{psap}"), phone, taker),
    };
    if sender != psap {
        routes = routes.into_iter().rev().skip(1).collect();
    }
    format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {sender};branch=z9hG4bK{method}\r\nRoute: {}\r\nFrom: {from}\r\n\
         To: {to}\r\nCall-ID: {}\r\nCSeq: 2 {method}\r\nContent-Length: 0\r\n\r\n",
        routes.join(", "),
        values(invite, "Call-ID")[0]
    )
}

proptest! {
    /// Each step is a damaged or whole answer to something that was sent, a request, or a pause.
    #[test]
    fn whatever_the_peers_do_the_caller_gets_a_final_response_and_nothing_is_left(
        steps in prop::collection::vec((0..9usize, any::<prop::sample::Index>(), 0..1200u64), 0..24),
    ) {
        let mut sim: Sim = Sim::start("", &[NORTH, SOUTH]);
        sim.send(EDGE, &invite("a"));
        for (kind, pick, number) in steps {
            let (flow, sent) = pick.get(&sim.world.sent).clone();
            let mut answer = response(&sent, NORTH, [100, 180, 200, 302, 486, 503, 200, 0, 0][kind]);
            match kind {
                6 => _ = answer.remove(number as usize % answer.len()),
                7 => answer = request(["CANCEL", "INVITE", "ACK"][number as usize % 3], SOS, "a"),
                8 => sim.act(|role, cx| role.on_unreachable(cx, &[flow])),
                _ => {}
            }
            sim.send(EDGE, &answer);
            sim.advance(number);
        }
        sim.advance(3 * 3600 * 1000);
        let is_final = |it: &String| !it.starts_with("SIP/2.0 1") && it.starts_with("SIP/") && it.contains(" INVITE\r");
        let all = sim.all(EDGE);
        // A damaged 200 may have lost a letter of its CSeq.
        prop_assert!(all.iter().any(|it| is_final(it) || it.starts_with("SIP/2.0 200")), "{all:#?}");
        prop_assert_eq!((sim.role.due(), sim.stats.calls.get()), (None, 0));
    }
}
