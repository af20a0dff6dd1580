//! The E-CSCF (TS 24.229 §5.11), and the LRF as a redirect server (§5.12).
//!
//! Messages and the time come in as arguments, and all else goes through a [`World`], so the rules are
//! tested in virtual time. Only `live` touches a socket or a clock.

mod calls;
mod destination;
mod edit;
mod findings;
pub mod live;
mod notifier;
mod proxy;
mod redirect;
mod relay;
mod route;
mod search;
mod stats;
#[cfg(test)]
pub mod tests;

pub use self::findings::findings;
use self::stats::{Loss, Stats};
use crate::config::{Config, Hop, Server, Site};
use crate::contain::contain;
use crate::lrf::{Answer, Query};
use crate::pipeline::{Flow, Keys};
use crate::sip::Message;
use crate::time::Time;
use crate::transaction::Wire;

/// All that is outside. No call to it waits.
trait World: Wire {
    fn is_connected(&self, flow: Flow) -> bool;

    /// None while its name is being looked up.
    fn servers(&mut self, hop: &Hop) -> Option<Vec<Server>>;

    /// Asks the built-in LRF. If it has no answer yet, that comes to [`Role::on_routes`] with this ticket.
    fn route(&mut self, ticket: u64, query: &Query<'_>) -> Option<Answer>;

    /// Lets the LRF free the keys of the other PSAPs.
    fn answered(&mut self, call_id: &[u8], psap: &str);

    /// Shows the LRF a later request of the caller's, which may have a new location.
    fn update(&mut self, call_id: &[u8], request: &Message<'_>);

    fn release(&mut self, call_id: &[u8]);
}

/// What a role has at hand during one event.
struct Cx<'a> {
    world: &'a mut dyn World,
    config: &'a Config,
    site: &'a Site,
    keys: &'a Keys,
    stats: &'a Stats,
    now: Time,
}

impl Cx<'_> {
    /// A role takes a transaction out of its table to work on it, so a panic costs that one and no other.
    fn guard(&mut self, event: impl FnOnce(&mut Self)) {
        contain(|| event(self)).unwrap_or_else(|| self.stats.lose(Loss::Panic));
    }
}

trait Role: Default {
    /// Its label in the metrics, and the name of its thread.
    const NAME: &str;

    /// Where it listens, if it is on.
    fn site(config: &Config) -> Option<&Site>;

    fn on_message(&mut self, cx: &mut Cx<'_>, source: Flow, bytes: &[u8]);

    fn on_routes(&mut self, cx: &mut Cx<'_>, ticket: u64, answer: Answer);

    /// These flows have brought an ICMP error, or their connections have failed.
    fn on_unreachable(&mut self, _: &mut Cx<'_>, _: &[Flow]) {}

    /// When `tick` is next needed.
    fn due(&self) -> Option<Time>;

    fn tick(&mut self, cx: &mut Cx<'_>);
}
