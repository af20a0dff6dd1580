//! The operator's files, loaded. A bad row is reported and left out; a file that is wrong as a whole is refused.

mod boundaries;
mod cells;
mod civic;
mod geojson;
mod sites;
mod table;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::area::Area;
use super::service;
use crate::location::access::{Access, Site};
use crate::location::{Civic, Location, Position, Source};
use crate::{config, text};
use boundaries::Boundaries;
use cells::Cells;
use civic::CivicAreas;

const LARGEST_FILE: u64 = 2 << 30;
/// For each file. The rest are counted.
const MOST_WARNINGS: usize = 20;

/// The names, in lower case, that a column or a property may have: ours first, then NENA's and others'.
const URI: &[&str] = &["uri", "serviceuri"];
const SERVICE: &[&str] = &["service", "serviceurn"];
const NAME: &[&str] = &["name", "dsplayname", "displayname"];
const NUMBER: &[&str] = &["number", "servicenum"];

/// Who answers for a service in some area.
#[derive(Debug, PartialEq)]
pub struct Mapping {
    pub uri: Arc<str>,
    pub service: String,
    pub name: Option<String>,
    /// What people dial there.
    pub number: Option<String>,
    /// Like `feature 3`.
    pub origin: String,
}

impl Mapping {
    /// `get` finds the value with one of some names.
    fn read(origin: String, get: impl Fn(&[&str]) -> Option<String>) -> Result<Self, String> {
        let uri = get(URI).ok_or("it has no `uri` or `ServiceURI`")?;
        let uri = config::Psap::uri(&uri).ok_or(format!("\"{uri}\" is no sip:, sips: or tel: URI"))?;
        let service = get(SERVICE).unwrap_or(service::SOS.into());
        let service = service::normal(&service)
            .ok_or(format!("\"{service}\" is no service, like urn:service:sos.police"))?;
        Ok(Self { uri: uri.into(), service, name: get(NAME), number: get(NUMBER), origin })
    }

    pub fn title(&self) -> String {
        format!("\"{}\" ({})", self.name.as_deref().unwrap_or(&self.uri), self.origin)
    }
}

/// A mapping that holds for a location.
pub struct Match<'a> {
    pub mapping: &'a Mapping,
    pub by: By<'a>,
}

pub enum By<'a> {
    /// The location's centre is in this part of the boundary.
    Centre(&'a Area),
    /// Only its edge is in the boundary.
    Edge,
    Address(&'a Civic),
}

#[derive(Default)]
pub struct Data {
    pub boundaries: Boundaries,
    civic: CivicAreas,
    cells: Cells,
    sites: HashMap<Site, Location>,
    /// How many rows or features of each file are in use, by the file's key.
    pub counts: Vec<(&'static str, usize)>,
    pub warnings: Vec<String>,
}

/// What a reader has to say of its file.
#[derive(Default)]
struct Notes {
    good: usize,
    warnings: Vec<String>,
    unsaid: usize,
}

impl Notes {
    fn warn(&mut self, what: impl Display) {
        if self.warnings.len() < MOST_WARNINGS {
            self.warnings.push(what.to_string())
        } else {
            self.unsaid += 1
        }
    }

    /// Counts a row or feature, or reports it.
    fn take<T>(&mut self, which: impl Display, row: Result<T, String>) -> Option<T> {
        self.good += usize::from(row.is_ok());
        row.inspect_err(|why| self.warn(format_args!("{which} is left out: {why}"))).ok()
    }

    fn finish(self, key: &str, path: &Path) -> impl Iterator<Item = String> {
        let rest = (self.unsaid > 0).then(|| format!("and {} more", self.unsaid));
        self.warnings.into_iter().chain(rest).map(move |what| about(key, path, what))
    }
}

pub fn about(key: &str, path: &Path, what: impl Display) -> String {
    text::plain(&format!("lrf.{key}: {}: {what}", path.display()))
}

impl Data {
    pub fn load(config: &config::Lrf) -> Result<Self, String> {
        let mut data = Self::default();
        data.boundaries = data.file("boundaries", &config.boundaries, geojson::read)?;
        data.civic = data.file("civic", &config.civic, CivicAreas::read)?;
        data.cells = data.file("cells", &config.cells, Cells::read)?;
        data.sites = data.file("wifi", &config.wifi, sites::read_wifi)?;
        let lines = data.file("lines", &config.lines, sites::read_lines)?;
        data.sites.extend(lines);
        data.warnings.extend(data.disagreement());
        Ok(data)
    }

    fn file<T: Default>(
        &mut self,
        key: &'static str,
        path: &Option<PathBuf>,
        read: fn(String, &mut Notes) -> Result<T, String>,
    ) -> Result<T, String> {
        let Some(path) = path else { return Ok(T::default()) };
        let text = text::read(path, LARGEST_FILE).map_err(|why| about(key, path, why))?;
        if text.content.starts_with(['\x1f', '\0']) || text.content.starts_with("PK\x03\x04") {
            return Err(about(key, path, "it is no text; unpack it, or export it as CSV or GeoJSON"));
        }
        let mut notes = Notes::default();
        if text.guessed {
            notes.warn("it is not Unicode and is read as Windows-1252; if names are wrong, save it as UTF-8");
        }
        let content = read(text.content, &mut notes).map_err(|why| about(key, path, why))?;
        if notes.good == 0 {
            let first = notes.warnings.get(usize::from(text.guessed)).map_or("it is empty", String::as_str);
            return Err(about(key, path, format!("nothing in it can be used: {first}")));
        }
        self.counts.push((key, notes.good));
        self.warnings.extend(notes.finish(key, path));
        Ok(content)
    }

    /// Where both coordinates are under 90 degrees, only another file can show that they are swapped.
    fn disagreement(&self) -> Option<String> {
        let sample: Vec<_> = self.cells.sample().collect();
        let is_covered = |position: &Position| self.boundaries.at(*position).next().is_some();
        let straight = sample.iter().copied().filter(is_covered).count();
        let swapped = sample.iter().filter_map(|it| it.swapped()).filter(is_covered).count();
        (swapped > 2 * straight).then(|| {
            "lrf.boundaries and lrf.cells fit together only with latitude and longitude swapped in one of them; \
             GeoJSON has longitude first"
                .into()
        })
    }

    /// This takes longer than loading does, so only `check` asks.
    pub fn overlaps(&self, path: &Path) -> Vec<String> {
        let mut notes = Notes::default();
        for (smaller, larger, place) in self.boundaries.overlaps() {
            let (smaller, larger) = (smaller.title(), larger.title());
            notes.warn(format_args!(
                "{smaller} and {larger} overlap at {place}; the first is tried first there"
            ));
        }
        notes.finish("boundaries", path).collect()
    }

    pub fn uris(&self) -> HashSet<&str> {
        self.boundaries.mappings.iter().chain(self.civic.mappings()).map(|mapping| &*mapping.uri).collect()
    }

    pub fn locate(&self, access: &Access) -> Option<(Source, Location)> {
        match access {
            Access::Cell(cell) => Some((Source::Cell, self.cells.get(*cell)?)),
            Access::Site(site @ Site::Wifi(_)) => Some((Source::Wifi, self.sites.get(site)?.clone())),
            Access::Site(site @ Site::Line(_)) => Some((Source::Line, self.sites.get(site)?.clone())),
        }
    }

    /// The best first: the service before its parents, a boundary before a civic area, the smaller before the
    /// larger.
    pub fn find(&self, location: &Location, service: &str) -> Vec<Match<'_>> {
        let mut found = Vec::new();
        found.extend(location.shape.iter().flat_map(|shape| self.boundaries.find(shape.centre(), service)));
        found.extend(location.civic.iter().flat_map(|address| self.civic.find(address, service)));
        if let (Some(shape), true) = (&location.shape, found.is_empty()) {
            // A mast on the coast, or a caller at the edge of the map.
            found.extend(self.boundaries.find_most(&shape.outline(), service));
        }
        found.sort_by_key(|it| service::distance(service, &it.mapping.service));
        found
    }
}
