//! Each node's epoch, under its number.
//!
//! Heartbeats carry it too. This is for a node that starts while those with a higher epoch are dead.

use crate::control::post::Post;
use crate::store::{Kind, Row};

pub const KIND: Kind = "epoch/1";

/// `saved` is what the store has.
pub fn save(post: &Post<'_>, saved: &mut u32) {
    let (nodes, epoch) = (&post.cx.shared.nodes, post.cx.shared.associations.lease.epoch());
    if nodes.rings.is_some() && std::mem::replace(saved, epoch) != epoch {
        post.shelf.put(KIND, &[nodes.own], &epoch, post.expiry(post.cx.now + super::FURTHEST));
    }
}

pub fn restore(post: &Post<'_>, row: &Row) {
    let (nodes, lease) = (&post.cx.shared.nodes, &post.cx.shared.associations.lease);
    if let Some(epoch) = row.read::<u32>().filter(|_| nodes.rings.is_some()) {
        // Living nodes share an epoch. A dead one's blocks have to be left behind.
        let is_dead = !row.key.first().is_some_and(|node| nodes.is_living(*node));
        lease.ask_for(epoch.saturating_add(u32::from(is_dead && !nodes.is_serving())));
    }
}
