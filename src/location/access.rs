//! What P-Access-Network-Info says of a caller's place (TS 24.229 §7.2A.4).

use std::fmt;

use crate::sip::Params;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Radio {
    Gsm,
    Umts,
    Lte,
    Nr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cell {
    pub radio: Radio,
    mcc: u16,
    mnc: u16,
    /// Zero where the identity is unique in the network, so that a cell may change its tracking area.
    area: u16,
    id: u64,
}

impl Cell {
    /// `None` if a number is too large for its field.
    pub fn new(radio: Radio, [mcc, mnc, area, id]: [u64; 4]) -> Option<Self> {
        let (area, bits) = match radio {
            Radio::Gsm => (area, 16),
            Radio::Umts => (area, 28),
            Radio::Lte => (0, 28),
            Radio::Nr => (0, 36),
        };
        let area = area.try_into().ok().filter(|_| mcc < 1000 && mnc < 1000 && id >> bits == 0)?;
        Some(Self { radio, mcc: mcc as u16, mnc: mnc as u16, area, id })
    }

    /// Some tables have a UMTS cell without its RNC.
    pub fn short(self) -> Option<Self> {
        (self.radio == Radio::Umts).then_some(Self { id: self.id & 0xffff, ..self })
    }

    /// MCC and MNC in decimal, then area and cell in hexadecimal. Only the length tells how long the MNC is.
    fn parse(radio: Radio, text: &str) -> Option<Self> {
        let (area, id) = match (radio, text.len()) {
            (Radio::Gsm, 13 | 14) => (4, 4),
            (Radio::Umts | Radio::Lte, 16 | 17) => (4, 7),
            (Radio::Lte, 18 | 19) => (6, 7),
            (Radio::Nr, 20 | 21) => (6, 9),
            // With the 11 digits of a private network's NID.
            (Radio::Nr, 31 | 32) => return Self::parse(radio, text.get(..text.len() - 11)?),
            _ => return None,
        };
        let (mut rest, mnc) = (text, text.len() - 3 - area - id);
        let mut next = |digits, radix| {
            let number;
            (number, rest) = rest.split_at_checked(digits)?;
            u64::from_str_radix(number, radix).ok()
        };
        Self::new(radio, [next(3, 10)?, next(mnc, 10)?, next(area, 16)?, next(id, 16)?])
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Site {
    Wifi(u64),
    Line(String),
}

impl Site {
    /// A BSSID, with any separators.
    pub fn wifi(text: &str) -> Option<Self> {
        let digits = text.replace([':', '-', '.', ' '], "");
        let is_mac = digits.len() == 12 && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
        u64::from_str_radix(&digits, 16).ok().filter(|_| is_mac).map(Self::Wifi)
    }

    pub fn line(text: &str) -> Option<Self> {
        (!text.is_empty()).then(|| Self::Line(text.to_lowercase()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Access {
    Cell(Cell),
    Site(Site),
}

impl Access {
    /// Reads one value of the header, and says whether the network provided it.
    pub fn parse(value: &[u8]) -> Option<(Self, bool)> {
        let (kind, params) = value.split_at(memchr::memchr(b';', value)?);
        let (kind, params) = (String::from_utf8_lossy(kind).to_ascii_uppercase(), Params(params));
        let radios =
            [("GERAN", Radio::Gsm), ("E-UTRAN", Radio::Lte), ("UTRAN", Radio::Umts), ("-NR", Radio::Nr)];
        let radio = radios.into_iter().find(|(name, _)| kind.contains(name)).map(|(_, radio)| radio);
        let access = { params }.find_map(|param| {
            let text = str::from_utf8(param.value).ok()?.trim_matches('"').trim();
            match param.name.to_ascii_lowercase().as_slice() {
                b"cgi-3gpp" => Cell::parse(Radio::Gsm, text).map(Self::Cell),
                b"utran-cell-id-3gpp" => Cell::parse(radio?, text).map(Self::Cell),
                b"i-wlan-node-id" => Site::wifi(text).map(Self::Site),
                b"dsl-location" | b"eth-location" | b"fiber-location" => Site::line(text).map(Self::Site),
                _ => None,
            }
        });
        Some((access?, params.has("network-provided")))
    }
}

impl fmt::Display for Access {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cell(Cell { radio, mcc, mnc, area, id }) => {
                let radio = format!("{radio:?}").to_uppercase();
                let area = if *area == 0 { String::new() } else { format!(" in area {area}") };
                write!(out, "{radio} cell {id}{area} of network {mcc:03}-{mnc:02}")
            }
            Self::Site(Site::Wifi(bssid)) => write!(out, "access point {bssid:012x}"),
            Self::Site(Site::Line(line)) => write!(out, "line {line}"),
        }
    }
}
