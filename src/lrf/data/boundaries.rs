//! The areas of the PSAPs, in an R-tree.

use std::collections::HashSet;

use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, RTree};

use super::{By, Mapping, Match};
use crate::location::Position;
use crate::lrf::area::{self, Area};
use crate::lrf::service;

#[derive(Default)]
pub struct Boundaries {
    pub(super) mappings: Vec<Mapping>,
    /// Each with its place in `mappings`; the smallest first, so that a place in this list is a rank.
    areas: Vec<(Area, usize)>,
    tree: RTree<GeomWithData<Rectangle<[f64; 2]>, usize>>,
}

impl Boundaries {
    pub fn new(features: Vec<(Mapping, Vec<Area>)>) -> Self {
        let (mut mappings, mut areas) = (Vec::new(), Vec::new());
        for (mapping, parts) in features {
            areas.extend(parts.into_iter().map(|area| (area, mappings.len())));
            mappings.push(mapping);
        }
        areas.sort_by(|a, b| a.0.size.total_cmp(&b.0.size));
        let leaf = |(rank, (area, _)): (usize, &(Area, _))| GeomWithData::new(area.envelope().into(), rank);
        Self { tree: RTree::bulk_load(areas.iter().enumerate().map(leaf).collect()), mappings, areas }
    }

    /// The smallest first.
    fn near(&self, envelope: AABB<[f64; 2]>) -> impl Iterator<Item = (&Area, &Mapping)> {
        let mut ranks: Vec<_> =
            self.tree.locate_in_envelope_intersecting(envelope).map(|it| it.data).collect();
        ranks.sort_unstable();
        ranks.into_iter().map(|rank| (&self.areas[rank].0, &self.mappings[self.areas[rank].1]))
    }

    pub fn at(&self, position: Position) -> impl Iterator<Item = (&Area, &Mapping)> {
        self.near(area::envelope_of(position)).filter(move |(area, _)| area.contains(position))
    }

    pub fn find(&self, position: Position, service: &str) -> impl Iterator<Item = Match<'_>> {
        self.at(position)
            .filter(move |(_, mapping)| service::distance(service, &mapping.service).is_some())
            .map(|(area, mapping)| Match { mapping, by: By::Centre(area) })
    }

    /// Those that hold any of the positions, the one with the most first.
    pub fn find_most(&self, positions: &[Position], service: &str) -> Vec<Match<'_>> {
        let mut votes: Vec<(&Mapping, usize)> = Vec::new();
        for found in positions.iter().flat_map(|position| self.find(*position, service)) {
            match votes.iter_mut().find(|(mapping, _)| std::ptr::eq(*mapping, found.mapping)) {
                Some((_, count)) => *count += 1,
                None => votes.push((found.mapping, 1)),
            }
        }
        votes.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        votes.into_iter().map(|(mapping, _)| Match { mapping, by: By::Edge }).collect()
    }

    /// Whether nothing comes before an area's mapping anywhere in it, for a service.
    pub fn is_alone(&self, area: &Area, own: &Mapping, service: &str) -> bool {
        let rank = |mapping: &Mapping| service::distance(service, &mapping.service).unwrap_or(usize::MAX);
        let mut others = self.near(area.envelope()).filter(|(_, other)| other.uri != own.uri);
        !others.any(|(part, other)| {
            (rank(other), part.size) <= (rank(own), area.size) && area.overlap(part).is_some()
        })
    }

    /// Each pair once, the winner first.
    pub fn overlaps(&self) -> impl Iterator<Item = (&Mapping, &Mapping, Position)> {
        let mut seen = HashSet::new();
        let areas = self.areas.iter().map(|(area, place)| (area, &self.mappings[*place]));
        areas
            .flat_map(|(area, own)| self.rivals(area, own).map(move |(rival, place)| (rival, own, place)))
            .filter(move |&(rival, own, _)| seen.insert((&rival.origin, &own.origin)))
    }

    /// The other PSAPs that come first for the same service somewhere in an area, each with such a place.
    fn rivals<'a>(
        &'a self,
        area: &'a Area,
        own: &'a Mapping,
    ) -> impl Iterator<Item = (&'a Mapping, Position)> {
        self.near(area.envelope())
            .take_while(move |(other, _)| !std::ptr::eq(*other, area))
            .filter(|(_, rival)| rival.service == own.service && rival.uri != own.uri)
            .filter_map(|(other, rival)| Some((rival, area.overlap(other)?)))
    }
}
