//! The frames of a pcap or pcapng file.

use std::io::{self, ErrorKind, Read};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapReadError, PcapReader, PcapTsResolution};

use super::layers::Layers;
use super::pcapng::{self, Frame};
use super::{Sink, Stamp, link};

#[derive(Clone, Copy)]
pub enum Format {
    Pcap,
    PcapNg,
}

impl Format {
    pub fn of(magic: [u8; 4]) -> Option<Self> {
        [u32::from_be_bytes(magic), u32::from_le_bytes(magic)].into_iter().find_map(|magic| match magic {
            0xa1b2_c3d4 | 0xa1b2_3c4d => Some(Self::Pcap),
            0x0a0d_0d0a => Some(Self::PcapNg),
            _ => None,
        })
    }
}

/// Why a file was not read to its end.
enum Stop {
    Asked,
    CutOff,
    Damaged(String),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        if error.kind() == ErrorKind::UnexpectedEof { Self::CutOff } else { Self::Damaged(error.to_string()) }
    }
}

impl From<PcapReadError> for Stop {
    fn from(error: PcapReadError) -> Self {
        if let PcapReadError::Io(error) = error { error.into() } else { Self::Damaged(error.to_string()) }
    }
}

struct Frames<'a, 'b> {
    layers: Layers<'a, 'b>,
    count: u64,
    /// By the snapshot length.
    shortened: u64,
    unknown_link: Option<DataLink>,
}

pub fn read(format: Format, input: impl Read, sink: &mut Sink<'_>) -> io::Result<Vec<String>> {
    let mut frames = Frames { layers: Layers::new(sink), count: 0, shortened: 0, unknown_link: None };
    let end = match format {
        Format::Pcap => frames.pcap(input),
        Format::PcapNg => frames.pcapng(input),
    };
    let Frames { layers, count, shortened, unknown_link } = frames;
    let mut warnings = Vec::new();
    match end {
        Ok(()) => {}
        Err(Stop::Asked) => return Ok(warnings),
        Err(Stop::CutOff) if count == 0 => {
            warnings.push("the capture is cut off before its first frame".into())
        }
        Err(Stop::CutOff) => warnings.push(format!("the capture is cut off after frame {count}")),
        Err(Stop::Damaged(why)) if count == 0 => {
            return Err(io::Error::other(format!("it is damaged: {why}")));
        }
        Err(Stop::Damaged(why)) => {
            warnings.push(format!("the capture is damaged after frame {count}: {why}"))
        }
    }
    warnings.extend(unknown_link.map(|link| format!("frames of link type {link:?} cannot be read")));
    let losses = [(shortened, "frames cut short by the snapshot length (capture with -s 0)")];
    let losses = losses.into_iter().chain(layers.finish()).filter(|(count, _)| *count > 0);
    warnings.extend(losses.map(|(count, what)| format!("{what}: {count}")));
    Ok(warnings)
}

impl Frames<'_, '_> {
    fn pcap(&mut self, input: impl Read) -> Result<(), Stop> {
        let mut reader = PcapReader::new(input)?;
        let header = reader.header();
        let tick = if header.ts_resolution == PcapTsResolution::NanoSecond { 1 } else { 1000 };
        // Raw, since real files break the rules on lengths that the checked packets keep.
        while let Some(packet) = reader.next_raw_packet().transpose()? {
            let fraction = Duration::from_nanos(u64::from(packet.ts_frac) * tick);
            let time = Duration::from_secs(packet.ts_sec.into()) + fraction;
            self.frame(Frame { link: header.datalink, time, bytes: &packet.data, len: packet.orig_len })?;
        }
        Ok(())
    }

    fn pcapng(&mut self, input: impl Read) -> Result<(), Stop> {
        let mut reader = pcapng::Reader::new(input);
        while let Some(frame) = reader.next_frame()? {
            self.frame(frame)?;
        }
        Ok(())
    }

    fn frame(&mut self, Frame { link, time, bytes, len }: Frame<'_>) -> Result<(), Stop> {
        self.count += 1;
        self.shortened += u64::from(bytes.len() < len as usize);
        let Some(unwrap) = link::reader(link) else {
            self.unknown_link = Some(link);
            return Ok(());
        };
        match unwrap(bytes).map(|packet| self.layers.packet(Stamp { number: self.count, time }, packet)) {
            Some(flow) if flow.is_break() => Err(Stop::Asked),
            _ => Ok(()),
        }
    }
}
