//! Civic addresses (RFC 5139).

use std::fmt;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use crate::text;
use crate::xml::{self, CIVIC, Element};

/// In the order of the schema, which runs from the wide to the narrow.
const FIELDS: [&str; 31] = [
    "country", "A1", "A2", "A3", "A4", "A5", "A6", "PRM", "PRD", "RD", "STS", "POD", "POM", "RDSEC", "RDBR",
    "RDSUBBR", "HNO", "HNS", "LMK", "LOC", "FLR", "NAM", "PC", "BLD", "UNIT", "ROOM", "SEAT", "PLC", "PCN",
    "POBOX", "ADDCODE",
];
/// Of all values together, in bytes.
const LONGEST: usize = 1024;

/// At least one field with its value, in the order of [`FIELDS`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Civic(Vec<(u8, String)>);

impl Civic {
    /// The number of a field's name, in any case.
    pub fn field(name: &str) -> Option<u8> {
        FIELDS.iter().position(|field| field.eq_ignore_ascii_case(name)).map(|place| place as u8)
    }

    pub fn new<'a>(values: impl IntoIterator<Item = (u8, &'a str)>) -> Option<Self> {
        let (mut fields, mut room) = (Vec::<(u8, String)>::new(), LONGEST);
        for (field, value) in values {
            // Measured as it will be written, since a control character's mark is longer than it.
            let value = text::plain(&value.split_whitespace().collect::<Vec<_>>().join(" "));
            if (1..=room).contains(&value.len()) && fields.iter().all(|(other, _)| *other != field) {
                room -= value.len();
                fields.push((field, value));
            }
        }
        fields.sort();
        (!fields.is_empty()).then_some(Self(fields))
    }

    pub fn read(element: &Element) -> Option<Self> {
        let children = element.children.iter().filter(|child| child.namespace == CIVIC);
        let values = children.filter_map(|child| Some((Self::field(&child.name)?, child.text())));
        element.is(CIVIC, "civicAddress").then(|| Self::new(values))?
    }

    pub fn write(&self) -> String {
        let field = |(name, value)| format!("<{name}>{}</{name}>", xml::escaped(value));
        format!(
            "<civicAddress xmlns=\"{CIVIC}\">{}</civicAddress>",
            self.named().map(field).collect::<String>()
        )
    }

    pub fn fields(&self) -> Vec<u8> {
        self.0.iter().map(|(field, _)| *field).collect()
    }

    /// The values of some fields, if it has them all, in a form that two spellings share.
    pub fn key(&self, fields: &[u8]) -> Option<String> {
        let folded = |field: &u8| {
            let value = self.0.iter().find(|(own, _)| own == field)?.1.nfkc().collect::<String>();
            let value = value.to_lowercase().replace([' ', '.'], "");
            // A spreadsheet takes the zeros off a postcode.
            Some(value.trim_start_matches('0').to_owned() + " ")
        };
        fields.iter().map(folded).collect()
    }

    /// Whether this, as an area, has that address in it (RFC 5222 §12.3).
    pub fn contains(&self, address: &Self) -> bool {
        let fields = self.fields();
        self.key(&fields) == address.key(&fields)
    }

    fn named(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.0.iter().filter_map(|(field, value)| Some((*FIELDS.get(usize::from(*field))?, value.as_str())))
    }
}

impl fmt::Display for Civic {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(
            &self.named().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(","),
        )
    }
}
