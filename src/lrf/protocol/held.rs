//! HELD (RFC 5985), with identities (RFC 6155) and as a dereference protocol (RFC 6753).

use std::time::Duration;

use crate::location::{Location, pidf};
use crate::xml::{self, DECLARATION, Element, Fault, HELD, IDENTITY, PIDF};

pub const MEDIA_TYPE: &str = "application/held+xml";

/// RFC 5985 §6.1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ResponseTime {
    #[default]
    Unstated,
    Routing,
    Dispatch,
    Within(Duration),
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Request {
    pub time: ResponseTime,
    /// Of `geodetic`, `civic` and `locationURI`; none means any.
    pub types: Vec<String>,
    pub exact: bool,
    /// Whose location it asks for: a URI or a number.
    pub device: Option<String>,
}

/// A code of RFC 5985 §6.3, and a message.
pub type Refusal = (&'static str, Fault);

impl Request {
    pub fn parse(bytes: &[u8]) -> Result<Self, Refusal> {
        let root = Element::parse(bytes).map_err(|why| ("xmlError", why))?;
        if !root.is(HELD, "locationRequest") {
            return Err(("unsupportedMessage", "expected a locationRequest"));
        }
        let time = match root.attribute("responseTime") {
            Some("emergencyRouting") => ResponseTime::Routing,
            Some("emergencyDispatch") => ResponseTime::Dispatch,
            other => (other.and_then(|millis| millis.parse().ok()))
                .map_or(ResponseTime::Unstated, |millis| ResponseTime::Within(Duration::from_millis(millis))),
        };
        let kinds = root.child(HELD, "locationType");
        let types = kinds.map_or("", Element::text).split_whitespace().filter(|kind| *kind != "any");
        let device = root.child(IDENTITY, "device");
        let device = device.and_then(|it| it.child(IDENTITY, "uri").or(it.child(IDENTITY, "msisdn")));
        Ok(Self {
            time,
            types: types.take(8).map(Into::into).collect(),
            exact: matches!(kinds.and_then(|kinds| kinds.attribute("exact")), Some("true" | "1")),
            device: device.map(|device| device.text().into()),
        })
    }

    pub fn wants(&self, kind: &str) -> bool {
        self.types.is_empty() || self.types.iter().any(|wanted| wanted == kind)
    }
}

/// Without an identity, it is for a location URI.
pub fn request(time: ResponseTime, identity: Option<&str>) -> String {
    let time = if time == ResponseTime::Routing { "emergencyRouting" } else { "emergencyDispatch" };
    let device = identity.map(|identity| match identity.strip_prefix("urn:gsma:imei:") {
        Some(imei) => format!("<imei>{}</imei>", xml::escaped(&imei.replace('-', ""))),
        None => format!("<uri>{}</uri>", xml::escaped(identity)),
    });
    let device = device.map(|id| format!("<device xmlns=\"{IDENTITY}\">{id}</device>")).unwrap_or_default();
    format!(
        "{DECLARATION}<locationRequest xmlns=\"{HELD}\" responseTime=\"{time}\">\
         <locationType exact=\"false\">geodetic civic</locationType>{device}</locationRequest>"
    )
}

/// A bare PIDF-LO will do (RFC 6753 §3.2).
pub fn parse_response(bytes: &[u8]) -> Result<Location, String> {
    let root = Element::parse(bytes)?;
    if root.is(HELD, "error") {
        return Err(format!("it answers {:.40}", root.attribute("code").unwrap_or("with an error")));
    }
    Ok(pidf::read(root.child(PIDF, "presence").unwrap_or(&root))?)
}

/// A location URI comes with the time at which it expires.
pub fn response(reference: Option<(&str, u64)>, presence: &str) -> String {
    let set = reference.map(|(uri, expires)| {
        let (uri, expires) = (xml::escaped(uri), pidf::date(expires));
        format!("<locationUriSet expires=\"{expires}\"><locationURI>{uri}</locationURI></locationUriSet>")
    });
    let set = set.unwrap_or_default();
    format!("{DECLARATION}<locationResponse xmlns=\"{HELD}\">{set}{presence}</locationResponse>")
}

pub fn error((code, message): Refusal) -> String {
    let message = format!("<message xml:lang=\"en\">{message}</message>");
    format!("{DECLARATION}<error xmlns=\"{HELD}\" code=\"{code}\">{message}</error>")
}
