//! What the edge writes into Via, Record-Route and Path, so that it needs no state (RFC 5626 §5.2).
//!
//! A token is `~` and the base64url form of these bytes. Live calls hold them, so version 1 is fixed.
//!
//! | bytes | |
//! |---|---|
//! | 1 | version (high half), key id |
//! | 1 | node |
//! | 1 | bits 0–1 rank, 2 started by the core, 3 and 4 the two ends are IPv6 |
//! | 1 | attempt |
//! | 2 | registration |
//! | 7 or 19 | the access end: our listener (bits 0–4) with the transport (5–7), port, address |
//! | 7 or 19 | the core end, likewise |
//! | 10 | SipHash-2-4-128 of all that, the purpose and the call's digest, cut short |

use subtle::ConstantTimeEq;

use super::{Flow, Keys, Urgency};
use crate::net::{Endpoint, Ip};
use crate::sip::Write;

/// Starts every token. Few messages hold one otherwise, so triage can tell at a glance that there is none.
pub const MARK: u8 = b'~';
/// The Via parameter that holds a token.
pub const VIA_PARAM: &str = "tk";

const VERSION: u8 = 1;
const MAC_LEN: usize = 10;
const SHORTEST: usize = 6 + 2 * 7 + MAC_LEN;
const LONGEST: usize = 6 + 2 * 19 + MAC_LEN;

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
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

    pub fn write(&self, keys: &Keys, purpose: Purpose, out: &mut Vec<u8>) {
        let v6 = |flow: Flow| u8::from(!flow.remote.ip.is_v4());
        let flags =
            self.rank as u8 | u8::from(self.from_core) << 2 | v6(self.access) << 3 | v6(self.core) << 4;
        let [high, low] = self.registration.to_be_bytes();
        let mut bytes = Bytes::default();
        bytes.push([VERSION << 4 | keys.current(), self.node, flags, self.attempt, high, low]);
        for flow @ Flow { remote, .. } in [self.access, self.core] {
            bytes.push([flow.end()]);
            bytes.push(remote.port.to_be_bytes());
            match remote.ip.as_v4() {
                Some(octets) => bytes.push(octets),
                None => bytes.push(remote.ip.octets()),
            }
        }
        let mac = bytes.mac(keys, purpose).unwrap_or_default();
        bytes.push(mac);
        bytes.encode(out.put([MARK]));
    }

    /// As much of `text` as the token that it seems to start with would take.
    #[inline]
    pub fn text_at(text: &[u8]) -> Option<&[u8]> {
        let [version, _, flags] = group(text.get(1..)?.first_chunk()?)?;
        let len = SHORTEST + 12 * (flags & 0b11000).count_ones() as usize;
        text.get(..1 + len / 3 * 4).filter(|_| version >> 4 == VERSION)
    }

    /// Whether `text` starts as an emergency call's token does. Anyone can write that.
    pub fn claims_emergency(text: &[u8]) -> bool {
        let start = text.get(1..).and_then(<[u8]>::first_chunk).and_then(group);
        start.is_some_and(|[version, _, flags]| version >> 4 == VERSION && flags & 3 == Rank::Emergency as u8)
    }

    /// The token that `text` is, if one of our keys made it for this purpose.
    pub fn read(keys: &Keys, purpose: Purpose, text: &[u8]) -> Option<Self> {
        let mut bytes = Bytes::decode(text.strip_prefix(&[MARK])?)?;
        let claimed = *bytes.buffer[..bytes.len].last_chunk::<MAC_LEN>()?;
        bytes.len -= MAC_LEN;
        let words =
            |[low @ .., a, b]: [u8; MAC_LEN]| [u64::from_le_bytes(low), u16::from_le_bytes([a, b]).into()];
        let ([a, b], [c, d]) = (words(bytes.mac(keys, purpose)?), words(claimed));
        if !bool::from(((a ^ c) | (b ^ d)).ct_eq(&0)) {
            return None;
        }
        let (&[version, node, flags, attempt, high, low], mut rest) =
            bytes.buffer[..bytes.len].split_first_chunk()?;
        let mut flow = |v6: bool| {
            let (&[end, high, low], tail) = rest.split_first_chunk()?;
            let ip = if v6 { Ip::v6(*tail.first_chunk()?) } else { Ip::v4(*tail.first_chunk()?) };
            rest = &tail[if v6 { 16 } else { 4 }..];
            Flow::from_end(end, Endpoint { ip, port: u16::from_be_bytes([high, low]) })
        };
        let token = Self {
            node,
            rank: [Rank::Ordinary, Rank::Priority, Rank::Emergency, Rank::Test][usize::from(flags & 3)],
            from_core: flags & 1 << 2 != 0,
            attempt,
            registration: u16::from_be_bytes([high, low]),
            access: flow(flags & 1 << 3 != 0)?,
            core: flow(flags & 1 << 4 != 0)?,
        };
        (version >> 4 == VERSION).then_some(token)
    }
}

/// A token's bytes. There are 30, 42 or 54 of them, so base64 needs no padding.
struct Bytes {
    buffer: [u8; 64],
    len: usize,
}

impl Default for Bytes {
    fn default() -> Self {
        Self { buffer: [0; 64], len: 0 }
    }
}

const DIGITS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

impl Bytes {
    #[inline(always)]
    fn push<const N: usize>(&mut self, bytes: [u8; N]) {
        self.buffer[self.len..self.len + N].copy_from_slice(&bytes);
        self.len += N;
    }

    #[inline(always)]
    fn mac(&mut self, keys: &Keys, purpose: Purpose) -> Option<[u8; MAC_LEN]> {
        let (code, call) = match purpose {
            Purpose::Via(call) => (b'V', call),
            Purpose::RecordRoute(call) => (b'R', call),
            Purpose::Path => (b'P', 0),
        };
        let fields = self.len;
        self.push([code]);
        self.push(call.to_le_bytes());
        let mac = keys.mac(self.buffer[0] & 15, &self.buffer[..self.len]);
        self.len = fields;
        mac?.first_chunk().copied()
    }

    #[inline(always)]
    fn encode(&self, out: &mut Vec<u8>) {
        let mut text = [0; LONGEST / 3 * 4];
        for (digits, &[a, b, c]) in
            text.as_chunks_mut().0.iter_mut().zip(self.buffer[..self.len].as_chunks().0)
        {
            let digit = |shift: u32| DIGITS[u32::from_be_bytes([0, a, b, c]) as usize >> shift & 63];
            *digits = [digit(18), digit(12), digit(6), digit(0)];
        }
        out.put_start(text, self.len / 3 * 4);
    }

    #[inline(always)]
    fn decode(text: &[u8]) -> Option<Self> {
        let (groups, []) = text.as_chunks::<4>() else { return None };
        let mut bytes = Self { len: groups.len() * 3, ..Self::default() };
        for (place, digits) in
            bytes.buffer[..LONGEST].get_mut(..bytes.len)?.as_chunks_mut().0.iter_mut().zip(groups)
        {
            *place = group(digits)?;
        }
        Some(bytes)
    }
}

/// The bytes that four digits stand for.
#[inline(always)]
fn group(digits: &[u8; 4]) -> Option<[u8; 3]> {
    /// Anything that is no digit sets the high bits, wherever it stands.
    static VALUES: [i8; 256] = {
        let (mut values, mut value) = ([-1; 256], 0);
        while value < 64 {
            values[DIGITS[value] as usize] = value as i8;
            value += 1;
        }
        values
    };
    let value = |place: usize| i32::from(VALUES[usize::from(digits[place])]);
    let [high, bytes @ ..] = (value(0) << 18 | value(1) << 12 | value(2) << 6 | value(3)).to_be_bytes();
    (high == 0).then_some(bytes)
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
            (token("192.0.2.1:5062", "198.18.0.3:5080"), "~EwcGAhI0ARPGwAACAQIT2MYSAAMbzIlQdD_JHPdw");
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
