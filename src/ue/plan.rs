//! What a phone is given. Whatever goes into a header is checked here, so that it cannot start another.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use super::{Dialled, Network, Secrets, unhex};
use crate::location::access::Access;
use crate::location::{pidf, typed};
use crate::sip::Uri;
use crate::xml;
use crate::{text, time};

const LONGEST_VALUE: usize = 512;
const LONGEST_DOCUMENT: u64 = 32 << 10;
/// EN 15722.
const LONGEST_MSD: usize = 140;

pub struct Plan {
    pub dialled: Dialled,
    pub payload: Payload,
    pub subscriber: Option<Subscriber>,
    pub imei: Imei,
    /// The value of P-Access-Network-Info.
    pub access: Option<String>,
    pub place: Option<Place>,
    pub network: Network,
    /// It takes the first attempt for failed.
    pub is_second_attempt: bool,
    pub patience: Patience,
}

pub enum Payload {
    Voice,
    Text(String),
    Ecall(Msd),
}

#[derive(Clone, Copy)]
pub struct Patience {
    /// For a registration, and for a call to ring: `emerg-reg` and `emerg-request` (TS 24.229 §7.8).
    pub timeout: Duration,
    pub ring: Duration,
    pub hold: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Ipsec {
    Offer,
    Require,
    Off,
}

pub struct Subscriber {
    /// A SIP URI.
    pub public: String,
    pub domain: String,
    pub private: String,
    pub secrets: Secrets,
    pub ipsec: Ipsec,
    /// It makes an emergency registration only when the network asks for one.
    pub is_at_home: bool,
}

impl Subscriber {
    /// The errors quote nothing, since people write passwords into URIs.
    pub fn new(identity: &str, private: Option<&str>, secrets: Secrets) -> Result<Self, &'static str> {
        let identity = identity.trim().trim_start_matches("sip:");
        let public = format!("sip:{identity}");
        let is_valid = |(user, domain): &(&str, &str)| {
            let is_bare = !user.contains(':') && !domain.contains('@') && !identity.contains(['?', ';']);
            is_word(identity) && !user.is_empty() && is_bare
        };
        let parts =
            identity.split_once('@').filter(is_valid).filter(|_| Uri::parse(public.as_bytes()).is_some());
        let (user, domain) = parts.ok_or("--user: expected USER@DOMAIN, without a password")?;
        let private = private.unwrap_or(if secrets.has_sim() { identity } else { user });
        if !is_word(private) {
            return Err("--private-id: expected a name without spaces or quotes");
        }
        let (domain, private) = (domain.into(), private.into());
        Ok(Self { public, domain, private, secrets, ipsec: Ipsec::Offer, is_at_home: false })
    }
}

/// Whether it can stand between quotes or angle brackets.
fn is_word(text: &str) -> bool {
    (1..=LONGEST_VALUE).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_graphic() && !b"<>\"\\".contains(&byte))
}

/// As its URN (RFC 7254), in which the check digit is 0.
#[derive(Clone)]
pub struct Imei(String);

impl Imei {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let digits = text.trim_start_matches("urn:gsma:imei:").replace(['-', ' ', '/'], "");
        if !(14..=16).contains(&digits.len()) || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err("expected 14 to 16 digits");
        }
        Ok(Self(format!("urn:gsma:imei:{}-{}-0", &digits[..8], &digits[8..14])))
    }

    pub fn contact_param(&self) -> String {
        format!(";+sip.instance=\"<{}>\"", self.0)
    }
}

/// A value of P-Access-Network-Info, from itself or from the bare identity of an LTE or NR cell.
pub fn access_info(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    let as_cell = |radio| format!("3GPP-{radio}-FDD;utran-cell-id-3gpp={text}");
    let is_printable = text.len() <= LONGEST_VALUE && text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    // Of the access types only 3GPP's start with a digit, so anything else that does is a mistyped cell.
    let is_3gpp = text.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("3GPP"));
    let value = match text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        true => ["E-UTRAN", "NR"].map(as_cell).into_iter().find(|it| Access::parse(it.as_bytes()).is_some()),
        false if !is_3gpp && text.starts_with(|first: char| first.is_ascii_digit()) => None,
        false => is_printable.then(|| text.into()),
    };
    value.ok_or("expected MCC, MNC, TAC and cell as in 0010100A1001B20C, or a value of P-Access-Network-Info")
}

#[derive(Clone)]
pub enum Place {
    /// A PIDF-LO, without an XML declaration.
    Value(String),
    Reference(String),
}

impl Place {
    pub fn read(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if ["http://", "https://", "sip:", "sips:", "pres:"].iter().any(|scheme| text.starts_with(scheme)) {
            return is_word(text).then(|| Self::Reference(text.into())).ok_or("this is no URI".into());
        }
        if let Some(location) = typed::place(text)? {
            return Ok(Self::Value(pidf::write(&location, time::unix_now(), None)));
        }
        let forms = "give LATITUDE,LONGITUDE, an address like country=AT,A3=Wien, a URI, or a PIDF-LO file";
        let file = text::read(Path::new(text), LONGEST_DOCUMENT).map_err(|why| format!("{why}; {forms}"))?;
        // Its declaration may name an encoding that it no longer has.
        let document = file.content.trim();
        let declared = document.strip_prefix("<?xml").and_then(|rest| rest.split_once("?>"));
        let document = declared.map_or(document, |(_, rest)| rest.trim_start());
        pidf::read(&xml::Element::parse(document.as_bytes())?)?;
        Ok(Self::Value(document.into()))
    }
}

/// An eCall's minimum set of data, which is sent as it is.
#[derive(Clone)]
pub struct Msd(pub Vec<u8>);

impl Msd {
    /// From hexadecimal digits, or from a file with those or with the bytes.
    pub fn read(text: &str) -> Result<Self, String> {
        let mut bytes = Vec::new();
        match (std::fs::File::open(text), unhex(text)) {
            (Ok(file), _) => {
                file.take(LONGEST_DOCUMENT).read_to_end(&mut bytes).map_err(|why| why.to_string())?;
                // An MSD starts with its version, which is no letter. A text is the wrong file, and may hold secrets.
                let content = text::decode(&bytes).content;
                let is_text = content.chars().all(|letter| !letter.is_control() || letter.is_whitespace());
                bytes = unhex(&content)
                    .or((!is_text).then_some(bytes))
                    .ok_or("the file holds text, but not pairs of hexadecimal digits")?;
            }
            (Err(_), Some(typed)) => bytes = typed,
            (Err(why), None) => return Err(format!("{why}; give a file, or pairs of hexadecimal digits")),
        }
        match bytes.len() {
            1..=LONGEST_MSD => Ok(Self(bytes)),
            _ => Err(format!("an MSD has 1 to {LONGEST_MSD} bytes")),
        }
    }
}
