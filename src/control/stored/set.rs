//! A set of SAs that the registrar has accepted, under its flow and our server SPI.

use serde::{Deserialize, Serialize};

use super::{key, parse_key};
use crate::control::post::Post;
use crate::net::esp::{Keys, Suite};
use crate::pipeline::Flow;
use crate::pipeline::security::{Inlet, Mechanism, Role, Set, Stage, Terms};
use crate::store::{Kind, Row};

pub const KIND: Kind = "sa/1";
const ROLES: [Role; 2] = [Role::Client, Role::Server];

#[derive(Serialize, Deserialize)]
struct Stored {
    alg: String,
    ealg: String,
    /// The SPI and the port, of the client and then of the server.
    phone: [(u32, u16); 2],
    edge: [(u32, u16); 2],
    offer: u64,
    owner: u64,
    keys: [[u8; 16]; 2],
    emergency: bool,
    is_old: bool,
    born: u32,
    /// The highest sequence numbers that had come.
    received: [u32; 2],
}

/// Brings the store into line with a set, if that has changed.
pub fn save(post: &Post<'_>, set: &Set) {
    let Some(stored_until) = set.mark_saved() else { return };
    let key = key(set.flow, set.edge.server.spi.into());
    if !set.is_live(post.cx.now) {
        return post.shelf.remove(KIND, &key, post.expiry(stored_until));
    }
    let inlets = |end: Mechanism| [end.client, end.server].map(|inlet| (inlet.spi, inlet.port));
    let (alg, ealg) = set.edge.suite.names();
    let stored = Stored {
        alg: alg.into(),
        ealg: ealg.into(),
        phone: inlets(set.terms.phone),
        edge: inlets(set.edge),
        offer: set.terms.offer,
        owner: set.terms.owner,
        keys: set.keys.export(),
        emergency: set.emergency,
        is_old: set.stage() == Stage::Old,
        born: set.born,
        received: ROLES.map(|role| set.window(role).highest()),
    };
    post.shelf.put(KIND, &key, &stored, post.expiry(set.expires()));
}

/// The flow and our server SPI; and the set, unless it has ended or could not be sent under.
pub fn read(post: &Post<'_>, row: &Row) -> Option<((Flow, u32), Option<Set>)> {
    let (flow, spi) = parse_key(post, &row.key).filter(|_| post.cx.policy.config.ipsec.is_some())?;
    let set = row.read().and_then(|stored: Stored| {
        if !post.cx.shared.associations.lease.covers(stored.born) {
            // A later run must not take it for covered.
            post.shelf.remove(KIND, &row.key, row.expires);
            return None;
        }
        let suite = Suite::ALL.into_iter().find(|suite| suite.names() == (&stored.alg, &stored.ealg))?;
        let end = |inlets: [(u32, u16); 2]| {
            let [client, server] = inlets.map(|(spi, port)| Inlet { spi, port });
            Mechanism { suite, client, server }
        };
        let terms = Terms { phone: end(stored.phone), offer: stored.offer, owner: stored.owner };
        let mut set =
            Set::offered(flow, terms, end(stored.edge), Keys::import(suite, &stored.keys), post.cx.now);
        (set.emergency, set.born) = (stored.emergency, stored.born);
        ROLES
            .into_iter()
            .zip(stored.received)
            .for_each(|(role, highest)| set.window(role).close_up_to(highest));
        set.restore(stored.is_old, post.time(row.expires.saturating_mul(1000)));
        Some(set)
    });
    Some(((flow, u32::try_from(spi).ok()?), set.filter(|set| set.is_live(post.cx.now))))
}
