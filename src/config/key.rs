//! Walking the TOML document. Every value knows its name and place, so every error can show them.

use std::fmt::Display;
use std::ops::{Range, RangeInclusive};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::problem::{Problem, Result, closest};

/// Longer lists are a mistake, and would make the checks of each entry against the others slow.
const LONGEST_LIST: usize = 4096;
const LONGEST_NAME_SHOWN: usize = 64;

/// A key, which the file may or may not have.
#[derive(Clone)]
pub struct Key<'a> {
    path: String,
    value: Option<&'a DeValue<'a>>,
    /// Of the value, or of the nearest table around it.
    span: Option<Range<usize>>,
}

impl<'a> Key<'a> {
    pub fn root(document: &'a DeValue<'a>) -> Self {
        Self { path: String::new(), value: Some(document), span: None }
    }

    pub fn is_present(&self) -> bool {
        self.value.is_some()
    }

    pub fn problem(&self, message: impl Display) -> Problem {
        Problem { key: self.path.clone(), span: self.span.clone(), message: message.to_string() }
    }

    pub fn expected(&self, what: impl Display) -> Problem {
        let missing = if self.is_present() { "" } else { "missing; " };
        self.problem(format!("{missing}expected {what}"))
    }

    /// The place of a path like `port[0].addresses[1]`, or of as much of it as the file has.
    pub fn span_of(&self, path: &str) -> Option<Range<usize>> {
        let step = |key: Self, step: &str| match step.strip_suffix(']').and_then(|index| index.parse().ok()) {
            Some(index) => key.item(index),
            None => key.child(step),
        };
        path.split(['.', '[']).fold(self.clone(), step).span
    }

    /// The keys of this table, which may have no others.
    pub fn table<const N: usize>(&self, names: [&str; N]) -> Result<[Self; N]> {
        if let Some((name, key)) = self.entries()?.into_iter().find(|(name, _)| !names.contains(name)) {
            return Err(key.problem(match closest(shortened(name), names) {
                Some(meant) => format!("unknown key; did you mean `{meant}`?"),
                None => format!("unknown key; the keys here are {}", names.join(", ")),
            }));
        }
        Ok(names.map(|name| self.child(name)))
    }

    /// The entries of a table whose keys are the operator's own, in the order of the file. Their problems
    /// point at the key.
    pub fn entries(&self) -> Result<Vec<(&'a str, Self)>> {
        let table: &DeTable = match self.value {
            None => return Ok(Vec::new()),
            Some(DeValue::Table(table)) => table,
            Some(DeValue::Array(_)) => return Err(self.expected("one table, not a list")),
            Some(_) => return Err(self.expected("a table: a [section], or { key = value } pairs")),
        };
        self.limit(table.len())?;
        let mut names: Vec<_> = table.keys().collect();
        names.sort_by_key(|name| name.span().start);
        let entry = |name: &'a Spanned<toml::de::DeString>| {
            (name.get_ref().as_ref(), Self { span: Some(name.span()), ..self.child(name.get_ref()) })
        };
        Ok(names.into_iter().map(entry).collect())
    }

    /// Reads each item of a list, which is empty if it is absent.
    pub fn list<T>(&self, read: impl FnMut(&Self) -> Result<T>) -> Result<Vec<T>> {
        let length = match self.value {
            None => 0,
            Some(DeValue::Array(items)) => items.len(),
            Some(DeValue::Table(_)) => return Err(self.expected(format!("a list: write [[{}]]", self.path))),
            Some(_) => return Err(self.expected("a list: put the value in [square brackets]")),
        };
        self.limit(length)?;
        (0..length).map(|index| self.item(index)).collect::<Vec<_>>().iter().map(read).collect()
    }

    /// Reads a list in which nothing may come twice.
    pub fn set<T: PartialEq>(&self, read: impl FnMut(&Self) -> Result<T>) -> Result<Vec<T>> {
        let items = self.list(read)?;
        match (1..items.len()).find(|&index| items[..index].contains(&items[index])) {
            Some(index) => Err(self.item(index).problem("this is in the list already; name each once")),
            None => Ok(items),
        }
    }

    /// Reads a list of that kind, or one value without brackets.
    pub fn one_or_more<T: PartialEq>(&self, mut read: impl FnMut(&Self) -> Result<T>) -> Result<Vec<T>> {
        match self.value {
            None | Some(DeValue::Array(_)) => self.set(read),
            Some(_) => Ok(vec![read(self)?]),
        }
    }

    pub fn optional<T>(&self, read: impl FnOnce(&Self) -> Result<T>) -> Result<Option<T>> {
        self.value.map(|_| read(self)).transpose()
    }

    pub fn or<T>(&self, default: T, read: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        Ok(self.optional(read)?.unwrap_or(default))
    }

    /// Reads a string. `what` says what `parse` accepts.
    pub fn parsed<T>(&self, what: &str, parse: impl FnOnce(&'a str) -> Option<T>) -> Result<T> {
        match self.value {
            Some(DeValue::String(text)) if text.contains(char::is_control) => {
                Err(self.expected(format!("{what}, without control characters")))
            }
            Some(DeValue::String(text)) => parse(text.trim()).ok_or_else(|| self.expected(what)),
            Some(_) => Err(self.expected(format!("a string in quotes: {what}"))),
            None => Err(self.expected(what)),
        }
    }

    pub fn text(&self, what: &str) -> Result<&'a str> {
        self.parsed(what, |text| (!text.is_empty()).then_some(text))
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        let names: Vec<String> = choices.iter().map(|(name, _)| format!("\"{name}\"")).collect();
        let find = |text: &str| choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        self.parsed(&names.join(" or "), find).map(|(_, choice)| *choice)
    }

    pub fn boolean(&self) -> Result<bool> {
        self.value.and_then(DeValue::as_bool).ok_or_else(|| self.expected("true or false, without quotes"))
    }

    pub fn integer<T: TryFrom<i64> + PartialOrd + Display>(&self, range: RangeInclusive<T>) -> Result<T> {
        let number = self.whole_number().and_then(|number| T::try_from(number).ok());
        self.within("a whole number", number, range)
    }

    pub fn fraction(&self) -> Result<f64> {
        let float = self.value.and_then(DeValue::as_float).and_then(|float| float.as_str().parse().ok());
        self.within("a number", float.or(self.whole_number().map(|number| number as f64)), 0.0..=1.0)
    }

    pub fn is_integer(&self) -> bool {
        self.whole_number().is_some()
    }

    fn whole_number(&self) -> Option<i64> {
        let integer = self.value?.as_integer()?;
        i64::from_str_radix(integer.as_str(), integer.radix()).ok()
    }

    fn within<T: PartialOrd + Display>(
        &self,
        what: &str,
        number: Option<T>,
        range: RangeInclusive<T>,
    ) -> Result<T> {
        let quotes = if self.value.is_some_and(DeValue::is_str) { ", without quotes" } else { "" };
        let wrong = || self.expected(format!("{what} from {} to {}{quotes}", range.start(), range.end()));
        number.filter(|number| range.contains(number)).ok_or_else(wrong)
    }

    fn limit(&self, length: usize) -> Result<()> {
        if length > LONGEST_LIST {
            Err(self.expected(format!("at most {LONGEST_LIST} entries")))
        } else {
            Ok(())
        }
    }

    pub fn child(&self, name: &str) -> Self {
        let dot = if self.path.is_empty() { "" } else { "." };
        let path = format!("{}{dot}{}", self.path, shortened(name).escape_debug());
        self.descend(path, self.value.and_then(|table| table.get(name)))
    }

    fn item(&self, index: usize) -> Self {
        self.descend(format!("{}[{index}]", self.path), self.value.and_then(|list| list.get(index)))
    }

    fn descend(&self, path: String, value: Option<&'a Spanned<DeValue<'a>>>) -> Self {
        Self {
            path,
            value: value.map(Spanned::get_ref),
            span: value.map(Spanned::span).or(self.span.clone()),
        }
    }
}

fn shortened(name: &str) -> &str {
    &name[..name.floor_char_boundary(LONGEST_NAME_SHOWN)]
}
