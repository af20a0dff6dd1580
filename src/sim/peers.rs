//! A phone and a PSAP that repeat what gets no answer, as RFC 3261 §17 and §13.3.1.4 have it.

use std::collections::HashMap;
use std::time::Duration;

use super::{Sip, ms};

/// A message that is sent at 0, T1, 3 × T1 and so on.
struct Repeated {
    message: Sip,
    due: Duration,
    interval: Duration,
}

impl Repeated {
    fn new(message: Sip, due: Duration) -> Option<Self> {
        Some(Self { message, due, interval: ms(500) })
    }

    fn poll(&mut self, now: Duration) -> Option<Sip> {
        (now >= self.due).then(|| {
            (self.due, self.interval) = (now + self.interval, ms(4000).min(2 * self.interval));
            self.message.clone()
        })
    }
}

/// Registers, calls for help when its time comes, and hangs up two seconds after the answer.
pub struct Phone {
    pub address: String,
    pub user: String,
    pub invite: Sip,
    pub calls_at: Duration,
    request: Option<Repeated>,
    /// The final response to its INVITE, and when that came.
    pub outcome: Option<(String, Duration)>,
    pub has_hung_up: bool,
}

impl Phone {
    pub fn new(address: String, user: String, calls_at: Duration) -> Self {
        let request = Repeated::new(Sip::register(&user, &address), Duration::ZERO);
        let invite = Sip::invite("tel:112", &address);
        Self { address, user, invite, calls_at, request, outcome: None, has_hung_up: false }
    }

    pub fn poll(&mut self, now: Duration) -> Option<Sip> {
        self.request.as_mut()?.poll(now)
    }

    pub fn receive(&mut self, now: Duration, response: &Sip) -> Option<Sip> {
        let (code, method) = (response.kind(), response.header("CSeq").split(' ').nth(1).unwrap());
        let is_awaited = self.request.as_ref().is_some_and(|request| request.message.kind() == method);
        let request = self.request.take_if(|_| is_awaited);
        match method {
            "REGISTER" if request.is_some() => {
                self.request = Repeated::new(self.invite.clone(), self.calls_at)
            }
            "BYE" => self.has_hung_up = true,
            "INVITE" if !code.starts_with('1') => {
                if self.outcome.is_none() && code == "200" {
                    self.request = Repeated::new(response.caller_sends("BYE", &self.address), now + ms(2000));
                }
                self.outcome.get_or_insert((code.into(), now));
                let is_answered = code == "200";
                return Some(if is_answered {
                    response.caller_sends("ACK", &self.address)
                } else {
                    self.invite.ack(response)
                });
            }
            _ => {}
        }
        None
    }
}

/// Rings for 300 ms, and then answers.
#[derive(Default)]
pub struct Psap {
    /// By branch: the E-CSCF, the INVITE, and the 200 until its ACK.
    calls: HashMap<String, (String, Sip, Option<Repeated>)>,
}

impl Psap {
    pub fn receive(&mut self, now: Duration, (from, own): (&str, &str), request: &Sip) -> Option<Sip> {
        match request.kind() {
            "INVITE" => {
                let ok = request.respond(200).set("Contact", &format!("<sip:taker@{own}>"));
                let call = (from.into(), request.clone(), Repeated::new(ok, now + ms(300)));
                self.calls.entry(request.branch().into()).or_insert(call);
                Some(request.respond(180))
            }
            "ACK" => {
                let is_it = |invite: &Sip| invite.header("Call-ID") == request.header("Call-ID");
                self.calls.values_mut().filter(|(_, invite, _)| is_it(invite)).for_each(|call| call.2 = None);
                None
            }
            _ => Some(request.respond(200)),
        }
    }

    pub fn poll(&mut self, now: Duration) -> impl Iterator<Item = (String, Sip)> {
        self.calls
            .values_mut()
            .filter_map(move |(ecscf, _, ok)| Some((ok.as_mut()?.poll(now)?, ecscf.clone())))
            .map(|(ok, to)| (to, ok))
    }

    pub fn invites(&self) -> impl Iterator<Item = &Sip> {
        self.calls.values().map(|(_, invite, _)| invite)
    }
}
