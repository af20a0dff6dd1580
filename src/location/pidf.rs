//! PIDF-LO (RFC 4119, RFC 5491).

use std::time::{Duration, SystemTime};

use super::{Civic, Location, gml};
use crate::xml::{self, DATA_MODEL, Element, Fault, GEOPRIV, PIDF};

pub const MEDIA_TYPE: &str = "application/pidf+xml";
const LONGEST_METHOD: usize = 64;

pub fn parse(bytes: &[u8]) -> Result<Location, Fault> {
    read(&Element::parse(bytes)?)
}

/// The first device that has a location, else the first tuple, else a person (RFC 5491 §3, rule 8).
pub fn read(presence: &Element) -> Result<Location, Fault> {
    if !presence.is(PIDF, "presence") {
        return Err("the document is no PIDF-LO");
    }
    let mut fault = "the PIDF-LO holds no location";
    let kinds = [(DATA_MODEL, "device"), (PIDF, "tuple"), (DATA_MODEL, "person")];
    for holder in kinds.into_iter().flat_map(|(namespace, name)| presence.all(namespace, name)) {
        let mut location = Location::default();
        let places = holder.all(PIDF, "status").chain([holder]);
        for geopriv in places.flat_map(|place| place.all(GEOPRIV, "geopriv")) {
            for element in geopriv.all(GEOPRIV, "location-info").flat_map(|info| &info.children) {
                let shape = gml::read(element).and_then(|shape| shape.inspect_err(|why| fault = why).ok());
                location.shape = location.shape.or(shape);
                location.civic = location.civic.or_else(|| Civic::read(element));
            }
            let method = geopriv.child(GEOPRIV, "method").map(Element::text);
            location.method =
                location.method.or(method.filter(|it| it.len() <= LONGEST_METHOD).map(Into::into));
        }
        if !location.is_empty() {
            return Ok(location);
        }
    }
    Err(fault)
}

/// `learnt` is when we learnt of the location, in seconds since 1970.
pub fn write(location: &Location, learnt: u64, callback: Option<&str>) -> String {
    let element = |name: &str, text: Option<&str>| {
        text.map(|text| format!("<{name}>{}</{name}>", xml::escaped(text))).unwrap_or_default()
    };
    format!(
        "<presence xmlns=\"{PIDF}\" xmlns:gp=\"{GEOPRIV}\" entity=\"{entity}\"><tuple id=\"caller\"><status>\
         <gp:geopriv><gp:location-info>{shape}{civic}</gp:location-info><gp:usage-rules/>{method}</gp:geopriv>\
         </status>{contact}<timestamp>{time}</timestamp></tuple></presence>",
        entity = xml::escaped(callback.unwrap_or("pres:anonymous@anonymous.invalid")),
        shape = location.shape.as_ref().map(|shape| gml::write(shape, false)).unwrap_or_default(),
        civic = location.civic.as_ref().map(Civic::write).unwrap_or_default(),
        method = element("gp:method", location.method.as_deref()),
        contact = element("contact", callback),
        time = date(learnt),
    )
}

/// Seconds since 1970 as XML Schema writes them.
pub fn date(seconds: u64) -> String {
    const YEAR_9999: u64 = 253_370_764_800;
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(YEAR_9999));
    humantime::format_rfc3339_seconds(time).to_string()
}

pub fn parse_date(text: &str) -> Option<u64> {
    let (local, ahead) = match text.split_at_checked(text.len().checked_sub("+01:00".len())?)? {
        (local, zone) if zone.starts_with(['+', '-']) => {
            let (hours, minutes) = zone[1..].split_once(':')?;
            let seconds = hours.parse::<i64>().ok()? * 3600 + minutes.parse::<i64>().ok()? * 60;
            (local, if zone.starts_with('-') { -seconds } else { seconds })
        }
        _ => (text, 0),
    };
    let since = humantime::parse_rfc3339_weak(local).ok()?.duration_since(SystemTime::UNIX_EPOCH).ok()?;
    since.as_secs().checked_add_signed(-ahead)
}
