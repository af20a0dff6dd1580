//! From a captured frame to its IP packet.

use pcap_file::DataLink;

use crate::net::ethernet::{CUSTOMER_TAG, IPV4, IPV6, OLD_SERVICE_TAG, SERVICE_TAG};

const PPPOE_SESSION: u16 = 0x8864;
const PPPOE_HEADER_LEN: usize = 6;
const PPP_IPV4: u8 = 0x21;
const PPP_IPV6: u8 = 0x57;

pub type Reader = fn(&[u8]) -> Option<&[u8]>;

/// The function that finds the IP packet in a frame of this link type.
pub fn reader(link: DataLink) -> Option<Reader> {
    Some(match link {
        DataLink::ETHERNET => |frame| typed::<12, 14>(frame),
        DataLink::LINUX_SLL => |frame| typed::<14, 16>(frame),
        DataLink::LINUX_SLL2 => |frame| typed::<0, 20>(frame),
        DataLink::NULL | DataLink::LOOP => |frame| frame.get(size_of::<u32>()..),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => |frame| Some(frame),
        // Some writers put their system's own number for raw IP into the file.
        DataLink::Unknown(12 | 14) => |frame| Some(frame),
        _ => return None,
    })
}

/// Reads past a header that has an EtherType, and past any tags.
fn typed<const TYPE_AT: usize, const HEADER_LEN: usize>(frame: &[u8]) -> Option<&[u8]> {
    let (header, mut payload) = frame.split_at_checked(HEADER_LEN)?;
    let mut ethertype = *header[TYPE_AT..].first_chunk()?;
    loop {
        match u16::from_be_bytes(ethertype) {
            IPV4 | IPV6 => return Some(payload),
            PPPOE_SESSION => return ppp(payload.get(PPPOE_HEADER_LEN..)?),
            CUSTOMER_TAG | SERVICE_TAG | OLD_SERVICE_TAG => {
                let (&[_, _, inner @ ..], rest) = payload.split_first_chunk::<4>()?;
                (ethertype, payload) = (inner, rest);
            }
            _ => return None,
        }
    }
}

/// The protocol field may be compressed to one byte (RFC 1661 §6.5).
fn ppp(frame: &[u8]) -> Option<&[u8]> {
    match frame {
        [0, PPP_IPV4 | PPP_IPV6, packet @ ..] | [PPP_IPV4 | PPP_IPV6, packet @ ..] => Some(packet),
        _ => None,
    }
}
