//! LoST's `findService` (RFC 5222).

use sha2::{Digest, Sha256};

use crate::config::Psap;
use crate::location::{Civic, Location, gml, pidf};
use crate::lrf::area::Area;
use crate::lrf::data::Mapping;
use crate::lrf::service;
use crate::xml::{DECLARATION, Element, Fault, GML, LOST, escaped};

pub const MEDIA_TYPE: &str = "application/lost+xml";
const GEODETIC: &str = "geodetic-2d";
const CIVIC: &str = "civic";
const MOST_URIS: usize = 4;
const MOST_CIVIC_AREAS: usize = 16;
/// In seconds: for how long others may keep a mapping of ours.
const LIFETIME: u64 = 3600;

/// An error of §13.1, and a message.
pub type Refusal = (&'static str, Fault);

#[derive(Debug, PartialEq)]
pub struct FindService {
    pub id: String,
    pub location: Location,
    pub service: String,
    pub wants_boundary: bool,
    pub wants_validation: bool,
}

impl FindService {
    pub fn parse(bytes: &[u8]) -> Result<Self, Refusal> {
        let root = Element::parse(bytes).map_err(|why| ("badRequest", why))?;
        if !root.is(LOST, "findService") {
            return Err(("badRequest", "only findService is answered here"));
        }
        let service = root.child(LOST, "service").ok_or(("badRequest", "no service is named"))?.text();
        let service = service::normal(service).ok_or(("serviceNotImplemented", "that is no service URN"))?;
        // The first with a profile that we know (§12.1).
        let is_known = |it: &&Element| matches!(it.attribute("profile"), None | Some(GEODETIC | CIVIC));
        let chosen = root.all(LOST, "location").find(is_known);
        let chosen = chosen.ok_or(("locationProfileUnrecognized", "use geodetic-2d or civic"))?;
        let location = match chosen.children.iter().find_map(gml::read) {
            Some(Ok(shape)) => Ok(shape.into()),
            Some(Err(gml::UNKNOWN_SYSTEM)) => Err(("SRSInvalid", gml::UNKNOWN_SYSTEM)),
            Some(Err(why)) => Err(("locationInvalid", why)),
            None => (chosen.children.iter().find_map(Civic::read).map(Into::into))
                .ok_or(("locationInvalid", "the location is empty")),
        };
        Ok(Self {
            id: chosen.attribute("id").unwrap_or_default().into(),
            location: location?,
            service,
            wants_boundary: root.attribute("serviceBoundary") == Some("value"),
            wants_validation: matches!(root.attribute("validateLocation"), Some("true" | "1")),
        })
    }

    /// `source` is our name, and `updated` when the mapping was loaded.
    pub fn response(
        &self,
        source: &str,
        mapping: &Mapping,
        area: Option<&Area>,
        updated: u64,
        now: u64,
    ) -> String {
        let boundary = area.map(|area| gml::write_area(area.rings()));
        let boundary =
            boundary.map(|it| format!("<serviceBoundary profile=\"{GEODETIC}\">{it}</serviceBoundary>"));
        let boundary = boundary.unwrap_or_default();
        let name = mapping.name.as_deref().unwrap_or(&mapping.uri);
        let number =
            mapping.number.as_deref().filter(|it| it.bytes().all(|key| b"0123456789*#".contains(&key)));
        let warnings: String = [
            (mapping.service != self.service).then_some("<serviceSubstitution/>"),
            self.wants_validation.then_some("<locationValidationUnavailable/>"),
        ]
        .into_iter()
        .flatten()
        .collect();
        let id = Sha256::digest(format!("{} {} {}", mapping.uri, mapping.service, mapping.origin));
        format!(
            "{DECLARATION}<findServiceResponse xmlns=\"{LOST}\"><mapping expires=\"{expires}\" \
             lastUpdated=\"{updated}\" source=\"{source}\" sourceId=\"{id}\">\
             <displayName xml:lang=\"en\">{name}</displayName><service>{service}</service>{boundary}\
             <uri>{uri}</uri>{number}</mapping>{warnings}<path><via source=\"{source}\"/></path>\
             <locationUsed id=\"{used}\"/></findServiceResponse>",
            expires = pidf::date(now + LIFETIME),
            updated = pidf::date(updated),
            id = id[..16].iter().map(|byte| format!("{byte:02x}")).collect::<String>(),
            name = escaped(name),
            service = mapping.service,
            uri = escaped(&mapping.uri),
            number =
                number.map(|number| format!("<serviceNumber>{number}</serviceNumber>")).unwrap_or_default(),
            warnings = if warnings.is_empty() {
                warnings
            } else {
                format!("<warnings source=\"{source}\">{warnings}</warnings>")
            },
            used = escaped(&self.id),
        )
    }
}

pub fn errors(source: &str, (name, message): Refusal) -> String {
    let profiles = if name == "locationProfileUnrecognized" { " unsupportedProfiles=\"other\"" } else { "" };
    format!(
        "{DECLARATION}<errors xmlns=\"{LOST}\" source=\"{source}\">\
         <{name}{profiles} message=\"{message}\" xml:lang=\"en\"/></errors>"
    )
}

/// In one profile only (§12.1): a shape if there is one.
pub fn request(location: &Location, service: &str) -> String {
    let (profile, inside) = match &location.shape {
        Some(shape) => (GEODETIC, gml::write(shape, true)),
        None => (CIVIC, location.civic.as_ref().map(Civic::write).unwrap_or_default()),
    };
    format!(
        "{DECLARATION}<findService xmlns=\"{LOST}\" recursive=\"true\" serviceBoundary=\"value\">\
         <location id=\"caller\" profile=\"{profile}\">{inside}</location>\
         <service>{service}</service></findService>"
    )
}

#[derive(Debug)]
pub enum Reply {
    Found(Found),
    /// The name of another server.
    Redirect(String),
    /// The name of the first error.
    Error(String),
}

#[derive(Debug)]
pub struct Found {
    /// At least one; SIP before tel.
    pub uris: Vec<String>,
    /// The `source` and `sourceId` that name the mapping.
    pub id: String,
    /// `None` if it must not be kept.
    pub expires: Option<u64>,
    pub areas: Vec<Area>,
    pub civic: Vec<Civic>,
}

impl Reply {
    pub fn parse(bytes: &[u8]) -> Result<Self, Fault> {
        let root = Element::parse(bytes)?;
        let short = |text: Option<&str>| format!("{:.100}", text.unwrap_or_default());
        match (root.namespace, root.name.as_str()) {
            (LOST, "findServiceResponse") => {}
            (LOST, "redirect") => return Ok(Self::Redirect(short(root.attribute("target")))),
            (LOST, "errors") => return Ok(Self::Error(short(root.children.first().map(|it| &*it.name)))),
            _ => return Err("the answer is not LoST"),
        }
        let is_default =
            root.all(LOST, "warnings").any(|it| it.child(LOST, "defaultMappingReturned").is_some());
        let found = root.all(LOST, "mapping").find_map(|mapping| {
            let mut uris: Vec<_> = mapping.all(LOST, "uri").filter_map(|uri| Psap::uri(uri.text())).collect();
            uris.sort_by_key(|uri| uri.starts_with("tel:"));
            uris.truncate(MOST_URIS);
            let regions = || mapping.all(LOST, "serviceBoundary").flat_map(|boundary| &boundary.children);
            (!uris.is_empty()).then(|| Found {
                uris,
                id: short(mapping.attribute("source")) + " " + &short(mapping.attribute("sourceId")),
                // A default says nothing of the next caller.
                expires: mapping.attribute("expires").filter(|_| !is_default).and_then(|time| match time {
                    "NO-EXPIRATION" => Some(u64::MAX),
                    _ => pidf::parse_date(time),
                }),
                areas: regions().filter_map(area).collect(),
                civic: regions().filter_map(Civic::read).take(MOST_CIVIC_AREAS).collect(),
            })
        });
        found.map(Self::Found).ok_or("the answer has no SIP or tel URI")
    }
}

fn area(polygon: &Element) -> Option<Area> {
    let sides = [polygon.child(GML, "exterior")?].into_iter().chain(polygon.all(GML, "interior"));
    let rings = sides.map(|side| gml::ring(side, 2).ok().map(|(corners, _)| corners));
    Area::new(&rings.collect::<Option<Vec<_>>>()?)
}
