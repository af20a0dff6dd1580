//! Where the Wi-Fi access points and the fixed lines are: a position, an address or both for each.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::Notes;
use super::table::{LATITUDE, LONGITUDE, RANGE, Table};
use crate::location::access::Site;
use crate::location::{Location, Shape};

type Sites = HashMap<Site, Location>;

pub(super) fn read_wifi(text: String, notes: &mut Notes) -> Result<Sites, String> {
    read(&text, notes, &["bssid", "mac"], Site::wifi, "802.11")
}

pub(super) fn read_lines(text: String, notes: &mut Notes) -> Result<Sites, String> {
    read(&text, notes, &["line", "lineid"], Site::line, "Wiremap")
}

fn read(
    text: &str,
    notes: &mut Notes,
    names: &[&str],
    site: fn(&str) -> Option<Site>,
    method: &str,
) -> Result<Sites, String> {
    let table = Table::open(text, names)?;
    let [id, lat, lon, range] = [names, LATITUDE, LONGITUDE, RANGE].map(|names| table.column(names));
    let (civic, mut sites) = (table.civic_columns(), Sites::new());
    table.rows(notes, |row| {
        let site = site(row.text(id)).ok_or_else(|| format!("\"{}\" is no {}", row.text(id), names[0]))?;
        let shape = match (row.text(lat), row.text(lon)) {
            ("", "") => None,
            _ => Some(Shape::around(row.position(lat, lon)?, row.metres(range)?)),
        };
        let location = Location { shape, civic: row.civic(&civic), method: Some(method.into()) };
        match sites.entry(site) {
            _ if location.is_empty() => Err("it has neither `lat` and `lon` nor an address".into()),
            Entry::Occupied(_) => Err(format!("an earlier line has {}", row.text(id))),
            Entry::Vacant(place) => {
                place.insert(location);
                Ok(())
            }
        }
    });
    Ok(sites)
}
