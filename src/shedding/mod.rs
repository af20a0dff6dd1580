//! One worker on a NIC in memory, for measuring what a frame costs to shed.
//!
//! `scripts/bench search` looks for the dearest frame with it, and `tests/shedding.rs` counts instructions.

mod frames;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::frames::{Carrier, Shape, Sources};
use self::frames::{EDGE_MAC, Frames};
use crate::pipeline::{BURST, Keys, Shared, Urgency};
use crate::port::ethernet::{Attachment, EthernetPort, Network};
use crate::port::nic::{Frame, Nic, Offload};
use crate::telemetry::{DropReason, Latencies};
use crate::time::{Clock, Time};
use crate::worker::Worker;

/// The frames of one pass.
pub const FRAMES: usize = 1024;

const CONFIG: &str = r#"
    core = { next_hops = ["198.18.0.2:5070"], max_rate = 5000 }
    emergency = { ecscf = ["198.18.0.2:5080"], max_rate = 2000, country = "DE", prefixes = ["0"] }
    sip.max_registrations = 10_000
    [ipsec]
    [[port]]
    device = "net_null0"
    addresses = ["198.18.0.1/24", "fd00:5060::1/64"]
    gateways = ["198.18.0.2", "fd00:5060::2"]
    neighbors = { "198.18.0.2" = "02:00:00:00:00:02", "fd00:5060::2" = "02:00:00:00:00:02" }"#;
const FRAME_ROOM: usize = 2048 + 64;

/// Copies each frame into a buffer of its own, as net_pcap does, and discards what is sent.
struct Replay {
    frames: Vec<Vec<u8>>,
    next: usize,
    buffers: Vec<[u8; FRAME_ROOM]>,
}

impl Nic for Replay {
    fn receive(&mut self, take: impl FnOnce(&[Frame<'_>])) -> usize {
        if self.frames.is_empty() {
            return 0;
        }
        let mut burst = [Frame::default(); BURST];
        for ((frame, bytes), buffer) in burst.iter_mut().zip(&self.frames[self.next..]).zip(&mut self.buffers)
        {
            buffer[..bytes.len()].copy_from_slice(bytes);
            frame.bytes = &buffer[..bytes.len()];
        }
        self.next = (self.next + BURST) % FRAMES;
        take(&burst);
        BURST
    }

    fn offloads_checksum(&self) -> bool {
        false
    }

    fn transmit(
        &mut self,
        len: usize,
        _: Urgency,
        _: Option<Offload>,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), DropReason> {
        self.buffers[0].get_mut(..len).map(fill).ok_or(DropReason::TooLarge)
    }

    fn flush(&mut self) {}
}

/// Real time, from a moment on.
struct Running(Time, Instant);

impl Clock for Running {
    fn now(&self) -> Time {
        self.0 + self.1.elapsed()
    }
}

pub struct Rig {
    worker: Worker<EthernetPort<Replay>>,
    frames: Frames,
    /// It stands still between passes.
    now: Time,
    _network: Network,
}

impl Default for Rig {
    fn default() -> Self {
        let config = crate::config::parse(CONFIG, Path::new("/")).expect("the configuration is good");
        let shared = Shared::new(&config, Keys::new([1; 16], (0, [2; 16]), &[]));
        let network =
            Network::without_companions(&config, &[Attachment { nic: 0, mac: EDGE_MAC }], shared.clone());
        network.stall_companions();
        let (nic, counters) =
            (Replay { frames: Vec::new(), next: 0, buffers: vec![[0; FRAME_ROOM]; BURST] }, Arc::default());
        let port = network.port(vec![nic], Arc::clone(&counters));
        let worker = Worker::new(Arc::clone(&shared), counters, Latencies::default().stopwatch(), port);
        Self { worker, frames: Frames::new(shared), now: Time::default(), _network: network }
    }
}

impl Rig {
    /// Makes the frames of the next pass.
    pub fn load(&mut self, shape: &Shape) {
        self.frames.make(shape, self.now, &mut self.worker.port().first_nic().frames);
    }

    /// Lets the worker deal with whatever earlier passes have left, and its counts fade.
    pub fn rest(&mut self) {
        self.now += Duration::from_secs(40);
        self.worker.port().first_nic().frames.clear();
        while self.worker.turn(&Running(self.now, Instant::now())).is_some() {}
    }

    /// The time for the frames, with all the forwarding, parsing and answering that the worker finds time for.
    pub fn time_pass(&mut self) -> Duration {
        let clock = Running(self.now, Instant::now());
        (0..FRAMES / BURST).for_each(|_| _ = self.worker.turn(&clock));
        self.now = clock.now();
        self.now - clock.0
    }

    /// Only receives them, at a million a second in virtual time. Once the rings are full, that is shedding alone.
    pub fn receive_pass(&mut self) {
        for _ in 0..FRAMES / BURST {
            self.now += Duration::from_micros(BURST as u64);
            self.worker.receive(self.now);
        }
    }
}
