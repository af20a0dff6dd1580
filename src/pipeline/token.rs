//! What the edge writes into Via, Record-Route and Path, so that it needs no state (RFC 5626 §5.2).
//!
//! A token is `~`, the base64url form of these bytes, and a MAC. Live calls hold them, so version 1 is fixed.
//!
//! | bytes | |
//! |---|---|
//! | 1 | version (high half), key id |
//! | 1 | node |
//! | 1 | bits 0–1 rank, 2 started by the core, 3 and 4 the two ends are IPv6 |
//! | 1 | attempt |
//! | 2 | registration |
//! | 1 | purpose: `V`, `R` or `P` |
//! | 7 or 19 | the access end: our listener (bits 0–4) with the transport (5–7), port, address |
//! | 7 or 19 | the core end, likewise |
//!
//! The MAC is SipHash-2-4 of the call's digest and the base64url text, in 16 hex digits. So a forgery is never
//! decoded.

use base64_simd::{AsOut, URL_SAFE_NO_PAD as BASE64};

use super::{Flow, Keys, Urgency};
use crate::net::{Endpoint, Ip};
use crate::sip::{Write, hex};

/// Starts every token. Few messages hold one otherwise, so triage can tell at a glance that there is none.
pub const MARK: u8 = b'~';
/// The Via parameter that holds a token.
pub const VIA_PARAM: &str = "tk";

const VERSION: u8 = 1;
const MAC_DIGITS: usize = 16;
/// With two IPv4 ends, and with two IPv6 ends. Base64 needs no padding for any mix.
const FEWEST_BYTES: usize = 7 + 2 * 7;
const MOST_BYTES: usize = 7 + 2 * 19;

/// What a call is owed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rank {
    Ordinary = 0,
    Priority = 1,
    Emergency = 2,
    /// A test call that is routed as an emergency and served as an ordinary one.
    Test = 3,
}

/// Where a token stands, and so what it may be used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Responses with the Call-ID that has this digest.
    Via(u64),
    /// In-dialog requests with the Call-ID that has this digest.
    RecordRoute(u64),
    /// Requests from the core to a registered flow.
    Path,
}

impl Purpose {
    /// Its letter, and the call's digest.
    #[inline]
    fn parts(self) -> (u8, u64) {
        match self {
            Self::Via(call) => (b'V', call),
            Self::RecordRoute(call) => (b'R', call),
            Self::Path => (b'P', 0),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    /// In Via, the node that sent the request. Elsewhere, the one that has the call or the access end.
    pub node: u8,
    pub rank: Rank,
    /// The request that earned it went toward the access end.
    pub from_core: bool,
    /// How many E-CSCFs were tried before this one.
    pub attempt: u8,
    /// In a REGISTER's Via: what it asks for.
    pub registration: u16,
    pub access: Flow,
    pub core: Flow,
}

impl Token {
    /// The token of a flow's Path. It depends on nothing else, so a 380 can repeat it without a look-up.
    pub fn path(node: u8, access: Flow) -> Self {
        Self {
            node,
            rank: Rank::Ordinary,
            from_core: false,
            attempt: 0,
            registration: 0,
            access,
            core: Flow::default(),
        }
    }

    pub fn urgency(&self) -> Urgency {
        if self.rank == Rank::Emergency { Urgency::Emergency } else { Urgency::Ordinary }
    }

    #[inline]
    pub fn write(&self, keys: &Keys, purpose: Purpose, out: &mut Vec<u8>) {
        self.write_with((keys, keys.current()), purpose, out);
    }

    pub fn write_with(&self, (keys, id): (&Keys, u8), purpose: Purpose, out: &mut Vec<u8>) {
        let v6 = |flow: Flow| u8::from(!flow.remote.ip.is_v4());
        let flags =
            self.rank as u8 | u8::from(self.from_core) << 2 | v6(self.access) << 3 | v6(self.core) << 4;
        let [high, low] = self.registration.to_be_bytes();
        let (letter, call) = purpose.parts();
        let (mut bytes, mut len) = ([0; MOST_BYTES], 0);
        let mut push = |part: &[u8]| {
            bytes[len..len + part.len()].copy_from_slice(part);
            len += part.len();
        };
        push(&[VERSION << 4 | id, self.node, flags, self.attempt, high, low, letter]);
        for flow @ Flow { remote, .. } in [self.access, self.core] {
            let [high, low] = remote.port.to_be_bytes();
            push(&[flow.end(), high, low]);
            match remote.ip.as_v4() {
                Some(octets) => push(&octets),
                None => push(&remote.ip.octets()),
            }
        }
        let mut room = [0; MOST_BYTES / 3 * 4];
        let digits = BASE64.encode(&bytes[..len], room[..].as_out());
        let (len, mac) = (digits.len(), keys.mac(id, call, digits).unwrap_or_default());
        out.put([MARK]).put_start(room, len).hex(mac);
    }

    /// As much of `text` as the token that it seems to start with would take.
    #[inline(always)]
    pub fn text_at(text: &[u8]) -> Option<&[u8]> {
        let flags = usize::from(flags(text)?);
        let bytes = FEWEST_BYTES + 12 * ((flags >> 3 & 1) + (flags >> 4 & 1));
        text.get(..1 + bytes / 3 * 4 + MAC_DIGITS)
    }

    /// The rank of the token that `text` seems to start with. Anyone can write that.
    #[inline]
    pub fn claimed_rank(text: &[u8]) -> Option<Rank> {
        flags(text).map(rank)
    }

    /// Whether `text` says that it is for this purpose. Anyone can write that too.
    #[inline(always)]
    pub fn claims(purpose: Purpose, text: &[u8]) -> bool {
        matches!(text.get(9..), Some(&[high, low, ..]) if sextet(high) << 2 | sextet(low) >> 4 == purpose.parts().0)
    }

    /// The token that `text` is, if one of our keys made it for this purpose.
    #[inline]
    pub fn read(keys: &Keys, purpose: Purpose, text: &[u8]) -> Option<Self> {
        let (digits, claimed) = text.strip_prefix(&[MARK])?.split_last_chunk::<MAC_DIGITS>()?;
        let (&[first, second], (letter, call)) = (digits.first_chunk()?, purpose.parts());
        let mac = hex(keys.mac((sextet(first) << 2 | sextet(second) >> 4) & 15, call, digits)?);
        // As numbers, they take the same time to compare wherever they differ.
        if u128::from_ne_bytes(mac) != u128::from_ne_bytes(*claimed) {
            return None;
        }
        Self::decode(digits, letter)
    }

    fn decode(digits: &[u8], wanted: u8) -> Option<Self> {
        let mut room = [0; MOST_BYTES];
        let bytes = BASE64.decode(&digits[..digits.len().min(MOST_BYTES / 3 * 4)], room[..].as_out());
        let (&[version, node, flags, attempt, high, low, letter], mut rest) =
            bytes.ok()?.split_first_chunk()?;
        let mut flow = |v6: bool| {
            let (&[end, high, low], tail) = rest.split_first_chunk()?;
            let ip = if v6 { Ip::v6(*tail.first_chunk()?) } else { Ip::v4(*tail.first_chunk()?) };
            rest = &tail[if v6 { 16 } else { 4 }..];
            Flow::from_end(end, Endpoint { ip, port: u16::from_be_bytes([high, low]) })
        };
        let token = Self {
            node,
            rank: rank(flags),
            from_core: flags & 1 << 2 != 0,
            attempt,
            registration: u16::from_be_bytes([high, low]),
            access: flow(flags & 1 << 3 != 0)?,
            core: flow(flags & 1 << 4 != 0)?,
        };
        (version >> 4 == VERSION && letter == wanted).then_some(token)
    }
}

/// The flags fill the fourth digit, and the version starts the first.
#[inline(always)]
fn flags(text: &[u8]) -> Option<u8> {
    let &[_, first, _, _, fourth] = text.first_chunk()?;
    Some(sextet(fourth)).filter(|flags| sextet(first) >> 2 == VERSION && *flags < 32)
}

#[inline(always)]
fn rank(flags: u8) -> Rank {
    [Rank::Ordinary, Rank::Priority, Rank::Emergency, Rank::Test][usize::from(flags & 3)]
}

/// What a digit stands for, or 255 if it is none.
#[inline(always)]
fn sextet(digit: u8) -> u8 {
    static VALUES: [u8; 256] = {
        let digits = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
        let (mut values, mut value) = ([u8::MAX; 256], 0);
        while value < digits.len() {
            values[digits[value] as usize] = value as u8;
            value += 1;
        }
        values
    };
    VALUES[usize::from(digit)]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys() -> Keys {
        Keys::new([1; 16], (3, [2; 16]), &[])
    }

    fn token(access: &str, core: &str) -> Token {
        let flow =
            |listener, text: &str| Flow::udp(listener, text.parse::<std::net::SocketAddr>().unwrap().into());
        let (access, core) = (flow(1, access), flow(2, core));
        Token {
            node: 7,
            rank: Rank::Emergency,
            from_core: true,
            attempt: 2,
            registration: 0x1234,
            access,
            core,
        }
    }

    fn written(token: Token) -> Vec<u8> {
        let mut text = Vec::new();
        token.write(&keys(), Purpose::Via(9), &mut text);
        text
    }

    #[test]
    fn version_1_stays_readable() {
        let (token, text) =
            (token("192.0.2.1:5062", "198.18.0.3:5080"), "~EwcGAhI0VgETxsAAAgECE9jGEgAD5cd3bb87512e9be8");
        assert_eq!(String::from_utf8(written(token)).unwrap(), text);
        assert_eq!(Token::read(&keys(), Purpose::Via(9), text.as_bytes()), Some(token));
    }

    #[test]
    fn every_mix_of_families_comes_back() {
        for access in ["192.0.2.1:1", "[2001:db8::1]:1"] {
            for core in ["198.18.0.3:65535", "[2001:db8::2]:65535"] {
                let token = token(access, core);
                assert_eq!(Token::read(&keys(), Purpose::Via(9), &written(token)), Some(token));
            }
        }
    }

    #[test]
    fn every_transport_comes_back_beside_the_last_listener() {
        for transport in crate::sip::Transport::ALL {
            let mut token = token("192.0.2.1:5062", "198.18.0.3:5080");
            (token.access.listener, token.access.transport) = (31, transport);
            assert_eq!(Token::read(&keys(), Purpose::Via(9), &written(token)), Some(token));
        }
    }

    #[test]
    fn no_change_goes_unnoticed() {
        let text = written(token("192.0.2.1:5062", "198.18.0.3:5080"));
        for at in 0..text.len() {
            assert_eq!(Token::read(&keys(), Purpose::Via(9), &text[..at]), None);
            for byte in (0..=u8::MAX).filter(|byte| *byte != text[at]) {
                let mut forged = text.clone();
                forged[at] = byte;
                assert_eq!(Token::read(&keys(), Purpose::Via(9), &forged), None);
            }
        }
        for purpose in [Purpose::Via(8), Purpose::RecordRoute(9), Purpose::Path] {
            assert_eq!(Token::read(&keys(), purpose, &text), None);
        }
    }

    #[test]
    fn an_earlier_key_is_accepted_while_it_is_kept() {
        let text = written(token("192.0.2.1:5062", "198.18.0.3:5080"));
        let read = |earlier| Token::read(&Keys::new([1; 16], (4, [5; 16]), earlier), Purpose::Via(9), &text);
        assert!(read(&[(3, [2; 16])]).is_some());
        assert!(read(&[]).is_none());
    }
}
