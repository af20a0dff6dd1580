//! Polygons with holes, in whole numbers: two neighbours then agree exactly on which side of their border a
//! point lies, and a corner takes eight bytes.

use rstar::AABB;

use crate::location::Position;

/// To a degree, so one is about a centimetre.
const UNITS: f64 = 1e7;
const METRE: i32 = 90;
/// So many edges share a note of the latitudes that they span.
const RUN: usize = 32;
const MOST_SCANS: usize = 128;

/// Longitude and latitude.
type Point = [i32; 2];

fn point(position: Position) -> Point {
    [position.lon, position.lat].map(|degrees| (degrees * UNITS).round() as i32)
}

fn position([x, y]: Point) -> Position {
    Position { lat: f64::from(y) / UNITS, lon: f64::from(x) / UNITS }
}

/// What an R-tree of areas is asked for a position.
pub fn envelope_of(position: Position) -> AABB<[f64; 2]> {
    AABB::from_point(point(position).map(f64::from))
}

#[derive(Debug)]
struct Ring {
    /// The last is the first again.
    corners: Vec<Point>,
    spans: Vec<(i32, i32)>,
}

impl Ring {
    fn new(positions: &[Position]) -> Option<Self> {
        let closing = positions.first().filter(|first| positions.last() != Some(first));
        let corners: Vec<_> = positions.iter().chain(closing).copied().map(point).collect();
        let mut ring = (corners.len() >= 4).then_some(Self { corners, spans: Vec::new() })?;
        ring.spans = (0..(ring.corners.len() - 1).div_ceil(RUN)).map(|run| span(ring.run(run), 1)).collect();
        Some(ring)
    }

    fn run(&self, index: usize) -> &[Point] {
        &self.corners[index * RUN..self.corners.len().min((index + 1) * RUN + 1)]
    }

    /// The edges that touch a latitude, each from south to north.
    fn edges_at(&self, y: i32) -> impl Iterator<Item = (Point, Point)> {
        let runs = self.spans.iter().enumerate().filter(move |(_, span)| span.0 <= y && y <= span.1);
        runs.flat_map(|(run, _)| self.run(run).windows(2))
            .map(|ends| if ends[0][1] <= ends[1][1] { (ends[0], ends[1]) } else { (ends[1], ends[0]) })
            .filter(move |(south, north)| south[1] <= y && y <= north[1])
    }

    fn size(&self) -> f64 {
        let strip = |ends: &[Point]| {
            let ([x0, y0], [x1, y1]) = (ends[0].map(f64::from), ends[1].map(f64::from));
            (x1 - x0) * (y0 + y1 - 2.0 * f64::from(self.corners[0][1]))
        };
        self.corners.windows(2).map(strip).sum::<f64>().abs() / 2.0
    }
}

fn span(points: &[Point], axis: usize) -> (i32, i32) {
    points.iter().fold((i32::MAX, i32::MIN), |(low, high), it| (low.min(it[axis]), high.max(it[axis])))
}

#[derive(Debug)]
pub struct Area {
    /// The outer one first.
    rings: Vec<Ring>,
    bounds: [(i32, i32); 2],
    /// Only to tell the smaller of two.
    pub size: f64,
}

impl Area {
    /// `None` if the outer ring encloses nothing. The rings may run either way round, and need not be closed.
    pub fn new<R: AsRef<[Position]>>(rings: &[R]) -> Option<Self> {
        let outer = Ring::new(rings.first()?.as_ref())?;
        let (bounds, size) = ([0, 1].map(|axis| span(&outer.corners, axis)), outer.size());
        let holes = rings[1..].iter().filter_map(|ring| Ring::new(ring.as_ref()));
        (size > 0.0).then(|| Self { rings: [outer].into_iter().chain(holes).collect(), bounds, size })
    }

    pub fn envelope(&self) -> AABB<[f64; 2]> {
        AABB::from_corners(self.bounds.map(|it| it.0.into()), self.bounds.map(|it| it.1.into()))
    }

    pub fn corners(&self) -> usize {
        self.rings.iter().map(|ring| ring.corners.len()).sum()
    }

    pub fn rings(&self) -> impl Iterator<Item = Vec<Position>> {
        self.rings.iter().map(|ring| ring.corners.iter().copied().map(position).collect())
    }

    /// The border belongs to it, a hole's too.
    pub fn contains(&self, position: Position) -> bool {
        self.has(point(position))
    }

    fn has(&self, [x, y]: Point) -> bool {
        if self.bounds.iter().zip([x, y]).any(|(&(low, high), value)| value < low || high < value) {
            return false;
        }
        let mut inside = false;
        for (south, north) in self.rings.iter().flat_map(|ring| ring.edges_at(y)) {
            let [x0, y0, x1, y1, x, y] = [south[0], south[1], north[0], north[1], x, y].map(i64::from);
            let side = ((x1 - x0) * (y - y0)).cmp(&((x - x0) * (y1 - y0)));
            if side.is_eq() && (x0.min(x1)..=x0.max(x1)).contains(&x) {
                return true;
            }
            inside ^= side.is_gt() && y < y1;
        }
        inside
    }

    /// A place that lies a metre inside both, so that a shared border is none. It looks along a bounded
    /// number of latitudes, and may miss a splinter between them.
    pub fn overlap(&self, other: &Self) -> Option<Position> {
        let ((south, north), (low, high)) = (self.bounds[1], other.bounds[1]);
        let (south, north) = (south.max(low), north.min(high));
        let corners = [self, other].into_iter().flat_map(|area| &area.rings).flat_map(|ring| &ring.corners);
        let mut levels: Vec<_> = corners.map(|it| it[1]).filter(|y| (south..=north).contains(y)).collect();
        levels.sort_unstable();
        levels.dedup();
        let bands = levels.windows(2).step_by(levels.len() / MOST_SCANS + 1);
        bands.map(|band| band[0].midpoint(band[1])).find_map(|y| {
            let mut cuts: Vec<_> = self.crossings(y).chain(other.crossings(y)).collect();
            cuts.sort_unstable();
            let is_deep = |&x: &i32| {
                let around = [[x, y - METRE], [x, y + METRE], [x - METRE, y], [x + METRE, y]];
                around.into_iter().all(|point| self.has(point) && other.has(point))
            };
            cuts.windows(2).map(|cut| cut[0].midpoint(cut[1])).find(is_deep).map(|x| position([x, y]))
        })
    }

    fn crossings(&self, y: i32) -> impl Iterator<Item = i32> {
        let edges = self.rings.iter().flat_map(move |ring| ring.edges_at(y));
        edges.filter(move |(_, north)| y < north[1]).map(move |(south, north)| {
            let [x0, y0, x1, y1] = [south[0], south[1], north[0], north[1]].map(i64::from);
            (x0 + (x1 - x0) * (i64::from(y) - y0) / (y1 - y0)) as i32
        })
    }
}
