//! Floods to and from capture files.

use std::error::Error;
use std::fs::File;
use std::io::BufWriter;
use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;

use pcap_file::pcap::{PcapPacket, PcapWriter};

use super::mix::Flood;
use crate::capture::{self, Place, Transport};
use crate::net::{Endpoint, Piece, ip};
use crate::port::sender::Framer;

/// The most SIP that a replay holds in memory.
const MAX_REPLAY: usize = 512 << 20;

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
        let keep = |piece: &Piece<'_>| frames.push(piece.to_vec());
        match flood.next() {
            (from, ip::UDP, message) => _ = framer.frames(from, target, message, keep),
            (from, protocol, packet) => framer.packet(from.ip, target.ip, protocol, packet, keep),
        }
        for frame in frames.drain(..) {
            let at = Duration::from_secs(written) / rate.max(1);
            writer.write_packet(&PcapPacket::new(at, frame.len() as u32, frame)?)?;
            written += 1;
        }
    }
    Ok(writer.flush()?)
}

/// The SIP messages that a capture has over UDP. `warn` hears of what could not be read.
pub fn read(path: &Path, warn: impl FnMut(String)) -> Result<Vec<Vec<u8>>, Box<dyn Error>> {
    let (mut messages, mut held, mut refusal) = (Vec::new(), 0, None);
    let warnings = capture::read(File::open(path)?, &mut |found| {
        match found.place {
            Place::Line(_) => refusal = Some("it is no pcap or pcapng file; for a text, use --template"),
            Place::Frame(_, path) if path.transport == Transport::Udp => {
                messages.push(found.bytes.to_vec());
                held += found.bytes.len() + 64;
                refusal = (held > MAX_REPLAY).then_some("it has more than 512 MiB of SIP");
            }
            Place::Frame(..) => {}
        }
        if refusal.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    warnings.into_iter().for_each(warn);
    match refusal {
        Some(why) => Err(why.into()),
        None if messages.is_empty() => Err("it has no SIP over UDP".into()),
        None => Ok(messages),
    }
}
