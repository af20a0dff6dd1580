//! From the core's challenge to a set of SAs (TS 33.203 §7.2).
//!
//! A REGISTER leaves no state behind. What its response will need rides in our Via, which only the core sees.

use super::agreement::Agreement;
use crate::net::Endpoint;
use crate::net::esp::Suite;
use crate::pipeline::security::mechanism::SERVER;
use crate::pipeline::security::{Inlet, Mechanism, Set, Terms, keys_in, spi_of};
use crate::pipeline::{Context, Flow, Rank, Token};
use crate::sip::{self, Message, Name, Transport, Via, Write};

/// Holds [`Terms`], as four words in hex.
const OFFER: &str = "sa-offer";
/// Holds [`Agreement::under`].
const UNDER: &str = "sa";

/// Adds to the Via that `out` ends with.
pub fn extend_via(agreement: &Agreement, out: &mut Vec<u8>) {
    out.truncate(out.len() - "\r\n".len());
    if let Some(spi) = agreement.under {
        out.put(";").put(UNDER).put("=").number(spi.into());
    }
    if let Some(Terms { phone: Mechanism { suite, client, server }, offer, owner }) = agreement.offer {
        let inlet = |Inlet { spi, port }| u64::from(spi) << 16 | u64::from(port);
        out.put(";").put(OFFER).put("=").hex((suite as u64) << 48 | inlet(client)).hex(inlet(server));
        out.hex(offer).hex(owner);
    }
    out.put("\r\n");
}

/// Our server SPI in the set that the REGISTER came under.
pub fn under(via: &Via<'_>) -> Option<u32> {
    sip::number(via.params.get(UNDER)?)
}

fn terms(via: &Via<'_>) -> Option<Terms> {
    let word = |digits: &[u8; 16]| u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
    let ([client, server, offer, owner], []) = via.params.get(OFFER)?.as_chunks() else { return None };
    let inlet = |word: u64| Inlet { spi: (word >> 16) as u32, port: word as u16 };
    let (client, server) = (word(client)?, word(server)?);
    let suite = Suite::ALL.into_iter().find(|suite| *suite as u64 == client >> 48)?;
    let phone = Mechanism { suite, client: inlet(client), server: inlet(server) };
    Some(Terms { phone, offer: word(offer)?, owner: word(owner)? })
}

/// The set that a 401 calls for, if the phone made an offer and the core has sent keys.
///
/// Every worker makes the same of it, so a repeated 401 names the same SAs, and none needs the control thread.
#[inline(never)]
pub fn set_for(cx: &Context<'_>, message: &Message<'_>, via: &Via<'_>, token: Token) -> Option<Set> {
    let (ipsec, terms) = (cx.policy.config.ipsec.as_ref()?, terms(via)?);
    let Mechanism { suite, client, server } = terms.phone;
    let mut challenges = message.all(Name::WwwAuthenticate).map(|header| header.value());
    let (challenge, keys) = challenges.find_map(|challenge| Some((challenge, keys_in(challenge, suite)?)))?;

    let random = cx.shared.keys.digest_in(cx.shared.keys.digest(via.branch), challenge) as u32;
    let is_not_the_phones = |spi: &u32| ![client.spi & !1, server.spi & !1].contains(spi);
    let spi = (spi_of(cx.shared.nodes.own, random)..).step_by(2).find(is_not_the_phones)?;

    let sets = cx.shared.associations.at(token.access, cx.now);
    let earlier = under(via).and_then(|spi| sets.with_spi(spi));
    let remote = Endpoint { port: server.port, ..token.access.remote };
    let flow =
        earlier.map_or(Flow { remote, transport: Transport::ProtectedUdp, ..token.access }, |set| set.flow);
    let is_taken = |port: &u16| {
        sets.all().any(|set| set.flow == flow && set.is_established() && set.edge.client.port == *port)
    };
    let port = match sets.with_spi(spi) {
        Some(repeated) => repeated.edge.client.port,
        None => ipsec.client_ports().min_by_key(is_taken)?,
    };
    let edge =
        Mechanism { suite, client: Inlet { spi, port }, server: Inlet { spi: spi + 1, port: ipsec.port } };
    let mut set = Set::offered(flow, terms, edge, keys, cx.now);
    (set.emergency, set.renews) = (token.rank == Rank::Emergency, earlier.is_some());
    set.born = cx.shared.associations.lease.epoch();
    Some(set)
}

/// Puts Security-Server into the response in `out`, and says where it is.
///
/// It names one mechanism only, so the phone cannot choose another than the one that has SAs.
pub fn announce(set: &Set, out: &mut Vec<u8>) -> std::ops::Range<usize> {
    let (headers, end) = (memchr::memchr(b'\n', out).map_or(0, |at| at + 1), out.len());
    set.edge.write(out.put(SERVER).put(": "));
    let len = out.put(";q=0.1\r\n").len() - end;
    out[headers..].rotate_right(len);
    headers..headers + len
}
