//! Which identity the network vouches for (RFC 3325, TS 24.229 §5.2.6.3.1, §5.2.10.4).

use super::request::Request;
use crate::pipeline::bindings::View;
use crate::pipeline::{Binding, Context, Keys};
use crate::sip::{Address, Name, Uri};

/// RFC 3325 §9.2 allows a SIP and a tel identity.
const MOST_HINTS: usize = 2;

/// A source that is registered.
#[derive(Clone, Copy)]
pub struct Subscriber<'a> {
    /// None if several users are behind the flow and the request names none of them.
    binding: Option<&'a Binding>,
    emergency_only: bool,
}

impl<'a> Subscriber<'a> {
    pub(super) fn find(cx: &Context<'_>, request: &Request<'_>, view: &'a View) -> Option<Self> {
        // Anyone behind a shared address could name a neighbour's port in Via.
        let on_flow =
            view.on(request.home()?, cx.now).filter(|it| it.is_direct || request.borrowed.is_none());
        let first = on_flow.clone().next()?;
        // Of one user's two registrations, take the kind that suits the request.
        let best = |fits: &dyn Fn(&Binding) -> bool| {
            on_flow
                .clone()
                .filter(|binding| fits(binding))
                .max_by_key(|binding| binding.emergency == request.class.is_emergency())
        };
        let binding = if on_flow.clone().all(|binding| binding.user == first.user) {
            best(&|_| true)
        } else {
            hints(request).chain(request.headers.from.map(|from| from.uri)).find_map(|named| {
                let user = digest(&cx.shared.keys, named);
                best(&|binding| {
                    binding.user == user || binding.identities.iter().any(|own| is_same(own, named))
                })
            })
        };
        let emergency_only = binding
            .map_or_else(|| on_flow.clone().all(|binding| binding.emergency), |binding| binding.emergency);
        Some(Self { binding, emergency_only })
    }

    pub fn user(&self) -> Option<u64> {
        self.binding.map(|binding| binding.user)
    }

    pub fn is_for_emergencies_only(&self) -> bool {
        self.emergency_only
    }

    pub fn is_roamer(&self) -> bool {
        self.binding.is_some_and(|binding| binding.roamer)
    }

    /// On this flow or, as is usual, on another.
    pub fn has_emergency_registration(&self, cx: &Context<'_>) -> bool {
        self.emergency_only
            || self.user().is_some_and(|user| cx.shared.emergency_registered.get(user, cx.now).is_some())
    }

    pub fn service_route(&self) -> Option<&'a [u8]> {
        self.binding.map(|binding| &*binding.service_route).filter(|route| !route.is_empty())
    }

    /// The identity that the phone prefers if it is registered, or else its default. An emergency call gets
    /// one of the other kind too, so that the PSAP has a number to call back.
    pub(super) fn asserted(
        &self,
        request: &Request<'_>,
        both_kinds: bool,
    ) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let identities =
            || self.binding.into_iter().flat_map(|binding| &binding.identities).map(|own| &**own);
        let preferred = || hints(request).filter_map(|hint| identities().find(|own| is_same(own, hint)));
        let first = preferred().chain(identities()).next();
        let second = first.and_then(|first| {
            let other_kind = |own: &&[u8]| is_tel(own) != is_tel(first);
            let alias = || identities().filter(other_kind).find(|own| user(own).eq(user(first)));
            let for_callback = || alias().or_else(|| identities().find(other_kind)).filter(|_| both_kinds);
            preferred().find(other_kind).or_else(for_callback)
        });
        first.into_iter().chain(second)
    }
}

fn hints<'a>(request: &Request<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    request
        .message
        .list(Name::PPreferredIdentity)
        .take(MOST_HINTS)
        .filter_map(Address::parse)
        .map(|hint| hint.uri)
}

fn is_tel(uri: &[u8]) -> bool {
    Uri::scheme(uri).is_some_and(|(scheme, _)| scheme.eq_ignore_ascii_case(b"tel"))
}

/// The user or the number, without parameters; a number also without its visual separators (RFC 3966 §4).
fn user(uri: &[u8]) -> impl Iterator<Item = u8> {
    let text = Uri::parse(uri).map_or_else(|| Uri::scheme(uri).map_or(uri, |(_, rest)| rest), |uri| uri.user);
    let is_number = is_tel(uri) || text.starts_with(b"+");
    text.iter()
        .copied()
        .take_while(|byte| *byte != b';')
        .filter(move |byte| !(is_number && b"-.()".contains(byte)))
}

/// What is left of an identity when all that RFC 3261 §10.3 step 5 disregards is gone.
fn canonical(uri: &[u8]) -> impl Iterator<Item = u8> {
    let host = Uri::parse(uri).map_or(&[][..], |uri| uri.host.name);
    user(uri).chain([b'@']).chain(host.iter().map(u8::to_ascii_lowercase))
}

fn is_same(one: &[u8], other: &[u8]) -> bool {
    one == other || canonical(one).eq(canonical(other))
}

/// Names an identity, however it is written.
pub fn digest(keys: &Keys, uri: &[u8]) -> u64 {
    let (mut block, mut len, mut digest) = ([0; 64], 0, 0);
    for byte in canonical(uri) {
        if len == block.len() {
            (digest, len) = (keys.digest_in(digest, &block), 0);
        }
        block[len] = byte;
        len += 1;
    }
    keys.digest_in(digest, &block[..len])
}
