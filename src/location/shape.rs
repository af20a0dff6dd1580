//! The shapes of RFC 5491 §5.2, on a round earth.

use std::fmt;

use serde::{Deserialize, Serialize};

const EARTH_RADIUS: f64 = 6_371_008.8;

/// In degrees of WGS 84.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Position {
    pub lat: f64,
    pub lon: f64,
}

impl Position {
    pub fn new(lat: f64, lon: f64) -> Option<Self> {
        (lat.abs() <= 90.0 && lon.abs() <= 180.0).then_some(Self { lat, lon })
    }

    pub fn swapped(self) -> Option<Self> {
        Self::new(self.lon, self.lat)
    }

    pub fn metres_to(self, other: Self) -> f64 {
        let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let narrowing = self.lat.to_radians().cos() * other.lat.to_radians().cos();
        let sum = haversine(other.lat - self.lat) + narrowing * haversine(other.lon - self.lon);
        2.0 * EARTH_RADIUS * sum.sqrt().min(1.0).asin()
    }

    /// The bearing is in degrees, clockwise from north.
    fn moved(self, bearing: f64, metres: f64) -> Self {
        let (lat, bearing, arc) = (self.lat.to_radians(), bearing.to_radians(), metres / EARTH_RADIUS);
        let sine = (lat.sin() * arc.cos() + lat.cos() * arc.sin() * bearing.cos()).clamp(-1.0, 1.0);
        let east = (bearing.sin() * arc.sin() * lat.cos()).atan2(arc.cos() - lat.sin() * sine);
        Self { lat: sine.asin().to_degrees(), lon: wrapped(self.lon + east.to_degrees()) }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:.5},{:.5}", self.lat, self.lon)
    }
}

fn wrapped(lon: f64) -> f64 {
    (lon + 180.0).rem_euclid(360.0) - 180.0
}

/// A sphere, an ellipsoid or a prism is its flat form with an altitude.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    /// The centre, an arc band's mast, or a polygon's first corner.
    pub origin: Position,
    pub altitude: Option<f64>,
    pub form: Form,
}

/// In metres and degrees.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Form {
    Point,
    Circle {
        radius: f64,
    },
    Ellipse {
        major: f64,
        minor: f64,
        orientation: f64,
        vertical: Option<f64>,
    },
    ArcBand {
        inner: f64,
        outer: f64,
        start: f64,
        opening: f64,
    },
    /// The last corner is the first again.
    Polygon {
        corners: Vec<Position>,
        height: Option<f64>,
    },
}

impl Shape {
    pub fn around(origin: Position, radius: f64) -> Self {
        Self {
            origin,
            altitude: None,
            form: if radius > 0.0 { Form::Circle { radius } } else { Form::Point },
        }
    }

    /// The centroid.
    pub fn centre(&self) -> Position {
        match self.form {
            Form::ArcBand { inner, outer, start, opening } if outer > 0.0 && opening > 0.0 => {
                let half = opening.to_radians() / 2.0;
                let mean = 2.0 / 3.0 * (outer * outer + outer * inner + inner * inner) / (outer + inner);
                self.origin.moved(start + opening / 2.0, mean * half.sin() / half)
            }
            Form::ArcBand { inner, start, .. } => self.origin.moved(start, inner),
            Form::Polygon { ref corners, .. } => {
                // From the first corner, so that the 180th meridian is no edge.
                let offset = |it: &Position| (wrapped(it.lon - self.origin.lon), it.lat - self.origin.lat);
                let (mut area, mut east, mut north) = (0.0, 0.0, 0.0);
                for ((x0, y0), (x1, y1)) in corners.iter().map(offset).zip(corners.iter().skip(1).map(offset))
                {
                    let cross = x0 * y1 - x1 * y0;
                    (area, east, north) = (area + cross, east + (x0 + x1) * cross, north + (y0 + y1) * cross);
                }
                let (lat, lon) =
                    (self.origin.lat + north / (3.0 * area), self.origin.lon + east / (3.0 * area));
                Position::new(lat, wrapped(lon)).filter(|_| area.abs() > 1e-14).unwrap_or(self.origin)
            }
            Form::Point | Form::Circle { .. } | Form::Ellipse { .. } => self.origin,
        }
    }

    /// Some places on its edge.
    pub fn outline(&self) -> Vec<Position> {
        let eighths = (0..8).map(|step| f64::from(step) / 8.0);
        match self.form {
            Form::Point => Vec::new(),
            Form::Circle { radius } => eighths.map(|turn| self.origin.moved(turn * 360.0, radius)).collect(),
            Form::Ellipse { major, minor, orientation, .. } => eighths
                .map(|turn| (turn * 360.0).to_radians().sin_cos())
                .map(|(sin, cos)| (major * cos, minor * sin))
                .map(|(x, y)| self.origin.moved(orientation + y.atan2(x).to_degrees(), x.hypot(y)))
                .collect(),
            Form::ArcBand { inner, outer, start, opening } => (0..=4)
                .map(|step| start + opening * f64::from(step) / 4.0)
                .flat_map(|bearing| [inner, outer].map(|radius| self.origin.moved(bearing, radius)))
                .collect(),
            Form::Polygon { ref corners, .. } => corners.iter().skip(1).copied().collect(),
        }
    }

    /// From the centre to the farthest place, in metres.
    pub fn reach(&self) -> f64 {
        if let Form::Circle { radius } = self.form {
            return radius;
        }
        let centre = self.centre();
        self.outline().into_iter().map(|place| centre.metres_to(place)).fold(0.0, f64::max)
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.form {
            Form::Point => self.origin.fmt(out),
            _ => write!(out, "within {:.0} m of {}", self.reach(), self.centre()),
        }
    }
}
