//! Where one call goes: the rules, without I/O. What a server must be asked is an output, and its answer a
//! later input.

use std::sync::Arc;

use super::answer::Route;
use super::caller::{self, Caller};
use super::data::{By, Match};
use super::{Setup, lock, service};
use crate::location::access::Access;
use crate::location::{Location, Source};
use crate::sip::Message;
use crate::text;

/// Notes a step for someone who asked why. A call formats nothing.
macro_rules! note {
    ($trail:expr, $($what:tt)*) => {
        if let Some(trail) = &mut $trail {
            trail.push(text::plain(&format!($($what)*)));
        }
    };
}
pub(super) use note;

pub struct Case {
    pub(super) setup: Arc<Setup>,
    pub(super) service: String,
    pub(super) caller: Caller,
    /// Whether the caller's own location may choose the route.
    permitted: bool,
    /// At most one from each source, the most trusted first.
    fixes: Vec<Fix>,
    /// The sources that were asked for a location.
    asked: Vec<Source>,
    pub(super) trail: Option<Vec<String>>,
}

struct Fix {
    source: Source,
    location: Location,
    /// What LoST said of it, once that was asked.
    mapped: Option<Vec<String>>,
}

pub enum Need {
    /// From [`Source::Reference`] or [`Source::Lis`].
    Location(Source),
    Mapping(Source, Box<Location>),
}

pub struct Decision {
    pub routes: Vec<Route>,
    pub(super) source: Source,
    pub(super) mismatch: bool,
    /// What a PSAP is told: the caller's own location, unless that lost to the cell.
    pub(super) location: Option<Location>,
    pub trail: Vec<String>,
}

impl Case {
    pub fn new(setup: Arc<Setup>, service: &str, explain: bool) -> Self {
        let service = service::normal(service).unwrap_or_else(|| service::SOS.into());
        let (caller, fixes, asked) = Default::default();
        Self { setup, service, caller, permitted: true, fixes, asked, trail: explain.then(Vec::new) }
    }

    pub fn read(&mut self, request: &Message) {
        self.caller = Caller::of(request);
        self.permitted = !self.setup.config.require_permission || caller::permits_routing(request);
        match caller::location(request) {
            Some(Ok(location)) => self.learn(Source::Pidf, location),
            Some(Err(why)) => note!(self.trail, "the caller's location cannot be used: {why}"),
            None => {}
        }
        for reference in caller::references(request) {
            if self.setup.allowed(reference).is_some() {
                self.caller.reference.get_or_insert_with(|| reference.into());
            } else {
                note!(self.trail, "{reference} is not fetched: only HTTPS to `lrf.location_hosts` is");
            }
        }
        if !self.permitted && (!self.fixes.is_empty() || self.caller.reference.is_some()) {
            note!(
                self.trail,
                "the caller's location does not choose the route: no `Geolocation-Routing: yes`"
            );
        }
        caller::accesses(request).for_each(|access| self.look_up(&access));
    }

    pub fn look_up(&mut self, access: &Access) {
        match self.setup.data.locate(access) {
            Some((source, location)) => {
                note!(self.trail, "{access} is in the table");
                self.learn(source, location);
            }
            None => note!(self.trail, "{access} is in no table"),
        }
    }

    pub fn learn(&mut self, source: Source, location: Location) {
        if let Err(place) = self.fixes.binary_search_by_key(&source, |fix| fix.source) {
            note!(self.trail, "location ({}): {location}", source.label());
            self.fixes.insert(place, Fix { source, location, mapped: None });
        }
    }

    pub(super) fn learn_mapping(&mut self, source: Source, uris: Vec<String>) {
        if let Some(fix) = self.fixes.iter_mut().find(|fix| fix.source == source) {
            fix.mapped = Some(uris);
        }
    }

    /// Decides, or names what it needs first; it names nothing twice.
    pub fn step(&mut self, now: u64) -> Result<Decision, Need> {
        self.advance(now, true)
    }

    /// Decides with what there is.
    pub fn settle(&mut self, now: u64) -> Decision {
        self.advance(now, false).unwrap_or_else(|_| self.decide(&[], Source::None))
    }

    fn advance(&mut self, now: u64, may_ask: bool) -> Result<Decision, Need> {
        let setup = Arc::clone(&self.setup);
        let mut order = Source::ALL;
        order.sort_by_key(|source| source.is_callers() && self.is_overruled());
        for source in order.into_iter().filter(|source| self.permitted || !source.is_callers()) {
            let Some(fix) = self.fixes.iter().find(|fix| fix.source == source) else {
                let can_ask = match source {
                    Source::Reference => self.caller.reference.is_some(),
                    Source::Lis => setup.config.lis.is_some() && self.caller.identity.is_some(),
                    _ => false,
                };
                if may_ask && can_ask && !self.asked.contains(&source) {
                    self.asked.push(source);
                    return Err(Need::Location(source));
                }
                continue;
            };
            let found = setup.data.find(&fix.location, &self.service);
            if !found.is_empty() {
                for it in &found {
                    note!(self.trail, "{}", reason(source, it));
                }
                let uris: Vec<_> = found.iter().map(|it| Arc::clone(&it.mapping.uri)).collect();
                return Ok(self.decide(&uris, source));
            }
            let cached = || lock(&setup.cache).get(&self.service, &fix.location, now);
            let (uris, whence) = match (&fix.mapped, cached()) {
                (Some(uris), _) if !uris.is_empty() => (uris.clone(), "a LoST server's answer"),
                (_, Some((uris, true))) => (uris, "a LoST mapping in the cache"),
                (None, _) if may_ask && !setup.config.lost.is_empty() => {
                    return Err(Need::Mapping(source, fix.location.clone().into()));
                }
                (_, Some((uris, false))) => (uris, "an expired LoST mapping"),
                (_, None) => continue,
            };
            note!(self.trail, "{whence} holds for the {} location", source.label());
            return Ok(self.decide(&uris.into_iter().map(Into::into).collect::<Vec<_>>(), source));
        }
        Ok(self.decide(&[], Source::None))
    }

    /// In metres, between the edges of the caller's location and of its cell, if that is too far.
    fn mismatch(&self) -> Option<f64> {
        let shape_of = |is_it: fn(Source) -> bool| {
            self.fixes.iter().filter(|fix| is_it(fix.source)).find_map(|fix| fix.location.shape.as_ref())
        };
        let (own, cell) = (shape_of(Source::is_callers)?, shape_of(|source| source == Source::Cell)?);
        let gap = own.centre().metres_to(cell.centre()) - own.reach() - cell.reach();
        (gap > self.setup.config.mismatch).then_some(gap)
    }

    fn is_overruled(&self) -> bool {
        self.setup.config.cell_wins && self.mismatch().is_some()
    }

    fn decide(&mut self, uris: &[Arc<str>], source: Source) -> Decision {
        let (mismatch, is_overruled) = (self.mismatch(), self.is_overruled());
        if let Some(gap) = mismatch {
            let winner = if is_overruled { "cell" } else { "caller" };
            note!(
                self.trail,
                "the caller's location is {:.0} km from its cell; the {winner} wins",
                gap / 1e3
            );
        }
        if self.trail.is_some() {
            self.note_misses(source);
        }
        let told = self.fixes.iter().find(|fix| !(is_overruled && fix.source.is_callers()));
        Decision {
            routes: self.setup.routes(uris),
            source,
            mismatch: mismatch.is_some(),
            location: told.map(|fix| fix.location.clone()),
            trail: self.trail.take().unwrap_or_default(),
        }
    }

    fn note_misses(&mut self, chosen: Source) {
        let data = &self.setup.data;
        let passed = self.fixes.iter().filter(|fix| fix.source < chosen);
        for fix in passed.filter(|fix| data.find(&fix.location, &self.service).is_empty()) {
            note!(self.trail, "no PSAP for {} has the {} location", self.service, fix.source.label());
            let swapped = fix.location.shape.as_ref().and_then(|shape| shape.centre().swapped());
            if let Some((_, mapping)) = swapped.and_then(|position| data.boundaries.at(position).next()) {
                note!(self.trail, "with latitude and longitude swapped, it would be in {}", mapping.title());
            }
        }
        if self.fixes.is_empty() {
            note!(self.trail, "there is no location");
        }
    }
}

fn reason(source: Source, Match { mapping, by }: &Match) -> String {
    let (source, title, service) = (source.label(), mapping.title(), &mapping.service);
    match by {
        By::Centre(_) => format!("the {source} location is in {title}, for {service}"),
        By::Edge => format!("the edge of the {source} location is in {title}, for {service}"),
        By::Address(area) => format!("the {source} location is in {area}, which is {title}, for {service}"),
    }
}
