//! Where a caller is, and the ways in which that is written down.

pub mod access;
mod civic;
pub mod gml;
pub mod pidf;
mod shape;
pub mod typed;

pub use civic::Civic;
pub use shape::{Form, Position, Shape};

use std::fmt;

use serde::{Deserialize, Serialize};

/// It has a shape, an address or both.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Location {
    pub shape: Option<Shape>,
    pub civic: Option<Civic>,
    /// How it was found (RFC 4119 §2.2.3).
    pub method: Option<String>,
}

impl Location {
    pub fn is_empty(&self) -> bool {
        self.shape.is_none() && self.civic.is_none()
    }
}

impl From<Shape> for Location {
    fn from(shape: Shape) -> Self {
        Self { shape: Some(shape), ..Self::default() }
    }
}

impl From<Civic> for Location {
    fn from(civic: Civic) -> Self {
        Self { civic: Some(civic), ..Self::default() }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [self.shape.as_ref().map(Shape::to_string), self.civic.as_ref().map(Civic::to_string)];
        out.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join("; "))
    }
}

/// Where a location came from, the most trusted for routing first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Pidf,
    Reference,
    Line,
    Wifi,
    Lis,
    Cell,
    None,
}

impl Source {
    pub const ALL: [Self; 7] =
        [Self::Pidf, Self::Reference, Self::Line, Self::Wifi, Self::Lis, Self::Cell, Self::None];

    pub fn label(self) -> &'static str {
        ["pidf", "reference", "line", "wifi", "lis", "cell", "none"][self as usize]
    }

    pub fn is_callers(self) -> bool {
        matches!(self, Self::Pidf | Self::Reference)
    }
}
