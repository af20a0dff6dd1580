//! Diameter (RFC 6733), as far as a client of Rx needs it. Only `tcp` does I/O, and nothing reads a clock.

pub mod dictionary;
mod message;
mod peer;
#[cfg(any(test, fuzzing))]
pub mod samples;
mod tcp;

pub use message::{Avps, Header, Message, Writer};
pub use peer::{Dial, Origin, Peer, Stream};
pub use tcp::Tcp;
