//! What GTP-U and null-encrypted ESP carry.

use crate::net::ip::UDP;

pub const IP_IN_IP: u8 = 4;
pub const TCP: u8 = 6;
pub const IPV6_IN_IP: u8 = 41;
pub const ESP: u8 = 50;

/// The user's packet in a G-PDU (TS 29.281 §5), known by its header and not by its port.
pub fn gtp(datagram: &[u8]) -> Option<&[u8]> {
    const G_PDU: u8 = 255;
    const HAS_OPTIONS: u8 = 0b111;
    const HAS_EXTENSION: u8 = 0b100;
    // Version 1, and GTP rather than GTP'.
    let (&[flags @ 0x30..=0x37, G_PDU, ..], rest) = datagram.split_first_chunk::<8>()? else { return None };
    if flags & HAS_OPTIONS == 0 {
        return Some(rest);
    }
    let (&[.., mut next], mut rest) = rest.split_first_chunk::<4>()?;
    while flags & HAS_EXTENSION != 0 && next != 0 {
        let (extension, after) = rest.split_at_checked(4 * usize::from(*rest.first()?))?;
        (next, rest) = (*extension.last()?, after);
    }
    Some(rest)
}

/// The protocol and the payload of ESP that is not encrypted. Nothing says so, nor how long the integrity
/// check is, so each length is tried until the trailer makes sense (RFC 5879 §8).
pub fn null_esp(packet: &[u8]) -> Option<(u8, &[u8])> {
    const HEADER_LEN: usize = 8;
    let body = packet.get(HEADER_LEN..)?;
    [12, 16, 24, 32].into_iter().find_map(|check_len| {
        let (padded, &[pad_len, protocol]) = body[..body.len().checked_sub(check_len)?].split_last_chunk()?;
        let (payload, padding) = padded.split_at(padded.len().checked_sub(pad_len.into())?);
        let counts_up = padding.iter().copied().eq(1..=pad_len);
        (counts_up && matches!(protocol, UDP | TCP | IP_IN_IP | IPV6_IN_IP)).then_some((protocol, payload))
    })
}
