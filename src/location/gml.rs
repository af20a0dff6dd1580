//! Shapes in GML (RFC 5491 §5): latitude first.

use super::{Form, Position, Shape};
use crate::xml::{Element, Fault, GML, SHAPES};

const FLAT: &str = "urn:ogc:def:crs:EPSG::4326";
const SOLID: &str = "urn:ogc:def:crs:EPSG::4979";
const METRES: &str = "urn:ogc:def:uom:EPSG::9001";
const DEGREES: &str = "urn:ogc:def:uom:EPSG::9102";
const RADIANS: &str = "urn:ogc:def:uom:EPSG::9101";

/// RFC 5491 §5.1 asks for at most 15. One with more than these becomes the circle around it.
const MOST_CORNERS: usize = 64;
const LONGEST_MEASURE: f64 = 2e7;

pub const UNKNOWN_SYSTEM: Fault = "the coordinate system is not WGS 84";
const BAD_POSITION: Fault = "a position is missing, or is no latitude and longitude";
const BAD_MEASURE: Fault = "a length or an angle is missing, out of range or in an unknown unit";

/// `None` for an element that is no shape.
pub fn read(element: &Element) -> Option<Result<Shape, Fault>> {
    match (element.namespace, element.name.as_str()) {
        (GML, "location") => element.children.iter().find_map(read),
        (GML, "Point" | "Polygon")
        | (SHAPES, "Circle" | "Sphere" | "Ellipse" | "Ellipsoid" | "ArcBand" | "Prism") => {
            Some(shape(element))
        }
        _ => None,
    }
}

fn shape(element: &Element) -> Result<Shape, Fault> {
    let dimensions = match element.attribute("srsName").and_then(|name| name.rsplit([':', '/', '#']).next()) {
        None | Some("4326") => 2,
        Some("4979") => 3,
        Some(_) => return Err(UNKNOWN_SYSTEM),
    };
    let measure = |name| {
        let child = element.child(SHAPES, name).ok_or(BAD_MEASURE)?;
        let value: f64 = child.text().parse().or(Err(BAD_MEASURE))?;
        let is_angle = name == "orientation" || name.ends_with("Angle");
        let value = match (child.attribute("uom"), is_angle) {
            (None, _) | (Some(METRES), false) | (Some(DEGREES), true) => value,
            (Some(RADIANS), true) => value.to_degrees(),
            _ => return Err(BAD_MEASURE),
        };
        let range = if is_angle { -360.001..=360.001 } else { 0.0..=LONGEST_MEASURE };
        range.contains(&value).then_some(value).ok_or(BAD_MEASURE)
    };
    let form = match element.name.as_str() {
        "Point" => Form::Point,
        "Circle" | "Sphere" => Form::Circle { radius: measure("radius")? },
        "Ellipse" | "Ellipsoid" => Form::Ellipse {
            major: measure("semiMajorAxis")?,
            minor: measure("semiMinorAxis")?,
            orientation: measure("orientation")?,
            vertical: measure("verticalAxis").ok(),
        },
        "ArcBand" => Form::ArcBand {
            inner: measure("innerRadius")?,
            outer: measure("outerRadius")?,
            start: measure("startAngle")?,
            opening: measure("openingAngle")?,
        },
        _ => {
            let base = element.child(SHAPES, "base").and_then(|base| base.child(GML, "Polygon"));
            let exterior = base.unwrap_or(element).child(GML, "exterior").ok_or(BAD_POSITION)?;
            let (corners, altitude) = ring(exterior, dimensions)?;
            let (origin, is_small) = (corners[0], corners.len() <= MOST_CORNERS);
            let shape =
                Shape { origin, altitude, form: Form::Polygon { corners, height: measure("height").ok() } };
            return Ok(if is_small { shape } else { Shape::around(shape.centre(), shape.reach()) });
        }
    };
    let (origin, altitude) = position(&numbers(element.child(GML, "pos").ok_or(BAD_POSITION)?)?)?;
    Ok(Shape { origin, altitude, form })
}

/// The corners of an `exterior` or `interior`, closed, and their altitude.
pub fn ring(side: &Element, dimensions: usize) -> Result<(Vec<Position>, Option<f64>), Fault> {
    let ring = side.child(GML, "LinearRing").ok_or(BAD_POSITION)?;
    let places: Result<Vec<_>, _> = match ring.child(GML, "posList") {
        Some(list) => numbers(list)?.chunks(dimensions).map(position).collect(),
        None => ring.all(GML, "pos").map(|pos| position(&numbers(pos)?)).collect(),
    };
    let (mut corners, altitudes): (Vec<_>, Vec<_>) = places?.into_iter().unzip();
    if corners.first() != corners.last() {
        corners.push(corners[0]);
    }
    if corners.len() < 4 {
        Err("a polygon has fewer than three corners")
    } else {
        Ok((corners, altitudes[0]))
    }
}

fn numbers(element: &Element) -> Result<Vec<f64>, Fault> {
    let number = |word: &str| word.parse().ok().filter(|it: &f64| it.abs() <= LONGEST_MEASURE);
    element.text().split_whitespace().map(number).collect::<Option<_>>().ok_or(BAD_POSITION)
}

fn position(numbers: &[f64]) -> Result<(Position, Option<f64>), Fault> {
    let (&[lat, lon] | &[lat, lon, _]) = numbers else { return Err(BAD_POSITION) };
    Ok((Position::new(lat, lon).ok_or(BAD_POSITION)?, numbers.get(2).copied()))
}

/// In three dimensions if the shape has them all and `flat` does not forbid it.
pub fn write(shape: &Shape, flat: bool) -> String {
    let can_rise = !matches!(shape.form, Form::ArcBand { .. } | Form::Ellipse { vertical: None, .. });
    let altitude = shape.altitude.filter(|_| can_rise && !flat);
    let pos = |it: &Position| match altitude {
        Some(altitude) => format!("<gml:pos>{} {} {altitude}</gml:pos>", it.lat, it.lon),
        None => format!("<gml:pos>{} {}</gml:pos>", it.lat, it.lon),
    };
    let measure =
        |name: &str, unit: &str, value: f64| format!("<gs:{name} uom=\"{unit}\">{value}</gs:{name}>");
    let (length, angle) =
        (|name, value| measure(name, METRES, value), |name, value| measure(name, DEGREES, value));
    let origin = pos(&shape.origin);
    let (name, inside) = match shape.form {
        Form::Point => ("gml:Point", origin),
        Form::Circle { radius } => {
            (altitude.map_or("gs:Circle", |_| "gs:Sphere"), origin + &length("radius", radius))
        }
        Form::Ellipse { major, minor, orientation, vertical } => {
            let vertical = altitude.and(vertical).map(|axis| length("verticalAxis", axis));
            let axes = length("semiMajorAxis", major) + &length("semiMinorAxis", minor);
            let name = vertical.as_ref().map_or("gs:Ellipse", |_| "gs:Ellipsoid");
            (name, origin + &axes + &vertical.unwrap_or_default() + &angle("orientation", orientation))
        }
        Form::ArcBand { inner, outer, start, opening } => {
            let radii = length("innerRadius", inner) + &length("outerRadius", outer);
            ("gs:ArcBand", origin + &radii + &angle("startAngle", start) + &angle("openingAngle", opening))
        }
        Form::Polygon { ref corners, height } => {
            let exterior = side("exterior", &corners.iter().map(pos).collect::<String>());
            match altitude.and(height).map(|height| length("height", height)) {
                Some(height) => {
                    ("gs:Prism", format!("<gs:base><gml:Polygon>{exterior}</gml:Polygon></gs:base>{height}"))
                }
                None => ("gml:Polygon", exterior),
            }
        }
    };
    outermost(name, altitude.map_or(FLAT, |_| SOLID), &inside)
}

/// A polygon whose further rings are holes.
pub fn write_area(rings: impl Iterator<Item = Vec<Position>>) -> String {
    let write = |(index, ring): (usize, Vec<Position>)| {
        let numbers: Vec<_> = ring.iter().map(|it| format!("{} {}", it.lat, it.lon)).collect();
        let list = format!("<gml:posList>{}</gml:posList>", numbers.join(" "));
        side(if index == 0 { "exterior" } else { "interior" }, &list)
    };
    outermost("gml:Polygon", FLAT, &rings.enumerate().map(write).collect::<String>())
}

fn side(name: &str, positions: &str) -> String {
    format!("<gml:{name}><gml:LinearRing>{positions}</gml:LinearRing></gml:{name}>")
}

fn outermost(name: &str, system: &str, inside: &str) -> String {
    format!("<{name} xmlns:gml=\"{GML}\" xmlns:gs=\"{SHAPES}\" srsName=\"{system}\">{inside}</{name}>")
}
