//! Where a call can go, and how a Contact of the LRF's 300 says that (TS 24.229 §5.11.3, §5.12.2).

use std::cmp::Reverse;
use std::sync::Arc;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};

use crate::config::Server;
use crate::lrf;
use crate::sip::{Address, Message, Name, Uri, Write};

/// From one answer of an LRF. The last one always stays, since it is the last routing option.
const MOST: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// An outside LRF or ECS. It may redirect, or act as a proxy.
    Lrf,
    #[default]
    Chosen,
    Default,
}

#[derive(Clone, Debug, Default)]
pub struct Destination {
    pub uri: Arc<str>,
    pub kind: Kind,
    pub max_calls: Option<u32>,
    /// It was full, and has gone to the end of the list.
    pub has_overflowed: bool,
    /// It has had the request once.
    pub is_repeat: bool,
    /// The ESQK, as the P-Asserted-Identity that takes the place of the caller's.
    pub identity: Option<String>,
    /// A further value for each of Geolocation and Call-Info.
    pub location: Option<String>,
    pub info: Option<String>,
    /// The URI of a BGCF, an MGCF or another proxy on the way.
    pub gateway: Option<Arc<str>>,
    /// Once the name of the first hop is resolved.
    pub server: Option<Server>,
}

impl Destination {
    pub fn new(uri: &Arc<str>, kind: Kind) -> Self {
        Self { uri: Arc::clone(uri), kind, ..Self::default() }
    }

    /// For its second try. There is no third.
    pub fn again(&self) -> Option<Self> {
        (!self.is_repeat).then(|| Self { is_repeat: true, ..self.clone() })
    }

    pub fn is_tel(&self) -> bool {
        self.uri.get(..4).is_some_and(|scheme| scheme.eq_ignore_ascii_case("tel:"))
    }

    /// Whether it is a telephone number, and so goes into the Request-URI.
    pub fn is_number(&self) -> bool {
        let user = || Uri::parse(self.uri.as_bytes())?.params.get("user");
        self.kind != Kind::Lrf
            && (self.is_tel() || user().is_some_and(|it| it.eq_ignore_ascii_case(b"phone")))
    }

    pub fn of_routes(routes: Vec<lrf::Route>) -> Vec<Self> {
        let destination = |route: lrf::Route| Self {
            uri: route.uri,
            max_calls: route.max_calls,
            identity: route.key.as_deref().map(bracketed),
            ..Self::default()
        };
        shortened(routes.into_iter().map(destination).collect())
    }

    pub fn refer_to(&mut self, reference: Option<&str>) {
        self.location = reference.map(bracketed);
    }

    /// The Contacts of a 3xx, by falling `q`.
    pub fn of_redirect(response: &Message<'_>) -> Vec<Self> {
        let read = |contact: Address<'_>| {
            let q = contact.params.get("q").and_then(|q| str::from_utf8(q).ok()?.parse::<f32>().ok());
            Some(((q.unwrap_or(1.0) * 1000.0) as u16, Self::of_contact(str::from_utf8(contact.uri).ok()?)?))
        };
        let mut all: Vec<_> =
            response.list(Name::Contact).filter_map(Address::parse).filter_map(read).collect();
        all.sort_by_key(|(q, _)| Reverse(*q));
        shortened(all.into_iter().map(|(_, destination)| destination).collect())
    }

    /// Only a few headers may ride in the URI, and none that would break out of its line.
    fn of_contact(text: &str) -> Option<Self> {
        let (uri, headers) = match Uri::parse(text.as_bytes()) {
            Some(uri) => text.split_at(text.len() - uri.headers.len()),
            None => text.split_at(text.find('?').unwrap_or(text.len())),
        };
        let mut destination = Self { uri: plain(uri)?.into(), ..Self::default() };
        for (name, value) in headers.split(['?', '&']).filter_map(|header| header.split_once('=')) {
            let Ok(value) = percent_decode(value.as_bytes()).decode_utf8() else { continue };
            if value.is_empty() || value.contains(char::is_control) {
                continue;
            }
            match name.to_ascii_lowercase().as_str() {
                "p-asserted-identity" => join(&mut destination.identity, &value),
                "geolocation" => join(&mut destination.location, &value),
                "call-info" => join(&mut destination.info, &value),
                "route" if destination.gateway.is_none() => {
                    let route = crate::sip::list(value.as_bytes()).next().and_then(Address::parse);
                    destination.gateway =
                        route.and_then(|it| plain(str::from_utf8(it.uri).ok()?)).map(Arc::from);
                }
                _ => {}
            }
        }
        Some(destination)
    }

    /// `place` is its own among the Contacts.
    pub fn write_contact(&self, place: usize, out: &mut Vec<u8>) {
        out.put("Contact: <").put(&*self.uri);
        let headers = [("P-Asserted-Identity=", &self.identity), ("Geolocation=", &self.location)];
        let present = headers.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        for ((name, value), separator) in present.zip(["?", "&"]) {
            out.put(separator).put(name).put(utf8_percent_encode(value, NON_ALPHANUMERIC).to_string());
        }
        out.put(format!(">;q={:.1}\r\n", 1.0 - place as f32 / 10.0));
    }
}

fn bracketed(uri: &str) -> String {
    format!("<{uri}>")
}

fn plain(uri: &str) -> Option<&str> {
    uri.bytes().all(|byte| byte.is_ascii_graphic() && !b"<>\"".contains(&byte)).then_some(uri)
}

fn join(list: &mut Option<String>, value: &str) {
    *list = Some(list.take().map_or(value.into(), |list| format!("{list}, {value}")));
}

fn shortened(mut all: Vec<Destination>) -> Vec<Destination> {
    if all.len() > MOST {
        all.drain(MOST - 1..all.len() - 1);
    }
    all
}
