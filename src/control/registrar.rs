//! Keeps the table of registrations, from the core's 200 to each REGISTER (TS 24.229 §5.2.2.1).

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::associations::{self, Keeper};
use super::post::Post;
use super::stored::{self, CALLBACK};
use super::upkeep::Upkeep;
use crate::pipeline::proxy::{identity, register};
use crate::pipeline::{
    Binding, Bucket, CHALLENGE_SECONDS, Context, EMERGENCY_REGISTRATIONS, Flow, Note, Rank, Standing, Token,
    marks,
};
use crate::sip::{Address, Message, Name, Uri, Via};
use crate::store::Row;
use crate::time::Time;

/// RFC 3261 §10.2.1.1.
const DEFAULT_EXPIRY: u32 = 3600;
/// A worker searches them one by one.
const MOST_ON_A_FLOW: usize = 1024;
const MOST_IDENTITIES: usize = 16;
const LONGEST_IDENTITY: usize = 256;
const LONGEST_SERVICE_ROUTE: usize = 2048;
const REFILLED_AT_ONCE: usize = 64;

#[derive(Default)]
pub struct Registrar {
    /// Normal ones, and emergency ones.
    counts: [usize; 2],
    /// The emergency ones, by when they were last used and then by the digests of their flow and user.
    by_use: BTreeMap<(Time, u64, u64), Flow>,
    upkeep: Upkeep<Arc<Binding>>,
    /// The buckets that are yet to be stored again.
    unstored: Range<usize>,
    pub keeper: Keeper,
}

impl Registrar {
    /// `under` is an SPI of the SAs that the REGISTER came under.
    pub fn learn(&mut self, post: &Post<'_>, token: Token, under: Option<u32>, ok: &Message<'_>) {
        let cx = &post.cx;
        let Some(to) = ok.value(Name::To).and_then(Address::parse) else { return };
        let flow = match under.map(|spi| associations::establish(cx, token.access, spi)) {
            None => token.access,
            Some(None) => return,
            Some(Some((flow, is_new))) => {
                // What is left there belongs to the phone that had the address before.
                if is_new {
                    self.change(post, flow, |bucket| bucket.retain(|binding| binding.flow != flow));
                }
                flow
            }
        };
        let user = identity::digest(&cx.shared.keys, to.uri);
        let contacts = || ok.list(Name::Contact).filter_map(Address::parse);
        // A phone's two kinds of registration can differ in nothing but `sos`.
        let is_of_its_kind =
            |contact: &Address<'_>| marks::has_sos_uri(contact) == (token.rank == Rank::Emergency);
        let own = contacts()
            .filter(|contact| register::of_contact(&cx.shared.keys, contact.uri) == token.registration)
            .max_by_key(|contact| (is_of_its_kind(contact), register::expiry(ok, contact)));
        // It is an emergency registration only if the registrar agrees (TS 24.229 §5.2.10.1).
        let is_legacy = cx.policy.config.emergency.legacy_identity && marks::has_legacy_identity(ok);
        let emergency =
            token.rank == Rank::Emergency && (is_legacy || own.is_none_or(|own| marks::has_sos_uri(&own)));
        let seconds = match (token.registration, own) {
            (register::REMOVAL, _) => 0,
            (_, Some(own)) => register::expiry(ok, &own).unwrap_or(DEFAULT_EXPIRY),
            // Some registrars rewrite the Contact of a phone behind NAT, or leave it out.
            (_, None) => {
                let listed = contacts().filter_map(|contact| register::expiry(ok, &contact)).max();
                listed.or_else(|| crate::sip::number(ok.value(Name::Expires)?)).unwrap_or(DEFAULT_EXPIRY)
            }
        };
        // A phone does not end an emergency registration: it is kept for a callback (TS 24.229 §5.1.6.6).
        if emergency && seconds == 0 {
            return;
        }
        let mut binding = Binding {
            flow,
            user,
            identities: identities(ok, to.uri),
            service_route: Some(ok.list(Name::ServiceRoute).collect::<Vec<_>>().join(&b","[..]))
                .filter(|route| route.len() <= LONGEST_SERVICE_ROUTE)
                .unwrap_or_default()
                .into(),
            emergency,
            roamer: is_roamer(cx, to.uri),
            is_direct: ok
                .value(Name::Via)
                .and_then(Via::split)
                .is_some_and(|(via, _)| via.sent_by.ip() == Some(flow.remote.ip.into())),
            path_key: cx.shared.keys.current(),
            expires: cx.now + Duration::from_secs(seconds.into()),
            used: cx.now,
        };
        let has_room = emergency || self.counts[0] < cx.policy.config.sip.max_registrations;
        // Also if there is no room: the phone takes itself for registered, and will call under its SAs.
        associations::keep_until(cx, flow, binding.expires);
        self.change(post, flow, |bucket| {
            let earlier = take(bucket, flow, user, emergency);
            // Nor does a refresh take away the time that a call has added.
            if let Some(earlier) = earlier.as_ref().filter(|_| emergency) {
                binding.expires = binding.expires.max(earlier.expires);
            }
            match seconds {
                0 => {}
                _ if earlier.is_some() || has_room && bucket.len() < MOST_ON_A_FLOW => {
                    bucket.push(Arc::new(binding))
                }
                _ => post.status.registrations_refused.add(1),
            }
        });
        if seconds == 0 {
            associations::end_if_unbound(cx, flow);
        }
        self.keeper.save(post, flow);
        self.make_room(post);
    }

    /// Takes over a registration from the last run or from another node.
    pub fn restore(&mut self, post: &Post<'_>, row: &Row) {
        let Some(((flow, user, emergency), binding)) = stored::binding::read(post, row) else { return };
        let has_room = emergency || self.counts[0] < post.cx.policy.config.sip.max_registrations;
        self.edit(post, flow, |bucket| {
            let fits =
                take(bucket, flow, user, emergency).is_some() || has_room && bucket.len() < MOST_ON_A_FLOW;
            post.status.registrations_refused.add(u64::from(!fits && binding.is_some()));
            bucket.extend(binding.filter(|_| fits).map(Arc::new));
        });
        self.make_room(post);
    }

    pub fn restore_callback(post: &Post<'_>, row: &Row) {
        if let Ok(digest) = row.key.as_slice().try_into().map(u64::from_be_bytes) {
            post.cx.shared.callbacks.put(digest, 0, post.cx.now, post.seconds_until(row.expires));
        }
    }

    /// A registrar may grant emergency registrations for days, and the newest is the one that is about to call.
    fn make_room(&mut self, post: &Post<'_>) {
        if self.counts[1] > EMERGENCY_REGISTRATIONS
            && let Some((&(.., user), &flow)) = self.by_use.first_key_value()
        {
            self.change(post, flow, |bucket| drop(take(bucket, flow, user, true)));
            associations::end_if_unbound(&post.cx, flow);
            self.keeper.save(post, flow);
        }
    }

    /// Keeps whoever calls for help reachable for a callback, and forgets who can no longer be reached.
    pub fn observe(&mut self, post: &Post<'_>, note: &Note) {
        let Context { shared, policy, now, .. } = post.cx;
        let (flow, user, known) = match note {
            Note::Sent(sent) if sent.token.rank == Rank::Emergency => {
                (sent.token.access, sent.user, sent.known)
            }
            Note::Ended { token, .. } if token.rank == Rank::Emergency => (token.access, None, false),
            // A NAT may give that port to anyone, and the phone has to register anew (RFC 5626 §4.5).
            &Note::Closed(flow) => {
                return self.change(post, flow, |bucket| bucket.retain(|it| it.flow != flow || it.is_direct));
            }
            _ => return,
        };
        let flow = shared.associations.canonical(flow, now);
        let (digest, seconds) = (shared.keys.flow(flow), policy.config.emergency.callback_time);
        associations::keep_until(&post.cx, flow, now + Duration::from_secs(seconds.into()));
        self.keeper.save(post, flow);
        let await_callback = |digest: u64| {
            shared.callbacks.put(digest, 0, now, seconds);
            // Anyone can start a call from any address, but not finish one.
            if known || matches!(note, Note::Ended { .. }) {
                let expiry = post.expiry(now + Duration::from_secs(seconds.into()));
                post.shelf.put(CALLBACK, &digest.to_be_bytes(), &(), expiry);
            }
        };
        if known || !shared.callbacks.is_crowded(digest, now) || shared.callbacks.get(digest, now).is_some() {
            [digest].into_iter().chain(user).for_each(await_callback);
        }
        if shared.emergency_registered.get(digest, now).is_some() {
            self.change(post, flow, |bucket| {
                for binding in bucket.iter_mut().filter(|binding| binding.flow == flow && binding.emergency) {
                    let binding = Arc::make_mut(binding);
                    binding.expires = binding.expires.max(now + Duration::from_secs(seconds.into()));
                    binding.used = now;
                    // The callback may come to the user's normal registration, on another flow.
                    await_callback(binding.user);
                }
            });
        }
    }

    /// Edits a flow's bucket, and has the store follow.
    fn change(&mut self, post: &Post<'_>, flow: Flow, edit: impl FnOnce(&mut Bucket)) {
        self.edit(post, flow, |bucket| {
            let before = bucket.clone();
            edit(bucket);
            let mut earlier: HashMap<_, _> = before.iter().map(|binding| (name(binding), binding)).collect();
            for binding in bucket.iter() {
                if earlier.remove(&name(binding)).is_none_or(|earlier| !Arc::ptr_eq(earlier, binding)) {
                    stored::binding::save(post, binding);
                }
            }
            earlier.into_values().for_each(|binding| stored::binding::remove(post, binding));
        });
    }

    /// Edits a flow's bucket, and brings the tables that triage reads into line with it.
    fn edit(&mut self, post: &Post<'_>, flow: Flow, edit: impl FnOnce(&mut Bucket)) {
        let Context { shared, now, .. } = post.cx;
        let digest = shared.keys.flow(flow);
        let place = shared.bindings.place(digest);
        self.replace(post, place, edit);
        let view = shared.bindings.load(place);
        let seconds_left = |binding: &Binding| (binding.expires - now).as_secs() as u32;
        let [mut normal, mut emergency] = [false, true].map(|kind| {
            view.on(flow, now).filter(|binding| binding.emergency == kind).map(seconds_left).max()
        });
        if let Some(seconds) = normal.max(emergency) {
            shared.note_registered(flow.remote.ip, now, seconds);
        }
        // Pushing another phone out would cost it its identity. Workers find this one by the second table.
        let after_challenges = now + Duration::from_secs((CHALLENGE_SECONDS + 1).into());
        if shared.flows.recall(digest).is_none() && shared.flows.is_crowded(digest, after_challenges) {
            emergency = emergency.max(normal.take());
        }
        for (ledger, seconds) in [(&shared.flows, normal), (&shared.emergency_registered, emergency)] {
            match seconds {
                Some(seconds) => ledger.put(digest, Standing::Registered as u16, now, seconds),
                None => ledger.remove(digest, now),
            }
        }
        for binding in view.on(flow, now).filter(|binding| binding.emergency) {
            shared.emergency_registered.put(binding.user, 0, now, seconds_left(binding));
        }
    }

    fn replace(&mut self, post: &Post<'_>, place: usize, edit: impl FnOnce(&mut Bucket)) {
        let Context { shared, now, .. } = post.cx;
        let mut bucket = shared.bindings.load(place).all().to_vec();
        let key = |binding: &Binding| (binding.used, shared.keys.flow(binding.flow), binding.user);
        for binding in &bucket {
            self.counts[usize::from(binding.emergency)] -= 1;
            if binding.emergency {
                self.by_use.remove(&key(binding));
            }
        }
        bucket.retain(|binding| binding.expires > now);
        edit(&mut bucket);
        for binding in &bucket {
            self.counts[usize::from(binding.emergency)] += 1;
            if binding.emergency {
                self.by_use.insert(key(binding), binding.flow);
            }
        }
        self.upkeep.publish(&shared.bindings, place, bucket, now);
        post.status.registrations.iter().zip(self.counts).for_each(|(shown, count)| shown.set(count as u64));
    }

    /// Stores both tables again, a few buckets at a time, if the disk has lost changes.
    fn refill(&mut self, post: &Post<'_>) {
        let (bindings, sets) = (&post.cx.shared.bindings, &post.cx.shared.associations.buckets);
        if self.unstored.is_empty() && post.shelf.wants_refill() {
            self.unstored = 0..bindings.len().max(sets.len());
        }
        if self.unstored.is_empty() || !post.shelf.has_time() {
            return;
        }
        for place in self.unstored.by_ref().take(REFILLED_AT_ONCE) {
            let (bindings, sets) = (bindings.load(place % bindings.len()), sets.load(place % sets.len()));
            bindings.all().iter().for_each(|binding| stored::binding::save(post, binding));
            for set in sets.all() {
                set.mark_unsaved();
                stored::set::save(post, set);
            }
        }
    }

    /// Frees what has expired. Workers do not wait for this: they look at the time themselves.
    pub fn tick(&mut self, post: &Post<'_>) {
        let Context { shared, now, .. } = post.cx;
        self.refill(post);
        for place in self.upkeep.tick(shared.bindings.len(), self.counts == [0; 2], now) {
            if shared.bindings.load(place).all().iter().any(|binding| binding.expires <= now) {
                self.replace(post, place, |_| ());
            }
        }
        self.keeper.tick(post);
    }
}

fn name(binding: &Binding) -> (Flow, u64, bool) {
    (binding.flow, binding.user, binding.emergency)
}

fn take(bucket: &mut Bucket, flow: Flow, user: u64, emergency: bool) -> Option<Arc<Binding>> {
    bucket.iter().position(|other| name(other) == (flow, user, emergency)).map(|place| bucket.remove(place))
}

/// Those of P-Associated-URI (RFC 7315 §4.1). A registrar that does not know that header vouches for To.
fn identities(ok: &Message<'_>, registered: &[u8]) -> Box<[Box<[u8]>]> {
    let associated = ok.list(Name::PAssociatedUri).filter_map(Address::parse).map(|address| address.uri);
    let all = associated.chain((!ok.has(Name::PAssociatedUri)).then_some(registered));
    // They go between angle brackets in a header that the core trusts.
    let is_plain = |uri: &&[u8]| {
        uri.len() <= LONGEST_IDENTITY
            && uri.iter().all(|byte| byte.is_ascii_graphic() && !b"<>\"".contains(byte))
    };
    all.filter(is_plain).take(MOST_IDENTITIES).map(Box::from).collect()
}

fn is_roamer(cx: &Context<'_>, registered: &[u8]) -> bool {
    let home = &cx.policy.config.pcscf.home_domains;
    let is_home =
        |uri: Uri<'_>| home.iter().any(|domain| uri.host.name.eq_ignore_ascii_case(domain.as_bytes()));
    !home.is_empty() && Uri::parse(registered).is_some_and(|uri| !is_home(uri))
}
