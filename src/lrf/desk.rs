//! What the LRF answers to PSAPs over HELD, and to anyone over LoST.

use std::net::IpAddr;

use subtle::ConstantTimeEq;
use tokio::time::Instant;

use super::calls::{CallId, Record};
use super::data::By;
use super::inquiry::{locate, share};
use super::protocol::held::{self, Refusal, ResponseTime};
use super::protocol::lost::{self, FindService};
use super::tally::Trouble;
use super::{Core, Setup, lock, pools};
use crate::config::Psap;
use crate::location::{Location, Source, pidf};
use crate::time;
use crate::xml::{self, DECLARATION};

/// A larger boundary is left out of an answer.
const MOST_CORNERS: usize = 4096;
const NO_CALL: Refusal = ("locationUnknown", "no call of yours has this key or reference");

/// Who asks by key.
pub struct Asker<'a> {
    pub address: IpAddr,
    pub token: &'a [u8],
}

impl Asker<'_> {
    /// It must meet each condition that the PSAP has, and a PSAP without any is nobody.
    fn is(&self, psap: &Psap) -> bool {
        let knows = psap.token.as_ref().map(|token| token.as_bytes().ct_eq(self.token).into());
        let is_there = psap.networks.iter().map(|it| it.contains(&self.address)).reduce(|a, b| a || b);
        knows.into_iter().chain(is_there).reduce(|a, b| a && b) == Some(true)
    }
}

impl Setup {
    /// From our own files only, so that two servers cannot ask each other in a circle.
    pub(super) fn find_service(&self, body: &[u8]) -> String {
        let host = self.config.url.as_ref().and_then(|url| url.host()).filter(|host| !host.starts_with('['));
        let source = xml::escaped(host.unwrap_or("lrf.invalid"));
        let answer = FindService::parse(body).and_then(|request| {
            let found = self.data.find(&request.location, &request.service);
            let best = found.first().ok_or(("notFound", "no PSAP is known for this location and service"))?;
            // Whoever caches a boundary takes it to hold everywhere inside.
            let area = match best.by {
                By::Centre(area) if request.wants_boundary && area.corners() <= MOST_CORNERS => Some(area),
                By::Centre(_) | By::Edge | By::Address(_) => None,
            };
            let area =
                area.filter(|area| self.data.boundaries.is_alone(area, best.mapping, &request.service));
            Ok(request.response(&source, best.mapping, area, self.loaded, time::unix_now()))
        });
        answer.unwrap_or_else(|refusal| lost::errors(&source, refusal))
    }
}

impl Core {
    /// `None` if the asker is none of our PSAPs.
    pub(super) async fn fetch_by_key(&self, asker: &Asker<'_>, body: &[u8]) -> Option<String> {
        let setup = self.setup.load_full();
        if !setup.config.psaps.iter().any(|psap| asker.is(psap)) {
            self.tally.count(Trouble::Unauthorised);
            return None;
        }
        let answer = async {
            let request = held::Request::parse(body)?;
            let key = request.device.as_deref().and_then(pools::number);
            let key = key.ok_or(("requestError", "name the key as the device's uri"))?;
            let id = {
                let calls = lock(&self.calls);
                // North American PSAPs know a key by its ten digits.
                let call = calls.with_key(key).or_else(|| calls.with_key(key.checked_add(10_000_000_000)?));
                call.filter(|(_, psap)| setup.psap(psap).is_some_and(|psap| asker.is(psap))).ok_or(NO_CALL)?.0
            };
            let (record, presence) = self.fetch(id, &request).await?;
            let reference = record.reference.as_deref().filter(|_| request.wants("locationURI"));
            Ok(held::response(reference.map(|uri| (uri, record.expires)), &presence))
        };
        Some(answer.await.unwrap_or_else(held::error))
    }

    /// To have the reference is to be authorised (RFC 6753 §4.1). `None` if no call has it. The answer comes
    /// with its media type.
    pub(super) async fn dereference(
        &self,
        secret: &str,
        body: Option<&[u8]>,
        bare: bool,
    ) -> Option<(&'static str, String)> {
        let id = lock(&self.calls).with_secret(u128::from_str_radix(secret, 16).ok()?)?;
        let request = body.map_or(Ok(held::Request::default()), held::Request::parse);
        let answer = async { self.fetch(id, &request?).await };
        Some(match answer.await {
            Ok((_, presence)) if bare => (pidf::MEDIA_TYPE, format!("{DECLARATION}{presence}")),
            Ok((_, presence)) => (held::MEDIA_TYPE, held::response(None, &presence)),
            Err(refusal) => (held::MEDIA_TYPE, held::error(refusal)),
        })
    }

    /// The record, and its PIDF-LO.
    async fn fetch(&self, id: CallId, request: &held::Request) -> Result<(Record, String), Refusal> {
        let touch =
            |location| lock(&self.calls).touch(&id, location, time::unix_now()).cloned().ok_or(NO_CALL);
        let mut record = touch(None)?;
        let knows_nothing = record.first.is_none() && record.latest.is_none();
        if knows_nothing || matches!(request.time, ResponseTime::Dispatch | ResponseTime::Within(_)) {
            record = touch(self.locate_anew(&record, request.time).await)?;
        }
        let known = match request.time {
            ResponseTime::Routing => record.first.clone().or(record.latest.clone()),
            _ => record.latest.clone().or(record.first.clone()),
        };
        let (all, learnt) = known.ok_or(("locationUnknown", "the caller's location is not known"))?;
        let asked = Location {
            shape: all.shape.clone().filter(|_| request.wants("geodetic")),
            civic: all.civic.clone().filter(|_| request.wants("civic")),
            method: all.method.clone(),
        };
        let lacks = |kind: &String| match kind.as_str() {
            "geodetic" => asked.shape.is_none(),
            "civic" => asked.civic.is_none(),
            _ => request.device.is_none(),
        };
        if request.exact && request.types.iter().any(lacks) {
            return Err(("cannotProvideLiType", "the location is not known in that form"));
        }
        let presence = pidf::write(
            if asked.is_empty() { &all } else { &asked },
            learnt,
            record.caller.callback.as_deref(),
        );
        Ok((record, presence))
    }

    async fn locate_anew(&self, record: &Record, time: ResponseTime) -> Option<Location> {
        let setup = self.setup.load_full();
        // Nobody's call waits for this, and a fresh fix takes a while.
        let longest = setup.config.timeout * 5;
        let deadline =
            Instant::now() + if let ResponseTime::Within(time) = time { time.min(longest) } else { longest };
        for (source, parts) in
            [(Source::Reference, 1 + usize::from(setup.config.lis.is_some())), (Source::Lis, 1)]
        {
            let deadline = share(deadline, parts);
            if let Some(Ok(location)) =
                locate(&setup, &record.caller, source, time, deadline, &self.tally).await
            {
                return Some(location);
            }
        }
        None
    }
}
