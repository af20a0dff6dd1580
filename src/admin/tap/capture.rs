//! A capture as a stream of pcapng. It lasts until a bound is reached or its reader leaves.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pcap_file::DataLink;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::interface_statistics::{InterfaceStatisticsBlock, InterfaceStatisticsOption};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::{PcapNgWriteError, PcapNgWriter};
use serde::Deserialize;
use tokio::sync::OwnedMutexGuard;

use super::{LOOK_EVERY, Packet, origin};
use crate::admin::Desk;
use crate::net::Envelope;
use crate::pipeline::tap::{Filter, Way};
use crate::sip::Parser;
use crate::telemetry::Outlet;
use crate::time::time_of_day;

pub const SECONDS: RangeInclusive<u64> = 1..=3600;
pub const MEGABYTES: RangeInclusive<u64> = 1..=4096;
pub const USUAL_SECONDS: u64 = 30;
pub const USUAL_MEGABYTES: u64 = 100;

/// Only a write shows that the reader has left, so even a quiet capture writes its statistics this often.
const STATISTICS_EVERY: Duration = Duration::from_millis(250);
const LONGEST_PART: usize = 256 << 10;
const MOST_AT_ONCE: usize = 512;
/// Room for a packet's headers and options, and for the last statistics.
const OVERHEAD: u64 = 512;
/// The direction in `epb_flags`.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

/// The query of `/capture`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Order {
    pub emergency: bool,
    pub drops: bool,
    pub address: Option<IpAddr>,
    pub seconds: u64,
    pub megabytes: u64,
    pub count: Option<u64>,
}

impl Default for Order {
    fn default() -> Self {
        let (seconds, megabytes) = (USUAL_SECONDS, USUAL_MEGABYTES);
        Self { emergency: false, drops: false, address: None, seconds, megabytes, count: None }
    }
}

impl Order {
    pub fn check(&self) -> Result<(), String> {
        let within = |name, value, range: RangeInclusive<u64>| match range.contains(&value) {
            true => Ok(()),
            false => Err(format!("{name} must be from {} to {}", range.start(), range.end())),
        };
        within("seconds", self.seconds, SECONDS)?;
        within("megabytes", self.megabytes, MEGABYTES)?;
        within("count", self.count.unwrap_or(1), 1..=u32::MAX.into())
    }

    pub fn query(&self) -> String {
        let Self { emergency, drops, address, seconds, megabytes, count } = self;
        let address = address.map(|address| format!("&address={address}")).unwrap_or_default();
        let count = count.map(|count| format!("&count={count}")).unwrap_or_default();
        format!("emergency={emergency}&drops={drops}&seconds={seconds}&megabytes={megabytes}{address}{count}")
    }
}

pub(in crate::admin) struct Capture {
    desk: Arc<Desk>,
    order: Order,
    writer: PcapNgWriter<Vec<u8>>,
    parser: Parser,
    deadline: Instant,
    next_statistics: Instant,
    missed_before: u64,
    packets: u64,
    bytes: u64,
    is_full: bool,
    has_ended: bool,
    _turn: OwnedMutexGuard<()>,
}

impl Capture {
    pub fn start(desk: Arc<Desk>, order: Order, turn: OwnedMutexGuard<()>) -> Result<Self, PcapNgWriteError> {
        let mut writer = PcapNgWriter::new(Vec::new())?;
        let options = vec![InterfaceDescriptionOption::IfName("sosedge".into())];
        writer.write_pcapng_block(InterfaceDescriptionBlock {
            linktype: DataLink::ETHERNET,
            snaplen: 0,
            options,
        })?;

        let Order { emergency, drops, address, seconds, .. } = order;
        let missed_before = desk.missed(Outlet::Capture);
        desk.shared.tap.open(Outlet::Capture, Filter { emergency, drops, address: address.map(Into::into) });
        tracing::info!("a capture has started, for {seconds} s at most");
        let now = Instant::now();
        Ok(Self {
            desk,
            order,
            bytes: writer.get_ref().len() as u64,
            writer,
            parser: Parser::new(),
            deadline: now + Duration::from_secs(seconds),
            next_statistics: now,
            missed_before,
            packets: 0,
            is_full: false,
            has_ended: false,
            _turn: turn,
        })
    }

    /// The next whole blocks of the file.
    pub async fn next_part(&mut self) -> Option<Result<Vec<u8>, PcapNgWriteError>> {
        // The admin server has one thread, and health probes must get their turn.
        tokio::task::yield_now().await;
        while !self.has_ended {
            match self.write_some() {
                Err(error) => return Some(Err(error)),
                Ok(()) if self.writer.get_ref().is_empty() => tokio::time::sleep(LOOK_EVERY).await,
                Ok(()) => return Some(Ok(std::mem::take(self.writer.get_mut()))),
            }
        }
        None
    }

    fn write_some(&mut self) -> Result<(), PcapNgWriteError> {
        let (desk, now) = (Arc::clone(&self.desk), Instant::now());
        let (shared, origin) = (&desk.shared, origin(desk.clock));
        if now >= self.deadline {
            shared.tap.close(Outlet::Capture);
        }
        let mut is_drained = false;
        for _ in 0..MOST_AT_ONCE {
            if self.is_full || is_drained || self.writer.get_ref().len() >= LONGEST_PART {
                break;
            }
            let write = |sighting, payload: &[u8]| {
                Packet::new(shared, origin, sighting, payload)
                    .map_or(Ok(()), |packet| self.write_packet(&packet))
            };
            is_drained = shared.tap.take(Outlet::Capture, write).transpose()?.is_none();
        }
        self.has_ended = self.is_full || is_drained && now >= self.deadline;
        if self.has_ended || now >= self.next_statistics {
            self.next_statistics = now + STATISTICS_EVERY;
            self.write_statistics()?;
        }
        Ok(())
    }

    fn write_packet(&mut self, packet: &Packet<'_>) -> Result<(), PcapNgWriteError> {
        let Packet { time, source, destination, way, payload } = *packet;
        if self.order.emergency && packet.is_probe(&mut self.parser) {
            return Ok(());
        }
        self.is_full = self.bytes + payload.len() as u64 + OVERHEAD > self.order.megabytes << 20;
        if self.is_full {
            return Ok(());
        }
        let envelope = Envelope { link: Default::default(), source, destination, id: self.packets as u32 };
        let frame = envelope.whole(&payload[..payload.len().min(envelope.max_payload())]).to_vec();
        let direction = if matches!(way, Way::In { .. }) { INBOUND } else { OUTBOUND };
        let comment =
            comment(way).map(|text| EnhancedPacketOption::Common(CommonOption::Comment(text.into())));
        self.bytes += self.writer.write_pcapng_block(EnhancedPacketBlock {
            interface_id: 0,
            timestamp: time,
            original_len: frame.len() as u32,
            data: frame.into(),
            options: comment.into_iter().chain([EnhancedPacketOption::Flags(direction)]).collect(),
        })? as u64;
        self.packets += 1;
        self.is_full = Some(self.packets) == self.order.count;
        Ok(())
    }

    /// The last of these has an end time, by which a reader knows that the file is whole.
    fn write_statistics(&mut self) -> Result<(), PcapNgWriteError> {
        let (timestamp, missed) = (time_of_day(), self.desk.missed(Outlet::Capture) - self.missed_before);
        let end = self.has_ended.then_some(InterfaceStatisticsOption::IsbEndTime(timestamp));
        let options = end.into_iter().chain([InterfaceStatisticsOption::IsbIfDrop(missed)]).collect();
        self.bytes += self.writer.write_pcapng_block(InterfaceStatisticsBlock {
            interface_id: 0,
            timestamp,
            options,
        })? as u64;
        self.is_full |= self.bytes + OVERHEAD > self.order.megabytes << 20;
        Ok(())
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.desk.shared.tap.close(Outlet::Capture);
        tracing::info!("the capture has ended, with {} packets", self.packets);
    }
}

fn comment(way: Way) -> Option<String> {
    let Way::In { class, dropped } = way else { return None };
    let parts = [
        dropped.map(|reason| format!("dropped={}", reason.label())),
        class.map(|class| format!("class={}", class.label())),
    ];
    Some(parts.into_iter().flatten().collect::<Vec<_>>().join(" "))
}
