//! The listeners at the pipeline's tap: a capture for whoever asks, and the mirror.

pub mod capture;
pub mod mirror;

use std::time::Duration;

use crate::net::Endpoint;
use crate::pipeline::Shared;
use crate::pipeline::tap::{Sighting, Way};
use crate::sip::{Name, Parser, StartLine};
use crate::time::{Clock, Monotonic, time_of_day};

/// Workers wake nobody, so a listener looks this often.
const LOOK_EVERY: Duration = Duration::from_millis(5);

/// A copy, in the terms of the world outside.
struct Packet<'a> {
    /// Since 1970.
    time: Duration,
    source: Endpoint,
    destination: Endpoint,
    way: Way,
    payload: &'a [u8],
}

/// The time of day at which the edge's clock started. It moves when the time of day is set.
fn origin(clock: Monotonic) -> Duration {
    time_of_day().saturating_sub(Duration::from_nanos(clock.now().nanos()))
}

impl<'a> Packet<'a> {
    fn new(shared: &Shared, origin: Duration, sighting: Sighting, payload: &'a [u8]) -> Option<Self> {
        let Sighting { at, flow, way } = sighting;
        let local = shared.policy().address(flow)?;
        let (source, destination) = match way {
            Way::In { .. } => (flow.remote, local),
            Way::Out(_) => (local, flow.remote),
        };
        Some(Self { time: origin + Duration::from_nanos(at.nanos()), source, destination, way, payload })
    }

    /// Our own OPTIONS and their answers travel with an emergency's rank, but belong to no call.
    fn is_probe(&self, parser: &mut Parser) -> bool {
        parser.parse(self.payload).is_ok_and(|message| {
            matches!(message.start_line(), StartLine::Request { .. }) == matches!(self.way, Way::Out(_))
                && message.value(Name::CSeq).is_some_and(|cseq| cseq.ends_with(b"OPTIONS"))
                && message.list(Name::Via).nth(1).is_none()
        })
    }
}
