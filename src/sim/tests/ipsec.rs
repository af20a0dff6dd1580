//! Security agreement and the life of SAs. The port's part is played here; tests/ipsec.rs has the real one.

mod damage;

use super::*;
use crate::net::esp::Suite;
use crate::pipeline::Flow;
use crate::pipeline::security::Mechanism;
use crate::pipeline::tap::Filter;
use crate::sip::Transport;
use crate::telemetry::Outlet;

pub const DPDK: &str = "port = [{ device = 'net_null0', addresses = ['198.18.0.1/24'] }]";
const CK: &str = "00112233445566778899aabbccddeeff";
const IK: &str = "ffeeddccbbaa99887766554433221100";
const SERVER_PORT: &str = "192.0.2.10:6000";
const ASSERTED: &str = "P-Asserted-Identity";

/// One set of SAs, as the phone knows it.
#[derive(Clone)]
struct Sas {
    user: &'static str,
    port: u16,
    /// Security-Server, once it has come.
    server: String,
}

impl Sas {
    fn new(user: &'static str, port: u16) -> Self {
        Self { user, port, server: String::new() }
    }

    fn address(&self) -> String {
        format!("192.0.2.10:{}", self.port)
    }

    fn flow(&self) -> Flow {
        let remote = self.address().parse::<std::net::SocketAddr>().unwrap().into();
        Flow { listener: 0, transport: Transport::ProtectedUdp, remote }
    }

    fn spi(&self) -> u32 {
        Mechanism::parse(self.server.as_bytes()).unwrap().server.spi
    }

    fn register(&self) -> Sip {
        let Self { user, port, .. } = self;
        let value =
            |suite| format!("ipsec-3gpp;{suite};spi-c={port};spi-s=1{port};port-c={port};port-s=6000");
        let offers =
            ["alg=hmac-md5-96", "alg=hmac-sha2-256-128", "alg=hmac-sha-1-96;ealg=aes-cbc"].map(value);
        agreeing(Sip::register(user, SERVER_PORT))
            .with(&format!(
                "Authorization: Digest username=\"{user}\",response=\"1\",integrity-protected=yes"
            ))
            .with(&format!("Security-Client: {}", offers.join(", ")))
    }

    fn verify(&self, request: Sip) -> Sip {
        request.with(&format!("Security-Verify: {}", self.server))
    }
}

fn agreeing(request: Sip) -> Sip {
    request.with("Require: precondition, sec-agree").with("Proxy-Require: sec-agree")
}

fn challenge(register: &Sip) -> Sip {
    register.respond(401).with(&format!("WWW-Authenticate: Digest nonce=\"n\",ck=\"{CK}\",ik=\"{IK}\""))
}

impl Sim {
    fn has(&self, sas: &Sas) -> bool {
        self.shared.associations.at(sas.flow(), self.now()).with_spi(sas.spi()).is_some()
    }

    /// Our SPI in the set under which a request would go to the phone.
    fn sends_under(&self, sas: &Sas) -> u32 {
        let table = &self.shared.associations;
        let sets = table.at(table.canonical(sas.flow(), self.now()), self.now());
        sets.for_sending().unwrap().edge.server.spi
    }

    #[track_caller]
    fn pass_under(&mut self, sas: &Sas, message: &Sip, to: &str) -> Sip {
        let sets = self.shared.associations.at(sas.flow(), self.now());
        sets.with_spi(sas.spi()).expect("the SAs are gone").hear(self.now(), sets.all());
        self.inject_on(sas.flow(), message.bytes.clone());
        self.advance(ms(4));
        self.one(to)
    }

    fn challenge(&mut self, sas: Sas, under: Option<&Sas>) -> Sas {
        let (register, back) = match under {
            Some(old) => (self.pass_under(old, &old.verify(sas.register()), CORE), old.address()),
            None => (self.pass(PHONE, &sas.register(), CORE), PHONE.into()),
        };
        Sas { server: self.pass(CORE, &challenge(&register), &back).header("Security-Server").into(), ..sas }
    }

    fn refresh(&mut self, sas: &Sas) -> Sip {
        let register = self.pass_under(sas, &sas.verify(sas.register()), CORE);
        self.pass(CORE, &register.respond(200), &sas.address())
    }

    fn attach(&mut self, sas: Sas, under: Option<&Sas>) -> Sas {
        let sas = self.challenge(sas, under);
        self.refresh(&sas);
        sas
    }

    /// The identities with which an emergency call reaches the E-CSCF.
    #[track_caller]
    fn caller(&mut self, sas: &Sas) -> String {
        let invite = self.pass_under(sas, &agreeing(Sip::invite(SOS, SERVER_PORT)), ECSCF);
        self.pass(ECSCF, &invite.respond(200), SERVER_PORT);
        invite.all(ASSERTED).concat()
    }

    fn skip_seconds(&mut self, seconds: u64) {
        self.clock.spend(ms(1000 * seconds));
        self.advance(ms(2));
    }
}

#[test]
fn the_core_sees_only_whether_a_register_was_protected() {
    let mut sim = Sim::new(DPDK);
    let sas = sim.challenge(Sas::new(ALICE, 6001), None);
    assert_eq!(Mechanism::parse(sas.server.as_bytes()).unwrap().suite, Suite::Sha1Cbc);
    let first = sim.pass(PHONE, &sas.register(), CORE);
    let unanswered = sim.pass_under(&sas, &sas.verify(sas.register()).replace("\"1\"", "\"\""), CORE);
    let second = sim.pass_under(&sas, &sas.verify(sas.register()), CORE);
    for (register, verdict) in [(first, "\"no\""), (unanswered, "\"no\""), (second, "\"yes\"")] {
        assert_eq!(register.header("Authorization").split_once("integrity-protected=").unwrap().1, verdict);
        assert_eq!(register.all("Require"), ["path", "precondition"]);
        assert!(!register.text().contains("Security-") && !register.text().contains("sec-agree"));
    }
}

#[test]
fn keys_reach_neither_the_phone_nor_a_capture_even_with_the_control_thread_frozen() {
    let mut sim = Sim::new(DPDK);
    sim.shared.tap.open(Outlet::Capture, Filter::default());
    sim.control_is_frozen = true;
    let sas = Sas::new(ALICE, 6001);
    let challenge = challenge(&sim.pass(PHONE, &sas.register(), CORE));
    sim.send(CORE, &challenge);
    assert_eq!(sim.seen(PHONE), NOTHING, "it waits for its SAs");
    sim.advance(ms(260));
    let [first, repeated] = [sim.one(PHONE), sim.pass(CORE, &challenge, PHONE)];
    assert_eq!(first.text(), repeated.text());

    sim.control_is_frozen = false;
    sim.advance(ms(2));
    assert!(sim.has(&Sas { server: first.header("Security-Server").into(), ..sas }));
    assert_eq!(sim.shared.associations.len(), 1);
    let copies = sim.copies(Outlet::Capture).into_iter().map(|(_, copy)| copy);
    let text: String = copies.chain([first]).map(|message| message.text().to_owned()).collect();
    assert!(text.contains("ck=\"xxxx") && !text.contains(CK) && !text.contains(IK));
}

#[test]
fn what_cannot_be_agreed_on_is_refused_unless_it_is_an_emergency() {
    let register = Sas::new(ALICE, 6001).register();
    let behind_nat = register.replace("UDP 192.0.2.10", "UDP 10.0.0.7");
    let gcm_only = format!("{DPDK}\nipsec.algorithms = ['aes-gcm']");
    for (keys, register, code) in
        [(&*gcm_only, &register, "494"), (DPDK, &behind_nat, "494"), ("", &register, "420")]
    {
        let mut sim = Sim::new(keys);
        assert_eq!(sim.refusal(PHONE, register), code);
        assert_eq!(sim.refusal(PHONE, &agreeing(Sip::invite(BOB, PHONE))), code);
        let emergency = sim.pass(PHONE, &register.replace("6000>", "6000;sos>"), CORE);
        assert!(sim.pass(CORE, &challenge(&emergency), PHONE).all("Security-Server").is_empty());
        assert_eq!(
            sim.pass(PHONE, &agreeing(Sip::invite(SOS, PHONE)), ECSCF).all("Require"),
            ["precondition"]
        );
    }
    let unknown = register.set("Proxy-Require", "sec-agree, other");
    assert_eq!(Sim::new(DPDK).pass(PHONE, &unknown, PHONE).all("Unsupported"), ["other"]);
}

#[test]
fn sas_speak_for_their_own_user_only() {
    let mut sim = Sim::new(DPDK);
    let sas = sim.attach(Sas::new(ALICE, 6001), None);
    let register = sas.verify(sas.register());
    let as_bob = register.replace("username=\"alice", "username=\"bob");
    for other in [
        as_bob.clone(),
        register.with("Authorization: Digest username=bob"),
        as_bob.replace("6000>", "6000;sos>"),
    ] {
        assert_eq!(sim.pass_under(&sas, &other, &sas.address()).kind(), "403");
    }
    for port in [SERVER_PORT, &sas.address()] {
        assert_eq!(sim.pass(port, &Sip::invite(BOB, port), CORE).all(ASSERTED), NOTHING);
    }
}

#[test]
fn a_phone_that_takes_over_an_address_gets_nothing_of_the_one_before() {
    let mut sim = Sim::new(DPDK);
    let alice = sim.attach(Sas::new(ALICE, 6001), None);
    let bob = sim.challenge(Sas::new("bob@ims.example.net", 6001), None);
    assert_eq!(sim.caller(&alice), "<sip:alice@ims.example.net>", "anyone can get a challenge");
    assert_eq!(sim.caller(&bob), "");
    assert_eq!(sim.pass_under(&bob, &Sip::invite(BOB, SERVER_PORT), SERVER_PORT).kind(), "403");
    sim.refresh(&bob);
    assert_eq!((sim.caller(&bob), sim.has(&alice)), (format!("<{BOB}>"), false));
}

#[test]
fn an_ordinary_protected_call_takes_nothing_in_the_clear() {
    let mut sim = Sim::new(DPDK);
    let sas = sim.attach(Sas::new(ALICE, 6001), None);
    let invite = sim.pass_under(&sas, &Sip::invite(BOB, SERVER_PORT), CORE);
    let ok = sim.pass(CORE, &invite.respond(200), SERVER_PORT);
    assert_eq!(sim.refusal(PHONE, &ok.caller_sends("BYE", PHONE)), "403");
    let bye = sim.pass(CORE, &invite.callee_sends("BYE", CORE), SERVER_PORT);
    sim.send(SERVER_PORT, &bye.respond(200));
    assert_eq!((sim.seen(CORE).len(), sim.dropped(DropReason::Unprotected)), (0, 2));
    sim.pass_under(&sas, &bye.respond(200), CORE);

    let without_path = sim.pass(CORE, &Sip::invite(&format!("sip:{SERVER_PORT}"), CORE), SERVER_PORT);
    assert!(without_path.header("Via").contains(":6100;"));
}

#[test]
fn old_sas_serve_until_the_phone_uses_the_new_ones() {
    let mut sim = Sim::new(DPDK);
    let old = sim.attach(Sas::new(ALICE, 6001), None);
    let new = sim.attach(Sas::new(ALICE, 6002), Some(&old));
    sim.skip_seconds(200);
    assert_eq!(sim.sends_under(&new), old.spi());
    assert_eq!(sim.caller(&new), sim.caller(&old));
    assert_eq!(sim.sends_under(&new), new.spi());
    sim.skip_seconds(129);
    assert_eq!([sim.has(&old), sim.has(&new)], [false, true]);

    let after_restart = sim.attach(Sas::new(ALICE, 6002), None);
    assert_eq!([sim.has(&new), sim.has(&after_restart)], [false, true]);
}

#[test]
fn sas_last_a_little_longer_than_what_they_are_for() {
    type Story = fn(&mut Sim, &Sas);
    let removal: Story = |sim, sas| {
        sim.refresh(sas);
        let register = sim.pass_under(sas, &sas.verify(sas.register()).with("Expires: 0"), CORE);
        sim.pass(CORE, &register.respond(200), &sas.address());
    };
    let emergency_call: Story = |sim, sas| drop((sim.refresh(sas), sim.caller(sas)));
    let stories: [(Story, _); 4] =
        [(|_, _| (), 240), (|sim, sas| drop(sim.refresh(sas)), 630), (removal, 128), (emergency_call, 1830)];
    for (story, seconds) in stories {
        let mut sim = Sim::new(DPDK);
        let sas = sim.challenge(Sas::new(ALICE, 6001), None);
        story(&mut sim, &sas);
        sim.skip_seconds(seconds - 1);
        assert!(sim.has(&sas), "{seconds}");
        sim.skip_seconds(1);
        assert!(!sim.has(&sas), "{seconds}");
        (0..3000).for_each(|_| sim.skip_seconds(1));
        assert_eq!(sim.shared.associations.len(), 0);
    }
}

#[test]
fn calls_forged_from_a_phone_s_address_do_not_make_its_protected_call_wait() {
    let mut sim = Sim::with_workers(&format!("{DPDK}\nemergency.max_rate = 100"), 1);
    let sas = sim.attach(Sas::new(ALICE, 6001), None);
    sim.register_alice();
    (0..300).for_each(|_| sim.inject(PHONE.parse().unwrap(), Sip::invite(SOS, PHONE).bytes));
    sim.advance(ms(10));
    let invite = Sip::invite(SOS, SERVER_PORT);
    sim.inject_on(sas.flow(), invite.bytes.clone());
    sim.advance(ms(30));
    assert!(sim.take(ECSCF).iter().any(|arrived| arrived.header("Call-ID") == invite.header("Call-ID")));
}

#[test]
fn keys_that_were_drawn_for_one_public_identity_do_not_register_another() {
    let mut sim = Sim::new(DPDK);
    let sas = Sas::new(ALICE, 6001);
    // A registrar that looks only at credentials for its own realm challenges the user in To.
    let first = sas.register().set("To", &format!("<{BOB}>")).replace("Digest ", "Digest realm=other,");
    let challenge = challenge(&sim.pass(PHONE, &first, CORE));
    let sas = Sas { server: sim.pass(CORE, &challenge, PHONE).header("Security-Server").into(), ..sas };
    assert_eq!(sim.pass_under(&sas, &sas.verify(sas.register()), &sas.address()).kind(), "494");
}

#[test]
fn an_emergency_request_loses_sec_agree_even_without_proxy_require() {
    let invite = Sip::invite(SOS, PHONE).with("Require: sec-agree").with("Security-Verify: ipsec-3gpp;alg=x");
    let arrived = Sim::new(DPDK).pass(PHONE, &invite, ECSCF);
    assert_eq!([arrived.all("Require"), arrived.all("Security-Verify")], [NOTHING; 2]);
}
