//! The tester on a DPDK port, with no kernel in between.

use std::error::Error;
use std::io;
use std::time::{Duration, Instant};

use dpdk_sys::{Device, DeviceSettings, Eal, Lcore, Mbuf, Queue, free_all};

use super::frames::{Framer, Unframer};
use super::{Losses, Ports, Wire, neighbor};
use crate::net::{Endpoint, Ip, Mac, ethernet};

const BURST: u16 = 32;
/// How long the other end of a memif, or a NIC's link, may take to come up.
const LINK_PATIENCE: Duration = Duration::from_secs(10);

const SILENCE: Duration = Duration::from_millis(100);
const LINGER: Duration = Duration::from_secs(2);

/// The transmit side.
struct Outbox {
    queue: Queue,
    spare: Vec<Mbuf>,
    queued: Vec<Mbuf>,
    losses: Losses,
}

impl Outbox {
    fn push(&mut self, len: usize, fill: impl FnOnce(&mut [u8])) {
        let refilled = !self.spare.is_empty() || self.queue.pool().alloc(&mut self.spare, BURST);
        match self.spare.pop().filter(|_| refilled) {
            Some(mut mbuf) => {
                fill(mbuf.resize(len));
                self.queued.push(mbuf);
            }
            None => self.losses.unsent += 1,
        }
    }
}

pub struct Dpdk {
    outbox: Outbox,
    received: Vec<Mbuf>,
    framer: Framer,
    unframer: Unframer,
    played: Vec<Endpoint>,
    device: Device,
    _lcore: Lcore,
    _eal: Eal,
}

impl Dpdk {
    /// Call it on the thread that will use it, pinned to `cpu`. Without `mac` the device keeps its own.
    pub fn open(
        spec: &str,
        cpu: usize,
        mac: Option<Mac>,
        target_mac: Mac,
        played: &[Endpoint],
    ) -> Result<Self, Box<dyn Error>> {
        let eal = Eal::start(&[spec], cpu, &[])?;
        let lcore = Lcore::register()?;
        let settings = DeviceSettings { mac: mac.map(|mac| mac.0), promiscuous: true, ..Default::default() };
        let (device, mut queues) = Device::open(&eal, spec, &settings)?;
        let queue = queues.pop().ok_or("the device has no queue")?;
        let deadline = Instant::now() + LINK_PATIENCE;
        while !device.link_up() {
            if Instant::now() > deadline {
                return Err(
                    format!("the link of {} stays down; does its other end run?", device.name()).into()
                );
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(Self {
            outbox: Outbox { queue, spare: Vec::new(), queued: Vec::new(), losses: Losses::default() },
            received: Vec::new(),
            framer: Framer::new(Mac(device.mac()), target_mac),
            unframer: Unframer::new(),
            played: played.to_vec(),
            device,
            _lcore: lcore,
            _eal: eal,
        })
    }
}

/// DPDK's memif driver unmaps the shared memory as soon as one end leaves, also under a burst that the other
/// end is sending. So the tester leaves when the target has fallen silent.
impl Drop for Dpdk {
    fn drop(&mut self) {
        let (start, mut last) = (Instant::now(), Instant::now());
        while last.elapsed() < SILENCE && start.elapsed() < LINGER {
            if self.outbox.queue.receive(&mut self.received, BURST) > 0 {
                last = Instant::now();
            }
            free_all(&mut self.received);
        }
    }
}

impl Wire for Dpdk {
    fn ports(&self) -> Ports {
        Ports::FIXED
    }

    fn flood(&mut self, from: Endpoint, to: Endpoint, payload: &[u8]) -> u64 {
        self.framer
            .frames(from, to, payload, |piece| self.outbox.push(piece.wire_len(), |frame| piece.emit(frame)))
    }

    fn flood_packet(&mut self, from: Ip, to: Ip, protocol: u8, payload: &[u8]) {
        let Self { outbox, framer, .. } = self;
        framer.packet(from, to, protocol, payload, |piece| {
            outbox.push(piece.wire_len(), |frame| piece.emit(frame))
        });
    }

    fn send(&mut self, from: Endpoint, to: Endpoint, payload: &[u8]) {
        self.flood(from, to, payload);
    }

    fn flush(&mut self) -> io::Result<()> {
        let Outbox { queue, queued, losses, .. } = &mut self.outbox;
        if !queued.is_empty() {
            queue.send(queued);
            losses.queue_full += queued.len() as u64;
            free_all(queued);
        }
        Ok(())
    }

    fn receive(&mut self, take: &mut dyn FnMut(Endpoint, Endpoint, &[u8])) -> bool {
        // Twice the flood's burst, so that a target that forwards everything cannot get ahead.
        let count = self.outbox.queue.receive(&mut self.received, 2 * BURST);
        for frame in self.received.iter().filter_map(|mbuf| ethernet::Frame::parse(mbuf.bytes()).ok()) {
            if let Some(reply) = neighbor::reply(&frame, self.framer.link.source, &self.played) {
                self.outbox.push(reply.len(), |frame| frame.copy_from_slice(&reply));
            } else if let Some(datagram) = self.unframer.datagram(&frame)
                && (datagram.destination.port == Ports::FIXED.callers
                    || self.played.contains(&datagram.destination))
            {
                take(datagram.source, datagram.destination, datagram.payload);
            }
        }
        free_all(&mut self.received);
        count == usize::from(2 * BURST)
    }

    /// A port cannot wake anyone, so the tester polls.
    fn wait(&mut self, _: Duration) {}

    fn losses(&self) -> Losses {
        Losses { unread: self.device.missed(), ..self.outbox.losses }
    }
}
