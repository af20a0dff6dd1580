//! A registration, under its flow and its user.

use serde::{Deserialize, Serialize};

use super::{bytes, key, parse_key, text};
use crate::control::post::Post;
use crate::pipeline::{Binding, Flow};
use crate::store::{Kind, Row};

/// Normal ones, and emergency ones.
pub const KINDS: [Kind; 2] = ["registration/1", "emergency-registration/1"];

#[derive(Serialize, Deserialize)]
struct Stored {
    identities: Vec<String>,
    service_route: String,
    roamer: bool,
    is_direct: bool,
    path_key: u8,
    used: u64,
}

/// A NAT may give a connection's port to anyone once the node is gone.
fn outlasts_its_node(binding: &Binding) -> bool {
    binding.is_direct || !binding.flow.transport.is_stream()
}

pub fn save(post: &Post<'_>, binding: &Binding) {
    let Binding { flow, user, emergency, roamer, is_direct, path_key, .. } = *binding;
    if outlasts_its_node(binding) {
        let identities = binding.identities.iter().map(|identity| text(identity)).collect();
        let (service_route, used) = (text(&binding.service_route), post.millis(binding.used));
        let stored = Stored { identities, service_route, roamer, is_direct, path_key, used };
        post.shelf.put(
            KINDS[usize::from(emergency)],
            &key(flow, user),
            &stored,
            post.expiry(binding.expires),
        );
    }
}

pub fn remove(post: &Post<'_>, binding: &Binding) {
    if outlasts_its_node(binding) {
        let (kind, key) = (KINDS[usize::from(binding.emergency)], key(binding.flow, binding.user));
        post.shelf.remove(kind, &key, post.expiry(binding.expires));
    }
}

/// The flow, the user and whether it is for emergencies; and the binding, unless it has ended.
pub fn read(post: &Post<'_>, row: &Row) -> Option<((Flow, u64, bool), Option<Binding>)> {
    let ((flow, user), emergency) = (parse_key(post, &row.key)?, row.kind == KINDS[1]);
    let binding =
        row.read().map(|Stored { identities, service_route, roamer, is_direct, path_key, used }| Binding {
            flow,
            user,
            identities: identities.iter().map(|identity| bytes(identity).into()).collect(),
            service_route: bytes(&service_route).into(),
            emergency,
            roamer,
            is_direct,
            path_key,
            expires: post.time(row.expires.saturating_mul(1000)),
            used: post.time(used),
        });
    Some(((flow, user, emergency), binding.filter(|binding| binding.expires > post.cx.now)))
}
