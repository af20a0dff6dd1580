//! What LoST servers have said (RFC 5222 §5). An expired mapping is kept, for when no server answers.

use std::collections::VecDeque;

use super::area::Area;
use super::protocol::lost::Found;
use crate::location::Location;

const MOST_MAPPINGS: usize = 1024;
const MOST_CORNERS: usize = 1 << 20;

/// The newest first.
#[derive(Default)]
pub struct Cache(VecDeque<Entry>);

struct Entry {
    service: String,
    /// What was asked. The answer holds for that even if it came without a boundary.
    location: Location,
    found: Found,
}

impl Cache {
    pub fn keep(&mut self, service: &str, location: &Location, found: Found) {
        let has_boundary = !found.areas.is_empty() || !found.civic.is_empty();
        self.0.retain(|old| {
            let is_outdated = old.found.id == found.id && (has_boundary || old.found.uris != found.uris);
            old.service != service || !is_outdated && old.location != *location
        });
        if found.expires.is_some() {
            self.0.push_front(Entry { service: service.into(), location: location.clone(), found });
        }
        let mut corners = 0;
        let fitting = self.0.iter().take(MOST_MAPPINGS).take_while(|entry| {
            corners += entry.found.areas.iter().map(Area::corners).sum::<usize>();
            corners <= MOST_CORNERS
        });
        self.0.truncate(fitting.count());
    }

    /// The URIs, and whether they are still fresh.
    pub fn get(&self, service: &str, location: &Location, now: u64) -> Option<(Vec<String>, bool)> {
        let centre = location.shape.as_ref().map(|shape| shape.centre());
        let holds = |Entry { found, .. }: &Entry| match (centre, &location.civic) {
            (Some(centre), _) => found.areas.iter().any(|area| area.contains(centre)),
            (None, address) => address.iter().any(|it| found.civic.iter().any(|area| area.contains(it))),
        };
        let entry =
            self.0.iter().find(|it| it.service == service && (it.location == *location || holds(it)))?;
        Some((entry.found.uris.clone(), entry.found.expires > Some(now)))
    }
}
