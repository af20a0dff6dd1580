//! What the network says in XML: a 380's advice (TS 24.229 §7.6), and a PSAP's control block (RFC 8147 §9.1).

use super::agent::shown;
use crate::sip::{Address, Message, Name};
use crate::xml::Element;

pub const ADVICE: &str = "application/3gpp-ims+xml";
pub const CONTROL: &str = "application/EmergencyCallData.Control+xml";

/// An alternative service of the type `emergency`.
pub struct Advice {
    pub reason: String,
    pub asks_to_register: bool,
    pub invites_anonymous_call: bool,
    /// The URIs of Contact and P-Asserted-Identity, or nothing.
    pub contact: Vec<u8>,
    pub sender: Vec<u8>,
}

impl Advice {
    pub fn of(response: &Message<'_>) -> Option<Self> {
        let root = document(response, ADVICE)?;
        let service = root.child("", "alternative-service")?;
        // Release 7 has an element where later ones have text.
        let says =
            |name, word| service.all("", name).any(|it| it.text() == word || it.child("", word).is_some());
        let uri = |name| response.list(name).next().and_then(Address::parse).map(|it| it.uri.into());
        says("type", "emergency").then(|| Self {
            reason: shown(service.child("", "reason").map_or("", Element::text)),
            asks_to_register: says("action", "emergency-registration"),
            invites_anonymous_call: says("action", "anonymous-emergencycall"),
            contact: uri(Name::Contact).unwrap_or_default(),
            sender: uri(Name::PAssertedIdentity).unwrap_or_default(),
        })
    }
}

pub fn acknowledges_msd(response: &Message<'_>, content_id: &str) -> bool {
    let is_ours = |ack: &Element| {
        ack.attribute("ref") == Some(content_id) && matches!(ack.attribute("received"), Some("true" | "1"))
    };
    document(response, CONTROL).is_some_and(|control| control.all("", "ack").any(is_ours))
}

pub fn asks_for_msd(info: &Message<'_>) -> bool {
    let asks = |request: &Element| {
        request.attribute("action") == Some("send-data") && request.attribute("datatype") == Some("eCall.MSD")
    };
    document(info, CONTROL).is_some_and(|control| control.all("", "request").any(asks))
}

fn document(message: &Message<'_>, media_type: &str) -> Option<Element> {
    Element::parse(message.parts().find(|part| part.is(media_type))?.body).ok()
}
