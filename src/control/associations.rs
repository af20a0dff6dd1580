//! Keeps the table of SAs, from the core's challenges and its 200s (TS 33.203 §7.4.2a, TS 24.229 §5.2.2.2).

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::post::Post;
use super::stored;
use super::upkeep::Upkeep;
use crate::net::Ip;
use crate::pipeline::security::{LAST_WORDS, MOST_OFFERED, Set, Stage};
use crate::pipeline::{Context, Flow};
use crate::store::Row;
use crate::time::Time;

/// A worker searches them one by one.
const MOST_AT_AN_ADDRESS: usize = 64;
/// By so much SAs outlast their registration.
const GRACE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Keeper {
    /// The address and an SPI of the latest challenges' sets: normal ones, and emergency ones.
    offered: [VecDeque<(Ip, u32)>; 2],
    upkeep: Upkeep<Arc<Set>>,
}

impl Keeper {
    /// Anyone can ask for a set, so only one that nobody has used yet makes room for it.
    pub fn offer(&mut self, post: &Post<'_>, set: Set) {
        let (table, now) = (&post.cx.shared.associations, post.cx.now);
        let (ip, spi, kind) = (set.flow.remote.ip, set.edge.server.spi, usize::from(set.emergency));
        // A repeated 401 must not start the sequence numbers again.
        if table.at(set.flow, now).with_spi(spi).is_some() {
            return;
        }
        if self.offered[kind].len() == MOST_OFFERED
            && let Some((ip, spi)) = self.offered[kind].pop_front()
        {
            self.replace(post, table.place(ip), |bucket| {
                bucket.retain(|set| {
                    (set.flow.remote.ip, set.edge.server.spi) != (ip, spi) || set.stage() > Stage::Offered
                })
            });
        }
        self.offered[kind].push_back((ip, spi));
        let has_room = table.has_room(true);
        self.replace(post, table.place(ip), |bucket| {
            let here = || bucket.iter().enumerate().filter(|(_, other)| other.flow.remote.ip == ip);
            let unused = here().filter(|(_, other)| other.stage() == Stage::Offered);
            match (
                here().count() < MOST_AT_AN_ADDRESS && has_room,
                unused.min_by_key(|(_, other)| other.emergency),
            ) {
                (true, _) => {}
                (false, Some((oldest, _))) => drop(bucket.remove(oldest)),
                (false, None) => return post.status.registrations_refused.add(1),
            }
            bucket.push(Arc::new(set));
        });
    }

    /// Has the store follow the sets at a flow's address.
    pub fn save(&self, post: &Post<'_>, flow: Flow) {
        let table = &post.cx.shared.associations;
        table
            .buckets
            .load(table.place(flow.remote.ip))
            .all()
            .iter()
            .for_each(|set| stored::set::save(post, set));
    }

    pub fn restore(&mut self, post: &Post<'_>, row: &Row) {
        let Some(((flow, spi), stored)) = stored::set::read(post, row) else { return };
        let (table, now) = (&post.cx.shared.associations, post.cx.now);
        match (table.at(flow, now).with_spi(spi), stored) {
            // It stays, since it may have sent from this node's block.
            (Some(own), Some(stored)) => own.restore(stored.stage() == Stage::Old, stored.expires()),
            (Some(own), None) => own.restore(false, now),
            (None, Some(set)) if table.has_room(set.emergency) => {
                self.replace(post, table.place(flow.remote.ip), |bucket| bucket.push(Arc::new(set)))
            }
            (None, set) => post.status.registrations_refused.add(set.is_some().into()),
        }
    }

    fn replace(&mut self, post: &Post<'_>, place: usize, edit: impl FnOnce(&mut Vec<Arc<Set>>)) {
        let (table, now) = (&post.cx.shared.associations, post.cx.now);
        let mut bucket = table.buckets.load(place).all().to_vec();
        let others = table.len() - bucket.len();
        bucket.extract_if(.., |set| !set.is_live(now)).for_each(|set| stored::set::save(post, &set));
        edit(&mut bucket);
        table.set_len(others + bucket.len());
        self.upkeep.publish(&table.buckets, place, bucket, now);
    }

    /// Frees what has expired, which wipes its keys, and stores what workers have changed.
    pub fn tick(&mut self, post: &Post<'_>) {
        let (table, now) = (&post.cx.shared.associations, post.cx.now);
        for place in self.upkeep.tick(table.buckets.len(), table.len() == 0, now) {
            let sets = table.buckets.load(place);
            sets.all().iter().for_each(|set| stored::set::save(post, set));
            if sets.all().iter().any(|set| !set.is_live(now)) {
                self.replace(post, place, |_| ());
            }
        }
    }
}

/// The registrar has accepted a REGISTER that came under the set with this SPI. Gives the phone's flow, and
/// whether the phone is new to that flow.
pub fn establish(cx: &Context<'_>, access: Flow, spi: u32) -> Option<(Flow, bool)> {
    let sets = cx.shared.associations.at(access, cx.now);
    let set = sets.with_spi(spi)?;
    let is_new = !sets.vouches_for(set);
    if set.stage() == Stage::Proven {
        for earlier in sets.all().filter(|other| other.is_established() && other.is_kin_of(set)) {
            // A phone that began in the clear has lost its SAs. Otherwise it keeps those that it was using.
            if set.renews && earlier.advance(Stage::InUse, Stage::Old) {
                set.keep_until(earlier.expires());
            } else {
                earlier.end_by(cx.now);
            }
        }
        set.advance(Stage::Proven, Stage::Established);
    }
    Some((set.flow, is_new))
}

/// Has a flow's SAs outlast a registration that ends at `time`.
pub fn keep_until(cx: &Context<'_>, flow: Flow, time: Time) {
    let sets = cx.shared.associations.at(flow, cx.now);
    let is_current =
        |set: &&Set| set.flow == flow && matches!(set.stage(), Stage::Established | Stage::InUse);
    sets.all().filter(is_current).for_each(|set| set.keep_until(time + GRACE));
}

/// Ends a flow's SAs if its last registration has been removed.
pub fn end_if_unbound(cx: &Context<'_>, flow: Flow) {
    let bindings = &cx.shared.bindings;
    if bindings.load(bindings.place(cx.shared.keys.flow(flow))).on(flow, cx.now).next().is_some() {
        return;
    }
    let sets = cx.shared.associations.at(flow, cx.now);
    sets.all()
        .filter(|set| set.flow == flow && set.is_established())
        .for_each(|set| set.end_by(cx.now + LAST_WORDS));
}
