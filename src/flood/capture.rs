//! Floods to and from capture files.

use std::error::Error;
use std::fs::File;
use std::io::{BufWriter, Read};
use std::path::Path;
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapPacket, PcapReader, PcapWriter};
use pcap_file::pcapng::{Block, PcapNgReader};

use super::mix::Flood;
use crate::net::{Endpoint, ethernet};
use crate::port::sender::{Framer, Unframer};
use crate::sip::Parser;

/// The most SIP that a replay holds in memory.
const MAX_REPLAY: usize = 512 << 20;
const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

/// Writes `count` packets, or as few more as make the last datagram whole, stamped as if sent at `rate`.
pub fn write(
    file: File,
    flood: &mut Flood,
    mut framer: Framer,
    target: Endpoint,
    count: u64,
    rate: u32,
) -> Result<(), Box<dyn Error>> {
    let mut writer = PcapWriter::new(BufWriter::with_capacity(1 << 20, file))?;
    let (mut written, mut frames) = (0, Vec::new());
    while written < count {
        let (from, message) = flood.next();
        framer.frames(from, target, message, |piece| frames.push(piece.to_vec()));
        for frame in frames.drain(..) {
            let at = Duration::from_secs(written) / rate.max(1);
            writer.write_packet(&PcapPacket::new(at, frame.len() as u32, frame)?)?;
            written += 1;
        }
    }
    Ok(writer.flush()?)
}

/// The SIP messages that a pcap or pcapng file has over UDP.
pub fn read(path: &Path) -> Result<Vec<Vec<u8>>, Box<dyn Error>> {
    let (mut messages, mut room) = (Vec::new(), MAX_REPLAY);
    let (mut unframer, mut parser) = (Unframer::new(), Parser::new());
    let mut take = |link, bytes: &[u8]| -> Result<(), String> {
        if let Some(datagram) = frame(link, bytes).and_then(|frame| unframer.datagram(&frame))
            && parser.parse(datagram.payload).is_ok()
        {
            room = room.checked_sub(datagram.payload.len() + 64).ok_or("it has more than 512 MiB of SIP")?;
            messages.push(datagram.payload.to_vec());
        }
        Ok(())
    };

    let (mut file, mut magic) = (File::open(path)?, [0; 4]);
    let no_capture = |_| "it is no pcap or pcapng file";
    file.read_exact(&mut magic).map_err(|_| "it is empty")?;
    let file = magic.chain(file);
    if magic == PCAPNG_MAGIC {
        let mut reader = PcapNgReader::new(file)?;
        while let Some(block) = reader.next_block() {
            if let (Block::EnhancedPacket(packet), state) = block?
                && let Some(interface) = state.interfaces().get(packet.interface_id as usize)
            {
                take(interface.linktype, &packet.data)?;
            }
        }
    } else {
        let mut reader = PcapReader::new(file).map_err(no_capture)?;
        let link = reader.header().datalink;
        while let Some(packet) = reader.next_raw_packet() {
            take(link, &packet?.data)?;
        }
    }
    if messages.is_empty() { Err("it has no SIP over UDP".into()) } else { Ok(messages) }
}

fn frame(link: DataLink, bytes: &[u8]) -> Option<ethernet::Frame<'_>> {
    let link_header_len = match link {
        DataLink::ETHERNET => return ethernet::Frame::parse(bytes).ok(),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => 0,
        DataLink::NULL | DataLink::LOOP => 4,
        DataLink::LINUX_SLL => 16,
        DataLink::LINUX_SLL2 => 20,
        _ => return None,
    };
    let payload = bytes.get(link_header_len..)?;
    let ethertype = if payload.first()? >> 4 == 4 { ethernet::IPV4 } else { ethernet::IPV6 };
    Some(ethernet::Frame { header: ethernet::Header::default(), ethertype, payload })
}
