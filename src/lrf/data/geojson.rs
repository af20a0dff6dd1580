//! Boundaries in GeoJSON (RFC 7946): longitude first. The coordinates are read straight into flat lists, since
//! a general tree of ten million positions would take gigabytes.

use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, Error, SeqAccess, Visitor};
use serde_json::{Map, Value};

use super::{Boundaries, Mapping, NAME, Notes};
use crate::location::{Position, typed};
use crate::lrf::area::Area;

/// WGS 84, and NAD83, ETRS89, GDA94 and GDA2020, which lie within two metres of it.
const LIKE_WGS_84: [&str; 8] = ["CRS84", "CRS84h", "4326", "4979", "4269", "4258", "4283", "7844"];

/// A collection, a feature or a geometry.
#[derive(Default, Deserialize)]
#[serde(default, expecting = "a GeoJSON object")]
struct Object {
    r#type: String,
    crs: Value,
    features: Option<Vec<Object>>,
    properties: Option<Map<String, Value>>,
    geometry: Option<Box<Object>>,
    geometries: Vec<Object>,
    coordinates: Option<Coordinates>,
}

pub(super) fn read(text: String, notes: &mut Notes) -> Result<Boundaries, String> {
    // Several objects in a row are what QGIS calls newline-delimited GeoJSON.
    let objects: Result<Vec<Object>, _> = serde_json::Deserializer::from_str(&text).into_iter().collect();
    let objects = objects.map_err(|why| format!("it is not GeoJSON: {why}"))?;
    drop(text);
    let mut features = Vec::new();
    for object in objects {
        if let Some(name) = object.crs["properties"]["name"].as_str()
            && !name.rsplit([':', '/']).next().is_some_and(|code| LIKE_WGS_84.contains(&code))
        {
            return Err(format!(
                "its coordinate system is {name}, which is projected or not WGS 84; export it as EPSG:4326"
            ));
        }
        match object.features {
            Some(list) => features.extend(list),
            None if object.r#type == "Feature" => features.push(object),
            None => return Err("it is not GeoJSON: expected a FeatureCollection or a Feature".into()),
        }
    }
    let (mut usable, mut misplaced) = (Vec::new(), 0);
    for (index, feature) in features.into_iter().enumerate() {
        let origin = format!("feature {}", index + 1);
        let which = feature.property(NAME).map_or(origin.clone(), |name| format!("\"{name}\" ({origin})"));
        if let Some(why) = feature.misplaced() {
            // The others of a swapped file may look right, and be in the wrong place.
            misplaced += 1;
            if misplaced > 1 && misplaced * 10 > index {
                return Err(format!("{which}, like others before it: {why}"));
            }
            notes.take::<()>(which, Err(why));
            continue;
        }
        let mapping = Mapping::read(origin, |names| feature.property(names));
        usable.extend(notes.take(which, mapping.and_then(|mapping| Ok((mapping, feature.areas()?)))));
    }
    Ok(Boundaries::new(usable))
}

impl Object {
    fn property(&self, names: &[&str]) -> Option<String> {
        let properties = names.iter().flat_map(|name| {
            self.properties.iter().flatten().filter(|(own, _)| own.trim().eq_ignore_ascii_case(name))
        });
        let texts = properties.filter(|(_, value)| !value.is_null());
        texts
            .map(|(_, value)| value.as_str().map_or_else(|| value.to_string(), |text| text.trim().into()))
            .find(|text| !text.is_empty())
    }

    /// The rings of each polygon in it.
    fn polygons(&self) -> Vec<&[Coordinates]> {
        match (self.r#type.as_str(), &self.coordinates) {
            ("Polygon", Some(rings)) => vec![rings.items()],
            ("MultiPolygon", Some(polygons)) => polygons.items().iter().map(Coordinates::items).collect(),
            _ => self
                .geometry
                .as_deref()
                .into_iter()
                .chain(&self.geometries)
                .flat_map(Self::polygons)
                .collect(),
        }
    }

    fn misplaced(&self) -> Option<String> {
        let mut corners = self.polygons().into_iter().flatten().flat_map(Coordinates::as_ref);
        corners.find_map(|corner| typed::position(corner.lat, corner.lon).err())
    }

    fn areas(&self) -> Result<Vec<Area>, String> {
        let polygons = self.polygons();
        let jumps = |ends: &[Position]| {
            (180.0..360.0).contains(&((ends[0].lon - ends[1].lon).abs() - 1e-6))
                && ends.iter().all(|end| end.lon.abs() < 180.0)
        };
        if polygons.iter().copied().flatten().any(|ring| ring.as_ref().windows(2).any(jumps)) {
            return Err("it crosses the 180th meridian; cut it in two there (RFC 7946 §3.1.9)".into());
        }
        let areas: Vec<_> = polygons.into_iter().filter_map(Area::new).collect();
        match self.geometry.as_ref().map(|geometry| geometry.r#type.as_str()) {
            _ if !areas.is_empty() => Ok(areas),
            None => Err("it has no geometry".into()),
            Some(kind) => Err(format!("its {kind} encloses no area")),
        }
    }
}

/// Not checked for their range yet.
enum Coordinates {
    Number(f64),
    Position(Position),
    Ring(Vec<Position>),
    List(Vec<Coordinates>),
}

impl Coordinates {
    fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }
}

impl AsRef<[Position]> for Coordinates {
    fn as_ref(&self) -> &[Position] {
        if let Self::Ring(corners) = self { corners } else { &[] }
    }
}

impl<'de> Deserialize<'de> for Coordinates {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Reader)
    }
}

struct Reader;

impl<'de> Visitor<'de> for Reader {
    type Value = Coordinates;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("coordinates")
    }

    fn visit_f64<E>(self, number: f64) -> Result<Coordinates, E> {
        Ok(Coordinates::Number(number))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Coordinates, E> {
        Ok(Coordinates::Number(number as f64))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Coordinates, E> {
        Ok(Coordinates::Number(number as f64))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Coordinates, A::Error> {
        let (mut corners, mut lists) = (Vec::new(), Vec::new());
        while let Some(item) = items.next_element()? {
            match item {
                Coordinates::Number(lon) => {
                    let lat =
                        items.next_element()?.ok_or_else(|| Error::custom("a position has one number"))?;
                    while items.next_element::<serde::de::IgnoredAny>()?.is_some() {}
                    return Ok(Coordinates::Position(Position { lat, lon }));
                }
                Coordinates::Position(corner) => corners.push(corner),
                list => lists.push(list),
            }
        }
        corners.shrink_to_fit();
        Ok(if lists.is_empty() { Coordinates::Ring(corners) } else { Coordinates::List(lists) })
    }
}
