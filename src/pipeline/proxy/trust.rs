//! The headers that do not cross the border of the trust domain (RFC 3325, RFC 7315, TS 24.229 §4.4).

use crate::pipeline::marks::{is_network_provided, is_psap_callback, mentions};
use crate::pipeline::security::find_keys;
use crate::sip::{self, Header, Message, Name, Names, Splice, Write, is_token};

/// Neither taken from the access side nor shown to it.
const INTERNAL: Names = Names::of(&[
    Name::PChargingVector,
    Name::PChargingFunctionAddresses,
    Name::PServedUser,
    Name::PVisitedNetworkId,
]);
/// Not taken from the access side, wholly or in part.
const ASSERTED: Names = INTERNAL.and(Names::of(&[
    Name::PAssertedIdentity,
    Name::PAssertedService,
    Name::ResourcePriority,
    Name::Priority,
    Name::PAccessNetworkInfo,
    Name::Authorization,
]));
/// Not shown to the access side, wholly or in part.
const HIDDEN: Names = INTERNAL.and(Names::of(&[Name::PAccessNetworkInfo, Name::WwwAuthenticate]));

/// One message's way across the border.
pub struct Border {
    names: Names,
    toward_access: bool,
}

impl Border {
    /// An unregistered emergency caller `keeps_hint`: its P-Preferred-Identity is all that the PSAP gets.
    #[inline]
    pub fn new(message: &Message<'_>, from_access: bool, toward_access: bool, keeps_hint: bool) -> Self {
        let mut names = Names::default();
        if from_access {
            names = if keeps_hint { ASSERTED } else { ASSERTED.with(Name::PPreferredIdentity) };
        }
        if toward_access {
            let is_id = |word: &[u8]| word.trim_ascii().eq_ignore_ascii_case(b"id");
            let hides_identity =
                |header: Header<'_>| header.value().split(|byte| b";,".contains(byte)).any(is_id);
            names = names.and(HIDDEN);
            if message.all(Name::Privacy).any(hides_identity) {
                names = names.with(Name::PAssertedIdentity);
            }
        }
        Self { names, toward_access }
    }

    /// The headers that `filter` must see.
    pub fn names(&self) -> Names {
        self.names
    }

    #[inline]
    pub fn filter(&self, splice: &mut Splice<'_>, header: Header<'_>) {
        match header.known() {
            Name::Priority if !is_psap_callback(header.value()) => {}
            Name::PAccessNetworkInfo if !self.toward_access => {
                if is_network_provided(header.value()) {
                    retain(splice, header, |value| !is_network_provided(value));
                }
            }
            // Only a P-CSCF may say that a request was protected, and see the keys (TS 24.229 §7.2A.1, §7.2A.2).
            // Any mention counts, since a stray quote or bracket makes others split the list differently.
            Name::Authorization => {
                remove_auth_params(splice, header, |param| mentions(param, b"integrity-protected"))
            }
            Name::WwwAuthenticate => remove_auth_params(splice, header, holds_key),
            _ => _ = splice.cut(header.line()),
        }
    }
}

/// Keeps those values of a list that `keep` accepts, and the header only if there are any.
#[inline]
pub fn retain(splice: &mut Splice<'_>, header: Header<'_>, mut keep: impl FnMut(&[u8]) -> bool) {
    let out = splice.cut(header.line());
    let (start, mut kept, mut lost) = (out.len(), 0, 0);
    for value in sip::list(header.value()) {
        if keep(value) {
            if kept == 0 { out.put(header.name()).put(": ") } else { out.put(",") }.put(value);
            kept += 1;
        } else {
            lost += 1;
        }
    }
    if lost == 0 {
        out.truncate(start);
        out.put(header.line());
    } else if kept > 0 {
        out.put("\r\n");
    }
}

fn holds_key(param: &[u8]) -> bool {
    let name = &param[..param.iter().take_while(|byte| is_token(**byte)).count()];
    name.eq_ignore_ascii_case(b"ck") || name.eq_ignore_ascii_case(b"ik") || find_keys(param).next().is_some()
}

fn remove_auth_params(splice: &mut Splice<'_>, header: Header<'_>, is_secret: fn(&[u8]) -> bool) {
    let scheme_len = header.value().iter().take_while(|byte| is_token(**byte)).count();
    // Where the scheme is missing, the first word is a parameter's name.
    let (scheme, params) =
        header.value().split_at(if is_secret(&header.value()[..scheme_len]) { 0 } else { scheme_len });
    let is_kept = |param: &&[u8]| !is_secret(param);
    if !sip::list(params).all(|param| is_kept(&param)) {
        let out = splice.cut(header.value()).put(scheme);
        for (place, param) in sip::list(params).filter(is_kept).enumerate() {
            out.put(if place == 0 { " " } else { "," }).put(param);
        }
    }
}
