//! Real drivers that need no privilege. DPDK starts once in a process, so this is one test.

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::fs::File;
use std::path::Path;
use std::time::Duration;

use dpdk_sys::{Device, DeviceSettings, Eal, Error, Lcore, Mbuf, Queue, free_all};
use pcap_file::pcap::{PcapPacket, PcapWriter};

const CAPTURED: u32 = 10_000;

#[test]
fn virtual_devices_carry_frames_and_return_every_mbuf() {
    let directory = tempfile::tempdir().unwrap();
    let capture = directory.path().join("frames.pcap");
    write_capture(&capture);
    let replay = format!("net_pcap0,rx_pcap={},infinite_rx=1", capture.display());

    let cores = std::thread::available_parallelism().unwrap();
    // SAFETY: it has no precondition.
    let core = unsafe { libc::sched_getcpu() } as usize;
    let eal = Eal::start(&[&replay, "net_ring0", "net_null0"], core, &[]).unwrap();
    assert_eq!(std::thread::available_parallelism().unwrap(), cores, "the caller was pinned");
    assert!(matches!(Eal::start(&[], core, &[]), Err(Error::StartedTwice)));

    let _lcore = Lcore::register().unwrap();
    with_device(&eal, &replay, a_capture_is_replayed_round_and_round);
    with_device(&eal, "net_ring0", refused_frames_stay_with_the_sender);
    with_device(&eal, "net_null0", an_empty_pool_refuses);
    a_reset_is_noticed_and_a_repair_is_waited_for(&eal);

    let error = |spec| Device::open(&eal, spec, &DeviceSettings::default()).err().unwrap().to_string();
    assert!(error("net_nonesuch0").contains("librte-net-nonesuch"));
    assert!(error("net_null1,nonsense=1").contains("check its arguments"));
}

fn with_device(eal: &Eal, spec: &str, scenario: fn(&mut Queue)) {
    let (device, mut queues) = Device::open(eal, spec, &DeviceSettings::default()).unwrap();
    let pool = device.pools()[0];
    scenario(&mut queues[0]);
    drop((device, queues));
    assert_eq!(pool.in_use(), 0, "{spec} kept mbufs");
}

fn a_capture_is_replayed_round_and_round(queue: &mut Queue) {
    let mut batch = Vec::new();
    for first in (0..2 * CAPTURED).step_by(32) {
        assert_eq!(queue.receive(&mut batch, 32), 32);
        assert!(batch.iter().map(number).eq((first..first + 32).map(|number| number % CAPTURED)));
        free_all(&mut batch);
    }
}

fn refused_frames_stay_with_the_sender(queue: &mut Queue) {
    let mut batch = Vec::new();
    assert!(queue.pool().alloc(&mut batch, 1500));
    for (number, mbuf) in (0..).zip(&mut batch) {
        mbuf.resize(64).copy_from_slice(&frame(number));
    }
    // The device is a loop of 1,023 slots.
    let sent = queue.send(&mut batch) as u32;
    assert!(sent < 1500 && batch.iter().map(number).eq(sent..1500));

    let mut back = Vec::new();
    while queue.receive(&mut back, 32) > 0 {}
    assert!(back.iter().map(number).eq(0..sent));
}

fn an_empty_pool_refuses(queue: &mut Queue) {
    let mut all = Vec::new();
    while queue.pool().alloc(&mut all, 1) {}
    assert_eq!(queue.pool().in_use(), all.len());
    assert_eq!(queue.receive(&mut Vec::new(), 32), 0);
}

fn a_reset_is_noticed_and_a_repair_is_waited_for(eal: &Eal) {
    // What a driver calls, and the events' numbers in rte_ethdev.h.
    unsafe extern "C" {
        fn rte_eth_dev_allocated(name: *const c_char) -> *mut c_void;
        fn rte_eth_dev_callback_process(device: *mut c_void, event: c_uint, answer: *mut c_void) -> c_int;
    }
    const RESET: c_uint = 3;
    const RECOVERING: c_uint = 12;
    const RECOVERED: c_uint = 13;

    let (device, _queues) = Device::open(eal, "net_null2", &DeviceSettings::default()).unwrap();
    for (event, link_up, is_lost) in
        [(RECOVERING, false, false), (RECOVERED, true, false), (RESET, false, true)]
    {
        // SAFETY: the device is open, and these events have no answer.
        unsafe {
            rte_eth_dev_callback_process(
                rte_eth_dev_allocated(c"net_null2".as_ptr()),
                event,
                std::ptr::null_mut(),
            )
        };
        assert_eq!((device.link_up(), device.check().is_err()), (link_up, is_lost), "{event}");
    }
}

fn frame(number: u32) -> Vec<u8> {
    number.to_be_bytes().repeat(16)
}

fn number(mbuf: &Mbuf) -> u32 {
    let number = u32::from_be_bytes(*mbuf.bytes().first_chunk().unwrap());
    assert_eq!(mbuf.bytes(), frame(number));
    number
}

fn write_capture(path: &Path) {
    let mut writer = PcapWriter::new(File::create(path).unwrap()).unwrap();
    for number in 0..CAPTURED {
        writer.write_packet(&PcapPacket::new(Duration::ZERO, 64, frame(number)).unwrap()).unwrap();
    }
}
