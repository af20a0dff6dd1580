//! Splitting the start line and the headers.

use std::hint::black_box;
use std::time::Instant;

use siparse::{Header, RequestHead, Status};
use sosedge::sip::Parser;

use crate::Result;
use crate::lab::Lab;
use crate::replay::flood_of;
use crate::table::{Mark, Table, spread};

/// Enough that no branch predictor learns them by heart, and few enough to stay in the cache.
const MESSAGES: usize = 256;

pub fn split(lab: &Lab, table: &mut Table) -> Result {
    let capture = std::fs::read(lab.path(&flood_of(lab, "invite")?))?;
    let messages: Vec<_> = payloads(&capture).take(MESSAGES).collect();
    let (mut parser, mut headers) = (Parser::new(), [Header::EMPTY; 64]);
    let mut ours = |bytes| black_box(parser.parse(bytes)).map_or(0, |message| message.headers().count());
    let mut theirs = |bytes| match black_box(RequestHead::parse(bytes, &mut headers)) {
        Ok(Status::Complete((head, _))) => head.headers.len(),
        _ => 0,
    };
    if messages.iter().any(|bytes| ours(bytes) == 0 || ours(bytes) != theirs(bytes)) {
        return Err("the parsers find different headers".into());
    }
    let (ours, theirs): (Vec<_>, Vec<_>) =
        (0..25).map(|_| (rate(&messages, &mut ours), rate(&messages, &mut theirs))).unzip();
    table.compare("split a message", spread(&ours)[1], ("siparse", spread(&theirs)[1]), Mark::Times(1.5));
    Ok(())
}

fn rate<'a>(messages: &[&'a [u8]], mut parse: impl FnMut(&'a [u8]) -> usize) -> f64 {
    const PARSES: usize = 100_000;
    let start = Instant::now();
    black_box(messages.iter().cycle().take(PARSES).map(|bytes| parse(black_box(bytes))).sum::<usize>());
    PARSES as f64 / start.elapsed().as_secs_f64()
}

/// The SIP messages in a pcap file of the tester's.
fn payloads(capture: &[u8]) -> impl Iterator<Item = &[u8]> {
    const FILE_HEADER: usize = 24;
    const ETHERNET_IPV4_UDP: usize = 42;
    let mut rest = &capture[FILE_HEADER..];
    std::iter::from_fn(move || {
        let record = rest.split_off(..16)?;
        let len = u32::from_ne_bytes(*record.last_chunk()?);
        rest.split_off(..len as usize)?.get(ETHERNET_IPV4_UDP..)
    })
}
