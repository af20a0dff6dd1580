//! From what the user dials to a Request-URI (TS 24.229 §5.1.6.1).
//!
//! Every call gets its Request-URI from a [`Dialled`], and only a live [`Keypad`] makes one that is not a test
//! URN. Any number is an emergency number somewhere, so no list decides that.

use crate::emergency::urn::{REGISTERED, SOS};
use crate::emergency::{Caller, DialPlan};

const SERVICE: &str = "urn:service:";
const LONGEST_NUMBER: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dialled(Destination);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Destination {
    /// Each has the labels after `sos`, with their dots.
    Test(String),
    Emergency(String),
    /// A number that the phone does not know for an emergency number.
    Digits(String),
}

pub struct Keypad {
    pub numbers: DialPlan,
    /// Without a SIM, more numbers count.
    pub caller: Caller,
    pub is_live: bool,
    /// The phone knows no number at all.
    pub is_unmarked: bool,
}

impl Keypad {
    pub fn dial(&self, text: &str) -> Result<Dialled, String> {
        let text = text.trim().to_ascii_lowercase();
        let destination = self.number(&text).or_else(|| self.service(&text)).ok_or(
            "expected a number like 112, a category like police or test.police, or a URN like \
             urn:service:test.sos",
        )?;
        match destination {
            Destination::Emergency(labels) if !self.is_live => Err(format!(
                "this is a real emergency call, which needs --live; `--dial test.sos{labels}` tests its path"
            )),
            Destination::Digits(_) if !self.is_live => {
                Err("any number may be an emergency number in some network, so it needs --live".into())
            }
            _ => Ok(Dialled(destination)),
        }
    }

    fn number(&self, text: &str) -> Option<Destination> {
        let keys = text.strip_prefix("tel:").unwrap_or(text).replace([' ', '-', '.', '(', ')'], "");
        let local = keys.strip_prefix('+').unwrap_or(&keys);
        let is_key = |key: char| key.is_ascii_digit() || "*#".contains(key);
        if !(1..=LONGEST_NUMBER).contains(&local.len()) || !local.chars().all(is_key) {
            return None;
        }
        let uri = format!("tel:{keys}");
        Some(match self.numbers.classify(uri.as_bytes(), self.caller).filter(|_| !self.is_unmarked) {
            Some(found) => Destination::Emergency(labels(found.urn())),
            None => Destination::Digits(keys),
        })
    }

    fn service(&self, text: &str) -> Option<Destination> {
        let (test, name) = match text.strip_prefix(SERVICE).unwrap_or(text) {
            "test" => ("test.", "sos"),
            name => name.strip_prefix("test.").map_or(("", name), |name| ("test.", name)),
        };
        let is_category = REGISTERED.iter().any(|service| service.labels[1..] == *name);
        let urn = [SERVICE, test, if is_category { "sos." } else { "" }, name].concat();
        let found = self.numbers.classify(urn.as_bytes(), self.caller).filter(|found| found.urn() == urn)?;
        Some(if found.is_test() { Destination::Test } else { Destination::Emergency }(labels(&urn)))
    }
}

fn labels(urn: &str) -> String {
    urn.to_ascii_lowercase().split_once("sos").map(|(_, labels)| labels.into()).unwrap_or_default()
}

impl Dialled {
    pub fn uri(&self, domain: &str) -> String {
        match &self.0 {
            Destination::Test(labels) => format!("{SERVICE}test.sos{labels}"),
            Destination::Emergency(labels) => format!("{SOS}{labels}"),
            Destination::Digits(keys) => format!("sip:{}@{domain};user=phone", keys.replace('#', "%23")),
        }
    }

    /// Whether the phone knows that this is an emergency call, or a test of one.
    pub fn is_marked(&self) -> bool {
        !matches!(self.0, Destination::Digits(_))
    }

    pub fn is_ecall(&self) -> bool {
        match &self.0 {
            Destination::Test(labels) | Destination::Emergency(labels) => {
                labels.split('.').nth(1) == Some("ecall")
            }
            Destination::Digits(_) => false,
        }
    }

    pub fn without_category(&self) -> Self {
        Self(match &self.0 {
            Destination::Test(_) => Destination::Test(String::new()),
            Destination::Emergency(_) => Destination::Emergency(String::new()),
            digits @ Destination::Digits(_) => digits.clone(),
        })
    }

    /// What to call after a 380. Its Contact is no target: it only gives digits their category.
    pub fn after_380(&self, contact: &[u8]) -> Self {
        if self.is_marked() {
            return self.clone();
        }
        let urns = DialPlan::default();
        let found = urns.classify(contact, Caller::Registered).filter(|found| !found.is_test());
        Self(Destination::Emergency(found.map(|found| labels(found.urn())).unwrap_or_default()))
    }
}
