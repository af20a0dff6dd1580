//! The edge's rules, as stories. These are the steps that several of them share.

mod anycast;
mod chaos;
mod cluster;
mod corpus;
mod emergency;
mod floods;
mod ipsec;
mod limits;
mod overload;
mod panics;
mod priority;
mod proof;
mod proxy;
mod registration;
mod rx;
mod shares;
mod streams;
mod supervision;
mod table;
mod tap;
mod trust;

use super::flood::{Flood, NUMBER};
use super::{CORE, ECSCF, ECSCF_2, PHONE, Sim, Sip, ms};
use crate::telemetry::{Class, DropReason};

const SOS: &str = "urn:service:sos";
const BOB: &str = "sip:bob@ims.example.net";
const ALICE: &str = "alice@ims.example.net";
const NOTHING: [&str; 0] = [];

impl Sim {
    /// Lets the core accept a REGISTER with these further headers, and gives the 200 as the phone got it.
    fn register(&mut self, source: &str, register: &Sip, headers: &[&str]) -> Sip {
        let ok =
            headers.iter().fold(self.pass(source, register, CORE).respond(200), |ok, line| ok.with(line));
        self.pass(CORE, &ok, source)
    }

    fn register_alice(&mut self) -> Sip {
        let identities =
            "P-Associated-URI: <sip:alice@ims.example.net>, <sip:work@ims.example.net>, <tel:+1-555-0100>";
        self.register(PHONE, &Sip::register(ALICE, PHONE), &[identities])
    }

    /// Sets a call up as far as its 200. Gives the INVITE as the callee got it, and the 200 as the caller did.
    fn call(&mut self, caller: &str, uri: &str, callee: &str) -> (Sip, Sip) {
        let invite = self.pass(caller, &Sip::invite(uri, caller), callee);
        let ok = self.pass(callee, &invite.respond(200), caller);
        (invite, ok)
    }

    /// A request and its 200, each sent once. Gives the request as it arrived.
    #[track_caller]
    fn transact(&mut self, from: &str, request: &Sip, to: &str) -> Sip {
        let arrived = self.pass(from, request, to);
        let ok = self.pass(to, &arrived.respond(200), from);
        assert_eq!((arrived.kind(), ok.kind(), ok.all("Via").len()), (request.kind(), "200", 1));
        arrived
    }

    /// Every kind of message that an emergency call has, each sent once, ended from each side and cancelled.
    fn run_whole_emergency_calls(&mut self, phone: &str) {
        for callee_hangs_up in [false, true] {
            let invite = self.pass(phone, &Sip::invite("tel:112", phone), ECSCF);
            let early = self.pass(ECSCF, &invite.respond(183), phone);
            self.transact(phone, &early.caller_sends("PRACK", phone), ECSCF);
            self.transact(phone, &early.caller_sends("UPDATE", phone), ECSCF);
            let ok = self.pass(ECSCF, &invite.respond(200), phone);
            self.pass(phone, &ok.caller_sends("ACK", phone), ECSCF);
            self.transact(ECSCF, &invite.callee_sends("INVITE", ECSCF), phone);
            self.transact(phone, &ok.caller_sends("INFO", phone), ECSCF);
            match callee_hangs_up {
                true => self.transact(ECSCF, &invite.callee_sends("BYE", ECSCF), phone),
                false => self.transact(phone, &ok.caller_sends("BYE", phone), ECSCF),
            };
        }
        let sent = Sip::invite(SOS, phone);
        let invite = self.pass(phone, &sent, ECSCF);
        self.send(ECSCF, &invite.respond(180));
        assert_eq!(self.seen(phone), ["180"]);
        let cancel = self.transact(phone, &sent.cancel(), ECSCF);
        let terminated = self.pass(ECSCF, &invite.respond(487), phone);
        let ack = self.pass(phone, &sent.ack(&terminated), ECSCF);
        assert_eq!([cancel.branch(), ack.branch()], [invite.branch(); 2]);
    }

    /// The status code with which the edge answers a request itself.
    #[track_caller]
    fn refusal(&mut self, source: &str, request: &Sip) -> String {
        let answer = self.pass(source, request, source);
        assert!(self.inboxes.is_empty(), "it was sent on too: {:#?}", self.inboxes);
        answer.kind().into()
    }

    fn start_flood(&mut self, message: &Sip, rate: u32, sources: u64) {
        self.flood = Some(Flood::new(message, rate, sources, self.now()));
    }

    /// How many of the flood's requests have reached an address.
    fn flood_at(&self, address: &str) -> u64 {
        self.flood.as_ref().unwrap().arrived.get(&address.parse().unwrap()).copied().unwrap_or(0)
    }
}

/// A request of a phone's size, of which each copy in a flood is a new one.
fn flood_of(method: &str, uri: &str) -> Sip {
    let request = Sip::request(method, uri, "10.0.0.0:5060").set("Call-ID", NUMBER);
    request.replace(request.branch(), &format!("z9hG4bK{NUMBER}")).with_body(&"a=x\r\n".repeat(110))
}

/// One of many phones.
fn phone(number: u64) -> String {
    format!("100.{}.{}.{}:5060", 64 + (number >> 16), number >> 8 & 255, number & 255)
}

#[track_caller]
fn assert_near(measured: u64, expected: u64, percent: u64) {
    assert!(
        measured.abs_diff(expected) * 100 <= expected * percent,
        "{measured} is not within {percent}% of {expected}"
    );
}
