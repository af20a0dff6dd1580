//! CSV as spreadsheets save it: with any delimiter, a title above the header, and local spellings of numbers.

use std::borrow::Cow;

use csv::{Reader, ReaderBuilder, StringRecord};

use super::Notes;
use crate::location::{Civic, Position, typed};

/// How many rows may stand above the header.
const LONGEST_TITLE: usize = 20;

pub const LATITUDE: &[&str] = &["lat", "latitude"];
pub const LONGITUDE: &[&str] = &["lon", "longitude", "lng", "long"];
pub const RANGE: &[&str] = &["range", "radius"];

pub struct Table<'a> {
    text: &'a [u8],
    reader: Reader<&'a [u8]>,
    /// In lower case, with letters and digits only.
    header: Vec<String>,
}

/// A column's place, if the table has it.
pub type Column = Option<usize>;

impl<'a> Table<'a> {
    /// Finds the header by a column that it must have.
    pub fn open(text: &'a str, needed: &[&str]) -> Result<Self, String> {
        let with = |delimiter| {
            let mut reader = reader(text, delimiter);
            let header = (reader.records().take(LONGEST_TITLE).flatten())
                .map(|row| row.iter().map(heading).collect::<Vec<_>>())
                .find(|row| row.len() > 1 && row.iter().any(|name| needed.contains(&name.as_str())))?;
            Some(Self { text: text.as_bytes(), reader, header })
        };
        let table = b",;\t|".iter().copied().find_map(with);
        table.ok_or(format!("it has no header row with a column `{}`", needed[0]))
    }

    /// A table without a header, if its first value is as expected.
    pub fn assume(text: &'a str, header: &[&str], is_first: impl Fn(&str) -> bool) -> Option<Self> {
        let fits = |delimiter: &u8| {
            let first = reader(text, *delimiter).into_records().next();
            first.is_some_and(|row| row.is_ok_and(|row| row.len() >= header.len() && is_first(row[0].trim())))
        };
        let header = header.iter().map(ToString::to_string).collect();
        Some(Self {
            text: text.as_bytes(),
            reader: reader(text, b",;\t|".iter().copied().find(fits)?),
            header,
        })
    }

    pub fn column(&self, names: &[&str]) -> Column {
        names.iter().find_map(|name| self.header.iter().position(|own| own == name))
    }

    pub fn required(&self, names: &[&str]) -> Result<Column, String> {
        self.column(names).map(Some).ok_or(format!("its header has no column `{}`", names[0]))
    }

    /// The columns that are named for the fields of an address.
    pub fn civic_columns(&self) -> Vec<(u8, usize)> {
        self.header
            .iter()
            .enumerate()
            .filter_map(|(place, name)| Some((Civic::field(name)?, place)))
            .collect()
    }

    pub fn header(&self) -> Vec<String> {
        self.header.clone()
    }

    pub(super) fn rows(mut self, notes: &mut Notes, mut read: impl FnMut(&Row) -> Result<(), String>) {
        let mut row = Row { values: StringRecord::new(), line: 1 };
        let (mut counted, line_end) = (0, if self.text.contains(&b'\n') { b'\n' } else { b'\r' });
        // Text in memory with rows of any length cannot fail to be read.
        while self.reader.read_record(&mut row.values).unwrap_or(false) {
            // The reader's own count of lines is one short after CR LF, and misses empty ones.
            let from = row.values.position().map_or(0, |position| position.byte() as usize);
            let start = from + self.text[from..].iter().take_while(|byte| b"\r\n".contains(byte)).count();
            row.line += memchr::memchr_iter(line_end, &self.text[counted..start]).count();
            counted = start;
            let is_header = || row.values.iter().map(heading).eq(self.header.iter().cloned());
            if row.values.iter().all(|value| value.trim().is_empty()) {
                continue;
            }
            let outcome = read(&row);
            // Files that were joined repeat their header.
            if outcome.is_ok() || !is_header() {
                notes.take(format_args!("line {}", row.line), outcome);
            }
        }
    }
}

fn reader(text: &str, delimiter: u8) -> Reader<&[u8]> {
    ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes())
}

fn heading(text: &str) -> String {
    text.chars().filter(char::is_ascii_alphanumeric).map(|letter| letter.to_ascii_lowercase()).collect()
}

pub struct Row {
    values: StringRecord,
    pub line: usize,
}

impl Row {
    /// Without a spreadsheet's marks for text: `'01067` and `="01067"`.
    pub fn text(&self, column: Column) -> &str {
        let text = column.and_then(|column| self.values.get(column)).unwrap_or("").trim();
        let formula = text.strip_prefix("=\"").and_then(|text| text.strip_suffix('"'));
        let number =
            || text.strip_prefix('\'').filter(|rest| rest.starts_with(|it: char| it.is_ascii_digit()));
        formula.or_else(number).unwrap_or(text)
    }

    pub fn civic(&self, columns: &[(u8, usize)]) -> Option<Civic> {
        Civic::new(columns.iter().map(|&(field, column)| (field, self.text(Some(column)))))
    }

    pub fn position(&self, lat: Column, lon: Column) -> Result<Position, String> {
        let degrees = |column, name| {
            let text = self.text(column);
            let number = text.parse().or_else(|_| text.replace(',', ".").replace('−', "-").parse());
            number.map_err(|_| format!("the {name} \"{text}\" is no number of degrees, like 48.2082"))
        };
        typed::position(degrees(lat, "latitude")?, degrees(lon, "longitude")?)
    }

    pub fn whole(&self, column: Column, name: &str) -> Result<u64, String> {
        let text = self.text(column);
        let number = text.parse().ok().or_else(|| {
            let plain = ungrouped(text);
            let (whole, fraction) = plain.split_once('.').unwrap_or((&plain, ""));
            whole.parse().ok().filter(|_| fraction.bytes().all(|digit| digit == b'0'))
        });
        number.ok_or_else(|| match text.to_ascii_uppercase().contains("E+") {
            true => format!("a spreadsheet has rounded the {name} to {text}; format the column as text"),
            false => format!("the {name} \"{text}\" is no whole number"),
        })
    }

    /// Zero if it is empty.
    pub fn metres(&self, column: Column) -> Result<f64, String> {
        let text = self.text(column);
        let metres = if text.is_empty() { Some(0.0) } else { ungrouped(text).parse().ok() };
        metres
            .filter(|it| (0.0..=2e7).contains(it))
            .ok_or_else(|| format!("the range \"{text}\" is no distance"))
    }
}

/// A count without its marks for thousands, and with a point before any fraction. A mark before exactly three
/// last digits is one for thousands.
fn ungrouped(text: &str) -> Cow<'_, str> {
    const MARKS: [char; 7] = [',', '.', '\'', '’', ' ', '\u{a0}', '\u{202f}'];
    if !text.contains(MARKS) {
        return text.into();
    }
    let split = text
        .rsplit_once([',', '.'])
        .filter(|(whole, last)| last.len() != 3 || whole.len() > 3 && !whole.contains(MARKS));
    let (whole, fraction) = split.unwrap_or((text, "0"));
    let is_grouped = whole.split(MARKS).skip(1).all(|group| group.len() == 3);
    if is_grouped { format!("{}.{fraction}", whole.replace(MARKS, "")).into() } else { text.into() }
}
