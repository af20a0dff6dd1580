//! Places as people type them.

use super::{Civic, Location, Position, Shape};

/// A position or an address as people type it. None if it is neither.
pub fn place(text: &str) -> Result<Option<Location>, String> {
    Ok(shape(text).transpose()?.or_else(|| address(text)))
}

/// Latitude, longitude and perhaps a radius.
fn shape(text: &str) -> Option<Result<Location, String>> {
    let words = text.split([',', ' ', '\t']).filter(|word| !word.is_empty());
    let numbers: Vec<f64> = words.map(|word| word.parse().ok()).collect::<Option<_>>()?;
    Some(match numbers[..] {
        [lat, lon] | [lat, lon, 0.0..=2e7] => {
            position(lat, lon).map(|centre| Shape::around(centre, *numbers.get(2).unwrap_or(&0.0)).into())
        }
        _ => Err("expected a latitude and a longitude with decimal points, like 48.2082,16.3738".into()),
    })
}

fn address(text: &str) -> Option<Location> {
    let pairs = text.split(',').map(|pair| pair.split_once('='));
    let fields = pairs.map(|pair| Some((Civic::field(pair?.0.trim())?, pair?.1)));
    Civic::new(fields.collect::<Option<Vec<_>>>()?).map(Into::into)
}

/// A position, or what is wrong with it in words that lead to the remedy.
pub fn position(lat: f64, lon: f64) -> Result<Position, String> {
    Position::new(lat, lon).ok_or_else(|| {
        let remedy = if Position::new(lon, lat).is_some() {
            "the two seem to be swapped"
        } else if lat.abs().max(lon.abs()) > 360.0 {
            "the coordinate system seems to be projected; export it as EPSG:4326 (WGS 84)"
        } else {
            "they run to ±90 and ±180"
        };
        format!("latitude {lat} and longitude {lon} are no place: {remedy}")
    })
}
