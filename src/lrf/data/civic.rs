//! The PSAPs of civic areas. A row holds for every address that has the values which the row fills in.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use super::table::Table;
use super::{By, Mapping, Match, NAME, NUMBER, Notes, SERVICE, URI};
use crate::location::Civic;
use crate::lrf::service;

/// The rows that fill in the same fields, by their values.
type Rows = HashMap<String, Vec<(Civic, Mapping)>>;

/// Those with the narrowest field come first, and then those with the most.
#[derive(Default)]
pub struct CivicAreas(BTreeMap<Reverse<(u8, usize, Vec<u8>)>, Rows>);

impl CivicAreas {
    pub(super) fn read(text: String, notes: &mut Notes) -> Result<Self, String> {
        let table = Table::open(&text, URI)?;
        let (header, columns, mut areas) = (table.header(), table.civic_columns(), Self::default());
        let is_known = |name: &str| {
            name.is_empty()
                || Civic::field(name).is_some()
                || [URI, SERVICE, NAME, NUMBER].concat().contains(&name)
        };
        // A column that was meant to narrow its rows would widen them.
        for name in header.iter().filter(|name| !is_known(name)) {
            notes.warn(format_args!(
                "the column `{name}` is ignored: an address has country, A1, A2, A3, PC and so on"
            ));
        }
        table.rows(notes, |row| {
            let mapping = Mapping::read(format!("line {}", row.line), |names| {
                let text = row.text(header.iter().position(|own| names.contains(&own.as_str())));
                (!text.is_empty()).then(|| text.into())
            })?;
            let area =
                row.civic(&columns).ok_or("it names no area; fill in country, A1, A3, PC or the like")?;
            let fields = area.fields();
            let key = area.key(&fields).unwrap_or_default();
            let rank =
                Reverse((fields.iter().copied().map(narrowness).max().unwrap_or(0), fields.len(), fields));
            let rows = areas.0.entry(rank).or_default().entry(key).or_default();
            if let Some((_, first)) = rows.iter().find(|(_, other)| other.service == mapping.service) {
                return Err(format!("{} has the same area and service", first.title()));
            }
            rows.push((area, mapping));
            Ok(())
        });
        Ok(areas)
    }

    pub fn mappings(&self) -> impl Iterator<Item = &Mapping> {
        self.0.values().flat_map(Rows::values).flatten().map(|(_, mapping)| mapping)
    }

    pub fn find(&self, address: &Civic, service: &str) -> impl Iterator<Item = Match<'_>> {
        let rows = self.0.iter().filter_map(|(Reverse((.., fields)), rows)| rows.get(&address.key(fields)?));
        rows.flatten()
            .filter(move |(_, mapping)| service::distance(service, &mapping.service).is_some())
            .map(|(area, mapping)| Match { mapping, by: By::Address(area) })
    }
}

/// The fields run from the wide to the narrow, but for a postcode, which lies between a town and a district.
fn narrowness(field: u8) -> u8 {
    match Civic::field("A3") {
        Some(town) if [Civic::field("PC"), Civic::field("PCN")].contains(&Some(field)) => 2 * town + 1,
        _ => 2 * field,
    }
}
