//! Captures and pasted text, as `classify` reads them.

use std::io::Write;
use std::ops::ControlFlow::Continue;

use flate2::write::GzEncoder;

use super::packets::{frames, mended};
use super::port::envelope;
use super::{MARK, record, records};
use crate::capture::{self, Found, Place};
use crate::net::ip;

const ETHERNET: u32 = 1;

pub fn seeds() -> Vec<Vec<u8>> {
    let (mut lists, outer) = (frames(), envelope(true));
    let inner = outer.whole(b"BYE sip:a SIP/2.0\r\n\r\n").to_vec().split_off(14);
    let gtp = [&b"\x34\xff\0\0\0\0\0\x01\0\0\0\x85\x01\0\0\0"[..], &inner].concat();
    let null_esp = [&[1; 8][..], &inner[20..], &[1, 1, ip::UDP], &[0; 12]].concat();
    lists.push(vec![outer.whole(&gtp).to_vec()]);
    for (protocol, packet) in [(4, &inner), (50, &null_esp)] {
        lists.push(outer.pieces_of(protocol, packet, 1500).map(|piece| piece.to_vec()).collect());
    }
    let mut seeds: Vec<Vec<u8>> =
        lists.iter().map(|list| list.iter().flat_map(|frame| record([1, 0], frame)).collect()).collect();

    let files = [pcap(&lists[1]), pcapng(&lists[1])];
    let mut zipped = GzEncoder::new(Vec::new(), <_>::default());
    zipped.write_all(&files[0]).unwrap();
    let quoted = "See:\n```\n> INVITE tel:112 SIP/2.0 \n> Content-Type: message/sipfrag\n> l: 9\n>\n> SIP/2.0 200 OK\n```";
    let wide = quoted.encode_utf16().flat_map(u16::to_le_bytes).collect();
    seeds.extend(files.into_iter().chain([zipped.finish().unwrap(), wide]));
    seeds.extend([quoted, "# numbers\n112\n#31# 911\n<urn:service:sos>\n"].map(Into::into));
    seeds.extend(super::sip::seeds().into_iter().take(1));
    seeds
}

/// An input is a file, or else records of frames, which must read the same in both formats.
pub fn check(input: &[u8]) {
    if !input.starts_with(MARK) {
        return drop(read(input));
    }
    let frame = |([how, _], bytes): ([u8; 2], &[u8])| if how % 2 == 1 { mended(bytes) } else { bytes.into() };
    let frames: Vec<_> = records(input).map(frame).collect();
    let found = read(&pcap(&frames)).expect("a good file is refused");
    assert!(found.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() <= input.len());
    assert!(found.iter().all(|(number, _)| (1..=frames.len() as u64).contains(number)));
    assert_eq!(Some(found), read(&pcapng(&frames)));
}

fn read(file: &[u8]) -> Option<Vec<(u64, Vec<u8>)>> {
    let mut all = Vec::new();
    let outcome = capture::read(file, &mut |Found { place, bytes }| {
        let number = match place {
            Place::Line(line) => line as u64,
            Place::Frame(stamp, _) => stamp.number,
        };
        assert!(number > 0 && !bytes.is_empty());
        all.push((number, bytes.into()));
        Continue(())
    });
    outcome.ok().map(|_| all)
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn pcap(frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 1 << 18, ETHERNET]);
    for frame in frames {
        file.extend(words(&[0, 0, frame.len() as u32, frame.len() as u32]).iter().chain(frame));
    }
    file
}

fn pcapng(frames: &[Vec<u8>]) -> Vec<u8> {
    let block = |kind, mut body: Vec<u8>| {
        body.resize(body.len().next_multiple_of(4), 0);
        let len = body.len() as u32 + 12;
        [words(&[kind, len]), body, words(&[len])].concat()
    };
    let section = block(0x0a0d_0d0a, words(&[0x1a2b_3c4d, 1, !0, !0]));
    let interface = block(1, words(&[ETHERNET, 0, 0x0001_0009, 9]));
    let packet = |frame: &Vec<u8>| {
        block(6, [&words(&[0, 0, 0, frame.len() as u32, frame.len() as u32]), &frame[..]].concat())
    };
    [section, interface].into_iter().chain(frames.iter().map(packet)).flatten().collect()
}
