//! The transmit rules, on DPDK's net_ring: a loop that holds 1,023 frames and refuses the next.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use dpdk_sys::{Device, DeviceSettings, Eal};

use super::DpdkNic;
use crate::net::ethernet::{Header, Vlan};
use crate::net::{Envelope, Mac};
use crate::pipeline::Urgency::{self, Emergency, Ordinary};
use crate::port::nic::{Nic, Offload};
use crate::telemetry::{Counters, DropReason};

/// DPDK starts once in a process, so the tests take turns with it, each on a device of its own.
fn eal() -> MutexGuard<'static, Eal> {
    static EAL: LazyLock<Mutex<Eal>> = LazyLock::new(|| {
        let core = core_affinity::get_core_ids().unwrap()[0].id;
        Eal::start(&["net_ring0", "net_ring1"], core, &[]).unwrap().into()
    });
    EAL.lock().unwrap_or_else(PoisonError::into_inner)
}

#[test]
fn emergencies_have_buffers_and_transmit_room_of_their_own() {
    let eal = eal();
    let (device, mut queues) = Device::open(&eal, "net_ring0", &DeviceSettings::default()).unwrap();
    let (pool, counters) = (device.pools()[0], Arc::<Counters>::default());
    let mut nic = DpdkNic::new(queues.remove(0), false, Arc::clone(&counters));

    // With the pool empty, only emergencies get a buffer.
    let mut hoard = Vec::new();
    while pool.alloc(&mut hoard, 1) {}
    assert_eq!(fill(&mut nic), DropReason::NoBuffer);
    assert_eq!(transmit(&mut nic, Emergency), Ok(()));
    nic.flush();
    assert_eq!(drain(&mut nic).first(), Some(&Emergency));
    drop(hoard);

    // With the device full, an emergency gets the first room that it makes.
    assert_eq!(fill(&mut nic), DropReason::TxFull);
    assert_eq!(transmit(&mut nic, Emergency), Ok(()));
    assert_eq!(drain(&mut nic).iter().position(|&urgency| urgency == Emergency), Some(1023));

    // A device that takes nothing is given up on, and the loss is counted.
    assert_eq!(fill(&mut nic), DropReason::TxFull);
    assert_eq!(transmit(&mut nic, Emergency), Ok(()));
    let start = Instant::now();
    while counters.dropped[DropReason::EmergencyTxFull as usize].get() != 1 {
        assert!(start.elapsed() < Duration::from_secs(30));
        nic.flush();
    }
    assert_eq!(drain(&mut nic), [Ordinary; 1023]);

    // A short frame is padded, and not with what its buffer last held.
    assert_eq!(nic.transmit(42, Ordinary, None, |frame| frame.fill(7)), Ok(()));
    nic.flush();
    assert_eq!(nic.receive(|frames| assert_eq!(frames[0].bytes, [&[7; 42][..], &[0; 18]].concat())), 1);

    // An offloaded datagram passes the check of its lengths in both families.
    for [source, destination] in [["192.0.2.1:1", "192.0.2.2:2"], ["[fd00::1]:1", "[fd00::2]:2"]] {
        let [source, destination] = [source, destination].map(|it| it.parse::<SocketAddr>().unwrap().into());
        let link =
            Header { destination: Mac::default(), source: Mac::default(), vlan: Vlan::single(Some(7)) };
        let envelope = Envelope { link, source, destination, id: 0 };
        let piece = envelope.offloaded(&[1; 100]);
        let (l2_len, l3_len) = (link.wire_len() as u8, envelope.ip_header_len() as u8);
        let offload = Some(Offload { l2_len, l3_len, ipv6: !source.ip.is_v4() });
        assert_eq!(nic.transmit(piece.wire_len(), Ordinary, offload, |to| piece.emit(to)), Ok(()));
        nic.flush();
        assert_eq!(nic.receive(|frames| assert_eq!(frames[0].bytes, piece.to_vec())), 1);
    }

    assert_eq!(nic.transmit(9000, Emergency, None, |_| {}), Err(DropReason::TooLarge));
    drop(nic);
    assert_eq!(pool.in_use(), 0);
}

#[test]
fn ten_times_the_frames_that_a_device_takes_and_that_wait_for_it() {
    const OFFERED: u64 = 10 * (1024 + 256);
    let eal = eal();
    let (device, mut queues) = Device::open(&eal, "net_ring1", &DeviceSettings::default()).unwrap();
    let (pool, counters) = (device.pools()[0], Arc::<Counters>::default());
    let mut nic = DpdkNic::new(queues.remove(0), false, Arc::clone(&counters));
    let spare = pool.in_use();

    for (urgency, reason) in [(Ordinary, DropReason::TxFull), (Emergency, DropReason::EmergencyTxFull)] {
        assert_eq!(transmit(&mut nic, urgency), Ok(()));
        for _ in 1..OFFERED {
            // As the worker does.
            if let Err(refusal) = transmit(&mut nic, urgency) {
                assert_eq!(refusal, reason);
                counters.count_drop(refusal);
            }
            assert!(pool.in_use() <= spare + 1023 + 2 * 256, "{}", pool.in_use());
        }
    }
    let start = Instant::now();
    let lost =
        || [DropReason::TxFull, DropReason::EmergencyTxFull].map(|it| counters.dropped[it as usize].get());
    while lost() != [OFFERED - 1023, OFFERED] {
        assert!(start.elapsed() < Duration::from_secs(30), "{:?}", lost());
        nic.flush();
    }
    assert_eq!(drain(&mut nic), [Ordinary; 1023]);
    drop(nic);
    assert_eq!(pool.in_use(), 0);
}

fn transmit(nic: &mut DpdkNic, urgency: Urgency) -> Result<(), DropReason> {
    nic.transmit(60, urgency, None, |frame| frame.fill(urgency as u8))
}

/// Transmits ordinary frames until one is refused.
fn fill(nic: &mut DpdkNic) -> DropReason {
    (0..10_000).find_map(|_| transmit(nic, Ordinary).err()).unwrap()
}

fn drain(nic: &mut DpdkNic) -> Vec<Urgency> {
    let urgency = |byte| if byte == Emergency as u8 { Emergency } else { Ordinary };
    let mut seen = Vec::new();
    while nic.receive(|frames| seen.extend(frames.iter().map(|frame| urgency(frame.bytes[0])))) > 0 {}
    seen
}
