//! What must hold for any input, for each parser and for the whole pipeline.
//!
//! `scripts/fuzz` runs these under libFuzzer, and `cargo test` runs them on their seeds and on mutations of those.

mod capture;
mod diameter;
mod edge;
mod esp;
mod location;
mod packets;
mod pipeline;
mod port;
mod sip;
mod stories;
mod stream;
#[cfg(test)]
mod tests;
mod uri;

use memchr::memmem;

pub struct Target {
    pub name: &'static str,
    /// Panics if a property does not hold.
    pub check: fn(&[u8]),
    pub seeds: fn() -> Vec<Vec<u8>>,
}

macro_rules! targets {
    ($($name:ident)*) => {
        &[$(Target { name: stringify!($name), check: $name::check, seeds: $name::seeds }),*]
    };
}

pub const TARGETS: &[Target] = targets!(pipeline sip uri packets esp stream location diameter capture);

/// Starts each record of an input that has several. A length in its place would not survive an insertion.
const MARK: &[u8] = b"\n@@";

/// Each record's two leading bytes, which say how to treat it, and the rest of it.
fn records(input: &[u8]) -> impl Iterator<Item = ([u8; 2], &[u8])> {
    let mut start = 0;
    memmem::find_iter(input, MARK).chain([input.len()]).filter_map(move |end| {
        let record = &input[std::mem::replace(&mut start, end + MARK.len())..end];
        record.split_first_chunk().map(|(lead, rest)| (*lead, rest))
    })
}

fn record(lead: [u8; 2], rest: impl AsRef<[u8]>) -> Vec<u8> {
    [MARK, &lead, rest.as_ref()].concat()
}

/// Whether `part` is a view into `whole`.
fn lies_in(part: &[u8], whole: &[u8]) -> bool {
    let (part, whole) = (part.as_ptr_range(), whole.as_ptr_range());
    whole.start <= part.start && part.end <= whole.end
}
