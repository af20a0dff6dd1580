//! Making a dial plan: every entry is checked as it is added.

use super::countries::Country;
use super::dialled::is_separator;
use super::trie::Trie;
use super::urn::{self, SOS};
use super::{Caller, DialPlan, Target};

/// TS 22.101 §10.1.1.
const ALWAYS: [&str; 2] = ["112", "911"];
const WITHOUT_SIM: [&str; 6] = ["000", "08", "110", "118", "119", "999"];

// These limits keep the trie's values within 16 bits, and the cost of triage fixed.
const MOST_NUMBERS: usize = 500;
const MOST_OF_A_KIND: usize = 16;
const LONGEST_NUMBER: usize = 15;
const LONGEST_NAME: usize = 64;

/// Some gateways put a bare `+` before a short code. Before a longer number it may make a subscriber's.
const LONGEST_AFTER_BARE_PLUS: usize = 4;

/// An entry that a [`Builder`] refused. The text says what would be right.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct PlanError(String);

/// Makes a [`DialPlan`].
///
/// A *service* is an emergency URN, whole (`urn:service:sos.fire`) or from its first label on (`sos.fire`).
/// When lists share a number, the first of these wins: local numbers, the country's, 112 and 911, roaming
/// numbers, those of a handset without a SIM.
#[derive(Clone, Debug, Default)]
pub struct Builder {
    country: Option<Country>,
    local: Vec<(String, String)>,
    roaming: Vec<(String, String)>,
    aliases: Vec<(String, String)>,
    prefixes: Vec<String>,
    country_codes: Vec<String>,
    urn_prefixes: Vec<String>,
}

impl Builder {
    /// Takes the numbers and the calling code of a country, named as in ISO 3166-1, such as `DE`.
    pub fn country(&mut self, code: &str) -> Result<&mut Self, PlanError> {
        let unknown = || match code.to_ascii_uppercase().as_str() {
            "UK" => PlanError("the code of the United Kingdom is \"GB\"".into()),
            _ => PlanError(
                "expected the two-letter ISO 3166 code of a country with a preset, like \"DE\" or \"US\""
                    .into(),
            ),
        };
        self.country = Some(Country::find(code.trim()).ok_or_else(unknown)?);
        Ok(self)
    }

    /// Adds a local emergency number.
    pub fn number(&mut self, number: &str, service: &str) -> Result<&mut Self, PlanError> {
        add_entry(&mut self.local, keys(number)?, service, MOST_NUMBERS)?;
        Ok(self)
    }

    /// Adds an emergency number of a roaming partner.
    pub fn roaming_number(&mut self, number: &str, service: &str) -> Result<&mut Self, PlanError> {
        add_entry(&mut self.roaming, keys(number)?, service, MOST_NUMBERS)?;
        Ok(self)
    }

    /// Adds a user name, such as the `sos` of `sip:sos@example.net`. Its case is ignored.
    pub fn alias(&mut self, user: &str, service: &str) -> Result<&mut Self, PlanError> {
        if !is_name(user, b"-._") || !user.starts_with(|first: char| first.is_ascii_alphabetic()) {
            return Err(PlanError("expected a user name that starts with a letter, like \"sos\"".into()));
        }
        add_entry(&mut self.aliases, user.to_ascii_lowercase(), service, MOST_OF_A_KIND)?;
        Ok(self)
    }

    /// Adds keys that may be dialled before a number: an outside line's `9`, or `*67`.
    pub fn prefix(&mut self, prefix: &str) -> Result<&mut Self, PlanError> {
        add(&mut self.prefixes, keys(prefix)?, MOST_OF_A_KIND)?;
        Ok(self)
    }

    /// Adds a calling code that may stand before a number, as the 49 of `+49112`.
    pub fn country_code(&mut self, code: &str) -> Result<&mut Self, PlanError> {
        let digits = code.strip_prefix('+').unwrap_or(code);
        if !matches!(digits.as_bytes(), [b'1'..=b'9', rest @ ..] if rest.len() < 3 && rest.iter().all(u8::is_ascii_digit))
        {
            return Err(PlanError("expected a calling code of one to three digits, like \"49\"".into()));
        }
        add(&mut self.country_codes, format!("+{digits}"), MOST_OF_A_KIND)?;
        Ok(self)
    }

    /// Adds a URN that means the same as `urn:service:sos`, with or without sub-services after it.
    pub fn urn_prefix(&mut self, prefix: &str) -> Result<&mut Self, PlanError> {
        let prefix = prefix.to_ascii_lowercase();
        let parts: Vec<&str> = prefix.split(':').collect();
        let whole = matches!(parts[..], ["urn", _, _, ..]) && !parts.contains(&"") && !prefix.ends_with('.');
        if !whole || !is_name(&prefix, b"-.:") {
            return Err(PlanError(
                "expected a URN up to the end of a label, like \"urn:example:sos\"".into(),
            ));
        }
        add(&mut self.urn_prefixes, prefix, MOST_OF_A_KIND)?;
        Ok(self)
    }

    /// Makes the plan.
    pub fn build(&self) -> DialPlan {
        let mut plan = DialPlan {
            numbers: Trie::default(),
            targets: Vec::new(),
            aliases: self.aliases.iter().map(|(user, urn)| (user.clone(), alias_target(user, urn))).collect(),
            urn_prefixes: self.urn_prefixes.clone(),
        };
        let numbers = self.numbers();
        let calling_codes = self.country.iter().map(|country| country.calling_code);
        let prefixes =
            self.prefixes.iter().chain(&self.country_codes).map(String::as_str).chain(calling_codes);
        // The empty prefix comes first: one is taken off only if the whole string matches nothing.
        for prefix in [""].into_iter().chain(prefixes).chain(["+"]) {
            for Number { keys, urn, list, callers } in &numbers {
                let rule = match prefix {
                    "" => format!("{list} number {keys}"),
                    "+" if keys.len() > LONGEST_AFTER_BARE_PLUS => continue,
                    _ => format!("{list} number {keys} after prefix {prefix}"),
                };
                plan.numbers.insert(&format!("{prefix}{keys}"), callers, plan.targets.len() as u16);
                plan.targets.push(Target { urn: urn.clone(), rule });
            }
        }
        plan
    }

    /// In order of precedence.
    fn numbers(&self) -> Vec<Number<'_>> {
        let number = |list, keys, urn| Number {
            keys,
            urn,
            list,
            callers: &[Caller::Registered, Caller::Unregistered],
        };
        let mut numbers = Vec::new();
        numbers.extend(self.local.iter().map(|(keys, urn)| number("local", keys.as_str(), urn.clone())));
        if let Some(country) = self.country {
            numbers.extend(country.numbers().map(|(keys, urn)| number(country.code, keys, urn)));
        }
        numbers.extend(ALWAYS.map(|keys| number("universal", keys, SOS.into())));
        let first_foreign = numbers.len();
        numbers.extend(self.roaming.iter().map(|(keys, urn)| number("roaming", keys, urn.clone())));
        let without_sim =
            |keys| Number { callers: &[Caller::Unregistered], ..number("no-SIM", keys, SOS.into()) };
        numbers.extend(WITHOUT_SIM.map(without_sim));

        // Where another list brings in a number that the preset leaves out, it still has its local meaning.
        for (keys, urn) in self.country.into_iter().flat_map(Country::ordinary_numbers) {
            let same = numbers[first_foreign..].iter_mut().filter(|number| number.keys == keys);
            same.for_each(|number| number.urn.clone_from(&urn));
        }
        numbers
    }
}

struct Number<'a> {
    keys: &'a str,
    urn: String,
    list: &'a str,
    callers: &'a [Caller],
}

fn alias_target(user: &str, urn: &str) -> Target {
    Target { urn: urn.into(), rule: format!("alias {user}") }
}

fn add<T>(list: &mut Vec<T>, item: T, most: usize) -> Result<(), PlanError> {
    if list.len() == most {
        return Err(PlanError(format!("this list holds at most {most} entries")));
    }
    list.push(item);
    Ok(())
}

fn add_entry(
    list: &mut Vec<(String, String)>,
    key: String,
    service: &str,
    most: usize,
) -> Result<(), PlanError> {
    if list.iter().any(|(known, _)| *known == key) {
        return Err(PlanError(format!("{key} is in this list already")));
    }
    add(list, (key, emergency_urn(service)?), most)
}

/// A number or a prefix, without its separators.
fn keys(text: &str) -> Result<String, PlanError> {
    let keys: Vec<u8> = text.bytes().filter(|&byte| !is_separator(byte) && byte != b' ').collect();
    let is_key = |byte: &u8| byte.is_ascii_digit() || b"*#".contains(byte);
    let local = keys.strip_prefix(b"+").unwrap_or(&keys);
    if !(1..=LONGEST_NUMBER).contains(&local.len()) || !local.iter().all(is_key) {
        return Err(PlanError(format!("expected 1 to {LONGEST_NUMBER} of the keys 0-9, * and #")));
    }
    Ok(keys.into_iter().map(char::from).collect())
}

fn is_name(text: &str, punctuation: &[u8]) -> bool {
    text.len() <= LONGEST_NAME
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || punctuation.contains(&byte))
}

fn emergency_urn(service: &str) -> Result<String, PlanError> {
    let service = service.trim().to_ascii_lowercase();
    let name = service.strip_prefix("urn:service:").unwrap_or(&service);
    if let Some(labels) = name.strip_prefix("sos")
        && name.len() <= LONGEST_NAME
        && urn::are_labels(labels.as_bytes())
    {
        return Ok(format!("{SOS}{labels}"));
    }
    let example =
        if urn::REGISTERED.iter().any(|known| known.labels[1..] == *name) { name } else { "police" };
    Err(PlanError(format!(
        "this is no emergency service: expected \"sos\", a sub-service like \"sos.{example}\", or its whole URN"
    )))
}
