//! STUN Binding requests on the SIP port, which keep a NAT binding open (RFC 5626 §8, RFC 5389).

use crate::net::Endpoint;
use crate::sip::Write;

const HEADER_LEN: usize = 20;
const BINDING_REQUEST: [u8; 2] = [0x00, 0x01];
const BINDING_SUCCESS: [u8; 2] = [0x01, 0x01];
const MAGIC_COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];
const XOR_MAPPED_ADDRESS: [u8; 2] = [0x00, 0x20];

/// The cookie and the transaction id, if this is a Binding request.
pub fn binding_request(payload: &[u8]) -> Option<&[u8]> {
    let (header, attributes) = payload.split_at_checked(HEADER_LEN)?;
    let (kind, len, id) = (&header[..2], &header[2..4], &header[4..]);
    let whole = len == (attributes.len() as u16).to_be_bytes();
    (kind == BINDING_REQUEST && whole && id.starts_with(&MAGIC_COOKIE)).then_some(id)
}

pub fn answer(id: &[u8], source: Endpoint, out: &mut Vec<u8>) {
    let octets = source.ip.octets();
    let (family, address) = if source.ip.is_v4() { (1, &octets[12..]) } else { (2, &octets[..]) };
    let len = 4 + address.len() as u16;
    out.put(BINDING_SUCCESS).put((4 + len).to_be_bytes()).put(id);
    out.put(XOR_MAPPED_ADDRESS).put(len.to_be_bytes()).put([0, family]);
    for part in [&source.port.to_be_bytes(), address] {
        out.extend(part.iter().zip(id).map(|(byte, mask)| byte ^ mask));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_masked_as_in_rfc_5769() {
        let request = b"\0\x01\0\0\x21\x12\xa4\x42\xb7\xe7\xa7\x01\xbc\x34\xd6\x86\xfa\x87\xdf\xae";
        let attribute = |source: &str| {
            let (source, mut out) = (source.parse::<std::net::SocketAddr>().unwrap(), Vec::new());
            answer(binding_request(request).unwrap(), source.into(), &mut out);
            assert_eq!(
                (&out[..2], usize::from(out[3]), &out[4..20]),
                (&[1, 1][..], out.len() - 20, &request[4..])
            );
            out.split_off(20)
        };
        assert_eq!(attribute("192.0.2.1:32853"), b"\0\x20\0\x08\0\x01\xa1\x47\xe1\x12\xa6\x43");
        assert_eq!(
            attribute("[2001:db8:1234:5678:11:2233:4455:6677]:32853"),
            b"\0\x20\0\x14\0\x02\xa1\x47\x01\x13\xa9\xfa\xa5\xd3\xf1\x79\xbc\x25\xf4\xb5\xbe\xd2\xb9\xd9"
        );
    }
}
