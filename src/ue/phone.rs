//! One emergency call as a phone places it: the domain, the registration, the request, and a 380's detours.

use super::agent::{Agent, Attachment, Output};
use super::answer::Advice;
use super::plan::{Payload, Plan};
use super::registration::{Binding, Registration};
use super::report::{End, Kind, Outcome, Report};
use super::request::Request;
use super::session::{self, Session, Turn};
use super::{Dialled, Domain};
use crate::pipeline::Flow;
use crate::sip::{Message, Method, Parser, StartLine};
use crate::time::Time;
use crate::transaction::Incoming;

enum Stage<'a> {
    Registering(Box<Registration<'a>>),
    Calling(Box<Session<'a>>),
    Done,
}

pub struct Phone<'a> {
    plan: &'a Plan,
    agent: Agent,
    stage: Stage<'a>,
    dialled: Dialled,
    binding: Option<Binding>,
    /// Why the call goes without the credentials that the phone has.
    registration_fault: Option<String>,
    /// The domain of the attempt after this one.
    fallback: Option<Domain>,
}

impl<'a> Phone<'a> {
    pub fn dial(plan: &'a Plan, attachment: Attachment, seed: [u8; 16], now: Time) -> Self {
        let mut phone = Self {
            plan,
            agent: Agent::new(attachment, seed, now),
            stage: Stage::Done,
            dialled: plan.dialled.clone(),
            binding: None,
            registration_fault: None,
            fallback: None,
        };
        if !phone.dialled.is_marked() || phone.select_domain() {
            phone.proceed(false);
        }
        phone
    }

    pub fn report(&self) -> &Report {
        &self.agent.log.report
    }

    pub fn into_report(self) -> Report {
        self.agent.log.report
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.agent.log.outputs)
    }

    /// When it next needs a tick. None once the call is over.
    pub fn due(&self) -> Option<Time> {
        let deadline = match &self.stage {
            Stage::Registering(registration) => registration.deadline,
            Stage::Calling(session) => session.deadline,
            Stage::Done => return None,
        };
        Some(self.agent.due().map_or(deadline, |due| due.min(deadline)))
    }

    pub fn tick(&mut self, now: Time) {
        self.agent.log.now = now;
        match &mut self.stage {
            Stage::Registering(registration) if now >= registration.deadline => {
                self.agent.abandon(registration.id);
                self.on_registration_failed((Outcome::Timeout, "the REGISTER got no answer".into()), false);
            }
            Stage::Calling(session) if now >= session.deadline => {
                let end = session.on_deadline(&mut self.agent);
                self.end(end);
            }
            Stage::Registering(_) | Stage::Calling(_) => self.agent.tick(),
            Stage::Done => {}
        }
    }

    pub fn on_message(&mut self, flow: Flow, bytes: &[u8], now: Time) {
        let mut parser = Parser::new();
        let Some(message) = parser.parse(bytes).ok().filter(|_| self.due().is_some()) else { return };
        self.agent.log.now = now;
        self.agent.log.message(Kind::Received, flow, &message);
        if let StartLine::Response { code, .. } = message.start_line() {
            return self.on_response(code, &message);
        }
        let Some(request) = Incoming::new(&self.agent.keys, message, flow) else { return };
        let end = match &mut self.stage {
            _ if self.agent.absorb(&request) || request.method == Method::Ack => None,
            Stage::Calling(session) => session.on_request(&mut self.agent, &request),
            Stage::Registering(_) | Stage::Done => {
                session::refuse(&mut self.agent, &request);
                None
            }
        };
        self.end(end);
    }

    pub fn on_unreachable(&mut self, why: String, now: Time) {
        self.agent.log.now = now;
        let end = match &mut self.stage {
            Stage::Registering(_) => Some((Outcome::Unreachable, why)),
            Stage::Calling(session) => session.on_unreachable(&mut self.agent, why),
            Stage::Done => None,
        };
        self.end(end);
    }

    /// Leaves no PSAP ringing or on the line.
    pub fn hang_up(&mut self, now: Time) {
        self.agent.log.now = now;
        let interrupted = (Outcome::Interrupted, "by a signal".into());
        let end = match &mut self.stage {
            Stage::Registering(_) => Some(interrupted),
            Stage::Calling(session) => session.hang_up(&mut self.agent, interrupted),
            Stage::Done => None,
        };
        self.end(end);
    }

    fn on_response(&mut self, code: u16, response: &Message<'_>) {
        let Some(id) = self.agent.on_response(code, response) else { return };
        match &mut self.stage {
            Stage::Registering(registration) if registration.id == id => {
                match registration.on_response(&mut self.agent, code, response) {
                    Ok(None) => {}
                    Ok(binding) => self.call(binding),
                    Err(why) => {
                        let is_invited = Advice::of(response).is_some_and(|it| it.invites_anonymous_call);
                        self.on_registration_failed((Outcome::Refused, why), is_invited);
                    }
                }
            }
            Stage::Calling(session) => match session.on_response(&mut self.agent, id, code, response) {
                Some(Turn::Advised(advice)) => self.follow(&advice),
                Some(Turn::Over(end)) => self.end(Some(end)),
                None => {}
            },
            Stage::Registering(_) | Stage::Done => {}
        }
    }

    /// Says whether this attempt is one for the IMS before us.
    fn select_domain(&mut self) -> bool {
        let selection = match (self.dialled.is_ecall(), &self.plan.payload) {
            (_, Payload::Text(_)) => self.plan.network.for_session(false),
            (true, _) => self.plan.network.for_ecall(),
            (false, _) => self.plan.network.for_session(true),
        };
        self.agent.log.note(selection.to_string());
        self.agent.log.report.domain = Some(selection);
        let domain;
        (domain, self.fallback) = match self.plan.is_second_attempt {
            false => (selection.first, selection.second),
            true => (selection.second, None),
        };
        match domain {
            Some(Domain::Ps) => {}
            Some(Domain::PsWithoutEcall) => self.dialled = self.dialled.without_category(),
            Some(Domain::Cs | Domain::PsOnAnotherRadio) | None => {
                self.fallback = domain.or(self.fallback);
                self.end(Some((Outcome::OtherDomain, "this attempt is not one for this IMS".into())));
            }
        }
        self.report().outcome.is_none()
    }

    /// Registers if that is needed, and otherwise calls (TS 23.167 §7.1.1).
    fn proceed(&mut self, is_told_to_register: bool) {
        let is_limited = self.report().domain.is_some_and(|selection| selection.row.is_none());
        let Some(subscriber) = self.plan.subscriber.as_ref().filter(|_| !is_limited) else {
            return self.call(None);
        };
        let is_emergency = is_told_to_register || self.dialled.is_marked() && !subscriber.is_at_home;
        match self.binding.take() {
            Some(binding) if binding.is_emergency == is_emergency => self.call(Some(binding)),
            Some(_) | None => {
                let registration = Registration::start(&mut self.agent, self.plan, subscriber, is_emergency);
                self.stage = Stage::Registering(registration.into());
            }
        }
    }

    /// Help matters more than a name, so an emergency call goes on without one (TS 23.167 §7.4).
    fn on_registration_failed(&mut self, (outcome, why): End, is_invited: bool) {
        if !self.dialled.is_marked() {
            return self.end(Some((outcome, why)));
        }
        self.agent.log.note(format!("calling without credentials after {why}"));
        self.registration_fault = (!is_invited).then_some(why);
        self.call(None);
    }

    fn call(&mut self, binding: Option<Binding>) {
        let report = &mut self.agent.log.report;
        report.registration = binding.as_ref().map(|it| if it.is_emergency { "emergency" } else { "normal" });
        report.ipsec =
            binding.as_ref().and_then(|it| it.suite).map(|it| <[_; 2]>::from(it.names()).join("/"));
        let request = Request::new(&mut self.agent, self.plan, &self.dialled, binding.as_ref());
        self.stage = Stage::Calling(Session::start(&mut self.agent, self.plan, request).into());
        self.binding = binding;
    }

    /// TS 24.229 §5.1.6.8.1. Each turn marks the call or makes its registration an emergency one, so it ends.
    fn follow(&mut self, advice: &Advice) {
        let refused = |why: &str| Some((Outcome::Refused, format!("380 Alternative Service: {why}")));
        let binding = self.binding.as_ref();
        if binding.and_then(|it| it.pcscf.as_ref()).is_some_and(|pcscf| *pcscf != advice.sender) {
            return self.end(refused("its P-Asserted-Identity is not the P-CSCF's URI in Path"));
        }
        if !self.dialled.is_marked() {
            self.agent.log.note("the network says that this is an emergency call");
            self.dialled = self.dialled.after_380(&advice.contact);
            if self.select_domain() {
                self.proceed(advice.asks_to_register);
            }
        } else if advice.asks_to_register && binding.is_some_and(|it| !it.is_emergency) {
            self.proceed(true);
        } else {
            self.end(refused(&advice.reason));
        }
    }

    fn end(&mut self, end: Option<End>) {
        let Some(end) = end else { return };
        let report = &mut self.agent.log.report;
        report.next_domain =
            self.fallback.filter(|_| report.setup_ms.is_none() && end.0 != Outcome::Interrupted);
        report.end(match (end.0, self.registration_fault.take()) {
            (Outcome::Answered | Outcome::Delivered, Some(why)) => (Outcome::Unregistered, why),
            _ => end,
        });
        self.stage = Stage::Done;
    }
}
