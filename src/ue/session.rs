//! One INVITE or MESSAGE, from its first response to the end of its dialog (RFC 3261 §13 and §15).

use super::agent::{Agent, headline};
use super::answer::{self, Advice};
use super::digest::{self, Purpose};
use super::plan::{Payload, Plan};
use super::report::{End, Outcome};
use super::request::{self, Request};
use crate::sip::{Address, Essentials, Message, Method};
use crate::time::Time;
use crate::transaction::{Dialog, Incoming, NO_BODY, T1};

/// For an INVITE that was given up to be cancelled.
const LINGER: std::time::Duration = T1.saturating_mul(4);
const MOST_FORKS: usize = 8;
const MOST_INFOS: u32 = 32;

enum State {
    Calling,
    Ringing,
    Talking(Dialog),
    /// With the BYE's transaction, and how the call ends if that succeeds.
    Releasing(u64, End),
    Cancelling(End),
}

pub enum Turn {
    Over(End),
    /// A 380 that the phone may be able to follow.
    Advised(Advice),
}

pub struct Session<'a> {
    pub deadline: Time,
    plan: &'a Plan,
    request: Request,
    id: u64,
    state: State,
    /// The To-tags of those who have answered.
    answerers: Vec<Vec<u8>>,
}

impl<'a> Session<'a> {
    pub fn start(agent: &mut Agent, plan: &'a Plan, mut request: Request) -> Self {
        let id = agent.request(&request.way, &mut request.dialog, request.method, &request.rest);
        (agent.log.report.uri, agent.log.report.status) = (Some(request.uri.clone()), None);
        let deadline = agent.log.now + plan.patience.timeout;
        Self { deadline, plan, request, id, state: State::Calling, answerers: Vec::new() }
    }

    pub fn on_response(
        &mut self,
        agent: &mut Agent,
        id: u64,
        code: u16,
        response: &Message<'_>,
    ) -> Option<Turn> {
        let is_invite = self.request.method == "INVITE";
        match (&self.state, code) {
            (State::Releasing(bye, end), 200..) if id == *bye => Some(Turn::Over(match code {
                ..300 => end.clone(),
                300.. => unreleased(end, headline(response)),
            })),
            _ if id != self.id => None,
            (State::Calling, 101..200) if is_invite => {
                (self.state, self.deadline) = (State::Ringing, agent.log.now + self.plan.patience.ring);
                None
            }
            (_, 200..300) if is_invite => {
                self.on_answer(agent, code, response);
                None
            }
            (State::Calling | State::Ringing, 200..) => self.on_final(agent, code, response),
            (State::Cancelling(end), 200..) => Some(Turn::Over(end.clone())),
            (_, ..200) | (State::Talking(_) | State::Releasing(..), _) => None,
        }
    }

    /// Every 2xx gets its ACK, and every dialog but the one we want a BYE at once.
    fn on_answer(&mut self, agent: &mut Agent, code: u16, response: &Message<'_>) {
        let mut dialog = self.request.dialog.clone();
        dialog.confirm(response);
        agent.acknowledge(&self.request.way, &dialog);
        let tag = Essentials::of(response).to_tag().unwrap_or_default().to_vec();
        if self.answerers.contains(&tag) || self.answerers.len() == MOST_FORKS {
            return;
        }
        self.answerers.push(tag);
        match &self.state {
            State::Calling | State::Ringing => {
                self.note_final(agent, code, response);
                agent.log.report.setup_ms = Some(agent.log.ms());
                (self.state, self.deadline) =
                    (State::Talking(dialog), agent.log.now + self.plan.patience.hold);
            }
            State::Cancelling(end) => self.release(agent, dialog, end.clone()),
            State::Talking(_) | State::Releasing(..) => {
                agent.request(&self.request.way, &mut dialog, "BYE", NO_BODY.as_bytes());
            }
        }
    }

    fn on_final(&mut self, agent: &mut Agent, code: u16, response: &Message<'_>) -> Option<Turn> {
        let mut reason = headline(response);
        if self.note_final(agent, code, response) || code < 300 {
            agent.log.report.setup_ms = Some(agent.log.ms());
            return Some(Turn::Over((Outcome::Delivered, reason)));
        }
        if let (380, Some(advice)) = (code, Advice::of(response)) {
            return Some(Turn::Advised(advice));
        }
        if let (401 | 407, 1, Some(subscriber)) = (code, self.request.dialog.cseq, &self.plan.subscriber) {
            let Request { method, uri, way, dialog, rest, .. } = &mut self.request;
            match digest::answer(response, subscriber, &Purpose { method, uri, cnonce: &agent.word() }) {
                Ok(credentials) => {
                    self.id =
                        agent.request(way, dialog, method, &[credentials.header.as_bytes(), rest].concat());
                    agent.log.report.status = None;
                    return None;
                }
                Err(why) => reason += &format!(": {why}"),
            }
        }
        Some(Turn::Over((Outcome::Refused, reason)))
    }

    /// Says whether the response acknowledges our MSD.
    fn note_final(&self, agent: &mut Agent, code: u16, response: &Message<'_>) -> bool {
        let has_msd = self.request.msd_id.as_ref().map(|id| answer::acknowledges_msd(response, id));
        (agent.log.report.status, agent.log.report.msd_acknowledged) = (Some(code), has_msd);
        match has_msd {
            Some(true) => agent.log.note("the PSAP has the MSD"),
            Some(false) if code < 300 => {
                agent.log.note("no acknowledgement of the MSD: a car would use its modem")
            }
            Some(false) | None => {}
        }
        has_msd == Some(true)
    }

    pub fn on_request(&mut self, agent: &mut Agent, request: &Incoming<'_>) -> Option<End> {
        let is_ours = request.essentials.call_id == self.request.dialog.call_id;
        let sender = request.essentials.from.and_then(|from| from.tag());
        let (dialog, end) = match &mut self.state {
            State::Talking(dialog)
                if is_ours && Address::parse(&dialog.remote).and_then(|to| to.tag()) == sender =>
            {
                (Some(dialog), Some((Outcome::Answered, "the PSAP hung up".into())))
            }
            State::Releasing(_, end) if is_ours => (None, Some(end.clone())),
            _ => (None, None),
        };
        let is = |method: &str| request.message.bytes().starts_with(method.as_bytes());
        let status = match request.method {
            _ if !is_ours => {
                refuse(agent, request);
                return None;
            }
            // No media flows, so there is no session to change.
            Method::Invite => "488 Not Acceptable Here",
            _ if is("UPDATE ") && !request.message.body().is_empty() => "488 Not Acceptable Here",
            Method::Bye | Method::Cancel | Method::Options => "200 OK",
            _ if ["INFO ", "MESSAGE ", "UPDATE "].into_iter().any(is) => "200 OK",
            // A PSAP must not think that its REFER is being followed.
            _ => "501 Not Implemented",
        };
        agent.answer(request, status);
        if let (Some(dialog), Payload::Ecall(msd), Some(_)) =
            (dialog, &self.plan.payload, &self.request.msd_id)
            && dialog.cseq < MOST_INFOS
            && answer::asks_for_msd(&request.message)
        {
            let rest = request::msd_info(agent, msd);
            agent.request(&self.request.way, dialog, "INFO", &rest);
        }
        end.filter(|_| request.method == Method::Bye)
    }

    pub fn on_deadline(&mut self, agent: &mut Agent) -> Option<End> {
        match &self.state {
            State::Calling => self.hang_up(agent, (Outcome::Timeout, "nothing rang or answered".into())),
            State::Ringing => self.hang_up(agent, (Outcome::Timeout, "it rang, and nobody answered".into())),
            State::Talking(_) => self.hang_up(agent, answered()),
            State::Releasing(_, end) => Some(unreleased(end, "the BYE got no answer".into())),
            State::Cancelling(end) => Some(end.clone()),
        }
    }

    /// A call that rings or is up outlives its connection, since the CANCEL or the BYE opens another.
    pub fn on_unreachable(&mut self, agent: &mut Agent, why: String) -> Option<End> {
        match &self.state {
            State::Calling if !agent.has_proceeded(self.id) => Some((Outcome::Unreachable, why)),
            State::Calling | State::Ringing => self.hang_up(agent, (Outcome::Unreachable, why)),
            State::Talking(_) => None,
            State::Releasing(_, end) => Some(unreleased(end, why)),
            State::Cancelling(end) => Some(end.clone()),
        }
    }

    /// `unanswered` is how a call ends that nobody has taken yet.
    pub fn hang_up(&mut self, agent: &mut Agent, unanswered: End) -> Option<End> {
        match &self.state {
            State::Calling | State::Ringing if self.request.method == "MESSAGE" => return Some(unanswered),
            State::Calling | State::Ringing => {
                agent.abandon(self.id);
                (self.state, self.deadline) = (State::Cancelling(unanswered), agent.log.now + LINGER);
            }
            State::Talking(dialog) => self.release(agent, dialog.clone(), answered()),
            State::Releasing(..) | State::Cancelling(_) => {}
        }
        None
    }

    fn release(&mut self, agent: &mut Agent, mut dialog: Dialog, end: End) {
        let bye = agent.request(&self.request.way, &mut dialog, "BYE", NO_BODY.as_bytes());
        (self.state, self.deadline) =
            (State::Releasing(bye, end), agent.log.now + self.plan.patience.timeout);
    }
}

/// Answers a request that belongs to no call of ours.
pub fn refuse(agent: &mut Agent, request: &Incoming<'_>) {
    let status = match request.essentials.to_tag() {
        Some(_) => "481 Call/Transaction Does Not Exist",
        None if request.method == Method::Options => "200 OK",
        None => "486 Busy Here",
    };
    agent.answer(request, status);
}

fn answered() -> End {
    (Outcome::Answered, "the phone hung up".into())
}

fn unreleased(end: &End, why: String) -> End {
    if end.0 == Outcome::Answered { (Outcome::Unreleased, why) } else { end.clone() }
}
