//! Fetches what a case needs from other servers, within its deadline.

use hyper::Uri as Url;
use tokio::time::Instant;

use super::caller::Caller;
use super::case::{Case, Decision, Need, note};
use super::protocol::held::ResponseTime;
use super::tally::{Server, Tally};
use super::{Setup, lock};
use crate::location::{Location, Source};
use crate::{text, time};

impl Case {
    /// Goes on from a step that had a need.
    pub async fn pursue(&mut self, mut need: Need, deadline: Instant, tally: &Tally) -> Decision {
        while Instant::now() < deadline {
            match need {
                Need::Location(source) => self.fetch_location(source, deadline, tally).await,
                Need::Mapping(source, location) => {
                    let uris = self.fetch_mapping(&location, deadline, tally).await;
                    self.learn_mapping(source, uris);
                }
            }
            match self.step(time::unix_now()) {
                Ok(decision) => return decision,
                Err(next) => need = next,
            }
        }
        self.settle(time::unix_now())
    }

    async fn fetch_location(&mut self, source: Source, deadline: Instant, tally: &Tally) {
        // A silent server must leave time for those that are asked after it.
        let config = &self.setup.config;
        let others =
            usize::from(!config.lost.is_empty()) + usize::from(source < Source::Lis && config.lis.is_some());
        let deadline = share(deadline, 1 + others);
        match locate(&self.setup, &self.caller, source, ResponseTime::Routing, deadline, tally).await {
            Some(Ok(location)) => self.learn(source, location),
            Some(Err(why)) => note!(self.trail, "no location ({}): {why}", source.label()),
            None => {}
        }
    }

    async fn fetch_mapping(&mut self, location: &Location, deadline: Instant, tally: &Tally) -> Vec<String> {
        let Setup { config, client, cache, .. } = &*self.setup;
        for (place, url) in config.lost.iter().enumerate() {
            let answer =
                client.map(url, location, &self.service, share(deadline, config.lost.len() - place)).await;
            tally.asked(Server::Lost, url, answer.as_ref().err());
            match answer {
                Ok(Some(found)) => {
                    let uris = found.uris.clone();
                    lock(cache).keep(&self.service, location, found);
                    return uris;
                }
                Ok(None) => note!(self.trail, "the LoST server {url} knows no PSAP there"),
                Err(why) => note!(self.trail, "the LoST server {url}: {why}"),
            }
        }
        Vec::new()
    }
}

/// The end of the first of some equal parts of the time that is left.
pub fn share(deadline: Instant, parts: usize) -> Instant {
    let now = Instant::now();
    now + deadline.saturating_duration_since(now) / parts as u32
}

/// Asks the caller's reference or the location server. `None` if there is none for this caller.
pub async fn locate(
    setup: &Setup,
    caller: &Caller,
    source: Source,
    time: ResponseTime,
    deadline: Instant,
    tally: &Tally,
) -> Option<Result<Location, String>> {
    let (server, url, identity): (_, Url, _) = match source {
        Source::Reference => (Server::Reference, setup.allowed(caller.reference.as_ref()?)?, None),
        _ => (Server::Lis, setup.config.lis.clone()?, Some(caller.identity.as_deref()?)),
    };
    let answer = setup.client.locate(&url, identity, time, deadline).await;
    tally.asked(server, &url, answer.as_ref().err());
    Some(answer.map_err(|why| why.to_string()))
}
