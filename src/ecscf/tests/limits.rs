//! Each limit of the two roles at ten times its size.

use super::*;
use crate::ecscf::redirect::Redirect;
use crate::ecscf::stats::Loss;
use crate::sip::Transport;

const LRF: &str = "198.51.100.5:5060";
const REDIRECT: &str = "[lrf]\nsip_listen = '192.0.2.5:5060'\nsip_networks = ['192.0.2.1']";

impl<R: Role> Sim<R> {
    /// Sends each from the edge, and forgets what comes of it. Says how many found a table full.
    fn pour(&mut self, messages: impl Iterator<Item = String>) -> u64 {
        let before = self.stats.lost(Loss::Full);
        for message in messages {
            self.act(|role, cx| role.on_message(cx, at(EDGE), message.as_bytes()));
            self.world.sent.clear();
            self.world.told.clear();
        }
        self.stats.lost(Loss::Full) - before
    }

    /// Lets every timer run out, a second at a time.
    fn drain(&mut self) {
        while let Some(due) = self.role.due() {
            self.now = self.now.max(due) + Duration::from_secs(1);
            self.act(R::tick);
            self.world.sent.clear();
        }
    }
}

impl Sim {
    #[track_caller]
    fn connect(&mut self, call: &str, psap: &str) {
        self.send(EDGE, &invite(call));
        self.reply(psap, 200);
        self.last(EDGE, "200");
    }
}

fn calls(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|number| invite(&number.to_string()))
}

fn subscription(number: usize, event: &str) -> String {
    with(&request("SUBSCRIBE", "sip:192.0.2.3", &format!("watch{number}")), &format!("Event: {event}"))
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_requests_that_wait() {
    const BYTES: usize = 30_000;
    let (mut sim, padding): (Sim, _) = (Sim::start("", &[NORTH]), format!("X: {}", "x".repeat(BYTES)));
    // Each is kept as it came and as it left.
    let most = (128 << 20) / (2 * BYTES);
    let kept = 10 * most - sim.pour(calls(10 * most).map(|call| with(&call, &padding))) as usize;
    assert!((most * 9 / 10..=most).contains(&kept), "{kept} of {most}");
    sim.drain();
    sim.connect("later", NORTH);
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_calls_of_the_ecscf() {
    let mut sim: Sim = Sim::start("", &[NORTH]);
    for number in 0..1_000_000 {
        sim.connect(&number.to_string(), NORTH);
        sim.advance(1);
        sim.world.told.clear();
    }
    assert_eq!([sim.stats.calls.get(), sim.stats.lost(Loss::Full)], [100_000, 900_000]);
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_subscriptions() {
    const CALLS: usize = 40_960;
    let mut sim: Sim = Sim::start("", &[NORTH]);
    (0..CALLS).for_each(|number| sim.connect(&number.to_string(), NORTH));
    let watch = |number| subscription(number, &format!("dialog;call-id={}", number % CALLS));
    assert_eq!(sim.pour((0..327_680).map(watch)), 9 * 32_768);
    sim.connect("later", NORTH);
    sim.drain();
}

#[test]
fn ten_times_the_subscriptions_of_one_call_or_their_size() {
    let mut sim: Sim = Sim::start("", &[NORTH]);
    sim.connect("a", NORTH);
    assert_eq!(sim.pour((0..80).map(|number| subscription(number, "dialog;call-id=a"))), 72);
    assert_eq!(sim.pour([subscription(80, &format!("dialog;x={}", "x".repeat(20_480)))].into_iter()), 1);

    (0..640).for_each(|number| sim.connect(&number.to_string(), NORTH));
    sim.send(EDGE, &subscription(81, "dialog"));
    let notify = sim.last(EDGE, "NOTIFY");
    assert!(notify.matches("<dialog id").count() == 64 && notify.contains("state=\"partial\""));
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_answers_and_requests_that_are_repeated() {
    const BYTES: usize = 50_000;
    let mut sim: Sim<Redirect> = Sim::start(REDIRECT, &[NORTH]);
    let (most, long) = ((48 << 20) / BYTES, format!(";x={};tag=phone", "x".repeat(BYTES)));
    sim.pour(calls(10 * most).map(|call| call.replace(";tag=phone", &long)));
    sim.advance(500);
    assert!((most * 9 / 10..=most).contains(&sim.all(EDGE).len()));

    let mut requests = crate::transaction::Requests::default();
    for id in 0..163_840 {
        requests.start(&mut sim.world, id, (id, at(LRF), b"NOTIFY".into()), sim.now);
    }
    assert_eq!(sim.all(LRF).len(), 163_840);
    requests.tick(&mut sim.world, sim.now + Duration::from_millis(500));
    assert_eq!(sim.all(LRF).len(), 16_384);
}

#[test]
fn ten_times_the_requests_that_wait_for_a_location() {
    let mut sim: Sim<Redirect> = Sim::start(REDIRECT, &[]);
    sim.world.routes = None;
    assert_eq!(sim.pour(calls(10_240)), 9 * 1024);
    sim.advance(5000);
    assert_eq!(sim.seen(EDGE), ["300"; 1024]);
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_calls_that_the_redirect_server_watches() {
    let mut sim: Sim<Redirect> = Sim::start(REDIRECT, &[]);
    sim.world.routes =
        Some(vec![Route { key: Some("tel:+12125550177".into()), ..route("tel:+12125550111") }]);
    assert_eq!(sim.pour(calls(327_680)), 9 * 32_768);
    sim.send(EDGE, &invite("later"));
    assert_eq!(sim.seen(EDGE), ["300"]);
}

#[test]
fn ten_times_the_contacts_of_an_lrf_or_the_servers_of_a_name() {
    let psaps = |count| (1..=count).map(|host| format!("198.18.1.{host}:5060")).collect::<Vec<_>>();
    let tried = |sim: &mut Sim, psaps: &[String]| {
        sim.advance(2500);
        sim.last(DEFAULT, "INVITE");
        psaps.iter().filter(|psap| !sim.all(psap).is_empty()).count()
    };
    let mut sim: Sim = Sim::start(&format!("lrf = '{LRF}'"), &[]);
    sim.send(EDGE, &invite("a"));
    let contacts: Vec<_> = psaps(80).iter().map(|psap| format!("<sip:{psap}>")).collect();
    let redirect = response(&sim.last(LRF, "INVITE"), LRF, 300);
    sim.send(LRF, &redirect.replace(&format!("<sip:taker@{LRF}>"), &contacts.join(", ")));
    assert_eq!(tried(&mut sim, &psaps(80)), 8);

    let mut sim: Sim = Sim::start("", &["psap.example"]);
    let server = |at: &String| Server { address: at.parse().unwrap(), transport: Transport::Udp, tier: 0 };
    sim.world.names.insert("psap.example".into(), psaps(30).iter().map(server).collect());
    sim.send(EDGE, &invite("a"));
    assert_eq!(tried(&mut sim, &psaps(30)), 3);
}

#[test]
fn ten_times_a_request_to_the_ecscf() {
    let (mut sim, huge): (Sim, _) = (Sim::start("", &[NORTH]), "x".repeat(620_000));
    sim.send(EDGE, &with_parts(&invite("a"), &[("text/plain", &huge), ("application/sdp", "v=0\r\n")]));
    assert!(sim.last(NORTH, "INVITE").ends_with("\r\n\r\nv=0\r\n"));
    sim.send(EDGE, &with_parts(&request("MESSAGE", SOS, "b"), &[("text/plain", &huge)]));
    sim.last(EDGE, "513");
}

#[test]
fn ten_times_the_psaps_in_the_metrics() {
    let stats = std::sync::Arc::<Stats>::default();
    (0..10_240).for_each(|number| stats.answered_by(&format!("sip:{number}@psap.example").into()));
    assert_eq!(stats.psaps(), 1024 + 1);
}

#[test]
#[ignore = "heavy: scripts/limits runs it"]
fn ten_times_the_psaps_that_seem_down() {
    const PSAPS: usize = 40_960;
    let mut sim: Sim = Sim::start("", &[]);
    // Calls a silent PSAP, and says whether its head start was the short one.
    let mut seems_down = |round: &str, number: usize| {
        sim.world.routes = Some(vec![route(&format!("sip:198.18.{}.{}", number / 250, number % 250 + 1))]);
        sim.send(EDGE, &invite(&format!("{round}{number}")));
        sim.advance(100);
        let is_early = sim.world.sent.iter().any(|(flow, _)| *flow == at(DEFAULT));
        sim.advance(900);
        sim.reply(DEFAULT, 200);
        sim.last(EDGE, "200");
        sim.world.sent.clear();
        sim.world.told.clear();
        is_early
    };
    assert!(!(0..PSAPS).any(|number| seems_down("first", number)));
    assert!((0..PSAPS).filter(|number| seems_down("second", *number)).eq(0..4096));
}

#[test]
fn ten_times_the_hosts_that_a_psap_names() {
    let mut sim: Sim = Sim::start("", &[NORTH]);
    let hosts: Vec<_> = (1..=80).map(|host| format!("198.18.1.{host}:5060")).collect();
    let contacts: Vec<_> = hosts.iter().map(|host| format!("<sip:taker@{host}>")).collect();
    sim.send(EDGE, &invite("a"));
    let sent = sim.last(NORTH, "INVITE");
    let ok = response(&sent, NORTH, 200).replace(&format!("<sip:taker@{NORTH}>"), &contacts.join(", "));
    sim.send(NORTH, &ok);
    for (number, host) in hosts.iter().enumerate() {
        let info = inside("INFO", &sent, NORTH, EDGE).replace("bKINFO", &format!("bK{number}"));
        sim.send(EDGE, &info.replace(&format!("taker@{NORTH}"), &format!("taker@{host}")));
        assert_eq!(sim.seen(if number < 8 { host } else { NORTH }), ["INFO"], "{host}");
    }
}
