//! What a REGISTER asks for, in the two bytes that its token has for it.
//!
//! The 200 lists every contact of the user, on any device. These bytes say which one is this flow's.

use super::request::Request;
use super::{hop, identity};
use crate::pipeline::{Context, Keys};
use crate::sip::{self, Address, Message, Name, Uri, Write, number};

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

/// TS 24.229 §5.2.2.1. A registrar may refuse a Path that the phone has not said it supports (RFC 3327 §5.3),
/// but the phone has nothing to do for it and cannot be called behind NAT without it.
pub(super) fn write_path(cx: &Context<'_>, request: &Request<'_>, out: &mut Vec<u8>) {
    hop::path_uri(cx, request.reply_to, cx.shared.keys.current(), out.put("Path: "));
    out.put("\r\nRequire: path\r\n");
    let mut supported = request.message.header("Supported").into_iter().flat_map(sip::list);
    if !supported.any(|option| option.eq_ignore_ascii_case(b"path")) {
        out.put("Supported: path\r\n");
    }
}

pub fn of_contact(keys: &Keys, uri: &[u8]) -> u16 {
    let port = Uri::parse(uri).and_then(|uri| uri.host.port).unwrap_or(0);
    (identity::digest(keys, uri) as u16 ^ port).max(REMOVAL + 1)
}

/// In seconds (RFC 3261 §10.2.1.1).
pub fn expiry(message: &Message<'_>, contact: &Address<'_>) -> Option<u32> {
    contact.params.get("expires").or_else(|| message.value(Name::Expires)).and_then(number)
}
