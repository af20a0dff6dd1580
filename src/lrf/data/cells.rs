//! Where the cells are, in OpenCellID's columns.

use super::Notes;
use super::table::{LATITUDE, LONGITUDE, RANGE, Table};
use crate::location::access::{Cell, Radio};
use crate::location::{Location, Position, Shape};

/// OpenCellID's files for single countries have no header.
const COLUMNS: [&str; 9] = ["radio", "mcc", "net", "area", "cell", "unit", "lon", "lat", "range"];
const SAMPLE: usize = 256;

/// Sorted by cell.
#[derive(Default)]
pub struct Cells(Vec<Entry>);

struct Entry {
    cell: Cell,
    position: Position,
    range: f32,
    line: u32,
}

/// `Ok(None)` for one that no P-Access-Network-Info of ours names.
fn radio(text: &str) -> Result<Option<Radio>, String> {
    match text.to_ascii_uppercase().as_str() {
        "GSM" | "GERAN" | "2G" => Ok(Some(Radio::Gsm)),
        "UMTS" | "UTRAN" | "WCDMA" | "3G" => Ok(Some(Radio::Umts)),
        "LTE" | "E-UTRAN" | "4G" => Ok(Some(Radio::Lte)),
        "NR" | "5G" => Ok(Some(Radio::Nr)),
        "CDMA" | "NBIOT" => Ok(None),
        _ => Err(format!("the radio \"{text}\" is not GSM, UMTS, LTE or NR")),
    }
}

impl Cells {
    pub(super) fn read(text: String, notes: &mut Notes) -> Result<Self, String> {
        let headless = Table::assume(&text, &COLUMNS, |first| radio(first).is_ok());
        let table = headless.map_or_else(|| Table::open(&text, &["mcc"]), Ok)?;
        let (kind, mcc) = (table.required(&["radio"])?, table.required(&["mcc"])?);
        let (net, area) = (table.required(&["net", "mnc"])?, table.required(&["area", "lac", "tac"])?);
        let id = table.required(&["cell", "cellid", "cid"])?;
        let (lat, lon, range) = (table.required(LATITUDE)?, table.required(LONGITUDE)?, table.column(RANGE));
        let mut entries = Vec::new();
        table.rows(notes, |row| {
            let Some(radio) = radio(row.text(kind))? else { return Ok(()) };
            let numbers = [
                row.whole(mcc, "mcc")?,
                row.whole(net, "net")?,
                row.whole(area, "area")?,
                row.whole(id, "cell")?,
            ];
            let cell =
                Cell::new(radio, numbers).ok_or("its mcc, net, area or cell is too large for its radio")?;
            let (position, range) = (row.position(lat, lon)?, row.metres(range)? as f32);
            entries.push(Entry { cell, position, range, line: row.line as u32 });
            Ok(())
        });
        drop(text);
        entries.sort_unstable_by_key(|entry| (entry.cell, entry.line));
        entries.dedup_by(|later, first| {
            let is_repeated = later.cell == first.cell;
            if is_repeated && later.position != first.position {
                notes
                    .warn(format_args!("line {} is left out: line {} has that cell", later.line, first.line));
            }
            notes.good -= usize::from(is_repeated);
            is_repeated
        });
        entries.shrink_to_fit();
        Ok(Self(entries))
    }

    pub fn get(&self, cell: Cell) -> Option<Location> {
        let find = |cell| self.0.binary_search_by_key(&cell, |entry| entry.cell).ok();
        let entry = &self.0[find(cell).or_else(|| find(cell.short()?))?];
        Some(Location {
            method: Some("Cell".into()),
            ..Shape::around(entry.position, entry.range.into()).into()
        })
    }

    pub fn sample(&self) -> impl Iterator<Item = Position> {
        self.0.iter().step_by(self.0.len() / SAMPLE + 1).map(|entry| entry.position)
    }
}
