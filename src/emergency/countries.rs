//! The presets of `country`. The table and its source are in `countries.txt`.

use super::urn::SOS;

const TABLE: &str = include_str!("countries.txt");

#[derive(Clone, Copy, Debug)]
pub struct Country {
    /// ISO 3166-1 alpha-2.
    pub code: &'static str,
    /// E.164, with its `+`.
    pub calling_code: &'static str,
    emergency: &'static str,
    ordinary: &'static str,
}

impl Country {
    pub fn find(code: &str) -> Option<Self> {
        let mut all = TABLE.lines().filter(|line| !line.starts_with('#')).filter_map(Self::from_line);
        all.find(|country| country.code.eq_ignore_ascii_case(code))
    }

    fn from_line(line: &'static str) -> Option<Self> {
        let (line, ordinary) = line.split_once('|').unwrap_or((line, ""));
        let mut fields = line.splitn(3, ' ');
        let (code, calling_code) = (fields.next()?, fields.next()?);
        Some(Self { code, calling_code, emergency: fields.next().unwrap_or(""), ordinary })
    }

    /// Its emergency numbers, with their URNs.
    pub fn numbers(self) -> impl Iterator<Item = (&'static str, String)> {
        entries(self.emergency)
    }

    /// Its numbers for help that handsets place as ordinary calls, with their URNs.
    pub fn ordinary_numbers(self) -> impl Iterator<Item = (&'static str, String)> {
        entries(self.ordinary)
    }
}

fn entries(list: &'static str) -> impl Iterator<Item = (&'static str, String)> {
    list.split_whitespace().map(|entry| match entry.split_once('=') {
        Some((number, service)) => (number, format!("{SOS}.{service}")),
        None => (entry, SOS.to_owned()),
    })
}
