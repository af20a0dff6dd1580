//! One emergency call's standing with the PCRFs: what is to be said, to which of them, and when again
//! (TS 29.214 §4.4.1, §4.4.2).

use std::net::IpAddr;

use super::dialog::Dialog;
use super::provided::Provided;
use super::session::{ANSWER_WITHIN, Endings, LOGOUT, Session, pause};
use super::stats::Event;
use super::{Pcrfs, Post};
use crate::config;
use crate::diameter::dictionary::*;
use crate::diameter::{self, Peer, Writer};
use crate::pipeline::Sent;
use crate::sip::{Message, Name, StartLine};
use crate::time::Time;

/// Values of Specific-Action: the bearer is lost, released, or could not be set up; and the location.
pub const BEARER_LOST: [u32; 3] = [2, 4, 9];
pub const ACCESS_NETWORK_INFO_REPORT: u32 = 12;
const USER_LOCATION: u32 = 0;
const EPC_LEVEL_IDENTITIES: u32 = 1;
/// Bits of the first feature list (§5.4.1): Rel8, Rel9 and Rel10, which NetLoc builds on.
const RELEASES: u32 = 0b1_0011;
const NETLOC: u32 = 1 << 5;

pub struct Call {
    pub dialog: Dialog,
    pub session: Option<Session>,
    pub provided: Provided,
    pub is_anonymous: bool,
    source: IpAddr,
    /// The AVPs that never change.
    constant: Writer,
    /// The media as of the last AAR, unless that has failed for the moment.
    told: Option<Writer>,
    failures: u32,
    refusals: u32,
    not_before: Time,
}

impl Call {
    pub fn new(config: &config::Rx, sent: &Sent, invite: &Message<'_>) -> Self {
        let (source, mut constant) = (IpAddr::from(sent.token.access.remote.ip), Writer::default());
        match source {
            IpAddr::V4(ip) => constant.bytes(FRAMED_IP_ADDRESS, ip.octets()),
            IpAddr::V6(ip) => constant.bytes(FRAMED_IPV6_PREFIX, [&[0, 128], &ip.octets()[..]].concat()),
        };
        if let StartLine::Request { uri, .. } = invite.start_line() {
            let service = uri.iter().skip("urn:service:".len()).take(Sent::LONGEST_URI);
            constant.bytes(SERVICE_URN, service.map(u8::to_ascii_lowercase).collect::<Vec<_>>());
        }
        let icid = invite.value(Name::PChargingVector).and_then(|vector| vector.strip_prefix(b"icid-value="));
        if let Some(icid) = icid.and_then(|rest| rest.split(|byte| *byte == b';').next()) {
            constant.bytes(AF_CHARGING_IDENTIFIER, icid);
        }
        constant.number(RESERVATION_PRIORITY, config.priority);
        Self {
            dialog: Dialog::new(sent, invite),
            session: None,
            provided: Provided::default(),
            is_anonymous: sent.bearer.is_some_and(|bearer| bearer.is_anonymous),
            source,
            constant,
            told: None,
            failures: 0,
            refusals: 0,
            not_before: sent.at,
        }
    }

    /// Gives up an AAR or a session whose PCRF has let it down.
    pub fn watch(&mut self, post: &Post<'_>, pcrfs: &mut Pcrfs, endings: &mut Endings) {
        let Some(session) = &mut self.session else { return };
        let connection = pcrfs.at(session.pcrf).and_then(|pcrf| pcrf.opened());
        let is_cut_off = connection != session.connection;
        if session.asked.is_some_and(|(_, at)| is_cut_off || post.cx.now - at >= ANSWER_WITHIN) {
            self.fail(post, endings, false);
        } else if connection.is_none() && pcrfs.choose(0).is_some() {
            self.end_session(post, endings, LOGOUT);
        } else if is_cut_off {
            // The PCRF may have restarted, and only its answer to an update tells.
            self.told = None;
        }
    }

    /// Sends an AAR, if there is something to say and somebody to say it to.
    pub fn ask(
        &mut self,
        post: &Post<'_>,
        config: &config::Rx,
        pcrfs: &mut Pcrfs,
        call: u64,
        has_news: bool,
    ) {
        let now = post.cx.now;
        let is_waiting = self.session.as_ref().is_some_and(|session| session.asked.is_some());
        if is_waiting || now < self.not_before || self.told.is_some() && !has_news {
            return;
        }
        let address = match &self.session {
            Some(session) => Some(session.pcrf),
            None => pcrfs.choose(self.failures.saturating_add(self.refusals)),
        };
        let (id, told) = (pcrfs.next_id(call), self.told.take());
        let Some(pcrf) = address.and_then(|it| pcrfs.at(it)).filter(|pcrf| pcrf.takes_requests()) else {
            return;
        };
        let media = self.dialog.media.describe(self.source);
        if told.as_ref() != Some(&media) {
            let begin = || Session::new(id, &config.origin.host, pcrf.address, &config.pcrf_realm, now);
            let session = self.session.take().unwrap_or_else(begin);
            self.session = Some(self.send(pcrf, session, &media, now));
        }
        self.told = Some(media);
    }

    /// §5.6.1.
    fn send(&self, pcrf: &mut Peer, session: Session, media: &Writer, now: Time) -> Session {
        let mut avps = session.echo.clone();
        avps.append(media).append(&self.constant).number(RX_REQUEST_TYPE, session.is_granted.into());
        if !session.is_granted {
            avps.group(SUPPORTED_FEATURES, |it| {
                it.number(VENDOR_ID, TGPP).number(FEATURE_LIST_ID, 1).number(FEATURE_LIST, RELEASES | NETLOC)
            });
            BEARER_LOST.into_iter().for_each(|action| _ = avps.number(SPECIFIC_ACTION, action));
            avps.number(SPECIFIC_ACTION, ACCESS_NETWORK_INFO_REPORT)
                .number(REQUIRED_ACCESS_INFO, USER_LOCATION);
            if self.is_anonymous {
                avps.number(AF_REQUESTED_DATA, EPC_LEVEL_IDENTITIES);
            }
        }
        let asked = Some((pcrf.request(command::AA, &session.name, &avps, now), now));
        Session { asked, connection: pcrf.opened(), ..session }
    }

    /// Takes the AAA that the session waits for.
    pub fn hear(
        &mut self,
        post: &Post<'_>,
        answer: &diameter::Message<'_>,
        pcrfs: usize,
        endings: &mut Endings,
    ) {
        let (Some(session), code) = (&mut self.session, answer.result()) else { return };
        session.asked = None;
        if result::SUCCESSES.contains(&code) {
            post.status.rx.count(Event::Granted);
            session.grant(answer);
            self.failures = 0;
        } else if code == result::UNKNOWN_SESSION_ID && session.is_granted {
            self.session = None;
            self.fail(post, endings, false);
        } else if result::PERMANENT_FAILURES.contains(&code) {
            post.status.rx.count(Event::Refused);
            // Another PCRF may know the caller's bearer.
            if self.session.take_if(|session| !session.is_granted).is_some() {
                self.refusals = self.refusals.saturating_add(1);
                self.told.take_if(|_| (self.refusals as usize) < pcrfs);
            }
        } else {
            self.fail(post, endings, code == result::UNABLE_TO_DELIVER);
        }
    }

    /// A session that was granted has a bearer, so it is kept unless its PCRF `is_gone`.
    fn fail(&mut self, post: &Post<'_>, endings: &mut Endings, is_gone: bool) {
        post.status.rx.count(Event::Failed);
        match &mut self.session {
            Some(session) if session.is_granted && !is_gone => session.asked = None,
            _ => self.end_session(post, endings, LOGOUT),
        }
        if self.failures > 0 {
            self.not_before = post.cx.now + pause(self.failures);
        }
        (self.told, self.failures) = (None, self.failures.saturating_add(1));
    }

    pub fn end_session(&mut self, post: &Post<'_>, endings: &mut Endings, cause: u32) {
        self.told = None;
        if let Some(session) = self.session.take() {
            endings.add(session, cause, &post.status.rx, post.cx.now);
        }
    }
}

/// Whether a RAR with the location is to follow this AAA (§4.4.6.7).
pub fn promises_location(answer: &diameter::Message<'_>) -> bool {
    let has_netloc = |features: diameter::Avps<'_>| {
        features.number(FEATURE_LIST_ID) == Some(1)
            && features.number(FEATURE_LIST).is_some_and(|bits| bits & NETLOC != 0)
    };
    result::SUCCESSES.contains(&answer.result())
        && answer.avps.groups(SUPPORTED_FEATURES).any(has_netloc)
        && answer.avps.get(NETLOC_ACCESS_SUPPORT).is_none()
}
