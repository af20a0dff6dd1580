//! What the network says of a caller, and how that goes into the INVITE (TS 23.167 H.3, H.4, K.3).

use crate::diameter::Avps;
use crate::diameter::dictionary::*;
use crate::pipeline::marks::{is_network_provided, mentions};
use crate::sip::{Address, Message, Name, Splice, Write};

const E164: u32 = 0;
const IMSI: u32 = 1;
const IMEISV: u32 = 0;

/// All of it is made of digits that were checked, so it can stand in a header.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Provided {
    /// A value of P-Access-Network-Info.
    pub access: Option<String>,
    /// URIs.
    msisdn: Option<String>,
    imsi: Option<String>,
    imei: Option<String>,
}

impl Provided {
    /// Takes what an AAA or a RAR has, and says whether any of it is new.
    pub fn learn(&mut self, avps: Avps<'_>, wants_identities: bool) -> bool {
        let before = self.clone();
        self.access = avps.get(USER_LOCATION_INFO).and_then(access).or(self.access.take());
        for id in avps.groups(SUBSCRIPTION_ID).filter(|_| wants_identities) {
            let data = id.get(SUBSCRIPTION_ID_DATA).unwrap_or_default();
            match (id.number(SUBSCRIPTION_ID_TYPE), digits(data.strip_prefix(b"+").unwrap_or(data))) {
                (Some(E164), Some(number)) if number.len() <= 15 => {
                    self.msisdn = Some(format!("tel:+{number}"))
                }
                (Some(IMSI), Some(imsi)) if (6..=15).contains(&imsi.len()) => {
                    self.imsi = Some(identity(imsi))
                }
                _ => {}
            }
        }
        let is_imei =
            |info: &Avps<'_>| wants_identities && info.number(USER_EQUIPMENT_INFO_TYPE) == Some(IMEISV);
        let equipment = avps.groups(USER_EQUIPMENT_INFO).find(is_imei);
        self.imei =
            equipment.and_then(|info| imei(info.get(USER_EQUIPMENT_INFO_VALUE)?)).or(self.imei.take());
        *self != before
    }

    /// The request as it was written for an E-CSCF, with all that is known. The headers of the hop keep their place.
    pub fn put_into(&self, request: &Message<'_>) -> Vec<u8> {
        let (mut out, mut contacts) = (Vec::new(), 0);
        let has_identity = self.msisdn.is_some() || self.imsi.is_some();
        let mut splice = Splice::new(request.bytes(), &mut out);
        for header in request.headers() {
            match header.known() {
                Name::PPreferredIdentity | Name::PAssertedIdentity if has_identity => {
                    _ = splice.cut(header.line())
                }
                Name::PAccessNetworkInfo if self.access.is_some() && is_network_provided(header.value()) => {
                    splice.cut(header.line());
                }
                Name::Contact if contacts == 0 => {
                    contacts += 1;
                    self.put_imei(&mut splice, header.value());
                }
                _ => {}
            }
        }
        let added = splice.after(request.head());
        if let Some(access) = &self.access {
            added.put("P-Access-Network-Info: ").put(access).put(";network-provided\r\n");
        }
        for uri in self.imsi.iter().chain(&self.msisdn) {
            added.put("P-Asserted-Identity: <").put(uri).put(">\r\n");
        }
        splice.finish();
        out
    }

    /// An instance of another kind stays, since the phone's dialog may go by it.
    fn put_imei(&self, splice: &mut Splice<'_>, contact: &[u8]) {
        let (Some(imei), Some(address)) = (&self.imei, Address::parse(contact)) else { return };
        let out = match address.params.get("+sip.instance") {
            None => splice.after(contact).put(";+sip.instance="),
            Some(own) if mentions(own, b"urn:gsma:imei:") => splice.cut(own),
            Some(_) => return,
        };
        out.put("\"<").put(imei).put(">\"");
    }
}

fn digits(data: &[u8]) -> Option<&str> {
    str::from_utf8(data).ok().filter(|_| !data.is_empty() && data.iter().all(u8::is_ascii_digit))
}

/// The temporary public identity (TS 23.003 §13.4B). Only its country tells how long an IMSI's MNC is.
fn identity(imsi: &str) -> String {
    let has_three = matches!(
        imsi[..3].parse().unwrap_or(0),
        302 | 310..=316 | 334 | 338 | 342..=348 | 352..=360 | 365 | 366 | 376 | 405 | 708 | 722 | 732 | 750
    );
    format!(
        "sip:{imsi}@ims.mnc{:0>3}.mcc{}.3gppnetwork.org",
        &imsi[3..5 + usize::from(has_three)],
        &imsi[..3]
    )
}

/// The URN of RFC 7254, from text or from BCD with the low half of each byte first.
fn imei(value: &[u8]) -> Option<String> {
    let halves = value.iter().flat_map(|byte| [byte & 15, byte >> 4]).map(|half| b'0' + half);
    let text = if value.len() == 8 { halves.collect() } else { value.to_vec() };
    let number = digits(text.get(..14)?)?;
    Some(format!("urn:gsma:imei:{}-{}-0", &number[..8], &number[8..]))
}

/// From 3GPP-User-Location-Info (TS 29.061 §16.4.7.2) to the notation of TS 24.229 §7.2A.4.
fn access(location: &[u8]) -> Option<String> {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02X}")).collect::<String>();
    let (&kind, fields) = location.split_first()?;
    let hex = hex(fields.get(..fields.len().min(16))?);
    // In hexadecimal digits: where the cell's PLMN starts, the area, and the cell without its spare bits.
    let (class, name, plmn, area, cell) = match kind {
        0 => ("3GPP-GERAN", "cgi-3gpp", 0, hex.get(6..10)?, hex.get(10..14)?),
        1 => ("3GPP-UTRAN", "utran-sai-3gpp", 0, hex.get(6..10)?, hex.get(10..14)?),
        129 => ("3GPP-E-UTRAN", "utran-cell-id-3gpp", 0, "0000", hex.get(7..14)?),
        130 => ("3GPP-E-UTRAN", "utran-cell-id-3gpp", 10, hex.get(6..10)?, hex.get(17..24)?),
        135 => ("3GPP-NR", "utran-cell-id-3gpp", 0, "000000", hex.get(7..16)?),
        137 => ("3GPP-NR", "utran-cell-id-3gpp", 12, hex.get(6..12)?, hex.get(19..28)?),
        _ => return None,
    };
    let network = [1, 0, 3, 5, 4, 2].map(|place| hex.as_bytes()[plmn + place]);
    let network = digits(network.strip_suffix(b"F").unwrap_or(&network))?;
    Some(format!("{class};{name}={network}{area}{cell}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_cell_has_its_notation_and_a_short_one_has_none() {
        for (location, value) in [
            (&b"\0\x62\xf2\x10\x12\x34\xab\xcd"[..], "3GPP-GERAN;cgi-3gpp=262011234ABCD"),
            (b"\x01\x62\xf2\x10\x12\x34\xab\xcd", "3GPP-UTRAN;utran-sai-3gpp=262011234ABCD"),
            (b"\x81\x13\x00\x62\xf0\x01\xb2\x0c", "3GPP-E-UTRAN;utran-cell-id-3gpp=3102600000001B20C"),
            (
                b"\x82\0\xf1\x10\0\xa1\0\xf1\x10\0\x01\xb2\x0c",
                "3GPP-E-UTRAN;utran-cell-id-3gpp=0010100A1001B20C",
            ),
            (b"\x87\0\xf1\x10\x01\x23\x45\x67\x89", "3GPP-NR;utran-cell-id-3gpp=00101000000123456789"),
            (
                b"\x89\0\xf1\x10\0\0\xa1\0\xf1\x10\x01\x23\x45\x67\x89",
                "3GPP-NR;utran-cell-id-3gpp=001010000A1123456789",
            ),
        ] {
            assert_eq!(access(location).as_deref(), Some(value));
            assert!((0..location.len()).all(|len| access(&location[..len]).is_none()));
        }
        assert_eq!(access(b"\0\xff\xff\xff\x12\x34\xab\xcd"), None);
    }

    #[test]
    fn identities_are_digits_or_nothing() {
        let urn = Some("urn:gsma:imei:35209900-176148-0");
        assert_eq!(imei(b"3520990017614823").as_deref(), urn);
        assert_eq!(imei(b"\x53\x02\x99\x00\x71\x16\x84\x32").as_deref(), urn);
        assert_eq!(imei(b"35209900\r\nVia: x"), None);
        assert_eq!(identity("262011234567890"), "sip:262011234567890@ims.mnc001.mcc262.3gppnetwork.org");
        assert_eq!(identity("310260123456789"), "sip:310260123456789@ims.mnc260.mcc310.3gppnetwork.org");
    }
}
