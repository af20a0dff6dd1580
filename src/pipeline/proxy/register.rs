//! What a REGISTER asks for, in the two bytes that its token has for it.
//!
//! The 200 lists every contact of the user, on any device. These bytes say which one is this flow's.

use super::identity;
use super::request::Request;
use crate::pipeline::{Context, Keys};
use crate::sip::{Address, Message, Name, Uri, number};

/// It changes nothing, or is no REGISTER.
pub const QUERY: u16 = 0;
pub const REMOVAL: u16 = 1;

pub(super) fn intent(cx: &Context<'_>, request: &Request<'_>) -> u16 {
    // Anyone behind a shared address could name a neighbour's port in Via.
    if request.reply_to != request.source || !request.message.has(Name::Contact) {
        return QUERY;
    }
    let mut contacts = request.message.list(Name::Contact).filter_map(Address::parse);
    let wanted = contacts.find(|contact| expiry(request.message, contact) != Some(0));
    wanted.map_or(REMOVAL, |contact| of_contact(&cx.shared.keys, contact.uri))
}

pub fn of_contact(keys: &Keys, uri: &[u8]) -> u16 {
    let port = Uri::parse(uri).and_then(|uri| uri.host.port).unwrap_or(0);
    (identity::digest(keys, uri) as u16 ^ port).max(REMOVAL + 1)
}

/// In seconds (RFC 3261 §10.2.1.1).
pub fn expiry(message: &Message<'_>, contact: &Address<'_>) -> Option<u32> {
    contact.params.get("expires").or_else(|| message.value(Name::Expires)).and_then(number)
}
