//! Messages and their AVPs (RFC 6733 §3, §4).

use super::dictionary::{Code, EXPERIMENTAL_RESULT, EXPERIMENTAL_RESULT_CODE, RESULT_CODE};

const VERSION: u8 = 1;
const HEADER_LEN: usize = 20;
const AVP_HEADER_LEN: usize = 8;
const VENDOR_LEN: usize = 4;
/// The field could say 16 MiB.
const LONGEST: usize = 64 << 10;

const HAS_VENDOR: u8 = 0x80;
const MANDATORY: u8 = 0x40;

/// The bytes are no message, so nobody can tell where the next one starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub flags: u8,
    pub command: u32,
    pub application: u32,
    pub hop_by_hop: u32,
    pub end_to_end: u32,
}

impl Header {
    pub const REQUEST: u8 = 0x80;
    pub const PROXIABLE: u8 = 0x40;
    pub const ERROR: u8 = 0x20;

    pub fn is_request(self) -> bool {
        self.flags & Self::REQUEST != 0
    }

    pub fn emit(self, avps: &Writer, out: &mut Vec<u8>) {
        let start = [join(VERSION, (HEADER_LEN + avps.0.len()) as u32), join(self.flags, self.command)];
        let words = start.into_iter().chain([self.application, self.hop_by_hop, self.end_to_end]);
        out.extend(words.flat_map(u32::to_be_bytes));
        out.extend(&avps.0);
    }
}

/// Many words are one byte, and then a number of three.
fn join(byte: u8, number: u32) -> u32 {
    u32::from(byte) << 24 | number
}

fn split(word: u32) -> (u8, u32) {
    ((word >> 24) as u8, word & 0xff_ffff)
}

fn words<const N: usize>(bytes: &[u8]) -> Option<[u32; N]> {
    bytes.as_chunks().0.first_chunk::<N>().map(|words| words.map(u32::from_be_bytes))
}

#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub header: Header,
    pub avps: Avps<'a>,
}

impl<'a> Message<'a> {
    /// The message at the start of a stream and what follows it, once all of it is there.
    pub fn parse(stream: &'a [u8]) -> Result<Option<(Self, &'a [u8])>, Malformed> {
        let Some([first, second, application, hop_by_hop, end_to_end]) = words(stream) else {
            return Ok(None);
        };
        let ((version, len), (flags, command)) = (split(first), split(second));
        if version != VERSION || !(HEADER_LEN..=LONGEST).contains(&(len as usize)) {
            return Err(Malformed);
        }
        let Some((whole, rest)) = stream.split_at_checked(len as usize) else { return Ok(None) };
        let header = Header { flags, command, application, hop_by_hop, end_to_end };
        let message = Self { header, avps: Avps(&whole[HEADER_LEN..]) };
        let mut unread = message.avps;
        while unread.take().is_some() {}
        if unread.0.is_empty() { Ok(Some((message, rest))) } else { Err(Malformed) }
    }

    /// An answer's Result-Code or Experimental-Result-Code, whose thousands mean the same. Zero for neither.
    pub fn result(&self) -> u32 {
        let experimental = || self.avps.groups(EXPERIMENTAL_RESULT).next()?.number(EXPERIMENTAL_RESULT_CODE);
        self.avps.number(RESULT_CODE).or_else(experimental).unwrap_or(0)
    }
}

/// The AVPs of a message or a group.
#[derive(Clone, Copy, Debug)]
pub struct Avps<'a>(&'a [u8]);

impl<'a> Avps<'a> {
    /// The first one's number, vendor and data.
    fn take(&mut self) -> Option<(u32, u32, &'a [u8])> {
        let [number, second] = words(self.0)?;
        let (flags, len) = split(second);
        let rest = self.0.get(AVP_HEADER_LEN..len as usize)?;
        let ([vendor], data) =
            if flags & HAS_VENDOR == 0 { ([0], rest) } else { (words(rest)?, &rest[VENDOR_LEN..]) };
        self.0 = self.0.get(len.next_multiple_of(4) as usize..).unwrap_or_default();
        Some((number, vendor, data))
    }

    pub fn all(mut self, code: Code) -> impl Iterator<Item = &'a [u8]> {
        std::iter::from_fn(move || self.take()).filter_map(move |(number, vendor, data)| {
            ((number, vendor) == (code.number, code.vendor)).then_some(data)
        })
    }

    pub fn get(self, code: Code) -> Option<&'a [u8]> {
        self.all(code).next()
    }

    pub fn numbers(self, code: Code) -> impl Iterator<Item = u32> {
        self.all(code).filter_map(|data| data.try_into().ok().map(u32::from_be_bytes))
    }

    pub fn number(self, code: Code) -> Option<u32> {
        self.numbers(code).next()
    }

    pub fn groups(self, code: Code) -> impl Iterator<Item = Self> {
        self.all(code).map(Self)
    }
}

/// AVPs, as they will be sent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Writer(Vec<u8>);

impl Writer {
    pub fn bytes(&mut self, code: Code, data: impl AsRef<[u8]>) -> &mut Self {
        let (data, vendor) = (data.as_ref(), Some(code.vendor).filter(|vendor| *vendor != 0));
        let flags = vendor.map_or(0, |_| HAS_VENDOR) | if code.is_mandatory { MANDATORY } else { 0 };
        let len = AVP_HEADER_LEN + vendor.map_or(0, |_| VENDOR_LEN) + data.len();
        self.0.extend(
            [code.number, join(flags, len as u32)].into_iter().chain(vendor).flat_map(u32::to_be_bytes),
        );
        self.0.extend(data);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub fn number(&mut self, code: Code, value: u32) -> &mut Self {
        self.bytes(code, value.to_be_bytes())
    }

    pub fn group(&mut self, code: Code, fill: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        self.bytes(code, &fill(&mut Self::default()).0)
    }

    pub fn append(&mut self, others: &Self) -> &mut Self {
        self.0.extend(&others.0);
        self
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::diameter::dictionary::*;

    const HEADER: Header =
        Header { flags: 0x40, command: command::AA, application: RX, hop_by_hop: 7, end_to_end: 8 };
    const BYTES: &[u8] = b"\x01\0\0\x48\x40\0\x01\x09\x01\0\0\x14\0\0\0\x07\0\0\0\x08\
        \0\0\x02\x0d\xc0\0\0\x0f\0\0\x28\xafsos\0\
        \0\0\x01\xca\x80\0\0\x10\0\0\x32\xdb\0\0\0\x0f\
        \0\0\x01\x29\x40\0\0\x14\0\0\x01\x2a\x40\0\0\x0c\0\0\x13\xc9";

    #[test]
    fn a_message_is_written_and_read_byte_for_byte() {
        let (mut avps, mut out) = (Writer::default(), Vec::new());
        avps.bytes(SERVICE_URN, "sos").number(RESERVATION_PRIORITY, 15);
        HEADER
            .emit(avps.group(EXPERIMENTAL_RESULT, |it| it.number(EXPERIMENTAL_RESULT_CODE, 5065)), &mut out);
        assert_eq!(out, BYTES);

        out.push(1);
        let (message, rest) = Message::parse(&out).unwrap().unwrap();
        assert_eq!((message.header, message.result(), rest), (HEADER, 5065, &[1][..]));
        assert_eq!(message.avps.get(SERVICE_URN), Some(&b"sos"[..]));
        assert_eq!(
            [RESERVATION_PRIORITY, USER_EQUIPMENT_INFO].map(|it| message.avps.number(it)),
            [Some(15), None]
        );
    }

    #[test]
    fn a_part_waits_for_the_rest_and_a_wrong_length_does_not() {
        assert!((0..BYTES.len()).all(|len| matches!(Message::parse(&BYTES[..len]), Ok(None))));
        for (place, byte) in [(0, 2), (1, 1), (1, 10), (3, 19), (27, 0), (27, 11), (26, 1)] {
            let mut bytes = BYTES.to_vec();
            bytes[place] = byte;
            assert_eq!(Message::parse(&bytes).err(), Some(Malformed), "{byte} at {place}");
        }
    }

    proptest! {
        #[test]
        fn damage_is_refused_or_read_within_the_message(damage in prop::collection::vec((0..BYTES.len(), any::<u8>()), 1..5)) {
            let mut bytes = BYTES.to_vec();
            damage.into_iter().for_each(|(place, byte)| bytes[place] = byte);
            if let Ok(Some((message, rest))) = Message::parse(&bytes) {
                message.result();
                prop_assert_eq!(HEADER_LEN + message.avps.0.len() + rest.len(), bytes.len());
            }
        }
    }
}
