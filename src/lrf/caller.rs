//! What a request says of its caller.

use serde::{Deserialize, Serialize};

use crate::location::access::Access;
use crate::location::{Location, pidf};
use crate::sip::{self, Address, Message, Name};
use crate::xml::Fault;

const LONGEST_URI: usize = 512;
/// Of each header's values, and of the documents in a body.
const MOST_VALUES: usize = 8;

/// Who the caller is, and where to ask about it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Caller {
    pub callback: Option<String>,
    /// What the location server is asked for. From is never that, since anyone can write it.
    pub identity: Option<String>,
    /// A location URI that we may fetch.
    pub reference: Option<String>,
}

impl Caller {
    pub fn of(request: &Message) -> Self {
        let all_asserted = || request.list(Name::PAssertedIdentity).filter_map(uri_in);
        let asserted = all_asserted().find(|uri| uri.starts_with("tel:")).or_else(|| all_asserted().next());
        let from =
            || request.value(Name::From).and_then(uri_in).filter(|uri| !uri.contains("anonymous.invalid"));
        let imei = || {
            let instance =
                Address::parse(request.list(Name::Contact).next()?)?.params.get("+sip.instance")?;
            let urn = str::from_utf8(instance).ok()?.trim_matches(['"', '<', '>']).split(';').next()?;
            Some(urn).filter(|urn| urn.starts_with("urn:gsma:imei:") && urn.len() <= 40)
        };
        // A local number is what an E-CSCF makes up for a caller without credentials.
        let is_global = |uri: &&str| !uri.starts_with("tel:") || uri.starts_with("tel:+");
        let subscriber = asserted.filter(is_global).or_else(|| all_asserted().find(is_global));
        let (callback, identity) = (asserted.or_else(from), subscriber.or_else(imei));
        Self { callback: callback.map(Into::into), identity: identity.map(Into::into), reference: None }
    }
}

fn uri_in(value: &[u8]) -> Option<&str> {
    str::from_utf8(Address::parse(value)?.uri).ok().filter(|uri| uri.len() <= LONGEST_URI)
}

fn values<'a>(request: &Message<'a>, name: &'static str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let headers = request.headers().filter(move |header| header.name().eq_ignore_ascii_case(name.as_bytes()));
    headers.flat_map(|header| sip::list(header.value())).take(MOST_VALUES)
}

/// The URIs in Geolocation that are no `cid:`.
pub fn references<'a>(request: &Message<'a>) -> impl Iterator<Item = &'a str> + use<'a> {
    let is_cid = |uri: &str| uri.get(..4).is_some_and(|scheme| scheme.eq_ignore_ascii_case("cid:"));
    values(request, "Geolocation").filter_map(uri_in).filter(move |uri| !is_cid(uri))
}

/// RFC 6442 §4.2.
pub fn permits_routing(request: &Message) -> bool {
    request.header("Geolocation-Routing").is_some_and(|value| value.eq_ignore_ascii_case(b"yes"))
}

/// The first usable PIDF-LO that Geolocation names, or else that the body has: a slip in a `cid:` is cosmetic.
pub fn location(request: &Message) -> Option<Result<Location, Fault>> {
    let ids: Vec<_> = values(request, "Geolocation").filter_map(uri_in).collect();
    let rank = |part: &sip::Part| ids.iter().position(|id| part.has_id(id.as_bytes()));
    let mut parts: Vec<_> =
        request.parts().filter(|part| part.is(pidf::MEDIA_TYPE) || rank(part).is_some()).collect();
    parts.sort_by_key(|part| rank(part).unwrap_or(MOST_VALUES));
    let mut documents = parts.iter().take(MOST_VALUES).map(|part| pidf::parse(part.body));
    Some(documents.next()?.or_else(|why| documents.find_map(Result::ok).ok_or(why)))
}

/// What the network provided comes first (TS 23.167 H.4), and the last cell of a phone on Wi-Fi last.
pub fn accesses(request: &Message) -> impl Iterator<Item = Access> {
    let named = request.list(Name::PAccessNetworkInfo).take(MOST_VALUES);
    let mut accesses: Vec<_> = named.filter_map(Access::parse).collect();
    accesses.sort_by_key(|(_, provided)| !provided);
    accesses.extend(values(request, "Cellular-Network-Info").filter_map(Access::parse));
    accesses.into_iter().map(|(access, _)| access)
}
