//! The frames of a pcapng file (draft-ietf-opsawg-pcapng). The reader of `pcap_file` gives a whole file up
//! for one comment that is not UTF-8; this one looks only at what it takes to find the frames.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::time::Duration;

use pcap_file::DataLink;

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const OLD_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;

const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
const IF_TSRESOL: u16 = 9;
/// A block's type, and its length at both ends.
const FRAMING_LEN: usize = 12;
const LONGEST_BLOCK: usize = 16 << 20;
const MOST_INTERFACES: usize = 1024;

pub struct Frame<'a> {
    pub link: DataLink,
    pub time: Duration,
    pub bytes: &'a [u8],
    /// On the wire.
    pub len: u32,
}

pub struct Reader<R> {
    input: BufReader<R>,
    is_big_endian: bool,
    /// Each one's link type, and the ticks in a second of its clock.
    interfaces: Vec<(DataLink, u128)>,
    /// The last block, less its framing.
    body: Vec<u8>,
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Self {
        let input = BufReader::with_capacity(1 << 16, input);
        Self { input, is_big_endian: false, interfaces: Vec::new(), body: Vec::new() }
    }

    pub fn next_frame(&mut self) -> io::Result<Option<Frame<'_>>> {
        while !self.input.fill_buf()?.is_empty() {
            match self.next_block()? {
                SECTION => self.interfaces.clear(),
                INTERFACE if self.interfaces.len() == MOST_INTERFACES => {
                    return Err(io::Error::other(format!("it names more than {MOST_INTERFACES} interfaces")));
                }
                INTERFACE => {
                    let interface =
                        self.interface().ok_or_else(|| io::Error::other("an interface has no type"))?;
                    self.interfaces.push(interface);
                }
                kind @ (OLD_PACKET | SIMPLE_PACKET | ENHANCED_PACKET) => {
                    let why = "a frame has no interface, or does not fit its block";
                    return self.frame(kind).map(Some).ok_or_else(|| io::Error::other(why));
                }
                _ => {}
            }
        }
        Ok(None)
    }

    /// Returns its type.
    fn next_block(&mut self) -> io::Result<u32> {
        let mut start = [[0; 4]; 3];
        self.input.read_exact(start.as_flattened_mut())?;
        let [kind, len, first] = start;
        if kind == SECTION.to_be_bytes() {
            self.is_big_endian = first == BYTE_ORDER_MAGIC.to_be_bytes();
        }
        let wrong_length = || io::Error::other("a block has a wrong length");
        let rest = (self.number(len) as usize).checked_sub(FRAMING_LEN);
        let rest = rest.filter(|rest| *rest <= LONGEST_BLOCK).ok_or_else(wrong_length)?;
        self.body.clear();
        self.body.extend(first);
        if self.input.by_ref().take(rest as u64).read_to_end(&mut self.body)? < rest {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        if self.body.drain(rest..).eq(len) { Ok(self.number(kind)) } else { Err(wrong_length()) }
    }

    fn interface(&self) -> Option<(DataLink, u128)> {
        const OPTIONS_AT: usize = 8;
        let (mut at, mut ticks) = (OPTIONS_AT, 1_000_000);
        while let Some((code, len)) = self.u16_at(at).zip(self.u16_at(at + 2)) {
            if let (IF_TSRESOL, Some(&power)) = (code, self.body.get(at + 4)) {
                ticks = if power < 0x80 { 10u128.saturating_pow(power.into()) } else { 1 << (power & 0x7f) };
            }
            at += 4 + usize::from(len).next_multiple_of(4);
        }
        Some((u32::from(self.u16_at(0)?).into(), ticks))
    }

    fn frame(&self, kind: u32) -> Option<Frame<'_>> {
        let word = |place: usize| Some(self.number(*self.body.get(4 * place..)?.first_chunk()?));
        if kind == SIMPLE_PACKET {
            let (len, padded) = (word(0)?, &self.body[4..]);
            let bytes = padded.get(..len as usize).unwrap_or(padded);
            return Some(Frame { link: self.interfaces.first()?.0, time: Duration::ZERO, bytes, len });
        }
        let interface = if kind == OLD_PACKET { self.u16_at(0)?.into() } else { word(0)? };
        let (link, ticks) = *self.interfaces.get(interface as usize)?;
        let (high, low, captured, len) = (word(1)?, word(2)?, word(3)?, word(4)?);
        let nanos = (u128::from(high) << 32 | u128::from(low)) * 1_000_000_000 / ticks;
        let time = Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX));
        Some(Frame { link, time, bytes: self.body[4 * 5..].get(..captured as usize)?, len })
    }

    fn number(&self, bytes: [u8; 4]) -> u32 {
        if self.is_big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) }
    }

    fn u16_at(&self, at: usize) -> Option<u16> {
        let bytes = *self.body.get(at..)?.first_chunk()?;
        Some(if self.is_big_endian { u16::from_be_bytes(bytes) } else { u16::from_le_bytes(bytes) })
    }
}

#[cfg(test)]
mod tests {
    use pcap_file::Endianness;
    use pcap_file::pcapng::PcapNgWriter;
    use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
    use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
    use pcap_file::pcapng::blocks::opt_common::CommonOption;

    use super::*;

    const TIME: Duration = Duration::from_micros(1_700_000_000_123_456);

    /// A section in each byte order, each with one frame whose comment is in Windows-1252.
    fn file() -> Vec<u8> {
        let section = |(order, linktype)| {
            let mut writer = PcapNgWriter::with_endianness(Vec::new(), order).unwrap();
            writer
                .write_pcapng_block(InterfaceDescriptionBlock { linktype, snaplen: 0, options: vec![] })
                .unwrap();
            let options = vec![EnhancedPacketOption::Common(CommonOption::Comment("f?r".into()))];
            let data = b"frame"[..].into();
            let packet =
                EnhancedPacketBlock { interface_id: 0, timestamp: TIME, original_len: 9, data, options };
            writer.write_pcapng_block(packet).unwrap();
            let mut bytes = writer.into_inner();
            let comment = memchr::memmem::find(&bytes, b"f?r").unwrap();
            bytes[comment + 1] = 0xfc;
            bytes
        };
        [(Endianness::Big, DataLink::RAW), (Endianness::Little, DataLink::ETHERNET)].map(section).concat()
    }

    #[test]
    fn each_section_is_read_in_its_own_way_whatever_its_comments() {
        let mut reader = Reader::new(io::Cursor::new(file()));
        for link in [DataLink::RAW, DataLink::ETHERNET] {
            let frame = reader.next_frame().unwrap().unwrap();
            assert_eq!((frame.link, frame.time, frame.bytes, frame.len), (link, TIME, &b"frame"[..], 9));
        }
        assert!(reader.next_frame().unwrap().is_none());
    }

    #[test]
    fn damage_ends_the_reading_without_a_panic() {
        let frames = |bytes: &[u8]| {
            let mut reader = Reader::new(bytes);
            std::iter::from_fn(|| reader.next_frame().ok()?.map(drop)).count()
        };
        for (place, byte) in
            (0..file().len()).flat_map(|place| [0, 3, 12, 16, 0xff].map(|byte| (place, byte)))
        {
            let mut bytes = file();
            assert!(frames(&bytes[..place]) < 2);
            bytes[place] = byte;
            assert!(frames(&bytes) <= 3);
        }
    }
}
