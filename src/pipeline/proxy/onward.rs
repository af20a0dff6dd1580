//! What is left of a request's route once the edge has taken itself out (RFC 3261 §16.4, §16.6 step 6).

use super::request::Request;
use super::route::{RequestUri, Route, Routes};
use crate::pipeline::marks::{self, Place};
use crate::pipeline::{Context, Token};
use crate::sip::{Address, Name, Uri};

/// Enough for both of a double Record-Route, and a spiral or two.
const MOST_OWN_ROUTES: usize = 4;

/// The route set after our own entries.
pub struct Onward<'a> {
    pub uri: &'a [u8],
    routes: Routes<'a>,
    /// The URI that names the next hop.
    next: &'a [u8],
}

impl<'a> Onward<'a> {
    #[inline]
    pub fn of(cx: &Context<'_>, request: &Request<'a>, own_token: Option<(&[u8], Place)>) -> Self {
        let values = || request.message.list(Name::Route).map(Address::parse);
        let mut uri = request.uri;
        if !request.message.has(Name::Route) {
            return Self { uri, routes: Routes::Trim { front: 0, last: false, append: None }, next: uri };
        }
        let last = matches!(own_token, Some((_, Place::RequestUri)));
        if last {
            uri = values().last().flatten().map_or(uri, |route| route.uri);
        }
        let is_ours = |route: &Option<Address<'_>>| {
            let by_token = |uri| own_token.is_some_and(|(text, _)| marks::token_text(uri) == Some(text));
            route.is_some_and(|route| {
                by_token(route.uri) || Uri::parse(route.uri).is_some_and(|uri| cx.policy.is_ours(&uri))
            })
        };
        let left = if last { values().count() - 1 } else { usize::MAX };
        let front = values().take(left.min(MOST_OWN_ROUTES)).take_while(is_ours).count();
        match values().take(left).nth(front).flatten() {
            // Some phones put `lr` outside the brackets.
            Some(next)
                if !next.params.has("lr")
                    && Uri::parse(next.uri).is_some_and(|uri| !uri.params.has("lr")) =>
            {
                Self {
                    uri: next.uri,
                    routes: Routes::Trim { front: front + 1, last, append: Some(uri) },
                    next: next.uri,
                }
            }
            next => Self {
                uri,
                routes: Routes::Trim { front, last, append: None },
                next: next.map_or(uri, |next| next.uri),
            },
        }
    }

    pub fn next(&self) -> Option<Uri<'a>> {
        Uri::parse(self.next)
    }

    pub fn route(&self, token: Token) -> Route<'a> {
        Route {
            token,
            uri: RequestUri::Text(self.uri),
            routes: self.routes,
            in_dialog: false,
            subscriber: None,
        }
    }
}
